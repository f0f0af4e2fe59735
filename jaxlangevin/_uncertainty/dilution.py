"""Regression dilution: one variable's sensor noise weakens what is fitted of the other's drift.

That noise enters z through the drift's matrix. The spectrum allows for it at the matrix's mean, so
a linear drift is right, and so is any of one variable. With A the matrix less its mean, Σ the
sensors' variances, and C the weight of a step's mean in the cost, the gradient in A is off by
C (A Σ − Σ Aᵀ).

That holds only near a minimum. So it moves one that was found, and has no say in the choice.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import layout_of
from .._costs.plane_whittle import PlaneTerms
from .._search.candidates import Candidate
from .._tuning import DILUTION_DOUBT, DILUTION_ROUNDS
from .profiles import ThetaProfile, moved_by


def dilution(candidate: Candidate) -> Float[Array, "N N"]:
    """From the flat parameters, to what the sensors add to the gradient of the summed cost."""
    params, likelihood = candidate.params, candidate.likelihood.unconstrained
    terms: PlaneTerms = likelihood.terms
    nodes, layout = terms.quadrature, layout_of(params)
    variances = params.sensor.variance() * terms.sensed.any()  # known only if even over the plane
    of_means = terms.sensor_weights(params._replace(formula=None))[1]
    slopes = nodes.u_slope - np.tensordot(nodes.weights, nodes.u_slope, 1)
    spread = np.tensordot(slopes * nodes.weights[:, None, None], slopes, (0, 0))
    pulls = np.einsum("kj,m,mumv->kujv", of_means, variances, spread)
    pulls -= np.einsum("kl,l,julv->kujv", of_means, variances, spread)
    own: Any = layout.unflatten(np.arange(layout.size)).splines.velocity.ravel()
    matrix = np.zeros((layout.size, layout.size))
    matrix[np.ix_(own, own)] = pulls.reshape(len(own), -1) * likelihood.count
    return matrix


def undiluted(profile: ThetaProfile, candidate: Candidate) -> ThetaProfile:
    """Moved to where the gradient vanishes without that addition. Its scatter grows alike."""
    if not (change := candidate.covariance @ dilution(candidate)).any():
        return profile
    gain = sum(np.linalg.matrix_power(change, k) for k in range(DILUTION_ROUNDS + 1))
    flat = layout_of(candidate.params).flatten(candidate.params)
    moved = moved_by(profile, move := gain @ flat - flat)
    sandwich = gain @ profile.sandwich @ np.transpose(gain) + DILUTION_DOUBT**2 * np.outer(
        move, move
    )
    return moved._replace(centre=candidate.likelihood.tied(moved.centre), sandwich=sandwich)
