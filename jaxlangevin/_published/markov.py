"""The classical direct estimate of dX = D1 dt + sqrt(D2) dW (Itô)."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._analysis.findings import Finding, merged
from .._analysis.remedies import Remedy
from .._base.archive import Node, array_at, rising_at
from .._base.errors import InputError, whole
from .._model.equation import model_of
from .._moments.passes import Pass, summed
from .._results.fit import Fit
from .._series.chunks import Samples
from .._series.source import source_of
from .._series.views import excerpt
from .._uncertainty.variants import Band, Variants, sigma_moves
from .bin_checks import escaping, left_out, sample_findings, sparse_bins
from .bins import FEWEST_BINS, FEWEST_IN_BIN, BinnedCurves, bin_of, choose_edges, require_bins

MARKOV_OPTIONS = {"spacing": "width", "steps": 1}
MOST_STEPS = 10
COARSE_RATES = (0.05, 0.4)
"""|D1′| times the longest increment's time at which D2 is about 5% off: without and with
extrapolation."""


PIECE_BLOCKS, BLOCK_STEPS = 2048, 8
"""A piece has PIECE_BLOCKS blocks, each BLOCK_STEPS times as long as the longest increment."""


class Increments(NamedTuple):
    """By the bin of x[i]: the means of x[i+l] − x[i] for l = 1…L, then those of its square."""

    counts: np.ndarray  # (B,)
    centres: np.ndarray  # (B,): the mean x[i]
    histogram: np.ndarray  # (B,): all samples
    means: np.ndarray  # (B, 2L)
    covariance: np.ndarray  # (B, 2L, 2L)


def _piece_sums(edges: np.ndarray, steps: int, piece: np.ndarray) -> tuple[np.ndarray, ...]:
    """Increments overlap, so their errors are measured from the scatter of sums over blocks."""
    bins, x = len(edges) - 1, piece[:-steps]
    moves = np.array([piece[lag:][: len(x)] - x for lag in range(1, steps + 1)])
    where = bin_of(edges, piece)
    kept = np.flatnonzero((where[:-steps] < bins) & ~np.isnan(moves.sum(axis=0)))
    k, moves = where[kept], moves[:, kept]
    cell = k * PIECE_BLOCKS + kept // (BLOCK_STEPS * steps)
    terms = [np.ones(len(kept)), *moves, *moves**2]
    blocks = np.array([np.bincount(cell, term, bins * PIECE_BLOCKS) for term in terms], dtype=float)
    blocks = blocks.reshape(-1, bins, PIECE_BLOCKS).swapaxes(0, 1)
    return (
        blocks.sum(axis=2),
        blocks @ blocks.swapaxes(1, 2),
        np.count_nonzero(blocks[:, 0], axis=1),
        np.bincount(k, x[kept] - edges[k], bins).astype(float),
        np.bincount(where[steps:], minlength=bins + 1)[:bins].astype(float),
    )


def _add(a: tuple[np.ndarray, ...], b: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.add, a, b))


def _increments(
    edges: np.ndarray, steps: int, series: Samples, progress: bool | None
) -> Increments:
    """Over the i that have all of their next `steps` samples."""
    job = Pass(partial(_piece_sums, edges, steps), _add, PIECE_BLOCKS * BLOCK_STEPS * steps, steps)
    sums, products, blocks, offsets, histogram = summed(job, series, progress)
    counts = np.maximum(sums[:, 0], 1)
    means = sums[:, 1:] / counts[:, None]
    # A block's sum less its count times the mean.
    centring = np.concatenate([-means[..., None], np.eye(2 * steps) + 0 * means[..., None]], axis=2)
    scale = blocks / np.maximum(blocks - 1, 1) / counts**2
    covariance = centring @ products @ centring.swapaxes(1, 2) * scale[:, None, None]
    return Increments(sums[:, 0], edges[:-1] + offsets / counts, histogram, means, covariance)


class MarkovUncertainty(NamedTuple):
    """The value in each bin, and its standard error. Beyond the outermost bins nothing is known."""

    centres: np.ndarray
    drifts: np.ndarray
    drift_errors: np.ndarray
    diffusions: np.ndarray
    diffusion_errors: np.ndarray

    def theta_interval(self, z: float) -> tuple[float, float]:
        raise InputError('method="markov" assumes white noise, so it has no θ to give limits for')

    def drift_band(self, x: np.ndarray, z: float) -> Band:
        room = z * self.drift_errors
        return self._at(x, self.drifts - room, -np.inf), self._at(x, self.drifts + room, np.inf)

    def diffusion_band(self, x: np.ndarray, z: float) -> Band:
        # Symmetric in log D2, which keeps the band positive.
        with np.errstate(over="ignore"):
            factor = np.exp(z * self.diffusion_errors / self.diffusions)
        low, high = self.diffusions / factor, self.diffusions * factor
        return self._at(x, low, 0.0), self._at(x, high, np.inf)

    def intensity_band(self, x: np.ndarray, z: float) -> Band:
        return self.diffusion_band(x, z)

    def part_intervals(self, z: float) -> np.ndarray:
        return np.ones((1, 3, 2))

    def variants(self) -> list[Variants]:
        errors = np.r_[self.drift_errors, self.diffusion_errors / self.diffusions]
        moves = np.vstack([np.zeros((3, len(errors))), sigma_moves(np.diag(errors))])
        curves = (
            BinnedCurves(
                self.centres, self.drifts + d1, self.diffusions * np.exp(d2), np.empty((2, 0))
            )
            for d1, d2 in moves.reshape(len(moves), 2, -1)
        )
        return [Variants([model_of(each, 0.0) for each in curves])]

    def _at(self, x: np.ndarray, values: np.ndarray, beyond: float) -> np.ndarray:
        return np.interp(x, self.centres, values, left=beyond, right=beyond)

    def _to_node(self) -> Node:
        return {
            "kind": "standard-errors",
            "centres": self.centres,
            "drift": self.drifts,
            "drift_error": self.drift_errors,
            "diffusion": self.diffusions,
            "diffusion_error": self.diffusion_errors,
        }

    @classmethod
    def _from_node(cls, node: Node) -> "MarkovUncertainty":
        centres = rising_at(node, "centres")
        return cls(
            centres=centres,
            drifts=array_at(node, "drift", len(centres)),
            drift_errors=array_at(node, "drift_error", len(centres)),
            diffusions=array_at(node, "diffusion", len(centres)),
            diffusion_errors=array_at(node, "diffusion_error", len(centres)),
        )


def _estimate(found: Increments, dt: float, steps: int) -> MarkovUncertainty:
    """⟨Δ⟩/t and (⟨Δ²⟩ − ⟨Δ⟩²)/t at t = dt … steps · dt, and their polynomial's value at t = 0.

    The polynomial is a constant for one step, a line for two and a parabola for more.
    """
    most, lags = found.means.shape[1] // 2, np.arange(1.0, steps + 1)
    weights = np.linalg.pinv(np.vander(lags, min(steps, 3), increasing=True))[0] / (lags * dt)
    weights = np.tile(np.pad(weights, (0, most - steps)), (len(found.counts), 1))
    first, second = found.means[:, :most], found.means[:, most:]
    gradients = np.hstack([weights, 0 * weights]), np.hstack([-2 * first * weights, weights])
    variances = (np.einsum("bi,bij,bj->b", g, found.covariance, g) for g in gradients)
    drift_errors, diffusion_errors = (np.sqrt(np.maximum(v, 0)) for v in variances)
    drifts, diffusions = ((weights * part).sum(axis=1) for part in (first, second - first**2))
    return MarkovUncertainty(found.centres, drifts, drift_errors, diffusions, diffusion_errors)


def _curves(values: MarkovUncertainty, used: np.ndarray) -> BinnedCurves:
    parts = (values.centres, values.drifts, values.diffusions)
    centres, drifts, diffusions = (part[used] for part in parts)
    return BinnedCurves(centres, drifts, diffusions, np.empty((2, 0)))


def _coarse(
    one: MarkovUncertainty, used: np.ndarray, counts: np.ndarray, dt: float, steps: int
) -> list[Finding]:
    """The rate is the root mean square of D1′, less the share that the bins' errors add to it."""
    centres, drifts, errors, counts = (a[used] for a in (*one[:3], counts))
    squares = (np.diff(drifts) ** 2 - errors[1:] ** 2 - errors[:-1] ** 2) / np.diff(centres) ** 2
    weights = np.minimum(counts[1:], counts[:-1])
    rate = dt * steps * np.sqrt(max(np.average(squares, weights=weights), 0))
    if rate <= COARSE_RATES[steps > 1]:
        return []
    remedy = Remedy("Or extrapolate with {}.", "steps", 3)
    if steps > 1:
        remedy = Remedy("Or lower {}.", "steps")
    message = (
        f"The drift changes within the {'longest increment' if steps > 1 else 'step'} (|D1′|·t is "
        f"{rate:.2g}), which biases D1 and D2 beyond their bands. Sample faster."
    )
    return [Finding("coarse-sampling", message, (remedy,))]


def fit_markov(series: Samples, options: dict[str, Any], progress: bool | None) -> Fit:
    steps, dt = whole("steps", options["steps"], 1, MOST_STEPS), series.dt
    if options["scheme"] != "auto":
        raise InputError('method="markov" takes no `scheme`; `steps` extrapolates to a step of 0')
    edges = choose_edges(series, options["bins"], options["bounds"], options["spacing"])
    found = _increments(edges, steps, series, progress)
    one, values = _estimate(found, dt, 1), _estimate(found, dt, steps)
    used = (found.counts >= FEWEST_IN_BIN) & (one.diffusions > 1e-9 * one.drifts**2 * dt)
    require_bins(used, edges, f"samples that {steps} more follow")
    if (used := used & (values.diffusions > 0)).sum() < FEWEST_BINS:
        raise InputError(
            "D2 extrapolates to zero or less, as it does when the noise is not white; "
            "use the default method"
        )
    curves = _curves(values, used)
    uncertainty = MarkovUncertainty(*(part[used] for part in values))

    samples = excerpt(series, parts=8)
    findings = sample_findings(_curves(one, used), 0.0, samples, series.samples)
    findings += _coarse(one, used, found.counts, dt, steps)
    findings += escaping(curves) + sparse_bins(used, found.histogram)
    details = {
        "used": used,
        "centres": curves.centres,
        "drift_errors": uncertainty.drift_errors,
        "diffusion_errors": uncertainty.diffusion_errors,
    }
    notes = left_out(used, curves)
    return Fit(
        "markov",
        "euler" if steps == 1 else "continuous",
        0.0,
        0.0,
        dt,
        (),
        merged(findings),
        source_of(series, series.samples, edges, found.histogram, notes),
        options,
        details,
        curves,
        uncertainty,
    )
