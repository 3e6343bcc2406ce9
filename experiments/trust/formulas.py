"""Formulas as text: substituting in them, and their values by NumPy."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf

Array = NDArray[np.float64]
Points = dict[str, Array]

_FUNCTIONS: dict[str, Callable[..., Any]] = {"erf": erf, "max": np.maximum, "min": np.minimum}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.Gt: operator.gt,
}


def _parse(formula: object) -> ast.expr:
    return ast.parse(str(formula).replace("^", "**"), mode="eval").body


class _Substitution(ast.NodeTransformer):
    def __init__(self, names: Mapping[str, str], offsets: Mapping[str, str]) -> None:
        self.names, self.offsets = names, offsets

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _parse(self.names[node.id]) if node.id in self.names else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) != "convolve":
            return self.generic_visit(node)
        node.args[1] = _Substitution(self.offsets, {}).visit(node.args[1])
        return node


def substitute(formula: object, names: Mapping[str, str], offsets: Mapping[str, str] | None = None) -> str:
    """Replace `names`. In the kernel of a convolution the axes stand for offsets, and `offsets` replaces them."""
    return ast.unparse(_Substitution(names, offsets or {}).visit(_parse(formula))).replace(" ** ", "^")


def evaluate(formula: str, points: Points) -> Array:
    """The values of a closed form, by a route that shares nothing with gppi's own formulas."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(number):
                return number
            case ast.Name(name):
                return np.pi if name == "pi" else points[name]
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](value(operand))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                return _OPERATORS[type(sign)](value(left), value(right))
            case ast.Call(ast.Name(name), arguments):
                return (_FUNCTIONS.get(name) or getattr(np, name))(*map(value, arguments))
        raise ValueError(f"a closed form cannot hold {ast.unparse(node)}")

    return value(_parse(formula)) + np.zeros_like(points["x"])
