"""Where a series lies on a basis and how fast it moves: all that the prior and the starts need.

Time is counted in steps, and x in spans of the knots.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, mean_square, namespace
from .._model.basis import FIRST, Basis
from .._model.constraint import PLACES
from .._model.equation import SCHEMES
from .._model.inertia import SecondOrder, Swing, equation_on
from .._model.noise import OrnsteinUhlenbeck
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.splines import Splines
from .._model.steps import FirstOrder
from .._moments.features import node_sums
from .._moments.moments import ORDER, Moments
from .._series.lanes import Beside
from .._tuning import DEPARTURES, GAIN_STIFFNESS

Differences = tuple[Float[Array, " _"], ...]
"""The terms whose squares each penalty sums."""


def _round_steps(size: int) -> Float[Array, "size-1 size"]:
    """Combinations of the first differences round a circle, with the same sum of squares."""
    _, sizes, axes = np.linalg.svd(np.eye(size) - np.roll(np.eye(size), 1, axis=0))
    return (sizes[:, None] * axes)[:-1]


class Quadrature(NamedTuple):
    """A histogram of Q nodes with the basis laid out at each, and two rough scales of motion.

    It answers all that the estimator asks about the equation, which here is of the first order.
    """

    basis: Basis
    count: Scalar
    weights: Float[Array, " Q"]  # they sum to one
    h: Float[Array, "Q K-1"]  # the coefficients of h → its values at the nodes
    u: Float[Array, "Q K"]
    u_prime: Float[Array, "Q P-K+1"]  # also of each w, times its forcing's mean at the node
    x: Float[Array, " Q"]
    mean_square_second: Scalar  # the mean square of the second difference
    speed: Scalar  # the mean square of the increment, free of measurement noise
    move: Scalar  # the same with that noise, and over one step only

    @property
    def variables(self) -> int:
        return 1

    @property
    def order(self) -> int:
        return int(self.basis.order)

    def couplings(self, params: Params, covariance: Callable[[], Float[Array, "N N"]]) -> int:
        """How many variables depend on another one, beyond chance."""
        return 0

    @property
    def left_out_groups(self) -> int:
        """Of the frequencies above a sensor's highest, in the Jacobian."""
        return 1

    @property
    def equation(self) -> FirstOrder | SecondOrder:
        return equation_on(self.basis)

    def derivative_rows(self) -> tuple[Float[Array, "Q P"], ...]:
        """From the coefficients to each argument of the equation's `jacobian`, at the nodes."""
        join = partial(namespace(self).concatenate, axis=1)
        return join([self.h, 0 * self.u_prime]), join([0 * self.h, self.u_prime])

    def derivatives(self, splines: Splines) -> tuple[Float[Array, " Q"], ...]:
        """Those arguments; at nodes without samples, values that do no harm."""
        xp = namespace(self, splines)
        h, *others = (
            rows @ xp.concatenate(splines.coefficients()) for rows in self.derivative_rows()
        )
        return xp.where(used := self.weights > 0, h, 1), *(xp.where(used, o, 0) for o in others)

    def sensed(self, splines: Splines) -> Float[Array, " m"]:
        """What measurement noise of unit variance becomes in z, as `SensorResponse` reads it."""
        return self.mean_square_h(splines)[None]

    def level(self, log_h: Float[Array, " K-1"]) -> Scalar:
        """About the mean of log h over the samples."""
        return self.weights @ self.h @ log_h

    def drift_scale(self, splines: Splines) -> Scalar:
        """The spread of the drift's spline; at least that of a relaxation as slow as the record.

        Its RMS would not do: a large constant in u, offset by one in Y, would void the penalty.
        """
        return (self.variance(self.u @ splines.velocity) + self.variance() / self.count**2) ** 0.5

    def scales(self, splines: Splines) -> list[Scalar]:
        """Against which the roughness of the drift, the diffusion and each response counts."""
        drift = self.drift_scale(splines)
        return [drift, 1.0, *[drift] * self.basis.forcings]

    def differences(
        self, splines: Splines, scales: list[Scalar], like: Splines | None = None
    ) -> Differences:
        """A response or a friction is held by its first differences, and so shrinks to a constant.

        `velocity` is u over the geometric mean of h; here, over that of the splines `like`.
        """
        basis, xp = self.basis, namespace(splines)
        of_u = 1.0 if like is None else xp.exp(splines.log_h.mean() - like.log_h.mean())
        differences = [
            basis.differences_u @ splines.velocity * of_u,
            basis.differences_h @ splines.log_h,
        ]
        for row in () if splines.gains is None else splines.gains:
            steps = xp.diff(row) if basis.ring is None else xp.asarray(_round_steps(len(row))) @ row
            differences.append(GAIN_STIFFNESS * steps)
        return tuple(terms / scale for terms, scale in zip(differences, scales, strict=True))

    def difference_rows(self) -> list[Float[Array, "m _"]]:
        """From the coefficients of drift, diffusion and friction to their penalised differences."""
        return [
            self.basis.differences_u,
            self.basis.differences_h,
            np.diff(np.eye(self.h.shape[1]), axis=0),
        ]

    @property
    def departures(self) -> tuple[int, ...]:
        return DEPARTURES

    def penalised(self, penalties: Bool[Array, " W"]) -> Splines:
        """A mark on the coefficients of the curves that have these penalties."""
        of_gains = penalties[2:, None] if len(penalties) > 2 else None
        return Splines(penalties[1], penalties[0], of_gains)

    def smoothed(self, old: Splines, move: Splines) -> Splines:
        """After the `move` that a quadratic in the coefficients foresees for other weights."""
        change = np.clip(move.log_h, -1, 1)  # where data are few, the quadratic is no guide
        # It holds for u, which is `velocity` times the geometric mean of h.
        velocity = (old.velocity * (1 + move.log_h.mean()) + move.velocity) * np.exp(-change.mean())
        gains = None if old.gains is None else old.gains + move.gains
        return Splines(old.log_h + change, velocity, gains)

    def drift_square(self) -> Float[Array, "K K"]:
        """The quadratic form that takes the flat `velocity` to its mean square over the samples."""
        return self.u.T * self.weights @ self.u

    def blurring(self, params: Params) -> Float[Array, " K"]:
        """By how much the path blurs the `velocity`: up to u″/6 times the square of a step."""
        places = np.tile((np.arange(PLACES) + 0.5) / PLACES, (len(self.basis.widths), 1))
        values, _, curvature = self.basis.design(places)
        blur = np.linalg.pinv(self.basis.of_u(values)) @ self.basis.of_u(curvature)
        signal_share = max(1 - self.noise_share(params.sensor), 0)
        square_step = self.speed + self.mean_square_second * signal_share / 2
        return blur @ params.splines.velocity * square_step / 6

    def biased(self, splines: Splines) -> list[Splines]:
        """The ways in which a relative bias of one would move the curves, but for that with θ.

        A drift that is much faster than the noise errs in its own size. D2 errs most where the
        drift is steepest, as the square of the rate there.
        """
        h, u_prime = self.derivatives(splines)
        squares, near = (u_prime / h) ** 2, self.h.T * self.weights
        shape = near @ squares / (near.sum(axis=1) * (self.weights @ squares) + 1e-300)
        return [Splines(0.0, splines.velocity), Splines(shape / 2, 0.0)]

    def in_spans(self) -> "Quadrature":
        """With the knots running from 0 to 1."""
        return self._replace(basis=self.basis.in_spans())

    def variance(self, values: Float[Array, " Q"] | None = None) -> Scalar:
        """Of `values` at the nodes; by default of x, or of its place in the plane of a circle."""
        if values is None and self.basis.ring is not None:
            xp, angles = namespace(self), 2 * np.pi * self.x
            return (self.variance(xp.cos(angles)) + self.variance(xp.sin(angles))) / (
                2 * np.pi
            ) ** 2
        values = self.x if values is None else values
        return self.weights @ (values - self.weights @ values) ** 2

    def taylor_squared(self) -> Scalar:
        """Λ², which for a linear model is θ times the relaxation time; at least two steps each."""
        return namespace(self).clip(self.variance() / self.speed, 4.0, 1e12)

    def mean_square_h(self, splines: Splines) -> Scalar:
        """⟨h²⟩."""
        return self.weights @ (self.h @ splines.coefficients()[0]) ** 2

    def rate(self, splines: Splines) -> float:
        """How far the drift relaxes in one step: the root mean square of u′/h, about |D1′| dt."""
        (h, u), used = splines.coefficients(), self.weights > 0
        return float(np.sqrt(self.weights[used] @ ((self.u_prime @ u) / (self.h @ h))[used] ** 2))

    def recovery(self, splines: Splines) -> Scalar:
        """The rate of the linear drift that is as strong: the spread of u over that of H."""
        h, u = splines.coefficients()
        if self.basis.ring is None:
            of_h = self.variance(self.u @ self.basis.integral @ h)
        else:
            of_h = self.variance() * self.mean_square_h(splines)
        return (self.variance(self.u @ u[: self.u.shape[1]]) / of_h) ** 0.5

    def relaxing(self, rate: float) -> Splines:
        """The plainest curves that have a decay of this rate."""
        none = np.zeros((self.basis.responses, self.h.shape[1]))
        return Splines(np.zeros(self.h.shape[1]), rate * self.restoring(), none)

    def linear_beside(self, splines: Splines, rate: float) -> Splines:
        """With a decay of this rate, and no other drift: u = −rate · H, for the h of `splines`."""
        big_h = self.basis.integral @ np.exp(splines.log_h - splines.log_h.mean())
        velocity = rate * (self.weights @ self.u @ big_h - big_h)
        return self.relaxing(0.0)._replace(log_h=splines.log_h, velocity=velocity)

    def straight(self, rates: Float[Array, " n"]) -> list[Splines]:
        """The plainest curves for a grid of `rates`."""
        curves = [self.relaxing(rate) for rate in rates]
        return curves if self.basis.responses else [c._replace(gains=None) for c in curves]

    def unswung(self, products: Float[Array, "B P P"]) -> Float[Array, " P"]:
        """Coefficients whose z has the noise's own spectrum at the highest frequencies."""
        return np.concatenate(self.relaxing(0.0).coefficients())

    def ringing(self, omega: float, sensor: Sensor) -> list[Splines]:
        """Straight curves, if it has any, that ring at ω under a noise whose spectrum is 1."""
        return []

    def turning(self, splines: Splines) -> float:
        """The radians that it would swing in one step without any friction."""
        return 0.0

    def swing(self, params: Params) -> Swing | None:
        return None

    def flow(self, splines: Splines) -> Scalar:
        """The mean of dH/dt, which only a circle lets differ from zero."""
        u = splines.coefficients()[1][: self.u.shape[1]]
        return 0.0 if self.basis.ring is None else self.weights @ self.u @ u

    def restoring(self) -> Float[Array, " K"]:
        """The `velocity` of a drift that leads back to the mean at the rate 1."""
        sites, ring = self.basis.sites, self.basis.ring
        if ring is None:
            return self.weights @ self.x - sites
        mean = np.angle(self.weights @ np.exp(2j * np.pi * self.x))
        return np.linalg.lstsq(ring, np.sin(mean - 2 * np.pi * sites), rcond=None)[0] / (2 * np.pi)

    @property
    def penalties(self) -> int:
        """Of the drift, of the diffusion, and of each response."""
        return 2 + self.basis.responses

    def noise_share(self, sensor: Sensor) -> float:
        """The part of the second differences' variance that is measurement noise."""
        return float(6 * sensor.variance() / self.mean_square_second)

    def sensor_with(self, share: float) -> Sensor:
        """The sensor that has this `noise_share`."""
        return Sensor((share * self.mean_square_second / 6) ** 0.5)

    def linear_start(
        self,
        steps: Float[Array, "*batch"],
        noise_share: float = 0.0,
    ) -> Params:
        """The linear model with θ = `steps` that roughly has the scales of the series."""
        xp, size = namespace(self, steps), self.h.shape[1]
        steps = xp.asarray(steps, dtype=self.weights.dtype)
        rate = xp.minimum(steps / self.taylor_squared(), 1.5)  # at 2 the trapezoid rule breaks
        diffusion = self.mean_square_second * (1 - noise_share) * (1 + steps) ** 2 / steps
        splines = Splines(
            log_h=xp.repeat(-xp.log(diffusion)[..., None] / 2, size, axis=-1),
            velocity=xp.tensordot(rate, self.restoring(), 0),
            gains=xp.zeros((*steps.shape, self.basis.forcings, size))
            if self.basis.forcings
            else None,
        )
        sensor = jax.tree.map(lambda a: a * xp.ones_like(steps), self.sensor_with(noise_share))
        return Params(OrnsteinUhlenbeck(xp.log(steps)), sensor, splines)


class InertialQuadrature(Quadrature):
    """The same for the equation with inertia, whose friction is the last of the `gains`."""

    @property
    def left_out_groups(self) -> int:
        """Its gain changes fast just above a resonance."""
        return 12

    def derivative_rows(self) -> tuple[Float[Array, "Q P"], ...]:
        xp, before = namespace(self), self.u_prime.shape[1]
        return *super().derivative_rows(), xp.pad(self.h, ((0, 0), (before, 0)))

    def sensed(self, splines: Splines) -> Float[Array, "3"]:
        """The mean of the equation's `gain`, as a polynomial in the cotangent."""
        h, u_prime, w = self.derivatives(splines)
        terms = (level := h + u_prime / 6) ** 2, level * u_prime / 2 + w**2 / 4, u_prime**2 / 16
        return namespace(self, splines).stack(terms) @ self.weights

    def _friction(self, splines: Splines) -> Scalar:
        """Its root mean square; at least that of a decay as slow as the record."""
        return (self.weights @ (self.h @ splines.friction) ** 2 + self.count**-2.0) ** 0.5

    def scales(self, splines: Splines) -> list[Scalar]:
        return [*super().scales(splines), self._friction(splines)]

    def biased(self, splines: Splines) -> list[Splines]:
        """In the sizes of D2 and of the friction, and where that bends, in its level. The force
        errs only through the friction.
        """
        share = 1 - super().rate(splines) / self.rate(splines) ** 2
        moves = splines.friction, self.variance(self.h @ splines.friction) ** 0.5
        of_friction = (Splines(0.0, 0.0, self._on_friction(move)) for move in moves)
        return [Splines(0.5, 0.0), Splines(0.0, share * splines.velocity), *of_friction]

    def rate(self, splines: Splines) -> float:
        """The radians that it turns or relaxes in one step, or by which its friction changes."""
        square, used = super().rate(splines) + self._friction(splines) ** 2, self.weights > 0
        derivatives = np.diff(self.h[used] @ splines.friction) / (np.diff(self.x[used]) + 1e-9)
        return float(
            np.sqrt(square + self.weights[used][1:] @ derivatives**2 * self.speed / square)
        )

    def recovery(self, splines: Splines) -> Scalar:
        return (super().recovery(splines) + self._friction(splines) ** 2) ** 0.5

    def ringing(self, omega: float, sensor: Sensor) -> list[Splines]:
        variance = max(self.variance() - sensor.variance(), self.variance() / 20)
        log_h, _, gains = self.relaxing(friction := omega / 5)
        log_h = log_h - np.log(2 * friction * omega**2 * variance) / 2
        return [Splines(log_h, omega**2 * self.restoring(), gains)]

    def turning(self, splines: Splines) -> float:
        return float(super().recovery(splines)) ** 0.5

    def swing(self, params: Params) -> Swing:
        splines, square = params.splines, self.move - 2 * params.sensor.variance()
        scales = (
            super().recovery(splines),
            self._friction(splines),
            self.mean_square_h(splines) ** 0.5,
        )
        return Swing(*scales, namespace(params).maximum(square, 0))

    def relaxing(self, rate: float) -> Splines:
        return super().relaxing(0.0)._replace(gains=self._on_friction(rate))

    def linear_beside(self, splines: Splines, rate: float) -> Splines:
        return self.relaxing(rate)

    def straight(self, rates: Float[Array, " n"]) -> list[Splines]:
        """Overdamped, with two of every other rate."""
        pairs = combinations_with_replacement(rates[::2], 2)
        return [self.relaxing(a + b)._replace(velocity=a * b * self.restoring()) for a, b in pairs]

    def _on_friction(self, values: Float[Array, "*n"]) -> Array:
        """Gains that are zero for any forcings."""
        return np.outer(np.eye(self.basis.responses)[-1], values * np.ones(self.h.shape[1]))

    def unswung(self, products: Float[Array, "B P P"]) -> Float[Array, " P"]:
        """A resonance and its harmonics reach up there, so this is the fit of least squares."""
        c = super().unswung(products)
        total = products.sum(axis=0)
        of_u = slice(self.h.shape[1], None)
        c[of_u] = np.linalg.lstsq(total[of_u, of_u], -total[of_u] @ c, rcond=1e-12)[0]
        return c

    def linear_start(self, steps: Float[Array, "*batch"], noise_share: float = 0.0) -> Params:
        """It is critically damped."""
        xp, start = namespace(self, steps), super().linear_start(steps, noise_share)
        steps, stiffness = xp.exp(start.log_theta), 1 / self.taylor_squared()
        diffusion = 2 * self.mean_square_second * (1 - noise_share) * (1 + 0.75 / steps)
        splines = Splines(
            0 * start.splines.log_h - xp.log(diffusion)[..., None] / 2,
            xp.tensordot(stiffness + 0 * steps, self.restoring(), 0),
            xp.tensordot(2 * stiffness**0.5 + 0 * steps, self._on_friction(1.0), 0),
        )
        return start._replace(splines=splines)


def _occupancy(
    basis: Basis,
    sums: Float[Array, "C nodes 2+F"],
    mean_square_second: Scalar,
    short: Scalar,
    long: Scalar,
    lag: int = ORDER + 1,
) -> Quadrature:
    """From `node_sums`, and the mean squares of the increments over one step and over `lag`."""
    xp, counts = namespace(basis, sums), sums[..., 0]
    means = sums[..., 1:] / xp.where(counts > 0, counts, 1)[..., None]
    values, derivative, curvature = basis.design(means[..., 0])
    forcings = means.reshape(len(values), -1)[:, 1:].T
    of_w = (curvature @ basis.integral * s[:, None] for s in forcings)
    of_friction = [0 * derivative @ basis.integral] * (basis.order - 1)
    u_prime = xp.concatenate([basis.of_u(derivative), *of_w, *of_friction], axis=1)
    # Measurement noise adds the same to both. The floor is for a series that is nothing else.
    speed = xp.maximum((long - short) / (lag**2 - 1), 1e-3 * short / ORDER**2)
    weights, h, x = counts.ravel() / counts.sum(), derivative @ basis.integral, values @ basis.sites
    kind: type[Quadrature] = Quadrature if basis.order == FIRST else InertialQuadrature
    at_nodes = weights, h, basis.of_u(values), u_prime, x
    return kind(basis, counts.sum(), *at_nodes, mean_square_second, speed, short)


def quadrature_of_moments(
    moments: Moments, scheme: str = "continuous", spectra: bool = False
) -> Quadrature:
    """The histogram is of the samples at which `scheme`, or the `spectra`, take the Jacobian."""
    xp, size = namespace(moments), moments.grid.integral.shape[1]
    histogram = moments.histogram[SCHEMES.index(scheme)]
    if spectra and moments.spectra:
        histogram = moments.spectra.histogram
    # With H(x) = x and u = 0, the hidden noise is the increment itself.
    products = moments.products[0, :, :, :size, :size].sum(axis=(2, 3)) / moments.count
    across = xp.arange(1, ORDER + 2, dtype=products.dtype)
    squares = products[0, 0], products[-1, -1], across @ products @ across
    sums = histogram[..., :2]
    if moments.drive is not None:  # its sums are over the samples of the first histogram
        counts = moments.histogram[0, ..., :1]
        share = histogram[..., :1] / xp.where(counts > 0, counts, 1)
        sums = xp.concatenate([sums, moments.drive * share], axis=-1)
    return _occupancy(moments.grid, sums, *squares)


def quadrature_of_samples(
    basis: Basis, x: Float[Array, " n"], beside: Beside, counted: Bool[Array, " n"] | None = None
) -> Quadrature:
    """`x` is in the user's units, and NaN at gaps. The histogram has those that are `counted`."""
    known = ~np.isnan(x) if counted is None else counted
    sums = node_sums(basis, x[known], *([] if beside.drive is None else beside.drive[known].T))
    steps = np.diff(x) / basis.span
    if beside.times is not None:  # the speeds over steps of about the usual length
        spans = np.diff(beside.times)
        steps = np.where((spans > 0.4) & (spans < 2.5), steps / spans, np.nan)

    for lag in range(ORDER + 1, 1, -1):  # the longest that the tracks hold
        if long := mean_square(np.convolve(steps, np.ones(lag), "valid")):
            break
    second, short, long = np.array([mean_square(np.diff(steps)), mean_square(steps), long])
    return _occupancy(basis, sums, second, short, long, lag)
