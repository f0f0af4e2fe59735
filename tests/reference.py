"""Slow, plain computations that the tests hold the package against."""

import jax
import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import expm, solve_continuous_lyapunov, solve_toeplitz
from scipy.signal import lfilter

import jaxlangevin as jl
from jaxlangevin._costs.kalman import Lane, run_smoother

ORDER = 6


def linear_model(relaxation, theta, diffusion=1.0):
    return jl.Model(lambda x: -x / relaxation, lambda x: diffusion + 0 * x, theta)


def linear_covariances(relaxation, theta, diffusion, times):
    """Cov((X, Y)(t), (X, Y)(0)) of the linear model at each of `times` ≥ 0."""
    rates = np.array([[-1 / relaxation, np.sqrt(diffusion)], [0, -1 / theta]])
    stationary = solve_continuous_lyapunov(rates, -np.diag([0, 1 / theta]))
    return np.array([expm(rates * t) @ stationary for t in times])


def noisy(x, share, seed=0):
    return x + share * x.std() * np.random.default_rng(seed).standard_normal(len(x))


def relative_errors(fit, model, x):
    """Of θ, D1 and D2; the curves as RMS over the central 98% of `x`."""
    at = np.quantile(x, np.linspace(0.01, 0.99, 200))
    pairs = (fit.drift(at), model.drift(at)), (fit.diffusion(at), model.diffusion(at))
    curves = [np.linalg.norm(mine - true) / np.linalg.norm(true) for mine, true in pairs]
    return np.array([abs(fit.theta / model.theta - 1), *curves])


def smoothed(system, x, stepping, spans=None):
    """What the package's smoother makes of one track."""
    lane = Lane(x[None], np.arange(len(x))[None] == 0, None if spans is None else spans[None])
    quick = {"xla_backend_optimization_level": 0}
    found = jax.jit(lambda: run_smoother(system, lane, stepping), compiler_options=quick)()
    return jax.tree.map(lambda a: np.asarray(a)[0], found)


def messages(fit):
    return {finding.code: finding.message for finding in fit.findings}


def codes(fit):
    return {finding.code for finding in fit.findings}


def random_parameters(moments, seed, theta=0.8, noise=0.0):
    rng, start = np.random.default_rng(seed), jl.costs.initial_parameters(moments, theta)
    return start._replace(
        noise=np.float64(noise),
        log_h=start.log_h + 0.2 * rng.standard_normal(start.log_h.shape),
        velocity=start.velocity + 0.004 * rng.standard_normal(start.velocity.shape),
    )


def _continued(spline):
    """`spline` on 0 to 1 and a straight line beyond, and the derivative of that."""

    def slope(s):
        return spline(np.clip(s, 0, 1), 1)

    return lambda s: spline(np.clip(s, 0, 1)) + (s - np.clip(s, 0, 1)) * slope(s), slope


def sample_by_sample(parameters, knots, tracks, scheme):
    """The residual and the Jacobian of every window of `tracks`, from SciPy's splines."""
    span, r = knots[-1] - knots[0], np.exp(-parameters.log_theta)
    edges = (knots - knots[0]) / span
    h_spline = BSpline(np.pad(edges, 2, mode="edge"), np.exp(parameters.log_h), 2)
    u_values = parameters.velocity * np.exp(parameters.log_h.mean())
    big_h, h = _continued(h_spline.antiderivative())
    u, u_prime = _continued(BSpline(np.pad(edges, 3, mode="edge"), u_values, 3))
    windows = np.concatenate(
        [
            np.lib.stride_tricks.sliding_window_view(t, ORDER + 2)
            for t in tracks
            if len(t) > ORDER + 1
        ]
    )
    s = (windows - knots[0]) / span
    s = s[((s[:, :-1] >= 0) & (s[:, :-1] <= 1)).all(axis=1) & (np.abs(s[:, -1] - 0.5) <= 1.5)]
    if scheme == "euler":
        z = h(s[:, :-1]) * np.diff(s) - u(s[:, :-1])
        return (z[:, -1] - (1 - r) * z[:, -2]) / np.sqrt(r), h(s[:, -2]) / np.sqrt(r) / span
    z = np.diff(big_h(s)) - (u(s[:, 1:]) + u(s[:, :-1])) / 2
    nu = parameters.noise**2 * np.mean(h(s[:, -1]) ** 2)
    gamma = 0.5 * ((1 - np.exp(-r)) / r) ** 2 * np.exp(-r * (np.arange(ORDER + 1) - 1.0))
    gamma[0], gamma[1] = (r - 1 + np.exp(-r)) / r**2 + 2 * nu, gamma[1] - nu
    taps = solve_toeplitz(gamma, np.eye(ORDER + 1)[0])
    taps /= np.sqrt(taps[0])
    return z[:, ::-1] @ taps, taps[0] * (h(s[:, -1]) - u_prime(s[:, -1]) / 2) / span


def coloured(rng, n, theta, period=np.inf, sizes=1.0):
    """The means over n unit steps of a noise of variance ½, for a θ of many steps."""
    pole = np.exp(-1 / theta + 2j * np.pi / period)
    kicks = rng.standard_normal(n + 1) + 1j * rng.standard_normal(n + 1)
    kicks[1:] *= sizes
    ends = lfilter([np.sqrt((1 - abs(pole) ** 2) / 2)], [1, -pole], kicks).real
    return (ends[1:] + ends[:-1]) / 2 + sizes * rng.standard_normal(n) / np.sqrt(12 * theta)


WELLS = jl.Model(lambda x: 0.1 * (x - x**3), lambda x: 0.009 + 0.002 * x**2, 1.0)
SUBSTEPS = 4


def in_wells(y):
    """Heun's rule for WELLS, with a value of `y` for each substep of a sample."""
    path, x = [], 1.0
    for push in y.tolist():
        slope = WELLS.drift(x) + WELLS.diffusion(x) ** 0.5 * push
        ahead = x + slope / SUBSTEPS
        x += (slope + WELLS.drift(ahead) + WELLS.diffusion(ahead) ** 0.5 * push) / (2 * SUBSTEPS)
        path.append(x)
    return np.array(path)


def driven(samples, parts, white=0.0, seed=0):
    """Every substep of WELLS under a noise of these (share, θ, period), with time in samples."""
    rng, n = np.random.default_rng(seed), samples * SUBSTEPS
    y = np.sqrt(white * SUBSTEPS) * rng.standard_normal(n)
    for share, *times in parts:
        y += np.sqrt(share) * coloured(rng, n, *(SUBSTEPS * time for time in times))
    return in_wells(y)


def driven_paths(drift, diffusion, theta, samples, paths, seed=0, substeps=5, dt=0.1):
    """Heun's steps for dX/dt = drift(X, t) + sqrt(diffusion(X)) Y, from t = 0 after a warm-up."""
    rng, h, warm = np.random.default_rng(seed), dt / substeps, 100 * substeps
    pole, count = np.exp(-h / theta), warm + samples * substeps
    kicks = rng.standard_normal((count + 1, paths)) * np.sqrt((1 - pole**2) / 2)
    ends = lfilter([1], [1, -pole], kicks, axis=0)
    means = (ends[1:] + ends[:-1]) / 2 + np.sqrt(h / theta / 12) * rng.standard_normal(
        (count, paths)
    )
    x, out = np.zeros(paths), np.empty((count, paths))
    for k, y in enumerate(means):
        out[k], t = x, (k - warm) * h
        slope = drift(x, t) + np.sqrt(diffusion(x)) * y
        to = x + h * slope
        x = x + h * (slope + drift(to, t + h) + np.sqrt(diffusion(to)) * y) / 2
    return out[warm::substeps].T.copy()
