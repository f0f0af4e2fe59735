"""A series → `Moments`: the pass, and the assembly of its sums."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._model.basis import DERIVATIVE, FIRST, Basis
from .._model.steps import FirstOrder
from .._series.chunks import Samples
from .dense import DENSE_PIECE, dense_sums
from .kernel import (
    OVERLAP,
    PIECE,
    PRODUCTS,
    SLOTS,
    STEP,
    VALUE,
    LagSums,
    Sums,
    add_sums,
    piece_sums,
)
from .moments import DIFFERENCES, WINDOW, Moments
from .passes import Pass, summed
from .spectra import spectra_on


def _euler_products(basis: Basis, lags: LagSums) -> dict[tuple[int, ...], np.ndarray]:
    """The five products with a tangent in them, from the three that the kernel can afford."""
    square, step_value, value_step = lags.products[WINDOW:]
    order = np.add.outer(np.arange(4), np.arange(4))
    # Σ δ tⁿ and Σ δ² tⁿ for n up to 6; DERIVATIVE drops the powers that are padded here.
    once = np.concatenate([square[..., 0, :], square[..., 1, 2:], 0 * square[..., 0, :1]], axis=-1)
    twice = np.concatenate([square[..., 2, :], square[..., 3, 3:], 0 * square[..., 0, :2]], axis=-1)
    # In a pair of cells the older step is linear in both places: δ = offset + ratio t_new − t_old.
    offset = np.subtract.outer(basis.knots[:-1], basis.knots[:-1]) / np.diff(basis.knots)
    ratio = np.divide.outer(basis.widths, basis.widths)
    step_step = (
        offset[..., None, None] * step_value
        + ratio[..., None, None] * np.roll(step_value, -1, axis=-2)
        - np.roll(step_value, -1, axis=-1)
    )
    return {
        (VALUE, 1, STEP, 1): once[..., order] @ DERIVATIVE.T,
        (STEP, 1, STEP, 1): DERIVATIVE @ twice[..., order] @ DERIVATIVE.T,
        (VALUE, 1, STEP, 2): value_step @ DERIVATIVE.T,
        (STEP, 1, VALUE, 2): DERIVATIVE @ step_value,
        (STEP, 1, STEP, 2): DERIVATIVE @ step_step @ DERIVATIVE.T,
    }


def _slot_pairs(basis: Basis, sums: Sums) -> np.ndarray:
    """Σ b_j b_kᵀ over all windows, (SLOTS, SLOTS, K, K); zero for pairs that no scheme needs."""
    flat = basis.cubics.reshape(-1, len(basis.sites))
    products = {tuple(PRODUCTS[lag]): sums.lags.products[lag] for lag in range(WINDOW)}
    products |= _euler_products(basis, sums.lags)
    heads, tails = sums.edges
    pairs = np.zeros(heads.shape)
    for (kind, lag, old_kind, old_lag), by_cell in products.items():
        block, before = flat.T @ by_cell.swapaxes(1, 2).reshape(len(flat), -1) @ flat, None
        while (kind, lag) in SLOTS and (old_kind, old_lag) in SLOTS:
            j, k = SLOTS.index((kind, lag)), SLOTS.index((old_kind, old_lag))
            if before is not None:
                block = block + heads[j, k] - tails[before]
            pairs[j, k], pairs[k, j] = block, block.T
            before, lag, old_lag = (j, k), lag + 1, old_lag + 1
    return pairs


def _slot_weights() -> list[tuple[np.ndarray, np.ndarray]]:
    """For each scheme, how the slots add up to the h and to the u part of each v_j of `Moments`."""
    weights = []
    for euler, v in zip((False, True), DIFFERENCES, strict=True):
        # The slots count back from the newest sample, and only two have a tangent.
        of_h, of_tangent, of_u = (w[::-1, ::-1] for w in FirstOrder(euler).on_unit_curves(WINDOW))
        weights.append((v @ np.c_[of_h, of_tangent[:, 1:3]], v @ np.pad(of_u, ((0, 0), (0, 2)))))
    return weights


def _reached(lags: LagSums) -> np.ndarray:
    """For each coefficient, whether some window visits or leaps a cell that it shapes.

    The sums for any other are pure rounding, which an optimiser would blow up into a gain.
    """
    new, old = np.nonzero(lags.products[:WINDOW, ..., 0, 0].sum(axis=0))
    cell = np.arange(lags.products.shape[1])[:, None]
    touched = ((cell >= np.minimum(new, old)) & (cell <= np.maximum(new, old))).any(axis=1)
    return np.concatenate([np.convolve(touched, np.ones(width)) > 0 for width in (3, 4)])


def _finish(basis: Basis, sums: Sums, dt: float, samples: int) -> Moments:
    """The moments of a series whose pieces add up to `sums`."""
    pairs, bases = _slot_pairs(basis, sums), (basis.integral, np.eye(len(basis.sites)))

    def block(weights: tuple[np.ndarray, np.ndarray], a: int, b: int) -> np.ndarray:
        half = np.einsum("js,st...->jt...", weights[a], pairs)
        return bases[a].T @ np.einsum("kt,jt...->jk...", weights[b], half) @ bases[b]

    products = np.array(
        [np.block([[block(w, a, b) for b in (0, 1)] for a in (0, 1)]) for w in _slot_weights()]
    )
    reached = _reached(sums.lags)
    products = (products + products.transpose(0, 2, 1, 4, 3)) / 2 * np.outer(reached, reached)
    histogram = np.array(sums.lags.histogram)
    return Moments(basis, np.float64(dt), np.float64(samples), products, histogram)


def moments_on(basis: Basis, series: Samples, progress: bool | None = False) -> Moments:
    """The moments of `series` on `basis`. The lagged ones are always those of the first order."""
    if not (first := basis._replace(order=FIRST)).is_plain:
        job = Pass(partial(dense_sums, first), add_sums, DENSE_PIECE, OVERLAP, rows=True)
        products, histogram, drive = summed(job, series, progress)
        sizes = np.float64(series.dt), np.float64(series.samples)
        return Moments(basis, *sizes, products, histogram, None, drive if basis.forcings else None)
    total = summed(Pass(partial(piece_sums, basis), add_sums, PIECE, OVERLAP), series, progress)
    return _finish(basis, total, series.dt, series.samples)


def with_spectra(moments: Moments, series: Samples, progress: bool | None = False) -> Moments:
    """The `moments` of `series`, after a second pass for their spectra."""
    return replace(moments, spectra=spectra_on(moments.grid, series, progress))
