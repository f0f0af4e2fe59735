"""A sum of independent noises: OU parts, damped oscillators, and a white part."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.archive import Node, number_at
from .._base.arrays import Array, Scalar, namespace
from .._base.errors import InputError, whole
from .noise import (
    LOG_THETA_RANGE,
    Noise,
    OrnsteinUhlenbeck,
    Slots,
    StepLaw,
    Term,
    White,
    euler_entries,
    ou_entries,
    part_spectrum,
)

MOST = Counter(white=1, ou=4, oscillator=2)
SLOTS = MOST["ou"] + MOST["oscillator"]
STATES = Slots(2, 0), Slots(2, 1), Slots(2, 2), Slots(MOST["ou"], MOST["oscillator"])
"""Those that filters are compiled for. The work of a step grows with their square."""
ABSENT = -200.0
"""The logarithm of a weight, or of a number of turns, that is held at zero."""
TURNS = (1.0, 60.0)
"""The radians that an oscillator may turn within θ. With fewer its spectrum has hardly a peak, and
with more the peak falls between two bands of the moments."""


def _after_zero(values: Float[Array, " n"]) -> Float[Array, " n+1"]:
    return namespace(values).concatenate([np.zeros(1, values.dtype), values])


def is_present(logarithm: Float[Array, "*n"]) -> Bool[Array, "*n"]:
    return logarithm != ABSENT


def _oscillator_entries(decay: Float[Array, " parts"], turn: Float[Array, " parts"]) -> StepLaw:
    """Of OU noises with a complex rate r, whose real part is read. Both arguments are for one step.

    The two entries of a part's state are the real and the imaginary part of one number.
    """
    xp, r = namespace(decay, turn), decay + 1j * turn
    small = xp.abs(r) < 0.01
    large, series = xp.where(small, 1, r), 0 * r
    for k in range(6, -1, -1):
        series = 1 / math.factorial(k + 2) - r * series
    second = xp.where(small, series, (xp.exp(-large) - 1 + large) / large**2)
    gain = 1 - r * second
    change = -r * gain
    return StepLaw(
        change=change,
        mean_gain=gain.conj(),
        end_covariance=-xp.expm1(-2 * decay) / 2,
        mean_variance=second.real - (gain * gain.conj()).real / 2,
        covariance=(gain - (1 + change) * gain.conj()) / 2,
        tilt=ou_entries(xp.abs(r)).tilt,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture(Noise):
    """k coloured parts, each with the autocovariance ½ share · e^(−|t|/θ) cos(2π t/period).

    The first has `log_theta` and the weight 1. While a search runs there are SLOTS of them, some
    ABSENT, so that all sums share one compiled program.
    """

    log_ratios: Float[Array, " k-1"]  # of each further θ to the first
    log_weights: Float[Array, " k-1"]  # of each further variance to the first
    log_turns: Float[Array, " k"]  # 2π θ/period; ABSENT in an OU part
    log_white: Scalar  # the white part's spectrum over the first θ
    plain: int = field(default=0, metadata={"static": True})  # first parts that are known as OU

    words = "a sum of the hidden noises listed, whose coloured parts have variance 1/2 together"

    def _log_thetas(self) -> Float[Array, " k"]:
        return self.log_theta + _after_zero(self.log_ratios)

    def _shares(self) -> Float[Array, " k"]:
        weights = namespace(self).exp(_after_zero(self.log_weights))
        return weights / weights.sum()

    def white(self) -> Scalar:
        return namespace(self).exp(self.log_white + self.log_theta)

    def as_state(self, pairs: Float[Array, "k 2"]) -> Float[Array, " d"]:
        """A pair for each part, as entries of the state."""
        return namespace(self).concatenate([pairs[: self.plain, 0], pairs[self.plain :].ravel()])

    def readout(self) -> Float[Array, " d"]:
        return self.as_state(namespace(self).outer(self._shares() ** 0.5, np.eye(2)[0]))

    def with_response(self, rate: Scalar) -> Float[Array, " d"]:
        xp = namespace(self, rate)
        decays = xp.exp(-self._log_thetas())
        turns, sums = decays * xp.exp(self.log_turns), decays + rate
        sizes = self._shares() ** 0.5 / (2 * (sums**2 + turns**2))
        return self.as_state(xp.stack([sizes * sums, -sizes * turns], axis=1))

    def law(self, step: Scalar) -> StepLaw:
        xp = namespace(self, step)
        decays = step * xp.exp(-self._log_thetas())
        plain, turning = decays[: self.plain], decays[self.plain :]
        turns = turning * xp.exp(self.log_turns[self.plain :])
        return self._law_of(step, ou_entries(plain), _oscillator_entries(turning, turns))

    def euler_law(self, step: Scalar) -> StepLaw:
        """Only one OU noise takes such steps, so any other part is absent."""
        decays = step * namespace(self, step).exp(-self._log_thetas())
        return self._law_of(step, *map(euler_entries, (decays[: self.plain], decays[self.plain :])))

    def _law_of(self, step: Scalar, plain: StepLaw, turning: StepLaw) -> StepLaw:
        """From the entries of each part. All parts of a kind at once keep a program short."""
        xp, shares = namespace(self, step), self._shares()
        parts = np.r_[: self.plain, np.repeat(np.arange(self.plain, len(shares)), 2)]

        def row(of_plain: Array, first: Array, second: Array) -> Float[Array, " d"]:
            return xp.concatenate([of_plain, xp.stack([first, second], axis=1).ravel()])

        def scaled(name: str) -> Float[Array, " d"]:
            pairs = getattr(turning, name)
            return row(getattr(plain, name), pairs.real, pairs.imag) * shares[parts] ** 0.5

        change, ends = turning.change, turning.end_covariance
        across = row(0 * plain.change, -change.imag, change.imag)[:, None]
        is_partner = np.equal.outer(parts, parts) & ~np.eye(len(parts), dtype=bool)
        variances = xp.concatenate([plain.mean_variance, turning.mean_variance])
        return StepLaw(
            change=xp.diag(row(plain.change, change.real, change.real)) + across * is_partner,
            mean_gain=scaled("mean_gain"),
            end_covariance=xp.diag(row(plain.end_covariance, ends, ends)),
            mean_variance=shares @ variances + self.white() / step,
            covariance=scaled("covariance"),
            tilt=scaled("tilt"),
        )

    def spectrum(self, omega: Float[Array, "*n"]) -> Float[Array, "*n"]:
        xp = namespace(self, omega)
        thetas, turns = xp.exp(self._log_thetas())[:, None], xp.exp(self.log_turns)[:, None]
        each = part_spectrum(xp.reshape(omega, (1, -1)), thetas, turns)
        return (self._shares() @ each).reshape(np.shape(omega)) + self.white()

    def free_mask(self) -> Self:
        present = is_present(self.log_weights)
        turning, white = is_present(self.log_turns), is_present(self.log_white)
        return type(self)(True, present, present, turning, white, self.plain)

    def confined(self) -> Self:
        xp = namespace(self)

        def within(logarithm: Array, low: Array, high: Array) -> Array:
            return xp.where(is_present(logarithm), xp.clip(logarithm, low, high), logarithm)

        (low, high), first = LOG_THETA_RANGE, self.log_theta
        fastest = xp.minimum(math.log(TURNS[1]), math.log(math.pi) + self._log_thetas())  # Nyquist
        return replace(
            self,
            log_theta=xp.clip(first, low, high),
            log_ratios=xp.clip(self.log_ratios, low - first, high - first),
            log_weights=within(self.log_weights, -20, 20),
            log_turns=within(self.log_turns, math.log(TURNS[0]), fastest),
            log_white=within(self.log_white, -30, 20),
        )

    def terms(self) -> list[Term]:
        thetas, present = np.exp(self._log_thetas()), [True, *is_present(self.log_weights)]
        periods = 2 * np.pi * thetas * np.exp(-self.log_turns)
        periods = np.where(is_present(self.log_turns), periods, np.inf)
        rows = np.column_stack([thetas, periods, self._shares()])[present]
        white = [Term(0.0, np.inf, float(self.white()))] if is_present(self.log_white) else []
        return [Term(*row) for row in rows.tolist()] + white

    @property
    def slots(self) -> Slots:
        kinds = Counter(term.kind for term in self.terms())
        peaks, parts = kinds["oscillator"], kinds["ou"] + kinds["oscillator"]
        return next(slots for slots in STATES if peaks <= slots.turning and parts <= sum(slots))

    def kept_in(self, slots: Slots) -> Int[Array, " k"]:
        """Of one that is `padded`, the part in each slot: OU parts first, and oscillators last."""
        xp, size = namespace(self), sum(slots)
        is_turning, places = is_present(self.log_turns), xp.arange(size)
        order = xp.argsort(2 * is_turning + ~is_present(_after_zero(self.log_weights)), stable=True)
        return order[xp.where(places < size - is_turning.sum(), places, places + SLOTS - size)]

    def narrowed(self, slots: Slots) -> "Mixture":
        kept = self.kept_in(slots)
        log_thetas, log_weights = self._log_thetas()[kept], _after_zero(self.log_weights)[kept]
        return Mixture(
            log_thetas[0],
            log_thetas[1:] - log_thetas[0],
            log_weights[1:] - log_weights[0],
            self.log_turns[kept],
            self.log_white + self.log_theta - log_thetas[0],
            plain=slots.plain,
        )

    def ordered(self) -> "Mixture":
        return mixture_of(self.terms(), padded=not self.plain and len(self.log_turns) == SLOTS)


def mixture_of(terms: Iterable[Term], padded: bool = False) -> Mixture:
    """The sum of `terms`, scaled to Var Y = ½: OU parts first, each kind by falling variance."""
    terms = sorted(terms, key=lambda term: (term.kind != "ou", -term.weight))
    theta, period, weight = np.array([term for term in terms if term.theta]).T
    white = sum(term.weight for term in terms if not term.theta) / weight.sum() / theta[0]
    spare = (0, (SLOTS - len(theta)) * padded)

    def logarithm(values: Array) -> Array:
        return np.where(values > 0, np.log(np.maximum(values, 1e-60)), ABSENT)

    return Mixture(
        np.log(theta[0]),
        np.pad(np.log(theta[1:] / theta[0]), spare),
        logarithm(np.pad(weight[1:] / weight[0], spare)),
        logarithm(np.pad(2 * np.pi * theta / period, spare)),
        logarithm(white),
        0 if padded else int(np.isinf(period).sum()),
    )


def padded(noise: Noise) -> Noise:
    """The same noise as a search holds it: in SLOTS, if it is a sum of built-in parts."""
    if type(noise) is OrnsteinUhlenbeck:
        return replace(mixture_of(noise.terms(), padded=True), log_theta=noise.log_theta)
    return noise


def compact(noise: Noise) -> Noise:
    """The same noise with the smallest state, for a filter or a simulation."""
    if not isinstance(noise, Mixture):
        return noise
    terms = noise.terms()
    is_plain = [term.kind for term in terms] == ["ou"]
    return OrnsteinUhlenbeck(noise.log_theta) if is_plain else mixture_of(terms)


def trimmed(noise: Noise) -> Noise:
    """Without its absent parts. Unlike `compact`, it keeps the others in their places."""
    if not isinstance(noise, Mixture):
        return noise
    present = is_present(noise.log_weights)
    turns = noise.log_turns[np.r_[True, present]]
    return replace(
        noise,
        log_ratios=noise.log_ratios[present],
        log_weights=noise.log_weights[present],
        log_turns=turns,
        plain=int(np.logical_and.accumulate(~is_present(turns)).sum()),
    )


def names_its_first(noise: Noise) -> bool:
    """Whether `log_theta` is still that of the part that a fit names as its θ."""
    return bool(np.isclose(noise.ordered().log_theta, noise.log_theta))


def part_table(noise: Noise) -> Float[Array, "parts 3"]:
    """The θ, period and share of each term. A white part's share is of the spectrum at zero."""
    total = noise.spectrum(np.zeros(()))
    return np.array(
        [t._replace(weight=t.weight / (1 if t.theta else total)) for t in noise.terms()]
    )


def listing_order(noise: Noise) -> list[int]:
    """Of the terms: the white one, the OU parts by rising θ, the oscillators by rising period."""
    terms = noise.terms()
    keys = [(list(MOST).index(term.kind), term.period, term.theta) for term in terms]
    return sorted(range(len(terms)), key=keys.__getitem__)


def shape_node(noise: Noise) -> Node:
    """What a saved file must know to tell a noise's parameters apart."""
    if isinstance(noise, Mixture):
        return {"kind": "sum", "slots": len(noise.log_turns), "plain": noise.plain}
    if type(noise) not in (White, OrnsteinUhlenbeck):
        raise InputError(f"a fit with a noise of your own, {type(noise).__name__}, cannot be saved")
    return {"kind": "white" if isinstance(noise, White) else "ou"}


def shaped_like(node: Node) -> Noise:
    if node["kind"] != "sum":
        return {"white": White, "ou": OrnsteinUhlenbeck}[node["kind"]](0.0)
    slots = np.zeros(whole("slots", node["slots"], 1, SLOTS))
    return Mixture(
        0.0, slots[1:], slots[1:], slots, 0.0, whole("plain", node["plain"], 0, len(slots))
    )


def terms_node(noise: Noise) -> list[Node]:
    return [{"theta": t.theta, "period": t.period, "weight": t.weight} for t in noise.terms()]


def noise_from(nodes: list[Node]) -> Noise:
    terms = [
        Term(*(number_at(node, key) for key in ("theta", "period", "weight"))) for node in nodes
    ]
    if not all(0 <= t.theta < math.inf and t.period > 0 and 0 < t.weight < math.inf for t in terms):
        raise ValueError("a part of the hidden noise is impossible")
    return mixture_of(terms) if any(t.theta for t in terms) else White(math.log(terms[0].weight))
