"""The kinks of a formula in one variable, where they stand still, and the smooth pieces between them."""

from collections.abc import Iterator

import numpy as np

from gppi_cli.model.formulas.algebra import degree
from gppi_cli.model.formulas.calculus import derivative, substituted
from gppi_cli.model.formulas.formula import COMPARISONS, Formula, Node, names_in


def _switches(node: Node, name: str) -> Iterator[Node]:
    """The trees whose signs choose among its branches."""
    if not isinstance(node, tuple) or name not in names_in(node):
        return
    for operand in node[1:]:
        yield from _switches(operand, name)
    match node:
        case ("abs" | "sign", inner):
            yield inner
        case ("^", ("^", inner, 2.0), float(power)) if not power.is_integer():
            yield inner
        case (operation, left, right) if operation in ("minimum", "maximum", *COMPARISONS):
            yield ("-", left, right)


def _root(switch: Node, name: str) -> float | None:
    """That of a tree which is linear in the variable, if no other variable moves it."""
    match switch:
        case ("*" | "/", left, right) if name not in names_in(right):
            return _root(left, name)
        case ("*", left, right) if name not in names_in(left):
            return _root(right, name)
        case ("-", inner, 0.0) | ("-", 0.0, inner) | ("neg", inner):
            return _root(inner, name)
    if names_in(switch) != {name} or degree(switch, {name}) != 1:
        return None
    at_zero, slope = (float(Formula("", tree)({name: np.float64(0)})) for tree in (switch, derivative(switch, name)))
    return 0.0 - at_zero / slope if slope else None  # a bare minus sign would give -0.0


def kinks_of(node: Node, name: str) -> set[float] | None:
    """None if one of them moves with another variable, or has no closed form."""
    roots = {_root(switch, name) for switch in _switches(node, name)}
    return None if None in roots else {root for root in roots if root is not None}


def piece_at(node: Node, name: str, value: float) -> Node:
    """The branch that holds around a value which is no kink. Its kinks must stand still."""
    if not isinstance(node, tuple) or name not in names_in(node):
        return node
    node = (node[0], *(piece_at(operand, name, value) for operand in node[1:]))

    def held(tree: Node) -> Node:
        return substituted(tree, {name: value})

    match node:
        case ("abs", inner) | ("^", ("^", inner, 2.0), 0.5):
            return ("*", ("sign", held(inner)), inner)
        case ("minimum" | "maximum" as operation, left, right):
            is_left = ("<=" if operation == "minimum" else ">=", held(left), held(right))
            return ("+", ("*", is_left, left), ("*", ("-", 1.0, is_left), right))
        case ("where", condition, left, right) if name not in names_in(condition):
            is_left = (">", ("abs", condition), 0.0)
            return ("+", ("*", is_left, left), ("*", ("-", 1.0, is_left), right))
        case (operation, *_) if operation in ("sign", *COMPARISONS):
            return held(node)
    return node
