"""What `fit_many` and a formula in time share: a pilot fit, and the equations around it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._analysis.findings import Finding, codes_of
from .._analysis.remedies import Remedy
from .._base.arrays import Array, mean_square
from .._base.errors import InputError
from .._base.trees import filled, layout_of
from .._base.units import duration
from .._costs.kalman import System, shutter_of, stepping_for
from .._costs.parametric import Cut, Family, Point
from .._estimate.parametric import SampledFormulas, cuts_of, place_of
from .._likelihoods.projection import formula_starts
from .._model.constraint import Constraint, nodes_on
from .._model.drive import UNDRIVEN, named_forcings
from .._model.formulas import CURVES, TIME, Formulas
from .._model.sensor import Sensor
from .._results.fit import Fit
from .._series.chunks import Samples
from .._series.lanes import BRIDGE, Beside, rms_span, split_rows
from .._series.views import in_one_array, thinned
from .._tuning import (
    FORMULA_STARTS,
    LOST_RATE,
    OPEN_GAP,
    PARAMETER_PENALTY,
    PARAMETRIC_PRIOR,
    SAME_BASIN,
)
from .._uncertainty.curves import ProfileUncertainty

INHERITED = {
    *("white-noise", "assumed-noise", "inertia", "unresolved-part", "wrapped"),
    *("resampled", "rounded", "saturated", "sensor-filter", "shared-kicks"),
}
"""The pilot's findings that are about the instrument or the form, and so hold for all."""


class Problem(NamedTuple):
    """The `numbers` are those of the tracks in the `cuts`. The `starts` are the best first."""

    pilot: Fit
    family: Family
    cuts: Cut
    numbers: np.ndarray
    sampled: SampledFormulas
    starts: Float[Array, "M N"]

    @property
    def findings(self) -> list[Finding]:
        return [finding for finding in self.pilot.findings if finding.code in INHERITED]

    def log_theta(self, z: Float[Array, "*n N"], errors: Array) -> tuple[Array, Array]:
        """With its error, which is zero if θ is held or the noise is white."""
        noise, none = self.family.start.noise, 0 * z[..., 0]
        at = place_of(self.family, noise=replace(filled(noise, 0.0), log_theta=1.0))
        if at is None:
            return none + (noise.log_theta if self.pilot.theta else -np.inf), none
        return noise.log_theta + z[..., at], errors[..., at]

    def theta(self, z: Float[Array, " N"]) -> float:
        return float(np.exp(self.log_theta(z, z)[0]))

    def noise_sd(self, z: Float[Array, "*n N"]) -> Array:
        at = place_of(self.family, sensor=1.0)
        return np.abs(self.family.start.sensor + (0 * z[..., 0] if at is None else z[..., at]))

    def per_sample(self, costs: Float[Array, " records"]) -> Float[Array, " records"]:
        """As they were before any filter of the sensor was undone."""
        taps = self.pilot._blur.taps if self.pilot.details["sensor_filter"] else [1]
        return costs / np.maximum(self.cuts.scored.sum(axis=(1, 2)), 1) - np.log(taps[0])


def _family(pilot: Fit, formulas: Formulas | None, x: Array, beside: Beside) -> Family:
    fitted, drive, dt = pilot._fitted, pilot._setting.drive or UNDRIVEN, pilot.dt
    given, named = (formulas.given, formulas.inputs) if formulas else ((False,) * 3, ())
    order, is_filtered = int(pilot._setting.domain.order), pilot.details["sensor_filter"]
    exposure = 0.0 if is_filtered else fitted.exposure / dt
    span = rms_span(None if beside.times is None else np.diff(beside.times))
    shutter = shutter_of(exposure, beside.times is None)
    stepping = stepping_for(fitted.rate * dt * span, 1.0, fitted.is_euler, shutter, order)
    if (stepping.substeps, order) == (2, 1):  # whose forward derivatives XLA runs slower than three
        stepping = stepping._replace(substeps=3)
    square_speed = max(mean_square(np.diff(x)) - 2 * pilot.noise_sd**2, 0) / dt**2
    system = System(pilot._curves, None, Sensor(0.0), dt, np.bool_(fitted.is_euler), fitted.rate)  # type: ignore[arg-type]
    system = system._replace(
        flow=fitted.flow,
        held=None if drive.held is None else np.pad(drive.held, (0, 1)),
        swing=fitted.swing and fitted.swing._replace(square_speed=square_speed),
        exposure=exposure,
    )
    inputs = {name: (k, drive.means[k], drive.scales[k]) for k, name in enumerate(drive.names)}
    inputs = {name: inputs.get(name, (-1, 0.0, 1.0)) for name in named}
    # What a formula for the drift names has no response beside it.
    gains = np.ones(len(drive.rest))
    gains[[k for k, name in enumerate(drive.names) if formulas and name in formulas.drivers]] = 0
    size = formulas.size if formulas else 0
    start = Point(pilot._hidden, pilot.noise_sd, np.zeros((3, 4)), gains, np.zeros(size))

    typical = pilot.source.quantiles(np.linspace(0.01, 0.99, 99))
    of_noise = start.noise.free_mask()
    of_noise = replace(of_noise, log_theta=False) if pilot.options["theta"] else of_noise
    is_known = not isinstance(pilot.options["noise"], bool | None)
    corrected = np.logical_not(given)[:, None] & (np.arange(3)[:, None] <= order)
    free = Point(of_noise, bool(pilot.noise_sd) and not is_known, corrected, gains != 0, True)
    units = pilot.drift(typical).std() + 1e-300, 1.0, fitted.rate
    logs, shapes = PARAMETRIC_PRIOR
    sizes = Point(
        filled(of_noise, logs), logs * pilot.noise_sd, np.outer(units, shapes), logs, np.inf
    )
    mask, sizes = map(layout_of(start).flatten, (free, sizes))
    origin = nodes_on(_basis(pilot), dt).origin
    return Family(
        system=system,
        start=jax.tree.map(np.float64, start),
        moves=np.eye(len(mask))[:, mask],
        precisions=sizes[mask] ** -2.0,
        places=np.array([pilot.source.median, typical.std(), *pilot.bounds, origin]),
        rest=drive.rest,
        inputs=inputs,
        formulas=formulas,
        stepping=stepping,
        is_circle=pilot._setting.is_circle,
    )


def _basis(pilot: Fit) -> Any:
    assert isinstance(pilot._uncertainty, ProfileUncertainty)
    return pilot._uncertainty.basis


def _starts(pilot: Fit, sampled: SampledFormulas) -> Float[Array, "M N"]:
    """The formulas that are most like the pilot's curves, and last the caller's own start."""
    family, x, s = sampled
    if not (formulas := family.formulas) or not formulas.size:
        return np.zeros((1, len(family.precisions)))
    unnamed = np.where(family.start.gains != 0, family.rest, s[:, :-1])
    curves = (
        lambda: pilot._curves.drift(x, unnamed) if len(family.rest) else pilot._curves.drift(x),
        lambda: pilot._curves.diffusion(x),
        lambda: pilot._curves.friction(x),
    )
    target = np.array([f() for f, is_given in zip(curves, formulas.given, strict=True) if is_given])
    centre = pilot._uncertainty.profiles[0].centre  # type: ignore[attr-defined]
    scales = [scale * np.ptp(s[:, column]) for column, _, scale in family.inputs.values()]
    constraint, rng = (
        Constraint(formulas, nodes_on(_basis(pilot), pilot.dt)),
        np.random.default_rng(0),
    )
    rows = formula_starts(constraint, centre, FORMULA_STARTS, rng, scales)
    ends, values = sampled.nearest(target, rows)
    if not np.isfinite(values).any():
        raise InputError(
            "the formula is not finite on these data at any start; give another `start`"
        )
    _, firsts = np.unique(np.log(values + 1e-6).round(2), return_index=True)
    rows = np.vstack([ends[firsts[:3]], formulas.starts])
    return np.pad(rows, ((0, 0), (len(family.precisions) - formulas.size, 0)))


def _problem(
    pilot: Fit, series: Samples, forcing: Any, formulas: Formulas | None, apart: bool
) -> Problem:
    setting, stride = pilot._setting, pilot.options["stride"]
    bound = thinned(setting.bound(series, setting.measured(series, forcing)), stride)._twin()
    drive = bound._drive or (lambda _, steps: np.empty((len(steps), 0)))
    bound._drive = lambda track, steps: np.c_[
        drive(track, steps), bound._elapsed(track, steps), np.full(len(steps), track)
    ]
    rows = in_one_array(bound, BRIDGE + 1, rows=True)
    if pilot.details["sensor_filter"]:
        rows[:, 0] = pilot._blur.undone(rows[:, 0], BRIDGE)
    x, beside = split_rows(bound, rows[:, :-1])
    family, known = _family(pilot, formulas, x, beside), np.flatnonzero(~np.isnan(x))
    numbers, firsts = np.unique(rows[known, -1] * apart, return_index=True)
    records = [split_rows(bound, part[:, :-1]) for part in np.split(rows, known[firsts[1:]])]
    longest = max(family.stepping.substeps * LOST_RATE / (family.system.rate * pilot.dt), 1.5)
    some = known[np.linspace(0, len(known) - 1, 256).astype(int)]
    sampled = SampledFormulas(family, x[some], beside.drive[some])  # type: ignore[index]
    cuts = cuts_of(records, longest, family.stepping.order)
    return Problem(pilot, family, cuts, numbers.astype(int), sampled, _starts(pilot, sampled))


def problems_of(
    fit: Callable[..., Fit],
    series: Samples,
    some: Samples,
    formulas: Formulas | None,
    options: Mapping[str, Any],
    apart: bool,
) -> list[Problem]:
    """Around a `fit` of splines to `some` of the series. Tracks that are `apart` are records.

    What differs between records, or in time, passes there for further parts of the noise. So if the
    pilot has any, a second has none. A mirror image that fits as well gets a pilot too.
    """
    if options.get("shocks") == "heavy" or options.get("kalman") is False:
        raise InputError(
            "this fit is made by the Kalman filter under normal shocks, so it takes neither "
            'shocks="heavy" nor kalman=False. Its errors allow for heavy tails'
        )
    forcing = named_forcings(options.get("forcing"))
    if formulas and TIME in formulas.drivers:
        forcing = {TIME: series.times} | forcing
    unset = dict.fromkeys([*CURVES, "start"])
    options = {**options, **unset, "forcing": forcing or None, "shocks": "normal"}
    pilots = [fit(some, **options)]
    plainest = "white" if options.get("inertia") and not options.get("theta") else "ou"
    kinds = [part.kind for part in pilots[0].hidden]
    if pilots[0].options["hidden"] == "auto" and kinds != [plainest]:
        pilots.append(fit(some, **(options := options | {"hidden": plainest})))
    # Where a formula holds what the pilot lacks, only the formula can tell the images apart.
    last, is_named = pilots[-1], options.get("theta") or options.get("theta_start")
    if "mirror" in codes_of(last.findings) and not is_named:
        image = min(last.alternatives, key=lambda other: other.gap).theta
        pilots.append(fit(some, **options | {"theta_start": image}))
    elif formulas and formulas.inputs and last.theta > last.dt and not is_named:
        pilots.append(fit(some, **options | {"theta_start": 1 / last._fitted.rate}))
    return [_problem(pilot, series, forcing, formulas, apart) for pilot in pilots]


def preferred(
    problems: list[Problem], costs: list[Array], thetas: list[float]
) -> tuple[list[int], list[Finding]]:
    """By the `costs` of each record, which pays for each parameter as by Akaike's rule.

    Of two mirror images that chance may have ordered it gives both, the faster noise first.
    """
    counts = problems[0].cuts.scored.sum(axis=(1, 2))
    each = np.array([p.per_sample(c) * counts for p, c in zip(problems, costs, strict=True)])
    each, sizes = each[:, np.isfinite(each).all(axis=0)], [p.starts.shape[1] for p in problems]
    best = int(np.argmin(each.sum(axis=1) + np.multiply(sizes, each.shape[1] + PARAMETER_PENALTY)))
    for other, gaps in enumerate(each - each[best]):
        chance = OPEN_GAP * (OPEN_GAP + np.linalg.norm(gaps - gaps.mean()))
        low, high = sorted([best, other], key=lambda k: thetas[k])
        is_image = sizes[other] == sizes[best] and thetas[high] > np.exp(SAME_BASIN) * thetas[low]
        if is_image and gaps.sum() < chance:
            message = (
                f"A fit with θ = {duration(thetas[high], problems[0].pilot.source.time_unit)} is "
                "about as good: the data cannot say which time scale is the noise's and which the "
                "drift's. Choose on physical grounds."
            )
            message += " The intervals hold only for this one." * (len(gaps) > 1)
            remedy = Remedy("{} gives the other fit.", "theta_start", float(f"{thetas[high]:.3g}"))
            return [low, high], [Finding("mirror", message, (remedy,)), *problems[low].findings]
    return [best], problems[best].findings
