"""The fields of a fit of two variables in the data's units, and their errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.archive import Node, number_at
from .._base.arrays import Array, Scalar, namespace
from .._base.errors import positive, whole
from .._base.programs import Program
from .._base.trees import filled, in_flat, layout_of
from .._model.noise import White
from .._model.pair import JointParams, blank_params
from .._model.params import Params
from .._model.plane import MOST_CELLS, SLOPES, Box, Plane, surfaces
from .._model.sensor import Sensor
from .._model.splines import Splines
from .profiles import ThetaProfile
from .uncertainty import PLACES, ProfileUncertainty, extremes, require_errors
from .variants import Band, root_of_wider, spanning

Field = Callable[[Params, Box, Scalar, Float[Array, "n 2"]], Float[Array, "n ..."]]


def drift_at(params: Params, box: Box, dt: Scalar, x: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
    return surfaces(params.splines.velocity, box.places(x)) * box.span[None] / dt


def jacobian_at(params: Params, box: Box, dt: Scalar, x: Array) -> Float[Array, "n 2 2"]:
    xp, t = namespace(params, x), box.places(x)
    slopes = xp.stack([surfaces(params.splines.velocity, t, own) for own in SLOPES], axis=2)
    return slopes * xp.outer(box.span, 1 / box.span)[None] / dt


def intensity_at(params: Params, box: Box, dt: Scalar, x: Array) -> Float[Array, "n 2 2"]:
    xp = namespace(params, x)
    sizes = box.span[None] / surfaces(xp.exp(params.splines.log_h), xp.clip(box.places(x), 0, 1))
    return sizes[:, :, None] * params.noise.spectrum(xp.zeros(()))[None] * sizes[:, None] / dt


def log_intensity_at(params: Params, box: Box, dt: Scalar, x: Array) -> Float[Array, "n 2 2"]:
    """On the diagonal, the logarithm."""
    xp, values, is_own = namespace(params, x), intensity_at(params, box, dt, x), np.eye(2)[None] > 0
    return xp.where(is_own, xp.log(xp.where(is_own, values, 1)), values)


@partial(Program, static=(0,), brief=True)
def _slopes(field: Field, params: Params, box: Box, dt: Scalar, x: Array) -> Array:
    function, flat = in_flat(lambda moved: field(moved, box, dt, x).ravel(), params)
    return jax.jacfwd(function)(flat)


def _alone(profile: ThetaProfile, k: int) -> ThetaProfile:
    """Of one variable's noise."""
    centre: Any = profile.centre

    def own(params: Any) -> Params:
        noise = params.noise.each[k]
        noise = noise if centre.noise.coloured[k] > 0.5 else White(noise.log_theta)
        return Params(noise, Sensor(params.sensor.sd[..., k]), Splines(None, None))

    numbered = own(layout_of(centre).unflatten(np.arange(len(profile.covariance))))
    places = np.ix_(*2 * [layout_of(numbered).flatten(numbered)])
    points, roots, _, covariance, sandwich = profile
    return ThetaProfile(own(points), roots, own(centre), covariance[places], sandwich[places])


def _drift_errors(profile: ThetaProfile) -> tuple[Float[Array, "2 U"], Float[Array, "K 2 U"]]:
    centre = profile.centre
    marks = filled(centre, False)._replace(splines=Splines(False, True))
    own = np.ix_(*2 * [layout_of(centre).flatten(marks)])
    root = root_of_wider(profile.covariance[own], profile.sandwich[own])
    return centre.splines.velocity, root.reshape(-1, *centre.splines.velocity.shape)


@dataclass(frozen=True, eq=False)
class JointUncertainty:
    """The profiles of the fitted minimum, and then of any that fits about as well."""

    plane: Plane
    dt: float
    profiles: tuple[ThetaProfile, ...]

    @property
    def params(self) -> JointParams:
        return self.profiles[0].centre  # type: ignore[return-value]

    @property
    def has_errors(self) -> bool:
        return all(profile.has_errors for profile in self.profiles)

    def value(self, field: Field, x: Float[Array, "n 2"]) -> Float[Array, "n ..."]:
        return field(self.params, self.plane.box, self.dt, x)

    def band(self, field: Field, x: Float[Array, "n 2"], z: float) -> Band:
        require_errors(self)
        given, found = (self.plane.box, self.dt), []
        for some in np.resize(x, (len(x) // PLACES + 1, PLACES, 2)) if len(x) else ():

            def values(params: Params, some: Array = some) -> Array:
                return field(params, *given, some).ravel()

            # A band is plain numbers, also when a user's compiled cost asks for it.
            with jax.core.eval_context(), jax.enable_x64(True):
                slopes = [np.asarray(_slopes(field, p.centre, *given, some)) for p in self.profiles]
            each = zip(self.profiles, slopes, strict=True)
            found.append(spanning(extremes(p, values, own, z) for p, own in each))
        shape = self.value(field, x[:0]).shape[1:]
        low, high = np.hstack([np.zeros((2, 0)), *found]).reshape(2, -1, *shape)[:, : len(x)]
        return low, high

    @cached_property
    def drifts(self) -> list[tuple[Float[Array, "2 U"], Float[Array, "K 2 U"]]]:
        """For each profile, the `velocity` and its independent errors of one standard deviation."""
        return [*map(_drift_errors, self.profiles)]

    def of_noise(self, k: int) -> ProfileUncertainty:
        """Of one variable's parts, by the profiles along its θ."""
        noises: list[Any] = [profile.centre.noise for profile in self.profiles]
        pairs = zip(self.profiles, noises, strict=True)
        own = (_alone(p, k) for p, noise in pairs if noise.lead == k or not noise.coloured[k])
        return ProfileUncertainty(None, self.dt, (*own,))  # type: ignore[arg-type]

    def _to_node(self) -> Node:
        profiles = [profile._to_node() for profile in self.profiles]
        plane = self.plane.box._to_node() | {"cells": self.plane.cells}
        return plane | {"dt": self.dt, "profiles": profiles}

    @classmethod
    def _from_node(cls, node: Node) -> "JointUncertainty":
        plane = Plane(Box._from_node(node), whole("cells", node["cells"], 1, MOST_CELLS))
        layout = layout_of(blank_params(plane.sizes))
        profiles = tuple(ThetaProfile._from_node(own, layout) for own in node["profiles"])
        if not profiles:
            raise ValueError("it has no profile")
        return cls(plane, positive("dt", number_at(node, "dt")), profiles)
