"""Formulas for the drift and the diffusion of two variables.

They tie the splines, as a `Constraint` does for one variable.
"""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._base.arrays import Array
from .._base.errors import InputError, listed, quoted
from .._base.trees import filled
from .formulas import TIME, Formulas, starts_for
from .params import Params
from .splines import Splines
from .text import Tree, names_in, parse, spelled, value_of

NAMED = {"drift": "linear", "diffusion": "constant"}
NAMED_STARTS: dict[str, dict[str, Array]] = {
    "linear": {"offset": np.zeros(2), "matrix": -np.eye(2)},
    "constant": {"D2": np.ones(2)},
}
REFITS = 3
"""Of the coefficients of log h to a formula. Each leaves about a tenth of what is missed."""


class Texts(NamedTuple):
    """One for each component. `variables` gives the place of each name that stands for one."""

    words: str
    trees: tuple[Tree, ...]
    variables: tuple[tuple[str, int], ...]

    @property
    def parameters(self) -> set[str]:
        return set().union(*map(names_in, self.trees)) - dict(self.variables).keys()


Field = Texts | Callable[[Array, PyTree], Array] | str | None
"""A string is one of the `NAMED` fields, and None a spline."""


@jax.tree_util.register_static
class FieldFormulas(Formulas):
    """The drift and D2 as functions of points. A function takes one point, or rows of them."""

    point = (2,)

    def value(
        self,
        k: int,
        flat: Float[Array, " P"],
        x: Float[Array, "n 2"],
        origin: Float[Array, "2"],
        inputs: Any = None,
    ) -> Float[Array, "n 2"]:
        field, (given, others) = self.curves[k], self.layout.unflatten(flat)
        if field == "linear":
            return others["offset"][None] + (x - origin[None]) @ others["matrix"].T
        if field == "constant":
            return others["D2"][None] + 0 * x
        if isinstance(field, Texts):
            named = {**(given if isinstance(given, dict) else {}), **others}
            named |= {name: x[:, place] for name, place in field.variables}
            return jnp.stack([value_of(tree, named) + 0 * x[:, 0] for tree in field.trees], axis=1)

        def at(points: Array) -> Array:
            return jnp.asarray(field(points, given), x.dtype)

        return jax.vmap(at)(x) if self._takes_one[k] else at(x)

    def words(self, k: int, origin: Any = 0.0) -> str | None:
        if (field := self.curves[k]) == "linear":
            shifted = "(X - [{:.15g}, {:.15g}])".format(*origin) if np.any(origin) else "X"
            return f"offset + matrix {shifted}"
        if field == "constant":
            return "D2"
        return field.words if isinstance(field, Texts) else super().words(k)


def _texts_by_variable(name: str, given: Any, names: tuple[str, ...]) -> list[str]:
    """One text will do for both diffusions."""
    if isinstance(given, Mapping) and given.keys() == set(names):
        given = [given[variable] for variable in names]
    elif isinstance(given, str):
        given = given.split(";") * (2 if name == "diffusion" and ";" not in given else 1)
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if not is_pair or not all(isinstance(text, str) for text in given):
        raise InputError(
            f'for two variables, {name} must be "{NAMED[name]}"; a formula for each of '
            f'{listed(names)}, as in "first; second"; or a function f(x, p)'
        )
    return [*given]


def _read_field(name: str, given: Any, names: tuple[str, ...]) -> Field:
    """A text calls the variables by their `names`; or x and y, unless one has such a name."""
    word = given.strip().lower() if isinstance(given, str) else ""
    if given is None or word == "spline":
        return None
    if callable(given) or word == NAMED[name]:
        return word or given
    if word.isalpha() and get_close_matches(word, [*NAMED.values(), "spline"], cutoff=0.8):
        raise InputError(
            f'{name} = {quoted(given)} is unknown for two variables; give "{NAMED[name]}", '
            "or formulas"
        )
    texts = _texts_by_variable(name, given, names)
    variables = {spelled(variable): place for place, variable in enumerate(names)}
    if not variables.keys() & {"x", "y"}:
        variables |= {"x": 0, "y": 1}
    trees = tuple(parse(text, f"the {name}") for text in texts)
    words = "; ".join(" ".join(text.split()) for text in texts)
    field = Texts(words, trees, (*variables.items(),))
    if TIME in set().union(*map(names_in, trees)):
        raise InputError(
            f"a formula of two variables cannot depend on the time t, as the {name} does"
        )
    if name == "drift" and not variables.keys() & set().union(*map(names_in, trees)):
        raise InputError(
            f"the drift {quoted(words)} has none of the variables {listed([*variables])}"
        )
    return field


def read_field_formulas(options: Mapping[str, Any], names: tuple[str, ...]) -> FieldFormulas | None:
    """None if both fields are splines."""
    fields = [_read_field(name, options[name], names) for name in NAMED]
    written = set().union(*(field.parameters for field in fields if isinstance(field, Texts)))
    starts = starts_for(fields, written, options["start"])
    if not starts:
        return None
    named: dict[str, Array] = {}
    for field in fields:
        named |= NAMED_STARTS[field] if isinstance(field, str) else {}
    given = starts[0][0].keys() if isinstance(starts[0][0], dict) else set()
    for name in sorted(named.keys() & (written | given)):
        raise InputError(f"{name} is a parameter of the named formula; give yours another name")
    formulas = FieldFormulas(
        (*fields, None), [(parameters, others | named) for parameters, others in starts]
    )
    hash(formulas)  # which refuses a function that cannot be called, before any pass over the data
    return formulas


class FieldNodes(NamedTuple):
    """The places with data, at which formulas are read. Those without repeat the fullest."""

    x: Float[Array, "Q 2"]  # in the data's units
    origin: Float[Array, "2"]
    speed: Float[Array, "2"]  # a drift of one span a step
    dt: Float[Array, ""]
    u: Float[Array, "Q U"]
    to_u: Float[Array, "U Q"]
    h: Float[Array, "Q H"]
    to_h: Float[Array, "H Q"]
    weights: Float[Array, " Q"]


class FieldConstraint(NamedTuple):
    formulas: FieldFormulas
    nodes: FieldNodes
    log_theta: None = None

    @property
    def given(self) -> tuple[bool, ...]:
        return self.formulas.given

    @property
    def size(self) -> int:
        return self.formulas.size

    def smoothed(self, penalties: int) -> Bool[Array, " W"]:
        return ~np.repeat(self.given[:2], penalties // 2) | (self.size >= self.nodes.u.shape[1])

    def likely_sizes(self, params: Params) -> list[float]:
        nodes, splines, sizes = self.nodes, params.splines, [1.0]
        drifts = (nodes.u @ splines.velocity.T)[nodes.weights > 0].std(axis=0) * nodes.speed
        for drift, spread in zip(drifts, nodes.x[nodes.weights > 0].std(axis=0), strict=True):
            sizes += [spread, spread, 1 / spread, spread**2, drift, drift / spread]
        if self.given[1]:
            levels = np.exp(nodes.weights @ nodes.h @ splines.log_h.T)
            sizes += 2 * [*(self._units(params) / levels) ** 2]
        return sizes

    def mask(self, params: Params) -> Params:
        return filled(params, False)._replace(splines=Splines(self.given[1], self.given[0]))

    def untied(self, free: Params) -> Params:
        log_h, velocity, _ = free.splines
        splines = Splines(log_h & (not self.given[1]), velocity & (not self.given[0]))
        return free._replace(splines=splines)

    def _units(self, params: Any) -> Float[Array, "2"]:
        """The h of a D2 of one. White noise has its spectrum in D2."""
        return self.nodes.speed * self.nodes.dt ** ((1 - params.noise.coloured) / 2)

    def _drift(self, params: Params) -> Float[Array, "Q 2"]:
        nodes = self.nodes
        return self.formulas.value(0, params.formula, nodes.x, nodes.origin) / nodes.speed[None]

    def _log_h(self, params: Params) -> Float[Array, "Q 2"]:
        diffusion = self.formulas.value(1, params.formula, self.nodes.x, self.nodes.origin)
        return jnp.log(self._units(params))[None] - jnp.log(diffusion) / 2

    def tied(self, params: Params) -> Params:
        """The coefficients of h are fitted in their logarithms, which keeps them positive."""
        nodes, splines = self.nodes, params.splines
        if self.given[0]:
            splines = splines._replace(velocity=(nodes.to_u @ self._drift(params)).T)
        if self.given[1]:
            wanted = self._log_h(params)
            log_h = nodes.to_h @ wanted
            for _ in range(0 if self.formulas.curves[1] == "constant" else REFITS):
                log_h += nodes.to_h @ (wanted - jnp.log(nodes.h @ jnp.exp(log_h)))
            splines = splines._replace(log_h=log_h.T)
        return params._replace(splines=splines)

    def misses(self, params: Params) -> Float[Array, "2 Q 2"]:
        """By how much the splines miss the formulas: the drift over its RMS, and log D2."""
        nodes, splines = self.nodes, params.splines
        of_drift = of_diffusion = jnp.zeros_like(nodes.x)
        if self.given[0]:
            sizes = jnp.sqrt(nodes.weights @ self._drift(params) ** 2) + 1e-300
            of_drift = (nodes.u @ splines.velocity.T - self._drift(params)) / sizes[None]
        if self.given[1]:
            of_diffusion = 2 * (self._log_h(params) - jnp.log(nodes.h @ jnp.exp(splines.log_h).T))
        return jnp.stack([of_drift, of_diffusion])
