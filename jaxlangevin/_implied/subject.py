"""All that this package needs of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._model.equation import Model
from .._model.inertia import Swing
from .._model.kicks import Bursts
from .._series.angles import on_turn
from .._series.source import Source
from .._tuning import SPLINE_ERROR
from .._uncertainty.variants import Variants, rate_of

CELLS, TAIL_CELLS, TAIL_SPANS = 1024, 256, 20.0


@dataclass(frozen=True, eq=False)
class Subject:
    """`basins` has the fitted one first. `period` is that of a circle, and None on a line."""

    basins: list[Variants]
    source: Source
    period: float | None
    bursts: Bursts | None
    dt: float
    seed: int
    straightening: Callable[[Array, Array], Array] | None  # of the drift, by its penalty
    slack: float = 0.0  # by how much the drift may miss its formula

    @property
    def equation(self) -> Model:
        return self.basins[0].equations[0]

    @property
    def has_errors(self) -> bool:
        return len(self.basins[0].equations) > 1

    @property
    def has_inertia(self) -> bool:
        return self.equation.friction is not None

    @property
    def is_exact(self) -> bool:
        """Whether X alone is a Markov process, so that quadrature gives the answers."""
        return self.equation._hidden is None and self.bursts is None and not self.has_inertia

    def require_errors(self, what: str) -> None:
        if not self.has_errors:
            raise InputError(
                f'this fit has no errors, and so no {what}: method="direct" has none, and '
                "otherwise the finding no-errors says why"
            )

    @cached_property
    def inner(self) -> Float[Array, " CELLS+1"]:
        """Places across the fitted range, as dense as its knots are."""
        edges = self.source.edges
        return np.interp(np.linspace(0, len(edges) - 1, CELLS + 1), np.arange(len(edges)), edges)

    @cached_property
    def grid(self) -> Float[Array, " G"]:
        """Those, and on a line ever fewer far beyond them."""
        x = self.inner
        if self.period:
            return x
        beyond = np.ptp(x) * np.diff(np.geomspace(0.02, TAIL_SPANS, TAIL_CELLS + 1)).cumsum()
        return np.r_[x[0] - beyond[::-1], x, x[-1] + beyond]

    @cached_property
    def typical(self) -> Float[Array, "500"]:
        """Places that are spread as the record is."""
        return self.source.quantiles((np.arange(500) + 0.5) / 500)

    @cached_property
    def damping(self) -> float:
        """The mean size of the friction; without inertia it is infinite."""
        friction = self.equation.friction
        return np.inf if friction is None else float(np.abs(friction(self.typical)).mean())

    @cached_property
    def swing(self) -> Swing | None:
        if not self.has_inertia:
            return None
        x, curves = self.typical, self.equation
        h = float(np.mean(1 / curves.diffusion(x)) ** 0.5)
        return Swing(float(curves.drift(x).std() / x.std()), self.damping, h, 0.0)

    @cached_property
    def bias(self) -> float:
        """Of the curves, as a share: that of the splines, and of the trapezoid rule over a step."""
        curves = self.equation
        rate = rate_of(curves, self.source, curves.drift(self.source.edges))
        return SPLINE_ERROR + min((rate * self.dt) ** 2 / 12, 0.02)

    def folded(self, x: Array) -> Array:
        return on_turn(x, self.inner[0], self.period) if self.period else x

    def require_return(self) -> None:
        """Only binned curves may fail to bring X back from afar."""
        low, high = self.equation.drift(self.grid[[0, -1]])
        if not self.period and not low > 0 > high:
            raise InputError(
                "the drift does not lead back from beyond the data, so X has no stationary law; "
                "use the default method, or narrower `bounds`"
            )
