"""Other tools, through their public interfaces. They need the `benchmark` extra."""

import warnings

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from scipy.optimize import minimize_scalar


def kramers_moyal(x, dt):
    """D1 and D2 of the Markov model, as functions. That package puts a factor ½ in D2."""
    from kramersmoyal import km

    (_, first, second), (centres,) = km(x, powers=2)
    return (
        lambda at: np.interp(at, centres, first) / dt,
        lambda at: 2 * np.interp(at, centres, second) / dt,
    )


def force_inference(x, dt):
    """The force F(x, v) of a second-order model, as a cubic polynomial in both."""
    from SFI import TrajectoryCollection, UnderdampedLangevinInference
    from SFI.bases import monomials_up_to

    with jax.enable_x64(True):
        inference = UnderdampedLangevinInference(
            TrajectoryCollection.from_arrays(X=x[:, None], dt=dt)
        )
        inference.infer_force(monomials_up_to(3, dim=1, include_v=True, rank="vector"))

    def force(at, v):
        with jax.enable_x64(True):
            return np.asarray(inference.force_inferred(at[:, None], v=np.full((len(at), 1), v)))[
                :, 0
            ]

    return force


def field_inference(x, dt):
    """Itô's drift of several variables under white noise, as a cubic polynomial.

    This is its regression for clean samples. Its `infer_force` takes minutes for each record.
    """
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases import monomials_up_to

    with jax.enable_x64(True):
        inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, dt=dt))
        inference.compute_diffusion_constant()
        cubics = monomials_up_to(3, dim=x.shape[1], rank="vector")
        inference.infer_force_linear(cubics, preset="clean")

    def drift(at):
        with jax.enable_x64(True):
            return np.asarray(inference.force_inferred(at))

    return drift


def drift_of_force(force, at):
    """θ and D1 at `at`, from F(x, 0) = D1/θ and ∂F/∂v = D1′ − 1/θ, which holds for constant D2."""
    damping = (force(at, 1e-3) - force(at, -1e-3)) / 2e-3
    slope = (force(at + 1e-3, 0.0) - force(at - 1e-3, 0.0)) / 2e-3
    misfit = minimize_scalar(
        lambda t: np.mean((t * slope - 1 / t - damping) ** 2), bounds=(0.01, 100)
    )
    return misfit.x, misfit.x * force(at, 0.0)


def numba_simulator():
    """The Euler loop of the bistable system, with NumPy's generator as in `Model.simulate`."""
    import numba

    @numba.njit
    def simulate(n, dt, rng):
        out, x, y = np.empty(n), 0.0, 0.0
        for i in range(n):
            out[i] = x
            x += (x - x**3 + np.sqrt(0.9 + 0.2 * x**2) * y) * dt
            y += -y * dt + np.sqrt(dt) * rng.standard_normal()
        return out

    return simulate


def ar_garch(x, fitted=None):
    """AR(10)-GARCH(1,1) with t errors, fitted to the first so many samples.

    Its optimiser fails on the levels, so it is given the increments and the last level, all scaled.
    What it returns is a function that gives the log density of each sample.
    """
    from arch import arch_model

    unit, lags = np.nanstd(np.diff(x)), 10
    rows = sliding_window_view(np.r_[np.full(lags, np.nan), x - np.nanmean(x)] / unit, lags + 1)
    whole = ~np.isnan(rows).any(axis=1)
    steps = np.diff(rows[whole])
    past = np.c_[steps[:, :-1], rows[whole, -2]]
    model = arch_model(steps[:, -1], past / past.std(axis=0), "LS", dist="t")
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(last_obs=whole[:fitted].sum(), disp="off", options={"maxiter": 2000})
    if fit.convergence_flag:
        raise RuntimeError("the black box did not converge, so a comparison would flatter us")

    def log_densities():
        fixed, nu, densities = model.fix(fit.params), fit.params["nu"], np.full(len(x), np.nan)
        scale = fixed.conditional_volatility * np.sqrt((nu - 2) / nu)
        densities[whole] = stats.t.logpdf(fixed.resid, nu, scale=scale) - np.log(unit)
        return densities

    return log_densities
