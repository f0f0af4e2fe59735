"""The default estimator. Moments propose, and where their bias matters, the samples decide."""

from .._base.progress import progress_bar
from .._model.basis import Basis
from .._model.params import Params
from .._moments.compute import moments_on
from .._search.choices import Choices
from .._search.on_moments import Data, propose, with_histogram
from .._search.on_samples import refine
from .._search.second_order import try_inertia
from .._series.chunks import Samples
from .._uncertainty.curves import ProfileUncertainty
from .._uncertainty.exposure import if_exposed
from .._uncertainty.faster_drift import try_faster_drift
from .._uncertainty.hypothesis import Hypothesis
from .calibration import calibrated
from .conclusion import Estimate, conclude, with_parameters


def estimate(data: Data, choices: Choices, progress: bool | None = False) -> Estimate:
    proposal = propose(data, choices, progress)
    with progress_bar("samples", progress, unit="passes") as bar:
        outcome = refine(proposal, data.samples, choices, bar.update)
    faster, exposed = try_faster_drift(outcome, choices), if_exposed(outcome, choices)
    best, rivals, decisions, profiles, kalman, tests = conclude(
        outcome, (faster.doubled, exposed), choices.constraint
    )
    data = data._replace(moments=with_histogram(data))
    inertia = try_inertia(best, proposal, data, choices)
    found = Estimate(
        best=best,
        rivals=rivals,
        decisions=[*decisions, *faster.decisions, *inertia.decisions],
        uncertainty=ProfileUncertainty(data.moments.grid, float(data.moments.dt), profiles),
        kalman=kalman,
        moments=data.moments,
        samples=data.samples,
        pointwise=best.pointwise,
        periodogram=best.periodogram,
        sensor_spec=proposal.best.likelihood.sensor_spec,
        blur=best.likelihood.blur(best.params),
        filter=outcome.on_spectra.sensor.filter,
        assumes_noise=faster.is_open,
        constraint=choices.constraint,
        hypothesis=Hypothesis(tests=tests),
        inertia=inertia,
    )
    return with_parameters(calibrated(found) if choices.calibrate else found)


def pilot_fit(basis: Basis, samples: Samples) -> Params:
    """A quick fit with one OU noise, on the samples only if the moments give no start."""
    choices = Choices("continuous", hidden=("ou",), shocks="normal")
    proposal = propose(Data(moments_on(basis, samples), samples, samples), choices)
    if proposal.has_windows:
        return proposal.best.params
    return refine(proposal, samples, choices, lambda: None).found.candidates[0].params
