"""Roughness, in a form that knows neither the data's units nor θ."""

from .._arrays import AnyArray, namespace
from .._model.splines import Parameters
from .._moments.moments import Moments
from .likelihood import Terms, terms_of


def drift_scale(parameters: Parameters, terms: Terms) -> AnyArray:
    """The variance of the drift's spline; at least that of a relaxation as slow as the record.

    The mean square would not do: a large constant in u, offset by one in Y, would void the penalty.
    """
    x, u = terms.u @ terms.grid.sites, terms.u @ parameters.velocity
    of_x, of_u = (terms.weights @ (values - terms.weights @ values) ** 2 for values in (x, u))
    return of_u + of_x / terms.count**2


def roughness_parts(parameters: Parameters, terms: Terms) -> AnyArray:
    """The squared second differences of u, relative to its spread, and those of log h.

    Exchanging θ for the relaxation time rescales h and u but leaves both parts as they are, so the
    penalty cannot choose between the two.
    """
    xp = namespace(parameters, terms)
    u, h = terms.grid.bend_u @ parameters.velocity, terms.grid.bend_h @ parameters.log_h
    return xp.stack([u @ u / drift_scale(parameters, terms), h @ h])


def penalty_matrices(parameters: Parameters, terms: Terms) -> AnyArray:
    """The Hessians of `roughness_parts` in log h and u itself, at a fixed `drift_scale`."""
    xp = namespace(parameters, terms)
    u, h = terms.grid.bend_u, terms.grid.bend_h
    of_u = xp.pad(u.T @ u, (2 + h.shape[1], 0)) / drift_scale(parameters, terms)
    return 2 * xp.stack([of_u, xp.pad(h.T @ h, (2, u.shape[1]))])


def level_coupling(parameters: Parameters) -> AnyArray:
    """C such that (I + C) takes a change of the flat parameters to one of log h and u itself.

    `velocity` is u over the geometric mean of h, so a change of h alone also rescales u. C² = 0.
    """
    xp, size = namespace(parameters), len(parameters.log_h)
    of_level = xp.pad(xp.ones(size, parameters.log_h.dtype) / size, (2, size + 1))
    return xp.outer(xp.pad(parameters.velocity, (2 + size, 0)), of_level)


def roughness(parameters: Parameters, moments: Moments) -> AnyArray:
    """The penalty that λ multiplies: zero when D1/sqrt(D2) and log D2 are straight lines."""
    return roughness_parts(parameters, terms_of(moments, "continuous")).sum()
