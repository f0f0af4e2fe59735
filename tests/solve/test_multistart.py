import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlangevin as jl
from jaxlangevin._base.arrays import absolute
from jaxlangevin._base.tracing import fingerprint


def test_a_regression_with_a_tree_of_parameters_has_the_exact_answer():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((200, 3)) * [1e-3, 1, 1e3]
    y = design @ [2e3, 2, 2e-3] + rng.standard_normal(200)

    def cost(p, design, y):
        errors = (y - design @ p["weights"]) * jnp.exp(-p["noise"][0])
        return jnp.sum(errors**2 / 2 + p["noise"][0])

    starts = {"weights": rng.standard_normal((70, 3)), "noise": (rng.uniform(-2, 9, 70),)}
    ends = jl.multistart(cost, starts, design, y)
    weights, (squares,) = np.linalg.lstsq(design, y)[:2]
    assert (ends.status == "converged").all()
    np.testing.assert_allclose(ends.parameters["weights"], [weights] * 70, rtol=1e-4)
    np.testing.assert_allclose(ends.parameters["noise"][0], np.log(squares / 200) / 2, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e12])
def test_each_start_finds_its_well_whatever_the_unit_of_the_cost(unit):
    def cost(x):
        return unit * ((x**2 - 1) ** 2 + 1 + 0 * jnp.log(x + 3))

    ends = jl.multistart(cost, [-2, -0.1, -5, 0.2, np.nan])
    np.testing.assert_allclose(ends.parameters, [-1, -1, np.nan, 1, np.nan], atol=1e-4)
    assert ends.status.tolist() == ["converged"] * 2 + ["not-finite", "converged", "not-finite"]


def test_a_cost_without_a_minimum_is_not_called_converged():
    assert jl.multistart(lambda x: -x, [1.0]).status[0] != "converged"


@pytest.mark.slow
def test_a_cost_compiles_anew_only_when_what_it_reads_has_changed(compilations):
    target = np.zeros(2)

    def cost(x):
        return jnp.sum((x - target) ** 2)

    for value, programs in ((1, 2), (1, 2), (4, 4)):  # its descent, and its Hessian
        target[:] = value
        np.testing.assert_allclose(jl.multistart(cost, np.zeros((1, 2))).parameters, value, 1e-6)
        assert compilations.count("jit(_batch)") == programs


@pytest.mark.slow
def test_a_cost_that_calls_lapack_runs_many_batches():
    def cost(p):
        return jnp.linalg.slogdet(jnp.eye(12) + jnp.outer(p - 1, p - 1))[1]

    ends = jl.multistart(cost, np.random.default_rng(0).standard_normal((130, 12)))
    np.testing.assert_allclose(ends.parameters, 1, atol=1e-4)


def test_absolute_turns_the_negative_eigenvalues_round(x64):
    matrix = np.random.default_rng(0).standard_normal((9, 9))
    matrix += matrix.T
    np.fill_diagonal(matrix, [1, -1, 1] * 3)
    values, vectors = np.linalg.eigh(matrix)
    np.testing.assert_allclose(absolute(matrix), vectors * abs(values) @ vectors.T, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"a": np.ones(2), "b": np.ones(3)},), "first axis"),
        ((1.0,), "first axis"),
        (([np.ones(2), np.ones(3)],), "same structure"),
        ((["one"],), "real numbers"),
        (([1.0], "text"), "close over"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(jl.InputError, match=cause):
        jl.multistart(lambda *_: 0.0, *arguments)


def test_a_fingerprint_sees_every_constant_and_any_call_of_lapack():
    table, key = np.zeros(5000), jax.random.key(0)

    def deep(x):
        inner = jax.jit(lambda y: jax.lax.cond(y > 0, lambda: jnp.sum(table * y), lambda: y))
        return inner(x) + jax.random.normal(key)

    before = fingerprint(deep, 1.0)
    assert fingerprint(deep, 1.0) == before
    table[2500] = 1
    assert fingerprint(deep, 1.0) != before
    assert not before.calls_lapack
    for function in (jnp.linalg.inv, jnp.linalg.qr, jnp.linalg.eigvalsh, jax.scipy.linalg.expm):
        assert fingerprint(function, np.eye(3)).calls_lapack


def test_a_sum_beside_a_product_of_matrices_is_right():
    """JAX 0.10.2 gets it wrong."""
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(30_000, 3)), rng.normal(size=(3, 3))

    def cost(p, x, weights, xp=jnp):
        return xp.mean(xp.log1p(xp.sum((weights @ x.T) ** 2, 0) * xp.exp(-2 * p))) + p

    ends = jl.multistart(cost, np.array([0.0, 2.0]), x, weights)
    wanted = [cost(p, x, weights, np) for p in ends.parameters]
    np.testing.assert_allclose(ends.cost, wanted, rtol=1e-10)
