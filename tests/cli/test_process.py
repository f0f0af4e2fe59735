"""What only a whole process shows: imports, encodings, pipes and signals."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxlangevin as jl
from jaxlangevin._cli import fit as fit_command

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


@pytest.fixture
def ctrl_c():
    """Ctrl-C as in a terminal. A background job ignores it, and so would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


QUICK = {
    "--help": (0, "demo"),
    "--version": (0, jl.__version__),
    "fit --help": (0, "--theta-start"),
    "simulate --help": (0, "bistable"),
    "": (2, "required"),
    "fit": (2, "FILE"),
    "fit absent.csv": (2, "absent.csv: no such file"),
    "fit x.csv --col x": (2, "unrecognized arguments: --col"),
    "fit x.csv --dt 0": (2, "--dt: must be a positive"),
    "fit x.csv --dt nan": (2, "--dt: must be a positive"),
    "fit x.csv --bins 65": (2, "from 1 to 64"),
    "fit x.csv --stride 1.5": (2, "whole number"),
    "fit x.csv --seed -1": (2, "at least 0"),
    "fit x.csv --bounds 1 -1e3": (2, "low first"),
    "fit x.csv --smoothing 1,2,3": (2, "or two"),
    "fit x.csv --no-noise --noise-sd 1": (2, "not allowed with"),
    "fit x.csv --method markov --kalman": (2, "--kalman does not apply"),
    "fit x.csv --out earlier": (2, "--overwrite"),
    "fit x.csv --out x.csv": (2, "needs a folder"),
    "fit x.csv --out x.csv/results": (2, "cannot be written"),
    "fit x.csv --out=": (2, "empty"),
    "fit x.csv --column y --dt 1 --out new/results": (2, '"y" is not'),
    "simulate duffing": (2, "neither a saved fit nor an example"),
    "simulate ou -n 1e9 --paths 2": (2, "at most"),
    "simulate ou --out x.csv": (2, "--overwrite"),
    "simulate ou --out x.mat": (2, ".csv or .npy"),
    "demo duffing": (2, "invalid choice"),
    "demo --out absent/a.png": (2, "cannot be written"),
    "demo --out a.doc": (2, ".png"),
}
EACH = """
import contextlib, io, json, sys
from jaxlangevin._cli import main
for line in sys.argv[1:]:
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(line.split())
    print(json.dumps([status, out.getvalue(), err.getvalue(), "jax" in sys.modules]))
"""


def test_help_and_refusals_come_before_jax():
    Path("x.csv").write_text("x\n1\n2\n4\n")
    Path("earlier").mkdir()
    Path("earlier/report.html").write_text("kept")
    lines = subprocess.check_output([sys.executable, "-c", EACH, "--help", *QUICK]).splitlines()
    for (command, (wanted, text)), line in zip(QUICK.items(), lines[1:], strict=True):
        status, out, err, has_jax = json.loads(line)
        assert (status, has_jax) == (wanted, False), command
        said, silent = (err, out) if status else (out, err)
        assert text in said and not silent, command
        assert err.count("\n") == bool(status), command
    assert sorted(os.listdir()) == ["earlier", "x.csv"]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_terminal_without_greek_gets_it_spelled(start, encoding):
    process = start("fit", "--help", env=os.environ | {"PYTHONIOENCODING": encoding})
    out, err = process.communicate()
    assert (process.returncode, err) == (0, b"")
    assert b"D2 and theta" in out and b"lambda," in out


@posix
def test_a_closed_pipe_ends_the_command_without_a_word(start):
    with start("simulate", "ou", "--scheme", "euler") as process:
        assert process.stdout.readline() == b"time,x\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@posix
def test_ctrl_c_leaves_one_line_and_no_file(start, ctrl_c):
    process = start("simulate", "ou", "-n", "3e7", "--progress", "--out", "x.npy")
    assert process.stderr.read(11) == b"\rsimulating"
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (process.returncode, out, os.listdir()) == (130, b"", [])
    assert err.endswith(b"jaxlangevin: interrupted\n") and b"Traceback" not in err


def test_ctrl_c_is_not_lost_where_python_ignores_exceptions(run, monkeypatch, ctrl_c):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def work(args):
        Interrupted()
        for _ in range(3000):
            time.sleep(0.01)

    monkeypatch.setattr(fit_command, "run", work)
    assert run("fit", "x.csv") == (130, "", "jaxlangevin: interrupted\n")


def test_a_malformed_address_is_one_line(start, data):
    pytest.importorskip("distributed")
    process = start("fit", data, "--scheduler", "127.0.0.1:port")
    out, err = process.communicate()
    assert (process.returncode, out, err.count(b"\n")) == (2, b"", 1)
    assert b"tcp://HOST:PORT" in err


def test_running_out_of_memory_is_one_line(run, monkeypatch):
    def exhaust(args):
        raise MemoryError

    monkeypatch.setattr(fit_command, "run", exhaust)
    assert run("fit", "x.csv") == (1, "", "jaxlangevin: there is not enough memory for this\n")
