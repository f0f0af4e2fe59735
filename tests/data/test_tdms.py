"""The times of a TDMS channel, wherever among its segments the properties are written."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import read

nptdms = pytest.importorskip("nptdms")

STEP = {"wf_increment": 0.5}
REMARK = {"operator": "me"}


def stamp(second):
    return {"wf_start_time": np.datetime64("2024-01-02", "us") + np.timedelta64(second, "s")}


def offset(time):
    return {"wf_start_offset": float(time)}


def samples(properties=None):
    return True, properties


def only(properties):
    return False, properties


def writers(start):
    """Twenty seconds of samples from 0 on, and again from 50 on."""
    first, second = STEP | start(0), STEP | start(50)
    both = [samples(first), samples(second)]
    return {
        "remark after": [*both, only(REMARK)],
        "remark between": [samples(first), only(REMARK), samples(start(50))],
        "repeated after": [*both, only(second | REMARK)],
        "first start again": [*both, only(start(0))],
        "date after": [*both, only(stamp(900))],
        "ahead": [only(first), samples(), only(second), samples()],
        "ahead and stopped": [
            *(only(first), samples(), only(second), samples()),
            only(start(99) | {"wf_increment": 2.0}),
        ],
        "behind": [samples(), only(first), samples(), only(second), only(REMARK)],
        "start behind": [samples(STEP), only(start(0)), samples(STEP), only(start(50))],
        "step at the end": [samples(start(0)), samples(start(50)), only(STEP)],
        "step corrected": [samples(first | {"wf_increment": 1.0}), samples(start(50)), only(STEP)],
    }


@pytest.fixture
def save(tmp_path, x):
    def save(segments):
        with nptdms.TdmsWriter(str(path := tmp_path / "a.tdms")) as file:
            for has_samples, properties in segments:
                values = x if has_samples else x[:0]
                file.write_segment([nptdms.ChannelObject("g", "v", values, properties)])
        return path

    return save


@pytest.mark.parametrize("start", [stamp, offset])
@pytest.mark.parametrize("writer", writers(stamp))
def test_a_gap_stays_wherever_properties_are_written(save, x, writer, start):
    series = read(save(writers(start)[writer]))
    assert series.dt == 0.5
    assert_array_equal(series.values, [*x, *[np.nan] * 60, *x])


@pytest.mark.parametrize("first", [None, STEP, stamp(0) | {"wf_increment": 1.0}])
def test_one_clock_that_is_set_at_the_end(save, first):
    series = read(save([samples(first), samples(first), only(STEP | stamp(900))]))
    assert (series.dt, series.samples, series.gaps, series.tracks) == (0.5, 80, 0, 1)


def test_stamps_beside_a_step_in_milliseconds(save):
    step = {"wf_increment": 500.0, "wf_xunit_string": "ms"}
    series = read(save([samples(step | stamp(0)), samples(stamp(50))]))
    assert (series.dt, series.time_unit, series.tracks, len(series.values)) == (500, "ms", 1, 140)
