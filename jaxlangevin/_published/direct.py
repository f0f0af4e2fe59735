"""The method of Willers and Kamps: binned moments, its two routes, and the choice between them."""

from typing import Any, NamedTuple

import numpy as np

from .._analysis.findings import few_samples, merged, not_converged
from .._base.archive import Node
from .._base.errors import InputError, one_of, positive
from .._base.progress import progress_bar
from .._model.equation import model_of
from .._results.fit import Fit
from .._series.chunks import Samples
from .._series.source import source_of
from .._series.views import excerpt
from .._uncertainty.variants import Band, Variants
from .bin_checks import (
    escaping,
    left_out,
    poor_match,
    sample_findings,
    short_acf,
    sparse_bins,
    theta_from_start,
    unresolved,
)
from .binned_moments import BinnedMoments, binned_moments
from .bins import choose_edges, tabulated
from .direct_cost import curves_of, require_usable
from .direct_ranking import Ranking, rank
from .direct_routes import RouteEnd, from_linear, from_thetas, ladder, regularised
from .linear import estimate_linear

DIRECT_OPTIONS: dict[str, Any] = {
    "route": "auto",
    "theta_start": None,
    "lambdas": None,
    "spacing": "width",
    "extra_drift": None,
}
ORIGINS = {
    "linear": "the linear estimate",
    "regularised": "the L² term, which depends on the units",
    "start": "the start",
}


def _undetermined() -> InputError:
    return InputError(
        'method="direct" has no intervals or bands: its cost is zero for every θ, and D1 and D2 '
        "scale with θ. The default method has them."
    )


class DirectUncertainty(NamedTuple):
    """The published cost does not determine θ, so it says nothing of any error."""

    def theta_interval(self, z: float) -> tuple[float, float]:
        raise _undetermined()

    def drift_band(self, x: np.ndarray, z: float) -> Band:
        raise _undetermined()

    def diffusion_band(self, x: np.ndarray, z: float) -> Band:
        raise _undetermined()

    def intensity_band(self, x: np.ndarray, z: float) -> Band:
        raise _undetermined()

    def part_intervals(self, z: float) -> np.ndarray:
        raise _undetermined()

    def variants(self) -> list[Variants]:
        return []

    def _to_node(self) -> Node:
        return {"kind": "none"}

    @classmethod
    def _from_node(cls, node: Node) -> "DirectUncertainty":
        return cls()


def _read_lambdas(options: dict[str, Any]) -> list[float | None]:
    if (lambdas := options["lambdas"]) is None:
        return [None] * 3
    if options["route"] != "regularised":
        raise InputError('`lambdas` belong to the regularised route; add route="regularised"')
    if np.shape(np.asarray(lambdas, dtype=object)) != (3,):
        raise InputError(f"lambdas must be three numbers or None, one a stage; got {lambdas!r}")
    return [
        None if value is None else 0.0 if np.all(value == 0) else positive("lambdas", value)
        for value in lambdas
    ]


def _check(options: dict[str, Any], has_samples: bool) -> None:
    one_of("route", options["route"], ("auto", "linear", "regularised"))
    if options["scheme"] not in ("auto", "euler"):
        raise InputError('method="direct" assumes Euler steps; leave `scheme` out')
    if options["theta_start"] is not None:
        positive("theta_start", options["theta_start"])
    if options["extra_drift"] is not None and not callable(options["extra_drift"]):
        raise InputError("extra_drift must be a function of x, such as `lambda x: -0.1 * x**9`")
    if has_samples:
        return
    if options["spacing"] != "width":
        raise InputError("moments have fixed bins; pass `spacing` to compute_moments")
    if options["theta_start"] is None or options["route"] == "regularised":
        raise InputError(
            "these moments do not determine θ, and both routes need the samples; fit the series, "
            "or pass only theta_start, such as linear_estimate(data, dt).branches[0].theta"
        )


def _candidates(
    series: Samples | None, moments: BinnedMoments, options: dict[str, Any], progress: bool | None
) -> tuple[list[RouteEnd], dict[str, Any]]:
    """The minima of all routes that the options leave open, and what was measured on the way."""
    route, start = options["route"], options["theta_start"]
    if series is None or (start is not None and route != "regularised"):
        return from_thetas(moments, [float(start)]), {}
    found, details = [], dict[str, Any]()
    if start is None:
        linear = estimate_linear(series, "lengths", None)
        start = linear.correlation_length / 2
        details = {name: getattr(linear, name) for name in ("correlation_length", "taylor_length")}
        details["last_acf"] = float(linear.acf[-1])
        found += from_linear(moments, linear) if route != "regularised" else []
        found += from_thetas(moments, ladder(linear, series.dt)) if route == "auto" else []
    if route != "linear":
        edges = np.union1d(moments.edges[::2], moments.edges[-1:])
        coarse = binned_moments(edges, series, progress) if len(edges) > 4 else moments
        coarse = coarse if coarse.used.sum() > 1 else moments
        staged, details["l_curves"] = regularised(
            coarse, moments, float(start), _read_lambdas(options)
        )
        found += staged
        details["l_curve_lambdas"] = np.array(staged[0].lambdas)
    return found, details


def _table(candidates: list[RouteEnd], ranking: Ranking | None) -> dict[str, Any]:
    table = {
        "candidate_route": np.array([c.route for c in candidates]),
        "candidate_start": np.array([c.start for c in candidates]),
        "candidate_lambda": np.array([c.lambdas[-1] for c in candidates]),
        "candidate_theta": np.array([c.theta for c in candidates]),
    }
    if ranking is None:
        return table
    return table | {"candidate_distances": ranking.distances, "decided_by": ranking.decided_by}


def fit_direct(
    data: Samples | BinnedMoments, options: dict[str, Any], progress: bool | None
) -> Fit:
    series = data if isinstance(data, Samples) else None
    _check(options, series is not None)
    _read_lambdas(options)
    if isinstance(data, Samples):
        edges = choose_edges(data, options["bins"], options["bounds"], options["spacing"])
        moments = binned_moments(edges, data, progress)
    else:
        moments = data
    require_usable(moments)
    used, dt = moments.used, float(moments.dt)
    extra = tabulated(options["extra_drift"], moments.centres[used])

    candidates, details = _candidates(series, moments, options, progress)
    candidates = [c for c in candidates if np.isfinite(c.misfit)]
    if not candidates:
        raise InputError("the cost is not finite at this theta_start or λ; try less extreme values")
    every = [curves_of(c.parameters, moments)._replace(extra=extra) for c in candidates]
    notes = left_out(used, every[0])
    source = source_of(series, int(moments.samples), moments.edges, moments.histogram, notes)
    ranking, misfits = None, few_samples(source.samples)
    if series is not None:
        samples = excerpt(series, parts=8)
        pairs = zip(every, candidates, strict=True)
        models = [model_of(curves, c.theta, "euler", source.median) for curves, c in pairs]
        with progress_bar("ranking", progress, len(models), "candidates") as bar:
            bounds, seed = options["bounds"], options["seed"]
            ranking = rank(candidates, models, samples, bounds, seed, bar.update)
    index = ranking.chosen if ranking else 0
    best, curves = candidates[index], every[index]
    if ranking:
        misfits = ranking.findings + poor_match(ranking.distances[index], ranking.chance)
        misfits += sample_findings(curves, best.theta, samples, source.samples)

    findings = [theta_from_start(ORIGINS[best.route])]
    findings += [] if best.converged else [not_converged()]
    typical = np.average(curves.diffusions, weights=moments.counts[used])
    findings += unresolved(best.theta, dt, typical)
    findings += short_acf(details.pop("last_acf", 0.0))
    findings += misfits + escaping(curves) + sparse_bins(used, moments.histogram)
    details |= _table(candidates, ranking) | {
        "route": best.route,
        "lambdas": np.array(best.lambdas),
        "cost": float(best.misfit),
        "used": used,
        "centres": curves.centres,
    }
    # A function cannot be saved. Its table is part of the curves.
    options = options | {"extra_drift": "tabulated" if extra.size else None}
    return Fit(
        "direct",
        "euler",
        best.theta,
        0.0,
        dt,
        ranking.alternatives if ranking else (),
        merged(findings),
        source,
        options,
        details,
        curves,
        DirectUncertainty(),
    )
