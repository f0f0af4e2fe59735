"""Findings, and those about the fitted numbers themselves. They describe a fit, never steer it."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.errors import quoted
from .._base.units import duration, durations, rate
from .._tuning import CONTENDING
from .remedies import PLACEHOLDER, Remedy, Spelling, in_python, is_taken

FEWEST_SAMPLES = 1000
UNRESOLVED_STEPS = 1.1
"""Euler steps of white noise have θ = dt exactly, so the line lies a little above one step."""
MENDED = ("used", "needless")
"""What may have become of the Kalman stage, for a fault that it mends to count as handled."""
CONDITIONS = {
    "white-noise": "report the intensity, not θ or D2",
    "assumed-noise": "D1 rests on the noise having no further slow part",
    "assumed-formula": "what it says of other times rests on the formula",
}
"""The findings that say how to read a fit, and nothing against it."""
GIVE_EXPOSURE = Remedy("If the sensor averages over a time that you know, give {}.", "exposure")
MORE_BINS = Remedy("Raise {} for more cells.", "bins")
IN_WINDOWS = Remedy("{} shows how the system changes.", function="fit_windows")
VALIDATE = Remedy(
    "Hold a simulation beside the record, as the report and {} do.", function="fit.validate"
)
_SENSOR_REMEDIES = (
    Remedy("If you know where the sensor's band ends, give {}.", "max_frequency"),
    GIVE_EXPOSURE,
)


@dataclass(frozen=True)
class Finding:
    """Something that limits a fit.

    Attributes:
        code: A name that stays the same from release to release.
        seen: What was seen, and what it means for the result.
        remedies: The options and functions that help, each a `Remedy`.
        handled: Whether the fit has allowed for it, so that nothing is left to do.
    """

    code: str
    seen: str
    remedies: tuple[Remedy, ...] = ()
    handled: bool = False

    @property
    def message(self) -> str:
        """What was seen, and then the remedies, as they are written in Python."""
        return self._worded(in_python)

    def _worded(self, spelling: Spelling, escape: Callable[[str], str] = str) -> str:
        advice = (escape(r.text).replace(PLACEHOLDER, spelling(r)) for r in self.remedies)
        return " ".join([escape(self.seen), *advice])

    @property
    def _is_warning(self) -> bool:
        """Whether it keeps the verdict from being trusted."""
        return not self.handled and self.code not in CONDITIONS


def codes_of(findings: Iterable[Finding]) -> set[str]:
    return {finding.code for finding in findings}


def explained(
    findings: list[Finding], causes: list[Finding], symptoms: Collection[str]
) -> list[Finding]:
    """With the `causes` first, and without the findings whose codes are among their `symptoms`."""
    return [*causes, *(finding for finding in findings if finding.code not in symptoms)]


def is_unresolved(steps: float, low: float) -> bool:
    """Of θ, and of the lower end of its interval within its own basin; both in steps."""
    return steps <= UNRESOLVED_STEPS or low <= 0.5


def white_noise(
    dt: float, unit: str | None, x: float, intensity: float, low: float, high: float
) -> Finding:
    """With the `intensity` at a typical `x`, and its band."""
    message = (
        f"θ is not clearly above one step ({duration(dt, unit)}), so the noise's memory is not "
        "resolved; it may be the sensor's averaging. Do not report θ or D2. Report D1 "
        f"(Stratonovich) and the intensity, here about {intensity:.4g} "
        f"(95%: {low:.4g} to {high:.4g}) at x = {x:.4g}."
    )
    markov = Remedy("{} fits the Markov model.", "hidden", "white")
    return Finding("white-noise", message, (markov, GIVE_EXPOSURE))


def sensor_filter(frequencies: np.ndarray, log_gains: np.ndarray, unit: str | None) -> Finding:
    """`log_gains` are those of the fitted filter's power."""
    most = (sizes := np.abs(log_gains)).argmax()
    edge = frequencies[np.argmax(sizes > min(0.1, sizes[most] / 2))]
    message = (
        "The spectrum at high frequencies calls for a filter in the sensor, so a short one was "
        f"fitted. It sets in near the frequency {rate(edge, unit)}, and multiplies the power by "
        f"{np.exp(log_gains[most]):.2g} at {rate(frequencies[most], unit)}. "
        "Parts of the noise that fast cannot be told from it."
    )
    return Finding("sensor-filter", message, _SENSOR_REMEDIES, handled=True)


def steep_filter(edge: float, unit: str | None) -> Finding:
    message = (
        "The spectrum ends in a fall that no noise can make, as behind a filter in the sensor. So "
        f"frequencies above {rate(edge, unit)} were left out."
    )
    return Finding("sensor-filter", message, _SENSOR_REMEDIES, handled=True)


def broken_record(kalman: str) -> Finding:
    message = (
        f"Gaps, bounds or the ends of tracks cut into the noise's memory. {_allowance(kalman)}"
    )
    return Finding("broken-record", message, _kalman_remedies(kalman))


def stubs() -> Finding:
    message = (
        "Most tracks have only three samples, so the fit leans on a guess at the hidden noise "
        "where each begins. A nonlinear drift is then biased by more than its band shows."
    )
    return Finding("broken-record", message)


def other_basin(theta: float) -> Remedy:
    return Remedy("{} gives the other fit.", "theta_start", float(f"{theta:.3g}"))


def mirror(theta: float, gap: float, unit: str | None) -> Finding:
    message = (
        f"A second minimum at θ = {duration(theta, unit)} fits about as well "
        f"(log-likelihood gap {gap:+.1f}): "
        "the data cannot say which time scale is the noise's and which the drift's. Intervals and "
        "bands span both. Choose on physical grounds."
    )
    return Finding("mirror", message, (other_basin(theta),))


def unresolved_mirror(theta: float, gap: float, unit: str | None) -> Finding:
    message = (
        f"A minimum at θ = {duration(theta, unit)} fits about as well or better "
        f"(log-likelihood gap "
        f"{gap:+.1f}), but its drift relaxes within a step or two, where the comparison cannot be "
        "trusted. The intervals leave it out. Sample faster to decide."
    )
    return Finding("mirror", message, (other_basin(theta),))


def _allowance(kalman: str) -> str:
    """What was done about a fault that the Kalman stage mends. See `Estimate.kalman`."""
    if kalman == "used":
        return "The Kalman stage has allowed for that."
    if kalman == "needless":
        return "The bias from that is small against the errors, and the intervals allow for it."
    return (
        "The moments allow for that only roughly: θ, D1 and D2 may be off by tens of percent, "
        "which the intervals do not show."
    )


def _kalman_remedies(kalman: str) -> tuple[Remedy, ...]:
    if kalman != "skipped":
        return ()
    text = "The Kalman stage did not run; given the samples, {} asks for it."
    return (Remedy(text, "kalman", True),)


def measurement_noise(
    noise_sd: float, share: float, kalman: str, has_states: bool = True
) -> Finding:
    message = (
        f"The samples carry white noise of sd {noise_sd:.3g}, {share:.1%} of the series' own. "
        f"{_allowance(kalman)}"
    )
    if share > 0.2:
        message += " So much noise blurs the curves, which may lie outside their bands."
    denoise = Remedy("{} gives the series without that noise.", function="fit.states")
    is_handled = bool(kalman in MENDED and share <= 0.2)
    remedies = _kalman_remedies(kalman) + ((denoise,) if has_states else ())
    return Finding("measurement-noise", message, remedies, is_handled)


def coarse_sampling(step: float, kalman: str, order: int = 1) -> Finding:
    cure = "Faster sampling would be safer."
    if step >= 2:
        cure = "It is too fast for these samples to show: sample faster before trusting D1 or D2."
    seen = f"The drift acts within a step or two (|D1′|·dt is {step:.2g})."
    if order > 1:
        seen = f"The force and the friction act within a step or two ({step:.2g} radians a step)."
    message, is_handled = f"{seen} {_allowance(kalman)} {cure}", bool(kalman in MENDED and step < 2)
    return Finding("coarse-sampling", message, _kalman_remedies(kalman), is_handled)


def kalman_failed() -> Finding:
    message = (
        "The Kalman stage found no maximum within the range in which its filter is valid, which "
        "happens on data far from the model. The fit from before it is reported instead."
    )
    return Finding("not-converged", message)


def assumed_noise() -> Finding:
    message = (
        "A faster drift under a slower noise fits these data just as well, so D1 and its band hold "
        "only if the noise has no further slow part."
    )
    state = Remedy("If you know the parts of the noise, state them with {}.", "hidden")
    return Finding("assumed-noise", message, (state,))


def inertia(gain: float) -> Finding:
    seen = f"describes this record better, by about {gain:,.0f} in log-likelihood"
    if gain < CONTENDING:
        seen = "describes this record as well, and explains the ringing that is here in the noise"
    message = (
        f"An equation with inertia {seen}. If the system has a mass, or anything that acts as one, "
        "these D1, D2 and θ are not its own, and a recovery rate may be an angular frequency."
    )
    remedies = (
        Remedy("{} fits a force and a friction.", "inertia", True),
        Remedy("{} holds the two fits against each other.", function="compare"),
    )
    return Finding("inertia", message, remedies)


def no_errors() -> Finding:
    message = (
        "The likelihood is flat in some direction at this minimum, so there are no intervals or "
        "bands, and the values may be far off. Fit a longer record, or a simpler model."
    )
    return Finding("no-errors", message, (Remedy("{} names the parts of the noise.", "hidden"),))


def shared_kicks(name: str) -> Finding:
    message = (
        f"The series and the forcing {quoted(name)} jump together, by more than any response "
        "within a step could explain. They share their kicks, or the forcing follows the series. "
        "So its g is no response, and D1 is biased with it; fit without that forcing."
    )
    joint = Remedy("{} fits both as variables, with their shared kicks.", function="fit_joint")
    return Finding("shared-kicks", message, (joint,))


def follows(name: str, lead: float, unit: str | None) -> Finding:
    message = (
        f"The series moves before the forcing {quoted(name)} does, by about "
        f"{duration(lead, unit, 2)}. The forcing follows the series, or its clock is late. So "
        "its g is no response, and D1 is biased with it. Set the clock right, or fit without that "
        "forcing."
    )
    return Finding("shared-kicks", message)


def vague_theta(low: float, high: float, unit: str | None, is_narrow: bool) -> list[Finding]:
    """It needs nothing more if the drift's band `is_narrow` all the same."""
    if high < 3 * low:
        return []
    message = (
        f"The data place θ only from {durations(low, high, unit, low)}, and D1 and D2 move with "
        "it. Report the intervals, not the values, or fit a longer record."
    )
    return [Finding("few-data", message, handled=is_narrow)]


def few_samples(samples: int) -> list[Finding]:
    if samples >= FEWEST_SAMPLES:
        return []
    message = f"{samples:,} samples are few for two free curves and θ; fit a longer record."
    return [Finding("few-data", message)]


def coarse_grid(counts: np.ndarray) -> list[Finding]:
    """`counts` are the samples in each cell."""
    filled = int(np.count_nonzero(counts > 0.02 * counts.sum()))
    if filled > min(5, len(counts) / 3):
        return []
    message = (
        f"Nearly all samples lie in {filled} of the {len(counts)} cells, too few to follow the "
        "curves, which biases θ as well."
    )
    return [Finding("coarse-grid", message, (MORE_BINS, Remedy("Or narrow the {}.", "bounds")))]


def out_of_range(count: int) -> Finding:
    message = (
        f"{count:,} sample(s) lie far outside the range of the others, and were treated as gaps. "
        "If they are a code for missing values, declare it."
    )
    return Finding("outliers", message, (Remedy("If they are real, give {}.", "bounds"),))


def not_converged() -> Finding:
    message = (
        "The optimiser stopped before it reached a minimum, so the numbers and their intervals are "
        "not reliable. Look for spikes or steps in the series."
    )
    return Finding("not-converged", message, (Remedy("Or try fewer {}.", "bins"),))


def merged(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """One finding for each code, which holds all that was said under it."""
    by_code: dict[str, list[Finding]] = {}
    for finding in findings:
        by_code.setdefault(finding.code, []).append(finding)
    return tuple(
        Finding(
            code,
            " Also: ".join(dict.fromkeys(finding.seen for finding in alike)),
            tuple(dict.fromkeys(remedy for finding in alike for remedy in finding.remedies)),
            all(finding.handled for finding in alike),
        )
        for code, alike in by_code.items()
    )


def without_taken_remedies(finding: Finding, options: Mapping[str, Any]) -> Finding:
    left = tuple(remedy for remedy in finding.remedies if not is_taken(remedy, options))
    return replace(finding, remedies=left)
