"""A `Fit` as the document of a saved file, and back. See docs/saving.md."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._analysis.findings import Finding, codes_of
from .._analysis.remedies import Remedy, in_python
from .._analysis.scores import Goodness, Kept, Scores
from .._base.archive import Node, number_at, size_at, typed_at
from .._base.errors import one_of, positive
from .._estimate.posterior import Objective
from .._implied.counting import UNCOUNTED, Tally, Trajectory
from .._likelihoods.periodogram import Periodogram
from .._model.equation import SCHEMES
from .._model.formulas import NAMED
from .._model.mixture import noise_from, terms_node
from .._model.sensor import SHARP, Blur
from .._model.shocks import HeavyShocks
from .._model.text import names_in, parse
from .._moments.setting import PLAIN, Setting
from .._search.decisions import Decision
from .._series.source import Source
from .._uncertainty.hypothesis import NO_HYPOTHESIS, Hypothesis

if TYPE_CHECKING:
    from .fit import Fit


class Alternative(NamedTuple):
    """Another minimum. `gap` is the log-likelihood by which it is worse; negative, better."""

    theta: float
    gap: float


class Trace(NamedTuple):
    """What a fit has of its record. Saving leaves a tally of the `passages`, and only `scores`."""

    passages: Trajectory | Tally = UNCOUNTED
    samples: Kept | None = None
    objective: Objective | None = None
    scores: Scores | None = None


def _remedy_node(remedy: Remedy) -> Node:
    return {
        "text": remedy.text,
        "option": remedy.option,
        "value": remedy.value,
        "function": remedy.function,
    }


def findings_node(findings: tuple[Finding, ...]) -> list[Node]:
    return [
        {
            "code": finding.code,
            "message": finding.seen,
            "remedies": [_remedy_node(remedy) for remedy in finding.remedies],
            "handled": finding.handled,
        }
        for finding in findings
    ]


def _remedy_from(node: Node) -> Remedy:
    remedy = Remedy(
        typed_at(node, "text", str),
        typed_at(node, "option", str | None),
        typed_at(node, "value", str | int | float | tuple | None),
        typed_at(node, "function", str | None),
    )
    in_python(remedy)  # which fails for a value that no option takes
    return remedy


def findings_from(nodes: list[Node]) -> tuple[Finding, ...]:
    """Before format version 10, a message has its remedies in it."""
    return tuple(
        Finding(
            typed_at(node, "code", str),
            typed_at(node, "message", str),
            tuple(map(_remedy_from, node.get("remedies", []))),
            node.get("handled") is True,
        )
        for node in nodes
    )


def node_of(fit: "Fit") -> Node:
    record, scores = fit._record.passages, fit._scores
    tally = record if isinstance(record, Tally) else fit._answers.tally(record)
    return {
        "method": fit.method,
        "scheme": fit.scheme,
        "theta": fit.theta,
        "noise_sd": fit.noise_sd,
        "dt": fit.dt,
        "alternatives": [{"theta": other.theta, "gap": other.gap} for other in fit.alternatives],
        "findings": findings_node(fit.findings),
        "source": fit.source._to_node(),
        "options": dict(fit.options),
        "details": {k: v for k, v in fit.details.items() if k != "package_version"},
        "decisions": [decision._to_node() for decision in fit.decisions],
        "curves": fit._curves._to_node(),
        "uncertainty": fit._uncertainty._to_node(),
        "hidden": fit._noise and terms_node(fit._noise),
        "sensor_taps": fit._blur.taps,
        "shocks": fit._shocks and fit._shocks._to_node(),
        "setting": fit._setting._to_node(),
        "passages": tally._to_node(),
        "periodogram": fit._periodogram and fit._periodogram._to_node(),
        "formulas": None if fit._hypothesis is NO_HYPOTHESIS else fit._hypothesis._to_node(),
        "likelihood": fit._goodness
        and fit._goodness._to_node() | {"scores": scores and scores._to_node()},
    }


def fields_at(node: Node, curves: Any, uncertainty: Any) -> dict[str, Any]:
    """Those of a `Fit`. `curves` and `uncertainty` are the classes of those parts."""
    one_of("method", node["method"], ("likelihood", "direct", "markov"))
    one_of("scheme", node["scheme"], SCHEMES)
    if not size_at(node, "theta") and node["method"] != "markov" and not node.get("hidden"):
        raise ValueError("theta = 0 is impossible for an OU noise")
    periodogram, scores = node.get("periodogram"), (node.get("likelihood") or {}).get("scores")
    fields = dict(
        method=node["method"],
        scheme=node["scheme"],
        theta=size_at(node, "theta"),
        noise_sd=size_at(node, "noise_sd"),
        dt=positive("dt", number_at(node, "dt")),
        alternatives=tuple(
            Alternative(theta=size_at(other, "theta"), gap=number_at(other, "gap"))
            for other in node["alternatives"]
        ),
        findings=findings_from(node["findings"]),
        source=Source._from_node(node["source"]),
        options=typed_at(node, "options", dict),
        details=typed_at(node, "details", dict),
        _curves=curves._from_node(node["curves"]),
        _uncertainty=uncertainty._from_node(node["uncertainty"]),
        _noise=noise_from(node["hidden"]) if node.get("hidden") else None,
        _blur=Blur._from_node(node) if "sensor_taps" in node else SHARP,
        _periodogram=Periodogram._from_node(periodogram) if periodogram else None,
        _shocks=HeavyShocks._from_node(node["shocks"]) if node.get("shocks") else None,
        _setting=Setting._from_node(node["setting"]) if "setting" in node else PLAIN,
        _record=Trace(
            Tally._from_node(node.get("passages", [])), scores=scores and Scores._from_node(scores)
        ),
        decisions=tuple(map(Decision._from_node, node.get("decisions", []))),
        _hypothesis=Hypothesis._from_node(node["formulas"])
        if node.get("formulas")
        else NO_HYPOTHESIS,
        _goodness=Goodness._from_node(node["likelihood"]) if node.get("likelihood") else None,
    )
    return fields | {"_hypothesis": _with_open_level(fields)}


def _with_open_level(fields: dict[str, Any]) -> Hypothesis:
    """Before format version 10, a named diffusion had limits even where θ was not resolved."""
    hypothesis, given = fields["_hypothesis"], str(fields["options"].get("diffusion"))
    is_white = fields["theta"] and "white-noise" in codes_of(fields["findings"])
    if not is_white or ("diffusion", given.strip().lower()) not in NAMED:
        return hypothesis
    names = names_in(parse(hypothesis.words[1], "the diffusion"))
    is_level = np.array([path[-1] in names for path in hypothesis.paths])
    sizes = [math.prod(shape) for shape in hypothesis.shapes]
    return hypothesis.with_open_level(hypothesis.values * is_level.repeat(sizes))
