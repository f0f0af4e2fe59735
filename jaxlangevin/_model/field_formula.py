"""A formula for the drift of two variables. It ties the splines, as a `Constraint` does for one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._base.arrays import Array
from .._base.errors import InputError, plain
from .._base.tracing import fingerprint
from .._base.trees import filled
from .formulas import Formulas, start_of_function, takes_one
from .params import Params
from .splines import Splines


def _linear(x: Float[Array, "2"], p: PyTree) -> Float[Array, "2"]:
    return p["offset"] + p["matrix"] @ x


@jax.tree_util.register_static
class FieldFormula(Formulas):
    """A function f(x, p) from one point to its drift, or from rows of points to theirs."""

    def __init__(self, function: Callable, start: PyTree) -> None:
        super().__init__((function, None, None), [(start, {})])
        self.function, self.takes_one = function, takes_one(function, start, "drift", (2,))

    def value(
        self, k: int, flat: Float[Array, " P"], x: Float[Array, "n 2"], origin: Float[Array, "2"]
    ) -> Float[Array, "n 2"]:
        own = self.layout.unflatten(flat)[0]
        x = x - origin[None] if self.function is _linear else x

        def at(points: Array) -> Array:
            return jnp.asarray(self.function(points, own), x.dtype)

        return jax.vmap(at)(x) if self.takes_one else at(x)

    def words(self, k: int, origin: Any = 0.0) -> str | None:
        if k or self.function is not _linear:
            return super().words(k)
        shifted = "(X - [{:.15g}, {:.15g}])".format(*origin) if np.any(origin) else "X"
        return f"offset + matrix {shifted}"

    @cached_property
    def _key(self) -> Any:
        x, own = np.ones(2 if self.takes_one else (3, 2)), self.layout.unflatten(self.starts[0])[0]
        with jax.enable_x64(True):
            return fingerprint(self.function, x, own), self.function is _linear, self.layout


def read_field_formula(drift: Any, start: Any) -> FieldFormula | None:
    """None for a spline."""
    word = drift.strip().lower() if isinstance(drift, str) else drift
    if not callable(drift) and not (word is None or word in ("spline", "linear")):
        raise InputError(
            'for two variables, drift must be "linear" or a function f(x, p) in Python, and cannot '
            f"be a text or a pair; got {plain(repr(drift))}"
        )
    if not callable(drift):
        if start is not None:
            raise InputError("for two variables, start is for the parameters of a function")
        start = {"offset": np.zeros(2), "matrix": -np.eye(2)}
        return FieldFormula(_linear, start) if word == "linear" else None
    return FieldFormula(drift, start_of_function(start))


class FieldNodes(NamedTuple):
    """The places with data, at which the formula is read. Those without repeat the fullest."""

    x: Float[Array, "Q 2"]  # in the data's units
    origin: Float[Array, "2"]
    speed: Float[Array, "2"]  # a drift of one span a step
    u: Float[Array, "Q U"]
    to_u: Float[Array, "U Q"]
    weights: Float[Array, " Q"]


class FieldConstraint(NamedTuple):
    formulas: FieldFormula
    nodes: FieldNodes
    log_theta: None = None

    @property
    def given(self) -> tuple[bool, ...]:
        return self.formulas.given

    @property
    def size(self) -> int:
        return self.formulas.size

    def smoothed(self, penalties: int) -> Bool[Array, " W"]:
        return (np.arange(penalties) >= penalties // 2) | (self.size >= self.nodes.u.shape[1])

    def likely_sizes(self, params: Params) -> list[float]:
        nodes, sizes = self.nodes, [1.0]
        drifts = (nodes.u @ params.splines.velocity.T)[nodes.weights > 0].std(axis=0) * nodes.speed
        for drift, spread in zip(drifts, nodes.x[nodes.weights > 0].std(axis=0), strict=True):
            sizes += [spread, spread, 1 / spread, spread**2, drift, drift / spread]
        return sizes

    def marks(self, params: Params) -> Params:
        return filled(params, False)._replace(splines=Splines(False, True))

    def untied(self, free: Params) -> Params:
        return free._replace(splines=free.splines._replace(velocity=False))

    def _drift(self, params: Params) -> Float[Array, "Q 2"]:
        nodes = self.nodes
        return self.formulas.value(0, params.formula, nodes.x, nodes.origin) / nodes.speed[None]

    def tied(self, params: Params) -> Params:
        velocity = (self.nodes.to_u @ self._drift(params)).T
        return params._replace(splines=params.splines._replace(velocity=velocity))

    def misses(self, params: Params) -> Float[Array, "Q 2"]:
        """By how much the splines miss the formula, over its RMS."""
        drift = self._drift(params)
        sizes = jnp.sqrt(self.nodes.weights @ drift**2) + 1e-300
        return (self.nodes.u @ params.splines.velocity.T - drift) / sizes[None]
