"""The search on moments: one OU noise on the lags, and the grid of all forms on the spectra."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError
from .._costs.quadrature import Quadrature
from .._likelihoods.blocks import Plan, Space, lanes_within, space_of
from .._likelihoods.constrained import constrained
from .._likelihoods.lag_likelihood import LagLikelihood
from .._likelihoods.likelihood import FILTERS_BIAS
from .._likelihoods.plain_spectra import PlainSpectra, filter_edge
from .._likelihoods.spectral_likelihood import SpectralLikelihood
from .._likelihoods.whitened_spectra import WhitenedSpectra, whitened
from .._model.basis import FIRST, Basis
from .._model.mixture import mixture_of
from .._model.noise import Term
from .._model.params import Params
from .._moments.compute import with_spectra
from .._moments.features import node_sums
from .._moments.moments import WINDOW, Moments
from .._series.chunks import Samples
from .._series.views import excerpt, in_one_array
from .._tuning import CONTENDING, FEWEST_WINDOWS
from .candidates import Candidate, log_thetas
from .choices import Choices
from .euler import try_euler
from .grid import search
from .select import Selection, select
from .starts import faster_image, one_part_starts, starting_steps

PILOT_SAMPLES = 2**15


class Data(NamedTuple):
    """`samples` are some or all of the `series` behind the moments, in memory."""

    moments: Moments
    series: Samples | None = None
    samples: Samples | None = None


class Proposal(NamedTuple):
    """What the moments found. Without windows of even steps, that only gives starts.

    `further` leads from the best on the samples to starts that the moments could not propose.
    """

    found: Selection
    spectra: SpectralLikelihood | None = None
    has_windows: bool = True
    further: Callable[[list[Candidate], Choices], Iterable[Params]] = lambda *_: ()

    @property
    def space(self) -> Space:
        return space_of(self.best.likelihood.quadrature)

    @property
    def best(self) -> Candidate:
        return self.found.candidates[0]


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
    # Below that share, the sums cancel to rounding errors.
    if quadrature.mean_square_second < 1e-13 * variance or not variance > 0:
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

    def fitted(choices: Choices) -> Selection:
        return required(select(likelihood, one_part_starts(likelihood, choices, steps), choices))

    quiet = choices._replace(noise=False)
    found = fitted(quiet if is_euler else choices)
    if choices.noise:
        return found
    starts = [*one_part_starts(likelihood, quiet, steps)]
    stepped = try_euler(found, starts, samples, quiet)
    if choices.noise is False and stepped.candidates is not found.candidates:
        # A little noise makes continuous data look like Euler steps, whatever the caller says.
        noisy = fitted(choices._replace(noise=True))
        return found if try_euler(noisy, starts, samples, quiet)[0] is noisy[0] else stepped
    return stepped


def in_named_basin(found: Selection, choices: Choices) -> Selection:
    """With a `theta_start`, only the basin that is nearest to it counts."""
    if choices.theta_start is None or not found.candidates:
        return found

    def distance(candidate: Candidate) -> float:
        return np.abs(log_thetas(candidate.params.noise) - np.log(choices.theta_start)).min()  # type: ignore[arg-type]

    basins = (c for c in found.candidates if c.spec == found.candidates[0].spec)
    return Selection([min(basins, key=distance)], found.decisions)


def _under_constraint(found: Selection, choices: Choices) -> Selection:
    """The splines' minima, each moved to the nearest that the formulas and a held θ allow."""
    assert choices.constraint is not None
    holds_theta = choices.constraint.log_theta is not None

    def moved(candidates: Sequence[Candidate]) -> Selection:
        first, *others = candidates
        likelihood, starts = constrained(first.likelihood, choices.constraint), [first.params]
        if holds_theta and first.spec.is_sum:
            starts += one_part_starts(first.likelihood, choices, [choices.theta_start])  # type: ignore[list-item]

        def hopeful(best: Candidate) -> list[Params]:
            """No formula fits better than the splines did in the same basin."""
            bar = best.value + CONTENDING * likelihood.dispersion / likelihood.count
            return [other.params for other in others if other.value < bar]

        found = select(likelihood, starts, choices, like=first, further=hopeful)
        return found if found.candidates or not others else moved(others)

    tied = moved(found.candidates)
    if not tied.candidates and holds_theta:
        raise InputError(
            "no fit with these parts has its largest at the θ that was given; leave out `theta`, "
            "or name fewer parts in `hidden`"
        )
    decisions = [decision for decision in found.decisions if decision.subject != "basin"]
    return Selection(required(tied).candidates, decisions + tied.decisions)


def _spectra_of(
    data: Data, source: Samples | None, choices: Choices, progress: bool | None
) -> PlainSpectra:
    moments = data.moments if source is None else with_spectra(data.moments, source, progress)
    spec = choices.sensor_spec
    if choices.hidden is None and not spec.has_edge:
        spec = spec._replace(highest=filter_edge(moments))
    spectra = PlainSpectra(moments, spec, data.samples)
    require_noise(spectra.quadrature)
    return spectra


def _with_windows(data: Data, choices: Choices, progress: bool | None) -> Proposal:
    """If the plainest form wins, it is reported from the lags, which gaps leave exact."""
    moments, series, samples = data
    lags = None if choices.needs_spectra else on_lags(moments, samples, choices)
    is_euler = choices.scheme == "euler" or (
        lags and lags.candidates[0].likelihood.scheme == "euler"
    )
    if lags and (is_euler or choices.hidden == ("ou",) or not (samples or moments.spectra)):
        return Proposal(lags)
    spectra: SpectralLikelihood
    spectra = first = _spectra_of(data, samples, choices, progress)
    if first.can_be_whitened and (first.run < first.count or first.unsound):
        plain = lags or on_lags(moments, samples, Choices("continuous", choices.noise))
        if spectra.bias(pilot := plain.candidates[0].params).breaks > FILTERS_BIAS:
            spectra = whitened(spectra, pilot)
    found = in_named_basin(search(spectra, choices), choices)
    is_plain = not found.candidates or found.candidates[0].spec.is_plain
    if lags and is_plain and not spectra.sensor_spec.has_edge:
        forms = [decision for decision in found.decisions if decision.subject == "noise"]
        found = Selection(lags.candidates, lags.decisions + forms, found.candidates)
    elif series and samples and series.samples > samples.samples:  # the rest of a long series
        whole = _spectra_of(data, series, choices, progress)
        found = in_named_basin(search(whole, choices), choices)
    return Proposal(required(found), spectra)


def _refuse_without_windows(basis: Basis, choices: Choices, samples: Samples) -> None:
    whom = "uneven times" if samples.uneven else f"runs of fewer than {WINDOW} consecutive samples"
    for name, is_given, reason in (
        ("inertia", basis.order > FIRST, "which give it no start"),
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


def _plain_pilot(nodes: Quadrature, samples: Samples, choices: Choices) -> Params:
    """One OU noise, fitted in turn to spectra that the last fit has whitened.

    The first knows nothing yet, so it has some of everything: white, OU and measurement noise.
    """
    plain = Choices("continuous", choices.noise)
    pilot = nodes.starts.linear_start(theta := nodes.taylor_squared() ** 0.5, 0.1)
    pilot = pilot._replace(noise=mixture_of([Term(theta, np.inf, 1), Term(0, np.inf, 0.1)], True))
    starts: list[Params] = []
    for _ in range(2):
        spectra = WhitenedSpectra(nodes, samples, pilot, choices.sensor_spec)
        starts = starts or [*one_part_starts(spectra, plain, starting_steps(nodes)[::2])]
        if found := select(spectra, starts, plain).candidates:
            pilot, starts = found[0].params, [candidate.params for candidate in found]
    return pilot


def _without_windows(moments: Moments, samples: Samples, choices: Choices) -> Proposal:
    _refuse_without_windows(moments.grid, choices, samples)
    basis, x = moments.grid, in_one_array(samples)
    x, wanted = x[basis.holds(x)], f"{2 * FEWEST_WINDOWS} samples that follow two others"
    if not len(x):
        raise too_short(basis, wanted, 0)
    lanes, nodes = lanes_within(basis, samples, Plan())
    if lanes.scored.sum() < 2 * FEWEST_WINDOWS:
        raise too_short(basis, wanted, lanes.scored.sum())
    require_noise(nodes)
    pilot = _plain_pilot(nodes, excerpt(samples, PILOT_SAMPLES), choices)
    spectra = WhitenedSpectra(nodes, samples, pilot, choices.sensor_spec)
    found = in_named_basin(search(spectra, choices._replace(filters=False)), choices)
    return Proposal(required(found), spectra, has_windows=False, further=faster_image)


def _constrained(proposal: Proposal, choices: Choices) -> Proposal:
    if choices.constraint is None:
        return proposal
    return proposal._replace(found=_under_constraint(proposal.found, choices))


def _require_resonance(proposal: Proposal, choices: Choices) -> Proposal:
    """Curves that ring where nothing counts can mimic any spectrum below."""
    best = proposal.best
    if choices.sensor_spec.has_edge and not best.likelihood.sees(best.params):
        raise InputError(
            "every fit with inertia rings above max_frequency, where the data do not count, so "
            "force and friction are not determined; raise max_frequency to well above the resonance"
        )
    return proposal


def _lacks_windows(data: Data) -> bool:
    return data.samples is not None and (data.samples.uneven or data.moments.count < FEWEST_WINDOWS)


def with_histogram(data: Data) -> Moments:
    """The moments. If they have too few windows, their histogram is that of the samples."""
    if data.samples is None or not _lacks_windows(data):
        return data.moments
    basis, x = data.moments.grid, in_one_array(data.samples)
    x = x[basis.holds(x)]
    return replace(data.moments, histogram=np.array(2 * [node_sums(basis, x, 0 * x, 0 * x)]))


def propose(data: Data, choices: Choices, progress: bool | None = False) -> Proposal:
    if data.samples is not None and _lacks_windows(data):
        return _constrained(_without_windows(data.moments, data.samples, choices), choices)
    require_windows(data.moments)
    proposal = _constrained(_with_windows(data, choices, progress), choices)
    return _require_resonance(proposal, choices)


def at_strength(proposal: Proposal, strength: Float[Array, " n"], choices: Choices) -> Proposal:
    """After a second search, on spectra in which each sample counts by the `strength` foreseen."""
    assert proposal.spectra is not None
    spectra = whitened(proposal.spectra, proposal.best.params, strength)
    found = in_named_basin(search(spectra, choices._replace(filters=proposal.has_windows)), choices)
    if not found.candidates:
        return proposal
    found = found._replace(decisions=proposal.found.decisions + found.decisions)
    return _constrained(proposal._replace(found=found, spectra=spectra), choices)
