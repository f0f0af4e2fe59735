"""Moments in a saved file."""

import numpy as np

from .._errors import positive
from .._model.splines import make_grid
from .._moments.binned import BinnedMoments
from .._moments.moments import Moments
from .schema import Form, Node, array, number, rising


def _write_likelihood(moments: Moments) -> Node:
    return {
        "dt": np.asarray(moments.dt)[()],
        "samples": np.asarray(moments.samples)[()],
        "knots": moments.knots,
        "products": moments.products,
        "histogram": moments.histogram,
    }


def _read_likelihood(node: Node) -> Moments:
    knots = rising(node, "knots")
    cells = len(knots) - 1
    return Moments(
        grid=make_grid(knots),
        dt=np.float64(positive("dt", number(node, "dt"))),
        samples=np.float64(number(node, "samples")),
        products=array(node, "products", 2, 7, 7, 2 * cells + 5, 2 * cells + 5),
        histogram=array(node, "histogram", 2, cells, 16, 4),
    )


def _write_direct(moments: BinnedMoments) -> Node:
    return {
        "dt": np.asarray(moments.dt)[()],
        "samples": np.asarray(moments.samples)[()],
        "edges": moments.edges,
        "sums": moments.sums,
        "offsets": moments.offsets,
        "histogram": moments.histogram,
    }


def _read_direct(node: Node) -> BinnedMoments:
    edges = rising(node, "edges")
    bins = len(edges) - 1
    return BinnedMoments(
        edges=edges,
        dt=np.float64(positive("dt", number(node, "dt"))),
        samples=np.float64(number(node, "samples")),
        sums=array(node, "sums", bins, 3, 3),
        offsets=array(node, "offsets", bins),
        histogram=array(node, "histogram", bins),
    )


MOMENTS = {
    "likelihood": Form(Moments, _write_likelihood, _read_likelihood),
    "direct": Form(BinnedMoments, _write_direct, _read_direct),
}
