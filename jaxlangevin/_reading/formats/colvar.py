"""PLUMED's COLVAR files: "#! FIELDS" begins each run, and "#! SET" gives the ends of an angle."""

import ast
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Iterator

from ..options import Options
from ..table import Facts, Table
from .lines import Blocks
from .runs import Rows, runs_table, stretches

_END = re.compile(r"#!\s*SET\s+(min|max)_(\S+)\s+(\S.{0,200})")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_CONSTANTS = {"pi": math.pi, "e": math.e, "pi_2": math.pi / 2, "pi_4": math.pi / 4}
_CONSTANTS |= {"sqrt2": math.sqrt(2), "sqrt1_2": math.sqrt(0.5), "ln2": math.log(2)}
_CONSTANTS |= {"ln10": math.log(10), "log2e": 1 / math.log(2), "log10e": 1 / math.log(10)}
_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")


def is_colvar(start: str) -> bool:
    return bool(re.search(r"^#!\s*FIELDS\s", start[:4096], re.M))


def open_colvar(source: Blocks, options: Options) -> Table:
    ends: dict[str, dict[str, str]] = defaultdict(dict)
    notes: list[str] = []

    def walk() -> Iterator[Rows]:
        names: tuple[str, ...] = ()
        run = 0
        for text, numbers in stretches(source, notes, r"#!\s*FIELDS"):
            if numbers is not None and names:
                yield Rows(names, run, text, numbers)
            elif found := re.match(r"#!\s*FIELDS\s(.*)", text):
                names, run = tuple(found[1].split()), run + 1
            elif found := _END.match(text):
                ends[found[2]][found[1]] = found[3].strip()

    table = runs_table(walk, options, notes)
    for k, name in enumerate(table.names):
        if len(ends[name]) == 2:
            try:
                period = _value(ends[name]["max"]) - _value(ends[name]["min"])
                table.facts[k] = Facts(period=period if 0 < period < math.inf else None)
            except (SyntaxError, ValueError, ArithmeticError):
                note = f"The ends of {name} were not understood; give the fit its period."
                table.facts[k] = Facts(note=note)
    table.time = table.names.index("time") if "time" in table.names else None
    return table


def _value(text: str) -> float:
    """PLUMED writes an end as it was typed: a number, "2pi", or arithmetic such as "-pi/2"."""

    def of(node: ast.expr) -> float:
        match node:
            case ast.Constant(int(number) | float(number)):
                return float(number)
            case ast.Name(name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](of(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](of(left), of(right))
            case ast.Call(ast.Name(name), [operand]) if name in _FUNCTIONS:
                return float(getattr(math, name)(of(operand)))
        raise ValueError(text)

    python = re.sub(r"(?<=[\d.])pi", "*pi", text.lower()).replace("^", "**")
    return of(ast.parse(python, mode="eval").body)
