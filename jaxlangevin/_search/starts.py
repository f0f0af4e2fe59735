"""Straight curves under a noise of one part, from rough scales of the series alone."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._costs.quadrature import Quadrature
from .._costs.whittle import spectrum_of
from .._likelihoods.likelihood import Likelihood
from .._model.noise import Noise, OrnsteinUhlenbeck
from .._model.params import Params
from .._model.sensor import FILTER_TERMS, Sensor, response_at
from .._moments.spectra import EDGES, MIDDLES
from .._tuning import FIRST_FILTER_TERM, FIRST_NOISE_SHARE, THETA_STARTS
from .candidates import Candidate
from .choices import Choices


def starting_steps(quadrature: Quadrature) -> Float[Array, " starts"]:
    """θ/dt from half a step to the mirror image of one step, which is well above L."""
    least = 16.0 if quadrature.basis.is_plain else 100.0  # a rotation or a forcing adds speed
    return np.geomspace(0.5, max(quadrature.taylor_squared(), least), THETA_STARTS)


def with_free_filter(params: Params) -> Params:
    """With a short filter in the sensor, all of whose terms are nonzero and so free."""
    terms = np.r_[FIRST_FILTER_TERM, np.full(FILTER_TERMS - 1, 1e-3)]
    return params._replace(sensor=Sensor(params.sensor.sd, terms))


def with_other_sensor(quadrature: Quadrature, params: Params, share: float) -> Params:
    """Without measurement noise if it has some; otherwise with this `share` of it."""
    sd = quadrature.sensor_with(0.0 if np.any(params.sensor.sd) else share).sd
    return params._replace(sensor=params.sensor._replace(sd=sd))


def under_noise(likelihood: Likelihood, noise: Noise, like: Params) -> Params:
    """`like` under another `noise`, scaled so that the shocks keep their size."""
    nodes, spec = likelihood.quadrature, likelihood.sensor_spec
    response = response_at(MIDDLES, spec, nodes.basis.order)
    new, old = (
        spectrum_of(Params(each, Sensor(0.0), like.splines), response, nodes)
        for each in (noise, like.noise)
    )
    rise = np.average(np.log(new / old), weights=np.diff(EDGES) * (spec.highest > MIDDLES)) / 2
    return like._replace(
        noise=noise, splines=like.splines._replace(log_h=like.splines.log_h + rise)
    )


def one_part_starts(
    likelihood: Likelihood, choices: Choices, steps: Iterable[float] | None = None
) -> Iterator[Params]:
    """With one OU noise, or with the caller's own, at each θ in `steps`."""
    nodes, hidden, noise = likelihood.quadrature, choices.hidden, choices.noise
    for theta in starting_steps(nodes) if steps is None else steps:
        for noisy in (False, True) if noise is None else (bool(noise),):
            start = nodes.starts.linear_start(theta, FIRST_NOISE_SHARE * noisy)
            if isinstance(noise, float):
                start = start._replace(sensor=Sensor(noise / nodes.basis.span))
            if isinstance(hidden, Noise):
                log_theta = np.log(theta) if hidden.free_mask().log_theta else hidden.log_theta
                start = under_noise(likelihood, replace(hidden, log_theta=log_theta), start)
            yield start


def faster_image(pool: list[Candidate], choices: Choices) -> Iterator[Params]:
    """The best with θ and the relaxation time exchanged, if its noise is the slower of the two and
    that image is not in the `pool`. Spectra that had no windows to start from can miss it.
    """
    best, *others = pool
    nodes, params = best.likelihood.quadrature, best.params
    if best.spec.kinds != ("ou",) or nodes.basis.ring is not None:
        return
    relaxation = 1 / float(nodes.recovery(params.splines))
    is_settled = choices.theta_start is not None or any(c.spec == best.spec for c in others)
    if is_settled or best.steps < relaxation:
        return
    straight = nodes.starts.linear_beside(params.splines, 1 / best.steps)
    log_h = straight.log_h + np.log(best.steps / relaxation) / 2
    yield params._replace(
        noise=OrnsteinUhlenbeck(np.log(relaxation)),
        splines=params.splines._replace(log_h=log_h, velocity=straight.velocity),
    )
