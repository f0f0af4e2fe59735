"""The one entry to all estimators."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError, one_of, positive, whole
from .._moments.binned import BinnedMoments
from .._moments.compute import prepare
from .._moments.moments import Moments
from .._result.fit import Fit
from . import direct, likelihood, markov

METHODS: dict[str, tuple[Callable[..., Fit], dict[str, Any]]] = {
    "likelihood": (likelihood.fit_likelihood, likelihood.OPTIONS),
    "direct": (direct.fit_direct, direct.OPTIONS),
    "markov": (markov.fit_markov, markov.OPTIONS),
}


def _require_kind(moments: Moments | BinnedMoments, method: str) -> None:
    kind = "likelihood" if isinstance(moments, Moments) else "direct"
    if method != kind:
        other = "the series" if method == "markov" else f'compute_moments(..., method="{method}")'
        raise InputError(
            f'these moments are for method="{kind}", not "{method}"; '
            f'pass method="{kind}", or fit {other}'
        )


def fit(
    data: Any,
    dt: Any = None,
    *,
    method: str = "likelihood",
    scheme: str = "auto",
    bins: Any = None,
    bounds: tuple[float, float] | None = None,
    stride: int = 1,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Estimate D1, D2 and θ in dX/dt = D1(X) + sqrt(D2(X)) Y.

    `data` is an array (NaN is a gap), a list of tracks, a pandas or xarray object, a Dask array, a
    `Series` or `Moments`; `dt` is its time step, unless it carries its own times. `scheme` says
    whether the data are samples of a `"continuous"` process or `"euler"` steps. `bins`, `bounds`
    and `stride` are those of `compute_moments`. `progress=None` shows a bar for long work in a
    terminal or notebook.

    The default method takes four more options, each of which it otherwise decides from the data:

    - `noise`: whether to fit white measurement noise, or its known standard deviation.
    - `smoothing`: λ, or a pair for the drift and the diffusion.
    - `theta_start`: search only the basin in which this θ lies.
    - `kalman`: whether to refine the fit on the raw samples.

    `method="direct"` is the published method, and `"markov"` the classical estimate for white
    noise. Both use 20 `bins` (at most 200), of equal width unless `spacing="count"`. Further:

    - `route` (direct): `"linear"`, `"regularised"`, or `"auto"` to try both and rank the results.
    - `theta_start` (direct): start from the linear model with this θ instead.
    - `lambdas` (direct): λ for the three regularised stages; None takes the L-curve's corner.
    - `extra_drift` (direct): a known term of D1, which shapes it beyond the outermost bins.
    - `steps` (markov): extrapolate to a step of zero from increments over 1 to `steps` steps.

    >>> import jaxlangevin as jl
    >>> x = jl.examples.bistable.simulate(300_000, dt=0.1)
    >>> round(jl.fit(x, dt=0.1).theta, 1)
    1.0
    """
    one_of("method", method, METHODS)
    estimator, defaults = METHODS[method]
    if unknown := sorted(options.keys() - defaults.keys()):
        raise InputError(
            f'method="{method}" has no option `{unknown[0]}`; it has: {", ".join(defaults)}'
        )
    stride, seed = whole("stride", stride, 1), whole("seed", seed, 0)
    if is_moments := isinstance(data, Moments | BinnedMoments):
        _require_kind(data, method)
    if not is_moments:
        data = prepare(data, dt, stride)
    elif bins is not None or bounds is not None or stride != 1:
        raise InputError("moments have fixed bins, bounds and stride; pass them to compute_moments")
    elif dt is not None and not np.isclose(positive("dt", dt), data.dt, rtol=1e-9, atol=0):
        raise InputError(f"dt = {dt} contradicts the step of these moments, {data.dt:g}")
    shared = {"scheme": scheme, "bins": bins, "bounds": bounds, "stride": stride, "seed": seed}
    return estimator(data, shared | defaults | options, progress)
