"""A formula as text. `ast` parses it into a tree of listed operations; it is never run as code."""

import ast
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.errors import InputError, plain

LONGEST = 500
"""Characters in a formula."""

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
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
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
    """Each with its place."""
    for found in _TOKEN.finditer(text):
        token, place = found[0], found.start()
        if token[0] in _RAISED:
            yield "^", place
            token = unicodedata.normalize("NFKC", token)
        yield spelled(token), place


def _is_atom(token: str) -> bool:
    return token[0].isalpha() or bool(re.match(r"\.?[0-9]", token))


class _Reader:
    """Python reads one token a line, with a dummy for each name and number. So `lambda` may name a
    parameter, and the line of a node gives its token.
    """

    def __init__(self, text: str, subject: str) -> None:
        self.text, self.subject, self.tokens = text, subject, [*_tokens(text)]

    def fail(self, fault: str, number: int) -> NoReturn:
        """At the token of this `number`, or at the end."""
        place = self.tokens[number][1] if number < len(self.tokens) else len(self.text.rstrip())
        before, after = self.text[max(place - 40, 0) : place], self.text[place:]
        shown = f"{plain(' '.join(before.split()))} <HERE> {plain(' '.join(after.split()), 40)}"
        raise InputError(
            f"in the formula for {self.subject}, at character {place + 1}: {fault}: {shown.strip()}"
        )

    def whole(self) -> Tree:
        words = [token for token, _ in self.tokens]
        for number, (last, token) in enumerate(zip(["(", *words], words, strict=False)):
            if not (_is_atom(token) or token in "+-*/^(),"):
                self.fail(f"{plain(token)!r} is not allowed", number)
            if _is_atom(token) and (_is_atom(last) or last == ")"):
                self.fail("an operator is missing; write a product with *", number)
        lines = ["_" if _is_atom(token) else token.replace("^", "**") for token in words]
        try:
            return self.tree(ast.parse("\\\n".join(lines), mode="eval").body)
        except SyntaxError as error:
            if "never closed" in error.msg:
                self.fail("a ) is missing", len(words))
            if not words or words[-1] in "+-*/^":
                self.fail("it ends too soon", len(words))
            self.fail(error.msg, (error.lineno or 1) - 1)

    def tree(self, node: ast.expr) -> Tree:
        if isinstance(node, ast.Name):
            return self.atom(node.lineno - 1)
        if isinstance(node, ast.UnaryOp):
            operand = self.tree(node.operand)
            return operand if isinstance(node.op, ast.UAdd) else _negative(operand)
        if isinstance(node, ast.BinOp):
            symbol = _SYMBOLS[type(node.op)]
            left = self.tree(node.left)
            right = self.tree(node.right)
            if (symbol, left) == ("^", "e") and not isinstance(right, float):
                fault = "e would be fitted as a parameter; write exp(...) for Euler's number"
                self.fail(fault, node.lineno - 1)
            return symbol, left, right
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            return self.call(node.func.lineno - 1, node.args)
        self.fail("this is no arithmetic; write a product with *", node.lineno - 1)

    def atom(self, number: int) -> Tree:
        token = self.tokens[number][0]
        if not token[0].isalpha():
            return float(token) if np.isfinite(float(token)) else self.fail("too large", number)
        if token in FUNCTIONS:
            self.fail(f"{token} is a function; {_usage(token)}", number)
        return np.pi if token == "pi" else token

    def call(self, number: int, arguments: list[ast.expr]) -> Tree:
        if (name := self.tokens[number][0]) not in FUNCTIONS:
            known = f"write a product with *, or use one of: {', '.join(FUNCTIONS)}"
            self.fail(f"{plain(name)} is no function; {known}", number)
        if len(arguments) != 1 + (name in _OF_TWO):
            self.fail(f"{name} has the wrong number of arguments; {_usage(name)}", number)
        return name, *map(self.tree, arguments)


def _usage(name: str) -> str:
    return f"write {name}({'a, b' if name in _OF_TWO else 'a'})"


def _negative(tree: Tree) -> Tree:
    if isinstance(tree, tuple) and tree[:2] == ("*", -1.0):
        return tree[2]
    return -tree if isinstance(tree, float) else ("*", -1.0, tree)


def parse(text: str, subject: str) -> Tree:
    """An error names the `subject`, and points at the fault."""
    if len(text) > LONGEST:
        raise InputError(
            f"the formula for {subject} has {len(text):,} characters, and may have {LONGEST}; "
            "in Python, pass a function"
        )
    return _Reader(text, subject).whole()


def names_in(tree: Tree) -> set[str]:
    """Those of its parameters, and x, t or any forcings."""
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
