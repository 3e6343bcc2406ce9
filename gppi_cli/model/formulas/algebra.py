"""What the form of a formula says about how it depends on some of its variables."""

import math
from collections.abc import Set

from gppi_cli.model.formulas.formula import COMPARISONS, Node, names_in

_KINKED = {"abs", "sign", "floor", "mod", "minimum", "maximum", "where", *COMPARISONS}


def degree(node: Node, names: Set[str]) -> float:
    """A bound on its degree as a polynomial in `names`; infinite if it is not written as one."""
    if not names_in(node) & names:
        return 0
    match node:
        case str():
            return 1
        case ("+" | "-" | "neg", *operands):
            return max(degree(operand, names) for operand in operands)
        case ("*", left, right):
            return degree(left, names) + degree(right, names)
        case ("/", left, right) if not names_in(right) & names:
            return degree(left, names)
        case ("^", base, float(power)) if power.is_integer() and power > 0:
            return power * degree(base, names)
    return math.inf


def is_separable(node: Node, names: Set[str]) -> bool:
    """Whether it is written as a sum of terms that each depend on one of `names` at most."""
    if len(names_in(node) & names) <= 1:
        return True
    match node:
        case ("+" | "-" | "neg", *operands):
            return all(is_separable(operand, names) for operand in operands)
        case ("*", left, right) if not names_in(left) & names:
            return is_separable(right, names)
        case ("*" | "/", left, right) if not names_in(right) & names:
            return is_separable(left, names)
        case ("^", base, 1.0):
            return is_separable(base, names)
    return False


def is_smooth(node: Node, names: Set[str]) -> bool:
    """Whether it has no kink, cusp or jump in `names`, away from the edges of its domain."""
    if not isinstance(node, tuple) or not names_in(node) & names:
        return True
    match node:
        case ("^", base, float(power)) if 0 < power < 1 and is_squares(base):
            return False
    return node[0] not in _KINKED and all(is_smooth(operand, names) for operand in node[1:])


def is_squares(node: Node) -> bool:
    """Whether the node is a sum of squares, and so never negative."""
    match node:
        case ("+", left, right):
            return is_squares(left) and is_squares(right)
        case ("^", _, 2.0):
            return True
    return isinstance(node, float) and node >= 0
