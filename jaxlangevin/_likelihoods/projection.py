"""A likelihood's quadratic model in the splines, minimised over the parameters of formulas.

The model is exact in the formulas, however they bend, and costs no pass over the data. So the many
starts for their parameters, and the profiles along them, are all solved on it.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._base.trees import filled, joined, layout_of
from .._model.constraint import Constraint
from .._model.formulas import CURVES
from .._model.params import Params
from .._model.splines import Splines
from .._solve.least_squares import MOST_STEPS, least_squares
from .._solve.smoothing import positive_definite
from .._tuning import FORMULA_STARTS, FORMULA_TOLERANCE
from .tangent import by_parameters, only_curves, spline_mask

FIRST_STEPS, FOLLOWED = 12, 6
"""All starts take so many steps, and then the best few go on."""
MOST_DRAWS = 4
"""Of so many starts, for as long as the formula misses the splines."""


def nearest(constraint: Constraint, point: Params) -> Params:
    """With the parameters, near its own, whose coefficients are the most like its splines'."""
    sizes = Splines(1.0, 1 / (np.mean(point.splines.velocity**2) + 1e-300))
    metric = 1e6 * np.diag(layout_of(point).flatten(filled(point, 0.0)._replace(splines=sizes)))
    model = Projection(constraint, point, metric, np.zeros(len(metric)), metric[:, :0])
    return point._replace(formula=model.solve(point.formula[None])[0][0])


def eliminated(
    information: Float[Array, "N N"],
    gradient: Float[Array, " N"],
    kept: Float[Array, "N E"],
    others: Float[Array, "N n"],
    damping: Float[Array, "*n"] = 0.0,
) -> tuple[Float[Array, " N"], Float[Array, "N E"]]:
    """The move along the `others` that minimises the model; and the `kept` moves, each with the
    others following it to their new minimum.
    """
    inner = positive_definite(others.T @ information @ others + damping * np.eye(others.shape[1]))
    scale = np.diag(inner)[:, None] ** -0.5
    gradients = scale * (others.T @ np.c_[gradient, information @ kept])
    following = -others @ (scale * np.linalg.solve(inner * scale * scale.T, gradients))
    return following[:, 0], kept + following[:, 1:]


def least_gain(constraint: Constraint) -> float:
    """That is worth a step. The many weights of a network would crawl on by trifles for ever."""
    return FORMULA_TOLERANCE * min(max(constraint.size, 1), constraint.nodes.u.shape[1]) ** 3


class Projection:
    """The model gᵀδ + δᵀIδ/2 of a move δ from `point`, in log-likelihood, as least squares.

    Whatever the parameters are, the `others` follow to their minimum.
    """

    def __init__(
        self,
        constraint: Constraint,
        point: Params,
        information: Float[Array, "N N"],
        gradient: Float[Array, " N"],
        others: Float[Array, "N n"],
        damping: Float[Array, "*n"] = 0.0,
    ) -> None:
        self.constraint, self.point, layout = constraint, point, layout_of(point)
        mask = layout.flatten(constraint.mask(point))
        self.rows, self.here = mask[spline_mask(point)], layout.flatten(point)[mask]
        kept = np.eye(layout.size)[:, mask]
        self.first, self.moves = eliminated(information, gradient, kept, others, damping)
        curvature = self.moves.T @ information @ self.moves
        diagonal = np.abs(np.diag(information)[mask])
        scale = np.sqrt(diagonal + 1e-12 * diagonal.max(initial=0))
        sizes, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
        sizes = np.maximum(sizes, 1e-10) ** 0.5
        self.root = sizes[:, None] * axes.T * scale
        self.offset = (gradient @ self.moves / scale) @ axes / sizes
        self.width = int(np.clip(8 * FORMULA_STARTS // max(constraint.size, 1), 2, FORMULA_STARTS))
        self.tolerance = least_gain(constraint) / 10

    def _changes(self, rows: Float[Array, "M P"]) -> tuple[Float[Array, "M E"], Array]:
        """Of the tied coefficients, with their derivatives. One program serves any count."""
        found, curves = [], only_curves(self.point)
        with jax.enable_x64(True):
            for first in range(0, len(rows), size := self.width if len(rows) > 1 else 1):
                some = np.resize(rows[first:], (size, rows.shape[1]))
                found.append(jax.device_get(by_parameters(self.constraint, curves, some)))
        derivatives, values = (
            np.concatenate(part)[: len(rows), self.rows] for part in zip(*found, strict=True)
        )
        return values - self.here, derivatives

    def _residuals(self, rows: Float[Array, "M P"]) -> tuple[Float[Array, "M E"], Array]:
        changes, derivatives = self._changes(rows)
        return changes @ self.root.T + self.offset, self.root @ derivatives

    def solve(
        self, starts: Float[Array, "M P"], free: Bool[Array, "*M P"] = True, steps: int = MOST_STEPS
    ) -> tuple[Float[Array, "M P"], Float[Array, " M"]]:
        """Where the `starts` end, and the model there, up to a constant."""
        return least_squares(self._residuals, starts, self.tolerance, free, steps)

    def moved_to(self, parameters: Float[Array, " P"]) -> Params:
        """The point with these `parameters`, and with the others following; not yet tied."""
        layout, change = layout_of(self.point), self._changes(parameters[None])[0][0]
        flat = layout.flatten(self.point) + self.first + self.moves @ change
        return layout.unflatten(flat)._replace(formula=parameters)

    def _drift_first(self, starts: Float[Array, "M P"]) -> Float[Array, "M P"]:
        """After some steps with D2 held. The coefficients of u are D1 times h, so a drift that
        starts far too large would bend D2 to make up for itself.
        """
        if not self.constraint.given[1]:
            return starts
        of_h = self._changes(starts)[1][:, : self.point.splines.log_h.size]
        return self.solve(starts, ~of_h.any(axis=1), FIRST_STEPS)[0]

    def best(self) -> Float[Array, " P"]:
        """Over the caller's starts and others of all likely scales. Of equals, such as a pair of
        signs that cancel, it is the one nearest to the caller's.
        """
        assert self.constraint.formulas is not None
        given, rng = self.constraint.formulas.starts, np.random.default_rng(0)
        found: list[tuple[Array, Array]] = []
        for _ in range(MOST_DRAWS if self.width == FORMULA_STARTS else 1):
            starts = self._drift_first(formula_starts(self.constraint, self.point, self.width, rng))
            ends, values = self.solve(starts, steps=FIRST_STEPS)
            order = np.argsort(values)[: min(FOLLOWED, self.width // 4) + 1]
            always = np.arange(0 if found else len(given))
            found.append(self.solve(ends[np.union1d(order, always)]))
            if found[-1][1].min() < 2 * len(self.here):  # the splines are no better than by chance
                break
        ends, values = joined(found)
        if not np.isfinite(values).any():
            raise _nowhere_finite(self.constraint, self.point)
        first = ends[np.argmin(values)]
        turned = [*combinations(np.flatnonzero(first * given[0] < 0), 2)][: self.width]
        if turned and self.width == FORMULA_STARTS:
            signs = [np.where(np.isin(np.arange(len(first)), pair), -1, 1) for pair in turned]
            ends, values = joined([(ends, values), self.solve(first * signs, steps=1)])
        ends = ends[values <= values.min() + 0.01 + 10 * self.tolerance]
        apart = np.abs(ends - given[0]) / (np.abs(ends) + np.abs(given[0]) + 1e-300)
        apart += ends * given[0] < 0
        return ends[np.argmin(apart.sum(axis=1))]


def formula_starts(
    constraint: Constraint,
    point: Params,
    count: int,
    rng: np.random.Generator,
    ranges: Sequence[float] = (),
) -> Float[Array, "M P"]:
    """The caller's, and then those with some numbers changed.

    A parameter that enters linearly is found from anywhere. Any other is most likely a place among
    the data, or one of the `likely_sizes`; also beside the `ranges` of the time and any forcings.
    """
    assert constraint.formulas is not None
    given, nodes = constraint.formulas.starts, constraint.nodes
    shape, sizes = (count, constraint.size), constraint.likely_sizes(point)
    sizes += [size for span in ranges for size in (span, 2 * span, 1 / span, 10 / span)]
    scaled = (
        rng.choice(sizes, shape)
        * rng.choice([1, 1, 1, 1, -1], shape)
        * rng.lognormal(0, 0.8, shape)
    )
    near = np.resize(given, shape) * rng.lognormal(0, 0.7, shape)
    kinds = rng.choice(4, shape, p=[0.1, 0.1, 0.55, 0.25])
    places = rng.choice(nodes.x.ravel(), shape)
    drawn = np.choose(kinds, [np.resize(given, shape), near, scaled, places])
    # The weights of an array have their scales from the caller, who knows how they work together.
    lengths = [math.prod(shape) for shape in constraint.formulas.layout.shapes]
    is_single = np.repeat(np.less_equal(lengths, 8), lengths)
    return np.vstack([given, np.where(is_single, drawn, near)])[: max(count, len(given))]


def _nowhere_finite(constraint: Constraint, point: Params) -> InputError:
    formulas, nodes = constraint.formulas, constraint.nodes
    assert formulas is not None
    for k in np.flatnonzero(formulas.given).tolist():
        with jax.enable_x64(True):
            values = np.asarray(formulas.value(k, formulas.starts[0], nodes.x, nodes.origin))
        if (bad := ~np.isfinite(values) | ((values <= 0) & (k == 1))).any():
            return InputError(
                f"the {CURVES[k]} is {values[bad][0]:.3g} at x = {nodes.x[bad][0]:.6g}, and "
                "must be "
                f"{'positive' if k == 1 else 'finite'} wherever there are data; no other start did "
                "better. Give another `start`, or `bounds` within which the formula holds"
            )
    return InputError("the formula has no finite gradient at any start; give another `start`")
