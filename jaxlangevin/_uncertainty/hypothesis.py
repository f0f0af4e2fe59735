"""What a fit keeps of a user's formulas: their words, their parameters and the tests. No code."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.archive import Node, array_at, finite_at, number_at, size_at, typed_at
from .._base.arrays import Array
from .._base.errors import InputError, plain
from .._base.spelling import printable
from .._base.units import with_error
from .._model.formulas import CURVES
from .posterior import normal_quantile
from .rejection import ScoreTest

QUANTILES = np.arange(13) / 2
"""The normal quantiles at which the ends of intervals are kept."""

Path = tuple[str | int, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Parameter:
    """One parameter of a formula: a number, or an array if its `start` was one.

    Attributes:
        value: The estimate, in the units of the data.
        error: Its standard error; infinite if the data do not determine it.
    """

    value: Any
    error: Any
    _ends: Float[Array, "2 quantiles *shape"]

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Its interval, which follows the profile likelihood and spans any other minimum.

        Args:
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high); infinite on a side where the data set no limit.
        """
        if np.isnan(self._ends).all():
            raise InputError("this fit has no intervals or bands; see its finding no-errors")
        place = normal_quantile(level) / QUANTILES[1]
        near, far = self._ends.swapaxes(0, 1)[(k := min(int(place), len(QUANTILES) - 2)) :][:2]
        with np.errstate(invalid="ignore"):
            ends = np.where(np.isinf(far), far, near + (place - k) * (far - near))
        return _plain(ends[0]), _plain(ends[1])

    def _at(self, index: tuple[int, ...]) -> "Parameter":
        value, error = (float(np.asarray(array)[index]) for array in (self.value, self.error))
        return Parameter(value, error, self._ends[..., *index])

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"Parameter(an array of the shape {self.value.shape})"
        if not np.isfinite(self.error):
            return f"{self.value:.4g}, {'undetermined' if self.error > 0 else 'with no error'}"
        text = with_error(abs(self.value), self.error, False)
        text = text.replace("(", "(-") if self.value < 0 else text
        return text.strip("()") if text.endswith(")") else text

    def __str__(self) -> str:
        return printable(repr(self))


def normal_parameter(value: Any, error: Any) -> Parameter:
    ends = value + np.multiply.outer(np.outer([-1, 1], QUANTILES + 1e-300), error)
    return Parameter(_plain(value), _plain(error), ends)


def _plain(values: Float[Array, "..."]) -> Any:
    return values if np.ndim(values) else float(values)


def _nested(leaves: list[tuple[Path, Any]]) -> PyTree:
    """Dictionaries and lists, in which each path leads to its leaf."""
    if len(leaves) == 1 and not leaves[0][0]:
        return leaves[0][1]
    keys = list(dict.fromkeys(path[0] for path, _ in leaves))
    nodes = {k: _nested([(path[1:], leaf) for path, leaf in leaves if path[0] == k]) for k in keys}
    return list(nodes.values()) if keys and keys == list(range(len(keys))) else nodes


def paths_in(tree: PyTree) -> list[Path]:
    """To each leaf, by the keys, names and positions on the way."""

    def plainly(entry: Any) -> str | int:
        key = next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))
        return key if isinstance(key, str | int) else str(key)

    return [tuple(map(plainly, path)) for path, _ in jax.tree.leaves_with_path(tree)]


def names_in_tree(tree: PyTree) -> dict[str, Any]:
    """Its leaves, each named by its path."""
    names = (plain(".".join(map(str, path)) or "p") for path in paths_in(tree))
    return dict(zip(names, jax.tree.leaves(tree), strict=True))


class Hypothesis(NamedTuple):
    """`words` are those of each of the `CURVES`; None for a spline.

    The numbers of all parameters lie side by side, in the order of the `paths`.
    """

    words: tuple[str | None, ...] = (None,) * len(CURVES)
    paths: tuple[Path, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()
    values: Float[Array, " P"] = np.zeros(0)
    covariance: Float[Array, "P P"] = np.zeros((0, 0))
    ends: Float[Array, "2 quantiles P"] = np.zeros((2, len(QUANTILES), 0))
    tests: tuple[ScoreTest, ...] = ()

    def _places(self) -> PyTree:
        sizes = [int(np.prod(shape)) for shape in self.shapes]
        places = np.split(np.arange(len(self.values)), np.cumsum(sizes))
        return _nested(
            [
                (p, indices.reshape(s))
                for p, indices, s in zip(self.paths, places, self.shapes, strict=False)
            ]
        )

    @property
    def parameters(self) -> PyTree:
        errors = np.sqrt(np.diag(self.covariance))

        def parameter(at: Array) -> Parameter:
            return Parameter(_plain(self.values[at]), _plain(errors[at]), self.ends[..., at])

        return jax.tree.map(parameter, self._places())

    def with_open_level(self, move: Float[Array, " P"]) -> "Hypothesis":
        """If D2 may be ever larger, which takes this `move` of the parameters."""
        if not move.any() or np.isnan(self.ends).all():
            return self
        (low, high), covariance, is_open = self.ends, self.covariance.copy(), move != 0
        # A coefficient of either sign grows with D2 in either direction.
        either = is_open & (low < 0) & (high > 0)
        low = np.where(either | (move < 0), -np.inf, low)
        high = np.where(either | (move > 0), np.inf, high)
        covariance[is_open], covariance[:, is_open] = np.nan, np.nan
        covariance[is_open, is_open] = np.inf
        return self._replace(covariance=covariance, ends=np.array([low, high]))

    def in_rows(self, values: Float[Array, "rows P"], errors: Float[Array, "rows P"]) -> PyTree:
        """Other values of the `parameters`, each on a first axis, with normal errors."""
        places = self._places()
        return jax.tree.map(lambda at: normal_parameter(values[..., at], errors[..., at]), places)

    @property
    def ordered_covariance(self) -> Float[Array, "P P"]:
        """In the order of the leaves of the `parameters`."""
        order = np.concatenate([*map(np.ravel, jax.tree.leaves(self._places())), np.zeros(0, int)])
        return self.covariance[np.ix_(order, order)]

    def by_name(self) -> dict[str, Parameter]:
        return names_in_tree(self.parameters)

    def _to_node(self) -> Node:
        leaves = [
            {"path": list(p), "shape": list(s)}
            for p, s in zip(self.paths, self.shapes, strict=True)
        ]
        return {
            **dict(zip(CURVES, self.words, strict=True)),
            "leaves": leaves,
            "values": self.values,
            "covariance": self.covariance,
            "ends": self.ends,
            "tests": [
                {"subject": t.subject, "p_value": t.p_value, "gain": t.gain} for t in self.tests
            ],
        }

    @classmethod
    def _from_node(cls, node: Node) -> "Hypothesis":
        shapes = tuple(tuple(map(int, leaf["shape"])) for leaf in node["leaves"])
        size = sum(int(np.prod(shape)) for shape in shapes)
        found = cls(
            tuple(typed_at({"friction": None} | node, name, str | None) for name in CURVES),
            tuple(tuple(leaf["path"]) for leaf in node["leaves"]),
            shapes,
            finite_at(node, "values", size),
            array_at(node, "covariance", size, size),
            array_at(node, "ends", 2, len(QUANTILES), size),
            tuple(
                ScoreTest(typed_at(t, "subject", str), size_at(t, "p_value"), number_at(t, "gain"))
                for t in node["tests"]
            ),
        )
        found.by_name()  # which fails for paths that make no tree
        return found


NO_HYPOTHESIS = Hypothesis()
