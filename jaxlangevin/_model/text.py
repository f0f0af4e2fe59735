"""A formula as text. It is parsed into a tree of listed operations, and never run as code."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, plain

LONGEST, DEEPEST = 500, 40
"""Characters in a formula, and brackets, signs or powers within each other."""

FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{
        name: getattr(jnp, name)
        for name in ("abs", "sign", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "arctan")
    },
    **{name: getattr(jnp, name) for name in ("sinh", "cosh", "tanh", "arcsinh")},
    "erf": jax.lax.erf,
    "min": jnp.minimum,
    "max": jnp.maximum,
}
_OF_TWO = ("min", "max")
_OPERATORS: dict[str, Callable[..., Array]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
    "^": jnp.power,
}
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "X": "x", "π": "pi"}
_SPELLINGS |= {"ln": "log", "atan": "arctan", "asinh": "arcsinh"}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[{_RAISED}]+"
    rf"|[^\W\d_{_RAISED}][^\W{_RAISED}]*|\*\*|\S"
)

Tree = float | str | tuple[Any, ...]
"""A number; a name; or an operator or a function, followed by its operands."""


def spelled(name: str) -> str:
    """As it stands in a tree."""
    return _SPELLINGS.get(name, name)


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    """Each with its place. An empty one ends them."""
    for found in _TOKEN.finditer(text):
        token, place = found[0], found.start()
        if token[0] in _RAISED:
            yield "^", place
            token = unicodedata.normalize("NFKC", token)
        yield spelled(token), place
    yield "", len(text.rstrip())


class _Parser:
    """By recursive descent. A power binds more tightly than a sign, and groups from the right."""

    def __init__(self, text: str, subject: str) -> None:
        self.text, self.subject, self.tokens = text, subject, [*_tokens(text)][::-1]

    @property
    def ahead(self) -> str:
        return self.tokens[-1][0]

    def fail(self, fault: str, place: int | None = None) -> NoReturn:
        place = self.tokens[-1][1] if place is None else place
        text = (
            " ".join(self.text[max(place - 40, 0) : place].split()),
            " ".join(self.text[place:].split()),
        )
        shown = f"{plain(text[0])} <HERE> {plain(text[1], 40)}".strip()
        raise InputError(
            f"in the formula for {self.subject}, at character {place + 1}: {fault}: {shown}"
        )

    def close(self, token: str, lack: str) -> None:
        """Take the `token` that must follow a whole term."""
        if (ahead := self.ahead) != token:
            if ahead == "(" or ahead[:1].isalnum():
                self.fail("an operator is missing; write a product with *")
            self.fail(lack if ahead in ("", ")", ",") else f"{plain(ahead)!r} is not allowed")
        self.tokens.pop()

    def chain(self, operators: tuple[str, ...], operand: Callable[[], Tree]) -> Tree:
        tree = operand()
        while self.ahead in operators:
            tree = self.tokens.pop()[0], tree, operand()
        return tree

    def sum(self, depth: int) -> Tree:
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), lambda: self.signed(depth)))

    def signed(self, depth: int) -> Tree:
        if depth > DEEPEST:
            self.fail(f"it is nested more than {DEEPEST} deep")
        if self.ahead in ("+", "-"):
            sign, operand = self.tokens.pop()[0], self.signed(depth + 1)
            if sign == "+":
                return operand
            return -operand if isinstance(operand, float) else ("*", -1.0, operand)
        base = self.atom(depth)
        return (self.tokens.pop()[0], base, self.signed(depth + 1)) if self.ahead == "^" else base

    def atom(self, depth: int) -> Tree:
        token, place = self.tokens[-1]
        if not (token == "(" or token[:1].isalpha() or re.match(r"\.?[0-9]", token)):
            found = f"{plain(token)!r} is not allowed here" if token else "it ends too soon"
            self.fail(f"{found}; a number, a name or a bracket must come")
        self.tokens.pop()
        if token == "(":
            inner = self.sum(depth + 1)
            self.close(")", "a ) is missing")
            return inner
        if not token[0].isalpha():
            return float(token) if np.isfinite(float(token)) else self.fail("too large", place)
        if token in FUNCTIONS or self.ahead == "(":
            return self.call(token, place, depth + 1)
        if token == "t":
            self.fail(
                "a formula cannot depend on the time t; that takes a forcing or a cycle", place
            )
        if token == "e" and self.ahead == "^" and not self.tokens[-2][0][:1].isdigit():
            self.fail("e would be fitted as a parameter; write exp(...) for Euler's number", place)
        return np.pi if token == "pi" else token

    def call(self, name: str, place: int, depth: int) -> Tree:
        if name not in FUNCTIONS:
            known = f"write a product with *, or use one of: {', '.join(FUNCTIONS)}"
            self.fail(f"{plain(name)} is no function; {known}", place)
        usage = f"write {name}({'a, b' if name in _OF_TWO else 'a'})"
        if self.ahead != "(":
            self.fail(f"{name} is a function; {usage}", place)
        self.tokens.pop()
        operands = [self.sum(depth)]
        if name in _OF_TWO:
            self.close(",", f"a second argument is missing; {usage}")
            operands.append(self.sum(depth))
        self.close(")", f"a ) is missing; {usage}")
        return name, *operands


def parse(text: str, subject: str) -> Tree:
    """An error names the `subject`, and points at the fault."""
    if len(text) > LONGEST:
        raise InputError(
            f"the formula for {subject} has {len(text):,} characters, and may have {LONGEST}; "
            "in Python, pass a function"
        )
    parser = _Parser(text, subject)
    tree = parser.sum(0)
    parser.close("", f"{parser.ahead!r} has no bracket that it belongs to")
    return tree


def names_in(tree: Tree) -> set[str]:
    """Those of its parameters, and x."""
    if isinstance(tree, tuple):
        return set().union(*map(names_in, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def value_of(tree: Tree, values: Mapping[str, Array]) -> Array:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    name, *operands = tree
    if name == "^" and isinstance(power := operands[1], float) and power in range(-64, 65):
        return jnp.asarray(value_of(operands[0], values)) ** int(power)  # also of a negative x
    return (_OPERATORS | FUNCTIONS)[name](*(value_of(operand, values) for operand in operands))
