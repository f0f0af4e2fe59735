"""Starts for two variables: those of each alone, and those that tie the two."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice, product
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._costs.quadrature import Quadrature
from .._likelihoods.periodogram import Periodogram
from .._likelihoods.screen import Screen
from .._model.noise import OrnsteinUhlenbeck, White
from .._model.pair import LONGEST_DELAY, NO_DRIVER, Driver, JointParams, joined_params
from .._model.params import Params
from .._model.sensor import SensorSpec
from .._model.splines import Splines
from .._tuning import FIRST_DELAY, FIRST_SHARED, FIRST_TURN, LOST_RATE
from .candidates import Candidate
from .neighbours import Moves
from .pair_choices import JointChoices
from .starts import starting_steps


@dataclass
class _Alone:
    """What `Moves` ask of a likelihood, for one variable."""

    quadrature: Quadrature
    sensor_spec: SensorSpec
    count: float
    seen: Periodogram | None = None

    def periodogram(self, _: Any) -> Periodogram | None:
        return self.seen


class _WithinBasin(Moves):
    def exchanges(self, candidate: Candidate) -> Iterator[Params]:
        return iter(())


def with_other_sharing(params: JointParams) -> Iterator[JointParams]:
    """Mixed if its kicks correlate, and the reverse. Two white noises gain nothing by a mixing."""
    noise = params.noise
    (a, both), (_, b) = noise._replace(driver=NO_DRIVER).intensity()
    correlation = 0.99 * both / np.sqrt(a * b)
    if noise.is_mixed:
        yield params.with_noise(shared=np.arctanh(correlation), angles=np.zeros(2))
    elif noise.coloured.any():
        for turn in (-FIRST_TURN, FIRST_TURN):
            angles = np.array([np.arcsin(correlation), turn])
            yield params.with_noise(shared=np.float64(0), angles=angles)


def _with_white_noises(params: Any, choices: Any) -> Iterator[JointParams]:
    """With white noise of the same intensity in the place of any θ below a step."""
    noise, log_thetas = params.noise, np.array([part.log_theta for part in params.noise.each])
    is_open = np.array(
        [settled.hidden is None and not settled.theta_start for settled in choices.each]
    )
    is_short = is_open & (noise.coloured > 0) & (log_thetas < 0)
    for whitened in dict.fromkeys(tuple(is_short & which) for which in ([1, 1], [1, 0], [0, 1])):
        if any(whitened):
            log_h = params.splines.log_h - (log_thetas * whitened)[:, None] / 2
            start = params.with_noise(coloured=noise.coloured * np.logical_not(whitened))
            yield start._replace(splines=params.splines._replace(log_h=log_h))


def _exchanged(params: Any, k: int, relaxation: float) -> JointParams:
    """With the θ of variable `k` traded for its `relaxation` time."""
    factors = np.where(np.arange(2) == k, relaxation / np.exp(params.noise.each[k].log_theta), 1)
    log_h, velocity, _ = params.splines
    splines = Splines(log_h - np.log(factors)[:, None] / 2, velocity * factors[:, None])
    return params.led_by(k).at_log_theta(np.log(relaxation)).led_by(0)._replace(splines=splines)


def beyond_interpolation(pool: list[Candidate], choices: Any) -> Iterator[JointParams]:
    """From the best, to what interpolated samples hide: white noises, a mixing, mirror images."""
    params: Any = pool[0].params
    nodes: Any = pool[0].likelihood.quadrature
    yield from _with_white_noises(params, choices)
    yield from with_other_sharing(params)
    rates = np.sqrt(nodes.weights @ nodes.jacobians(params.splines).diagonal(0, 1, 2) ** 2)
    for k, settled in enumerate(choices.each):
        is_resolved = params.noise.components()[k].terms()[0].theta > 1 / LOST_RATE
        if is_resolved and not settled.theta_start:
            yield _exchanged(params, k, 1 / rates[k])


def with_drivers(params: JointParams, thetas: Iterable[float]) -> Iterator[JointParams]:
    """Each doubles both spectra at its own frequency, and pushes the two alike or oppositely."""
    for theta, sign in product(thetas, (1, -1)):
        levels = params.noise._replace(driver=NO_DRIVER).spectrum(np.array(1 / theta))
        gains = np.sqrt(2 * levels.diagonal().real) * [1, sign]
        yield params.with_noise(driver=Driver(np.log(theta), np.arcsinh(gains)))


def _driver_as_mixing(params: JointParams) -> Iterator[JointParams]:
    """With the driver as one variable's own noise, which leaks into the other."""
    noise = params.noise
    shares = noise.driver.gains**2 / noise.intensity().diagonal()
    leak = np.sign(noise.driver.gains.prod()) * np.arcsin(0.99 * shares.min() ** 0.5)
    each, k = [params.of(0), params.of(1)], int(shares.argmax())
    each[k] = each[k]._replace(noise=OrnsteinUhlenbeck(noise.driver.log_theta))
    moved = joined_params(each, 0.0, (leak, leak if k else -leak), delay=noise.delay)
    rise = np.log(moved.noise.intensity().diagonal() / noise.intensity().diagonal()) / 2
    yield moved._replace(splines=moved.splines._replace(log_h=moved.splines.log_h + rise[:, None]))


def _mirror_images(params: JointParams, matrix: Float[Array, "2 2"]) -> Iterator[JointParams]:
    """With the driver's θ traded for each real time scale of the drift's mean `matrix`.

    X relaxes along three directions: the two of the drift, and that in which it follows the driver.
    Any two of them make a drift. The new gains keep the spectrum of X at zero frequency.
    """
    noise, h = params.noise, np.exp(params.splines.log_h)
    matrix, rate = h * matrix / h.T, np.exp(-noise.driver.log_theta)
    poles, directions = np.linalg.eig(matrix)
    followed = np.linalg.pinv(matrix + rate * np.eye(2)) @ noise.driver.gains
    for k in np.flatnonzero((poles.imag == 0) & (poles.real < 0)):
        kept = np.c_[directions[:, 1 - k], followed]
        change = kept * [poles[1 - k], -rate] @ np.linalg.pinv(kept) @ np.linalg.pinv(matrix)
        others = noise._replace(driver=NO_DRIVER).intensity()
        sizes, axes = np.linalg.eigh(change @ noise.intensity() @ change.T - others)
        gains = axes[:, -1] * np.abs(sizes[-1]) ** 0.5
        yield params.with_noise(driver=Driver(-np.log(-poles[k]), np.arcsinh(gains)))


class JointMoves:
    def __init__(self, likelihood: Screen, choices: JointChoices) -> None:
        self.likelihood, self.choices, nodes = likelihood, choices, likelihood.quadrature
        self.run = 1 / (likelihood.ends + 1 / nodes.count)
        count = min(nodes.count, 30 * self.run)  # a part starts at up to a hundredth of it
        self.alone = [_Alone(nodes.along(k), likelihood.sensor_spec, count) for k in (0, 1)]
        self.each = [
            (_WithinBasin if own.theta_start else Moves)(alone, own)  # type: ignore[arg-type]
            for alone, own in zip(self.alone, choices.each, strict=True)
        ]

    def _firsts_of(self, k: int, which: slice) -> list[Params]:
        moves = self.each[k]
        given = moves.choices.theta_start
        return [*moves.firsts([given] if given else starting_steps(moves.quadrature)[which])]

    def firsts(self) -> Iterator[JointParams]:
        """Both variables go through theirs side by side, at every other time scale."""
        first, second = (self._firsts_of(k, slice(1, None, 2)) for k in (0, 1))
        for own in islice(zip(cycle(first), cycle(second)), max(len(first), len(second))):
            yield joined_params(own, FIRST_SHARED, (0, 0))
        yield from self._leaks()
        yield from self._linked()

    def _with_other_delay(self, params: JointParams) -> Iterator[JointParams]:
        if self.choices.allows_delay:
            for delay in [0.0] if params.noise.delay else [-FIRST_DELAY, FIRST_DELAY]:
                yield params.with_noise(delay=np.float64(delay))

    def _linked(self) -> Iterator[JointParams]:
        """A white or a fast noise each, with a delay, or under a driver at every other time scale.

        Without those, a coupling or further parts stand in for them, and no one move undoes that.
        """
        each = [self._firsts_of(k, slice(1, 2)) for k in (0, 1)]
        scales = np.max([starting_steps(alone.quadrature) for alone in self.alone], axis=0)
        is_noisy = any(choices.noise for choices in self.choices.each)
        for pair in zip(*each, strict=False):
            plain = joined_params(pair, FIRST_SHARED, (0, 0))
            if is_noisy or not plain.sensor.sd.any():
                yield from self._with_other_delay(plain)
                yield from with_drivers(plain, scales[3::2] if self.choices.allows_driver else ())

    def _leaks(self) -> Iterator[JointParams]:
        """One variable feels the other's white noise beside its own coloured one.

        No move leads there, since a mixing gains nothing without that colour, nor it without one.
        """
        each = [self._firsts_of(k, slice(3, 4)) for k in (0, 1)]
        for k, side in enumerate((1, -1)):
            coloured = [own for own in each[k] if not isinstance(own.noise, White)]
            white = [own for own in each[1 - k] if isinstance(own.noise, White)]
            for own, turn in product(zip(coloured, cycle(white)), (-FIRST_TURN, FIRST_TURN)):
                yield joined_params(own[::side], 0, (turn, side * turn))

    def with_mixings(self, candidates: Iterable[Candidate]) -> Iterator[Params]:
        """The basin that wins once the noises are mixed may have lost by far without."""
        for params in (cast(JointParams, candidate.params) for candidate in candidates):
            yield params
            yield from with_other_sharing(params)

    def everywhere(self, candidate: Candidate) -> Iterator[JointParams]:
        """A part that only repeats the other variable's noise may give way to a mixing."""
        params: Any = candidate.params
        spec: Any = candidate.spec
        each, noise = [params.of(k) for k in (0, 1)], params.noise
        for k, seen in enumerate(self.likelihood.periodograms(params)):
            alone: Any = replace(self.alone[k], seen=seen)
            own = replace(candidate, likelihood=alone, params=each[k], spec=spec.each[k])
            for start in self.each[k].everywhere(own):
                both = [*each[:k], start, *each[k + 1 :]]
                moved = joined_params(both, noise.shared, noise.angles, noise.driver, noise.delay)
                yield moved
                if len(start.noise.terms()) < len(own.spec.kinds) and not noise.is_mixed:
                    yield from (
                        moved.with_noise(shared=other.noise.shared, angles=other.noise.angles)
                        for other in with_other_sharing(params)
                    )
        yield from with_other_sharing(params)
        yield from self._with_other_delay(params)
        matrix = np.nan_to_num(params.splines.velocity @ self.likelihood.quadrature.mean_slopes().T)
        if noise.driver.is_present:
            yield params.with_noise(driver=NO_DRIVER)
            yield from _driver_as_mixing(params)
            yield from _mirror_images(params, matrix)
        elif self.choices.allows_driver:  # at the drift's two time scales, and at a far shorter one
            rates = np.abs(np.linalg.eigvals(matrix).real)
            rates = np.clip([*rates, 4 * rates.max()], 1 / self.each[0].slowest, 1)
            yield from with_drivers(params, np.unique(1 / rates))

    def admits(self, params: Any) -> bool:
        """The bands do not measure what outlasts the runs, so no further part may."""
        if (
            params.noise.driver.log_theta > np.log(self.run)
            or abs(params.noise.delay) > LONGEST_DELAY
        ):
            return False
        for k, moves in enumerate(self.each):
            terms = (own := params.of(k)).noise.terms()
            is_chosen = len(terms) > 1 and moves.choices.hidden is None
            if not moves.admits(own) or (is_chosen and max(t.theta for t in terms) > self.run):
                return False
        return True
