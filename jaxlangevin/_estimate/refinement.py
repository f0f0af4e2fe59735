"""The search on the samples, from the few candidates of the moments that may win.

It runs under heavy shocks, which have no moments, and where the moments' bias matters.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._costs.kalman import shutter_of, stepping_for
from .._costs.quadrature import Quadrature
from .._model.noise import OrnsteinUhlenbeck
from .._model.params import Params
from .._model.sensor import FILTER_TERMS, SHARP, Sensor, SensorSpec
from .._model.shocks import HeavyShocks, Shocks
from .._series.chunks import Samples
from .._series.lanes import Lanes, rms_span
from .._solve.lbfgs import Status
from .._tuning import (
    COARSE_RATE,
    CONTENDING,
    FAIR_SHARE,
    LOST_RATE,
    MAX_NOISE_SHARE,
    MOST_CONTENDERS,
)
from .blocks import Blocks, Plan, lanes_within
from .candidates import Basins, Candidate
from .choices import Choices, Spec
from .constrained import constrained
from .decisions import Decision
from .euler import shows_steps, try_euler
from .heavy import shocks_for
from .likelihood import FILTERS_BIAS, trapezoid_bias
from .moves import Moves, with_filter
from .proposal import Proposal, required
from .residuals import seems_heavy, unexplained
from .sample_likelihood import SampleLikelihood
from .select import Selection, contenders, select

MOST_ROUNDS = 3
"""Each fits the samples, and then asks whether the filter, the shocks and the noise still suit."""


class Outcome(NamedTuple):
    """`kalman` is "used", "failed", "needless" or, if it would have mattered, "skipped".

    `sensed` has the sensor's filter, which the Kalman stage undoes and does not fit.
    """

    found: Selection
    kalman: str
    sensed: Candidate | None


def _standard_error(candidate: Candidate) -> float:
    """The smaller relative error of θ and of the drift, since the bias falls on both."""
    params, quadrature = candidate.params, candidate.likelihood.quadrature
    of_drift = candidate.drift_error(candidate.covariance) ** 2
    size = quadrature.weights @ (quadrature.u @ params.splines.velocity) ** 2
    of_theta = params.theta_axis() @ candidate.covariance @ params.theta_axis()
    return float(np.sqrt(min(of_theta or np.inf, of_drift / max(size, 1e-300))))


def is_biased(candidate: Candidate) -> bool:
    """Whether it has a bias that matters, and that the Kalman filter would remove.

    Less than the filter's own never counts, or a long, clean record would always pay for it. And
    substeps cannot help where the noise's memory is far below the samples' own step.
    """
    step, noise, breaks = candidate.bias
    bias = noise + breaks + step * (candidate.steps > 0.5)
    return bias > FILTERS_BIAS and bias > FAIR_SHARE * _standard_error(candidate)


def _unrefined(found: Selection) -> Outcome:
    best = found.candidates[0]
    is_rough = is_biased(best) or (best.rate > COARSE_RATE and best.steps <= 0.5)
    return Outcome(found, "skipped" if is_rough else "needless", best)


class _Refinement:
    """`best` is the preferred candidate so far; at first, that of the record's own moments."""

    def __init__(
        self, proposal: Proposal, samples: Samples, choices: Choices, tick: Callable[[], object]
    ) -> None:
        self.proposal, self.samples, self.tick = proposal, samples, tick
        self.first = self.best = self.sensed = proposal.found and proposal.found.candidates[0]
        self.decisions: list[Decision] = [*proposal.found.decisions] if proposal.found else []
        self.scheme = choices.scheme or (
            self.first.likelihood.scheme if self.first else "continuous"
        )
        if self.scheme == "euler":
            choices = choices._replace(hidden=("ou",), noise=choices.noise or False)
        self.choices, self.basis = choices, proposal.moments.grid
        self.spec, self.undone, self.starts = choices.sensor_spec, SHARP, proposal.starts
        self.has_edge = bool(self.first and self.first.likelihood.sensor_spec.has_edge)
        if self.first and self.has_edge:
            # No frequency can be left out of a sample. Free terms correct what is undone.
            spectra: Any = self.first.likelihood.unconstrained
            self.samples, self.undone = spectra.floored(
                self.first.params._replace(formula=None), samples
            )
            self.spec = SensorSpec()
            sharp = (p._replace(sensor=Sensor(p.sensor.sd)) for p in self.starts)
            self.starts = [with_filter(p, FILTER_TERMS) for p in sharp]
        self.shocks: Shocks | HeavyShocks = Shocks()
        self.likelihood: SampleLikelihood | None = None
        self.tried = Basins()
        self.expanded: set[Spec] = set()
        self.plan: Any = None
        self.may_be_stepped = self.scheme == "continuous"

    @cached_property
    def _lanes(self) -> tuple[Lanes, Quadrature]:
        return lanes_within(self.basis, self.samples, Plan())

    def wants_kalman(self) -> bool:
        best, choices, samples = self.best, self.choices, self.samples
        if best is None or (self.scheme == "euler" and choices.noise):
            return True
        if choices.kalman is not None:
            return choices.kalman
        if self.has_edge:
            return False
        twice = 2 * best.likelihood.count  # gaps may leave few windows
        is_wasteful = twice < samples.samples and twice < self._lanes[0].scored.sum()
        return best.converged and (is_wasteful or is_biased(best))

    def _kalman_plan(self) -> Plan:
        """One that suits the first start, and has the others within its range.

        It never shrinks, so that it is compiled but once or twice.
        """
        lanes, quadrature = self._lanes
        long = rms_span(lanes.spans)
        first, *others = [quadrature.rate(p.splines) for p in self.starts] or [0.0]
        rate = max([first, *(other * COARSE_RATE / LOST_RATE for other in others)])
        share = quadrature.noise_share(self.starts[0].sensor) if self.starts else 0.0
        shutter = shutter_of(float(self.spec.exposure), lanes.spans is None)
        stepping = stepping_for(
            rate * long, share, self.scheme == "euler", shutter, self.basis.order
        )
        longest = max(stepping.substeps * LOST_RATE / rate, long) if rate else 4 * long
        if self.plan and stepping.substeps <= self.plan.stepping.substeps:
            stepping, longest = self.plan.stepping, self.plan.longest
        return Plan(stepping, longest, self.scheme, self.spec, self.undone)

    def _suited(self) -> SampleLikelihood:
        """The likelihood for the starts and the shocks as they now are."""
        plan, old = self._kalman_plan(), self.likelihood
        is_same = old is not None and plan[:3] == old.blocks.plan[:3]
        if old and is_same and old.shocks.size == self.shocks.size:
            return old
        blocks = old.blocks if old and is_same else Blocks(self.basis, self.samples, plan)
        self.plan = plan
        self.likelihood = SampleLikelihood(blocks, self.shocks, self.choices.seed, self.tick)
        return self.likelihood

    def _with_likeliest_noise(self, start: Params) -> Params:
        """A copy cannot show the sensor's noise, which at the shortest steps is all there is."""
        likelihood = self.likelihood or self._suited()

        def cost(params: Params) -> float:
            errors, flags = likelihood.errors(likelihood.adopted(params))
            e, slopes = (np.asarray(part)[flags.scored] for part in errors)
            with np.errstate(all="ignore"):
                return np.nan_to_num(np.log(np.mean(e**2)) / 2 - np.log(slopes).mean(), nan=np.inf)

        return min(Moves(likelihood, self.choices).noises(start), key=cost)

    def choose_shocks(self) -> None:
        """For the errors of the best model so far."""
        is_suspect = self.best is None or self.has_edge or self.shocks.is_heavy
        wanted = self.choices.shocks
        if wanted == "normal" or not (wanted or is_suspect or seems_heavy(self.best)):  # type: ignore[arg-type]
            return
        likelihood = self.likelihood or self._suited()
        errors, flags = likelihood.errors(likelihood.adopted(self.starts[0]))
        if flags.scored.any() and np.isfinite(np.array(errors)[:, flags.scored]).all():
            self.shocks, decisions = shocks_for(errors, flags, bool(wanted))
            self.decisions = [d for d in self.decisions if d.subject != "shocks"] + decisions

    def _searched(self, likelihood: SampleLikelihood) -> Selection:
        """Only the Kalman stage has moves of its own, since its cause has blurred the moments."""
        moves = Moves(likelihood, self.choices)

        is_blind = self.first is None  # or else, what its bias has hidden from the moments:
        may_hide_noise = is_blind or self.first.rate > COARSE_RATE  # type: ignore[union-attr]
        may_hide_basin = is_blind or self.first.noise_share > MAX_NOISE_SHARE  # type: ignore[union-attr]

        def neighbours(candidate: Candidate) -> Iterator[Params]:
            if lacking := self.choices.lacking(candidate.spec):
                yield from moves.additions(candidate, lacking[0])
            elif candidate.spec not in self.expanded:
                self.expanded.add(candidate.spec)
                is_alone = len(self.tried.places[candidate.spec]) < 2
                if may_hide_basin and is_alone and not self.choices.theta_start:
                    yield from moves.exchanges(candidate)
                for start in moves.noisier(candidate) if may_hide_noise else ():
                    yield from [start] * (self.choices.spec_of(start) not in self.expanded)

        theta = self.choices.theta_start
        spread = (
            [theta] if theta else np.geomspace(1, max(moves.quadrature.taylor_squared(), 30), 4)
        )
        starts = self.starts or [*moves.firsts(spread)]
        for start in map(likelihood.adopted, starts):
            self.tried.add(self.choices.spec_of(start), start)
        allowed = constrained(likelihood, self.choices.constraint)
        found = select(allowed, starts, self.choices, neighbours, like=self.best)
        best = next(iter(found.candidates), None)
        was_hidden = best and (is_blind or best.params.sensor.sd or self.shocks.is_heavy)
        if best and was_hidden and self.may_be_stepped and shows_steps(best):
            self.may_be_stepped = False  # the test is made once
            one = best.params._replace(noise=OrnsteinUhlenbeck(best.params.log_theta))
            sensor = Sensor(one.sensor.sd)
            found = try_euler(found, [one._replace(sensor=sensor)], self.samples, self.choices)
        return found

    def _reselect_noise(self, best: Candidate) -> list[Params]:
        """Starts in other forms, from spectra that are made to agree with the best's residuals."""
        choices, stride = self.choices, self.proposal.stride
        if choices.hidden is not None or choices.theta_start or self.scheme == "euler":
            return []
        choices = choices._replace(filters=not self.has_edge and self.first is not None)
        if self.proposal.spectral is None:
            is_coloured = unexplained(best) > CONTENDING
            return [*Moves(best.likelihood, choices).everywhere(best)] * is_coloured
        spectral, start = self.proposal.spectra_around(best, self.samples, choices.filters)
        moves = Moves(spectral, choices)
        found = select(spectral, [start], choices, moves.everywhere, moves.admits).candidates
        starts = []
        for other in (
            c.params.in_steps_of(1 / stride) for c in found and contenders(found, choices)
        ):
            terms = (other if choices.filters else best.params).sensor.filter
            other = other._replace(sensor=Sensor(other.sensor.sd, terms), shocks=best.params.shocks)
            if self.tried.add(self.choices.spec_of(other), other):
                starts.append(other)
        return starts[: MOST_CONTENDERS - 1]

    def run(self) -> Selection | None:
        """None if the moments will do."""
        found = None
        if self.starts and self.first is None and self.choices.noise is not False:
            self.starts = [*map(self._with_likeliest_noise, self.starts)]
        if self.starts:
            self.choose_shocks()
        for remaining in reversed(range(MOST_ROUNDS)):
            if not (self.shocks.is_heavy or self.wants_kalman()):
                return None
            if not (latest := self._searched(likelihood := self._suited())).candidates:
                return found or latest
            found, self.best = latest, latest.candidates[0]
            self.likelihood = likelihood = self.best.likelihood.unconstrained  # type: ignore[assignment]
            self.scheme, self.starts = (
                likelihood.scheme,
                [c.params for c in contenders(found[0], self.choices)],
            )
            for candidate in found.candidates:
                self.tried.add(candidate.spec, candidate.params)
            self.decisions += found.decisions
            # A likelihood that is too rough for a search to end cannot rank other forms.
            if not remaining or self.best.status == Status.STEP_LIMIT:
                break
            self.choose_shocks()
            self.starts += (others := self._reselect_noise(self.best))
            if not others and self._suited() is likelihood:
                break
        return found


def refine(
    proposal: Proposal, samples: Samples | None, choices: Choices, tick: Callable[[], object]
) -> Outcome:
    """If the Kalman stage does not converge within its filter's range, it is left out."""
    if samples is None:
        return _unrefined(proposal.found)  # type: ignore[arg-type]
    stage = _Refinement(proposal, samples, choices, tick)
    found = stage.run()
    if found is None:
        return _unrefined(proposal.found._replace(decisions=stage.decisions))  # type: ignore[union-attr]
    found = found._replace(decisions=list(dict.fromkeys(stage.decisions)))
    best = next(iter(found.candidates), None)
    is_valid = (
        best
        and (best.converged or stage.shocks.is_heavy)
        and best.likelihood.misfit(best.params) < trapezoid_bias(LOST_RATE)
    )
    if is_valid or proposal.found is None:
        return Outcome(required(found), "used", stage.sensed if stage.has_edge else best)
    return _unrefined(proposal.found)._replace(kalman="failed")
