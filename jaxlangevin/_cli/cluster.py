"""The connection to a Dask scheduler."""

import asyncio
import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from .._base.errors import InputError, plain
from .terminal import tell

CONNECT_SECONDS = 10


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; add it with: pip install "jaxlangevin[dask]"'
        ) from None
    # Dask logs the traceback of each failure that is reported below in one line.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    _require_scheduler(address)
    client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    try:
        _require_package(client)
        yield client
    except (distributed.KilledWorker, distributed.comm.CommClosedError, CancelledError) as error:
        raise OSError(f"the cluster at {address} failed: {_one_line(error)}") from None
    finally:
        client.close()


def _one_line(error: BaseException) -> str:
    return plain(" ".join(str(error).split()), 300)


def _require_scheduler(address: str) -> None:
    """A client would wait for ever at a port where something else listens."""
    from distributed import Security, rpc

    async def identity() -> str:
        async with rpc(address, connection_args=Security().get_connection_args("client")) as remote:
            return (await asyncio.wait_for(remote.identity(), CONNECT_SECONDS))["type"]

    try:
        if "Scheduler" in (kind := asyncio.run(identity())):
            return
        cause = f"it is a {plain(kind)}"
    # The answer of another program can break Dask's protocol in any way.
    except Exception as error:
        cause = _one_line(error) or f"no reply in {CONNECT_SECONDS} s"
    raise InputError(
        f"no Dask scheduler answers at {address} ({cause}); give its address as tcp://HOST:PORT"
    )


def _require_package(client: Any) -> None:
    # Defined here so that it travels as code, and runs where the package is absent.
    def is_installed() -> bool:
        from importlib.util import find_spec

        return find_spec("jaxlangevin") is not None

    workers = client.run(is_installed, on_error="ignore")
    places = {"the scheduler": client.run_on_scheduler(is_installed)} | workers
    if lacking := [place for place, found in places.items() if not found]:
        raise InputError(f"jaxlangevin is not installed on {lacking[0]}; install it there too")
    if not workers:
        tell("the cluster has no workers yet; the pass will wait for one")
