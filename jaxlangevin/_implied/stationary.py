"""The stationary density, as its negative logarithm: the potential."""

from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline, CubicSpline

from .._base.arrays import Array
from .._base.errors import InputError
from .._uncertainty.variants import Band, Variants, spanning
from . import quadrature
from .ensemble import BLOCK, BUDGET, AnyLine, Ensemble, line_of, step_for
from .line import CELLS
from .subject import Subject

FINE, THINNING = 4, 4
"""Bins of a histogram in a cell of the table, and the steps between two counts."""
FINE_EDGES = np.arange(-CELLS * FINE, 2 * CELLS * FINE + 1) / FINE
SPANS, BINS_EACH = 40, 6
"""The pieces of the spline through the logarithm of a histogram, and the bins in each."""
FORGOTTEN = 0.15
"""The share of a path's start that may show in its later mean. Chance alone gives up to 0.04."""
UNMIXED = (
    "The wells exchange too seldom for the simulation to weigh them. Their weights are in part "
    "those of the record, and the bands are too narrow between wells; within each they hold."
)


def _histograms(ensemble: Ensemble, steps: int) -> tuple[Float[Array, "rows bins"], bool]:
    """Within the FINE_EDGES, after a warm-up; and whether the paths have forgotten their starts."""
    start, blocks = ensemble.like_the_record(), max(steps // (ensemble.size * BLOCK), 8)
    bins, circle = len(FINE_EDGES) - 1, bool(ensemble.subject.period)
    firsts = bins * np.arange(len(ensemble.lines))[:, None]

    def seen(place: Array) -> Array:
        return np.exp(2j * np.pi * place / CELLS) if circle else place

    counts, later = np.zeros(bins * len(firsts)), []
    for path in islice(ensemble.paths(start), blocks // 4, blocks):
        place = path[::THINNING] % CELLS if circle else path[::THINNING]
        index = np.clip((place + CELLS) * FINE, 0, bins - 1).astype(int) + firsts
        np.add.at(counts, index.ravel(), 1.0)
        later.append(seen(path[-1]))
    first = seen(start[0]) - seen(start[0]).mean()
    kept = abs(np.vdot(first, np.mean(later, axis=0))) / np.vdot(first, first).real
    return counts.reshape(-1, bins), bool(kept < FORGOTTEN)


def _shares(counts: Float[Array, " bins"], edges: Float[Array, " B+1"]) -> Float[Array, " B"]:
    return np.diff(np.interp(edges, FINE_EDGES, np.r_[0, np.cumsum(counts)])) / counts.sum()


class LogSpline:
    """A penalised spline through the logarithm of a histogram, by Poisson regression.

    The penalty is on the third derivative, so it leaves a normal tail alone. Beyond the places that
    were visited the spline goes on straight.
    """

    def __init__(self, counts: Float[Array, " bins"], circle: bool) -> None:
        visited = np.flatnonzero(counts[1:-1]) + 1
        ends = (0, CELLS) if circle else FINE_EDGES[[visited[0], visited[-1] + 1]]
        # Half of the knots follow the mass, and half the range.
        place = np.linspace(ends[0], ends[1], 4096)
        blend = np.r_[0, np.cumsum(_shares(counts, place))] + np.linspace(0, 1, len(place))
        self.edges = np.interp(np.linspace(0, blend[-1], SPANS * BINS_EACH + 1), blend, place)
        knots = self.edges[::BINS_EACH]
        if circle:
            around = np.r_[knots[-4:-1] - CELLS, knots, knots[1:4] + CELLS]
            self.splines = BSpline(around, np.eye(SPANS)[np.arange(SPANS + 3) % SPANS], 3)
        else:
            self.splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(SPANS + 3), 3)
        self.design = self.splines((self.edges[1:] + self.edges[:-1]) / 2)
        widths = np.diff(knots)[:, None]
        differences = self.splines(knots[:-1] + widths[:, 0] / 2, 3) * widths**3
        self.total = counts.sum() / THINNING  # successive counts are far from independent
        found = self.total * _shares(counts, self.edges)
        penalties = [weight * differences.T @ differences for weight in 10.0 ** np.arange(8)]
        fits = [(*self._fitted(found, penalty, self.total), penalty) for penalty in penalties]
        _, self.coefficients, self.covariance, self.penalty = min(fits, key=lambda fit: fit[0])

    def _fitted(self, found: Array, penalty: Array, total: float) -> tuple[float, Array, Array]:
        """Schwarz's criterion, the coefficients and their covariance."""
        offset, logs = np.log(total * np.diff(self.edges)), np.log(found + 0.5)
        for _ in range(25):
            weighted = self.design.T * (means := np.exp(logs))
            covariance = np.linalg.inv(weighted @ self.design + penalty)
            sums = weighted @ (logs - offset) + self.design.T @ (found - means)
            logs = np.clip(self.design @ covariance @ sums + offset, -200, logs + 2)
        freedom = np.trace(covariance @ weighted @ self.design)
        score = (np.exp(logs) - found * logs).sum() + freedom * np.log(len(found)) / 2
        return score, covariance @ sums, covariance

    def rows(self, place: Float[Array, " G"]) -> Float[Array, "G P"]:
        near = np.clip(place, *self.edges[[0, -1]])
        return self.splines(near) + (place - near)[:, None] * self.splines(near, 1)

    def changes(self, shares: Float[Array, "n B"]) -> Float[Array, "n P"]:
        """Of the coefficients, to first order in a small change of the bins' `shares`."""
        return self.total * shares @ self.design @ self.covariance

    def refitted(self, shares: Float[Array, " B"], total: float) -> Float[Array, " P"]:
        """The coefficients for another histogram, of `total` counts."""
        return self._fitted(shares * total, self.penalty, total)[1]


class Landscape:
    """The potential of one basin on the grid of the subject. A `glance` takes an eighth as long."""

    def __init__(self, subject: Subject, variants: Variants, glance: bool = False) -> None:
        subject.require_return()
        self.subject, self.variants, circle = subject, variants, bool(subject.period)
        x, self.is_mixed = subject.grid, True
        self.chance, self.known = np.zeros((0, len(x))), np.ones(len(x), bool)
        if subject.is_exact:
            self.potential = quadrature.potential(variants.equations[0], x, circle)
            return
        self.line = line = line_of(variants.equations[0], subject)
        self.step = step_for(subject, line)
        ensemble = Ensemble(subject, [line], self.step)
        for steps in (BUDGET // 32,) if glance else (BUDGET // 4, BUDGET):
            counts, self.is_mixed = _histograms(ensemble, steps)
            if self.is_mixed:
                break
        if counts[:, [0, -1]].sum() > counts.sum() / 100:
            raise InputError(
                "the fitted equation takes X far beyond the data, so its density is not known; "
                "the record is too short, or not stationary"
            )
        self.spline = spline = LogSpline(counts.sum(axis=0), circle)
        self.rows, ends = spline.rows(line.place), spline.edges[[0, -1]]
        beyond = np.abs(line.place - np.clip(line.place, *ends)) / np.ptp(ends)
        within, pooled = beyond < 1e-9, _shares(counts.sum(axis=0), spline.edges)
        bins = np.clip(np.searchsorted(spline.edges, line.place) - 1, 0, len(pooled) - 1)
        self.known = within & (pooled[bins] > 0)
        # Where no path came, the density is made to die away.
        logs = self.rows @ spline.coefficients + np.log(line.h)
        edge = np.where(line.place < ends[0], *logs[within][[0, -1]])
        logs = np.where(within, logs, np.minimum(logs, edge) - 20 * beyond**2)
        self.potential = quadrature.log_integral(logs, x)[-1] - logs
        shares = np.array([_shares(row, spline.edges) for row in counts])
        scatter = spline.changes(shares - shares.mean(axis=0)) / len(shares)
        self.chance = np.vstack([scatter, np.linalg.cholesky(spline.covariance).T]) @ self.rows.T

    def _simulated(self, lines: list[AnyLine]) -> Float[Array, "M G"]:
        counts = _histograms(Ensemble(self.subject, lines, self.step), BUDGET // 2)[0]
        x = np.interp(self.spline.edges, self.line.place, self.line.x)
        shares = np.array([_shares(c, n.placed(x)) for c, n in zip(counts, lines, strict=True)])
        fits = np.array([self.spline.refitted(row, counts[0].sum() / THINNING) for row in shares])
        return self.potential - (fits - fits[0]) @ self.rows.T

    @cached_property
    def under_each(self) -> Float[Array, "M G"]:
        """The potential under each of the variants."""
        subject, equations = self.subject, self.variants.equations
        if not subject.is_exact:
            return self._simulated([line_of(equation, subject) for equation in equations])
        circle = bool(subject.period)
        return np.array([quadrature.potential(e, subject.grid, circle) for e in equations])

    def band(self, z: float) -> Band:
        """Far out a variant may all but lose a tail, which must not count as much the other way."""
        mass = np.exp(-self.potential) * np.gradient(self.subject.grid)
        bias = self.subject.bias * (self.potential - np.average(self.potential, weights=mass))
        further = (self.chance**2).sum(axis=0) + bias**2
        low, high = self.variants.band(self.under_each, z, further)
        deepest = np.sqrt((self.potential - self.under_each.min(axis=0)) ** 2 + further)
        low = np.maximum(low, self.potential - z * deepest / 1.5)
        return np.where(self.known, low, np.minimum(low, low[self.known].max())), high


class Barrier(NamedTuple):
    """The `height` of the potential at `x` above the bottom of a well, and its `interval`.

    The unit is kT, if the system is in thermal equilibrium. If no simulated path came over the top,
    the height is that of the highest place reached, and the interval is open above.
    """

    height: float
    interval: tuple[float, float] | None
    x: float


def downhill(values: Float[Array, " n"], index: int, circle: bool) -> int:
    """The local minimum that lies below `index`."""
    while True:
        near = np.arange(index - 1, index + 2)
        near = near % (len(values) - 1) if circle else np.clip(near, 0, len(values) - 1)
        if values[lowest := near[values[near].argmin()]] >= values[index]:
            return index
        index = lowest


class Stationary:
    """The potential at any x. Each simulation waits until it is needed, and runs once."""

    def __init__(self, subject: Subject) -> None:
        self.subject, self.first = subject, Landscape(subject, subject.basins[0])
        self.notes = () if self.first.is_mixed else (UNMIXED,)
        self._smooth = CubicSpline(subject.grid, self.first.potential)

    @cached_property
    def _landscapes(self) -> list[Landscape]:
        self.subject.require_errors("bands")
        return [self.first, *(Landscape(self.subject, other) for other in self.subject.basins[1:])]

    def potential(self, x: Array) -> Array:
        x, ends = self.subject.folded(x), self.subject.grid[[0, -1]]
        return np.where((x < ends[0]) | (x > ends[1]), np.inf, self._smooth(np.clip(x, *ends)))

    def potential_band(self, x: Float[Array, " n"], z: float) -> Band:
        """Open above wherever no path came."""
        grid, x = self.subject.grid, self.subject.folded(x)
        bands = [each.band(z) for each in self._landscapes]
        below, above = (np.interp(x, grid, end - self.first.potential) for end in spanning(bands))
        known, middle = np.interp(x, grid, self.first.known * 1.0) == 1, self.potential(x)
        return middle + below, np.where(known | np.isnan(x), middle + above, np.inf)

    def barrier(self, a: float, b: float, z: float) -> Barrier:
        """On the way from the well in which a lies to b."""
        subject, values = self.subject, self.first.potential
        way = np.linspace(a, b, 1001)
        places = np.interp(subject.folded(way), subject.grid, np.arange(len(values)))
        places = np.rint(places).astype(int)
        known = self.first.known[places]
        summit = np.where(known, values[places], -np.inf).argmax()
        top = places[summit]
        bottom = downhill(
            values, places[values[places[: summit + 1]].argmin()], bool(subject.period)
        )
        interval = None
        if subject.has_errors:
            rise = np.eye(1, len(values), top)[0] - np.eye(1, len(values), bottom)[0]
            low, high = spanning(
                [
                    each.variants.band(each.under_each @ rise, z, ((each.chance @ rise) ** 2).sum())
                    for each in self._landscapes
                ]
            )
            interval = max(float(low), 0.0), float(high) if known.all() else np.inf
        return Barrier(float(values[top] - values[bottom]), interval, float(way[summit]))
