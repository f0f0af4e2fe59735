"""What a drift field implies: where it rests, whether it circulates, whether it couples."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import ndimage
from scipy.special import chdtrc

from .._base.archive import Node, finite_at, sizes_at
from .._base.arrays import Array
from .._costs.plane_quadrature import orthonormal
from .._model.plane import GRADIENT, NODES, Box, along, design, monomials, node_of
from .._tuning import REJECTION
from .._uncertainty.fields import JointUncertainty, intensity_at
from .._uncertainty.posterior import normal_quantile
from .._uncertainty.variants import spanning
from .stable import SURE

FEW = 3
"""Samples at a node of the histogram, below which it has next to no data."""
DRAWS, NEWTON_STEPS = 2000, 12
REACH = 0.15
"""Of the box. A zero of another likely drift that lies further away is not the same one."""
FINEST = 1e-4
"""Of the box: by how much a spline may misplace a zero that a formula fixes exactly."""
COUPLINGS = (1, 3, 6)
"""The terms with the other variable, up to the first, the second and the third degree."""


class Occupancy(NamedTuple):
    """The samples at each node of the histogram, and their mean place in the box."""

    counts: Float[Array, " Q"]
    places: Float[Array, "Q 2"]

    @property
    def weights(self) -> Float[Array, " Q"]:
        return self.counts / self.counts.sum()

    def mask(self) -> Bool[Array, "NODES NODES"]:
        """A node has data if a mean over it and its neighbours reaches a few samples."""
        counts = self.counts.reshape(NODES, NODES)
        around = ndimage.gaussian_filter(counts, 0.7, mode="constant")
        return around >= min(FEW, around.max() / 10)

    def holds(self, t: Float[Array, "n 2"], filled: bool = False) -> Bool[Array, " n"]:
        """If `filled`, a hole in the data counts as data."""
        mask = ndimage.binary_fill_holes(self.mask()) if filled else self.mask()
        is_within = (np.abs(t - 0.5) <= 0.5).all(axis=1)
        return is_within & mask.ravel()[node_of(np.where(is_within[:, None], t, 0))]

    def _to_node(self) -> Node:
        return {"counts": self.counts, "places": self.places}

    @classmethod
    def _from_node(cls, node: Node) -> "Occupancy":
        if not (counts := sizes_at(node, "counts", NODES**2)).any():
            raise ValueError("it has no samples")
        return cls(counts, finite_at(node, "places", NODES**2, 2))


class FixedPoint(NamedTuple):
    """A place at which the drift vanishes. Intervals are at 95%, and None for a fit without errors.

    Attributes:
        x (ndarray): The place: a value for each variable.
        eigenvalues (ndarray): The two of the Jacobian there, complex, by rising real part and then
            by rising imaginary part. They are in the inverse unit of dt.
        kind (str): "saddle"; or "stable" or "unstable", followed by "node" or "focus".
        x_interval (tuple | None): (low, high), each shaped like `x`.
        eigenvalues_interval (tuple | None): Likewise; the real and the imaginary parts apart.
        certainty (float | None): The probability that the true drift has a zero nearby with as many
            stable directions.
        has_data (bool): Whether the record went there. If not, it went round it.
    """

    x: Float[Array, "2"]
    eigenvalues: Complex[Array, "2"]
    kind: str
    x_interval: tuple[Array, Array] | None
    eigenvalues_interval: tuple[Array, Array] | None
    certainty: float | None
    has_data: bool

    @property
    def is_sure(self) -> bool:
        """Whether its `certainty` is at least 95%."""
        return self.certainty is not None and self.certainty >= SURE


def _zeros(velocities: Float[Array, "*n 2 U"], t: Float[Array, "n 2"]) -> tuple[Array, Array]:
    """By Newton's method from each place: where it ends, or NaN; and the eigenvalues there."""
    for _ in range(NEWTON_STEPS):
        drift, *derivatives = (
            (velocities * design(t, velocities.shape[-1], orders)[:, None]).sum(axis=2)
            for orders in ((0, 0), *GRADIENT)
        )
        jacobians = np.stack(derivatives, axis=2)
        is_flat = ~(np.abs(np.linalg.det(jacobians)) > 0)
        solved = np.where(is_flat[:, None, None], np.eye(2), jacobians)
        step = np.linalg.solve(solved, drift[..., None])[..., 0] + is_flat[:, None]
        t = t - step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / REACH, 1)
    ends = np.where(np.abs(step).max(axis=1, keepdims=True) < 1e-7, t, np.nan)
    return ends, np.sort_complex(np.linalg.eigvals(jacobians))


def _kind(eigenvalues: Complex[Array, "2"]) -> str:
    if (stable := int(np.sum(eigenvalues.real < 0))) == 1:
        return "saddle"
    return f"{'stable' if stable else 'unstable'} {'focus' if eigenvalues.imag.any() else 'node'}"


def _scatter(t: Array, eigenvalues: Array, velocities: Array) -> tuple[float, Array | None]:
    """Among likely drifts, the share that have this zero; and the limits of its six numbers."""
    places, roots = _zeros(velocities, np.tile(t, (len(velocities), 1)))
    is_near = np.abs(places - t).max(axis=1) < REACH
    is_alike = is_near & ((roots.real < 0).sum(axis=1) == (eigenvalues.real < 0).sum())
    numbers = np.c_[places, roots.real, roots.imag][is_near]
    return is_alike.mean(), np.quantile(numbers, [0.025, 0.975], axis=0) if len(numbers) else None


def fixed_points_of(errors: JointUncertainty, occupancy: Occupancy) -> tuple[FixedPoint, ...]:
    """Those among the data, by the first variable and then by the second."""
    box, dt, rng, found = errors.plane.box, errors.dt, np.random.default_rng(0), []
    ends, eigenvalues = _zeros(errors.params.splines.velocity, occupancy.places)
    kept = np.flatnonzero(occupancy.holds(ends, filled=True))
    draws = []
    for velocity, moves in errors.drifts if errors.has_errors else ():
        half = np.tensordot(rng.standard_normal((DRAWS // 2, len(moves))), moves, 1)
        draws.append(velocity + np.r_[half, -half])
    while len(kept):
        t, roots = ends[kept[0]], eigenvalues[kept[0]]
        kept, certainty = kept[np.abs(ends[kept] - t).max(axis=1) > 1e-5], None
        limits: list[Any] = [None, None]
        if draws:
            shares, each = zip(*(_scatter(t, roots, some) for some in draws), strict=True)
            here = 2 * (np.r_[t, roots.real, roots.imag],)
            both = np.array(spanning([here, *(e for e in each if e is not None)]))  # type: ignore[list-item]
            limits = [
                (*box.points(both[:, :2] + [[-FINEST], [FINEST]]),),
                (*(both[:, 2:4] + 1j * both[:, 4:]) / dt,),
            ]  # type: ignore[list-item]
            certainty = float(min(shares))
        x, has_data = box.points(t[None])[0], bool(occupancy.holds(t[None])[0])
        found.append(FixedPoint(x, roots / dt, _kind(roots), *limits, certainty, has_data))  # type: ignore[call-arg, arg-type]
    return tuple(sorted(found, key=lambda point: tuple(point.x)))


class Circulation(NamedTuple):
    """The mean angular velocity of the drift about the centre of the data.

    The angle is taken where the data have a round scatter, so the units of neither variable count.
    Under white noise it is zero in equilibrium. Opposite vortices cancel in it.

    Attributes:
        rate (float): In radians a unit of time; positive from the first variable to the second.
        error (float): Its standard error; NaN for a fit without errors.
        interval (tuple): (low, high), at 95%.
        circulates (bool): Whether the data reject a rate of zero, at 1%.
    """

    rate: float
    error: float
    interval: tuple[float, float]
    circulates: bool


def circulation_of(errors: JointUncertainty, occupancy: Occupancy) -> Circulation:
    """Its error is that of the drift, and that of a mean over a record of this length."""
    (counts, t), weights, velocity = occupancy, occupancy.weights, errors.params.splines.velocity
    arms, u = t - weights @ t, design(t, velocity.shape[1])
    spread = arms.T * weights @ arms
    turns = arms[:, ::-1] * [-1, 1] / (2 * np.sqrt(np.linalg.det(spread)) * errors.dt)
    local, rows = (turns * (u @ velocity.T)).sum(axis=1), turns.T * weights @ u
    rate = float(weights @ local)
    if not errors.has_errors:
        return Circulation(rate, np.nan, (np.nan, np.nan), False)
    influence = local - rate * (arms @ np.linalg.inv(spread) * arms).sum(axis=1) / 2
    intensity = intensity_at(errors.params, Box(np.zeros(2), np.ones(2)), 1.0, t)
    memory = (2 * spread.diagonal() / (weights @ intensity.diagonal(0, 1, 2))).max()
    of_record = np.sqrt(weights @ influence**2 * memory / counts.sum())
    each = [
        ((rows * drift).sum(), np.hypot(np.linalg.norm(np.tensordot(moves, rows)), of_record))
        for drift, moves in errors.drifts
    ]
    (low, high), widest = (
        spanning((mean - z * sd, mean + z * sd) for mean, sd in each)
        for z in (normal_quantile(0.95), normal_quantile(1 - REJECTION))
    )
    error = float(high - low) / 2 / normal_quantile(0.95)
    return Circulation(rate, error, (float(low), float(high)), not widest[0] <= 0 <= widest[1])


class Coupling(NamedTuple):
    """Whether one variable's drift depends on the other variable.

    Attributes:
        share (float): The RMS of what no function of its own variable explains, over the drift's.
        p_value (float): Of a drift that depends on its own variable alone.
        is_coupled (bool): Whether that is below 1%.
    """

    share: float
    p_value: float
    is_coupled: bool


def _squares(
    errors: JointUncertainty, occupancy: Occupancy, k: int, shapes: Array, bias: float
) -> Iterator[Float[Array, " m"]]:
    """For each profile, the χ² of the first 1, 2, … orthonormal `shapes` in a drift."""
    weights = occupancy.weights
    for velocity, moves in errors.drifts:
        u = design(occupancy.places, velocity.shape[1])
        rows, square = shapes.T * weights @ u, weights @ (u @ velocity[k]) ** 2
        spread = moves[:, k] @ rows.T
        root = np.linalg.cholesky(
            spread.T @ spread + (bias**2 + 1e-12) * square * np.eye(len(rows))
        )
        yield np.cumsum(np.linalg.solve(root, rows @ velocity[k]) ** 2)


def coupling_of(errors: JointUncertainty, occupancy: Occupancy, k: int, bias: float) -> Coupling:
    """By Neyman's smooth test. The method's own relative `bias` may look like a coupling."""
    (_, t), weights, velocity = occupancy, occupancy.weights, errors.params.splines.velocity
    alone_rows = along(t[:, k], errors.plane.cells + 3)
    powers = monomials((t - weights @ t)[:, [k, 1 - k]], 3)[:, [2, 4, 5, 7, 8, 9]]
    shapes = orthonormal(np.c_[alone_rows, powers], weights)
    drift = design(t, velocity.shape[1]) @ velocity[k]
    alone = shapes[:, : alone_rows.shape[1]] @ (drift * weights @ shapes[:, : alone_rows.shape[1]])
    share = float(np.sqrt(weights @ (drift - alone) ** 2 / (weights @ drift**2 + 1e-300)))
    if not errors.has_errors:
        return Coupling(share, np.nan, False)
    counts = np.array(COUPLINGS)
    each = _squares(errors, occupancy, k, shapes[:, alone_rows.shape[1] :], bias)
    p_value = min(max(chdtrc(counts, s[counts - 1]).min() for s in each) * len(counts), 1)
    return Coupling(share, float(p_value), bool(p_value < REJECTION))


def nonlinearity_of(errors: JointUncertainty, occupancy: Occupancy, k: int) -> float:
    """The log-likelihood that a drift gains by its terms of the second and the third degree."""
    (_, t), weights = occupancy, occupancy.weights
    shapes = orthonormal(monomials(t - weights @ t, 3), weights)[:, 3:]
    return float(next(_squares(errors, occupancy, k, shapes, 0.0))[-1] / 2)
