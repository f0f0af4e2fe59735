"""The connection to a Dask scheduler."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from .._data.wording import plain
from .._errors import InputError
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
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({plain(error, 200)}); "
            "give its address as tcp://HOST:PORT"
        ) from None
    try:
        _require_package(client)
        yield client
    except (distributed.KilledWorker, distributed.comm.CommClosedError, CancelledError) as error:
        raise OSError(f"the cluster at {address} failed: {plain(error, 300)}") from None
    finally:
        client.close()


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
