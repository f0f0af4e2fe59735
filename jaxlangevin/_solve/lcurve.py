"""The corner of an L-curve."""

import numpy as np

SHALLOWEST = 0.05
"""In decades: a bend that lies closer to its chord than this is not a corner."""


def corner(misfit: np.ndarray, penalty: np.ndarray) -> int:
    """The index of the corner of log penalty against log misfit, both in rising order of λ.

    It is the point furthest below a chord from the first point to a later one. A curve that never
    bends that way has no steep arm: the problem needs no regularising, and the first λ is taken.
    """
    known = np.flatnonzero((misfit > 0) & (penalty > 0) & np.isfinite(misfit + penalty))
    if len(known) < 3:
        return int(known[0]) if len(known) else 0
    x, y = (np.log10(a[known] / a[known[0]]) for a in (misfit, penalty))
    # Row i, column j: how far point i lies below the chord that ends at the later point j.
    below = np.triu(np.outer(x, y) - np.outer(y, x), 1) / np.maximum(np.hypot(x, y), 1e-300)
    depth = below.max(axis=1)
    return int(known[depth.argmax() if depth.max() > SHALLOWEST else 0])
