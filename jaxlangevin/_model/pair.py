"""The noise of two variables, and all that a fit of two adjusts. Time is counted in steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from .._base.arrays import Array, Scalar, namespace
from .._base.trees import filled, layout_of
from .mixture import Mixture, padded
from .noise import LOG_THETA_RANGE, Noise, OrnsteinUhlenbeck, Slots, Term, White
from .pair_law import PairState, component_of
from .params import Params
from .sensor import Sensor
from .shocks import Shocks
from .splines import Splines

MOST_SHARED = 4.0
"""Of `Pair.shared`: a correlation of 0.9993."""
LONGEST_DELAY = 2
"""In steps. The fit allows for a delay only to first order in what the drift does within it."""


class Driver(NamedTuple):
    """One OU noise that pushes both variables. Its spectrum is g gᵀ/(1 + ω²θ²), with the `gains` g.

    It is absent if the `loads` are zero.
    """

    log_theta: Scalar
    loads: Float[Array, "2"]

    @property
    def gains(self) -> Float[Array, "2"]:
        return namespace(self).sinh(self.loads)

    @property
    def is_present(self) -> bool:
        return bool(np.any(self.loads))

    def spectrum(self, omega: Float[Array, "*n"]) -> Float[Array, "*n 2 2"]:
        xp = namespace(self, omega)
        shape = 1 / (1 + (omega * xp.exp(self.log_theta)) ** 2)
        return xp.tensordot(shape, xp.outer(self.gains, self.gains), 0)


NO_DRIVER = Driver(0.0, np.zeros(2))
DRIVER = 2
"""Its place among the `Pair.components`."""


def hermitian(first: Array, second: Array, cross: Array) -> Complex[Array, "*n 2 2"]:
    """From the diagonal, and the entry to its right."""
    xp = namespace(first, cross)
    rows = [first + 0j, cross], [cross.conj(), second + 0j]
    return xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-2)


class Pair(NamedTuple):
    """Two noises Y, and the two pushes that they give: `mixing` times Y, plus the `driver`.

    The Y share kicks in one of two ways. Either each push is its own Y, and the kicks of their
    first parts correlate by tanh(`shared`). Or the Y are independent, and mixed by the `angles`.
    What is exactly zero is held there.
    """

    each: tuple[Mixture, Mixture]
    coloured: Float[Array, "2"]  # held: 0 stands for white noise of spectrum 1, whatever `each` is
    shared: Scalar
    angles: Float[Array, "2"]  # the sum and the difference of those by which the pushes turn
    lead: Scalar  # held: the component whose θ is `log_theta`, which a profile follows
    driver: Driver
    delay: Scalar  # of the second variable's readings after the first one's

    @property
    def log_theta(self) -> Scalar:
        each = [part.log_theta for part in (*self.each, self.driver)]
        return np.choose(np.rint(self.lead).astype(int), each)

    @property
    def is_mixed(self) -> bool:
        return bool(np.any(self.angles))

    def components(self) -> list[Noise]:
        """The Y of each variable, and then any driver."""
        pairs = zip(self.each, self.coloured, strict=True)
        each: list[Noise] = [noise if coloured > 0.5 else White(0.0) for noise, coloured in pairs]
        if self.driver.is_present:
            each.append(OrnsteinUhlenbeck(self.driver.log_theta))
        return each

    def terms(self) -> list[Term]:
        return [term for component in self.components() for term in component.terms()]

    def ordered(self) -> "Pair":
        """The first parts share the kicks, so they keep their places."""
        return self

    @property
    def slots(self) -> Slots:
        """Those that hold the parts of either variable."""
        return max(noise.slots for noise in self.each)

    def narrowed(self, slots: Slots) -> PairState:
        xp = namespace(self)
        first, second = (component_of(self.each[k], self.coloured[k], slots) for k in (0, 1))
        of_driver = self.driver.gains * xp.exp(-self.driver.log_theta / 2)
        loads = xp.concatenate([self.mixing(), of_driver[:, None]], axis=1)
        driver = OrnsteinUhlenbeck(self.driver.log_theta)
        return PairState((first, second), driver, xp.tanh(self.shared), loads, self)

    def free_mask(self) -> "Pair":
        each = (
            replace(component.free_mask(), log_theta=self.coloured[..., k] > 0.5)
            for k, component in enumerate(self.each)
        )
        is_loaded = self.driver.loads != 0
        return filled(self, False)._replace(
            each=(*each,),
            shared=self.shared != 0,
            angles=self.angles != 0,
            driver=Driver(is_loaded.any(axis=-1), is_loaded),
            delay=self.delay != 0,
        )

    def confined(self) -> "Pair":
        """Beyond a right angle, the two Y would only have changed their names."""
        xp = namespace(self)
        return self._replace(
            each=(self.each[0].confined(), self.each[1].confined()),
            shared=xp.clip(self.shared, -MOST_SHARED, MOST_SHARED),
            angles=xp.clip(self.angles, -np.pi / 2, np.pi / 2),
            driver=self.driver._replace(log_theta=xp.clip(self.driver.log_theta, *LOG_THETA_RANGE)),
            delay=xp.clip(self.delay, -LONGEST_DELAY, LONGEST_DELAY),
        )

    def mixing(self) -> Float[Array, "2 2"]:
        xp, (total, apart) = namespace(self), self.angles
        a, b = (total + apart) / 2, (total - apart) / 2
        return xp.stack([xp.stack([xp.cos(a), xp.sin(a)]), xp.stack([xp.sin(b), xp.cos(b)])])

    def _transfer(self, k: int, omega: Float[Array, "*n"]) -> Complex[Array, "*n"]:
        """From the kicks of a first part to its Y."""
        xp, noise = namespace(self, omega), self.each[k]
        decay, share = xp.exp(-noise.log_theta), 1 / (1 + xp.exp(noise.log_weights).sum())
        poles = [omega + side * decay * xp.exp(noise.log_turns[0]) for side in (-1, 1)]
        responses = sum((decay - 1j * pole) / (decay**2 + pole**2) for pole in poles)
        return xp.where(self.coloured[k] > 0.5, (share * decay) ** 0.5 * responses / 2, 1)

    def spectrum(self, omega: Float[Array, "*n"]) -> Complex[Array, "*n 2 2"]:
        """The cross-spectral matrix of the pushes."""
        xp, mixing = namespace(self, omega), self.mixing()
        first, second = (
            xp.where(self.coloured[k] > 0.5, self.each[k].spectrum(omega), 1) for k in (0, 1)
        )
        cross = xp.tanh(self.shared) * self._transfer(0, omega) * self._transfer(1, omega).conj()
        both_sides = mixing[:, None, :, None] * mixing[None, :, None]
        mixed = xp.tensordot(hermitian(first, second, cross), both_sides, ((-2, -1), (2, 3)))
        return mixed + self.driver.spectrum(omega)

    def intensity(self) -> Float[Array, "2 2"]:
        return self.spectrum(namespace(self).zeros(())).real


class JointParams(Params):
    """Their `noise` is a `Pair`, and the sensor's `sd` and the splines have a row a variable.

    The `velocity` holds the coefficients of the drift itself. A sensor's noise of zero is held.
    """

    noise: Any

    def at_log_theta(self, log_theta: Scalar) -> Params:
        each, lead = [*self.noise.each], round(float(self.noise.lead))
        if lead == DRIVER:
            driver = self.noise.driver._replace(log_theta=log_theta)
            return self._replace(noise=self.noise._replace(driver=driver))
        each[lead] = replace(each[lead], log_theta=log_theta)
        return self._replace(noise=self.noise._replace(each=(*each,)))

    def led_by(self, k: int) -> "JointParams":
        return self._replace(noise=self.noise._replace(lead=np.float64(k)))

    def by_theta(self) -> list[Params]:
        leads = np.flatnonzero([*self.noise.coloured, self.noise.driver.is_present]).tolist()
        return [self.led_by(k) for k in leads or [0]]

    def theta_axis(self) -> Float[Array, " N"]:
        still, layout = filled(self, 0.0), layout_of(self)
        axis = still.led_by(self.noise.lead).at_log_theta(1.0).led_by(0)
        return layout.flatten(axis)

    def free(self, theta: bool, sensor: Any) -> Params:
        noise = self.noise.free_mask()
        each = (
            replace(component, log_theta=component.log_theta & (theta | (self.noise.lead != k)))
            for k, component in enumerate(noise.each)
        )
        of_driver = noise.driver.log_theta & (theta | (self.noise.lead != DRIVER))
        noise = noise._replace(each=(*each,), driver=noise.driver._replace(log_theta=of_driver))
        shocks = self.shocks.free_mask()
        return self.of_curves()._replace(noise=noise, sensor=Sensor(sensor), shocks=shocks)

    def level_axis(self) -> Float[Array, "2 N"]:
        """For each variable."""
        splines = Splines(-np.eye(2)[:, :, None] / 2, 0.0)
        return layout_of(self).flatten(filled(self, 0.0)._replace(splines=splines))

    def in_slots(self) -> Params:
        return self._replace(shocks=Shocks(), formula=None)

    def with_noise(self, **changes: Any) -> "JointParams":
        return self._replace(noise=self.noise._replace(**changes))

    def of(self, k: int) -> Params:
        """One variable's own noise, sensor and curves."""
        splines = Splines(self.splines.log_h[k], self.splines.velocity[k])
        return Params(self.noise.components()[k], Sensor(self.sensor.sd[k]), splines)


def joined_params(
    each: Sequence[Params],
    shared: float,
    angles: Sequence[float],
    driver: Driver = NO_DRIVER,
    delay: float = 0.0,
) -> JointParams:
    """From what `JointParams.of` gives."""
    coloured = [not isinstance(single.noise, White) for single in each]
    noises = (
        padded(single.noise if is_coloured else OrnsteinUhlenbeck(0.0))
        for single, is_coloured in zip(each, coloured, strict=True)
    )
    pair = Pair((*noises,), np.array(coloured), shared, np.array(angles), 0.0, driver, delay)  # type: ignore[arg-type]
    log_h, velocity = (np.array([single.splines[k] for single in each]) for k in (0, 1))
    sensor = Sensor(np.array([single.sensor.sd for single in each]))
    params = JointParams(pair, sensor, Splines(log_h, velocity))  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[()], params)


def blank_params(sizes: tuple[int, int]) -> JointParams:
    """With so many coefficients of each h, and of each component of the drift."""
    single = Params(White(0.0), Sensor(0.0), Splines(*map(np.zeros, sizes)))
    return joined_params([single, single], 0.0, (0.0, 0.0))


def induced_drift(
    h: Float[Array, "n 2"], h_gradients: Float[Array, "n 2 2"], noise: Pair
) -> Float[Array, "n 2"]:
    """Itô's drift less Stratonovich's, under white noise. The gradients' directions come last."""
    spread = noise.intensity()[None] / h[:, None]
    return -(spread * h_gradients).sum(axis=2) / (2 * h**2)
