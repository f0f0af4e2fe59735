"""Penalty weights by marginal likelihood, in Laplace's approximation around a minimum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from .._base.arrays import Array

STRENGTHS = np.geomspace(0.02, 2e4, 121)
"""The weights tried, times the number of samples: from next to none to a straight line."""


class Quadratic(NamedTuple):
    """A penalised cost at its minimum. Penalty k is |terms[k] + derivatives[k] · move|²."""

    curvature: Float[Array, "N N"]  # with the penalties
    terms: Sequence[Float[Array, " m"]]
    derivatives: Sequence[Float[Array, "m N"]]
    weights: Float[Array, " penalties"]
    samples: float


def positive_definite(matrix: Float[Array, "N N"], reflect: bool = False) -> Float[Array, "N N"]:
    """With each flat or negative direction made just positive; or with `reflect`, turned round."""
    scale = np.outer(*2 * [np.sqrt(np.abs(np.diag(matrix))) + 1e-30])
    try:
        np.linalg.cholesky(matrix / scale - 1e-11 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix / scale)
        return (
            (vectors * np.maximum(np.abs(values) if reflect else values, 1e-11)) @ vectors.T * scale
        )
    return matrix


def best_weights(
    q: Quadratic, least: Float[Array, "*penalties"] = 0.0
) -> tuple[Float[Array, " penalties"], Float[Array, " N"], float]:
    """The weights that maximise the marginal likelihood, how far they move the minimum, and by how
    much they raise its logarithm.

    None is below its `least`.
    """
    weights, curvature, gain = q.weights.copy(), positive_definite(q.curvature), 0.0
    gradients = np.array(
        [2 * t @ derivative for t, derivative in zip(q.terms, q.derivatives, strict=True)]
    )
    for k in 2 * list(range(len(weights))):
        terms, penalty = q.terms[k], 2 * q.derivatives[k].T @ q.derivatives[k]
        candidates = np.maximum(STRENGTHS / q.samples, np.broadcast_to(least, len(weights))[k])
        # In this basis the curvature is the identity and the penalty is diagonal.
        shares, basis = eigh(penalty, curvature)
        change = (candidates - weights[k])[:, None]
        diagonal = np.maximum(1 + change * shares, 1e-12)
        gradient = ((weights - q.weights) @ gradients + change * gradients[k]) @ basis
        cost = 2 * change[:, 0] * (terms @ terms) - (gradient**2 / diagonal).sum(axis=1)
        score = q.samples * cost + np.log(diagonal).sum(axis=1) - len(terms) * np.log(candidates)
        best = candidates[np.argmin(score)]
        gain += (np.interp(weights[k], candidates, score) - score.min()) / 2
        curvature = positive_definite(curvature + (best - weights[k]) * penalty)
        weights[k] = best
    return weights, -np.linalg.solve(curvature, (weights - q.weights) @ gradients), float(gain)


def occam_penalty(q: Quadratic) -> float:
    """What integrating over the penalised directions takes off the log-likelihood.

    It is the logarithm of the factor by which the data shrink the volume that the terms may take.
    The unpenalised directions are maximised over, so the result does not depend on their scale.
    """
    if not len(q.weights) or not q.weights.all():
        return 0.0
    rows = np.vstack(
        [
            np.sqrt(2 * w) * derivative
            for w, derivative in zip(q.weights, q.derivatives, strict=True)
        ]
    )
    return (
        -float(np.linalg.slogdet(rows @ np.linalg.solve(positive_definite(q.curvature), rows.T))[1])
        / 2
    )
