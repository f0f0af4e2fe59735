"""`fit` and `compute_moments`: the one entry to all methods."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, overload

import numpy as np

from .._base.errors import InputError, one_of, positive, whole
from .._base.tracing import require_numbers
from .._default.driven import fit_driven
from .._default.one_variable import LIKELIHOOD_OPTIONS, fit_likelihood
from .._estimate.first_pass import with_shaped_cycles
from .._model.drive import named_forcings
from .._model.formulas import read_formulas
from .._moments.compute import moments_on, with_spectra
from .._moments.knots import choose_basis
from .._moments.moments import Moments, on_host
from .._moments.setting import Held, even_setting
from .._published.binned_moments import BinnedMoments, binned_moments
from .._published.bins import choose_edges
from .._published.direct import DIRECT_OPTIONS, fit_direct
from .._published.markov import MARKOV_OPTIONS, fit_markov
from .._results.fit import Fit
from .._search.on_moments import Data
from .._series.chunks import Samples
from .._series.series import as_series, prepare
from .._series.views import excerpt, thinned
from .review import reviewed

METHODS: dict[str, tuple[Callable[..., Fit], dict[str, Any]]] = {
    "likelihood": (fit_likelihood, LIKELIHOOD_OPTIONS),
    "direct": (fit_direct, DIRECT_OPTIONS),
    "markov": (fit_markov, MARKOV_OPTIONS),
}


def _require_suitable(moments: Moments | BinnedMoments, method: str, dt: Any, regrid: bool) -> None:
    kind = "likelihood" if isinstance(moments, Moments) else "direct"
    if method != kind:
        other = "the series" if method == "markov" else f'compute_moments(..., method="{method}")'
        raise InputError(
            f'these moments are for method="{kind}", not "{method}"; '
            f'pass method="{kind}", or fit {other}'
        )
    if regrid:
        raise InputError("moments have fixed bins, bounds and stride; pass them to compute_moments")
    if dt is not None and not np.isclose(positive("dt", dt), moments.dt, rtol=1e-9, atol=0):
        raise InputError(f"dt = {dt} contradicts the step of these moments, {moments.dt:g}")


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
) -> Any:
    """Estimate D1, D2 and θ in dX/dt = D1(X) + sqrt(D2(X)) Y.

    Args:
        data: An array (NaN is a gap), a list of tracks, a pandas or xarray object, a Dask array, a
            `Series` or `Moments`.
        dt: The time step, unless the data carry their own times.
        method: "likelihood", or the paper's "direct" and "markov".
        scheme: "continuous" for samples of a process, as every measurement is, or "euler" for Euler
            steps of size `dt`. "auto" takes those only if the data are such beyond doubt.
        bins: The number of spline cells (16) or of bins (20, at most 200); or their edges.
        bounds: The range of x to fit, cut into equal cells; by default that of the data.
        stride: Keep every so-many-th step.
        seed: Of every random choice.
        progress: Show progress bars. By default, only for long work on a terminal.
        **options: Those of the method, listed below.

    Returns:
        A `Fit`: the model, with its errors and its findings. If a formula holds the time `t` or the
        name of a forcing, it is a `DrivenFit`.

    Raises:
        InputError: The data or an option cannot be used.

    The default method takes more options. Those that are not given, it decides from the data:

    - `inertia`: fit d²X/dt² = D1(X) − γ(X) dX/dt + sqrt(D2(X)) Y instead. D1 is then the force per
      mass, γ is the `friction`, and the noise is white unless the data show more.
    - `hidden`: the parts of Y. "ou" is the paper's model and "white" the Markov model; a list such
      as `["white", "ou", "oscillator"]` may have one white part, four OU parts and two oscillators.
    - `shocks`: "normal", or "heavy" for Student's t of a wandering strength. Unless it is
      "normal", spikes, dropouts and clipped samples are treated as gaps.
    - `exposure`: the time over which the sensor averages each sample, up to `dt`.
    - `max_frequency`: in cycles a unit of time. Higher frequencies are the sensor's, and left out.
    - `period`: x is an angle that comes round after so much, wrapped or not. False takes one that
      its file declares as a line.
    - `forcing`: measured series by name, as `{"wind": s}`. Each adds g(x)·s(t) to the drift.
    - `cycle`: the period of a forcing of unknown shape, or several.
    - `noise`: whether to fit white measurement noise, or its known standard deviation.
    - `smoothing`: λ, or a pair for the drift and the diffusion.
    - `theta_start`: search only the basin in which this θ lies.
    - `kalman`: whether to refine the fit on the raw samples.
    - `drift`, `diffusion`, `friction`: a formula in place of a spline: "linear", "constant", a text
      such as `"-k*tanh(x/w)"`, or a JAX function `f(x, p)`. They may share parameters.
    - `start`: values from which their parameters are sought, by name; any pytree for a function.
    - `theta`: hold θ at this value.
    - `calibrate`: whether a fit with heavy shocks is moved until its simulation matches the record.

    `method="direct"` is the published method, and `"markov"` the classical estimate for white
    noise. Both use 20 `bins` (at most 200), of equal width unless `spacing="count"`. Further:

    - `route` (direct): `"linear"`, `"regularised"`, or `"auto"` to try both and rank the results.
    - `theta_start` (direct): start from the linear model with this θ instead.
    - `lambdas` (direct): λ for the three regularised stages; None takes the L-curve's corner.
    - `extra_drift` (direct): a known term of D1, which shapes it beyond the outermost bins.
    - `steps` (markov): extrapolate to a step of zero from increments over 1 to `steps` steps.

    Examples:
        >>> import jaxlangevin as jl
        >>> x = jl.examples.bistable.simulate(300_000, dt=0.1)
        >>> round(jl.fit(x, dt=0.1).theta, 1)
        1.0
    """
    one_of("method", method, METHODS)
    require_numbers(
        data if isinstance(data, Moments | BinnedMoments) else None,
        (dt, bins, bounds),
        [value for name, value in options.items() if name != "forcing"],
        what="fit",
    )
    data = on_host(data) if isinstance(data, Moments) else data
    estimator, defaults = METHODS[method]
    if unknown := sorted(options.keys() - defaults.keys()):
        raise InputError(
            f'method="{method}" has no option `{unknown[0]}`; it has: {", ".join(defaults)}'
        )
    stride, seed = whole("stride", stride, 1), whole("seed", seed, 0)
    if is_moments := isinstance(data, Moments | BinnedMoments):
        _require_suitable(data, method, dt, bins is not None or bounds is not None or stride != 1)
    elif method == "likelihood":
        data = as_series(data, dt)
    else:
        data = prepare(data, dt, stride, f'method="{method}"')
    shared = {"scheme": scheme, "bins": bins, "bounds": bounds, "stride": stride, "seed": seed}
    if method == "likelihood" and not is_moments:
        formulas = read_formulas(options, named_forcings(options.get("forcing")))
        if formulas and formulas.inputs:
            return fit_driven(partial(fit, progress=progress), data, formulas, shared | options)
    result = estimator(data, shared | defaults | options, progress)
    if is_moments:
        return reviewed(result, None)
    samples = excerpt(thinned(data, stride) if method == "likelihood" else data)
    return reviewed(result, samples)


def _moments_of(
    data: Samples,
    bins: Any,
    bounds: Any,
    stride: int,
    spectra: bool,
    options: dict[str, Any],
    progress: bool | None,
) -> Moments:
    setting, series = even_setting(
        data, options | {"bins": bins, "bounds": bounds}, stride, "compute_moments"
    )
    moments = moments_on(
        choose_basis(series, bins, bounds, False, setting.domain), series, progress
    )
    if setting.drive and setting.drive.cycles:
        shaped, setting = with_shaped_cycles(
            Data(moments, series, excerpt(series)), setting, progress
        )
        moments, series = shaped.moments, shaped.series or series
    moments = replace(moments, _held=Held(setting))
    return with_spectra(moments, series, progress) if spectra or setting.inertia else moments


@overload
def compute_moments(
    data: Any, dt: Any = None, *, method: Literal["likelihood"] = ..., **options: Any
) -> Moments: ...


@overload
def compute_moments(
    data: Any, dt: Any = None, *, method: Literal["direct"], **options: Any
) -> BinnedMoments: ...


def compute_moments(  # type: ignore[misc]
    data: Any,
    dt: Any = None,
    *,
    method: str = "likelihood",
    bins: Any = None,
    bounds: tuple[float, float] | None = None,
    spacing: str | None = None,
    spectra: bool = False,
    stride: int = 1,
    period: Any = None,
    forcing: Any = None,
    cycle: Any = None,
    inertia: bool = False,
    progress: bool | None = None,
) -> Moments | BinnedMoments:
    """Reduce a series to its moment arrays, in one pass.

    Args:
        data: A series, in any form that `fit` takes.
        dt: Its step, unless it has its own times.
        method: "likelihood", or "direct" for the published Δ^mn.
        bins: The number of spline cells (16) or of bins (20, at most 200); or their edges.
        bounds: The range of x. It is cut into equal cells that do not depend on the data, so the
            moments of different series add.
        spacing: For "direct", bins of equal "width" or equal "count".
        spectra: Also compute the spectral moments, which any noise but one OU needs.
        stride: Keep every so-many-th step.
        period: That of an angle, as for `fit`. Edges in `bins` must then span one turn.
        forcing: Measured series by name, as for `fit`.
        cycle: The period of a forcing of unknown shape, or several. Pilot fits find the shapes.
        inertia: Those of the equation with inertia, which always have their spectra.
        progress: Show a progress bar. By default, only for long work on a terminal.

    Returns:
        Moments, which `fit`, `sweep` and the costs take in place of the series.

    Examples:
        >>> x = np.random.default_rng(0).standard_normal(1000)
        >>> sum(compute_moments(half, dt=0.1, bounds=(-4, 4)) for half in np.split(x, 2))
        Moments(1,000 samples, dt=0.1, 16 cells from -4 to 4)
    """
    one_of("method", method, ("likelihood", "direct"))
    require_numbers(dt, bins, bounds, period, cycle, what="compute_moments")
    if method == "likelihood" and spacing is not None:
        raise InputError('`spacing` belongs to method="direct"; here, pass edges as `bins`')
    one_of("spectra", spectra, (False, True))
    if method == "direct" and spectra:
        raise InputError('`spectra` belong to method="likelihood"')
    options = {"period": period, "forcing": forcing, "cycle": cycle, "inertia": inertia}
    if method == "likelihood":
        return _moments_of(as_series(data, dt), bins, bounds, stride, spectra, options, progress)
    for name in (
        name for name, given in options.items() if given is not None and given is not False
    ):
        raise InputError(f'`{name}` belongs to method="likelihood"')
    series = prepare(data, dt, stride, "compute_moments")
    edges = choose_edges(series, bins, bounds, "width" if spacing is None else spacing)
    return binned_moments(edges, series, progress)
