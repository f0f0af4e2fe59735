"""Starts for two variables: those of each alone, and those that tie the two."""

from collections.abc import Iterable, Iterator
from itertools import cycle, islice, product
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._likelihoods.reduced_basis import ReducedBasis, marginal
from .._likelihoods.spectral_likelihood import SpectralLikelihood
from .._model.mixture import mixture_of
from .._model.noise import Noise, OrnsteinUhlenbeck, White
from .._model.pair import LONGEST_DELAY, NO_DRIVER, Driver, JointParams, joined_params
from .._model.params import Params
from .._model.splines import Splines
from .._tuning import (
    FASTER_DRIFT,
    FIRST_DELAY,
    FIRST_NOISE_SHARE,
    FIRST_SHARED,
    FIRST_TURN,
    LOST_RATE,
)
from .candidates import Candidate
from .choices import Choices
from .grid import grid_starts, has_credible_peaks
from .pair_choices import JointChoices
from .starts import one_part_starts, starting_steps, under_noise, with_other_sensor


def _plainest(
    spectra: SpectralLikelihood, choices: Choices, steps: Iterable[float]
) -> Iterator[Params]:
    """Linear models with one coloured part, or with the caller's noise, at each time scale."""
    steps = [choices.theta_start] if choices.theta_start else list(steps)
    for k, theta in enumerate(steps):
        for start in one_part_starts(spectra, choices, [theta]):
            yield start
            if k == 0 and choices.hidden is None and choices.plainest == "white":
                yield under_noise(spectra, White(0.0), start)


def _regressed(spectra: SpectralLikelihood, params: Params, choices: Choices) -> Iterator[Params]:
    """The noises that a regression finds under this drift, and under a faster one."""
    if isinstance(choices.hidden, Noise):
        return
    log_h, velocity, _ = params.splines
    for factor in (1,) if choices.theta_start else (1, FASTER_DRIFT):
        row = params._replace(splines=Splines(log_h, factor * velocity))
        with np.errstate(all="ignore"):
            starts = grid_starts(spectra, choices._replace(plainest="ou"), {0.0: row})
        yield from starts


def _simpler(spectra: SpectralLikelihood, params: Params, choices: Choices) -> Iterator[Params]:
    """With one part less, and with the other answer to whether the sensor has a noise."""
    terms = params.noise.terms()
    for k in range(len(terms)) if choices.hidden is None else ():
        rest = terms[:k] + terms[k + 1 :]
        if any(term.theta for term in rest):
            yield under_noise(spectra, mixture_of(rest, padded=True).confined(), params)
    if choices.noise is None:
        yield with_other_sensor(spectra.quadrature, params, FIRST_NOISE_SHARE)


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


def _exchanges(candidate: Candidate, choices: Any) -> Iterator[JointParams]:
    """With the θ of either variable traded for its relaxation time."""
    params: Any = candidate.params
    nodes: Any = candidate.likelihood.quadrature
    rates = np.sqrt(nodes.weights @ nodes.jacobians(params.splines).diagonal(0, 1, 2) ** 2)
    log_h, velocity, _ = params.splines
    for k, settled in enumerate(choices.each):
        theta = params.noise.components()[k].terms()[0].theta
        if theta > 1 / LOST_RATE and not settled.theta_start:
            factors = np.where(np.arange(2) == k, 1 / (rates[k] * theta), 1)[:, None]
            splines = Splines(log_h - np.log(factors) / 2, velocity * factors)
            traded = params.led_by(k).at_log_theta(-np.log(rates[k])).led_by(0)
            yield traded._replace(splines=splines)


def nearest_forms(pool: list[Candidate], choices: Any) -> Iterator[JointParams]:
    """From the best: white noises, a mixing, mirror images. Interpolated samples hide all three."""
    params: Any = pool[0].params
    yield from _with_white_noises(params, choices)
    yield from with_other_sharing(params)
    yield from _exchanges(pool[0], choices)


def with_drivers(params: JointParams, thetas: Iterable[float]) -> Iterator[JointParams]:
    """Each doubles both spectra at its own frequency, and pushes the two alike or oppositely."""
    for theta, sign in product(thetas, (1, -1)):
        levels = params.noise._replace(driver=NO_DRIVER).spectrum(np.array(1 / theta))
        gains = np.sqrt(2 * levels.diagonal().real) * [1, sign]
        yield params.with_noise(driver=Driver(np.log(theta), np.arcsinh(gains)))


def _driver_shares(params: JointParams) -> Float[Array, "2"]:
    """Of each variable's intensity, the share that the driver makes."""
    return params.noise.driver.gains**2 / params.noise.intensity().diagonal()


def _driver_as_part(params: JointParams, regressed: list[list[Params]]) -> Iterator[JointParams]:
    """Without the driver; the variable that it pushes most takes each of its `regressed` noises."""
    noise, each = params.noise, [params.of(0), params.of(1)]
    k = int(_driver_shares(params).argmax())
    for start in regressed[k]:
        each[k] = start
        yield joined_params(each, noise.shared, noise.angles, delay=noise.delay)


def _driver_as_mixing(params: JointParams) -> Iterator[JointParams]:
    """With the driver as one variable's own noise, which leaks into the other."""
    noise, shares = params.noise, _driver_shares(params)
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
    """Starts for a local search: its `firsts`, and those from the best so far to `everywhere`."""

    def __init__(self, likelihood: ReducedBasis, choices: JointChoices) -> None:
        self.likelihood, self.choices, nodes = likelihood, choices, likelihood.quadrature
        self.run = 1 / (likelihood.ends + 1 / nodes.count)
        self.marginals = [marginal(likelihood, k) for k in (0, 1)]

    def _firsts_of(self, k: int, which: slice) -> list[Params]:
        spectra = self.marginals[k]
        return [
            *_plainest(spectra, self.choices.each[k], starting_steps(spectra.quadrature)[which])
        ]

    def firsts(self) -> Iterator[JointParams]:
        """Both variables go through theirs side by side, at every other time scale."""
        first, second = (self._firsts_of(k, slice(1, None, 2)) for k in (0, 1))
        for pair in islice(zip(cycle(first), cycle(second)), max(len(first), len(second))):
            yield joined_params(pair, FIRST_SHARED, (0, 0))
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
        scales = np.max([starting_steps(m.quadrature) for m in self.marginals], axis=0)
        is_noisy = any(choices.noise for choices in self.choices.each)
        for pair in zip(*(self._firsts_of(k, slice(1, 2)) for k in (0, 1)), strict=False):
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
            coloured = [start for start in each[k] if not isinstance(start.noise, White)]
            white = [start for start in each[1 - k] if isinstance(start.noise, White)]
            for pair, turn in product(zip(coloured, cycle(white)), (-FIRST_TURN, FIRST_TURN)):
                yield joined_params(pair[::side], 0, (turn, side * turn))

    def with_mixings(self, candidates: Iterable[Candidate]) -> Iterator[Params]:
        """The basin that wins once the noises are mixed may have lost by far without."""
        for params in (cast(JointParams, candidate.params) for candidate in candidates):
            yield params
            yield from with_other_sharing(params)

    def everywhere(self, candidate: Candidate) -> Iterator[JointParams]:
        """Starts near a `candidate`: with another noise for one variable, or another link.

        A part that only repeats the other variable's noise may give way to a mixing.
        """
        params: Any = candidate.params
        spec: Any = candidate.spec
        each, noise = [params.of(k) for k in (0, 1)], params.noise
        variables = [*zip(self.marginals, each, self.choices.each, strict=True)]
        regressed = [[*_regressed(*variable)] for variable in variables]
        for k, variable in enumerate(variables):
            for start in (*regressed[k], *_simpler(*variable)):
                both = [*each[:k], start, *each[k + 1 :]]
                moved = joined_params(both, noise.shared, noise.angles, noise.driver, noise.delay)
                yield moved
                if len(start.noise.terms()) < len(spec.each[k].kinds) and not noise.is_mixed:
                    yield from (
                        moved.with_noise(shared=other.noise.shared, angles=other.noise.angles)
                        for other in with_other_sharing(params)
                    )
        yield from nearest_forms([candidate], self.choices)
        for image in _exchanges(candidate, self.choices):  # that of shared kicks is mixed
            yield from with_other_sharing(image)
        yield from self._with_other_delay(params)
        matrix = np.nan_to_num(
            params.splines.velocity @ self.likelihood.quadrature.mean_gradients().T
        )
        if noise.driver.is_present:
            yield params.with_noise(driver=NO_DRIVER)
            yield from _driver_as_part(params, regressed)
            yield from _driver_as_mixing(params)
            yield from _mirror_images(params, matrix)
        elif self.choices.allows_driver:  # at the drift's two time scales, and at a far shorter one
            rates = np.abs(np.linalg.eigvals(matrix).real)
            rates = np.clip([*rates, 4 * rates.max()], 1 / self.run, 1)
            yield from with_drivers(params, np.unique(1 / rates))

    def admits(self, params: Any) -> bool:
        """The bands do not measure what outlasts the runs, so no further part may."""
        if (
            params.noise.driver.log_theta > np.log(self.run)
            or abs(params.noise.delay) > LONGEST_DELAY
        ):
            return False
        for k, choices in enumerate(self.choices.each):
            terms = (single := params.of(k)).noise.terms()
            outlasts = len(terms) > 1 and max(term.theta for term in terms) > self.run
            if choices.hidden is None and (outlasts or not has_credible_peaks(single, np.pi)):
                return False
        return True
