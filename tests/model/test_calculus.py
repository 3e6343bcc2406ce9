import numpy as np
import pytest

from gppi_cli.model.formulas.calculus import derivative
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.spec.formulas.parser import FUNCTIONS, Parser

SEVERAL = {"atan2", "arctan2", "mod", "pow", "dot", "min", "max", "minimum", "maximum"}
OTHERS = ["where(x > 0.3, x^2, 1/x)", "clip(x, 0.2, 0.5)", "x^x - 2^x", "-x / (1 + x)", "norm(x, 1)^3"]
TEXTS = [f"{name}(x^2, 0.4 - x/3)" if name in SEVERAL else f"{name}(x^2)" for name in FUNCTIONS]
TEXTS = [text for text in TEXTS if not text.startswith(("where", "clip", "mean", "convolve"))] + OTHERS


@pytest.mark.parametrize("text", TEXTS)
def test_every_function_has_the_derivative_that_differences_give(text):
    formula, x = Parser("x").scalar(text, ["x"]), np.array([0.13, 0.37, 0.81])
    differences = (formula({"x": x + 1e-6}) - formula({"x": x - 1e-6})) / 2e-6
    np.testing.assert_allclose(Formula("", derivative(formula.tree, "x"))({"x": x}), differences, rtol=1e-6, atol=1e-9)
