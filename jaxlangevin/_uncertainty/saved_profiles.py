"""The profiles of a fit in its saved file. See docs/saving.md.

The file has an order of its own for the parameters, so `Params` may gain fields or reorder them.
"""

import numpy as np
from jaxtyping import Int

from .._base.archive import Node
from .._base.arrays import Array
from .._base.trees import layout_of
from .._model.basis import Basis
from .._model.mixture import Mixture, shape_node, shaped_like
from .._model.params import Params
from .._model.sensor import Sensor
from .._model.shocks import STEADY, HeavyShocks, Shocks
from .._model.splines import Splines
from .profiles import ThetaProfile

SAVED_FILTER_TERMS = 8


def _saved_order(like: Params) -> Int[Array, " n"]:
    """For each column of the file, its place among the flat parameters."""
    layout = layout_of(like)
    places: Params = layout.unflatten(np.arange(layout.size))
    noise, sensor, splines, shocks = places.noise, places.sensor, places.splines, places.shocks
    fields = [noise.log_theta]
    if isinstance(noise, Mixture):
        fields += [noise.log_ratios, noise.log_weights, noise.log_turns, noise.log_white]
    fields += [sensor.sd, sensor.filter, splines.log_h, splines.velocity, splines.gains]
    if isinstance(shocks, HeavyShocks):
        fields += [shocks.tail, shocks.log_times, shocks.log_gains, shocks.carry]
    return np.concatenate([np.ravel(field) for field in fields if field is not None])


def profile_node(profile: ThetaProfile) -> Node:
    params = profile.centre
    form = {
        "noise": shape_node(params.noise),
        "filter": params.sensor.filter is not None,
        "heavy": params.shocks.is_heavy,
    }
    return profile._to_node(_saved_order(params)) | form


def profile_from(node: Node, basis: Basis) -> ThetaProfile:
    log_h = np.zeros(basis.integral.shape[1])
    gains = np.zeros((basis.responses, len(log_h))) if basis.responses else None
    like = Params(
        noise=shaped_like(node.get("noise", {"kind": "ou"})),
        sensor=Sensor(sd=0.0, filter=np.zeros(SAVED_FILTER_TERMS) if node.get("filter") else None),
        splines=Splines(log_h=log_h, velocity=basis.of_u(basis.sites), gains=gains),
        shocks=STEADY if node.get("heavy") else Shocks(),
    )
    return ThetaProfile._from_node(node, layout_of(like), _saved_order(like))
