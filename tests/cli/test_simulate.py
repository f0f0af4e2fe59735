"""`simulate` and `demo`."""

import dataclasses
import io
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_array_equal

import jaxlangevin as jl
from jaxlangevin._cli.parser import make_parser, read_from_arguments


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


def test_standard_output_has_the_librarys_path_exactly(run):
    words = "simulate nonlinear -n 7e4 --seed 3 --scheme euler --hidden"
    status, out, err = run(*words.split())
    x, y = jl.examples.nonlinear.simulate(70_000, 0.01, 3, scheme="euler", hidden=True)
    got = table(out)
    assert (status, err, got.dtype.names) == (0, "", ("time", "x", "y"))
    assert_array_equal([got["x"], got["y"]], [x, y])
    assert got["time"][-1] == 699.99


@pytest.mark.parametrize("name", ["x.csv", "x.npy"])
@pytest.mark.parametrize("hidden", [[], ["--hidden"]])
@pytest.mark.parametrize("paths", [None, 1, 3])
def test_the_suggested_command_reads_the_file_back(run, name, hidden, paths):
    flags = hidden + (["--paths", paths] if paths else [])
    status, out, err = run("simulate", "ou", "-n", 500, "--dt", 1 / 30, "--out", name, *flags)
    assert (status, out) == (0, "")
    words = err.split("to fit it: jaxlangevin")[1].split()
    series = read_from_arguments(make_parser().parse_args(words), False)
    wanted = jl.examples.ou.simulate(500, 1 / 30, paths=paths)
    assert (series.tracks, series.dt) == (paths or 1, pytest.approx(1 / 30, rel=1e-12))
    values = series.values[~np.isnan(series.values)]
    np.testing.assert_allclose(values, wanted.ravel(), rtol=1e-12, atol=1e-15)


def test_a_saved_fit_is_simulated_at_its_own_step(run, refused, fitted):
    fitted.save("fit.npz")
    got = table(run("simulate", "fit.npz", "-n", 200).out)
    assert_array_equal(got["x"], fitted.model.simulate(200, 0.1))
    assert "only for its own step" in refused("simulate", "fit.npz", "--dt", 0.05)
    assert run("simulate", "fit.npz", "-n", 9, "--dt", 0.05, "--scheme", "euler").status == 0


def test_the_sensor_is_simulated_on_request(run, refused, fitted):
    (noisy := dataclasses.replace(fitted, noise_sd=0.2)).save("fit.npz")
    got = table(run("simulate", "fit.npz", "-n", 5000, "--sensor").out)["x"]
    assert_array_equal(got, noisy.simulate(5000))
    assert np.std(got - fitted.model.simulate(5000, 0.1)) == pytest.approx(0.2, rel=0.05)
    assert "needs a saved fit" in refused("simulate", "ou", "--sensor")


def test_what_is_no_fit_is_refused(refused, x, data):
    jl.compute_moments(x, 0.1).save("moments.npz")
    assert "holds moments" in refused("simulate", "moments.npz")
    assert "not a fit or moments" in refused("simulate", data)


def test_a_diverging_path_keeps_the_earlier_file(refused):
    Path("x.csv").write_text("kept")
    words = "simulate bistable --scheme euler --dt 1.5 --out x.csv --overwrite"
    assert "diverged" in refused(*words.split())
    assert Path("x.csv").read_text() == "kept"


def test_the_demo_prints_the_estimate_beside_the_truth(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    rows = re.findall(r"^(theta|D\d\(\S+\)) +(\S+) +(\S+) +\S+ to", out, re.MULTILINE)
    rows = [(float(estimate), float(truth)) for _, estimate, truth in rows[-7:]]
    assert len(rows) == 7 and rows[0][1] == 1
    assert all(estimate == pytest.approx(truth, rel=0.06) for estimate, truth in rows)
    assert imread("jaxlangevin-demo.png").std() > 0.05
