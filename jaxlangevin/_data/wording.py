"""Phrases that messages share. They serve a caller in Python and a user of the command alike."""

from collections.abc import Sequence
from typing import Any


def option(name: str, value: Any = ...) -> str:
    """An option in both spellings, such as `dayfirst=True (--dayfirst)`."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}=... (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    if isinstance(value, str):
        typed = value if value.replace("/", "").isalnum() else f'"{value}"'
        return f'{name}="{value}" (--{flag} {typed})'
    return f"{name}={value:.15g} (--{flag} {value:.15g})"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def plain(text: Any, longest: int = 60) -> str:
    """Text from a file, cut short and with nothing in it that a terminal would obey."""
    shown = "".join(c if c.isprintable() else "?" for c in str(text)[: longest + 1])
    return shown if len(shown) <= longest else shown[:longest] + "..."


def quoted(text: Any) -> str:
    return f'"{plain(text)}"'


def listed(names: Sequence[Any], most: int = 20) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(plain(name) for name in names[:most]) + rest
