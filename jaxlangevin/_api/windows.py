"""A fit in each of a row of moving windows, for a series whose equation changes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._analysis.findings import codes_of, explained
from .._base.arrays import Array
from .._base.errors import InputError, whole
from .._base.progress import progress_bar
from .._base.tracing import require_numbers
from .._base.trees import layout_of, stack
from .._costs.likelihood import terms_of
from .._costs.whittle import spectral_terms
from .._estimate.cycles import with_cycles
from .._estimate.side_by_side import StretchMinimum, minima_of
from .._implied.stable import recovery_near
from .._model.basis import Basis
from .._model.drive import UNDRIVEN, named_forcings
from .._model.formulas import read_formulas, require_steady
from .._model.sensor import sensor_spec_of
from .._moments.compute import moments_on, with_spectra
from .._moments.moments import Moments, difference_kurtosis, tail_factor
from .._moments.setting import even_setting
from .._results.fit import Fit
from .._search.choices import read_choices
from .._search.on_moments import Data, propose
from .._series.chunks import Samples
from .._series.series import as_series
from .._series.views import from_rows, in_rows
from .._tuning import FEWEST_WINDOWS, OPEN_GAP
from .._uncertainty.curves import (
    ProfileUncertainty,
    variants_of,
)
from .._uncertainty.hypothesis import Parameter
from .._uncertainty.posterior import normal_quantile
from .._uncertainty.profiles import ThetaProfile
from .._uncertainty.variants import spanning
from .fitting import fit

MOST_WINDOWS = 1000
VOTERS = 5
"""Windows that are fitted alone, to see whether each has one OU noise."""


class _Window(NamedTuple):
    profiles: list[ThetaProfile]  # the chosen minimum, and its mirror image if that fits as well
    curves: Any
    low: float  # of its values, short of the rarest
    median: float
    high: float


@dataclass(frozen=True, repr=False, eq=False)
class Windows:
    """The result of `fit_windows`: an entry for each window, NaN where it has no data.

    Attributes:
        times: The windows' centres, from the first sample.
        theta: That of the part that is the largest in the `overall` fit.
        theta_low: The lower end of its 95% interval, from the likelihood's curvature.
        theta_high: The upper end.
        noise_sd: Of the measurement noise.
        status: "converged", "no-data", or how else the optimiser ended.
        overall: The moment fit to the whole series. Its scheme and the kinds of its noise's parts
            hold for every window, so read its findings.
        parameters: Those of any formulas, as in `Fit.parameters`, each with an entry for each
            window.
    """

    times: np.ndarray
    theta: np.ndarray
    theta_low: np.ndarray
    theta_high: np.ndarray
    noise_sd: np.ndarray
    status: np.ndarray
    overall: Fit
    _each: dict[int, _Window]
    parameters: Any = None

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of x that was fitted."""
        return self.overall.bounds

    @cached_property
    def _rates(self) -> Float[Array, "3 windows"]:
        rates, known = np.full((3, len(self.times)), np.nan), _errors_of(self.overall)
        z = normal_quantile(0.95)
        for index, (profiles, _, low, median, high) in self._each.items():
            each = (variants_of(profile, known.basis, known.dt) for profile in profiles)
            found = np.array([recovery_near(v, low, median, high, z) for v in each])
            if not np.isnan(found[0, 0]):
                rates[:, index] = found[0, 0], np.nanmin(found[:, 1]), np.nanmax(found[:, 2])
        return rates

    @property
    def rate(self) -> np.ndarray:
        """−D1′ at the stable state that is nearest to each window's median; NaN without one."""
        return self._rates[0]

    @property
    def rate_low(self) -> np.ndarray:
        """The lower end of its 95% interval, which spans any mirror image that fits as well."""
        return self._rates[1]

    @property
    def rate_high(self) -> np.ndarray:
        """The upper end."""
        return self._rates[2]

    def drift(self, x: Any) -> np.ndarray:
        """D1 in each window.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            A row for each window; NaN outside the values that the window holds.
        """
        return self._evaluate(lambda curves, x: curves.drift(x), x)

    def diffusion(self, x: Any) -> np.ndarray:
        """D2 in each window.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            A row for each window, laid out as by `drift`.
        """
        return self._evaluate(lambda curves, x: curves.diffusion(x), x)

    def _intensity(self, x: Float[Array, " n"]) -> Float[Array, "windows n"]:
        spectra = np.full((len(self.times), 1), np.nan)
        for index, window in self._each.items():
            spectra[index] = window.profiles[0].centre.noise.spectrum(np.zeros(()))
        return self.diffusion(x) * spectra * self.overall.dt

    def response(self, name: str, x: Any) -> np.ndarray:
        """The response g to a measured forcing, in each window.

        Args:
            name: That of the forcing.
            x: Values of X: a number, or an array of any shape.

        Returns:
            A row for each window, laid out as by `drift`.
        """
        k, scale = (self.overall._setting.drive or UNDRIVEN).place_of(name)
        return self._evaluate(lambda curves, x: curves.responses(x)[..., k] / scale, x)

    def _evaluate(self, curve: Callable[[Any, np.ndarray], np.ndarray], x: Any) -> np.ndarray:
        x = _errors_of(self.overall).basis.folded(self.overall._setting.placed(x))
        values = np.full((len(self.times), *x.shape), np.nan)
        for index, (_, curves, low, _, high) in self._each.items():
            values[index] = np.where((x >= low) & (x <= high), curve(curves, x), np.nan)
        return values

    def __repr__(self) -> str:
        low, high = np.nanmin(self.theta), np.nanmax(self.theta)
        return f"Windows({len(self.times)} windows, theta from {low:.4g} to {high:.4g})"


def _cut(series: Samples, firsts: np.ndarray, length: int) -> Iterator[Float[Array, "n 1+F"]]:
    """The values and any forcings from each of the steps `firsts` on, in one reading."""
    chunks = series._chunks()
    held: list[tuple[int, np.ndarray]] = []
    for first in firsts:
        while not held or held[-1][0] + len(held[-1][1]) < first + length:
            if (chunk := next(chunks, None)) is None:
                break
            held = [(start, rows) for start, rows in held if start + len(rows) > first]
            held.append((chunk.start, in_rows(series, chunk)))
        window = np.full((length, held[-1][1].shape[1]), np.nan)
        for start, rows in held:
            part = rows[max(first - start, 0) : max(first + length - start, 0)]
            window[max(start - first, 0) :][: len(part)] = part
        yield window


def _firsts(series: Samples, window: int, step: int) -> np.ndarray:
    if series.tracks > 1:
        raise InputError(f"windows move along one record, and these are {series.tracks} tracks")
    spans = [(chunk.start, chunk.start + len(chunk.values)) for chunk in series._chunks()]
    start, end = spans[0][0], spans[-1][1]
    count = (end - start - window) // step + 1
    if count < 1:
        raise InputError(f"window = {window:,} steps is longer than the series, {end - start:,}")
    if count > MOST_WINDOWS:
        raise InputError(f"{count:,} windows pass the limit of {MOST_WINDOWS:,}; raise `step`")
    return start + step * np.arange(count)


def _covered(moments: Moments, edges: np.ndarray) -> tuple[float, float, float]:
    """The lowest, the median and the highest of a window's values, short of the rarest."""
    share = np.cumsum([0, *moments.histogram[0, ..., 0].ravel()]) / moments.count
    low, high = edges[np.argmax(share > 1e-3) - 1], edges[np.argmax(share >= 1 - 1e-3)]
    if moments.grid.ring is not None:  # a median would depend on the seam
        return low, float(edges[np.argmax(np.diff(share) / np.diff(edges))]), high
    return low, float(np.interp(0.5, share, edges)), high


def _moments_by_window(
    basis: Basis,
    series: Samples,
    firsts: np.ndarray,
    window: int,
    spectra: bool,
    progress: bool | None,
) -> dict[int, Moments]:
    """The moments of each window that holds enough samples, by its number."""
    parts = {}
    with progress_bar("windows", progress, len(firsts), "windows") as bar:
        for index, rows in enumerate(_cut(series, firsts, window)):
            if np.fmax.reduce(rows[:, 0]) > np.fmin.reduce(rows[:, 0]):
                moments = moments_on(basis, part := from_rows(rows))
                if moments.count >= max(FEWEST_WINDOWS, window / 20):
                    parts[index] = with_spectra(moments, part) if spectra else moments
            bar.update()
    if not parts:
        raise InputError("no window holds enough consecutive samples; use a longer `window`")
    return parts


def _solve(
    overall: Fit, profile: ThetaProfile, windows: list[Moments]
) -> list[list[StretchMinimum]]:
    highest = overall.details.get("max_frequency", overall.options["max_frequency"])
    sensor_spec = sensor_spec_of(overall.options["exposure"], highest, overall.dt)
    terms = stack(
        spectral_terms(m, sensor_spec) if m.spectra else terms_of(m, overall.scheme)
        for m in windows
    )
    weights = np.tile(overall.details["smoothing"], (len(windows), 1))
    if overall.options["smoothing"] is None:
        # The same prior on the curves as for the whole series, whatever a window's length.
        weights = weights * (overall.source.counts.sum() / terms.quadrature.count)[:, None]
    mirrors = overall._noise is None and not overall.options["theta"]
    start = overall.options["theta_start"] and np.log(overall.options["theta_start"] / overall.dt)
    noise = bool(layout_of(profile.centre).unflatten(np.diag(profile.covariance)).sensor.sd)
    constraint = overall.objective._constraint
    tails = np.array([tail_factor(difference_kurtosis(window)) for window in windows])
    centre = profile.centre._replace(formula=constraint and overall._hypothesis.values)
    return minima_of(centre, noise, constraint, weights, terms, tails, mirrors, start)


def _parameters(overall: Fit, minima: dict[int, list[StretchMinimum]], count: int) -> Any:
    """Errors and intervals reach to any mirror image that fits as well, as those of a fit do.

    What is undetermined stays so.
    """
    hypothesis = overall._hypothesis
    values, errors = np.full((2, 2, count, size := len(hypothesis.values)), np.nan)
    for index, found in minima.items() if size else ():
        for k, profile in enumerate((found[0].profile, found[-1].profile)):
            values[k, index] = profile.centre.formula
            errors[k, index] = np.sqrt(np.diag(profile.sandwich)[-size:])
    errors[np.isfinite(values) & np.isinf(np.diag(hypothesis.covariance))] = np.inf

    def spanned(parameter: Parameter, other: Parameter) -> Parameter:
        error = np.hypot(parameter.error, (other.value - parameter.value) / OPEN_GAP)
        return Parameter(parameter.value, error, np.array(spanning([parameter._ends, other._ends])))

    return jax.tree.map(spanned, *map(hypothesis.in_rows, values, errors))


def _is_plain(result: Fit) -> bool:
    return result._noise is None and not result.details["sensor_filter"]


def _one_ou_each(overall: Fit, series: Samples, firsts: np.ndarray, window: int) -> bool:
    """Whether most of a few windows need no more. A θ that changes looks like several at once."""
    basis, votes = _errors_of(overall).basis, []
    choices = read_choices(overall.options, overall.dt, basis.forcings)
    for rows in _cut(series, firsts[:: -(-len(firsts) // VOTERS)], window):
        with suppress(InputError):  # a window may hold too little
            data = Data(moments_on(basis, part := from_rows(rows)), part, part)
            votes.append(propose(data, choices).best.spec.is_plain)
    return 2 * sum(votes) >= len(votes)


def _as_changing(overall: Fit) -> Fit:
    """A system that changes fails the checks of one that does not. The cause is the change."""
    if "non-stationary" not in codes_of(overall.findings):
        return overall
    symptoms = "formula-rejected", "correlated-residuals", "long-memory", "sharp-lines"
    return replace(overall, findings=(*explained([*overall.findings], [], symptoms),))


def _errors_of(overall: Fit) -> ProfileUncertainty:
    assert isinstance(overall._uncertainty, ProfileUncertainty)
    return overall._uncertainty


def fit_windows(
    data: Any,
    dt: Any = None,
    *,
    window: int,
    step: int | None = None,
    stride: int = 1,
    progress: bool | None = None,
    **options: Any,
) -> Windows:
    """θ, D1, D2 and the recovery rate in moving windows.

    Every window starts from the moment fit to the whole series, and all are solved in one vmapped
    sweep. There is no Kalman stage, and the shocks are normal: a strength that wanders shows in D2.

    Args:
        data: One record, in any form that `fit` takes.
        dt: Its step, unless it has its own times.
        window: The length of a window, in steps after any `stride`.
        step: From one window to the next, in those steps; by default half a window.
        stride: Keep every so-many-th step.
        progress: Show a progress bar. By default, only for long work on a terminal.
        **options: Those of the default `fit`, but for `kalman`, `shocks` and `inertia`. A cycle has
            one shape for all windows, and its strength is fitted in each. So are the parameters of
            a formula: `drift="linear"` gives the narrowest intervals of the recovery rate.

    Returns:
        Arrays with an entry for each window.
    """
    require_numbers(dt, what="fit_windows")
    window = whole("window", window, 2 * FEWEST_WINDOWS)
    step = window // 2 if step is None else whole("step", step, 1)
    if fixed := options.keys() & {"method", "kalman"}:
        raise InputError(f"fit_windows fits moments by likelihood, and takes no `{fixed.pop()}`")
    if options.get("inertia"):
        raise InputError(
            "inertia cannot be combined with fit_windows; `fit` each stretch by itself"
        )
    if options.setdefault("shocks", "normal") != "normal":
        raise InputError("fit_windows fits moments, which hold only normal `shocks`; leave it out")
    require_steady(read_formulas(options, named_forcings(options.get("forcing"))), "fit_windows")
    data = as_series(data, dt)
    unset = dict.fromkeys(("period", "forcing", "cycle", "bins", "bounds"))
    setting, series = even_setting(data, unset | options, stride, "fit_windows")
    firsts, options["period"] = _firsts(series, window, step), setting.period or False
    whole_fit = partial(fit, data, kalman=False, stride=stride, progress=progress, **options)
    overall = whole_fit()
    series = with_cycles(series, drive) if (drive := overall._setting.drive) else series
    is_open = overall.options["hidden"] == "auto" and not _is_plain(overall)
    if is_open and _one_ou_each(overall, series, firsts, window):
        overall = whole_fit(hidden="ou")
        series = with_cycles(series, drive) if (drive := overall._setting.drive) else series
    basis, profile = _errors_of(overall).basis, _errors_of(overall).profiles[0]

    is_spectral = profile.centre.sensor.filter is not None
    parts = _moments_by_window(basis, series, firsts, window, is_spectral, progress)
    minima = dict(zip(parts, _solve(overall, profile, list(parts.values())), strict=True))

    table, status = np.full((4, len(firsts)), np.nan), np.full(len(firsts), "no-data", dtype="U10")
    each, sides = {}, normal_quantile(0.95) * np.array([0, -1, 1])
    for index, found in minima.items():
        (*_, centre, _, sandwich), status[index] = found[0].profile, found[0].status
        error = np.sqrt(centre.theta_axis() @ sandwich @ centre.theta_axis())
        with np.errstate(over="ignore"):
            table[:3, index] = np.exp(centre.log_theta + sides * error) * series.dt
        table[3, index] = abs(centre.sensor.sd) * basis.span
        covered = _covered(parts[index], overall.source.edges)
        each[index] = _Window(
            [m.profile.bare() for m in found], centre.curves(basis, series.dt), *covered
        )
    table[:3] *= bool(overall.theta)
    times = (firsts - firsts[0] + (window - 1) / 2) * series.dt
    return Windows(
        times,
        table[0],
        table[1],
        table[2],
        table[3],
        status,
        _as_changing(overall),
        each,
        _parameters(overall, minima, len(firsts)),
    )
