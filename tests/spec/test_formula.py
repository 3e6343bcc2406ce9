import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gppi_cli.spec.formulas.parser import Parser
from gppi_cli.spec.formulas.trees import FormulaError


def value(text, **variables):
    return Parser("xy").scalar(text, ["x", "q", "m"])({name: np.float64(v) for name, v in variables.items()})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2+1", 10),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x**-1 * 6", 2),
        ("1e-3*x", 0.003),
        ("−x² × π", -9 * math.pi),
        ("norm(q)^2 / 2", 12.5),
        ("abs(q)^(4/3)", 5 ** (4 / 3)),
        ("norm(2*q - q/2)", 7.5),
        ("dot(q, q) + qx", 22),
        ("sqrt(qx^2)^3", 27),
        ("where(x > 2, 5, 7) + (1 < x < 2) + step(x)", 6),
        ("max(x, 4, 1) + clip(x, 0, 2) + mod(x, 2)", 7),
        ("|q|^2 + ||q|| - |1 - |x||", 28),
        ("2*sin^2(x) + 2*cos²(x)", 2),
        ("np.exp(np.pi) * jnp.linalg.norm(q)", 5 * math.exp(math.pi)),
        ("(x > 1 and x < 2) + 2 * (x < 1 or not x > 4)", 2),
        ("erf(x) + ln(e)", math.erf(3) + 1),
    ],
)
def test_formulas_have_their_usual_value(text, expected):
    assert value(text, x=3, qx=-3, qy=4) == pytest.approx(expected)


sums = st.recursive(
    st.sampled_from(["x", "2", "0.5"]),
    lambda parts: (
        st.tuples(parts, st.sampled_from("+-*"), parts).map(" ".join)
        | parts.map("({})^2".format)
        | parts.map("-sin({})".format)
    ),
    max_leaves=8,
)


@given(sums, st.floats(-2, 2))
def test_precedence_is_that_of_python(text, x):
    assert value(text, x=x) == pytest.approx(eval(text.replace("^", "**"), {"x": x, "sin": math.sin}), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "not arithmetic"),
        ("x.real", "not arithmetic"),
        ("[x][0]", "not arithmetic"),
        ("sine(x)", "did you mean 'sin'"),
        ("2x", "2\\*x"),
        ("t", "no meaning here"),
        ("q^2", "norm"),
        ("0,5", "decimals with a point"),
        ("sin(x, x)", "takes 1"),
        ("convolve(m^2, x)", "convolve\\(m, K\\)"),
        ("convolve(m, m)", "no meaning here"),
        ("x+" * 15000 + "x", "limit"),
        ("-" * 5000 + "x", "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_cause(text, cause):
    with pytest.raises(FormulaError, match=cause):
        value(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x(1-x)", -6),
        ("(x+1)(x-1)", 8),
        ("2 pi x", 6 * math.pi),
        ("3sin^2(x)", 3 * math.sin(3) ** 2),
        (r"\frac{1}{2}\|q\|^2", 12.5),
        (r"$e^{-x^2} \cdot \sqrt{x}$", math.exp(-9) * 3**0.5),
        (r"\frac{1}{1+\frac{x}{2}} \cos\left(2\pi x\right)", 0.4),
        (r"2\left[x+1\right]^2", 32),
    ],
)
def test_another_notation_is_answered_with_a_form_that_has_its_value(text, expected):
    with pytest.raises(FormulaError, match="type it as: ") as caught:
        value(text)
    assert value(str(caught.value).split("type it as: ")[1], x=3, qx=-3, qy=4) == pytest.approx(expected)


def test_a_tower_of_powers_overflows_at_once():
    with pytest.raises(FormulaError, match="not finite"):
        Parser("x").number("9^9^9^9")


@pytest.mark.parametrize("text", ["norm(q)^2", "norm(q)^1.5", "sqrt(qx^2 + qy^2)"])
def test_norms_have_a_zero_gradient_at_rest(text):
    formula = Parser("xy").scalar(text, ["q"])
    assert jax.grad(lambda q: formula({"qx": q[0], "qy": q[1]}, jnp))(jnp.zeros(2)).tolist() == [0, 0]
