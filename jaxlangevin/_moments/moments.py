"""The moment arrays: all that the likelihood needs to know of a series."""

from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.archive import Node, finite_at, number_at, rising_at, save_as, size_at
from .._base.arrays import Array, Scalar
from .._base.errors import InputError, plain, positive
from .._base.tracing import is_traced
from .._model.basis import Basis, basis_on
from .._model.splines import rest_at
from .setting import PLAIN, Held, Setting
from .spectra import Spectra, add_spectra

ORDER = 6
"""Past values of the hidden noise that predict the next one."""
WINDOW = ORDER + 2
"""Consecutive samples that one term of the likelihood reads."""


def _differences() -> Float[Array, "2 order+1 order+1"]:
    """For each scheme, the v_j of `Moments` as weights of z_i, z_{i−1}, …"""
    stepped = np.zeros((ORDER + 1, ORDER + 1))
    stepped[0, :2], stepped[-1, 1] = (1, -1), 1
    return np.array([np.eye(ORDER + 1) - np.eye(ORDER + 1, k=1), stepped])


DIFFERENCES = _differences()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Moments:
    """Sums over all windows of a series. A pytree; moments on one grid add with `+`.

    `weight * moments` counts every sample so many times, as a bootstrap or a forgetting factor
    does.

    Under either scheme the hidden noise is c·z_i, linear in the P spline coefficients c of h and
    u. With v_j = z_{i−j} − z_{i−j−1} in all places but the last, which holds the oldest z itself,
    `products[scheme, j, k]` is Σ_i v_j v_kᵀ. Differences keep the cost precise when dt ≪ θ.
    Scheme 0 is continuous; scheme 1 is Euler, and uses the first and last place only.
    """

    grid: Basis
    dt: Scalar
    samples: Scalar  # valid samples in the series
    products: Float[Array, "2 order+1 order+1 P P"]
    # By where the scheme takes its Jacobian, the sums of 1, of the place in the
    # cell, and of the squares and fourth powers of the second difference.
    histogram: Float[Array, "2 C nodes 4"]
    spectra: Spectra | None = None  # for a noise other than one OU; a sum has them if both had
    drive: Float[Array, "C nodes F"] | None = None  # the sums of any forcings, as in `histogram[0]`
    _held: Held = field(default=Held(PLAIN), metadata={"static": True})

    @property
    def _setting(self) -> Setting:
        """The `period`, `forcing`, `cycle` and `inertia` with which they were computed."""
        return self._held.setting

    @property
    def knots(self) -> Float[Array, " C+1"]:
        """The edges of the cells. Pass them as `bins` to get moments that add to these."""
        return self.grid.knots

    @property
    def count(self) -> Scalar:
        """The number of windows, which is the number of terms in the likelihood."""
        return self.histogram[..., 0, :, :, 0].sum(axis=(-2, -1))

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        is_known = not is_traced(self.knots, other.knots, self.dt, other.dt)
        if self.knots.shape != other.knots.shape or (
            is_known and not np.array_equal(self.knots, other.knots)
        ):
            raise InputError(
                "these moments are on different grids; compute both with the same `bounds`, "
                "or the second with `bins=first.knots`"
            )
        if self._held != other._held:
            raise InputError(
                "these moments differ in their period or inertia, or in the scales of their "
                "forcings and the shapes of their cycles; compute them in one call, from a list of "
                "tracks"
            )
        if is_known and not np.allclose(self.dt, other.dt, rtol=1e-9, atol=0):
            raise InputError(f"these moments have different steps: {self.dt:g} and {other.dt:g}")
        return replace(
            self,
            spectra=self.spectra and other.spectra and add_spectra(self.spectra, other.spectra),
            samples=self.samples + other.samples,
            products=self.products + other.products,
            histogram=self.histogram + other.histogram,
            drive=None if self.drive is None else self.drive + other.drive,
        )

    def __mul__(self, weight: Any) -> "Moments":
        if isinstance(weight, bool) or not isinstance(weight, Real | np.ndarray | jax.Array):
            return NotImplemented
        if getattr(weight, "ndim", 0) or not (is_traced(weight) or 0 <= float(weight) < np.inf):
            raise InputError(
                "the weight of moments must be one finite number from 0 up; got "
                f"{plain(repr(weight))}"
            )
        sums = {
            name: getattr(self, name)
            for name in ("samples", "products", "histogram", "spectra", "drive")
        }
        return replace(self, **jax.tree.map(lambda part: part * weight, sums))

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy's numbers leave a product to this class

    def __radd__(self, other: Any) -> "Moments":
        """Lets `sum` start from its 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def save(self, path: str | PathLike[str]) -> None:
        """Write the moments to a file, which `load` opens again in any later release.

        Args:
            path: The file. One that is there is replaced.
        """
        save_as("moments", self._to_node, self._from_node, path)

    def _to_node(self) -> Node:
        return {
            "kind": "likelihood",
            "dt": np.asarray(self.dt)[()],
            "samples": np.asarray(self.samples)[()],
            "knots": self.knots,
            "circle": self.grid.ring is not None,
            "rest": self.grid.rest,
            "setting": self._setting._to_node(),
            "drive": self.drive,
            "products": self.products,
            "histogram": self.histogram,
            "spectra": None if self.spectra is None else self.spectra._to_node(),
        }

    @classmethod
    def _from_node(cls, node: Node) -> "Moments":
        grid = basis_on(rising_at(node, "knots"), bool(node.get("circle")), rest_at(node))
        cells, of_h = len(grid.widths), grid.integral.shape[1]
        size = of_h * (1 + grid.forcings) + len(grid.of_u(grid.sites))
        setting = Setting._from_node(node["setting"]) if "setting" in node else PLAIN
        if setting.inertia and not node.get("spectra"):
            raise ValueError("it has inertia but no spectra")
        if (len(setting.drive.rest) if setting.drive else 0) != grid.forcings:
            raise ValueError("its forcings do not match its sums")
        return cls(
            grid=grid.under(setting.drive)._replace(order=setting.domain.order),
            dt=np.float64(positive("dt", number_at(node, "dt"))),
            samples=np.float64(size_at(node, "samples")),
            products=finite_at(node, "products", 2, 7, 7, size, size),
            histogram=finite_at(node, "histogram", 2, cells, 16, 4),
            spectra=Spectra._from_node(node["spectra"], cells, size + of_h * setting.inertia)
            if node.get("spectra")
            else None,
            drive=finite_at(node, "drive", cells, 16, grid.forcings) if grid.forcings else None,
            _held=Held(setting),
        )

    def __repr__(self) -> str:
        if not all(isinstance(number, float) for number in (self.dt, self.samples)):
            return f"Moments(dt={self.dt!r}, knots={self.knots!r})"
        return (
            f"Moments({int(self.samples):,} samples, dt={self.dt:g}, "
            f"{len(self.knots) - 1} cells from {self.knots[0]:.4g} to {self.knots[-1]:.4g}"
            f"{', with spectra' * (self.spectra is not None)}"
            f"{' and inertia' * self._setting.inertia})"
        )


def on_host(moments: Moments) -> Moments:
    """In NumPy's float64, wherever and however they were computed."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(moments)):
        return moments
    return jax.tree.map(
        lambda a: np.asarray(a, float if a.dtype.kind == "f" else None)[()], moments
    )


def tail_factor(kurtosis: float) -> float:
    """By how much heavy tails raise the variance of a squared residual."""
    return max((kurtosis - 1) / 2, 1.0)


def kurtosis_within(counts: Array, squares: Array, fourths: Array) -> float:
    """The mean of those in each cell, from its sums."""
    if not (used := (counts > 30) & (squares > 0)).any():
        return 3.0
    return float(np.average((fourths * counts)[used] / squares[used] ** 2, weights=counts[used]))


def difference_kurtosis(moments: Moments) -> float:
    """The kurtosis of the second difference within a cell: all that the moments know of tails."""
    counts, _, squares, fourths = moments.histogram[1].sum(axis=1).T
    return kurtosis_within(counts, squares, fourths)
