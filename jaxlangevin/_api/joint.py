"""`fit_joint`."""

from dataclasses import replace
from typing import Any

from .._analysis.findings import without_taken_remedies
from .._base.errors import InputError, whole
from .._base.tracing import require_numbers
from .._default.two_variables import JOINT_OPTIONS, fit_pair
from .._results.joint_fit import JointFit
from .._series.pairs import named_series

USUAL: dict[str, tuple] = {"method": ("likelihood",), "scheme": ("auto", "continuous")}
USUAL |= {"inertia": (False,), "period": (False,), "calibrate": (True, False)}
"""Values of the options for one variable that ask for nothing but what two get."""


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    for name in sorted(options.keys() - JOINT_OPTIONS.keys()):
        given = options[name]
        if given is not None and not (
            isinstance(given, str | bool) and given in USUAL.get(name, ())
        ):
            raise InputError(
                f"a fit of two variables does not support `{name}`; its options are: bins, stride, "
                f"{', '.join(JOINT_OPTIONS)}"
            )
    return {name: options.get(name, default) for name, default in JOINT_OPTIONS.items()}


def fit_joint(
    data: Any,
    dt: Any = None,
    *,
    bins: int | None = None,
    stride: int = 1,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> JointFit:
    """Estimate the drift field and the noise of two variables, in dX/dt = D1(X) + B(X) Y.

    Args:
        data: Two series by name, as `{"x": x, "y": y}`, each in any form that `fit` takes; a
            DataFrame with two columns; or an array of the shape (n, 2), or (tracks, n, 2).
        dt: The time step, unless the data carry their own times.
        bins: The number of spline cells along each variable: 6, and at most 12.
        stride: Keep every so-many-th step.
        seed: Of the report's simulation. The fit itself draws nothing.
        progress: Show progress bars. By default, only for long work on a terminal.
        **options: Those listed below. Any other of `fit` is refused by name.

    Returns:
        The fitted model, with its errors and its findings.

    Raises:
        InputError: The data or an option cannot be used.

    - `hidden`, `noise`, `theta_start`: as for `fit`; one value for both, or a dictionary by name.
      The noise is white unless the data show more.
    - `exposure`: the time over which the sensor averages each sample, up to `dt`.
    - `drift`: "linear"; a formula for each variable, as in `"-a*x + b*y; -c*y"` or in a
      dictionary by name; or a JAX function `f(x, p)` from a point to its two components.
    - `diffusion`: the D2 of each variable: "constant", one formula or two, or such a function.
    - `start`: the values from which parameters are sought; for a function, any pytree.
    - `shocks`, `kalman`: as for `fit`.
    """
    require_numbers((dt, bins), [*options.values()], what="fit_joint")
    shared = {"bins": bins, "stride": whole("stride", stride, 1), "seed": whole("seed", seed, 0)}
    options = shared | _read_options(options)
    joint = fit_pair(named_series(data, dt), options, progress)
    findings = tuple(without_taken_remedies(finding, options) for finding in joint.findings)
    return replace(joint, findings=findings)
