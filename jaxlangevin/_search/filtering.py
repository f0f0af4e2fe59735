"""Some rivals, each followed to its minimum on the samples under a filter that suits them."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._costs.kalman import shutter_of, stepping_for
from .._likelihoods.blocks import Blocks, Plan, lanes_within
from .._likelihoods.constrained import constrained
from .._likelihoods.likelihood import FILTERS_BIAS
from .._likelihoods.plain_spectra import PlainSpectra
from .._likelihoods.sample_likelihood import SampleLikelihood
from .._model.params import Params
from .._model.sensor import SensorSpec
from .._model.shocks import HeavyShocks, Shocks
from .._series.chunks import Samples
from .._series.lanes import rms_span
from .._tuning import COARSE_RATE, FIRST_NOISE_SHARE, HOPEFUL, LOST_RATE, PARAMETER_PENALTY
from .candidates import Basins, Candidate, polish
from .choices import Choices
from .decisions import Decision, between
from .heavy import shocks_for
from .on_moments import Proposal
from .ranking import contenders, ranked
from .select import Selection, common_weights, minima
from .starts import with_free_filter, with_other_sensor


class Filtering:
    """Unless it goes `by_kalman`, it whitens by the spectrum. The filter only ever gets finer."""

    def __init__(
        self,
        proposal: Proposal,
        samples: Samples,
        choices: Choices,
        tick: Callable[[], object],
        by_kalman: bool,
    ) -> None:
        best, self.choices, self.tick = proposal.best, choices, tick
        self.space, scheme = proposal.space, choices.scheme or best.likelihood.scheme
        self.plan, self.samples = Plan(scheme=scheme, sensor_spec=choices.sensor_spec), samples
        if best.likelihood.sensor_spec.has_edge:
            spectra = best.likelihood.unconstrained
            assert isinstance(spectra, PlainSpectra)
            self.samples, undone = spectra.floored(best.params._replace(formula=None), samples)
            self.plan = self.plan._replace(sensor_spec=SensorSpec(), undone=undone)
        self.lanes, self.nodes = lanes_within(self.space, self.samples, Plan())
        # Uneven or coarse steps can hide measurement noise from the moments.
        self.hides_noise = by_kalman and (samples.uneven or best.rate > COARSE_RATE)
        # Only one variable has a filter from its spectrum.
        self.by_kalman, self.bias = by_kalman or self.nodes.variables > 1, best.likelihood.bias
        self.further, self.stiffening = proposal.further, np.ones(len(best.weights))
        self.latest: SampleLikelihood | None = None

    def start_from(self, candidate: Candidate) -> Params:
        """No frequency can be left out of a sample. Free terms correct a filter that is undone."""
        params = candidate.params
        if candidate.likelihood.sensor_spec.has_edge:
            return with_free_filter(params)
        return params

    def _kalman_plan(self, starts: Sequence[Params]) -> Plan:
        """One that suits the first start, and has the others within its range."""
        span, plan = rms_span(self.lanes.spans), self.plan
        first, *others = (self.nodes.rate(start.splines) for start in starts)
        rate = max([first, 1e-9, *(other * COARSE_RATE / LOST_RATE for other in others)])
        shutter = shutter_of(float(plan.sensor_spec.exposure), self.lanes.spans is None)
        share, is_euler = self.nodes.noise_share(starts[0].sensor), plan.scheme == "euler"
        stepping = stepping_for(
            rate * span, share, is_euler, shutter, self.nodes.order, self.nodes.variables
        )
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
            blocks = Blocks(self.space, self.samples, self.plan)
        elif old.shocks.size == shocks.size:
            return old
        else:
            blocks = old.blocks
        self.latest = SampleLikelihood(blocks, shocks, self.bias, self.choices.seed, self.tick)
        return self.latest

    def shocks_at(self, candidate: Candidate) -> tuple[Shocks | HeavyShocks, list[Decision]]:
        """Those that suit its errors."""
        params = self.start_from(candidate)
        likelihood = self.likelihood([params], params.shocks)
        each = likelihood.errors(likelihood.adopted(params))
        for errors, flags in each:
            if not (flags.scored.any() and np.isfinite(np.array(errors)[:, flags.scored]).all()):
                return Shocks(), []
        return shocks_for(each, required=self.choices.shocks == "heavy")

    def strength_at(self, params: Params, shocks: HeavyShocks) -> Float[Array, " samples"]:
        likelihood = self.likelihood([params], shocks)
        return likelihood.strength(likelihood.adopted(params))

    def _joined_by(self, pool: list[Candidate], rival: Candidate, start: Params) -> list[Candidate]:
        """A ranked `pool`, with the end of the `start`.

        One that takes the lead is followed to its very end, under the smoothing that suits the
        samples. Any other has that of its `rival` on the moments, changed as the leader's was.
        """
        assert self.latest is not None
        allowed, bar = constrained(self.latest, self.choices.constraint), np.inf
        if pool:
            best, spec = pool[0], self.choices.spec_of(start)
            start = start._replace(shocks=best.params.shocks)
            lead = max(PARAMETER_PENALTY * (best.spec.size - spec.size), 0)
            lead += max(best.occam - rival.occam, 0)
            bar = best.value + (HOPEFUL + lead) / allowed.count
        weights = common_weights(allowed, self.choices, rival)
        if not isinstance(rival.likelihood.unconstrained, SampleLikelihood):
            weights = weights * self.stiffening
        ends = minima(allowed, [start], weights, self.choices, bar=bar, are_near=True)
        if ends and ends[0].converged and ranked(pool + ends, self.choices)[0] is ends[0]:
            ends = polish(ends, self.choices.smoothing is None)
            self.stiffening *= np.divide(ends[0].weights + 1e-300, weights + 1e-300)
        return ranked(pool + ends, self.choices)

    def fitted(self, rivals: Sequence[Candidate], shocks: Shocks | HeavyShocks) -> Selection:
        """If the winner needs a finer filter, those that may yet win are fitted again under it."""
        starts = [self.start_from(rival) for rival in rivals]
        likelihood, pool = self.likelihood(starts, shocks), list[Candidate]()
        for rival, start in zip(rivals, starts, strict=True):
            pool = self._joined_by(pool, rival, start)
        if not pool:
            return Selection([], [])
        explored = Basins()
        while explored.add(pool[0].spec, pool[0].params):
            for start in self.further(pool, self.choices):
                pool = self._joined_by(pool, best := pool[0], start)
                if pool[0].spec != best.spec:
                    break
        if self.choices.noise is None and self.hides_noise:
            self.hides_noise = False
            best, share = pool[0], FIRST_NOISE_SHARE / 30
            start = with_other_sensor(best.likelihood.quadrature, best.params, share)
            pool = self._joined_by(pool, best, start)
        if self.likelihood([pool[0].params], shocks) is not likelihood:
            finer = self.fitted(contenders(pool, self.choices), shocks)
            if finer.candidates:
                return finer
        return Selection(pool, [between(pool[0], other) for other in pool[1:]])
