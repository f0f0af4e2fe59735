"""The curves of a fit, and what is known of their errors, in a saved file."""

from .._model.binned import BinnedCurves
from .._model.splines import SplineCurves, make_grid
from .._result.binned import DirectUncertainty, MarkovUncertainty
from .._result.uncertainty import ProfileUncertainty, Ridge
from .schema import Form, Node, array, number, rising


def _write_splines(curves: SplineCurves) -> Node:
    return {"knots": curves.knots, "polynomials": curves.table, "tails": curves.tails}


def _read_splines(node: Node) -> SplineCurves:
    knots = rising(node, "knots")
    return SplineCurves(
        knots=knots,
        table=array(node, "polynomials", len(knots) - 1, 7),
        tails=array(node, "tails", 2),
    )


def _write_profile(profile: ProfileUncertainty) -> Node:
    basins = [
        {
            "points": ridge.points,
            "roots": ridge.roots,
            "centre": ridge.centre,
            "covariance": ridge.covariance,
            "sandwich": ridge.sandwich,
        }
        for ridge in profile.ridges
    ]
    return {"knots": profile.grid.knots, "dt": profile.dt, "basins": basins}


def _read_profile(node: Node) -> ProfileUncertainty:
    knots = rising(node, "knots")
    size = 2 * len(knots) + 5
    ridges = tuple(
        Ridge(
            points=array(basin, "points", len(basin["roots"]), size),
            roots=array(basin, "roots", None),
            centre=array(basin, "centre", size),
            covariance=array(basin, "covariance", size, size),
            sandwich=array(basin, "sandwich", size, size),
        )
        for basin in node["basins"]
    )
    if not ridges:
        raise ValueError("it has no basin")
    return ProfileUncertainty(grid=make_grid(knots), dt=number(node, "dt"), ridges=ridges)


def _write_bins(curves: BinnedCurves) -> Node:
    return {
        "centres": curves.centres,
        "drift": curves.drifts,
        "diffusion": curves.diffusions,
        "extra_drift": curves.extra,
    }


def _read_bins(node: Node) -> BinnedCurves:
    centres = rising(node, "centres")
    return BinnedCurves(
        centres=centres,
        drifts=array(node, "drift", len(centres)),
        diffusions=array(node, "diffusion", len(centres)),
        extra=array(node, "extra_drift", 2, None),
    )


def _write_errors(errors: MarkovUncertainty) -> Node:
    return {
        "centres": errors.centres,
        "drift": errors.drifts,
        "drift_error": errors.drift_errors,
        "diffusion": errors.diffusions,
        "diffusion_error": errors.diffusion_errors,
    }


def _read_errors(node: Node) -> MarkovUncertainty:
    centres = rising(node, "centres")
    return MarkovUncertainty(
        centres=centres,
        drifts=array(node, "drift", len(centres)),
        drift_errors=array(node, "drift_error", len(centres)),
        diffusions=array(node, "diffusion", len(centres)),
        diffusion_errors=array(node, "diffusion_error", len(centres)),
    )


CURVES = {
    "splines": Form(SplineCurves, _write_splines, _read_splines),
    "bins": Form(BinnedCurves, _write_bins, _read_bins),
}
UNCERTAINTIES = {
    "profile": Form(ProfileUncertainty, _write_profile, _read_profile),
    "standard-errors": Form(MarkovUncertainty, _write_errors, _read_errors),
    "none": Form(DirectUncertainty, lambda _: {}, lambda _: DirectUncertainty()),
}
