"""Penalty weights by marginal likelihood, in Laplace's approximation around a minimum."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

STRENGTHS = np.geomspace(0.02, 2e4, 121)
"""The weights tried, times the number of samples."""


class Quadratic(NamedTuple):
    """A penalised cost a sample, near its minimum `point`."""

    point: np.ndarray
    curvature: np.ndarray  # with the penalties
    penalties: np.ndarray  # (M, N, N): the Hessians of the unweighted penalties
    weights: np.ndarray  # (M,)
    samples: float


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a penalty that are not zero, and its null space."""
    values, vectors = np.linalg.eigh(matrix)
    null = values <= 1e-10 * values[-1]
    return values[~null], vectors[:, null]


def steadied(matrix: np.ndarray) -> np.ndarray:
    """`matrix`, with any direction that rounding has left flat or negative made just positive."""
    scale = np.outer(*2 * [np.sqrt(np.abs(np.diag(matrix))) + 1e-30])
    try:
        np.linalg.cholesky(matrix / scale - 1e-11 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix / scale)
        return (vectors * np.maximum(values, 1e-11)) @ vectors.T * scale
    return matrix


def best_weights(q: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """The weights that maximise the marginal likelihood, and where they should move the minimum."""
    weights, curvature = q.weights.copy(), steadied(q.curvature)
    data_gradient = -np.tensordot(q.weights, q.penalties, 1) @ q.point
    candidates, ranks = STRENGTHS / q.samples, [len(_spectrum(p)[0]) for p in q.penalties]
    for index in 2 * list(range(len(weights))):
        penalty = q.penalties[index]
        # In this basis the curvature is the identity and the penalty is diagonal.
        shares, basis = eigh(penalty, curvature)
        gradient = data_gradient + np.tensordot(weights, q.penalties, 1) @ q.point
        change = (candidates - weights[index])[:, None]
        diagonal = np.maximum(1 + change * shares, 1e-12)
        pull = gradient @ basis + change * (q.point @ penalty @ basis)
        cost = change[:, 0] * (q.point @ penalty @ q.point) - (pull**2 / diagonal).sum(axis=1)
        score = q.samples * cost + np.log(diagonal).sum(axis=1) - ranks[index] * np.log(candidates)
        best = candidates[np.argmin(score)]
        curvature = steadied(curvature + (best - weights[index]) * penalty)
        weights[index] = best
    gradient = data_gradient + np.tensordot(weights, q.penalties, 1) @ q.point
    return weights, q.point - np.linalg.solve(curvature, gradient)


def occam_penalty(q: Quadratic) -> float:
    """What integrating over the penalised directions takes off the log-likelihood.

    The unpenalised directions are maximised over, so the result does not depend on their scale.
    """
    if not q.weights.all():
        return 0.0
    curvature = steadied(q.curvature)
    spectra = [_spectrum(penalty)[0] for penalty in q.penalties]
    prior = sum(np.log(w * values).sum() for w, values in zip(q.weights, spectra, strict=True))
    null = _spectrum(np.sum([p / (np.trace(p) or 1.0) for p in q.penalties], axis=0))[1]
    volume = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(null.T @ curvature @ null)[1]
    return float(volume - prior) / 2
