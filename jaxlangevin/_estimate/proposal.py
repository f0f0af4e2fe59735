"""The search over moments: the record's own, or where it has none, those of an even copy."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._costs.quadrature import Quadrature
from .._model.basis import Basis
from .._model.params import Params
from .._model.sensor import Sensor, SensorSpec
from .._moments.compute import moments_on, with_spectra
from .._moments.features import node_sums
from .._moments.moments import WINDOW, Moments
from .._series.chunks import Samples
from .._series.views import in_one_array
from .._tuning import CONTENDING, COPY_HIGHEST, FEWEST_WINDOWS, FILTER_ORDERS, MOST_CONTENDERS
from .blocks import Plan, lanes_within
from .candidates import Candidate, log_thetas
from .choices import Choices
from .constrained import constrained
from .euler import try_euler
from .gridding import gridded, pace_of
from .lag_likelihood import LagLikelihood
from .moves import Moves, with_filter
from .select import Selection, contenders, select
from .spectral_likelihood import SpectralLikelihood, filter_edge


class Data(NamedTuple):
    """`samples` are some or all of the `series` behind the moments, in memory."""

    moments: Moments
    series: Samples | None = None
    samples: Samples | None = None


class Proposal(NamedTuple):
    """What the moments found, if they are the record's own; and the starts that they give.

    `spectral` makes the likelihood of the spectra, if there are any. One of its steps is `stride`
    steps of the record.
    """

    moments: Moments
    found: Selection | None
    starts: list[Params]
    spectral: Callable[[], SpectralLikelihood] | None = None
    stride: int = 1

    def spectra_around(
        self, best: Candidate, samples: Samples | None, filters: bool = True
    ) -> tuple[SpectralLikelihood, Params]:
        """The spectra, made to agree with the residuals of the `best`; and that model on them.

        So they stand for its likelihood nearby, and are far cheaper to search.
        """
        assert self.spectral is not None
        start, seen = best.params.in_steps_of(self.stride), best.periodogram
        if not filters:
            start = start._replace(sensor=Sensor(start.sensor.sd))
        if seen is None or samples is None:
            return self.spectral(), start
        seen = seen._replace(omega=seen.omega * self.stride / pace_of(samples))
        return self.spectral().equalised(start, seen), start


def too_short(basis: Basis, wanted: str, found: float) -> InputError:
    return InputError(
        f"the series is too short between its gaps, or outside the bounds: a fit needs {wanted} "
        f"from {basis.knots[0]:.6g} to {basis.knots[-1]:.6g}, and there are {int(found)}"
    )


def require_windows(moments: Moments) -> None:
    if moments.count < FEWEST_WINDOWS:
        wanted = f"{FEWEST_WINDOWS} stretches of {WINDOW} consecutive samples"
        raise too_short(moments.grid, wanted, moments.count)


def require_noise(quadrature: Quadrature) -> None:
    variance = quadrature.variance()
    if quadrature.bend < 1e-13 * variance or not variance > 0:  # the sums cancel to rounding errors
        raise InputError(
            "the series is too smooth to show any noise from one sample to the next: it is "
            "deterministic or heavily oversampled. If oversampled, thin it with `stride`"
        )


def required(found: Selection) -> Selection:
    if not found.candidates:
        raise InputError(
            "no start gave a finite likelihood; look for spikes or steps in the series"
        )
    return found


def on_lags(moments: Moments, samples: Samples | None, choices: Choices) -> Selection:
    """One OU noise. These moments have no term for measurement noise under Euler steps."""
    is_euler = choices.scheme == "euler" and not choices.noise
    likelihood = LagLikelihood(moments, "euler" if is_euler else "continuous", samples)
    require_noise(likelihood.quadrature)
    steps = None if choices.theta_start is None else [choices.theta_start]

    def search(own: Choices) -> Selection:
        return required(select(likelihood, Moves(likelihood, own).firsts(steps), own))

    quiet = choices._replace(noise=False)
    found = search(quiet if is_euler else choices)
    if choices.noise:
        return found
    starts = [*Moves(likelihood, quiet).firsts(steps)]
    stepped = try_euler(found, starts, samples, quiet)
    if choices.noise is False and stepped.candidates is not found.candidates:
        # A little noise makes continuous data look like Euler steps, whatever the caller says.
        noisy = search(choices._replace(noise=True))
        return found if try_euler(noisy, starts, samples, quiet)[0] is noisy[0] else stepped
    return stepped


def _on_spectra(
    likelihood: SpectralLikelihood, starts: list[Params], choices: Choices
) -> Selection:
    """Any noise, and any sensor. With a `theta_start`, the basin that is nearest to it leads."""
    require_noise(likelihood.quadrature)
    moves = Moves(likelihood, choices)
    found = select(likelihood, starts or moves.firsts(), choices, moves.everywhere, moves.admits)
    if choices.theta_start is None or not found.candidates:
        return found

    def distance(candidate: Candidate) -> float:
        return np.abs(log_thetas(candidate.params.noise) - np.log(choices.theta_start)).min()  # type: ignore[arg-type]

    basins = (c for c in found.candidates if c.spec == found.candidates[0].spec)
    return Selection([min(basins, key=distance)], found.decisions)


def _is_plain(found: Selection) -> bool:
    return not found.candidates or found.candidates[0].spec.is_plain


def _under_constraint(found: Selection, choices: Choices) -> Selection:
    """The splines' minima, each moved to the nearest that the formulas and a held θ allow."""

    def moved(candidates: Sequence[Candidate]) -> Selection:
        first, *others = candidates
        starts = [first.params]
        if choices.constraint.log_theta is not None and first.spec.is_sum:  # type: ignore[union-attr]
            starts += Moves(first.likelihood, choices).firsts([choices.theta_start])  # type: ignore[list-item]

        def hopeful(best: Candidate) -> list[Params]:
            """No formula fits better than the splines did in the same basin. But under much
            noise the splines may have passed over a resonance.
            """
            bar, rest = (
                best.value + CONTENDING * first.likelihood.dispersion / first.likelihood.count,
                others[:],
            )
            others.clear()
            ringing = Moves(first.likelihood, choices).resonances(best)
            return [*(other.params for other in rest if other.value < bar), *ringing]

        likelihood = constrained(first.likelihood, choices.constraint)
        found = select(likelihood, starts, choices, hopeful, like=first)
        return found if found.candidates or not others else moved(others)

    own = moved(found.candidates)
    if not own.candidates and choices.constraint.log_theta is not None:  # type: ignore[union-attr]
        raise InputError(
            "no fit with these parts has its largest at the θ that was given; leave out `theta`, "
            "or name fewer parts in `hidden`"
        )
    forms = [*found.wider[:1], *(c for c in found.wider[1:] if not c.spec.is_plain)]
    wider = moved(forms).candidates if len(forms) > 1 else []
    decisions = [decision for decision in found.decisions if decision.subject != "basin"]
    wider = sorted(wider, key=lambda c: not c.spec.is_plain)
    return Selection(required(own).candidates, decisions + own.decisions, wider)


def _on_moments(data: Data, choices: Choices, progress: bool | None) -> Proposal:
    """One OU noise is fitted to the lags, which gaps and the ends of tracks leave exact."""
    moments, series, samples = data

    def spectral_of(source: Samples | None) -> SpectralLikelihood:
        own = moments if source is None else with_spectra(moments, source, progress)
        spec = choices.sensor_spec
        if choices.hidden is None and not spec.has_edge:
            spec = spec._replace(highest=filter_edge(own))
        return SpectralLikelihood(own, spec, samples)

    def proposal(found: Selection) -> Proposal:
        if choices.constraint:
            found = _under_constraint(found, choices)
        near = contenders(found.candidates, choices)
        near += [c for c in found.wider and contenders(found.wider, choices) if c.spec.is_sum]
        return Proposal(moments, found, [c.params for c in near][:MOST_CONTENDERS], spectral)

    spectral = cache(lambda: spectral_of(samples)) if samples or moments.spectra else None
    plain = Selection([], []) if choices.needs_spectra else on_lags(moments, samples, choices)
    is_euler = choices.scheme == "euler" or any(c.likelihood.scheme == "euler" for c in plain[0])
    if spectral is None or (choices.hidden == ("ou",) and plain.candidates) or is_euler:
        return proposal(plain)
    if (
        choices.plainest != "ou"
        and choices.hidden is None
        and samples
        and choices.kalman is not False
    ):
        # Edges make parts of their own, and no lags tell them apart. So the samples will.
        own = select(spectral(), Moves(spectral(), choices).firsts(), choices)
        if own.candidates and own.candidates[0].is_broken and not spectral().sensor_spec.has_edge:
            return proposal(own)
    wider = _on_spectra(spectral(), starts := [c.params for c in plain.candidates], choices)
    is_open = bool(plain.candidates) and not spectral().sensor_spec.has_edge
    if is_open and samples and not _is_plain(wider) and wider.candidates[0].is_broken:
        # Edges and interpolation make parts of their own, which the lags' residuals lack.
        seen = plain.candidates[0].periodogram
        again = _on_spectra(spectral().equalised(starts[0], seen, 1), starts, choices)  # type: ignore[arg-type]
        wider = again if _is_plain(again) else wider
    if is_open and _is_plain(wider):
        forms = [decision for decision in wider.decisions if decision.subject == "noise"]
        return proposal(Selection(plain.candidates, plain.decisions + forms, wider.candidates))
    if series and samples and series.samples > samples.samples:  # the rest of a long series
        wider = _on_spectra(spectral_of(series), [c.params for c in wider.candidates], choices)
    return proposal(required(wider))


def _refuse_without_windows(basis: Basis, choices: Choices, samples: Samples) -> None:
    whom = "uneven times" if samples.uneven else f"runs of fewer than {WINDOW} consecutive samples"
    for name, is_given, reason in (
        ("inertia", basis.order > 1, "which give it no start"),
        ("kalman=False", choices.kalman is False, "which have no moments"),
        ("max_frequency", choices.sensor_spec.has_edge, "which have no spectrum to cut"),
        (
            'scheme="euler"',
            choices.scheme == "euler" and samples.uneven,
            "since its steps are even",
        ),
    ):
        if is_given:
            raise InputError(f"{name} cannot be combined with {whom}, {reason}")


def _without_windows(moments: Moments, samples: Samples, choices: Choices) -> Proposal:
    """Interpolation acts on the copy as a sensor's filter would, and spoils its upper spectrum."""
    _refuse_without_windows(moments.grid, choices, samples)
    basis, x = moments.grid, in_one_array(samples)
    x, wanted = x[basis.holds(x)], f"{2 * FEWEST_WINDOWS} samples that follow two others"
    if not len(x):
        raise too_short(basis, wanted, 0)
    lanes, quadrature = lanes_within(basis, samples, Plan())
    if lanes.scored.sum() < 2 * FEWEST_WINDOWS:
        raise too_short(basis, wanted, lanes.scored.sum())
    require_noise(quadrature)
    counted = replace(moments, histogram=np.array(2 * [node_sums(basis, x, 0 * x, 0 * x)]))
    copy = gridded(samples, stride := round(pace_of(samples)))
    if (own := moments_on(basis, copy)).count < max(FEWEST_WINDOWS, copy.samples / 4):
        return Proposal(counted, None, [])
    spec = SensorSpec(choices.sensor_spec.exposure / stride, COPY_HIGHEST)
    spectral = SpectralLikelihood(with_spectra(own, copy), spec)
    theta = choices.theta_start and choices.theta_start / stride
    choices = choices._replace(theta_start=theta, filters=False)
    firsts = [with_filter(start, FILTER_ORDERS[0]) for start in Moves(spectral, choices).firsts()]
    found = _on_spectra(spectral, firsts, choices).candidates
    starts = [c.params.in_steps_of(1 / stride) for c in found and contenders(found, choices)]
    return Proposal(counted, None, starts, lambda: spectral, stride)


def propose(data: Data, choices: Choices, progress: bool | None = False) -> Proposal:
    if data.samples is not None and (data.samples.uneven or data.moments.count < FEWEST_WINDOWS):
        return _without_windows(data.moments, data.samples, choices)
    require_windows(data.moments)
    return _on_moments(data, choices, progress)
