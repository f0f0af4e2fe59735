"""The search, for any likelihood: from starts to ranked candidates, by one rule of preference."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.trees import alike, filled, stack, unstack
from .._model.params import Params
from .._model.sensor import SHARP_SENSOR
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .._tuning import (
    CONTENDING,
    FAIR_SHARE,
    LOST_RATE,
    MOST_CONTENDERS,
    OPEN_GAP,
    PILOT_STRENGTH,
    PRICE,
    TIE,
)
from .candidates import Basins, Candidate, candidates_at, log_thetas, polish
from .choices import Choices, Spec
from .decisions import Decision, between
from .likelihood import FILTERS_BIAS, Likelihood, trapezoid_bias

KEPT = 8
"""Of the ends of one round, those that become candidates."""


class Selection(NamedTuple):
    """`candidates` begin with the preferred one. There are none if no start was finite.

    `wider` are those of a search over more forms, on other terms, that ended in the same form.
    `others` are minima that lost too clearly to be given a smoothing of their own.
    """

    candidates: list[Candidate]
    decisions: list[Decision]
    wider: Sequence[Candidate] = ()
    others: Sequence[Candidate] = ()

    @property
    def everything(self) -> list[Candidate]:
        return [*self.candidates, *self.others]


def price_of(likelihood: Likelihood, spec: Spec, params: Params, rivals_error: float = 0) -> float:
    """A parameter may gain by chance, and by fitting the likelihood's own error.

    That error grows with the drift's rate, so a drift that acts within a step must win by far.
    """
    own, rivals = likelihood.count * np.square([likelihood.misfit(params), rivals_error]) / 2
    return (spec.size - 1) * max(PRICE * likelihood.dispersion + rivals, own)  # D2's level is free


def score(candidate: Candidate, rivals_error: float = 0) -> float:
    price = price_of(candidate.likelihood, candidate.spec, candidate.params, rivals_error)
    return candidate.evidence - price


def _step_error(candidate: Candidate) -> float:
    """Its likelihood's own error, without the share that gaps add."""
    return min(candidate.likelihood.misfit(candidate.params), trapezoid_bias(candidate.rate))


def _charged_error(smaller: Candidate) -> float:
    """What larger models pay for of its error. Where the steps are coarse, the samples decide."""
    return min(_step_error(smaller), FILTERS_BIAS)


def _simplest(best: Candidate, others: list[Candidate]) -> Candidate:
    """The first smaller model stays if the `best` may have gained by fitting its error.

    A further part can take over some of the drift's rate, and with it some of that error.
    """
    smaller = next((c for c in others if c.spec.size < best.spec.size), None)
    if smaller is None:
        return best
    error = _charged_error(smaller)
    return _simplest(smaller, others) if score(smaller, error) > score(best, error) else best


def ranked(candidates: Iterable[Candidate], choices: Choices) -> list[Candidate]:
    """The rule of preference: the highest score; and in a tie within its form, the fastest noise.

    Before that come a model that has all the parts asked for, and a search that converged. One that
    did not may be running away along a direction that a handful of samples leave free.
    A model that the likelihood does not see counts only if there is no other.
    """
    everything = [*candidates]
    seen = [c for c in everything if c.likelihood.sees(c.params)]
    order = sorted(
        seen if any(c.converged for c in seen) else everything,
        key=lambda c: (len(choices.lacking(c.spec)), not c.converged, -score(c)),
    )
    basins = Basins()
    if not (kept := [c for c in order if basins.add(c.spec, c.params)]):
        return []
    # The plainest noise, with or without the sensor's, stays unless the data reject it. Behind an
    # exposure or a steep filter the lags were never fitted, so there it has no such claim.
    whole = [c for c in kept if c.converged and not choices.lacking(c.spec)]
    best, is_sharp = _simplest(kept[0], whole), kept[0].likelihood.sensor_spec == SHARP_SENSOR
    top = next((c for c in whole if c.spec.is_plain and is_sharp), best)
    is_close = score(top) > score(best) - 2 * PRICE
    top = top if is_close and top.evidence > best.evidence - PRICE else best
    least = score(top) - TIE * top.likelihood.dispersion
    tied = (c for c in kept if c.spec == top.spec and c.converged and score(c) > least)
    first = min(tied, key=lambda c: log_thetas(c.params.noise).sum(), default=top)
    return [first, *(c for c in kept if c is not first and c.converged >= first.converged)]


def contenders(candidates: Sequence[Candidate], choices: Choices) -> list[Candidate]:
    """Of ranked candidates, those that may yet win.

    A larger one must earn its price, not counting the share that gaps add to it; or half of that,
    if one further part gives it another drift.
    """
    best = candidates[0]

    def contends(other: Candidate) -> bool:
        if (more := other.spec.size - best.spec.size) > 0:
            error = max(_step_error(other), _charged_error(best))
            price = PRICE + other.likelihood.count * error**2 / 2
            earned = (other.evidence - best.evidence) / (more * price)
            return earned > 1 or (
                earned > 0.5 and more <= 2 and best.errors_from(other) > FAIR_SHARE
            )
        is_near = score(best) - score(other) < CONTENDING * best.likelihood.dispersion
        return is_near and not choices.lacking(other.spec)

    return [best, *filter(contends, candidates[1:])][:MOST_CONTENDERS]


def is_resolved(best: Candidate, other: Candidate) -> bool:
    """Whether the sampling resolves the drift of the `other`, as an alternative to the `best`.

    The rate of a mirror image is 1/θ. So a θ that may be zero has one of any rate, which says nothing.
    """
    if other.rate <= max(LOST_RATE, best.rate):
        return True
    axis, is_image = best.params.theta_axis(), other.spec == best.spec and not best.spec.is_sum
    lowest = best.steps * np.exp(-OPEN_GAP * np.sqrt(axis @ best.covariance @ axis))
    return is_image and lowest > 1 / (2 * LOST_RATE)


def shortlist(found: Selection, choices: Choices) -> list[Candidate]:
    """Those that may win on the samples: the contenders, the mirror images and simpler forms."""
    if not found.candidates:
        return []
    best, *finalists = found.candidates
    likelihood = best.likelihood

    def may_win(other: Candidate) -> bool:
        if other.rate > 2 * LOST_RATE:  # at 2, the trapezoid rule stands for an infinite rate
            return False
        gap = best.evidence - other.evidence - PRICE * (best.spec.size - other.spec.size)
        errors = likelihood.count * (_step_error(best) ** 2 + _step_error(other) ** 2)
        is_near = gap < CONTENDING * likelihood.dispersion + errors + likelihood.slack
        return gap < -TIE or (is_near and is_resolved(best, other))

    near = contenders(found.candidates, choices)[1:]
    images = [c for c in finalists if c.spec == best.spec]
    smaller = [c for c in (*finalists, *found.others) if c.spec.size < best.spec.size]
    plain = [c for c in smaller if c.spec.is_plain]
    simpler = [
        c if c in finalists else polish([c], choices.smoothing is None)[0]
        for c in dict.fromkeys([*smaller[:1], *plain[:1]])
    ]
    listed = [best, *filter(may_win, dict.fromkeys([*images, *near, *simpler]))]
    if found.wider:
        listed += [c for c in contenders(found.wider, choices) if c.spec.is_sum]
    return listed[: MOST_CONTENDERS + 1]


def descend(
    likelihood: Likelihood,
    starts: Params,
    weights: Float[Array, "M W"],
    noisy: Bool[Array, "*M"],
    tolerance: float,
    **options: Any,
) -> Solution:
    """Fit the curves with the noise held, then free it. So a start stays in its basin."""
    held = starts.free(False, noisy)._replace(noise=filled(starts.noise, False))
    first = likelihood.minimise(starts, weights, held, likelihood.tolerances.held)
    free = starts.free(True, noisy)
    ends = likelihood.minimise(first.parameters, weights, free, tolerance, **options)
    return ends._replace(evaluations=ends.evaluations + first.evaluations)


def minima(
    likelihood: Likelihood,
    starts: Iterable[Params],
    weights: Float[Array, " W"],
    choices: Choices,
    admits: Callable[[Params], bool] = lambda _: True,
    bar: float = np.inf,
    are_near: bool = False,
) -> list[Candidate]:
    """The best few that each batch of `starts` leads to."""
    batches = alike(map(likelihood.adopted, starts), lambda start: start)
    given = weights, choices, admits, bar, are_near
    return [c for batch in batches for c in _of_batch(likelihood, batch, *given)]


def _of_batch(
    likelihood: Likelihood,
    starts: list[Params],
    weights: Float[Array, " W"],
    choices: Choices,
    admits: Callable[[Params], bool],
    bar: float,
    are_near: bool,
) -> list[Candidate]:
    specs, rows = [choices.spec_of(s) for s in starts], np.tile(weights, (len(starts), 1))
    noisy, tolerance = np.array([s.fits_noise for s in specs]), likelihood.tolerances.search
    batch, tolerance = stack(starts), tolerance / likelihood.count
    if are_near:
        ends = likelihood.minimise(batch, rows, batch.free(True, noisy), tolerance, bar)
    else:
        ends = descend(likelihood, batch, rows, noisy, tolerance, bar=bar)

    def priced(pair: tuple[Solution, Spec]) -> float:
        return likelihood.count * pair[0].value + price_of(likelihood, pair[1], pair[0].parameters)

    def is_allowed(params: Params) -> bool:
        return admits(params) and likelihood.admits(params)

    pairs, basins = zip(unstack(ends), specs, strict=True), Basins()
    with np.errstate(all="ignore"):
        finite = (pair for pair in pairs if np.isfinite(pair[0].value))
        sound = sorted((pair for pair in finite if is_allowed(pair[0].parameters)), key=priced)
    ended = [pair for pair in sound if pair[0].status == Status.CONVERGED] or sound[:1]
    ended.sort(key=lambda pair: not likelihood.sees(pair[0].parameters))
    kept = [(end, spec, weights) for end, spec in ended if basins.add(spec, end.parameters)]
    # The mirror images of the best and the plainest form stay, however far behind they are.
    always = [row for row in kept[KEPT:] if row[1] == kept[0][1] or row[1].is_plain]
    return candidates_at(likelihood, kept[:KEPT] + always[:MOST_CONTENDERS])


def common_weights(
    likelihood: Likelihood, choices: Choices, like: Candidate | None = None
) -> Float[Array, " W"]:
    """The one smoothing under which minima are compared: that of `like`, or next to none."""
    strength = like.weights * like.likelihood.count if like else PILOT_STRENGTH
    strength = np.where(strength == 0, PILOT_STRENGTH, strength)  # of a curve with a formula
    weights = np.full(likelihood.quadrature.penalties, strength) / likelihood.count
    weights = np.maximum(weights, likelihood.least_weights)
    return (weights if choices.smoothing is None else choices.smoothing) * likelihood.smoothed


def select(
    likelihood: Likelihood,
    starts: Iterable[Params],
    choices: Choices,
    admits: Callable[[Params], bool] = lambda _: True,
    like: Candidate | None = None,
    bar: float = np.inf,
    are_near: bool = False,
    further: Callable[[Candidate], Iterable[Params]] = lambda _: (),
) -> Selection:
    """Minimise from the `starts`, and from any `further` ones that the best of those calls for.

    Unless they `are_near` their minima, the curves are fitted first. Ends that are not admitted do
    not count, and the search ends early unless one comes near the cost `bar`.
    """
    weights = common_weights(likelihood, choices, like)
    pool = ranked(minima(likelihood, starts, weights, choices, admits, bar, are_near), choices)
    if pool and min(c.value for c in pool) > bar + CONTENDING / likelihood.count:
        return Selection(pool[:1], [])
    if pool:
        bar = pool[0].value + CONTENDING / likelihood.count
        more = minima(likelihood, further(pool[0]), weights, choices, admits, bar)
        pool = ranked(pool + more, choices)
    return decided(pool, choices)


def _basins(pool: list[Candidate], spec: Spec, known: list[Candidate]) -> list[Candidate]:
    return [c for c in [c for c in pool if c.spec == spec][:MOST_CONTENDERS] if c not in known]


def decided(pool: list[Candidate], choices: Choices) -> Selection:
    """Those of a ranked `pool` that may win, and the other basins of the best, each under its own
    smoothing.
    """
    if not pool or choices.lacking(pool[0].spec):
        return Selection([], [])
    finalists = contenders(pool, choices)
    finalists += _basins(pool, pool[0].spec, finalists)
    likelihood = pool[0].likelihood
    # Where formulas are to take the splines' place, those need only settle the form.
    is_draft = likelihood is likelihood.unconstrained and choices.constraint is not None
    is_settled = is_draft and len({c.spec for c in finalists}) == 1
    found = finalists
    if not is_settled:
        batches = alike(finalists, lambda c: c.params)
        found = ranked(
            (c for own in batches for c in polish(own, choices.smoothing is None)), choices
        )
        if found[0].spec != pool[0].spec and (images := _basins(pool, found[0].spec, finalists)):
            finalists += images
            found = ranked(found + polish(images, choices.smoothing is None), choices)
    others = {c.spec: c for c in pool[::-1] if not choices.lacking(c.spec)}
    for c in finalists:
        others.pop(c.spec, None)
    anchor = next(c for c in finalists if c.spec == found[0].spec)
    decisions = [between(found[0], c) for c in found[1:]]
    decisions += [between(anchor, c) for c in [*others.values()][::-1]]
    return Selection(found, decisions, others=[c for c in pool if c not in finalists])
