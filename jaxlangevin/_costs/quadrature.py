"""The equation of one variable on a histogram: its Jacobian, its rates and its biases.

Time is counted in steps, and x in spans of the knots.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, mean_square, namespace
from .._model.basis import FIRST, Basis
from .._model.constraint import PLACES
from .._model.equation import SCHEMES
from .._model.inertia import SecondOrder, Swing, equation_on
from .._model.params import Params
from .._model.splines import Splines
from .._model.steps import FirstOrder
from .._moments.features import node_sums
from .._moments.moments import ORDER, Moments
from .._series.lanes import Beside
from .histogram import Histogram
from .roughness import InertialRoughness, Roughness
from .straight_curves import InertialCurves, StraightCurves


class Quadrature(Histogram):
    """The equation of the first order. Its prior and its starts are objects of their own."""

    @property
    def roughness(self) -> Roughness:
        return Roughness(self)

    @property
    def starts(self) -> StraightCurves:
        return StraightCurves(self)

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

    def turning(self, splines: Splines) -> float:
        """The radians that it would swing in one step without any friction."""
        return 0.0

    def swing(self, params: Params) -> Swing | None:
        return None

    def flow(self, splines: Splines) -> Scalar:
        """The mean of dH/dt, which only a circle lets differ from zero."""
        u = splines.coefficients()[1][: self.u.shape[1]]
        return 0.0 if self.basis.ring is None else self.weights @ self.u @ u


class InertialQuadrature(Quadrature):
    """The same for the equation with inertia, whose friction is the last of the `gains`."""

    @property
    def roughness(self) -> Roughness:
        return InertialRoughness(self)

    @property
    def starts(self) -> StraightCurves:
        return InertialCurves(self)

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

    def biased(self, splines: Splines) -> list[Splines]:
        """In the sizes of D2 and of the friction, and where that bends, in its level. The force
        errs only through the friction.
        """
        share = 1 - super().rate(splines) / self.rate(splines) ** 2
        moves = splines.friction, self.variance(self.h @ splines.friction) ** 0.5
        of_friction = (Splines(0.0, 0.0, self.on_friction(move)) for move in moves)
        return [Splines(0.5, 0.0), Splines(0.0, share * splines.velocity), *of_friction]

    def rate(self, splines: Splines) -> float:
        """The radians that it turns or relaxes in one step, or by which its friction changes."""
        square, used = super().rate(splines) + self.rms_friction(splines) ** 2, self.weights > 0
        derivatives = np.diff(self.h[used] @ splines.friction) / (np.diff(self.x[used]) + 1e-9)
        return float(
            np.sqrt(square + self.weights[used][1:] @ derivatives**2 * self.speed / square)
        )

    def recovery(self, splines: Splines) -> Scalar:
        return (super().recovery(splines) + self.rms_friction(splines) ** 2) ** 0.5

    def turning(self, splines: Splines) -> float:
        return float(super().recovery(splines)) ** 0.5

    def swing(self, params: Params) -> Swing:
        splines, square = params.splines, self.move - 2 * params.sensor.variance()
        scales = (
            super().recovery(splines),
            self.rms_friction(splines),
            self.mean_square_h(splines) ** 0.5,
        )
        return Swing(*scales, namespace(params).maximum(square, 0))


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
