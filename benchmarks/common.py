"""What the accuracy benchmarks share: systems beyond the paper's, errors, and the table."""

import jax.numpy as jnp
import numpy as np

import jaxlangevin as jl

PAPER = {name: (model, jl.examples.STEPS[name]) for name, model in jl.examples.SYSTEMS.items()}
OTHERS = {
    "slow noise (θ = 10 relaxation times)": (
        jl.Model(lambda x: -2 * x - x**3, lambda x: 1 + 0.5 * jnp.tanh(x), 5.0),
        0.1,
    ),
    "finely sampled (dt = θ/100)": (
        jl.Model(lambda x: -4 * jnp.sinh(x), lambda x: 8 * jnp.exp(0.8 * x), 2.0),
        0.02,
    ),
    "three wells": (
        jl.Model(lambda x: -0.5 * x - jnp.sin(3 * x), lambda x: 3 + jnp.cos(x), 0.5),
        0.05,
    ),
    "positive and skewed": (
        jl.Model(lambda x: x * (1 - x), lambda x: 0.4 * x**2, 0.3, start=1.0),
        0.05,
    ),
}


def truth(function, x):
    return np.asarray(function(x), dtype=float)


def central(x):
    """Samples from the central 98% of the data."""
    low, high = np.quantile(x, [0.01, 0.99])
    return x[(x >= low) & (x <= high)][:: max(len(x) // 20_000, 1)]


def relative_rms(estimate, true):
    return float(np.sqrt(np.mean((estimate - true) ** 2) / np.mean(true**2)))


def errors(fit, model, x):
    """The errors of θ, D1 and D2, in percent. `x` is the series without noise or gaps."""
    at = central(x)
    return 100 * np.array(
        [
            abs(fit.theta / model.theta - 1),
            relative_rms(fit.drift(at), truth(model.drift, at)),
            relative_rms(fit.diffusion(at), truth(model.diffusion, at)),
        ]
    )


def with_noise(x, share, seed):
    return x + share * x.std() * np.random.default_rng([seed, 7]).standard_normal(len(x))


class Table:
    """Prints Markdown rows as they come, and remembers whether a target was missed."""

    def __init__(self, *columns):
        self.missed = False
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        print("| " + " | ".join(cells) + " |", flush=True)

    def against(self, value, met, form="{:.1f}"):
        self.missed |= not met
        return form.format(value) + ("" if met else " (missed)")

    def spread(self, found, limits=(np.inf,) * 3):
        """For each column of `found`, the median of its runs, and in brackets the worst."""
        columns = zip(np.median(found, axis=0), np.max(found, axis=0), limits, strict=True)
        return [f"{self.against(m, m <= limit)} ({worst:.1f})" for m, worst, limit in columns]

    def within(self, found, limits):
        """`spread`, and the targets for its medians."""
        return [*self.spread(found, limits), " / ".join(f"{limit:g}" for limit in limits)]


def codes(fit):
    return {finding.code for finding in fit.findings}
