"""The one entry to all estimators."""

from typing import Any

import numpy as np

from .._errors import InputError, one_of, positive, whole
from .._moments.compute import prepare
from .._moments.moments import Moments
from .._result.fit import Fit
from . import likelihood

METHODS = {"likelihood": (likelihood.fit_likelihood, likelihood.OPTIONS)}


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
    if not isinstance(data, Moments):
        data = prepare(data, dt, stride)
    elif bins is not None or bounds is not None or stride != 1:
        raise InputError("moments have fixed bins, bounds and stride; pass them to compute_moments")
    elif dt is not None and not np.isclose(positive("dt", dt), data.dt, rtol=1e-9, atol=0):
        raise InputError(f"dt = {dt} contradicts the step of these moments, {data.dt:g}")
    shared = {"scheme": scheme, "bins": bins, "bounds": bounds, "stride": stride, "seed": seed}
    return estimator(data, shared | defaults | options, progress)
