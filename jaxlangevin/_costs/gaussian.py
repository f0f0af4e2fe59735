"""The prediction and the update of every Kalman filter here. Each hands in its linearisation.

The state has two blocks: the motion X, and the state S of the hidden noise. The motion is one
variable, or two, or a position and its velocity, followed by anything that a sensor reads of it.

Lanes of samples lie on a last axis, and products are sums of elementwise terms. XLA then runs each
operation across the lanes, where it would call a slow routine for each small `@`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, namespace
from .._model.noise import Noise, StepLaw

Each = Float[Array, "*lanes"]


def product(a: Float[Array, "i k *n"], b: Float[Array, "k j *n"]) -> Float[Array, "i j *n"]:
    """The matrix product, in each lane."""
    if 0 < len(b) <= 2:
        return sum(a[:, k, None] * b[k] for k in range(len(b)))
    return (a[:, :, None] * b[None]).sum(axis=1)


def applied(a: Float[Array, "i k *n"], v: Float[Array, "k *n"]) -> Float[Array, "i *n"]:
    """A matrix times a vector, in each lane."""
    return product(a, v[:, None])[:, 0]


def transposed(a: Float[Array, "i j *n"]) -> Float[Array, "j i *n"]:
    return a.swapaxes(0, 1)


def matrix_of(rows: Sequence[Sequence[Each | float]]) -> Float[Array, "i j lanes"]:
    """From its entries, of which some may be the same in all lanes."""
    entries = jnp.broadcast_arrays(*(jnp.atleast_1d(entry) for row in rows for entry in row))
    return jnp.stack(entries).reshape(len(rows), len(rows[0]), -1)


class Gaussian(NamedTuple):
    """The means of X and S, and the three blocks of their covariance.

    Outside a filter, any other axes come first.
    """

    x: Float[Array, "m *lanes"]
    s: Float[Array, "d *lanes"]
    xx: Float[Array, "m m *lanes"]
    xs: Float[Array, "m d *lanes"]
    ss: Float[Array, "d d *lanes"]

    @property
    def mean(self) -> Float[Array, "*n m+d"]:
        return namespace(self).concatenate([self.x, self.s], axis=-1)

    @property
    def covariance(self) -> Float[Array, "*n m+d m+d"]:
        return namespace(self).block([[self.xx, self.xs], [self.xs.swapaxes(-1, -2), self.ss]])

    def marginal(self, size: int) -> "Gaussian":
        """With only the first `size` entries of X."""
        return Gaussian(self.x[:size], self.s, self.xx[:size, :size], self.xs[:size], self.ss)


class DiscreteNoise(NamedTuple):
    """The hidden noise over one step. X feels it through the pushes U.

    Those are the mean Ȳ of each variable's noise, and then its first moment ∫ (s − ½) Y ds, with s
    from 0 to 1. The three covariances are conditional on S at the start.
    """

    transition: Float[Array, "d d *lanes"]  # E[S_end] = transition S
    gain: Float[Array, "p d *lanes"]  # E[U] = gain S
    end_cov: Float[Array, "d d *lanes"]
    push_end_cov: Float[Array, "p d *lanes"]
    push_cov: Float[Array, "p p *lanes"]

    def scaled(self, power: Each) -> "DiscreteNoise":
        """With the variance of the kicks within the step multiplied by `power`."""
        return self._replace(
            end_cov=power * self.end_cov,
            push_end_cov=power * self.push_end_cov,
            push_cov=power * self.push_cov,
        )

    def with_free_moments(self, covariance: Float[Array, "v v *lanes"]) -> "DiscreteNoise":
        """With the `covariance` of what the change of S leaves open of the first moments."""
        widths = [(len(covariance), 0)] * 2 + [(0, 0)] * (covariance.ndim - 2)
        return self._replace(push_cov=self.push_cov + jnp.pad(covariance, widths))


def discrete_noise(law: StepLaw) -> DiscreteNoise:
    """The entries of the `law` may have further axes. The first moment is tilt · (S_end − S)."""
    if law.tilt.ndim < law.change.ndim:  # one variable
        rows_of_one = {
            name: getattr(law, name)[None] for name in ("mean_gain", "covariance", "tilt")
        }
        law = law._replace(mean_variance=law.mean_variance[None, None], **rows_of_one)
    size = len(law.change)
    identity = jnp.eye(size).reshape(size, size, *[1] * (law.change.ndim - 2))
    moment_end = product(law.tilt, law.end_covariance)
    moment_mean = product(law.tilt, transposed(law.covariance))
    moments = product(moment_end, transposed(law.tilt))
    if (free := law.moment_covariance) is not None:
        with_tilt = product(free[:, :size], transposed(law.tilt))
        moment_end, moment_mean = moment_end + free[:, :size], moment_mean + free[:, size:]
        moments = moments + with_tilt + transposed(with_tilt)
    rows = [law.mean_variance, transposed(moment_mean)], [moment_mean, moments]
    return DiscreteNoise(
        transition=identity + law.change,
        gain=jnp.concatenate([law.mean_gain, product(law.tilt, law.change)]),
        end_cov=law.end_covariance,
        push_end_cov=jnp.concatenate([law.covariance, moment_end]),
        push_cov=jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows]),
    )


class Linearisation(NamedTuple):
    """One step of the motion: X_end = mean + of_x (X − E[X]) + of_push (U − E[U])."""

    mean: Float[Array, "n *lanes"]
    of_x: Float[Array, "n m *lanes"]
    of_push: Float[Array, "n p *lanes"]


def predict(state: Gaussian, noise: DiscreteNoise, dynamics: Linearisation) -> Gaussian:
    """Kalman's prediction for (X, S): m ← f(m), P ← F P Fᵀ + Q."""
    mean, of_x, of_push = dynamics
    of_s, onward = product(of_push, noise.gain), transposed(noise.transition)
    with_x = product(of_x, state.xx) + product(of_s, transposed(state.xs))
    with_s = product(of_x, state.xs) + product(of_s, state.ss)
    carried = product(with_x, transposed(of_x)) + product(with_s, transposed(of_s))
    xx = carried + product(product(of_push, noise.push_cov), transposed(of_push))
    return Gaussian(
        x=mean,
        s=applied(noise.transition, state.s),
        xx=(xx + transposed(xx)) / 2,  # no update would damp an asymmetry from rounding
        xs=product(with_s, onward) + product(of_push, noise.push_end_cov),
        ss=product(product(noise.transition, state.ss), onward) + noise.end_cov,
    )


def update(
    state: Gaussian, k: int, value: Each, noise: Each, seen: Bool[Array, "*lanes"]
) -> tuple[Gaussian, Each, Each]:
    """Kalman's update for a `value` of entry `k` of X, under white noise of variance `noise`.

    It returns the new state, the innovation, and the variance of that. A value that is not `seen`
    changes nothing.
    """
    with_x, with_s = state.xx[k], state.xs[k]
    innovation, variance = jnp.where(seen, value - state.x[k], 0), with_x[k] + noise
    precision = jnp.where(seen, 1 / variance, 0)
    gain_x, gain_s = with_x * precision, with_s * precision
    after = Gaussian(
        x=state.x + gain_x * innovation,
        s=state.s + gain_s * innovation,
        xx=state.xx - gain_x[:, None] * with_x,
        xs=state.xs - gain_x[:, None] * with_s,
        ss=state.ss - gain_s[:, None] * with_s,
    )
    return after, innovation, variance


def given_x(noise: Noise, rate: Scalar) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """In a stationary state, S given X: its mean for each unit of u, and its covariance.

    There E[dH/dt | X] = 0, which makes E[Y | X] = −u. The parts of Y share that as they would under
    a linear drift of this `rate`.
    """
    with_x = noise.with_response(rate)
    with_y = with_x @ noise.readout() + noise.white() / 2
    return -with_x / with_y, noise.stationary() - jnp.outer(with_x, with_x) * rate / with_y
