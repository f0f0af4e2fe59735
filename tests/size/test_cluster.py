"""Two worker processes on the loopback address."""

import json
import os
import socket

import numpy as np
import pytest

import jaxlangevin as jl
from jaxlangevin._cli import cluster as connection
from jaxlangevin._cli import main
from jaxlangevin._moments import compute
from jaxlangevin._moments.kernel import PIECE
from jaxlangevin._series import views
from jaxlangevin._series.series import as_series

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster, monkeypatch):
    monkeypatch.setenv("JAXLANGEVIN_NO_CACHE", "1")
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def busy_workers(client, before):
    return sum(count > before[worker] for worker, count in tasks_done(client).items())


@pytest.mark.slow
def test_a_dask_array_gives_the_moments_of_one_process(client, x, assert_same, monkeypatch):
    monkeypatch.setattr(views, "EXCERPT", 2**18)
    before = tasks_done(client)
    assert_same(jl.compute_moments(da.from_array(x, 90_001), 0.1), jl.compute_moments(x, 0.1))
    assert busy_workers(client, before) == 2


@pytest.mark.slow
def test_a_dask_array_gives_the_fit_of_one_process(client, x):
    got, wanted = (jl.fit(data, 0.1) for data in (da.from_array(x, 90_001), x))
    assert got.theta == pytest.approx(wanted.theta, rel=1e-5)
    assert got.drift([-1.5, 0.5]) == pytest.approx(wanted.drift([-1.5, 0.5]), rel=1e-4)
    assert (got.samples, got.source.gaps) == (wanted.samples, wanted.source.gaps)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "markov"])
def test_the_command_sends_a_text_file_to_the_workers(client, x, method, tmp_path, capsys):
    path = tmp_path / "x.csv"
    path.write_text("\n".join(["x", *map(repr, x.tolist())]))
    command = ["fit", str(path), "--dt", "0.1", "--method", method, "--json"]
    assert main(command) == 0
    wanted, before = json.loads(capsys.readouterr().out), tasks_done(client)
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    got = json.loads(capsys.readouterr().out)
    assert busy_workers(client, before) == 2
    assert got["theta"] == pytest.approx(wanted["theta"], rel=1e-6)
    assert all(got[key] == wanted[key] for key in ("samples", "bounds", "findings"))


@pytest.mark.slow
@pytest.mark.parametrize("route", ["array", "sent"])
def test_a_worker_that_dies_midway_changes_nothing(
    client, x, route, tmp_path, assert_same, monkeypatch
):
    values = np.resize(x, 8 * PIECE)
    wanted = jl.compute_moments(values, 0.1)
    piece_sums, folder = compute.piece_sums, str(tmp_path)

    def fatal_once(grid, piece):
        """Ends the first worker that begins a second piece, and so has results to lose."""
        own, death = (os.path.join(folder, name) for name in (str(os.getpid()), "died"))
        if os.path.exists(own):
            try:
                os.mkdir(death)
                os._exit(1)
            except FileExistsError:
                pass
        os.makedirs(own, exist_ok=True)
        return piece_sums(grid, piece)

    monkeypatch.setattr(compute, "piece_sums", fatal_once)
    series = as_series(da.from_array(values, PIECE) if route == "array" else values, 0.1)
    if route == "sent":
        series._client = client
    assert_same(jl.compute_moments(series), wanted)
    assert (tmp_path / "died").exists()


@pytest.mark.parametrize("listens", [False, True])
def test_a_port_without_a_scheduler_is_refused(listens, tmp_path, x, capsys, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    np.save(tmp_path / "x.npy", x)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listens:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["fit", str(tmp_path / "x.npy"), "--dt", "1", "--scheduler", address]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith(f"jaxlangevin: no Dask scheduler answers at {address}")


def test_a_workers_address_is_refused(client):
    with pytest.raises(jl.InputError, match="it is a Worker"):
        connection._require_scheduler(next(iter(client.nthreads())))
