"""Roughness, in a form that knows neither the data's units nor θ."""

from .._arrays import AnyArray, namespace
from .._model.splines import Parameters
from .._moments.moments import Moments
from .likelihood import Terms, terms_of


def drift_scale(parameters: Parameters, terms: Terms) -> AnyArray:
    """The mean square of the drift's spline, and at least what a record this long can resolve."""
    xp = namespace(parameters, terms)
    resolution = xp.exp(parameters.log_theta - 2 * parameters.log_h.mean()) / terms.count
    return terms.weights @ (terms.u @ parameters.velocity) ** 2 + resolution


def roughness_parts(parameters: Parameters, terms: Terms) -> AnyArray:
    """The squared second differences of u, relative to its size, and those of log h.

    Exchanging θ for the relaxation time rescales h and u but leaves both parts as they are, so the
    penalty cannot choose between the two.
    """
    xp = namespace(parameters, terms)
    u, h = terms.grid.bend_u @ parameters.velocity, terms.grid.bend_h @ parameters.log_h
    return xp.stack([u @ u / drift_scale(parameters, terms), h @ h])


def penalty_matrices(parameters: Parameters, terms: Terms) -> AnyArray:
    """The Hessians of `roughness_parts` in the flat parameters, at a fixed size of u."""
    xp = namespace(parameters, terms)
    u, h = terms.grid.bend_u, terms.grid.bend_h
    of_u = xp.pad(u.T @ u, (2 + h.shape[1], 0)) / drift_scale(parameters, terms)
    return 2 * xp.stack([of_u, xp.pad(h.T @ h, (2, u.shape[1]))])


def roughness(parameters: Parameters, moments: Moments) -> AnyArray:
    """The penalty that λ multiplies: zero when D1/sqrt(D2) and log D2 are straight lines."""
    return roughness_parts(parameters, terms_of(moments, "continuous")).sum()
