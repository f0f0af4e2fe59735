"""What the schemas of fits and moments share.

The keys in a schema are the file format. They are spelled out, never taken from a class, so that
the code can be renamed while the files stay as they are.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Node = dict[str, Any]


class Form(NamedTuple):
    """How objects of one class are written and read."""

    of: type
    write: Callable[[Any], Node]
    read: Callable[[Node], Any]


def write_part(forms: Mapping[str, Form], part: Any) -> Node:
    for kind, form in forms.items():
        if isinstance(part, form.of):
            return {"kind": kind} | form.write(part)
    raise TypeError(f"the format has no place for {type(part).__name__}")


def read_part(forms: Mapping[str, Form], node: Node) -> Any:
    if node["kind"] not in forms:
        raise ValueError(f"the kind {node['kind']!r} is unknown")
    return forms[node["kind"]].read(node)


def field(node: Node, key: str, kind: Any) -> Any:
    if not isinstance(node[key], kind):
        raise TypeError(f"{key} is of type {type(node[key]).__name__}")
    return node[key]


def number(node: Node, key: str) -> float:
    return float(array(node, key))


def array(node: Node, key: str, *shape: int | None) -> np.ndarray:
    """The numbers under `key`, which must have this shape; None allows any length."""
    value = np.asarray(node[key])
    if value.dtype.kind not in "fiu":
        raise TypeError(f"{key} does not hold numbers")
    fits = (wanted in (None, length) for wanted, length in zip(shape, value.shape, strict=False))
    if value.ndim != len(shape) or not all(fits):
        raise ValueError(f"{key} has the shape {value.shape}")
    return value.astype(np.int64 if value.dtype.kind != "f" else np.float64)


def rising(node: Node, key: str) -> np.ndarray:
    """Two places on the x axis or more, in order."""
    edges = array(node, key, None)
    if len(edges) < 2 or not np.isfinite(edges).all() or not (np.diff(edges) > 0).all():
        raise ValueError(f"the {key} do not rise")
    return edges
