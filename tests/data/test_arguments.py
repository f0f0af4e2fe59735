import argparse
import inspect
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import read
from jaxlangevin._cli.parser import add_reading_arguments, read_from_arguments


@pytest.fixture
def parser():
    parser = argparse.ArgumentParser()
    add_reading_arguments(parser)
    return parser


def test_flags_reach_the_reader(parser, write):
    path = write(["t,v,qc", "0,1,0", "0,-9999,0", "0,-1e30,0", "0,5,2", "0,4,0"])
    flags = (
        "--column 1 --no-time --dt 2 --missing -9999 --missing -1e30 --drop qc=2 --log --reverse"
    )
    series = read_from_arguments(parser.parse_args([str(path), *flags.split()]), False)
    assert series.dt == 2
    assert_array_equal(series.values, np.log([4, np.nan, np.nan, np.nan, 1]))


def test_every_option_has_a_flag(parser):
    options = set(inspect.signature(read).parameters) - {"path", "progress"}
    assert {
        name for name in options if f"--{name.replace('_', '-')}" in parser.format_help()
    } == options


def test_importing_loads_no_numerical_library():
    code = (
        "import sys, jaxlangevin._cli.parser;print({'numpy', 'pandas', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
