"""The random numbers that drive a simulation, drawn block by block."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .shocks import VOLATILITIES, HeavyShocks


class Bursts(NamedTuple):
    """Heavy `shocks`, whose size holds for one `step`, and their present state, if known."""

    shocks: HeavyShocks
    step: float
    log_volatilities: Float[Array, " volatilities"] | None = None


class Kicks:
    """Standard normal kicks, in blocks of this `shape`: substeps, kicks in each, and any paths."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        self.rng, self.shape = rng, shape

    def draw(self) -> Float[Array, "block count *paths"]:
        return self.rng.standard_normal(self.shape)


class HeavyKicks(Kicks):
    """All normal kicks within one step of the `bursts` share a size, which makes them Student's t.

    The strength answers to the combination of them that moves X, whose weights are the `effect`.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        shape: tuple[int, ...],
        bursts: Bursts,
        substep: float,
        effect: Float[Array, " count"],
    ) -> None:
        super().__init__(rng, shape)
        self.each = max(round(bursts.step / substep), 1)
        self.shocks = bursts.shocks.in_steps_of(self.each * substep / bursts.step)
        self.effect = effect / np.linalg.norm(effect) / np.sqrt(self.each)
        self.waiting, paths = np.empty((0, *shape[1:])), shape[2:]
        mean, spread = np.zeros(VOLATILITIES), self.shocks.covariance()
        if bursts.log_volatilities is not None:
            mean, spread = bursts.log_volatilities, 0 * spread
        drawn = rng.multivariate_normal(mean, spread, paths or None, "ignore", method="eigh")
        self.log_volatilities = np.moveaxis(drawn, -1, 0).copy()

    def _more(self, steps: int) -> Float[Array, "substeps count *paths"]:
        from scipy.signal import lfilter  # which takes a third of a second to import

        shocks, nu = self.shocks, self.shocks.freedom
        normal = self.rng.standard_normal((steps, self.each, *self.shape[1:]))
        signal = np.tensordot(normal.sum(axis=1), self.effect, (1, 0)) ** 2
        mixing = self.rng.chisquare(nu, signal.shape)
        scores, log_variance = (nu + 1) * signal / (signal + mixing) - 1, shocks.offset()
        for k, (gain, decay) in enumerate(zip(shocks.gains, shocks.decays, strict=True)):
            first = self.log_volatilities[k][None]
            path = lfilter([gain], [1, -decay], scores, axis=0, zi=decay * first)[0]
            log_variance = log_variance + np.concatenate([first, path[:-1]])
            self.log_volatilities[k] = path[-1]
        sizes = np.sqrt(np.exp(log_variance) * (nu - 2) / mixing)
        return (normal * sizes[:, None, None]).reshape(-1, *self.shape[1:])

    def draw(self) -> Float[Array, "block count *paths"]:
        if (lacking := self.shape[0] - len(self.waiting)) > 0:
            self.waiting = np.concatenate([self.waiting, self._more(-(-lacking // self.each))])
        block, self.waiting = np.split(self.waiting, self.shape[:1])
        return block


def kicks_for(
    rng: np.random.Generator,
    shape: tuple[int, ...],
    bursts: Bursts | None,
    substep: float,
    effect: Float[Array, " count"],
) -> Kicks:
    return HeavyKicks(rng, shape, bursts, substep, effect) if bursts else Kicks(rng, shape)
