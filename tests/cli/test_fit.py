"""`fit`: its flags, and what it prints."""

import json
from pathlib import Path

import numpy as np
import pytest
from reference import driven_paths

import jaxlangevin as jl
from jaxlangevin._api import fitting as estimators
from jaxlangevin._cli import parser
from jaxlangevin._cli.fit import OF_LIKELIHOOD
from jaxlangevin._model.equation import SCHEMES
from jaxlangevin._moments import knots
from jaxlangevin._output.exports import as_json
from jaxlangevin._published import bins


def test_the_parsers_lists_are_the_librarys():
    assert tuple(jl.examples.SYSTEMS) == parser.EXAMPLES
    assert SCHEMES == parser.SCHEMES
    own = {name: set(OF_LIKELIHOOD) & set(entry[1]) for name, entry in estimators.METHODS.items()}
    assert own == {name: set(options) for name, options in parser.METHODS.items()}
    assert list(parser.MOST_BINS.values()) == [knots.MOST_CELLS, bins.MOST_BINS, bins.MOST_BINS]


def test_json_is_strict_and_alone_on_standard_output(run, data, fitted):
    status, out, err = run("fit", data, "--json", "--progress")
    assert status == 0 and "moments" in err and out.isascii()
    got = json.loads(out, parse_constant=pytest.fail)
    assert got.keys() == as_json(fitted).keys()
    assert (got["column"], got["dt"], got["samples"]) == ("speed", 0.1, 100_000)
    assert got["theta"] == pytest.approx(fitted.theta, rel=1e-6)
    assert [state["x"] for state in got["stable_states"]] == pytest.approx([-1, 1], abs=0.05)
    assert [term["order"] for term in got["formula"]["drift"]["terms"]] == [1, 3]
    assert np.trapezoid(np.exp(-np.array(got["potential"]["value"])), got["potential"]["x"]) > 0.99
    for passage in got["passages"]:
        assert passage["mean"] == pytest.approx(passage["counted"]["mean"], rel=0.25)
    assert len(got["passages"]) == 2


def test_the_summary_is_the_librarys(run, data):
    assert run("fit", data) == (0, f"{jl.fit(jl.read(data))}\n", "")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--scheme euler --seed 7", {"scheme": "euler", "seed": 7}),
        ("--bins 8 --bounds -1e0 2 --stride 2", {"bins": 8, "bounds": (-1, 2), "stride": 2}),
        ("--noise --no-kalman", {"noise": True, "kalman": False}),
        ("--no-noise --kalman", {"noise": False, "kalman": True}),
        ("--noise-sd 0.5 --theta-start 2", {"noise": 0.5, "theta_start": 2}),
        ("--hidden white,ou --exposure 0.05", {"hidden": ["white", "ou"], "exposure": 0.05}),
        ("--hidden ou --max-frequency 2", {"hidden": "ou", "max_frequency": 2}),
        ("--shocks heavy", {"shocks": "heavy"}),
        ("--smoothing 0", {"smoothing": 0}),
        ("--smoothing 3,0.5", {"smoothing": (3, 0.5)}),
    ],
)
def test_flags_become_options(run, data, fitted, monkeypatch, flags, options):
    calls = []
    monkeypatch.setattr(estimators, "fit", lambda _, **given: calls.append(given) or fitted)
    assert run("fit", data, *flags.split()).status == 0
    assert calls == [options | {"progress": None}]


@pytest.mark.slow
def test_saved_moments_are_added_and_fitted(run, x):
    parts = [jl.compute_moments(half, 0.1, bounds=(-1.7, 1.7)) for half in x.reshape(2, -1)]
    for part, name in zip(parts, "ab", strict=True):
        part.save(name)
    status, out, _ = run("fit", "a", "b", "--json", "--out", "results")
    assert (status, json.loads(out)) == (0, as_json(jl.fit(sum(parts))))
    assert "made from saved moments" in Path("results/report.html").read_text("utf-8")


def test_saved_files_in_the_wrong_place_are_refused(refused, x, data, fitted):
    jl.compute_moments(x, 0.1).save("moments.npz")
    fitted.save("fit.npz")
    Path("cut.npz").write_bytes(Path("moments.npz").read_bytes()[:999])
    assert "finished fit" in refused("fit", "fit.npz")
    assert "cut short" in refused("fit", "cut.npz")
    assert "cannot be mixed" in refused("fit", "moments.npz", data)
    assert "twice" in refused("fit", "moments.npz", "./moments.npz")
    assert "--log does not apply" in refused("fit", "moments.npz", "--log")
    assert "--bins does not apply" in refused("fit", "moments.npz", "--bins", 8)
    assert "contradicts" in refused("fit", "moments.npz", "--dt", 1)


@pytest.mark.parametrize(
    ("rows", "cause"), [(["1.5"] * 500, "constant"), (["1", "3", "2"], "too short"), ([], "x.csv")]
)
def test_data_that_cannot_be_fitted_leave_nothing_behind(refused, rows, cause):
    Path("x.csv").write_text("\n".join(["x", *rows]))
    assert cause in refused("fit", "x.csv", "--dt", 1, "--json", "--out", "results")
    assert not Path("results").exists()


@pytest.mark.slow
def test_a_forcing_goes_from_its_column_to_the_report_and_a_simulation(run, refused):
    t = np.arange(20_000) / 10
    x = driven_paths(lambda x, t: 0.8 * np.sin(t) - x, lambda x: 1 + 0 * x, 0.5, len(t), 1)[0]
    np.savetxt("a.csv", np.c_[t, x, np.sin(t)], "%.5f", ",", header="t,power,wind", comments="")
    flags = "--column power --forcing wind --hidden ou --no-noise --bins 8 --json --out out"
    (found,) = json.loads(run("fit", "a.csv", *flags.split()).out)["forcing"]
    assert (found["name"], found["value"]) == ("wind", pytest.approx(0.8, rel=0.15))
    page = Path("out/report.html").read_text()
    assert "g to wind" in page and "no figure" not in page
    assert "--forcing" in refused("simulate", "out/fit.npz")
    assert run("simulate", "out/fit.npz", "--forcing", "a.csv", "--out", "x.npy").status == 0
    assert np.corrcoef(np.load("x.npy"), x)[0, 1] > 0.3
