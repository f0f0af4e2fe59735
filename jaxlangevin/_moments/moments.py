"""The moment arrays: all that the likelihood needs to know of a series."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import jax
import numpy as np

from .._arrays import AnyArray
from .._errors import InputError
from .._model.splines import Grid

ORDER = 6
"""Past values of the hidden noise that predict the next one."""
WINDOW = ORDER + 2
"""Consecutive samples that one term of the likelihood reads."""
NODES = 16
"""Histogram nodes in a cell."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Moments:
    """Sums over all windows of a series. A pytree; moments on one grid add with `+`.

    Under either scheme the hidden noise is c·z_i, linear in the P spline coefficients c of h and
    u. With v_j = z_{i−j} − z_{i−j−1} in all places but the last, which holds the oldest z itself,
    `products[scheme, j, k]` is Σ_i v_j v_kᵀ. Differences keep the cost precise when dt ≪ θ.
    Scheme 0 is continuous; scheme 1 is Euler, and uses the first and last place only.
    """

    grid: Grid
    dt: AnyArray
    samples: AnyArray  # valid samples in the series
    products: AnyArray  # (2, ORDER + 1, ORDER + 1, P, P)
    # (2, C, NODES, 4): by where the scheme takes its Jacobian, the sums of 1, of the place in the
    # cell, and of the squares and fourth powers of the second difference.
    histogram: AnyArray

    @property
    def knots(self) -> AnyArray:
        """The edges of the cells. Pass them as `bins` to get moments that add to these."""
        return self.grid.knots

    @property
    def count(self) -> AnyArray:
        """The number of windows, which is the number of terms in the likelihood."""
        return self.histogram[..., 0, :, :, 0].sum(axis=(-2, -1))

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        if not np.array_equal(self.knots, other.knots):
            raise InputError(
                "these moments are on different grids; compute both with the same `bounds`, "
                "or the second with `bins=first.knots`"
            )
        if not np.isclose(self.dt, other.dt, rtol=1e-9, atol=0):
            raise InputError(f"these moments have different steps: {self.dt:g} and {other.dt:g}")
        return replace(
            self,
            samples=self.samples + other.samples,
            products=self.products + other.products,
            histogram=self.histogram + other.histogram,
        )

    def __radd__(self, other: Any) -> "Moments":
        """Lets `sum` start from its 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def save(self, path: str | PathLike[str]) -> None:
        """Write the moments to `path`, which `load` opens again."""
        from .._output.saved import save

        save(self, path)

    def __repr__(self) -> str:
        if not isinstance(self.dt, float):
            return f"Moments(dt={self.dt!r}, knots={self.knots!r})"
        return (
            f"Moments({int(self.samples):,} samples, dt={self.dt:g}, "
            f"{len(self.knots) - 1} cells from {self.knots[0]:.4g} to {self.knots[-1]:.4g})"
        )
