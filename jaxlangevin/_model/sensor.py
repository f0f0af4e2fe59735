"""What lies between X and its samples. Time is counted in steps, and ω in radians a step."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_toeplitz

from .._base.archive import Node, array_at
from .._base.arrays import Array, Scalar, namespace
from .._base.errors import InputError, positive

FILTER_TERMS = 8
"""The most terms of a filter's log gain, which then spreads a sample over about as many steps."""
FLAT = 0.25
"""The share of the frequencies in which a filter has one term only; below an edge, twice that."""
TAPS = 32
NEAR_ALIASES, FAR_ALIASES = np.arange(-2, 2), np.r_[-24:-2, 2:24]


class Sensor(NamedTuple):
    """What is fitted of a sensor: a short filter, and then white normal noise on each sample.

    `sd` is in the unit of x, and its sign means nothing. `filter` weights the shapes of a
    `SensorResponse`; a term that is exactly zero is held there.
    """

    sd: Scalar
    filter: Float[Array, " terms"] | None = None

    def variance(self, derivative: Scalar = 1.0) -> Scalar:
        """What it adds to a measurement of a state that has this `derivative` against x."""
        return (self.sd * derivative) ** 2

    def variogram(self, mean_square_h: Scalar, lags: int) -> Float[Array, " lags+1"]:
        """What it adds to `Noise.variogram`: 2ν to γ_0 and −ν to γ_1, with ν = σ²⟨h²⟩."""
        nu = self.variance() * mean_square_h
        return nu * namespace(nu).asarray([2, 3] + [2] * (lags - 1), dtype=nu.dtype)

    def record(self, x: Float[Array, "*n"], rng: np.random.Generator) -> Float[Array, "*n"]:
        """The path `x` with the white noise on it."""
        return x + self.sd * rng.standard_normal(x.shape) if self.sd else x


class SensorSpec(NamedTuple):
    """What the user knows of a sensor: its exposure, and the ω above which it filters."""

    exposure: Scalar = 0.0
    highest: Scalar = np.pi

    @property
    def has_edge(self) -> bool:
        return bool(self.highest < np.pi)


SHARP_SENSOR = SensorSpec()


def sensor_spec_of(exposure: Any, max_frequency: Any, dt: float) -> SensorSpec:
    """From the options of those names, in the unit of `dt`. Either may be None."""
    share = (
        0.0 if exposure is None or np.all(exposure == 0) else positive("exposure", exposure) / dt
    )
    if share > 1 + 1e-6:
        raise InputError(
            f"exposure = {exposure:g} is longer than the step, {dt:g}; give it in the unit of dt"
        )
    if max_frequency is None:
        return SensorSpec(min(share, 1.0))
    nyquist = 1 / (2 * dt)
    if positive("max_frequency", max_frequency) < nyquist / 50:
        raise InputError(
            f"max_frequency = {max_frequency:g} leaves next to nothing below the Nyquist "
            f"frequency, {nyquist:g}; give it in cycles a unit of dt, or use a `stride`"
        )
    return SensorSpec(min(share, 1.0), np.pi * min(float(max_frequency) / nyquist, 1.0))


class SensorResponse(NamedTuple):
    """How Y's spectrum becomes that of its means from one sample to the next, at B frequencies."""

    omega: Float[Array, " B"]
    aliases: Float[Array, "5 B"]  # the frequencies of Y that fold onto each
    weights: Float[Array, "5 B"]
    shapes: Float[Array, "B terms"]  # of a filter's log gain; all vanish at ω = 0
    noises: Float[Array, "B m"]  # what each number of `Quadrature.sensed` adds to the spectrum

    def spectrum(
        self, hidden: Float[Array, "5 B"], nu: Array, terms: Float[Array, " terms"] | None
    ) -> Float[Array, " B"]:
        """From Y's spectrum at the `aliases`, the `sensed` noise ν, and `Sensor.filter`."""
        xp = namespace(self, hidden, nu)
        gain = 1 if terms is None else xp.exp(self.log_gain(terms))
        signal = gain * (self.weights * hidden).sum(axis=0)
        return signal + self.noises @ xp.atleast_1d(nu)

    def log_gain(self, terms: Float[Array, " terms"]) -> Float[Array, " B"]:
        """The first term is squared: an average takes power away, and what adds it is noise."""
        return self.shapes[..., 0] * terms[0] ** 2 + self.shapes[..., 1:] @ terms[1:]


def response_at(
    omega: Float[Array, " B"], sensor_spec: SensorSpec, order: int = 1, folded: float = 0.5
) -> SensorResponse:
    """Each `order` of the equation multiplies the spectrum by a sinc² before it folds, and so does
    an exposure.

    A filter with an edge stops the folding if it comes before the sampling, and not if it comes
    after. The data can hardly tell, so the share `folded` is taken, and intervals allow for both.

    The far aliases are lumped at one frequency, which is exact both for a flat spectrum and for one
    that falls as ω⁻². A filter's first shape is cos ω − 1, as of any short average. The others are
    cosines over the upper frequencies alone, so that they cannot stand in for a θ that is resolved.
    """
    xp = namespace(omega, sensor_spec)

    def images(numbers: np.ndarray) -> tuple[Array, Array]:
        turns = omega[None] / (2 * np.pi) + xp.asarray(numbers[:, None], dtype=omega.dtype)
        return 2 * np.pi * xp.abs(turns), (
            xp.sinc(turns) ** int(order) * xp.sinc(sensor_spec.exposure * turns)
        ) ** 2

    (near, weights), (far, rest) = images(NEAR_ALIASES), images(FAR_ALIASES)
    rise = xp.sin(omega / 2) ** 2
    lump, noises = 1 - 2 * sensor_spec.exposure * rise / 3 - weights.sum(axis=0), [4 * rise]
    if order > 1:  # the far aliases fall so fast that their sum will do
        lump, noises = rest.sum(axis=0), [16 * rise ** (2 - k) * (1 - rise) ** k for k in range(3)]
    lump = xp.maximum(lump, 1e-30)
    place = xp.sqrt(lump / xp.maximum((rest / far**2).sum(axis=0), lump * 1e-4))
    flat = xp.where(sensor_spec.highest < np.pi, 2 * FLAT, FLAT)
    place_in_range = xp.clip((omega / sensor_spec.highest - flat) / (1 - flat), 0, 1)
    orders = xp.arange(1, FILTER_TERMS, dtype=omega.dtype)
    waves = xp.cos(xp.outer(np.pi * place_in_range, orders)) - 1
    gentle = -2 * xp.minimum(rise / xp.sin(sensor_spec.highest / 2) ** 2, 1)
    shapes = xp.concatenate([gentle[:, None], waves], axis=1)
    aliases = xp.concatenate([near, xp.maximum(place, 4 * np.pi)[None]])
    is_whole = xp.asarray([*(NEAR_ALIASES == 0), False]) | (sensor_spec.highest >= np.pi)
    weights = xp.concatenate([weights, lump[None]]) * xp.where(is_whole, 1, folded)[:, None]
    return SensorResponse(omega, aliases, weights, shapes, xp.stack(noises, axis=-1))


class Blur(NamedTuple):
    """All that an exposure and a filter do to the samples y, as one filter that can be undone.

    Σ_j taps[j] y_{i−j} has the spectrum of the samples that a sensor without them would give.
    """

    taps: Float[Array, " p"]

    @property
    def is_sharp(self) -> bool:
        return len(self.taps) == 1

    @classmethod
    def _from_node(cls, node: Node) -> "Blur":
        taps = array_at(node, "sensor_taps", None)
        if not np.isclose(taps.sum(), 1) or np.abs(np.roots(taps)).max(initial=0) >= 1:
            raise ValueError("the sensor's filter is not stable")
        return cls(taps)

    def log_gain(self, omega: Float[Array, " n"]) -> Float[Array, " n"]:
        """Of its power."""
        return -2 * np.log(np.abs(np.polyval(self.taps, np.exp(1j * omega))))

    def applied(
        self, x: Float[Array, "*paths n"], before: Float[Array, " m"] | None = None
    ) -> Array:
        """The samples of `x`, which follows the samples `before`, or else a long rest."""
        if self.is_sharp:
            return x
        from scipy.signal import lfilter, lfiltic  # which takes a third of a second to import

        before = np.zeros(0) if before is None else before[-len(self.taps) :]
        rest = before[0] if len(before) else x[..., :1]
        state = lfiltic([1], self.taps, (before - before[:1])[::-1])
        state = np.broadcast_to(state, (*x.shape[:-1], len(state)))
        return rest + lfilter([1], self.taps, x - rest, zi=state)[0]

    def undone(self, y: Float[Array, " n"], bridge: int) -> Float[Array, " n"]:
        """`y` without the blur. A gap of over `bridge` NaN begins a new track.

        In increments, of which one that is unknown counts as zero. Where those would have weighed
        more than one whole increment does, the result is NaN.
        """
        if self.is_sharp:
            return y
        steps, weights = np.diff(bridged(y, bridge), prepend=np.nan), -np.cumsum(self.taps[::-1])
        order = np.arange(len(y))
        age = order - np.maximum.accumulate(np.where(np.isnan(steps), order, 0))
        x, uncertainty, guessed = y.copy(), np.zeros(len(y)), np.isnan(np.diff(y, prepend=np.nan))
        for lag, weight in enumerate(weights[-2::-1]):
            x += weight * np.where(age > lag, np.roll(steps, lag), 0)
            uncertainty += weight**2 * ((age <= lag) | np.roll(guessed, lag))
        return np.where(uncertainty > 1, np.nan, x)


SHARP = Blur(np.ones(1))


def bridged(x: Float[Array, " n"], longest: int) -> Float[Array, " n"]:
    """`x` with a straight line across each gap of at most `longest` NaN."""
    known = np.flatnonzero(~np.isnan(x))
    if not len(known) or known[-1] - known[0] < len(known):
        return x
    absent = known[0] + np.flatnonzero(np.isnan(x[known[0] : known[-1]]))
    after = np.searchsorted(known, absent)
    short, x = absent[known[after] - known[after - 1] <= longest + 1], x.copy()
    x[short] = np.interp(short, known, x[known])
    return x


def blur_of(omega: Float[Array, " B"], log_gain: Float[Array, " B"]) -> Blur:
    """The stable all-pole filter that is nearest to this gain in power, by Yule and Walker."""
    if np.abs(log_gain).max() < 1e-6:
        return SHARP
    grid = np.linspace(0, np.pi, 16 * TAPS + 1)
    covariance = np.fft.irfft(np.exp(np.interp(grid, omega, log_gain)) + 1e-8)
    taps = np.r_[1, -solve_toeplitz(covariance[:TAPS], covariance[1 : TAPS + 1])]
    taps = taps[: np.flatnonzero(np.abs(taps) > 1e-3 * taps.sum())[-1] + 1]
    return Blur(taps / taps.sum())
