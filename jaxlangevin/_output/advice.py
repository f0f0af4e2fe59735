"""Findings in the words of the command line."""

import re
from html import escape

FLAGS = ("bins", "bounds", "stride", "scheme")
IN_WORDS = {"intensity": "the intensity", "fit.validate": "the simulation below"}
_BOTH_SPELLINGS = r'\w+=(?:"[^"]*"|\([^)]*\)|\S+) \((--[^)]*)\)'


def _named(found: re.Match[str]) -> str:
    if (name := found[1]) in IN_WORDS:
        return IN_WORDS[name]
    return f"<code>--{name}</code>" if name in FLAGS else f"Python's <code>{name}</code>"


def with_flags(message: str) -> str:
    """As HTML, with each option as its flag."""
    text = re.sub(_BOTH_SPELLINGS, r"<code>\1</code>", escape(message, quote=False))
    return re.sub(r"`([\w.]+)`", _named, text)


def boxes(items: list[tuple[str, str]], kind: str) -> str:
    return "\n".join(
        f'<p class="{kind}"><strong>{escape(name)}</strong>: {with_flags(message)}</p>'
        for name, message in items
    )
