"""Files whose writer was stopped keep all that is whole."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from jaxlangevin import InputError, read

HEADERS = {
    "plain": "time d\n",
    "colvar": "#! FIELDS time d\n",
    "xvg": '# This file was created today\n@ xaxis label "time"\n@ yaxis label "d"\n',
}


def rows(x, first=0):
    return "".join(f" {k / 10:.1f} {v:.3e}\n" for k, v in enumerate(x, first))


@pytest.mark.parametrize("kind", HEADERS)
@pytest.mark.parametrize("tail", [" 4.", " 4.0 1.2", " 4.0 1.234e-", " 4.0 1.2\0\0\0", "\0" * 900])
def test_a_broken_last_row(write, x, kind, tail):
    series = read(write(HEADERS[kind] + rows(x) + tail))
    assert_array_equal(series.values, x)
    assert any("incomplete" in note or "line 4" in note for note in series.notes)


@pytest.mark.parametrize("kind", ["colvar", "xvg"])
@pytest.mark.parametrize("broken", [" 3.", " 3.0 9.9"])
def test_a_broken_row_before_a_restart(write, x, kind, broken):
    series = read(write(HEADERS[kind] + rows(x[:30]) + broken + HEADERS[kind] + rows(x[25:], 25)))
    assert_array_equal(series.values, x)
    assert series.notes[0].startswith(f"Line {31 + HEADERS[kind].count(chr(10))}, ")


def test_zero_bytes_between_rows_are_named(write, x):
    with pytest.raises(InputError, match="line 42 has zero bytes"):
        read(write(HEADERS["plain"] + rows(x) + "\0" * 50 + rows(x, 60)))


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4"])
@pytest.mark.parametrize("sizes", [None, b"\0\0\0\0", b"\xff\xff\xff\xff"])
@pytest.mark.parametrize("cut", [1, 2, 3])
def test_wav_keeps_its_whole_frames(write, x, dtype, sizes, cut):
    wavfile.write(file := io.BytesIO(), 1000, (1000 * np.c_[x, -x]).astype(dtype))
    content = bytearray(file.getvalue())
    whole = read(write(bytes(content) + b"LIST\4\0\0\0INFO"), 1)
    if sizes:  # as they stand until the file is closed
        at = content.index(b"data") + 4
        content[4:8] = content[at : at + 4] = sizes
    series = read(write(bytes(content[:-cut])), 1)
    assert_array_equal(series.values, whole.values[:39])
    assert (whole.samples, "whole frames" in series.notes[-1]) == (40, True)


@pytest.mark.parametrize(
    ("cell", "cut"),
    [
        (lambda k, v: f"2024-01-02 10:{k:02}:30", 4),
        (lambda k, v: f'"{v}"', 2),
        (lambda k, v: f"{1000 + 10 * v:.0f}", 2),
        (lambda k, v: f"{v:.{3 + k % 2}f}", 5),
    ],
)
def test_a_last_cell_that_is_cut_short(write, x, cell, cut):
    is_time = ":" in cell(0, 0)
    lines = [f"{v if is_time else k},{cell(k, v)}" for k, v in enumerate(x)]
    text = "\n".join(["v,time" if is_time else "time,v", *lines])
    assert read(write(text)).samples == 40
    series = read(write(text[:-cut]))
    assert (series.samples, "incomplete" in series.notes[0]) == (39, True)


def test_a_short_run_of_a_program_that_ends_its_lines(write, x):
    text = HEADERS["colvar"] + rows(x[:8])
    assert (read(write(text[:-1])).samples, read(write(text[:-6])).samples) == (8, 7)


def test_zero_bytes_that_pad_a_word(write, x):
    path = write(["t,state,v", *(f"{k},on\0\0,{v}" for k, v in enumerate(x))])
    assert_array_equal(read(path).values, x)


@pytest.mark.parametrize("kept", [10, 40, -100])
def test_tdms_that_ends_within_a_segment(write, x, kept):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(stream := io.BytesIO()) as file:
        file.write_segment([nptdms.ChannelObject("g", "v", x, {"wf_increment": 0.5})])
        end = stream.tell()
        file.write_segment([nptdms.ChannelObject("g", "v", x)])
        content = stream.getvalue()
    series = read(write(content[: end + kept if kept > 0 else kept]))
    assert_array_equal(series.values, np.r_[x, x[: 27 * (kept < 0)]])
    assert "cut short" in series.notes[-1]
