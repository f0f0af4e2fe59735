"""`load`, which knows every kind of thing that a saved file may hold. See docs/saving.md."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._base.archive import FAULTS, Node, as_path, damaged, read_document
from .._model.splines import ItoCurves, SplineCurves
from .._moments.moments import Moments
from .._published.binned_moments import BinnedMoments
from .._published.bins import BinnedCurves
from .._published.direct import DirectUncertainty
from .._published.markov import MarkovUncertainty
from .._results.fit import Fit
from .._results.joint_fit import JointFit
from .._results.parametric import DrivenFit, Many
from .._results.saved import fields_at
from .._uncertainty.curves import ProfileUncertainty
from .._version import __version__

MOMENTS = {"likelihood": Moments, "direct": BinnedMoments}
CURVES = {"splines": SplineCurves, "ito-splines": ItoCurves, "bins": BinnedCurves}
UNCERTAINTIES = {
    "profile": ProfileUncertainty,
    "standard-errors": MarkovUncertainty,
    "none": DirectUncertainty,
}


def _class_of(node: Node, kinds: Mapping[str, Any]) -> Any:
    if node["kind"] not in kinds:
        raise ValueError(f"the kind {node['kind']!r} is unknown")
    return kinds[node["kind"]]


def _restored(document: Node) -> Any:
    if "joint" in document:
        return JointFit._from_node(document["joint"])
    for key, kind in (("many", Many), ("driven", DrivenFit)):
        if key in document:
            return kind._from_node(document[key])
    if "fit" not in document:
        return _class_of(document["moments"], MOMENTS)._from_node(document["moments"])
    node, version = document["fit"], document["package_version"]
    curves = _class_of(node["curves"], CURVES)
    fit = Fit(**fields_at(node, curves, _class_of(node["uncertainty"], UNCERTAINTIES)))
    if version == __version__:
        return fit
    return replace(fit, details={**fit.details, "package_version": version})


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit or moments that were saved, in this release or an earlier one.

    Nothing in the file is run as code.

    Args:
        path: The file that `save` wrote.

    Returns:
        The fit, of whichever kind it was; or the moments.

    Raises:
        InputError: The file is damaged, of another program, or of a later format.
    """
    source = as_path(path)
    document = read_document(source)
    try:
        return _restored(document)
    except FAULTS as error:
        raise damaged(source, error) from error
