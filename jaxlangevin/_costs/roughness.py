"""Which differences of the coefficients each penalty squares, and against which scale."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from .._base.arrays import Array, Scalar, namespace
from .._model.splines import Splines
from .._tuning import DEPARTURES, GAIN_STIFFNESS, PLANE_DEPARTURES
from .histogram import Histogram, PlaneHistogram

Differences = tuple[Float[Array, " _"], ...]
"""The terms whose squares each penalty sums."""


def _round_steps(size: int) -> Float[Array, "size-1 size"]:
    """Combinations of the first differences round a circle, with the same sum of squares."""
    _, sizes, axes = np.linalg.svd(np.eye(size) - np.roll(np.eye(size), 1, axis=0))
    return (sizes[:, None] * axes)[:-1]


class Roughness:
    """Of the curves of the first order."""

    departures = DEPARTURES

    def __init__(self, nodes: Histogram) -> None:
        self.nodes = nodes

    def drift_scale(self, splines: Splines) -> Scalar:
        """The spread of the drift's spline; at least that of a relaxation as slow as the record.

        Its RMS would not do: a large constant in u, offset by one in Y, would void the penalty.
        """
        return (
            self.nodes.variance(self.nodes.u @ splines.velocity)
            + self.nodes.variance() / self.nodes.count**2
        ) ** 0.5

    def scales(self, splines: Splines) -> list[Scalar]:
        """Against which the roughness of the drift, the diffusion and each response counts."""
        drift = self.drift_scale(splines)
        return [drift, 1.0, *[drift] * self.nodes.basis.forcings]

    def differences(
        self, splines: Splines, scales: list[Scalar], like: Splines | None = None
    ) -> Differences:
        """A response or a friction is held by its first differences, and so shrinks to a constant.

        `velocity` is u over the geometric mean of h; here, over that of the splines `like`.
        """
        basis, xp = self.nodes.basis, namespace(splines)
        of_u = 1.0 if like is None else xp.exp(splines.log_h.mean() - like.log_h.mean())
        differences = [
            basis.differences_u @ splines.velocity * of_u,
            basis.differences_h @ splines.log_h,
        ]
        for row in () if splines.gains is None else splines.gains:
            steps = xp.diff(row) if basis.ring is None else xp.asarray(_round_steps(len(row))) @ row
            differences.append(GAIN_STIFFNESS * steps)
        return tuple(terms / scale for terms, scale in zip(differences, scales, strict=True))

    def difference_rows(self) -> list[Float[Array, "m _"]]:
        """From the coefficients of drift, diffusion and friction to their penalised differences."""
        return [
            self.nodes.basis.differences_u,
            self.nodes.basis.differences_h,
            np.diff(np.eye(self.nodes.h.shape[1]), axis=0),
        ]

    def penalised(self, penalties: Bool[Array, " W"]) -> Splines:
        """A mark on the coefficients of the curves that have these penalties."""
        of_gains = penalties[2:, None] if len(penalties) > 2 else None
        return Splines(penalties[1], penalties[0], of_gains)

    def smoothed(self, old: Splines, move: Splines) -> Splines:
        """After the `move` that a quadratic in the coefficients foresees for other weights."""
        change = np.clip(move.log_h, -1, 1)  # where data are few, the quadratic is no guide
        # It holds for u, which is `velocity` times the geometric mean of h.
        velocity = (old.velocity * (1 + move.log_h.mean()) + move.velocity) * np.exp(-change.mean())
        gains = None if old.gains is None else old.gains + move.gains
        return Splines(old.log_h + change, velocity, gains)


class InertialRoughness(Roughness):
    def scales(self, splines: Splines) -> list[Scalar]:
        return [*super().scales(splines), self.nodes.rms_friction(splines)]


class PlaneRoughness:
    """The same for two variables."""

    departures = PLANE_DEPARTURES

    def __init__(self, nodes: PlaneHistogram) -> None:
        self.nodes = nodes

    def scales(self, splines: Splines) -> list[Scalar]:
        """As for one variable, a drift's roughness counts against its spread."""
        spreads = (
            self.nodes.variance(self.nodes.u @ splines.velocity.T)
            + self.nodes.variance() / self.nodes.count**2
        )
        return [*(spreads[k] ** 0.5 for k in (0, 0, 1, 1)), *4 * [1.0]]

    def differences(
        self, splines: Splines, scales: list[Scalar], like: Splines | None = None
    ) -> Differences:
        curves = (splines.velocity, self.nodes.of_u), (splines.log_h, self.nodes.of_h)
        differences = (
            rows @ coefficients[k] for coefficients, both in curves for k in (0, 1) for rows in both
        )
        return tuple(terms / scale for terms, scale in zip(differences, scales, strict=True))

    def difference_rows(self) -> list[Float[Array, "m 2*U"]]:
        return [block_diag(*2 * [np.vstack(rows)]) for rows in (self.nodes.of_u, self.nodes.of_h)]

    def penalised(self, penalties: Bool[Array, " W"]) -> Splines:
        return Splines(penalties[-1], penalties[0])

    def smoothed(self, old: Splines, move: Splines) -> Splines:
        return Splines(old.log_h + np.clip(move.log_h, -1, 1), old.velocity + move.velocity)
