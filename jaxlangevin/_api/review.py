"""The findings that hold for every method, and the last word on all of them."""

from dataclasses import replace

from .._analysis.findings import codes_of, explained, merged, without_taken_remedies
from .._analysis.periodic import wrapped_findings
from .._analysis.resampling import RESAMPLING_SYMPTOMS, resampled_findings
from .._analysis.scores import Goodness, kept
from .._analysis.track_levels import LEVEL_SYMPTOMS, track_level_findings
from .._estimate.first_pass import is_bounded
from .._implied.counting import Trajectory, record_of
from .._implied.straying import straying_findings
from .._implied.support import support_findings
from .._results.fit import Fit
from .._results.saved import Trace
from .._series.angles import on_turn
from .._series.chunks import Samples
from .._series.views import in_one_array


def _with_samples(fit: Fit, given: Samples) -> Fit:
    """The published methods have two values in each bin, and use the samples as they are given."""
    bounds = fit.bounds if is_bounded(fit.options) and not fit._setting.is_circle else None
    if stored := fit._record.samples:
        return replace(fit, _record=fit._record._replace(samples=kept(given, stored.used, bounds)))
    goodness = Goodness(2.0 * len(fit._curves.centres) + bool(fit.theta))
    return replace(
        fit, _goodness=goodness, _record=Trace(record_of(given, None), kept(given, given, bounds))
    )


def _untested(fit: Fit) -> Fit:
    """Without errors, a test that finds nothing against a formula has shown nothing."""
    if not fit._hypothesis.tests or "no-errors" not in codes_of(fit.findings):
        return fit
    tests = tuple(test for test in fit._hypothesis.tests if test.rejects)
    return replace(fit, _hypothesis=fit._hypothesis._replace(tests=tests))


def reviewed(fit: Fit, samples: Samples | None) -> Fit:
    """`samples` are some or all of those that were fitted, in memory."""
    fit, findings = _untested(fit), [*fit.findings]
    if samples is not None:
        x = fit._setting.placed(in_one_array(samples))
        x = on_turn(x, fit.bounds[0], fit.period) if fit._setting.is_circle and fit.period else x
        fit = replace(_with_samples(fit, samples), source=fit.source.without_comb(x))
        if resampled := resampled_findings(samples, fit.options["stride"]):
            findings = explained(findings, resampled, RESAMPLING_SYMPTOMS)
        if not fit.period and (wrapped := wrapped_findings(samples)):
            findings = explained(findings, wrapped, ["jumps"])
        fit = replace(fit, findings=tuple(findings))
        if not (fit.period or fit._setting.drive):
            states = [state.x for state in fit._answers.zeros]
            if levels := track_level_findings(samples, states):
                findings = explained(findings, levels, LEVEL_SYMPTOMS)
    # Beyond the caller's bounds, the curves were never meant to hold.
    answers = fit._answers
    is_free = not (fit._setting.drive or fit.period or is_bounded(fit.options))
    findings += support_findings(answers.subject, answers.supports)
    if samples is not None:
        findings += answers.passage_findings()
    if is_free and fit.method == "likelihood" and isinstance(fit._record.passages, Trajectory):
        findings += straying_findings(answers.subject, fit._record.passages)
    return replace(fit, findings=merged(without_taken_remedies(f, fit.options) for f in findings))
