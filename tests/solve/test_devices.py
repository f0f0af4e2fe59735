import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxlangevin as jl
from jaxlangevin._analysis.states import smooth_lanes
from jaxlangevin._base.trees import layout_of
from jaxlangevin._costs.feature_filter import whitened_features
from jaxlangevin._costs.filters import PARTLY_OPEN
from jaxlangevin._costs.kalman import Lane, Stepping, System
from jaxlangevin._costs.likelihood import penalised_cost, terms_of
from jaxlangevin._costs.samples import block_gradients, block_scatter, no_weights, shock_scores
from jaxlangevin._costs.whittle import spectral_terms
from jaxlangevin._implied.inertial_line import inertial_step
from jaxlangevin._implied.line import step_on_circle
from jaxlangevin._likelihoods.blocks import Blocks, Plan
from jaxlangevin._likelihoods.moment_likelihood import LIKELIHOOD
from jaxlangevin._model.basis import SECOND, basis_on
from jaxlangevin._model.mixture import mixture_of
from jaxlangevin._model.noise import Slots, Term
from jaxlangevin._model.sensor import Sensor, SensorSpec
from jaxlangevin._model.shocks import STEADY
from jaxlangevin._model.simulation import PURE, compiled_steps, device_for
from jaxlangevin._moments.kernel import BLOCK, OVERLAP, lag_sums
from jaxlangevin._solve.batches import Objective, descent, hessian, make_limits, run_batch

SHARDED = """
import sys, jax, numpy as np, jaxlangevin as jl
from jaxlangevin._solve import batches
spread, run = set(), batches.run_sharded
def watched(*arguments):
    result = run(*arguments)
    leaf = jax.tree.leaves(result)[0]
    spread.add((len(leaf.devices()), leaf.sharding.is_fully_replicated))
    return result
batches.run_sharded = watched
starts = jl.sweep(jl.load(sys.argv[1]), np.geomspace(0.1, 5, 13), [0, 1e-5, 1e-3])
assert spread == {(3, False)}, spread
spread.clear()
both = jl.sweep([jl.load(sys.argv[1])] * 2, np.geomspace(0.1, 5, 13), [1e-3])
assert spread == {(3, False)} and np.allclose(both.cost[1], starts.cost[:, 2:], atol=1e-9)
spread.clear()
ends = jl.multistart(lambda x: (x * x - 1) ** 2, np.linspace(-3, 3, 40))
assert spread == {(3, False)} and np.allclose(ends.parameters, [-1] * 20 + [1] * 20)
np.save(sys.argv[2], starts.cost)
"""


@pytest.mark.exact
def test_sweep_is_sharded_over_several_devices(bistable_moments, tmp_path):
    bistable_moments.save(tmp_path / "moments.npz")
    command = [sys.executable, "-c", SHARDED, tmp_path / "moments.npz", tmp_path / "cost.npy"]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True, timeout=300)
    alone = jl.sweep(bistable_moments, np.geomspace(0.1, 5, 13), [0, 1e-5, 1e-3])
    np.testing.assert_allclose(np.load(tmp_path / "cost.npy"), alone.cost, atol=1e-9)


@pytest.mark.parametrize(
    "program",
    [
        *("pass", "sweep", "own cost", "hessian", "spectral", "states", "ensemble"),
        *(
            "guided",
            "kalman",
            "features",
            "outside",
            "heavy",
            "scatter",
            "shocks",
            "inertial",
            "swinging",
        ),
    ],
)
def test_programs_lower_for_cuda_without_host_callbacks(bistable_moments, program, x64):
    terms, basis = terms_of(bistable_moments, "continuous"), bistable_moments.grid
    parts, lanes = (
        terms.quadrature.starts.linear_start(9.0),
        Lane(np.zeros((4, 20)), np.zeros((4, 20), bool)),
    )
    layout = layout_of(parts)
    limits = make_limits(layout, 8, None, None, 0)
    rows, own = (np.zeros((8, layout.size)), np.zeros((8, 2))), Objective(penalised_cost)
    units = np.zeros((8, layout.size, layout.size))
    system = System(parts.splines.curves(basis, 1.0), parts.noise, parts.sensor, 1.0, False, 1.0)
    noise = mixture_of([Term(2, np.inf, 1), Term(9, 5, 1), Term(0, np.inf, 1)], padded=True)
    wide = layout_of(parts._replace(noise=noise, sensor=Sensor(0.0, np.zeros(8))))
    few = jl.compute_moments(np.sin(np.arange(200)), 1, bins=basis.knots, spectra=True)
    wider = (np.zeros((8, wide.size)), rows[1], make_limits(wide, 8, None, None, 0), None)
    x = np.linspace(0, 3, 80) ** 2

    def on_samples(point, stepping, series=None, basis=basis):
        blocks = Blocks(basis, series or jl.Series(np.sin(x), 1.0), Plan(stepping))
        point, block = point or blocks.quadrature.starts.linear_start(9.0), blocks.all[0]
        point = point._replace(sensor=Sensor(0.0, np.zeros(8)), shocks=STEADY)
        return point, block, no_weights(block), True, point.noise.slots

    ring, driven = basis_on(np.linspace(0, 1, 9), True, np.zeros(1)), jl.Series(x, times=x**0.6)
    driven._drive = lambda _, steps: np.sin(steps)[:, None]
    heavy, block, *_ = spectrum = on_samples(None, None)
    swinging = Stepping(2, False, 2, PARTLY_OPEN), None, basis._replace(order=SECOND)
    features = lanes._replace(spans=np.ones((4, 20))), np.zeros((20, 3, 4)), np.zeros((20, 4))
    paths = np.zeros((3, 1024, 2)), np.zeros((2, 3, 3, 1)), (np.zeros((3, 4)),) * 2
    of_swings, kicks = (np.zeros((3, 1024, 6)), np.zeros((2, 2, 3, 1))), np.zeros((8, 2, 1, 4))
    function, arguments = {
        "outside": (block_gradients, on_samples(None, Stepping(), driven, ring)),
        "features": (whitened_features, (system._replace(noise=noise), *features, Slots(2, 1))),
        "ensemble": (compiled_steps, (PURE, step_on_circle, 1, *paths, kicks)),
        "inertial": (block_gradients, on_samples(None, *swinging)),
        "swinging": (compiled_steps, (PURE, inertial_step, 1, *of_swings, paths[2], kicks)),
        "heavy": (block_gradients, spectrum),
        "scatter": (block_scatter, (heavy, block, np.ones(layout_of(heavy).size, bool))),
        "shocks": (shock_scores, ((STEADY, 0.0), 2 * (1.0 * block.flags.scored,), block.flags)),
        "spectral": (
            run_batch,
            (descent, LIKELIHOOD, wide, wider, (spectral_terms(few, SensorSpec()), 16)),
        ),
        "pass": (lag_sums, (basis.knots, np.zeros(OVERLAP + BLOCK), np.ones(BLOCK, bool), 1)),
        "sweep": (run_batch, (descent, LIKELIHOOD, layout, (*rows, limits, None), (terms, 16))),
        "own cost": (run_batch, (descent, own, layout, (*rows, limits, units), (terms, 16))),
        "hessian": (run_batch, (hessian, own, layout, (*rows, limits.free), (terms, 0))),
        "guided": (block_gradients, on_samples(parts, Stepping(2, True))),
        "kalman": (block_gradients, on_samples(parts._replace(noise=noise), Stepping())),
        "states": (smooth_lanes, (system, lanes, Stepping(2, True), True)),
    }[program]
    exported = jax.export.export(function.jitted, platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in text
    calls = re.findall(r"custom_call @([\w.]+)", text)
    assert not [name for name in calls if "callback" in name or "lapack" in name]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)


def test_a_single_path_is_simulated_on_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for paths, device in ((1, jax.devices("cpu")[0]), (1000, None)):
        with device_for(paths):
            assert jax.config.jax_default_device == device


@pytest.mark.slow
def test_the_library_changes_no_global_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxlangevin as jl;"
        "[getattr(jl, name) for name in jl.__all__]; assert not jax.live_arrays();"
        "jl.compute_moments(jl.examples.ou.simulate(500, 0.1, scheme='euler'), 0.1);"
        "print([key for key, value in before.items() if jax.config.values[key] != value])"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "[]"
