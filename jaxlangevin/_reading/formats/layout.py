"""Where the data of a text file begin, and which of the lines above them names the columns."""

import re
from itertools import zip_longest
from typing import NamedTuple

from ..._base.errors import InputError, option, quoted
from ..._base.units import unit_named
from ..._series import names as naming
from ..cells import kind_of
from ..options import Options
from ..table import matches, require_width
from .dialect import (
    SPACES,
    commonest,
    find_decimal,
    find_separator,
    is_comment,
    split,
    trimmed,
    uncommented,
)

_DATA = ("number", "date", "clock")
_UNIT = re.compile(r"[(\[].*[)\]]|\S*[/°%^]\S*|[mkµunc]?(m|s|V|A|Hz|Pa|g)|deg\w*|-|units?")
_NUMERIC_START = re.compile(r'[\s",;]*[-+]?\.?\d')
_JUDGED_COLUMNS = 50


class TextLayout(NamedTuple):
    separator: str
    decimal: str
    names: list[str]
    skip: int  # lines above the data
    header: set[str]  # those lines, which come again where files were joined
    double_spaced: bool
    units: list[str | None]  # of time, from a row below the names


def find_layout(
    lines: list[str], earlier: list[str], offset: int, options: Options, notes: list[str], tab: bool
) -> TextLayout:
    """The layout of `lines`, which come after `offset` others, some of which are in `earlier`.

    `tab` says that tabs separate the cells.
    """
    content = [k for k, line in enumerate(lines) if line.strip(' \t,;"') and not is_comment(line)]
    numeric = [k for k in content if re.search(r"\d", lines[k])]
    if not numeric:
        raise InputError("the file has no numbers" if content else "the file has no data")
    # Titles and notes gather at both ends of a file, and are wordier than its data.
    middle = numeric[min(len(numeric) // 2, max(len(numeric) - 10, 0)) :][-100:]
    wordy = {k: len(re.findall(r"[^\W\d]{2,}", lines[k][:1000])) for k in middle}
    usual = sorted(wordy.values())[len(middle) // 2]
    sample = [lines[k] for k in middle if wordy[k] <= usual]
    while len(sample) > 3 and sum(map(len, sample)) > 2**20:
        sample = sample[::2]
    earlier = [line for line in earlier if options.header or not _NUMERIC_START.match(line)]
    above = [line for line in earlier + lines[: numeric[0]] if line.strip()]
    separator = "\t" if tab else find_separator(sample, above, options.decimal)
    rows = [split(line, separator) for line in sample]
    width = commonest([len(trimmed(row)) for row in rows])
    if options.tracks != "rows":
        require_width(width)
    kinds = [_column_kind(rows, k) for k in range(min(width, _JUDGED_COLUMNS))]
    if not any(kind in _DATA for kind in kinds):
        raise InputError(f"no column of numbers was found in lines such as {quoted(sample[0])}")
    is_told = options.header == 0 or (options.header and options.rows)
    skip = content[0] if is_told else _first_data_line(lines, content, separator, kinds, options)
    above, first = earlier + lines[:skip], split(lines[skip], separator)
    if options.header is not None:
        names = _told_names(earlier, separator, width, kinds, options)
    elif _numbers_the_columns(first, rows) and not (offset or skip > content[0]):
        notes.append(f"Line {skip + 1} was taken as the numbers of the columns, not as data.")
        names, skip = [""] * len(first), skip + 1
    else:
        names = _names(above, separator, width, kinds, options, [] if offset else notes)
        if not names and separator != "," and _has_row_names(rows):
            names = _names(above, separator, width - 1, kinds[1:], options, [])
            if len(names) == width - 1 > 1:
                names, notes[:] = ["", *names], []
            else:
                names = []
        if not names and first == ["0"] and "." in sample[-1] and not offset:
            notes.append(
                f'The first line, "0", was read as a value; {option("header", 1)} skips it.'
            )
        elif skip and _may_be_data(lines[skip - 1], separator, width):
            line = quoted(lines[skip - 1])
            notes.append(f"Line {offset + skip}, {line}, was taken as header, not data.")
    passed = [k + offset + 1 for k in content if k < skip and _NUMERIC_START.match(lines[k])]
    if len(passed) >= 8:
        notes.append(
            f"Lines {passed[0]} to {passed[-1]} hold numbers too, but the table was taken to begin "
            f"on line {offset + skip + 1}; {option('rows')} chooses another."
        )
    if not names:
        names = [""] * (width if separator == SPACES else max(len(trimmed(row)) for row in rows))
    data = [split(lines[k], separator) for k in content if k >= skip and len(lines[k]) < 2000]
    decimal = options.decimal or find_decimal(data or rows, separator, notes)
    spaced = len(data) > 2 and not any(line.strip() for line in lines[skip + 1 :: 2])
    header = {line for line in above if re.search(r"[^\W\d]", line) and not is_comment(line)}
    last = split(uncommented(above[-1]), separator) if above else []
    has_units = len(last) >= width and last[: len(names)] != names and options.header != 0
    units = [_unit(*pair) for pair in zip_longest(last, kinds[: len(last)])] if has_units else []
    return TextLayout(separator, decimal, names, offset + skip, header, spaced, units)


def _unit(cell: str, kind: str | None) -> str | None:
    word = cell.strip("()[]")
    of_clock = {"hh:mm": "h", "mm:ss": "s"}.get(word.lower()) if kind == "clock" else None
    return of_clock or unit_named(word)


def _told_names(
    header: list[str], separator: str, width: int, kinds: list[str], options: Options
) -> list[str]:
    if not options.header:
        return []
    line = uncommented(header[0])
    if names := _fitted(line, separator, width, kinds):
        return names
    cells = trimmed(split(line, separator))
    if len(cells) == width - 1 > 1 and separator != ",":  # as R writes it
        return ["", *cells]
    raise InputError(
        f"the header, {quoted(line)}, has {len(cells)} names, but the rows have {width} cells; "
        f"{option('header', False)} with {option('rows')} reads them by position"
    )


def _may_be_data(line: str, separator: str, width: int) -> bool:
    cells = split(line, separator)
    has_number = any(kind_of(word) == "number" for cell in cells for word in cell.split())
    return has_number and len(cells) >= width and not is_comment(line)


def _column_kind(rows: list[list[str]], k: int) -> str:
    kinds = [kind_of(row[k]) for row in rows if k < len(row)]
    kinds = [kind for kind in kinds if kind != "missing"]
    return max(dict.fromkeys(reversed(kinds)), key=kinds.count, default="missing")


def _first_data_line(
    lines: list[str], content: list[int], separator: str, kinds: list[str], options: Options
) -> int:
    typed = [k for k, kind in enumerate(kinds) if kind in _DATA]
    start, run = None, 0
    for number in content:
        cells = split(lines[number], separator)
        found = [
            "missing" if cells[k] in options.missing else kind_of(cells[k])
            for k in typed
            if k < len(cells)
        ]
        is_stamped = any(kind in ("date", "clock") for kind in found[:1])
        is_data = found and found[0] != "text" and found.count("text") <= len(found) / 2
        # A lone date or count above a wider table is a title.
        is_lone = len(cells) == 1 < len(kinds) and options.tracks != "rows"
        is_unitless = start is None and set(cells) == {"-"}
        is_unitless |= start is None and set(found) == {"text", "missing"}
        if (is_data or (is_stamped and len(cells) >= len(kinds))) and not (is_lone or is_unitless):
            start, run = number if start is None else start, run + 1
        elif len(typed) > 1 and found.count("text") == len(typed):
            start, run = None, 0
        if run == 5:
            break
    if start is None:
        raise InputError("the file has names or titles, but no rows of data")
    return start


def _numbers_the_columns(first: list[str], rows: list[list[str]]) -> bool:
    """Whether a row is the header that pandas writes for columns without names."""
    cells = first[1:] if first[0] == "" else first
    if len(first) < 2 or cells != [str(k) for k in range(len(cells))]:
        return False
    return len(first) > 2 or first[0] == "" or all(not c.isdecimal() for c in rows[-1])


def _has_row_names(rows: list[list[str]]) -> bool:
    """Whether the rows are numbered as R does it, in a column that has no name in the header."""
    numbers = [int(row[0]) for row in rows if row[0].isdecimal()]
    return len(numbers) == len(rows) > 2 and numbers[-1] - numbers[0] == len(rows) - 1


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled) > 0


def _names(
    above: list[str],
    separator: str,
    width: int,
    kinds: list[str],
    options: Options,
    notes: list[str],
) -> list[str]:
    """The likeliest names among the lines above the data, or none."""
    wanted = [key for key in (*options.columns, *(options.time or ())) if isinstance(key, str)]
    candidates = []
    for number, line in enumerate(above):
        cells = _fitted(uncommented(line), separator, width, kinds)
        if cells and cells[0] != "TOA5" and not _is_setting(line, separator, cells):
            score = (
                any(matches(key, cells) for key in wanted),
                2 * sum(map(bool, cells)) > width or (width == 2 and cells[0] == ""),
                not any(kind_of(cell) in _DATA for cell in cells),
                any(map(naming.surely_time, cells)) or "TRACK_ID" in cells,
                "TRACK_ID" in cells,  # TrackMate follows its keys with two rows of other names
                not _is_units(cells) and len(set(cells)) >= len(cells) - cells.count(""),
                not is_comment(line),
                len(cells) == width,
            )
            candidates.append((score, number, cells))
    if candidates:
        return max(candidates)[2]
    last = next((k for k in reversed(range(len(above))) if above[k].strip()), None)
    if last is not None and not is_comment(above[last]) and options.tracks != "rows":
        count = len(trimmed(split(above[last], separator)))
        fault = f"{last + 1} has {count} names, but the rows have {width} cells"
        if count == width:
            return []
        if separator == "," and count > 1:
            raise InputError(
                f"line {fault}; if numbers have decimal commas, save the file with semicolons "
                f"between cells, as {option('decimal')} cannot tell the two apart"
            )
        notes.append(f"Line {fault}, so the columns go by position.")
    return []


def _is_setting(line: str, separator: str, cells: list[str]) -> bool:
    """Whether a line such as "Clock : UTC" only happens to have a word for each column."""
    if len(cells) == 1:
        return is_comment(line) and bool(re.search(r"\s?:\s|=", line))
    ends = [cell.endswith((":", "=")) for cell in cells]
    return any(cell.startswith((":", "=")) for cell in cells) or (
        any(ends) and not ends[-1] and separator == SPACES
    )


def _fitted(line: str, separator: str, width: int, kinds: list[str]) -> list[str]:
    """A line as one name for each column, or nothing if it cannot be that."""
    cells = trimmed(split(line, separator))
    if separator != SPACES:
        if len(cells) == width - 1 > 0 and len(split(line, separator)) >= width:
            return [*cells, ""]
        return cells if len(cells) >= width else []
    if width == 1:
        return [" ".join(cells).strip(",;")] if cells else []
    with_units = re.split(r"\s+(?![\s(\[]|[^(\[]*[)\]])", line.strip())
    for found in (cells, with_units, re.split(r"\s{2,}|\t", line.strip()), split(line, ",")):
        if len(found) == width:
            return found
        # One name may stand over a date and its time of day.
        if len(found) == width - 1 and "date" in kinds[:-1]:
            k = kinds.index("date") + 1
            if kinds[k] == "clock":
                return [*found[:k], "", *found[k:]]
    return []
