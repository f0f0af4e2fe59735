"""The folder of `fit --out`."""

import base64
import dataclasses
import errno
import io
import itertools
import json
import os
from html import escape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_array_equal

import jaxlangevin as jl
from jaxlangevin._analysis import findings
from jaxlangevin._analysis.remedies import Remedy
from jaxlangevin._output import advice, curve_sections, results
from jaxlangevin._output.results import NAMES


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(folder, "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def curves(folder):
    return np.genfromtxt(Path(folder, "curves.csv"), delimiter=",", names=True)


def test_the_three_files_agree_with_what_is_printed(run, data):
    status, out, _ = run("fit", data, "--out", "a/b", "--json", "--seed", 5, "--missing", -999)
    assert (status, sorted(os.listdir("a/b"))) == (0, sorted(NAMES))
    fit, table, page = jl.load("a/b/fit.npz"), curves("a/b"), Page("a/b")
    assert (fit.theta, fit.options["seed"]) == (json.loads(out)["theta"], 5)

    x = table["x"]
    assert (x[0], x[-1]) == fit.bounds
    assert_array_equal([table["drift"], table["diffusion"]], [fit.drift(x), fit.diffusion(x)])
    for name, band in (("drift", fit.drift_band), ("diffusion", fit.diffusion_band)):
        np.testing.assert_allclose([table[f"{name}_low"], table[f"{name}_high"]], band(x))

    places = [
        page.text.index(text)
        for text in ("The checks found nothing", "The series", f"{fit.theta:.4g}  (95%", "-999")
    ]
    assert places == sorted(places)
    assert len(page.links) == 5
    for link in page.links:
        image = base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True)
        assert imread(io.BytesIO(image)).std() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "width"), [("--method markov", 7), ("--method direct --theta-start 1", 3)]
)
def test_a_binned_method_has_a_row_for_each_bin(run, data, flags, width):
    assert run("fit", data, "--out", "out", "--bins", 10, *flags.split()).status == 0
    fit, table, page = jl.load("out/fit.npz"), curves("out"), Page("out")
    assert_array_equal(table["x"], fit.details["centres"])
    assert (len(table.dtype.names), len(page.links)) == (width, 5)
    assert fit.findings and all(finding.seen in page.text for finding in fit.findings)
    assert "`" not in page.text and "need you" in page.text


@pytest.mark.slow
def test_earlier_results_stay_unless_told(run, refused, data):
    Path("out").mkdir()
    for name in ("curves.csv", "notes.txt"):
        Path("out", name).write_text("earlier")
    assert "curves.csv exists" in refused("fit", data, "--out", "out")
    assert Path("out/curves.csv").read_text() == "earlier"
    assert run("fit", data, "--out", "out", "--overwrite").status == 0
    assert (len(curves("out")), Path("out/notes.txt").read_text()) == (201, "earlier")


@pytest.mark.slow
def test_names_stay_text(run, x):
    name, file = "=1+1<b>$\\nope{$&amp", "$a&lt;$.csv"
    Path(file).write_text("\n".join([name, *map(repr, x.tolist())]))
    status, out, err = run("fit", file, "--dt", 0.1, "--out", "out")
    page = Page("out")
    assert (status, err.count("\n"), len(page.links)) == (0, 1, 5)
    assert name in out and f"{name} in {file}" in page.text and "b" not in page.tags
    assert "=" not in Path("out/curves.csv").read_text()


@pytest.mark.slow
def test_failing_figures_do_not_cost_the_result(run, data, monkeypatch):
    def diverge(*_, **__):
        raise jl.DivergenceError("the simulated path diverged")

    monkeypatch.setattr(jl.Model, "simulate", diverge)
    monkeypatch.setattr(curve_sections, "curves", lambda *_, **__: 1 / 0)
    status, out, err = run("fit", data, "--out", "out", "--json")
    assert (status, jl.load("out/fit.npz").theta) == (0, json.loads(out)["theta"])
    for text in (err, Page("out").text):
        assert "path diverged" in text and "ZeroDivisionError" in text


@pytest.mark.slow
def test_a_full_disk_still_prints_the_result(run, data, fitted, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, out, err = run("fit", data, "--out", "out", "--json")
    assert (status, os.listdir("out")) == (2, [])
    assert "no space left" in err and json.loads(out)["theta"] == pytest.approx(fitted.theta)


@pytest.mark.parametrize("is_first", [True, False])
def test_an_interrupted_run_leaves_all_the_old_files_or_all_the_new(fitted, monkeypatch, is_first):
    def contents():
        return {path.name: path.read_bytes()[:3] for path in Path("out").iterdir()}

    old = {} if is_first else dict.fromkeys(NAMES, b"old")
    Path("out").mkdir()
    for name in old:
        Path("out", name).write_text("old")
    rename, calls = os.replace, itertools.count()

    def interrupted(source, target):
        rename(source, target)
        shown = {text == b"old" for name, text in contents().items() if name in NAMES}
        assert len(shown) < 2  # as a killed process would leave it
        if next(calls) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    for stop in itertools.count():  # noqa: B007
        calls = itertools.count()
        try:
            results.write(fitted, lambda: "new", lambda: ("new", []), Path("out"), True, [])
            break
        except KeyboardInterrupt:
            assert contents() == old
    assert stop > 5 and contents() == dict(zip(NAMES, [b"PK\x03", b"new", b"new"], strict=True))


def test_an_input_is_never_replaced(refused, data, fitted):
    Path("curves.csv").write_bytes(before := data.read_bytes())
    fitted.save("model.npy")
    assert "input" in refused("fit", "./curves.csv", "--out", ".", "--overwrite")
    assert "input" in refused("simulate", "model.npy", "--out", "model.npy", "--overwrite")
    assert Path("curves.csv").read_bytes() == before


@pytest.mark.slow
def test_a_known_unit_of_time_is_spoken(run, x, fitted):
    np.save("x.npy", x)
    done = run("fit", "x.npy", "--dt", "4.2", "--time-unit", "day", "--out", "out", "--json")
    result = json.loads(done.out)
    assert (result["dt"], result["time_unit"]) == (4.2 * 86400, "s")
    days = f"{fitted.theta * 42:.4g} days"
    assert days in str(jl.load("out/fit.npz")) and days in Path("out/report.html").read_text()
    assert "per s" in jl.plot.curves(jl.load("out/fit.npz"))[0].get_ylabel()


@pytest.mark.parametrize(
    ("said", "verdict"),
    [
        ([findings.measurement_noise(0.1, 0.01, "used")], "that the fit has not allowed for"),
        ([findings.measurement_noise(0.1, 0.01, "skipped")], "read 1 finding first"),
        ([findings.mirror(2, 0, None), findings.not_converged()], "did not converge"),
    ],
)
def test_the_verdict_sets_apart_what_was_handled(fitted, said, verdict):
    dataclasses.replace(fitted, findings=findings.merged(said)).save("fit.npz")
    assert verdict in jl.load("fit.npz").verdict


def test_each_front_end_words_the_remedies():
    remedies = (
        Remedy("Give {}.", "bounds", (-1.0, 2.0)),
        Remedy("Raise {} if a<b.", "bins"),
        Remedy("Or {}.", "steps", 3),
        Remedy("See {}.", function="fit.states"),
    )
    seen = 'The forcing "<i>`bins` {} k=1 (--k)" jumps.'  # a user's text, which stays as it is
    finding = findings.Finding("wall", seen, remedies)
    assert finding.message == (
        f"{seen} Give bounds=(-1, 2). Raise `bins` if a<b. Or steps=3. See `fit.states`."
    )
    assert finding._worded(advice.for_the_command) == (
        f"{seen} Give --bounds -1 2. Raise --bins if a<b. Or Python's steps=3. "
        "See Python's `fit.states`."
    )
    assert advice.finding_box(finding).endswith(
        f"{escape(seen)} Give <code>--bounds -1 2</code>. Raise <code>--bins</code> if a&lt;b. "
        "Or Python's <code>steps=3</code>. See Python's <code>fit.states</code>.</p>"
    )
