"""The cost that a fit minimised, as a pure function of the parameters that were free."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base.arrays import Array, Scalar
from .._base.trees import filled, layout_of
from .._model.basis import Basis
from .._model.constraint import Constraint
from .._model.noise import White
from .._model.params import Params
from .._moments.setting import Setting
from .._search.candidates import Candidate


def _in_float64(function: Callable[[PyTree], Scalar]) -> Callable[[PyTree], Scalar]:
    """For a caller who works in float32, in which the sums of the moments would cancel."""

    def both(p: PyTree) -> tuple[Scalar, PyTree]:
        with jax.enable_x64(True):
            found = jax.value_and_grad(function)(
                jax.tree.map(lambda a: jnp.asarray(a, "float64"), p)
            )
            return jax.tree.map(lambda a: a.astype("float32"), found)

    def tangent(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Scalar, Scalar]:
        value, gradient = both(*primals)
        return value, sum(map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangents)))

    cost = jax.custom_jvp(lambda p: both(p)[0])
    cost.defjvp(tangent)
    return cost


class Objective:
    """The −log posterior that a fit minimised, for a sampler or an optimiser of your own.

    Attributes:
        point: Its minimum: a dictionary of what was free, and only that. `log_theta` is log θ in
            the unit of dt, and `parameters` has those of your formulas, shaped as their `start`.
            `log_h`, `velocity` and `gains` are the splines' coefficients, and `noise`, `sensor` and
            `shocks` hold the further numbers of those.
    """

    def __init__(
        self,
        best: Candidate,
        constraint: Constraint | None,
        basis: Basis,
        dt: float,
        setting: Setting,
    ) -> None:
        params, self._layout = best.params, layout_of(best.params)
        self._cost, self._count = best.likelihood.pure(params, best.weights), best.likelihood.count
        self._is_white = isinstance(params.noise, White)
        self._constraint, self._basis, self._dt, self._setting = constraint, basis, dt, setting
        free = params.free(True, best.spec.fits_noise)
        free, none = constraint.untied(free) if constraint else free, filled(params, False)
        groups = {
            "log_theta": none.at_log_theta(free.log_theta),
            "noise": none._replace(noise=free.noise).at_log_theta(False),
            "sensor": none._replace(sensor=free.sensor),
            "shocks": none._replace(shocks=free.shocks),
            "parameters": none._replace(formula=True),
        }
        for name, mask in free.splines._asdict().items():
            groups[name] = none._replace(splines=none.splines._replace(**{name: mask}))
        groups = {
            n: g for n, g in groups.items() if n != "parameters" or params.formula is not None
        }
        places = {name: np.flatnonzero(self._layout.flatten(g)) for name, g in groups.items()}
        self._places = {name: indices for name, indices in places.items() if len(indices)}
        self._flat = self._layout.flatten(params)
        self.point: dict[str, Any] = {
            name: self._flat[indices] for name, indices in self._places.items()
        }
        if "log_theta" in self.point:
            self.point["log_theta"] = np.asarray(params.log_theta + np.log(dt))
        if "parameters" in self.point:
            self.point["parameters"] = constraint.formulas.as_given(params.formula)  # type: ignore[union-attr]

    def _params(self, p: PyTree) -> Params:
        given, flat = dict(p), jnp.asarray(self._flat)
        if "log_theta" in self._places:
            given["log_theta"] = jnp.reshape(given["log_theta"] - np.log(self._dt), 1)
        if "parameters" in self._places:
            given["parameters"] = self._constraint.formulas.as_flat(given["parameters"])  # type: ignore[union-attr]
        for name, places in self._places.items():
            flat = flat.at[places].set(jnp.asarray(given[name], flat.dtype))
        params = self._layout.unflatten(flat)
        return self._constraint.tied(params)._replace(formula=None) if self._constraint else params

    def _in_spans(self, p: PyTree, x: Any) -> tuple[Any, Float[Array, "*n"]]:
        """The curves and `x`, in spans and steps. In the data's units, float32 could overflow."""
        places = self._basis.to_spans(self._setting.traced(jnp.asarray(x, float)))
        return self._params(p).curves(self._basis.in_spans(), 1.0), places

    def _total(self, p: PyTree) -> Scalar:
        return self._count * self._cost(self._params(p))

    def cost(self, p: PyTree) -> Scalar:
        """−log p of all samples, plus the penalty on the splines' roughness.

        Args:
            p: Parameters shaped as `point` is.

        Returns:
            One number. It is computed in float64, and given in the precision that JAX is set to.
        """
        if jax.enable_x64.value:
            return self._total(p)
        return _in_float64(self._total)(jax.tree.map(lambda a: jnp.asarray(a, "float32"), p))

    def drift(self, p: PyTree, x: Any) -> Float[Array, "*n"]:
        """D1, in the units of the data.

        Args:
            p: Parameters shaped as `point` is.
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        curves, places = self._in_spans(p, x)
        return curves.drift(places) * self._basis.speed(self._dt)

    def diffusion(self, p: PyTree, x: Any) -> Float[Array, "*n"]:
        """D2, in the units of the data.

        Args:
            p: Parameters shaped as `point` is.
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        curves, places = self._in_spans(p, x)
        unit = self._basis.speed(self._dt)
        if self._is_white:  # D2 is then the intensity
            unit *= self._dt**0.5
        return (curves.amplitude(places) * unit) ** 2

    def __repr__(self) -> str:
        return f"Objective({', '.join(sorted(self.point))})"
