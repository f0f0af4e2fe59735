"""The noise of two variables, and all that a fit of two adjusts. Time is counted in steps.

A Hermitian 2×2 matrix is held as the sum of its real and its imaginary part. Those are symmetric
and antisymmetric, so nothing is lost, and the trace of a product is a plain sum of products.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, Scalar, namespace
from .._base.trees import filled, layout_of
from .mixture import Mixture, padded
from .noise import Noise, OrnsteinUhlenbeck, Term, White
from .params import Params
from .sensor import Sensor
from .splines import Splines

MOST_SHARED = 4.0
"""Of `Pair.shared`: a correlation of 0.9993."""


def packed(first: Array, second: Array, real: Array, imaginary: Array) -> Float[Array, "*n 2 2"]:
    """From the diagonal, and the two parts of the entry to its right."""
    xp = namespace(first, real)
    rows = [first, real + imaginary], [real - imaginary, second]
    return xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-2)


class Pair(NamedTuple):
    """Two noises Y, and the two pushes that they give: `mixing` times Y.

    They share kicks in one of two ways. Either each push is its own Y, and the kicks of their first
    parts correlate by tanh(`shared`). Or the Y are independent, and mixed by the `angles`. What is
    exactly zero is held there.
    """

    each: tuple[Mixture, Mixture]
    coloured: Float[Array, "2"]  # held: 0 stands for white noise of spectrum 1, whatever `each` is
    shared: Scalar
    angles: Float[Array, "2"]  # the sum and the difference of those by which the pushes turn
    lead: Scalar  # held: the variable whose θ is `log_theta`, which a profile follows

    @property
    def log_theta(self) -> Scalar:
        return np.where(self.lead > 0.5, self.each[1].log_theta, self.each[0].log_theta)

    @property
    def is_mixed(self) -> bool:
        return bool(np.any(self.angles))

    def components(self) -> list[Noise]:
        pairs = zip(self.each, self.coloured, strict=True)
        return [own if coloured > 0.5 else White(0.0) for own, coloured in pairs]

    def terms(self) -> list[Term]:
        return [term for own in self.components() for term in own.terms()]

    def ordered(self) -> "Pair":
        """The first parts share the kicks, so they keep their places."""
        return self

    def free_mask(self) -> "Pair":
        each = (
            replace(own.free_mask(), log_theta=self.coloured[..., k] > 0.5)
            for k, own in enumerate(self.each)
        )
        return Pair((*each,), False, self.shared != 0, self.angles != 0, False)  # type: ignore[arg-type]

    def confined(self) -> "Pair":
        """Beyond a right angle, the two Y would only have changed their names."""
        xp = namespace(self)
        return self._replace(
            each=(self.each[0].confined(), self.each[1].confined()),
            shared=xp.clip(self.shared, -MOST_SHARED, MOST_SHARED),
            angles=xp.clip(self.angles, -np.pi / 2, np.pi / 2),
        )

    def mixing(self) -> Float[Array, "2 2"]:
        xp, (total, apart) = namespace(self), self.angles
        a, b = (total + apart) / 2, (total - apart) / 2
        return xp.stack([xp.stack([xp.cos(a), xp.sin(a)]), xp.stack([xp.sin(b), xp.cos(b)])])

    def _transfer(self, k: int, omega: Float[Array, "*n"]) -> tuple[Array, Array]:
        """From the kicks of a first part to its Y: the real and the imaginary part."""
        xp, own = namespace(self, omega), self.each[k]
        decay, share = xp.exp(-own.log_theta), 1 / (1 + xp.exp(own.log_weights).sum())
        poles = [omega + side * decay * xp.exp(own.log_turns[0]) for side in (-1, 1)]
        sizes = [(share * decay) ** 0.5 / (2 * (decay**2 + pole**2)) for pole in poles]
        real, imaginary = decay * sum(sizes), -sizes[0] * poles[0] - sizes[1] * poles[1]
        return xp.where(self.coloured[k] > 0.5, real, 1), imaginary * self.coloured[k]

    def spectrum(
        self, omega: Float[Array, "A *n"], weights: Array = 1.0, signs: Array = 1.0
    ) -> Float[Array, "*n 2 2"]:
        """Of the pushes, summed with these `weights` over a first axis of frequencies `signs` × ω.

        A sign of zero stands for both. One ω alone needs no such axis.
        """
        xp, omega = namespace(self, omega), namespace(self, omega).atleast_1d(omega)
        own = (xp.where(self.coloured[k] > 0.5, self.each[k].spectrum(omega), 1) for k in (0, 1))
        (a, b), (c, d), shared = (
            self._transfer(0, omega),
            self._transfer(1, omega),
            xp.tanh(self.shared),
        )
        entries = *own, shared * (a * c + b * d), shared * (b * c - a * d) * signs
        of_y, mixing = packed(*((weights * e).sum(axis=0) for e in entries)), self.mixing()
        return xp.tensordot(
            of_y, mixing[:, None, :, None] * mixing[None, :, None], ((-2, -1), (2, 3))
        )


class JointParams(Params):
    """Their `noise` is a `Pair`, and the sensor's `sd` and the splines have a row a variable.

    The `velocity` holds the coefficients of the drift itself. A sensor's noise of zero is held.
    """

    noise: Any

    def at_log_theta(self, log_theta: Scalar) -> Params:
        each, lead = [*self.noise.each], int(self.noise.lead > 0.5)
        each[lead] = replace(each[lead], log_theta=log_theta)
        return self._replace(noise=self.noise._replace(each=(*each,)))

    def led_by(self, k: int) -> "JointParams":
        return self._replace(noise=self.noise._replace(lead=np.float64(k)))

    def theta_axis(self) -> Float[Array, " N"]:
        still, layout = filled(self, 0.0), layout_of(self)
        axis = still.led_by(int(self.noise.lead > 0.5)).at_log_theta(1.0).led_by(0)
        return layout.flatten(axis)

    def free(self, theta: bool, sensor: Any) -> Params:
        noise = self.noise.free_mask()
        each = (
            replace(own, log_theta=own.log_theta & (theta | (self.noise.lead != k)))
            for k, own in enumerate(noise.each)
        )
        return self.of_curves()._replace(noise=noise._replace(each=(*each,)), sensor=Sensor(sensor))

    def of(self, k: int) -> Params:
        """One variable's own noise, sensor and curves."""
        splines = Splines(self.splines.log_h[k], self.splines.velocity[k])
        return Params(self.noise.components()[k], Sensor(self.sensor.sd[k]), splines)


def joined_params(each: Sequence[Params], shared: float, angles: Sequence[float]) -> JointParams:
    """From what `JointParams.of` gives."""
    coloured = [not isinstance(own.noise, White) for own in each]
    noises = (
        padded(own.noise if is_coloured else OrnsteinUhlenbeck(0.0))
        for own, is_coloured in zip(each, coloured, strict=True)
    )
    pair = Pair((*noises,), np.array(coloured), shared, np.array(angles), 0.0)  # type: ignore[arg-type]
    log_h, velocity = (np.array([own.splines[k] for own in each]) for k in (0, 1))
    sensor = Sensor(np.array([own.sensor.sd for own in each]))
    params = JointParams(pair, sensor, Splines(log_h, velocity))  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[()], params)


def blank_params(sizes: tuple[int, int]) -> JointParams:
    """With so many coefficients of each h, and of each component of the drift."""
    own = Params(White(0.0), Sensor(0.0), Splines(*map(np.zeros, sizes)))
    return joined_params([own, own], 0.0, (0.0, 0.0))


def induced_drift(
    h: Float[Array, "n 2"], h_slopes: Float[Array, "n 2 2"], noise: Pair
) -> Float[Array, "n 2"]:
    """Itô's drift less Stratonovich's, under white noise. A slope's direction comes last."""
    xp = namespace(h, noise)
    spread = noise.spectrum(xp.zeros(()))[None] / h[:, None]
    return -(spread * h_slopes).sum(axis=2) / (2 * h**2)
