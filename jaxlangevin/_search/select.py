"""From starts to ranked candidates, on any likelihood."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.trees import alike, filled, pick, stack, unstack
from .._likelihoods.likelihood import Likelihood
from .._model.params import Params
from .._solve.batches import Solution
from .._solve.lbfgs import Status
from .._tuning import (
    CONTENDING,
    MOST_CONTENDERS,
    PILOT_STRENGTH,
)
from .candidates import Basins, Candidate, candidates_at, polish
from .choices import Choices, Spec
from .decisions import Decision, between
from .ranking import complexity_penalty, contenders, ranked

KEPT = 8
"""Of the ends of one batch, those that become candidates."""


class Selection(NamedTuple):
    """`candidates` begin with the preferred one. There are none if no start was finite.

    `wider` are those of a search over more forms, on other terms, that ended in the same form.
    `others` are minima that lost too clearly to be given a smoothing of their own.
    """

    candidates: list[Candidate]
    decisions: list[Decision]
    wider: Sequence[Candidate] = ()
    others: Sequence[Candidate] = ()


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


def minimise_curves(likelihood: Likelihood, start: Params, weights: Float[Array, " W"]) -> Solution:
    """Minimise over the drift and the diffusion from one `start`, with its noise held."""
    starts = stack([likelihood.adopted(start)])
    tolerance = likelihood.tolerances.search / likelihood.count
    return pick(likelihood.minimise(starts, weights[None], starts.of_curves(), tolerance), 0)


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

    def penalised(pair: tuple[Solution, Spec]) -> float:
        end, spec = pair
        return likelihood.count * end.value + complexity_penalty(likelihood, spec, end.parameters)

    def is_allowed(params: Params) -> bool:
        return admits(params) and likelihood.admits(params)

    pairs, basins = zip(unstack(ends), specs, strict=True), Basins()
    with np.errstate(all="ignore"):
        finite = (pair for pair in pairs if np.isfinite(pair[0].value))
        sound = sorted((pair for pair in finite if is_allowed(pair[0].parameters)), key=penalised)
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
            (c for batch in batches for c in polish(batch, choices.smoothing is None)), choices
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
