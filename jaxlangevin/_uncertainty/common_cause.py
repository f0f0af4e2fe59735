"""Whether the data exclude a hidden driver as the cause of a coupling.

A slow noise that pushes both variables makes them move together, much as a coupling does. The
search charges it three parameters, and so may prefer the coupling although the two fit alike. So
the pair is fitted once more without any coupling, under a driver or a mixing of the two noises. In
a linear system the two can be the very same, and no coupling could ever be claimed. So the bands
and the tests span that fit only if it scores as well; otherwise a finding says what the coupling
rests on.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.trees import filled, pick, stack
from .._costs.plane_quadrature import PlaneQuadrature
from .._likelihoods.plane_likelihood import JointLikelihood
from .._likelihoods.reduced_basis import CUBICS, ReducedBasis
from .._model.pair import JointParams
from .._model.splines import Splines
from .._search.candidates import Candidate
from .._search.pair_choices import JointChoices
from .._search.pair_starts import with_drivers, with_other_sharing
from .._search.select import minimise_curves
from .._search.starts import starting_steps
from .._solve.lbfgs import Status
from .._tuning import LEVEL, PARAMETER_PENALTY, TIE
from .profiles import ThetaProfile, held_noise_profile

DEGREE = CUBICS // 2
"""Of each variable's drift. With it, this basis has the size of any other."""
UNCOUPLED_POWERS = np.array(
    [[True] + [k == 0] * DEGREE + [k == 1] * DEGREE + [False] for k in (0, 1)]
)


class CommonCause(NamedTuple):
    """`is_open` if a less coupled drift fits as well. Results span the `driven` fit, if any."""

    is_open: bool = False
    driven: ThetaProfile | None = None


class _Uncoupled(ReducedBasis):
    """Its curves are a constant, the powers of each variable, and one that is not used."""

    def _spanning(self, nodes: PlaneQuadrature) -> Float[Array, "U 12"]:
        x, y = ((nodes.x - nodes.weights @ nodes.x) / nodes.variance() ** 0.5).T
        powers = [np.vander(values, DEGREE + 1, increasing=True)[:, 1:] for values in (x, y)]
        return nodes.to_u @ np.c_[np.ones(len(x)), *powers, x * y]


def _uncoupled_fit(
    whole: JointLikelihood, fitted: JointParams, choices: JointChoices
) -> JointParams | None:
    """The `fitted` model with the noise that suits an uncoupled drift best."""
    reduced = _Uncoupled(whole, fitted.splines)
    still = Splines(whole.quadrature.level(fitted.splines.log_h), 0.0 * UNCOUPLED_POWERS)
    thetas = np.max([starting_steps(reduced.quadrature.along(k)) for k in (0, 1)], axis=0)[1::2]
    start = fitted._replace(splines=still, formula=None)
    others = [*with_other_sharing(start)]
    unmixed = others[0] if start.noise.is_mixed else start  # a mixing may stand in for a driver
    starts = [*with_drivers(unmixed, thetas), *others]
    points, weights = stack(starts), np.zeros((len(starts), whole.quadrature.penalties))
    free = points.free(True, fitted.sensor.sd != 0)
    free = free._replace(splines=Splines(True, UNCOUPLED_POWERS))
    for mask in free._replace(noise=filled(points.noise, False)), free:
        ends = reduced.minimise(points, weights, mask, reduced.tolerances.search / reduced.count)
        points = ends.parameters
    if not np.isfinite(ends.value).any():
        return None
    penalties = PARAMETER_PENALTY * np.array([choices.spec_of(start).size for start in starts])
    best = pick(points, np.nanargmin(ends.value * reduced.count + penalties))
    splines = fitted.splines._replace(log_h=best.splines.log_h + reduced.log_h)
    return fitted._replace(noise=best.noise, sensor=best.sensor, splines=splines)


def try_common_cause(best: Candidate, choices: JointChoices) -> CommonCause:
    """With the noise of the uncoupled fit held, all curves are set free."""
    likelihood = best.likelihood
    whole, fitted = cast(JointLikelihood, likelihood.unconstrained), cast(JointParams, best.params)
    if not (choices.allows_driver and best.couplings):
        return CommonCause()
    if not (start := _uncoupled_fit(whole, fitted, choices)):
        return CommonCause()
    end = minimise_curves(likelihood, start, best.weights)
    loss = (end.value - best.value) * likelihood.count
    if end.status != Status.CONVERGED or loss > TIE * likelihood.dispersion:
        return CommonCause()
    if not (driven := held_noise_profile(likelihood, centre := end.parameters, best.weights)):
        return CommonCause()
    couplings = likelihood.quadrature.couplings(centre, lambda: driven.covariance)
    if couplings >= best.couplings:
        return CommonCause()
    dearer = choices.spec_of(centre).size + couplings - best.size
    if loss > (LEVEL - PARAMETER_PENALTY * dearer) * likelihood.dispersion:
        return CommonCause(is_open=True)
    return CommonCause(driven=driven)
