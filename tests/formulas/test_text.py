import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlangevin as jl
from jaxlangevin._model.formulas import read_formulas
from jaxlangevin._model.text import LONGEST, names_in, parse, value_of


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("-x^2", -2.25),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2**3**2", 512),
        ("x**3", -3.375),
        ("lambda*x + 007", 1),
        ("-" * 499 + "x", 1.5),
        ("8/4/2 - 1 - 1", -1),
        ("k*-x + .5e1", 8),
        ("−k·X² × 2", -9),
        ("min(x, k) + max(1, ln(exp(k)))", 0.5),
        ("sign(x)*sqrt(abs(x))*cos(pi)", math.sqrt(1.5)),
        ("erf(k)\n+ atan(γ_1)", math.erf(2) + math.atan(3)),
    ],
)
def test_a_text_has_the_value_that_mathematics_gives_it(text, wanted, x64):
    values = {"x": np.float64(-1.5), "k": 2.0, "γ_1": 3.0, "lambda": 4.0}
    assert value_of(parse(text, "it"), values) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("text", "place", "fault"),
    [
        ("-k*tanh(x/w", 12, r"a \) is missing"),
        ("2x", 2, "an operator is missing"),
        ("k*x +", 6, "ends too soon"),
        ("k*foo(x)", 3, "foo is no function"),
        ("k*sin", 3, "sin is a function"),
        ("min(x)", 1, r"write min\(a, b\)"),
        ("k*x)", 4, "unmatched"),
        ("k*x//2", 5, "invalid"),
        ("x, k", 1, "no arithmetic"),
        ("exp(^x)", 1, "no arithmetic"),
        ("(k + 1)(x - 1)", 1, "product with"),
        ("k*e^(-x)", 3, "write exp"),
        ("1e999*x", 1, "too large"),
        ("x.real", 2, "'.' is not allowed"),
        ("x[0]", 2, r"'\[' is not allowed"),
        ("__import__('os')", 1, "'_' is not allowed"),
        ("lambda x: x", 8, "an operator is missing"),
        ("(" * 240 + "x" + ")" * 240, 201, "nested"),
        ("", 1, "ends too soon"),
    ],
)
def test_a_refusal_points_at_the_fault(text, place, fault):
    with pytest.raises(jl.InputError, match=f"at character {place}: .*{fault}.*<HERE>"):
        parse(text, "the drift")


def test_the_length_is_limited(x64):
    assert value_of(parse("+".join(["x"] * (LONGEST // 2)), "it"), {"x": 1.0}) == LONGEST // 2
    with pytest.raises(jl.InputError, match="may have 500"):
        parse("x" + " " * LONGEST, "it")


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("xk2.e+-*/^(), _²½٣sinmax[]'\x00", max_size=12))
def test_any_text_is_parsed_or_refused(text):
    try:
        tree = parse(text, "it")
    except jl.InputError as error:
        assert str(error).isprintable()
    else:
        assert all(name in text for name in names_in(tree))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": "linaer"}, "is unknown"),
        ({"diffusion": "quadratic"}, "is unknown"),
        ({"drift": "-kx"}, "has no x"),
        ({"drift": 3}, "must be"),
        ({"start": {"k": 1}}, "give a drift"),
        ({"drift": "-k*x", "start": {"K": 1}}, "in no formula; their parameters are: k"),
        ({"drift": "-k*x", "start": {"k": np.nan}}, "finite real"),
        ({"drift": "-k*x", "start": {"k": [1, 2]}}, "one number"),
        ({"drift": "-k*x", "start": [1.0]}, "must name"),
        ({"drift": lambda x, p: -p * x}, "needs a `start`"),
        ({"drift": lambda x: -x, "start": {}}, r"f\(x, p\)"),
        ({"drift": lambda x, p: -p["q"] * x, "start": {"k": 1}}, "KeyError"),
        ({"drift": lambda x, p: -p * np.tanh(x), "start": 1}, "cannot trace"),
        ({"drift": lambda x, p: p * x, "start": np.ones(3)}, "one real number"),
        ({"theta": 1, "theta_start": 1}, "one of them"),
        ({"theta": 1, "hidden": "white"}, "no θ to hold"),
        ({"theta": 1e-9}, "unit of dt"),
        ({"drift": "linear", "method": "markov"}, "no option `drift`"),
    ],
)
def test_options_that_cannot_be_meant_are_refused_before_any_fit(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(np.random.default_rng(0).standard_normal(500), 0.1, **options)


def test_a_named_formula_shares_no_parameter_by_accident():
    formulas = read_formulas({"drift": "-D2*x", "diffusion": "constant", "start": None})
    assert [*formulas.as_given(formulas.starts[0])] == ["D2", "D2_"]


def test_a_function_that_reads_a_changed_variable_is_another_formula():
    scale = [1.0]
    options = {"drift": lambda x, p: -p * scale[0] * x, "diffusion": None, "start": 1.0}
    first, same = read_formulas(options), read_formulas(options | {"start": 2.0})
    scale[0] = 2.0
    assert first == same != read_formulas(options)
