"""Derivatives of formulas, as formulas."""

import math
from collections.abc import Callable, Mapping
from functools import reduce

from gppi_cli.model.formulas.formula import COMPARISONS, Node, names_in


def plus(*terms: Node) -> Node:
    kept = [term for term in terms if term != 0.0]
    return reduce(lambda a, b: ("+", a, b), kept) if kept else 0.0


def times(*factors: Node) -> Node:
    kept = [factor for factor in factors if factor != 1.0]
    if 0.0 in kept:
        return 0.0
    return reduce(lambda a, b: ("*", a, b), kept) if kept else 1.0


def substituted(node: Node, replacements: Mapping[str, Node]) -> Node:
    if isinstance(node, tuple):
        return (node[0], *(substituted(operand, replacements) for operand in node[1:]))
    return replacements.get(node, node) if isinstance(node, str) else node


def _one_plus(sign: str, node: Node, power: float) -> Node:
    return ("^", (sign, 1.0, ("^", node, 2.0)), power)


# The derivative of each function of one argument.
_SLOPES: dict[str, Callable[[Node], Node]] = {
    "neg": lambda a: -1.0,
    "sin": lambda a: ("cos", a),
    "cos": lambda a: ("neg", ("sin", a)),
    "tan": lambda a: ("^", ("cos", a), -2.0),
    "sinh": lambda a: ("cosh", a),
    "cosh": lambda a: ("sinh", a),
    "tanh": lambda a: _one_plus("-", ("tanh", a), 1.0),
    "exp": lambda a: ("exp", a),
    "expm1": lambda a: ("exp", a),
    "log": lambda a: ("/", 1.0, a),
    "log2": lambda a: ("/", 1 / math.log(2), a),
    "log10": lambda a: ("/", 1 / math.log(10), a),
    "log1p": lambda a: ("/", 1.0, ("+", 1.0, a)),
    "abs": lambda a: ("sign", a),
    "sign": lambda a: 0.0,
    "floor": lambda a: 0.0,
    "erf": lambda a: ("*", 2 / math.sqrt(math.pi), ("exp", ("neg", ("^", a, 2.0)))),
    "arcsin": lambda a: _one_plus("-", a, -0.5),
    "arccos": lambda a: ("neg", _one_plus("-", a, -0.5)),
    "arctan": lambda a: _one_plus("+", a, -1.0),
    "arcsinh": lambda a: _one_plus("+", a, -0.5),
    "arctanh": lambda a: _one_plus("-", a, -1.0),
}


def derivative(node: Node, name: str) -> Node:
    """By the variable `name`. That of a jump is taken as 0."""
    if name not in names_in(node):
        return 0.0
    if not isinstance(node, tuple):
        return 1.0
    operation, *operands = node
    slopes = [derivative(operand, name) for operand in operands]
    if callable(operation):  # a table
        return plus(*(times((operation.slope(i), *operands), one) for i, one in enumerate(slopes) if one != 0.0))
    if operation in _SLOPES:
        return times(_SLOPES[operation](operands[0]), slopes[0])
    if operation in COMPARISONS:
        return 0.0
    if operation == "where":
        return ("where", operands[0], *slopes[1:])
    if operation in ("minimum", "maximum"):
        taken = "<=" if operation == "minimum" else ">="
        pairs = list(zip(operands, slopes, strict=True))
        return reduce(lambda rest, pair: ("where", (taken, pair[0], node), pair[1], rest), pairs[:-1], slopes[-1])
    return plus(*map(times, _partials(operation, *operands), slopes))


def _partials(operation: str, a: Node, b: Node) -> tuple[Node, Node]:
    """Those of an operation on two operands."""
    if operation == "^":
        lower = b - 1 if type(b) is float else ("-", b, 1.0)
        return times(b, 1.0 if lower == 0.0 else ("^", a, lower)), ("*", ("^", a, b), ("log", a))
    squares = ("+", ("^", a, 2.0), ("^", b, 2.0))
    partials: dict[str, tuple[Node, Node]] = {
        "+": (1.0, 1.0),
        "-": (1.0, -1.0),
        "*": (b, a),
        "/": (("/", 1.0, b), ("neg", ("/", a, ("^", b, 2.0)))),
        "mod": (1.0, ("neg", ("floor", ("/", a, b)))),
        "arctan2": (("/", b, squares), ("neg", ("/", a, squares))),
    }
    return partials[operation]
