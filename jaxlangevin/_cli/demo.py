"""`jaxlangevin demo`."""

from argparse import Namespace
from typing import TYPE_CHECKING

from .._base.errors import InputError
from .._base.files import replacing, require_writable
from .terminal import announce, show

if TYPE_CHECKING:
    import numpy as np

    from .._model.equation import Model
    from .._results.fit import Fit

SAMPLES = 10**6


def run(args: Namespace) -> None:
    kind = args.out.suffix.lower()[1:]
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"--out must end in .png, .pdf or .svg; got {args.out}")
    require_writable(args.out, overwrite=True)
    show(f"Simulating {SAMPLES:,} Euler steps of the {args.example} system, and fitting X alone.")
    from .._api.fitting import fit
    from .._output.advice import for_the_command
    from .._results.rows import as_text
    from ..examples import STEPS, SYSTEMS

    truth, dt = SYSTEMS[args.example], STEPS[args.example]
    x = truth.simulate(SAMPLES, dt, args.seed, scheme="euler", progress=args.progress)
    announce("fitting", args.progress)
    result = fit(x, dt, progress=args.progress)
    summary = as_text(result._summary(for_the_command))
    show(f"\n{summary}\n\n{_beside(result, truth, x)}\n")

    from .._output.plots.canvas import rendered
    from .._output.plots.curves import curves

    title = f"The {args.example} system: θ = {result.theta:.3f} (truth {truth.theta:.3f})"
    image = rendered(lambda axes: curves(result, truth, axes), 2, kind, title)
    with replacing(args.out) as file:
        file.write(image)
    show(f"The figure is in {args.out}. For your own data: jaxlangevin fit FILE --out DIR")


def _beside(fit: "Fit", truth: "Model", x: "np.ndarray") -> str:
    """θ, and both curves at three places among the data."""
    import numpy as np

    places = np.round(np.quantile(x[::16], [0.05, 0.6, 0.95]), 1) + 0.0
    rows = [("theta", fit.theta, truth.theta, *fit.theta_interval())]
    for symbol, curve, true, band in (
        ("D1", fit.drift, truth.drift, fit.drift_band),
        ("D2", fit.diffusion, truth.diffusion, fit.diffusion_band),
    ):
        names = [f"{symbol}({place:g})" for place in places]
        rows += zip(names, curve(places), true(places), *band(places), strict=True)
    lines = ("{:<10}{:>10.3f}{:>10.3f}   {:>6.3f} to {:>6.3f}".format(*row) for row in rows)
    return "\n".join([f"{'estimate':>20}{'truth':>10}{'95% interval':>19}", *lines])
