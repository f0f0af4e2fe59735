import bz2
import gzip
import lzma
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxlangevin import InputError, read
from jaxlangevin._reading import spool
from jaxlangevin._reading.formats import decoding


def rows(x, form="{t},{v}"):
    return [form.format(t=k / 2, v=v, k=k) for k, v in enumerate(x)]


def commas(lines):
    return [line.replace(".", ",") for line in lines]


LAYOUTS = {
    "clean": lambda x: ["t,v", *rows(x)],
    "names": lambda x: [' Time (s) , " V " ', *rows(x, " {t} , {v} ")],
    "quoted": lambda x: ['"t","v"', *rows(x, '"{t}","{v}"')],
    "semicolons": lambda x: ["sep=;", "Zeit;v", *commas(rows(x, "{t};{v}"))],
    "quoted commas": lambda x: [
        "t,v",
        *(line.replace("|", ",") for line in commas(rows(x, '"{t}"|"{v}"'))),
    ],
    "aligned": lambda x: ["Wind data", "time (s)   v (m/s)", *rows(x, "{t:8} {v:9}")],
    "aligned commas": lambda x: ["t v", *commas(rows(x, "{t} {v}"))],
    "padded tabs": lambda x: ["t\tv", *rows(x[:25], "{t}\t{v}"), *rows(x, "{t}\t\t{v}")[25:]],
    "title": lambda x: ["Run 7, 2024", "Rate,2", "", "t,v", "s,m/s", *rows(x)],
    "comments": lambda x: ["# note", "# t,v", *rows(x)[:9], "# a, b, c", "", *rows(x)[9:]],
    "remarks": lambda x: ["t v", *rows(x, "{t} {v}")[:-1], f"19.5 {x[-1]} # door opened"],
    "joined": lambda x: ["t,v", *rows(x)[:9], "t,v", *rows(x)[9:]],
    "footer": lambda x: ["t,v", *rows(x), ",", "Total,12.5", "Exported by the logger"],
    "spare separators": lambda x: [",t,v,,", *rows(x, ",{t},{v},,")],
    "index": lambda x: [",t,v", *rows(x, "{k},{t},{v}")],
    "remark column": lambda x: ["t,v,note", *rows(x, '{t},{v},"a, b"')],
    "line breaks": lambda x: ["t,v,note", *rows(x, "{t},{v},ok")[:-1], f'19.5,{x[-1]},"a\nb"'],
    "row names": lambda x: ['"t" "v"', *rows(x, '"{k}" {t} {v}')],
    "long preamble": lambda x: [*(f"key{k}: {k}" for k in range(70)), "t,v", *rows(x)],
    "comma fractions": lambda x: ["t v", *commas(rows(x, "10:00:{t:04.1f} {v}"))],
    "newest first": lambda x: ["t,v", *rows(x)[::-1]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("column", ["v", None])
def test_layouts(write, x, layout, column):
    series = read(write(LAYOUTS[layout](x)), column)
    assert series.dt == 0.5
    assert_array_equal(series.values, x)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(write, x, encoding, end):
    path = write(end.join(["Höhe", *map(str, x)]), encoding=encoding)
    assert_array_equal(read(path, "höhe", dt=1).values, x)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("name", ["T (°C)", "x (µm)", "Höhe", "Ø – Maß (‰)"])
def test_names_in_each_encoding(write, x, encoding, name):
    lines = [f"t;{name};a;b;c", *rows(x, '"{t}";"{v}";;-;')]
    series = read(write(lines, encoding=encoding), 1)
    assert (series.name, series.samples) == (name, 40)


def test_utf_8_that_is_full_of_typographic_minus_signs(write, x):
    lines = [line.replace("-", "−") for line in rows(x / 100, "{t},{v:.1e}")]
    assert_array_equal(read(write(lines)).values, [float(f"{v:.1e}") for v in x / 100])


@pytest.mark.parametrize("shift", range(3))
def test_a_character_at_the_end_of_what_shows_the_encoding(write, x, shift):
    lines = ["t,Höhe", *rows(x), "#" + " " * shift + "温度" * 11_000]
    assert read(write(lines)).name == "Höhe"


def test_a_first_letter_beyond_ascii_late_in_the_file(write, x):
    assert read(write([*["# remark"] * 8000, "t,Höhe", *rows(x)]), header=8001).name == "Höhe"


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Высота"), ("cp932", "温度（℃）")])
def test_other_code_pages(write, x, encoding, name):
    path = write([f"t,{name}", *rows(x)], encoding=encoding)
    assert_array_equal(read(path).values, x)
    assert read(path, encoding=encoding).name == name
    assert read(write([f"t,{name}", *rows(x)], encoding="utf-16"), encoding=encoding).name == name


@pytest.mark.parametrize("packer", [gzip, bz2, lzma, "zip", "gztar"])
def test_compressed(write, x, packer, tmp_path_factory):
    path = write(rows(x))
    if isinstance(packer, str):
        path = shutil.make_archive(tmp_path_factory.mktemp("packed") / "a", packer, path.parent)
    else:
        path = write(packer.compress(path.read_bytes()))
    assert_array_equal(read(path).values, x)


def test_blocks_and_the_temporary_file_change_nothing(write, x, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 70)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 100)
    lines = ["# a long preamble " * 9, "t,v", *rows(x)[::-1]]
    del lines[12]
    x[29] = np.nan
    assert_array_equal(read(write(lines)).values, x)
    lines[30] = "5.0,oops"
    with pytest.raises(InputError, match='line 31, column "v": "oops"'):
        read(write(lines))


def test_missing_cells_and_codes(write):
    path = write(["v", "1.5", "", "NA", "#N/A", "-9999.0", "ERR", "2.5", "3.5", "4.5", ""])
    series = read(path, dt=1, missing=[-9999, "ERR"])
    assert_array_equal(series.values, [1.5, *[np.nan] * 5, 2.5, 3.5, 4.5])
    assert any("--missing -9999" in note for note in read(path, dt=1, missing="ERR").notes)


@pytest.mark.parametrize(
    ("lines", "options", "expected"),
    [
        (["v", "1,5", "2,25"], {}, [1.5, 2.25]),
        (["1,5", "2,25"], {"decimal": ","}, [1.5, 2.25]),
        (["1,5", "2,25"], {"decimal": ".", "column": 1}, [5, 25]),
        (["a;v", "x;1.234,5", "y;999,5"], {}, [1234.5, 999.5]),
        (["a,v", 'x,"1,234.5"', "y,999.5"], {}, [1234.5, 999.5]),
        (["a;v", "x;1,234", "y;999"], {"decimal": "."}, [1234, 999]),
        (["a;v", "x;1 234,5", "y;−2,5"], {}, [1234.5, -2.5]),
        (["v", "1,200.5", "1,100.5", "999.5"], {}, [1200.5, 1100.5, 999.5]),
        (["v", "1 200.5", "1 100.5", "999.5"], {}, [1200.5, 1100.5, 999.5]),
        (["0.000000000000012345678", "0.1"], {}, [1.2345678e-14, 0.1]),
        (["1.5D+01", "2.5D-01"], {}, [15, 0.25]),
        ([",0", "0,1.5", "1,2.5", "2,0.5", "4,1.5"], {}, [1.5, 2.5, 0.5, np.nan, 1.5]),
        (["v", "1", "100"], {"log": True}, np.log([1, 100])),
        (["v", "1", "100"], {"reverse": True}, [100, 1]),
        (["v,qc", "1,0", "2,3", "4,"], {"drop": {"qc": 3}}, [1, np.nan, 4]),
        (["v,v_flag", "1,A", "2,missing", "4,A"], {}, [1, np.nan, 4]),
    ],
)
def test_values(write, lines, options, expected):
    assert_array_equal(read(write(lines), dt=1, **options).values, expected)


def test_a_broken_last_line_is_left_out(write):
    series = read(write("t,v,w\n0,1.25,1\n1,2.25,1\n2,3.25,1\n3,4."), "v")
    assert_array_equal(series.values, [1.25, 2.25, 3.25])
    assert any("incomplete" in note for note in series.notes)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["a,b", "1.5,2", "0.5,3"], {}, r"several columns.*\(a, b\).*--column"),
        (["a,b", "1.5,2"], {"column": "c"}, 'column "c" is not in the file; it has: a, b'),
        (["a,a", "1.5,2"], {"column": "a"}, "ambiguous"),
        (["1,5", "2,25"], {}, "one number or two columns.*--decimal"),
        (["a;v", "x;1,234", "y;999"], {}, "decimals or thousands"),
        (["a;v", "x;1.234", "y;999"], {}, "decimals or thousands"),
        (["t,v", "0,1,5", "1,2,5"], {}, "line 1 has 2 names, but the rows have 3"),
        (["t,v", "0,1.5", "1,2,5", "2,0.5", "3,1"], {}, "line 3 has 3 cells"),
        (["t a v", "0 1 2", "1 2", "2 1 3", "3 1 1"], {"column": "a"}, "line 3 has 2 cells"),
        (["t,v", "0,1", '1,"2', "2,3", "3,1"], {}, "line 3 has a quote"),
        (["v", "1", "inf", "2"], {}, "line 3.*infinite"),
        (["v", "1", "0", "2"], {"log": True}, "line 3.*no logarithm.*--missing 0"),
        (["v", "1"], {"encoding": "klingon"}, "unknown"),
        (["t,v", "0,5%", "1,7%", "2,6%"], {}, 'no column holds numbers.*"5%"'),
        (["t,v"], {}, "no numbers"),
        ([",".join(["1.5"] * 20_001)], {}, "limit is 20,000"),
    ],
)
def test_refusals(write, lines, options, message):
    with pytest.raises(InputError, match=message):
        read(write(lines), dt=1, **options)


def test_the_limit_on_a_line(write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 50)
    monkeypatch.setattr(decoding, "LONGEST_LINE", 100)
    with pytest.raises(InputError, match="line 3 is over the limit of 100"):
        read(write(["v", "1", "1" * 101]), dt=1)


def test_header_and_rows_read_any_block(write, x, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 200)
    first = ["a b c", *(f"{k} {v} 1" for k, v in enumerate(-x))]
    path = write([*first, "", "t;2019", *rows(x, "{t};{v}"), "end of run 2"])
    assert_array_equal(read(path, "2019", header=43).values, x)
    assert_array_equal(read(path, 1, header=False, rows=(44, 83)).values, x)
    assert_array_equal(read(path, "b", rows=(12, 41), dt=1).values, -x[10:])
    for options, message in [
        ({"rows": (500, None)}, "has 84"),
        ({"rows": (9, 3)}, "at least 9"),
        ({"header": 50, "rows": (44, 83)}, "above the rows"),
        ({"header": 1, "rows": (44, 83)}, "1 names, but the rows have 2"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, **options)


def test_the_rows_that_a_refusal_suggests_work(write, x):
    path = write(["t v", *rows(x, "{t} {v}"), "Second scan of 3", "t v w", "0 1 2", "1 2 3"])
    with pytest.raises(InputError, match=r"rows=\(2, 41\)"):
        read(path)
    assert_array_equal(read(path, "v", rows=(2, 41)).values, x)


@pytest.mark.parametrize(
    "line", ["# Clock    : UTC", "# Clock: UTC", "# gain  = high", "Site: pier"]
)
def test_a_setting_names_no_column(write, x, line):
    series = read(write([line, *(f"{k / 10}   {v}" for k, v in enumerate(x))]))
    assert (series.name, series.dt, series.samples) == (None, 0.1, 40)
