"""The fields of a fit of two variables in the data's units, and their errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._base.archive import Node, number_at
from .._base.arrays import Array, Scalar, namespace
from .._base.errors import positive, whole
from .._base.trees import filled, layout_of
from .._model.noise import OrnsteinUhlenbeck, White
from .._model.pair import DRIVER, JointParams, Pair, blank_params
from .._model.params import Params
from .._model.plane import GRADIENT, MOST_CELLS, Box, Plane, surfaces
from .._model.sensor import Sensor
from .._model.splines import Splines
from .posterior import Posterior
from .profiles import ThetaProfile
from .variants import root_of_wider


def drift_at(params: Params, box: Box, dt: Scalar, x: Float[Array, "n 2"]) -> Float[Array, "n 2"]:
    return surfaces(params.splines.velocity, box.to_spans(x)) * box.span[None] / dt


def jacobian_at(params: Params, box: Box, dt: Scalar, x: Array) -> Float[Array, "n 2 2"]:
    xp, t = namespace(params, x), box.to_spans(x)
    derivatives = xp.stack(
        [surfaces(params.splines.velocity, t, orders) for orders in GRADIENT], axis=2
    )
    return derivatives * xp.outer(box.span, 1 / box.span)[None] / dt


def intensity_at(params: Any, box: Box, dt: Scalar, x: Array) -> Float[Array, "n 2 2"]:
    xp = namespace(params, x)
    sizes = box.span[None] / surfaces(xp.exp(params.splines.log_h), xp.clip(box.to_spans(x), 0, 1))
    return sizes[:, :, None] * params.noise.intensity()[None] * sizes[:, None] / dt


def log_intensity_at(params: Params, box: Box, dt: Scalar, x: Array) -> Float[Array, "n 2 2"]:
    """On the diagonal, the logarithm."""
    xp = namespace(params, x)
    values = intensity_at(params, box, dt, x)
    is_diagonal = np.eye(2)[None] > 0
    return xp.where(is_diagonal, xp.log(xp.where(is_diagonal, values, 1)), values)


def _is_white(noise: Pair, k: int) -> bool:
    return k != DRIVER and not noise.coloured[k]


def _alone(profile: ThetaProfile, k: int) -> ThetaProfile:
    """Of one component of the noise."""
    centre: Any = profile.centre

    def own(params: Any) -> Params:
        noise = (*params.noise.each, OrnsteinUhlenbeck(params.noise.driver.log_theta))[k]
        noise = White(noise.log_theta) if _is_white(centre.noise, k) else noise
        return Params(noise, Sensor(None), Splines(None, None))

    numbered = own(layout_of(centre).unflatten(np.arange(len(profile.covariance))))
    places = np.ix_(*2 * [layout_of(numbered).flatten(numbered)])
    points, roots, _, covariance, sandwich = profile
    return ThetaProfile(own(points), roots, own(centre), covariance[places], sandwich[places])


def _drift_errors(profile: ThetaProfile) -> tuple[Float[Array, "2 U"], Float[Array, "K 2 U"]]:
    centre = profile.centre
    mask = filled(centre, False)._replace(splines=Splines(False, True))
    block = np.ix_(*2 * [layout_of(centre).flatten(mask)])
    root = root_of_wider(profile.covariance[block], profile.sandwich[block])
    return centre.splines.velocity, root.reshape(-1, *centre.splines.velocity.shape)


def _saved_order(like: JointParams) -> Int[Array, " N"]:
    """For each column of the file, its place among the flat parameters. See docs/saving.md."""
    layout = layout_of(like)
    places = layout.unflatten(np.arange(layout.size))
    noise, fields = places.noise, []
    for part in noise.each:
        fields += [
            part.log_theta,
            part.log_ratios,
            part.log_weights,
            part.log_turns,
            part.log_white,
        ]
    fields += [noise.coloured, noise.shared, noise.angles, noise.lead, places.sensor.sd]
    fields += [places.splines.log_h, places.splines.velocity]
    fields += [noise.driver.log_theta, noise.driver.loads, noise.delay]
    return np.concatenate([*map(np.ravel, fields)])


def _with_no_links(node: Node) -> Node:
    """A profile of a version before 11 lacks the last four columns: no driver, and no delay."""
    more = (0, 4)
    pads: dict[str, Any] = {
        "centre": [more],
        "points": [(0, 0), more],
        "covariance": more,
        "sandwich": more,
    }
    return node | {key: np.pad(node[key], pad) for key, pad in pads.items()}


@dataclass(frozen=True, eq=False)
class JointUncertainty(Posterior):
    """Its `space` is the box, which has so many `cells` a side."""

    cells: int

    @property
    def plane(self) -> Plane:
        return Plane(self.space, self.cells)

    @property
    def params(self) -> JointParams:
        return self.profiles[0].centre  # type: ignore[return-value]

    @cached_property
    def drifts(self) -> list[tuple[Float[Array, "2 U"], Float[Array, "K 2 U"]]]:
        """For each profile, the `velocity` and its independent errors of one standard deviation."""
        return [*map(_drift_errors, self.profiles)]

    def of_noise(self, k: int) -> Posterior:
        """Of the parts of one component of the noise, by the profiles along its θ."""
        noises: list[Any] = [profile.centre.noise for profile in self.profiles]
        pairs = zip(self.profiles, noises, strict=True)
        profiles = (_alone(p, k) for p, noise in pairs if noise.lead == k or _is_white(noise, k))
        return Posterior(None, self.dt, (*profiles,))

    def _to_node(self) -> Node:
        order = _saved_order(self.params)
        profiles = [profile._to_node(order) for profile in self.profiles]
        plane = self.plane.box._to_node() | {"cells": self.plane.cells}
        return plane | {"dt": self.dt, "linked": True, "profiles": profiles}

    @classmethod
    def _from_node(cls, node: Node) -> "JointUncertainty":
        plane = Plane(Box._from_node(node), whole("cells", node["cells"], 1, MOST_CELLS))
        layout, order = layout_of(like := blank_params(plane.sizes)), _saved_order(like)
        nodes = node["profiles"] if node.get("linked") else map(_with_no_links, node["profiles"])
        profiles = tuple(ThetaProfile._from_node(stored, layout, order) for stored in nodes)
        if not profiles:
            raise ValueError("it has no profile")
        return cls(plane.box, positive("dt", number_at(node, "dt")), profiles, plane.cells)
