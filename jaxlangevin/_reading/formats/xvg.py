"""The xvg files of GROMACS: Grace's directives name the columns, and "&" ends a set."""

import re
from collections.abc import Iterator

from ..._series.names import GREEK
from ..options import Options
from ..table import Table
from .lines import Blocks
from .runs import Rows, runs_table, stretches

_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"', re.I)
_LABEL = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"', re.I)
_TYPE = re.compile(r"@\s*type\s+(\w+)", re.I)
_GRAPH = re.compile(r"@\s*with\s+g\d+", re.I)
_ESCAPE = re.compile(r"\\([a-zA-Z#]\{[^}]*\}|.)")
_SYMBOL_FONT = ("x", "8", "f{Symbol}", "f{12}")


def is_xvg(start: str) -> bool:
    return bool(re.search(r"^@\s*(title|[xy]axis|type|s\d+|legend)\b", start[:65536], re.I | re.M))


def open_xvg(source: Blocks, options: Options) -> Table:
    notes: list[str] = []
    # Graphs that share an axis have its label on the last of them.
    xlabels = (re.search(r'^@\s*xaxis\s+label\s+"(.*)"', block, re.I | re.M) for block in source())
    shared = next((_plain(found[1]) for found in xlabels if found), "")

    def walk() -> Iterator[Rows]:
        legends: dict[int, str] = {}
        labels = {"x": shared, "y": ""}
        each = 1  # columns for a set; those after the first hold its errors
        first = sets = run = 0
        for text, numbers in stretches(source, notes, "# This file was created"):
            if numbers is not None:
                count = len(text.partition("\n")[0].split()) - 1
                sets = -(-count // each)
                alone = labels["y"] if first + sets == 1 else ""
                titles = [
                    legends.get(first + k, alone or f"s{first + k}" * bool(first))
                    for k in range(sets)
                ]
                columns = [f"{name} error" if k else name for name in titles for k in range(each)]
                yield Rows((labels["x"], *columns[:count]), run, text, numbers)
            elif found := _LEGEND.match(text):
                legends[int(found[1] or found[2])] = _plain(found[3])
            elif found := _LABEL.match(text):  # again after data, where files were joined
                labels[found[1].lower()] = _plain(found[2])
                first, run = 0, run + 1
            elif _GRAPH.match(text) and run:
                legends, first = {}, 0
            elif found := _TYPE.match(text):
                each = 1 + found[1].lower().count("d")
            elif text.startswith("&"):
                first, sets, run = first + sets, 0, run + 1

    table = runs_table(walk, options, notes)
    table.time = 0
    table.aside = [k for k, name in enumerate(table.names) if name.endswith(" error")]
    return table


def _plain(label: str) -> str:
    """The text that Grace shows: without its escapes, and in Greek where the font is Symbol."""
    text, *rest = _ESCAPE.split(label)
    is_greek = False
    for escape, letters in zip(rest[::2], rest[1::2], strict=True):
        if escape in _SYMBOL_FONT or escape.isdecimal() or escape.startswith("f{"):
            is_greek = escape in _SYMBOL_FONT
        elif escape == "c":  # the upper half of the font, until the next escape
            letters = "".join(chr(ord(letter) | 128) for letter in letters)
        elif re.fullmatch(r"#\{([0-9a-fA-F]{2})+\}", escape):
            letters = bytes.fromhex(escape[2:-1]).decode("latin-1") + letters
        text += letters.translate(GREEK) if is_greek else letters
    return text.strip()
