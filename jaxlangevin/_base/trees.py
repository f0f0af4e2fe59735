"""Pytrees of parameters, and the one place where they become flat vectors.

A gradient or a covariance is in the order of `Layout.flatten`. To find a parameter in one, flatten
a tree that marks it.
"""

import math
from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .arrays import Array, namespace

Item = TypeVar("Item")


class Layout(NamedTuple):
    """The structure of one tree, and the shapes of its leaves. It is static under `jit`."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree) -> Float[Array, "*batch N"]:
        """The leaves side by side. Leading axes are kept, and a number fills its whole leaf.

        None stands for zeros.
        """
        xp = namespace(tree)
        leaves = (False if leaf is None else leaf for leaf in self.structure.flatten_up_to(tree))
        pairs = list(zip(leaves, self.shapes, strict=True))
        leading = (np.shape(leaf)[: max(np.ndim(leaf) - len(shape), 0)] for leaf, shape in pairs)
        batch = np.broadcast_shapes(*leading)
        columns = [
            xp.broadcast_to(leaf, batch + shape).reshape(*batch, math.prod(shape))
            for leaf, shape in pairs
        ]
        return xp.concatenate(columns, axis=-1)

    def unflatten(self, flat: Float[Array, "*batch N"]) -> PyTree:
        spans = pairwise(accumulate(map(math.prod, self.shapes), initial=0))
        return self.structure.unflatten(
            flat[..., first:end].reshape(flat.shape[:-1] + shape)[()]
            for (first, end), shape in zip(spans, self.shapes, strict=True)
        )


def layout_of(tree: PyTree, batched: bool = False) -> Layout:
    """With `batched`, the first axis of every leaf counts separate trees."""
    leaves, structure = jax.tree.flatten(tree)
    return Layout(structure, tuple(np.shape(leaf)[int(batched) :] for leaf in leaves))


def in_flat(function: Callable[[PyTree], Any], tree: PyTree) -> tuple[Callable, Float[Array, " N"]]:
    """`function` as one of a flat vector, and that vector at `tree`: ready for `jax.jacfwd`."""
    layout = layout_of(tree)
    return lambda flat: function(layout.unflatten(flat)), layout.flatten(tree)


def filled(tree: PyTree, value: Any) -> PyTree:
    """`tree` with `value` in place of every leaf."""
    return jax.tree.map(lambda _: value, tree)


def pick(tree: PyTree, index: Any) -> PyTree:
    """`leaf[index]` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(whole: PyTree, index: Any, part: PyTree) -> None:
    """`leaf[index] = other` of every pair of leaves."""
    for leaf, other in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        leaf[index] = other


def stack(trees: Iterable[PyTree]) -> PyTree:
    """Trees of one structure, on a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def alike(items: Iterable[Item], tree_of: Callable[[Item], PyTree]) -> list[list[Item]]:
    """In groups whose trees can be stacked."""
    groups: dict[Any, list[Item]] = {}
    for item in items:
        groups.setdefault(jax.tree.structure(tree_of(item)), []).append(item)
    return [*groups.values()]


def unstack(tree: PyTree) -> list[PyTree]:
    return [pick(tree, index) for index in range(len(jax.tree.leaves(tree)[0]))]


def joined(trees: Iterable[PyTree]) -> PyTree:
    """Trees of one structure, end to end along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
