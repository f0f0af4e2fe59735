"""A fit in each of a row of moving windows, for a series whose equation changes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError, whole
from .._base.progress import progress_bar
from .._base.trees import stack
from .._costs.likelihood import terms_of
from .._costs.whittle import spectral_terms
from .._estimate.profiles import ThetaProfile
from .._estimate.side_by_side import Minimum, minima_of
from .._estimate.uncertainty import (
    ProfileUncertainty,
    normal_quantile,
    variants_of,
)
from .._implied.stable import recovery_near
from .._model.basis import Basis
from .._model.sensor import sensor_spec_of
from .._moments.compute import moments_on, with_spectra
from .._moments.moments import Moments, tail_factor
from .._result import Fit
from .._series.chunks import Chunk, Samples
from .._series.series import as_series, prepare
from .._tuning import FEWEST_WINDOWS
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
    """

    times: np.ndarray
    theta: np.ndarray
    theta_low: np.ndarray
    theta_high: np.ndarray
    noise_sd: np.ndarray
    status: np.ndarray
    overall: Fit
    _each: dict[int, _Window]

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of x that was fitted."""
        return self.overall.bounds

    @cached_property
    def _rates(self) -> Float[Array, "3 windows"]:
        rates, known = np.full((3, len(self.times)), np.nan), self.overall._uncertainty
        z = normal_quantile(0.95)
        assert isinstance(known, ProfileUncertainty)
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
        return self._evaluate("drift", x)

    def diffusion(self, x: Any) -> np.ndarray:
        """D2 in each window.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            A row for each window, laid out as by `drift`.
        """
        return self._evaluate("diffusion", x)

    def _evaluate(self, name: str, x: Any) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        values = np.full((len(self.times), *x.shape), np.nan)
        for index, (_, curves, low, _, high) in self._each.items():
            values[index] = np.where((x >= low) & (x <= high), getattr(curves, name)(x), np.nan)
        return values

    def __repr__(self) -> str:
        low, high = np.nanmin(self.theta), np.nanmax(self.theta)
        return f"Windows({len(self.times)} windows, theta from {low:.4g} to {high:.4g})"


def _cut(series: Samples, firsts: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """The values from each of the steps `firsts` on, in one reading of the series."""
    chunks = series._chunks()
    held: list[Chunk] = []
    for first in firsts:
        held = [chunk for chunk in held if chunk.start + len(chunk.values) > first]
        while not held or held[-1].start + len(held[-1].values) < first + length:
            if (chunk := next(chunks, None)) is None:
                break
            held.append(chunk)
        window = np.full(length, np.nan)
        for values, start, _ in held:
            part = values[max(first - start, 0) : max(first + length - start, 0)]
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
        for index, values in enumerate(_cut(series, firsts, window)):
            if np.fmax.reduce(values) > np.fmin.reduce(values):
                moments = moments_on(basis, part := as_series(values, series.dt))
                if moments.count >= max(FEWEST_WINDOWS, window / 20):
                    parts[index] = with_spectra(moments, part) if spectra else moments
            bar.update()
    if not parts:
        raise InputError("no window holds enough consecutive samples; use a longer `window`")
    return parts


def _solve(overall: Fit, profile: ThetaProfile, windows: list[Moments]) -> list[list[Minimum]]:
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
    mirrors = overall._noise is None and overall.options["theta_start"] is None
    return minima_of(profile, weights, terms, np.array([*map(tail_factor, windows)]), mirrors)


def _is_plain(result: Fit) -> bool:
    return result._noise is None and not result.details["sensor_filter"]


def _one_ou_each(series: Samples, firsts: np.ndarray, window: int, options: dict[str, Any]) -> bool:
    """Whether most of a few windows need no more. A θ that changes looks like several at once."""
    votes = []
    for values in _cut(series, firsts[:: -(-len(firsts) // VOTERS)], window):
        with suppress(InputError):  # a window may hold too little
            alone = fit(values, series.dt, kalman=False, progress=False, **options)
            votes.append(_is_plain(alone))
    return 2 * sum(votes) >= len(votes)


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
        **options: Those of the default `fit`, but for `kalman`, `shocks`, `period`, `forcing` and
            `cycle`.

    Returns:
        Arrays with an entry for each window.
    """
    window = whole("window", window, 2 * FEWEST_WINDOWS)
    step = window // 2 if step is None else whole("step", step, 1)
    if fixed := options.keys() & {"method", "kalman"}:
        raise InputError(f"fit_windows fits moments by likelihood, and takes no `{fixed.pop()}`")
    if options.setdefault("shocks", "normal") != "normal":
        raise InputError("fit_windows fits moments, which hold only normal `shocks`; leave it out")
    for name in ("period", "forcing", "cycle"):
        if options.get(name) is not None and options[name] is not False:
            raise InputError(f"fit_windows takes no `{name}`; fit each window with `fit`")
    series = prepare(data, dt, stride, "fit_windows")
    firsts = _firsts(series, window, step)
    overall = fit(series, kalman=False, progress=progress, **options)
    if (
        not _is_plain(overall)
        and overall.options["hidden"] == "auto"
        and _one_ou_each(series, firsts, window, options)
    ):
        options["hidden"] = "ou"
        overall = fit(series, kalman=False, progress=progress, **options)
    assert isinstance(overall._uncertainty, ProfileUncertainty)
    basis, profile = overall._uncertainty.basis, overall._uncertainty.profiles[0]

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
        each[index] = _Window([m.profile for m in found], centre.curves(basis, series.dt), *covered)
    table[:3] *= bool(overall.theta)
    times = (firsts - firsts[0] + (window - 1) / 2) * series.dt
    return Windows(times, table[0], table[1], table[2], table[3], status, overall, each)
