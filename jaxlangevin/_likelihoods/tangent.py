"""The derivatives of the splines in the parameters of formulas, and the moves that those allow."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.programs import Program
from .._base.trees import layout_of
from .._model.constraint import Constraint
from .._model.formulas import CURVES
from .._model.noise import White
from .._model.pair import Pair
from .._model.params import Params
from .._solve.least_squares import ROUNDING

FLAT = 10 * ROUNDING
"""Of the strongest move that parameters can make in the curves, the share that counts as none."""


def only_curves(params: Params) -> Params:
    """What the formulas read. Without the rest, all forms of a model share their programs."""
    noise = params.noise if isinstance(params.noise, White | Pair) else None
    return Params(noise, None, params.splines, None, params.formula)  # type: ignore[arg-type]


def _coefficients(constraint: Constraint, params: Params) -> Float[Array, " S"]:
    splines = constraint._replace(log_theta=None).tied(params).splines
    return layout_of(splines).flatten(splines)


@partial(Program, brief=True)
def by_parameters(
    constraint: Constraint, params: Params, rows: Float[Array, "M P"]
) -> tuple[Float[Array, "M S P"], Float[Array, "M S"]]:
    """The splines' flat coefficients for each row of parameters, after their derivatives."""

    def coefficients(row: Float[Array, " P"]) -> tuple[Array, Array]:
        return 2 * (_coefficients(constraint, params._replace(formula=row)),)

    return jax.vmap(jax.jacfwd(coefficients, has_aux=True))(rows)


@partial(Program, brief=True)
def _around(
    constraint: Constraint, params: Params
) -> tuple[Float[Array, "S S+P"], Float[Array, " S"], Float[Array, "3 n"]]:
    """The coefficients, after their derivatives in the splines and the parameters; the misses."""
    layout = layout_of(curves := (params.splines, params.formula))

    def coefficients(flat: Float[Array, " S+P"]) -> tuple[Array, Array]:
        splines, formula = layout.unflatten(flat)
        return 2 * (_coefficients(constraint, params._replace(splines=splines, formula=formula)),)

    jacobian, values = jax.jacfwd(coefficients, has_aux=True)(layout.flatten(curves))
    return jacobian, values, constraint.misses(params)


def _whitening(
    derivatives: Float[Array, "S P"], flat: float = FLAT
) -> tuple[Float[Array, "P rank"], Bool[Array, " P"]]:
    """Moves of the parameters that change the curves orthonormally; and which of the parameters
    are idle, since others can make up for them.
    """
    derivatives = np.nan_to_num(derivatives)
    norms = np.linalg.norm(derivatives, axis=0)
    scales = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 1e-150)
    _, sizes, axes = np.linalg.svd(derivatives * scales, full_matrices=False)
    sizes, axes = sizes[sizes > flat], axes[sizes > flat]
    return scales[:, None] * axes.T / sizes, (axes**2).sum(axis=0) < 1 - 1e-4


class Tangent(NamedTuple):
    """A `point` with its splines tied, and the derivatives of its flat numbers in all of them."""

    point: Params
    derivatives: Float[Array, "N N"]
    misses: Float[Array, "3 n"]  # as in `Constraint.misses`, before it was tied

    @property
    def of_parameters(self) -> Float[Array, "N P"]:
        return self.derivatives[:, len(self.derivatives) - len(self.point.formula) :]

    def whitening(self) -> tuple[Float[Array, "P rank"], Bool[Array, " P"]]:
        return _whitening(self.of_parameters[: len(self.derivatives) - len(self.point.formula)])


@partial(Program, brief=True)
def _terms(constraint: Constraint, rows: Float[Array, "M P"], x: Float[Array, " n"]) -> Array:
    """The derivatives of all formulas at `x` in their parameters, for each row of those."""
    formulas = constraint.formulas
    assert formulas is not None

    def values(row: Float[Array, " P"]) -> Array:
        given = np.flatnonzero(formulas.given).tolist()
        return jnp.concatenate([formulas.value(k, row, x, constraint.nodes.origin) for k in given])

    return jax.vmap(jax.jacfwd(values))(rows)


def require_precision(constraint: Constraint) -> None:
    """Refuse terms, such as the powers of x, that only rounding keeps from being told apart."""
    if not constraint.size or not (origin := float(constraint.nodes.origin)):
        return
    rows, x = np.random.default_rng(0).uniform(1, 2, (2, constraint.size)), constraint.nodes.x
    with jax.enable_x64(True):
        here, centred = (np.asarray(_terms(constraint, rows, places)) for places in (x, x - origin))
    # A parameter that multiplies a fixed term has the same derivative whatever the others are.
    fixed = (here[0] == here[1]).all(axis=0) & (centred[0] == centred[1]).all(axis=0)
    fixed &= np.isfinite(here[0] + centred[0]).all(axis=0)
    if not fixed.any():
        return
    ranks = [_whitening(terms[0][:, fixed], 10 * FLAT)[0].shape[1] for terms in (here, centred)]
    if ranks[0] < ranks[1]:
        shifted = f"x {'+' if origin < 0 else '-'} {abs(origin):.15g}"
        raise InputError(
            "the data lie so far from x = 0 that 16 digits cannot tell the terms of the formula "
            f"apart; write it with ({shifted}) in the place of x"
        )


def spline_mask(point: Params) -> Bool[Array, " N"]:
    return layout_of(point).flatten(point.of_curves()._replace(formula=None))


def tangent_at(constraint: Constraint, point: Params) -> Tangent:
    derivatives = np.eye((layout := layout_of(point)).size)
    if constraint.log_theta is not None:
        point = point.at_log_theta(constraint.log_theta)
    if not constraint.formulas:
        return Tangent(point, derivatives, np.zeros((len(CURVES), len(constraint.nodes.x))))
    with jax.enable_x64(True):
        inner, values, misses = jax.device_get(_around(constraint, only_curves(point)))
    rows = spline_mask(point)
    of_formula = np.arange(layout.size) >= layout.size - constraint.size
    derivatives[np.ix_(rows, rows | of_formula)] = inner
    return Tangent(
        point._replace(splines=layout_of(point.splines).unflatten(values)), derivatives, misses
    )


def level_move(constraint: Constraint, point: Params) -> Float[Array, " P"]:
    """The move of the parameters that multiplies D2 by e, and no more; zeros if none does."""
    tangent, rows = tangent_at(constraint, point), layout_of(point).flatten(constraint.mask(point))
    derivatives, wanted = tangent.of_parameters[rows], point.level_axis()[rows]
    moves = tangent.whitening()[0]
    move = moves @ np.linalg.lstsq(derivatives @ moves, wanted, rcond=None)[0]
    if np.abs(derivatives @ move - wanted).max() > 0.01:
        return 0 * move
    return move * (np.abs(derivatives * move).max(axis=0) > 1e-3)


def directions_at(constraint: Constraint, point: Params, free: Params) -> Float[Array, "N n"]:
    """The independent flat moves that the parameters in this mask can make."""
    tangent, untied = tangent_at(constraint, point), constraint.untied(free)._replace(formula=None)
    others = tangent.derivatives[:, layout_of(point).flatten(untied)]
    if not np.any(free.formula):
        return others
    return np.c_[others, tangent.of_parameters @ tangent.whitening()[0]]
