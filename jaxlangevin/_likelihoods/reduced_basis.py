"""The likelihood of two variables on a reduced basis of a few curves, where a start is far cheaper.

Each h keeps the shape that a pilot fit gave it. Each component of the drift is a cubic polynomial,
plus any amounts of the pilot's two.
"""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from .._base.arrays import Array, absolute, namespace
from .._costs.likelihood import penalised_cost, penalised_curvature
from .._costs.plane_quadrature import PlaneQuadrature
from .._costs.plane_whittle import PlaneTerms
from .._costs.quadrature import Quadrature
from .._costs.whittle import SpectralTerms
from .._model.basis import basis_on
from .._model.params import Params
from .._model.plane import NODES, monomials
from .._model.splines import Splines
from .._moments.spectra import kept_positive
from .._solve.batches import Objective, inspect
from .._tuning import MOMENT_TOLERANCES
from .likelihood import Tolerances
from .plane_likelihood import JointLikelihood
from .spectral_likelihood import SpectralLikelihood

CUBICS = 10
"""The terms of a cubic in two variables."""


def _curvature(params: Params, weights: Array, terms: PlaneTerms) -> Float[Array, "N N"]:
    return absolute(penalised_curvature(params, weights, terms))  # type: ignore[arg-type]


REDUCED = Objective(penalised_cost, _curvature)


def _pooled(weights: Float[Array, " Q"] | None, values: Float[Array, "Q ..."]) -> Array:
    """The means over each four nodes; or without `weights`, the sums."""
    if weights is not None:
        return (
            _pooled(None, (values.T * (weights + 1e-300)).T).T / _pooled(None, weights + 1e-300)
        ).T
    sums = values.reshape(NODES // 2, 2, NODES // 2, 2, *values.shape[1:]).sum(axis=(1, 3))
    return sums.reshape(-1, *values.shape[1:])


def _projected(whole: JointLikelihood, features: Float[Array, "P p"]) -> Float[Array, "B p p"]:
    """The products of some combinations of its features, kept positive."""
    parts = (features.T @ part @ features for part in (whole.terms.products, whole.sizes))
    products = kept_positive(*(((1 + 1j) * p + (1 - 1j) * p.swapaxes(1, 2)) / 2 for p in parts))
    return products.real + products.imag


def _cubics(nodes: PlaneQuadrature) -> Float[Array, "U 10"]:
    """The `velocity` of each power, from the modes that have no roughness.

    A start that is rough, even where no data are, gains by enlarging the drift. In a linear system
    that costs so little that one step can leave the basin.
    """
    smooth, root = np.eye(len(nodes.to_u))[:, -CUBICS:], nodes.weights[:, None] ** 0.5
    powers = monomials(nodes.x - nodes.weights @ nodes.x, 3)
    return smooth @ np.linalg.lstsq(root * nodes.u @ smooth, root * powers, rcond=None)[0]


class FewCurves(PlaneQuadrature):
    """Each variable has its own features, and one `log_h`."""

    def coefficients(self, params: Params) -> tuple[Float[Array, "2 2"], Float[Array, "2 2*U"]]:
        xp = namespace(self, params)
        h = xp.exp(params.splines.log_h) * xp.eye(2)
        return h, (h[:, :, None] * self.as_read(params)[:, None]).reshape(2, -1)

    def level(self, log_h: Float[Array, "2 1"]) -> Float[Array, "2 1"]:
        return log_h

    def along(self, k: int) -> Quadrature:
        """As one variable sees it, for the starts of its noise."""
        knots = self.box.low[k] + self.box.span[k] * np.array([0.0, 1.0])
        x = self.x[:, k] - self.weights @ self.x[:, k]
        sites, none = self.to_u @ x, np.zeros((1, 1))
        basis = basis_on(knots)._replace(
            sites=sites, integral=sites[:, None], differences_h=none, differences_u=none * sites
        )
        short, long, second, _ = np.tensordot(self.weights, self.means.squares[..., k], 1)
        h = self.means.h[:, k] + self.means.h_moved[:, k, k, k] / 2
        curves = h[:, None], self.u, np.split(self.means.u_prime[:, k], 2, axis=1)[k], x
        speed = max((long - short) / 3, 1e-4 * short)
        return Quadrature(basis, self.count, self.weights, *curves, second, speed, short)


def marginal(reduced: "ReducedBasis", k: int) -> SpectralLikelihood:
    """Variable `k` of a reduced basis by itself, with the other as a covariate of its drift.

    It only proposes noises under a given drift. Its own minimum is biased if the two variables
    share kicks, since the covariate is then correlated with the noise.
    """
    nodes = reduced.quadrature.along(k)
    size = nodes.u.shape[1]
    features = np.r_[3 * k, 4 + k * size + np.arange(size)]
    products = reduced.terms.products[:, features][:, :, features]
    terms = SpectralTerms(
        products=(products + products.swapaxes(1, 2)) / 2,
        shares=reduced.terms.shares,
        counted=np.ones(len(products), bool),
        response=reduced.terms.response,
        quadrature=nodes,
        exact=np.asarray(False),
        jitter=np.zeros((len(nodes.weights), len(features))),
    )
    return SpectralLikelihood(terms, reduced.sensor_spec, reduced.dispersion, 2 * reduced.ends)


class ReducedBasis(JointLikelihood):
    """Around the curves of a `pilot`, or else flat ones."""

    tolerances, smoothed, objective = Tolerances(*MOMENT_TOLERANCES), False, REDUCED

    def __init__(self, whole: JointLikelihood, pilot: Splines | None = None) -> None:
        self.whole, nodes = whole, whole.quadrature
        log_h, velocity, _ = pilot or Splines(*(np.zeros((2, n)) for n in whole.plane.sizes))
        self.log_h, self.pilot = log_h - nodes.level(log_h), velocity
        self.curves = self._spanning(nodes)

        h, u, means = np.exp(self.log_h), nodes.u @ self.curves, nodes.means
        of_u = np.hstack(
            [nodes.modes.T @ nodes.to_u @ (u * values[:, None]) for values in h @ nodes.h.T]
        )
        features, none = block_diag(h.T, h.T, of_u), np.zeros((1, 1))
        few = FewCurves(*nodes)._replace(
            h=nodes.h @ h.T,
            h_prime=None,
            modes=None,
            u=u,
            u_prime=nodes.u_prime @ self.curves,
            means=means._replace(
                h=means.h @ h.T, h_moved=means.h_moved @ h.T, u_prime=means.u_prime @ of_u
            ),
            of_u=2 * (none + 0 * u[:1],),
            of_h=2 * (none,),
        )
        pooled = partial(_pooled, nodes.weights)
        by_node = {name: getattr(few, name) for name in ("x", "h", "u", "u_prime", "means")}
        few = few._replace(weights=_pooled(None, nodes.weights), **jax.tree.map(pooled, by_node))
        self.to_curves = u.T * nodes.weights @ nodes.u
        few = few._replace(
            to_u=np.linalg.pinv(few.u * few.weights[:, None] ** 0.5) * few.weights**0.5
        )
        products = _projected(whole, features)
        terms = whole.terms._replace(products=products, quadrature=few)
        vars(self).update(vars(whole.on(terms)))

    def _spanning(self, nodes: PlaneQuadrature) -> Float[Array, "U 12"]:
        """The `velocity` of its curves, which are orthonormal over the samples."""
        # The higher powers only fill up where the pilot's curves are polynomials themselves.
        higher = nodes.to_u @ monomials(nodes.x - nodes.weights @ nodes.x, 4)[:, [CUBICS, -1]]
        curves = np.c_[_cubics(nodes), self.pilot.T + 1e-9 * higher]
        upper: Array = np.linalg.qr(nodes.u @ curves * nodes.weights[:, None] ** 0.5, mode="r")
        return np.linalg.solve(upper.T, curves.T).T

    def lowered(self, params: Params) -> Params:
        """The nearest of its models to one of the whole likelihood."""
        nodes, (log_h, velocity, _) = self.whole.quadrature, params.splines
        whole = Splines(nodes.level(log_h), velocity @ self.to_curves.T)
        return params._replace(splines=whole)

    def lifted(self, params: Params) -> Params:
        """What no cubic holds stays the pilot's, in proportion. No penalty has held it here."""
        (log_h, velocity, _), pilot = params.splines, self.pilot @ self.to_curves.T
        new, old = (
            np.linalg.norm(rows[:, 1:CUBICS], axis=1, keepdims=True) for rows in (velocity, pilot)
        )
        rest = (self.pilot - pilot[:, :CUBICS] @ self.curves[:, :CUBICS].T) * new / (old + 1e-300)
        velocity = velocity[:, :CUBICS] @ self.curves[:, :CUBICS].T + rest
        return params._replace(splines=Splines(log_h + self.log_h, velocity))

    def curvature(
        self, points: Params, weights: Float[Array, "M W"], final: bool
    ) -> Float[Array, "M N N"]:
        return inspect(REDUCED, points, weights, self._on_device).curvature
