"""The last word: the few best of the moments, on the likelihood of the samples.

It runs under heavy shocks, which have no moments, and where the moments' bias matters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._costs.kalman import shutter_of, stepping_for
from .._model.noise import OrnsteinUhlenbeck
from .._model.params import Params
from .._model.sensor import FILTER_TERMS, Sensor, SensorSpec
from .._model.shocks import HeavyShocks, Shocks
from .._series.chunks import Samples
from .._series.lanes import rms_span
from .._tuning import COARSE_RATE, FAIR_SHARE, FIRST_NOISE_SHARE, HOPEFUL, LOST_RATE, PRICE, TIE
from .blocks import Blocks, Plan, lanes_within
from .candidates import Basins, Candidate, polish
from .choices import Choices
from .constrained import constrained
from .decisions import Decision, between
from .euler import shows_steps, try_euler
from .grid import search
from .heavy import shocks_for
from .likelihood import FILTERS_BIAS, trapezoid_bias
from .on_moments import Proposal, in_named_basin, required
from .residuals import seems_heavy
from .sample_likelihood import SampleLikelihood
from .select import Selection, common_weights, contenders, minima, ranked, shortlist
from .spectral_likelihood import SpectralLikelihood
from .starts import with_filter


class Outcome(NamedTuple):
    """`kalman` is "used", "failed", "needless" or, if it would have mattered, "skipped".

    `nearby` is the search on the spectra that came last. On those, the best fit is `sensed`.
    """

    found: Selection
    kalman: str
    nearby: Proposal
    sensed: Params


def _standard_error(candidate: Candidate) -> float:
    """The smaller relative error of θ and of the drift, since the bias falls on both."""
    params, quadrature = candidate.params, candidate.likelihood.quadrature
    of_drift = candidate.drift_error(candidate.covariance) ** 2
    size = quadrature.weights @ (quadrature.u @ params.splines.velocity) ** 2
    of_theta = params.theta_axis() @ candidate.covariance @ params.theta_axis()
    return float(np.sqrt(min(of_theta or np.inf, of_drift / max(size, 1e-300))))


def is_biased(candidate: Candidate) -> bool:
    """Whether it has a bias that matters, and that the Kalman filter would remove.

    Less than the filter's own never counts, or a long, clean record would always pay for it.
    """
    bias = sum(candidate.bias)
    return bias > FILTERS_BIAS and bias > FAIR_SHARE * _standard_error(candidate)


def _without_kalman(best: Candidate) -> str:
    return "skipped" if is_biased(best) else "needless"


def _as_proposed(proposal: Proposal, decisions: Sequence[Decision] = ()) -> Outcome:
    found = proposal.found._replace(decisions=[*proposal.found.decisions, *decisions])
    return Outcome(found, _without_kalman(proposal.best), proposal, proposal.best.params)


def _needs_kalman(proposal: Proposal, samples: Samples, choices: Choices) -> bool:
    """A Kalman filter cannot leave out the frequencies that the caller has."""
    if not proposal.has_windows or (choices.scheme == "euler" and choices.noise):
        return True
    if choices.kalman is not None:
        return choices.kalman
    if choices.sensor_spec.has_edge:
        return False
    best, *rivals = shortlist(proposal.found, choices)
    is_contested = any(
        r.rate > COARSE_RATE and abs(r.evidence - best.evidence) > TIE for r in rivals
    )
    if is_contested and not best.likelihood.sensor_spec.has_edge:
        return True  # where a drift acts within a step, the moments cannot rank it
    if 2 * best.likelihood.count < samples.samples:  # gaps may leave few windows
        scored = lanes_within(proposal.moments.grid, samples, Plan())[0].scored.sum()
        return 2 * best.likelihood.count < scored or is_biased(best)
    return is_biased(best)


class _Filtering:
    """The samples, under whichever filter some starts need. The filter only ever gets finer."""

    def __init__(
        self,
        proposal: Proposal,
        samples: Samples,
        choices: Choices,
        tick: Callable[[], object],
        by_kalman: bool,
    ) -> None:
        best, self.choices, self.tick = proposal.best, choices, tick
        self.basis, scheme = proposal.moments.grid, choices.scheme or best.likelihood.scheme
        self.plan, self.samples = Plan(scheme=scheme, sensor_spec=choices.sensor_spec), samples
        if best.likelihood.sensor_spec.has_edge:
            spectra = best.likelihood.unconstrained
            assert isinstance(spectra, SpectralLikelihood)
            self.samples, undone = spectra.floored(best.params._replace(formula=None), samples)
            self.plan = self.plan._replace(sensor_spec=SensorSpec(), undone=undone)
        self.lanes, self.nodes = lanes_within(self.basis, self.samples, Plan())
        self.hides_noise = by_kalman and (
            samples.uneven or best.rate > COARSE_RATE
        )  # of the sensor, from moments
        self.by_kalman, self.bias = by_kalman, best.likelihood.bias
        self.latest: SampleLikelihood | None = None

    def start_from(self, candidate: Candidate) -> Params:
        """No frequency can be left out of a sample. Free terms correct a filter that is undone."""
        params = candidate.params
        if candidate.likelihood.sensor_spec.has_edge:
            return with_filter(params._replace(sensor=Sensor(params.sensor.sd)), FILTER_TERMS)
        return params

    def _kalman_plan(self, starts: Sequence[Params]) -> Plan:
        """One that suits the first start, and has the others within its range."""
        span, plan = rms_span(self.lanes.spans), self.plan
        first, *others = (self.nodes.rate(start.splines) for start in starts)
        rate = max([first, 1e-9, *(other * COARSE_RATE / LOST_RATE for other in others)])
        shutter = shutter_of(float(plan.sensor_spec.exposure), self.lanes.spans is None)
        share, is_euler = self.nodes.noise_share(starts[0].sensor), plan.scheme == "euler"
        stepping = stepping_for(rate * span, share, is_euler, shutter, self.basis.order)
        is_finer = True
        if plan.stepping and stepping.substeps <= plan.stepping.substeps:
            stepping, is_finer = plan.stepping, False
        longest = max(stepping.substeps * LOST_RATE / rate, span)
        # Under a slower drift, pauses that began the filter anew may be steps after all.
        spans = np.ones(1) if self.lanes.spans is None else self.lanes.spans
        regained = np.mean((spans > plan.longest) & (spans < longest / 2))
        if is_finer or regained > FILTERS_BIAS:
            return plan._replace(stepping=stepping, longest=longest)
        return plan

    def likelihood(
        self, starts: Sequence[Params], shocks: Shocks | HeavyShocks
    ) -> SampleLikelihood:
        self.plan, old = self._kalman_plan(starts) if self.by_kalman else self.plan, self.latest
        if old is None or old.blocks.plan is not self.plan:
            blocks = Blocks(self.basis, self.samples, self.plan)
        elif old.shocks.size == shocks.size:
            return old
        else:
            blocks = old.blocks
        self.latest = SampleLikelihood(blocks, shocks, self.bias, self.choices.seed, self.tick)
        return self.latest

    def shocks_at(self, params: Params) -> tuple[Shocks | HeavyShocks, list[Decision]]:
        """Those that suit its errors."""
        likelihood = self.likelihood([params], params.shocks)
        errors, flags = likelihood.errors(likelihood.adopted(params))
        if not (flags.scored.any() and np.isfinite(np.array(errors)[:, flags.scored]).all()):
            return Shocks(), []
        return shocks_for(errors, flags, required=self.choices.shocks == "heavy")

    def joined_by(self, pool: list[Candidate], rival: Candidate, start: Params) -> list[Candidate]:
        """A ranked `pool`, with the end of the `start`. It keeps the smoothing of the `rival`."""
        assert self.latest is not None
        allowed, bar = constrained(self.latest, self.choices.constraint), np.inf
        if pool:
            best, spec = pool[0], self.choices.spec_of(start)
            start = start._replace(shocks=best.params.shocks)
            lead = max(PRICE * (best.spec.size - spec.size), 0) + max(best.occam - rival.occam, 0)
            bar = best.value + (HOPEFUL + lead) / allowed.count
        weights = common_weights(allowed, self.choices, rival)
        ends = minima(allowed, [start], weights, self.choices, bar=bar, are_near=True)
        return ranked(pool + ends, self.choices)

    def fitted(
        self,
        rivals: Sequence[Candidate],
        shocks: Shocks | HeavyShocks,
        spare: Sequence[Candidate] = (),
    ) -> Selection:
        """The `spare` ones may be mirror images of the winner. It may also need a finer filter."""
        starts = [self.start_from(rival) for rival in rivals]
        likelihood, pool = self.likelihood(starts, shocks), list[Candidate]()
        for rival, start in zip(rivals, starts, strict=True):
            pool = self.joined_by(pool, rival, start)
        if not pool:
            return Selection([], [])
        if pool[0].spec != rivals[0].spec:
            tried, spec = Basins([*rivals, *pool]), pool[0].spec
            for image in (c for c in spare if c.spec == spec and c.rate < LOST_RATE):
                if tried.add(spec, image.params):
                    (image,) = polish([image], self.choices.smoothing is None)
                    pool = self.joined_by(pool, image, self.start_from(image))
        if self.choices.noise is None and self.hides_noise:
            self.hides_noise = False
            pool = self.joined_by(pool, pool[0], _with_other_sensor(pool[0]))
        if self.likelihood([pool[0].params], shocks) is not likelihood:
            finer = self.fitted(contenders(pool, self.choices), shocks)
            if finer.candidates:
                return finer
        return Selection(pool, [between(pool[0], other) for other in pool[1:]])


def _with_other_sensor(candidate: Candidate) -> Params:
    """With measurement noise if it has none, and without if it has."""
    share = 0 if candidate.spec.fits_noise else FIRST_NOISE_SHARE / 30
    sd, params = candidate.likelihood.quadrature.sensor_with(share).sd, candidate.params
    return params._replace(sensor=params.sensor._replace(sd=sd))


def _as_euler_steps(found: Selection, samples: Samples, choices: Choices) -> Selection:
    """Measurement noise, heavy shocks and gaps hide such steps from the lags."""
    best = found.candidates[0]
    if best.likelihood.scheme == "euler" or not shows_steps(best):
        return found
    noise, sensor = OrnsteinUhlenbeck(best.params.log_theta), Sensor(best.params.sensor.sd)
    return try_euler(found, [best.params._replace(noise=noise, sensor=sensor)], samples, choices)


def _may_be_heavy(proposal: Proposal, choices: Choices) -> bool:
    """Without windows there are no residuals yet, and behind an edge some of each is made up."""
    if choices.shocks is not None:
        return choices.shocks == "heavy"
    has_edge = proposal.best.likelihood.sensor_spec.has_edge
    return not proposal.has_windows or has_edge or seems_heavy(proposal.best)


def _at_strength(
    proposal: Proposal, filtering: _Filtering, shocks: HeavyShocks, choices: Choices
) -> Proposal:
    """After a second search, on spectra in which each sample counts by its foreseen strength."""
    spectra, best = proposal.spectra, proposal.best
    if spectra is None or not spectra.can_be_whitened:
        return proposal
    likelihood = filtering.likelihood([best.params], shocks)
    spectra = spectra.whitened(best.params, likelihood.strength(likelihood.adopted(best.params)))
    found = search(spectra, choices._replace(filters=proposal.has_windows))
    if not (found := in_named_basin(found, choices)).candidates:
        return proposal
    found = found._replace(decisions=proposal.found.decisions + found.decisions)
    return proposal._replace(found=found, spectra=spectra, grid=found.everything)


def refine(
    proposal: Proposal, samples: Samples | None, choices: Choices, tick: Callable[[], object]
) -> Outcome:
    """If the filter finds no minimum within its range, the `proposal` stands."""
    if samples is None:
        return _as_proposed(proposal)
    is_needed, may_be_heavy = (
        _needs_kalman(proposal, samples, choices),
        _may_be_heavy(proposal, choices),
    )
    if not (is_needed or may_be_heavy):
        return _as_proposed(proposal)
    first = proposal.best
    if (choices.scheme or first.likelihood.scheme) == "euler":
        choices = choices._replace(hidden=("ou",), noise=choices.noise or False)
    filtering = _Filtering(proposal, samples, choices, tick, is_needed)
    shocks, of_shocks = (
        filtering.shocks_at(filtering.start_from(first)) if may_be_heavy else (Shocks(), [])
    )
    if not (is_needed or shocks.is_heavy):
        return _as_proposed(proposal, of_shocks)

    nearby = proposal
    if isinstance(shocks, HeavyShocks) and shocks.wanders:
        nearby = _at_strength(proposal, filtering, shocks, choices)
    found = filtering.fitted(shortlist(nearby.found, choices), shocks, nearby.grid)
    if found.candidates and shocks.is_heavy and samples.uneven:
        # A start that is wrong at the shortest steps passes for heavy tails.
        latest, said = filtering.shocks_at(found.candidates[0].params)
        if not latest.is_heavy:
            of_shocks = said
            found = filtering.fitted(contenders(found.candidates, choices), shocks := latest)
    may_run = choices.kalman is None and not choices.sensor_spec.has_edge
    if may_run and not filtering.by_kalman and found.candidates and is_biased(found[0][0]):
        filtering.by_kalman = True  # heavy shocks have made the errors smaller
        found = filtering.fitted(contenders(found.candidates, choices), shocks)
    if filtering.by_kalman and proposal.has_windows and not _is_valid(found):
        noise = None if choices.scheme == "euler" else choices.noise
        without = refine(proposal, samples, choices._replace(kalman=False, noise=noise), tick)
        return without._replace(kalman="failed")
    best = required(found).candidates[0]
    if not proposal.has_windows or best.params.sensor.sd or shocks.is_heavy:
        found = _as_euler_steps(found, filtering.samples, choices)
    decisions = dict.fromkeys([*nearby.found.decisions, *of_shocks, *found.decisions])
    sensed = first if first.likelihood.sensor_spec.has_edge else found.candidates[0]
    kalman = "used" if filtering.by_kalman else _without_kalman(found.candidates[0])
    return Outcome(Selection(found.candidates, [*decisions]), kalman, nearby, sensed.params)


def _is_valid(found: Selection) -> bool:
    """On data far from the model, extreme curves can lead a Kalman filter out of its range."""
    if not found.candidates or not (best := found.candidates[0]).converged:
        return False
    return best.likelihood.misfit(best.params) < trapezoid_bias(LOST_RATE)
