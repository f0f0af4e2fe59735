"""The likelihood of a record under an equation of a few parameters, which the filter calls itself.

So a formula may hold the time and the forcings. A curve without a formula is that of a pilot fit,
corrected by a cubic. All is in the units of the data.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar
from .._base.trees import layout_of
from .._model.formulas import Formulas
from .._model.noise import Noise, White
from .._model.sensor import Sensor
from .kalman import Lane, Stepping, System, plain_errors
from .scores import Information, Whitened, information_of, normal_cost, with_derivatives


class Point(NamedTuple):
    noise: Noise
    sensor: Scalar  # the standard deviation of its noise, up to sign
    cubics: Float[Array, "3 4"]  # added to the pilot's drift, log D2 and friction
    gains: Float[Array, " F"]  # multiply its responses to forcings
    formula: Float[Array, " P"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Family:
    """The equations around a pilot. A point `z` stands for the flat `start` plus `moves @ z`.

    The last forcing of a lane is the time. Each of the `inputs` is a name that a formula reads: the
    number of its forcing, and the mean and the scale that were taken from that.
    """

    system: System  # the pilot's, with its curves in the sense in which they are reported
    start: Point
    moves: Float[Array, "all N"]
    precisions: Float[Array, " N"]  # of a weak prior on z
    places: Float[Array, "5"]  # the centre of x, its unit and its limits; a formula's origin
    rest: Float[Array, " F"]  # the forcings that stand for none
    inputs: dict[str, tuple[Array, Array, Array]]
    formulas: Formulas | None = field(metadata={"static": True})
    stepping: Stepping = field(metadata={"static": True})
    is_circle: bool = field(metadata={"static": True})

    def named(self, x: Float[Array, "*n"], s: Float[Array, "*#n F+1"]) -> dict[str, Array]:
        """The `inputs` at each x, in a row."""
        return {
            name: (mean + scale * s[..., column] + 0 * x).ravel()
            for name, (column, mean, scale) in self.inputs.items()
        }

    def point(self, z: Float[Array, " N"]) -> Point:
        layout = layout_of(self.start)
        return layout.unflatten(layout.flatten(self.start) + self.moves @ z)


class PointCurves(NamedTuple):
    """Those of one point, as the filters read them."""

    family: Family
    point: Point

    @property
    def knots(self) -> Float[Array, "2"]:
        return self.family.places[2:4]

    def curve(self, k: int, x: Float[Array, "*n"], s: Float[Array, "*#n F+1"]) -> Array:
        """The drift, the diffusion or the friction."""
        family, pilot = self.family, self.family.system.curves
        centre, unit, low, high, origin = family.places
        if family.formulas and family.formulas.given[k]:
            flat = family.formulas.value(
                k, self.point.formula, x.ravel(), origin, family.named(x, s)
            )
            return flat.reshape(x.shape)
        a, b, c, d = self.point.cubics[k]
        if family.is_circle:
            angle = 2 * jnp.pi * (x - centre) / (high - low)
            cubic = a + b * jnp.sin(angle) + c * jnp.cos(angle) + d * jnp.sin(2 * angle)
        else:
            place = (jnp.clip(x, low, high) - centre) / unit
            cubic = a + place * (b + place * (c + place * d))
        if k == 1:
            return pilot.diffusion(x) * jnp.exp(cubic)
        return (pilot.friction if k else pilot.drift)(x) + cubic

    def values(self, x: Array, s: Array, shifts: None = None) -> tuple[Array, ...]:
        """h and u in Stratonovich's sense, and with inertia the friction's w."""
        family, drift = self.family, self.curve(0, x, s)
        if count := len(family.rest):
            responses = family.system.curves.responses(x)[..., :count] * self.point.gains
            drift += (responses * (s[..., :count] - family.rest)).sum(axis=-1)
        diffusion, slope = jax.jvp(lambda x: self.curve(1, x, s), (x,), (jnp.ones_like(x),))
        h = jax.lax.rsqrt(diffusion)
        if family.stepping.order > 1:
            return h, h * drift, h * self.curve(2, x, s)
        return h, h * (drift - slope / 4 if isinstance(self.point.noise, White) else drift)


class Cut(NamedTuple):
    """A record in lanes."""

    lanes: Lane
    scored: Bool[Array, "lanes n"]


def _whitened(z: Float[Array, " N"], cut: Cut, family: Family) -> Whitened:
    point = family.point(z)
    changed: dict[str, Any] = {"noise": point.noise, "sensor": Sensor(point.sensor)}
    system = family.system._replace(curves=PointCurves(family, point), **changed)
    errors, derivatives = plain_errors(system, cut.lanes, family.stepping)
    log_sizes = -jnp.log(jnp.where(cut.scored, derivatives, 1))
    return jnp.where(cut.scored, errors, 0).ravel(), log_sizes.ravel()


def parametric_cost(z: Float[Array, " N"], cut: Cut, family: Family) -> Scalar:
    """With the weak prior."""
    return normal_cost(_whitened(z, cut, family)) + family.precisions @ z**2 / 2


def parametric_information(z: Float[Array, " N"], cut: Cut, family: Family) -> Information:
    """Of the samples alone."""
    return information_of(*with_derivatives(lambda z: _whitened(z, cut, family), z))
