"""What the form of a formula says about how it depends on some of its variables."""

import math
from collections.abc import Sequence, Set

from gppi_cli.model.formulas.formula import COMPARISONS, Node, Tunable, names_in

_JUMPING = {"sign", "floor", "mod", "where", *COMPARISONS}
_KINKED = {"abs", "minimum", "maximum", *_JUMPING}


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


def summands(node: Node, names: Set[str]) -> list[Node]:
    """Terms that add up to it, split as far as it is written as a sum of functions of `names`."""
    if not names_in(node) & names:
        return [node]
    match node:
        case ("+", left, right):
            return summands(left, names) + summands(right, names)
        case ("-", left, right):
            return summands(left, names) + summands(("neg", right), names)
        case ("neg", operand):
            return [("neg", term) for term in summands(operand, names)]
        case ("*", left, right) if not names_in(left) & names:
            return [("*", left, term) for term in summands(right, names)]
        case ("*" | "/" as operation, left, right) if not names_in(right) & names:
            return [(operation, term, right) for term in summands(left, names)]
        case ("^", base, 1.0):
            return summands(base, names)
    return [node]


def is_separable(node: Node, names: Set[str]) -> bool:
    """Whether it is written as a sum of terms that each depend on one of `names` at most."""
    return all(len(names_in(term) & names) <= 1 for term in summands(node, names))


def is_smooth(node: Node, names: Set[str]) -> bool:
    """Whether it has no kink, cusp or jump in `names`, away from the edges of its domain."""
    if not isinstance(node, tuple) or not names_in(node) & names:
        return True
    match node:
        case ("^", base, float(power)) if 0 < power < 1 and is_squares(base):
            return False
    return node[0] not in _KINKED and all(is_smooth(operand, names) for operand in node[1:])


def has_tunable_power(node: Node) -> bool:
    """Whether an exponent in it is solved for."""
    if not isinstance(node, tuple):
        return False
    return (node[0] == "^" and isinstance(node[2], Tunable)) or any(map(has_tunable_power, node[1:]))


def set_apart(node: Node, others: Sequence[Node]) -> Node:
    """The same, with each number made tunable that differs in trees of the same form. Exponents stay as they are."""
    if isinstance(node, float) and all(isinstance(other, float) for other in others):
        return Tunable(node) if any(other != node for other in others) else node
    if not isinstance(node, tuple):
        return node
    alike = [other for other in others if isinstance(other, tuple) and (other[0], len(other)) == (node[0], len(node))]
    if len(alike) < len(others):
        return node
    free = range(1, 2 if node[0] == "^" else len(node))
    return tuple(set_apart(part, [other[i] for other in alike]) if i in free else part for i, part in enumerate(node))


def is_continuous(node: Node) -> bool:
    """Whether it is written with nothing that can jump."""
    return not isinstance(node, tuple) or (node[0] not in _JUMPING and all(map(is_continuous, node[1:])))


def is_squares(node: Node) -> bool:
    """Whether the node is a sum of squares, and so never negative."""
    match node:
        case ("+", left, right):
            return is_squares(left) and is_squares(right)
        case ("^", _, 2.0):
            return True
    return isinstance(node, float) and node >= 0
