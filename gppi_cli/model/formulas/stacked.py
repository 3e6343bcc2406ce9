"""Many formulas evaluated at once, in a number of array operations that does not grow with the count of a vector.

Each tree is a linear combination of variables and of nonlinear parts. All parts with the same operation are one
operation on stacked operands, which are found in the same way, and all the combinations are one sparse product.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.model.formulas.formula import Node, interpret

# The part that a constant multiplies.
_ONE = 1.0


class Stacked:
    """Maps the values (variables, points) of `names` to those (trees, points) of `trees`."""

    def __init__(self, trees: Sequence[Node], names: Sequence[str]) -> None:
        terms = [(row, factor, part) for row, tree in enumerate(trees) for factor, part in _terms(tree)]
        alike: dict[tuple[Any, ...], dict[tuple[Any, ...], None]] = defaultdict(dict)
        for part in (part for _, _, part in terms if isinstance(part, tuple)):
            alike[_pattern(part)][part] = None
        self._groups = [(pattern, _operands(pattern, list(parts), names)) for pattern, parts in alike.items()]
        ordered: list[Node] = [_ONE, *names, *(part for parts in alike.values() for part in parts)]
        columns = {part: column for column, part in enumerate(ordered)}
        places = [row for row, _, _ in terms], [columns[part] for _, _, part in terms]
        self._combination = sparse.csr_array(([factor for _, factor, _ in terms], places), (len(trees), len(ordered)))

    @property
    def operations(self) -> int:
        """Those on arrays, in one evaluation."""
        return 1 + sum(1 + sum(one.operations for one in operands.values()) for _, operands in self._groups)

    def __call__(self, values: Any, xp: Any = np) -> Any:
        parts = [xp.ones((1, values.shape[1])), values]
        for pattern, operands in self._groups:
            parts.append(interpret(pattern, {name: one(values, xp) for name, one in operands.items()}, xp))
        if xp is np:
            return self._combination @ np.concatenate(parts)
        entries = self._combination.tocoo()
        terms = entries.data[:, None] * xp.concatenate(parts)[entries.col]
        return xp.zeros((entries.shape[0], values.shape[1])).at[entries.row].add(terms)


def _pattern(part: tuple[Any, ...]) -> tuple[Any, ...]:
    """Its operation, on operands that are named by their positions. A constant exponent belongs to the operation."""
    if part[0] == "^" and isinstance(part[2], float):
        return "^", "1", float(part[2])
    return part[0], *map(str, range(1, len(part)))


def _operands(pattern: tuple[Any, ...], parts: list[tuple[Any, ...]], names: Sequence[str]) -> dict[str, Stacked]:
    return {name: Stacked([part[int(name)] for part in parts], names) for name in pattern[1:] if isinstance(name, str)}


def _terms(node: Node, factor: float = 1.0) -> Iterator[tuple[float, Node]]:
    """Factors and parts, whose products add up to the tree times `factor`."""
    match node:
        case float():
            yield factor * node, _ONE
        case ("+" | "-" as sign, left, right):
            yield from _terms(left, factor)
            yield from _terms(right, factor if sign == "+" else -factor)
        case ("neg", operand):
            yield from _terms(operand, -factor)
        case ("*", float(number), operand) | ("*", operand, float(number)):
            yield from _terms(operand, factor * number)
        case ("/", operand, float(number)) if number:
            yield from _terms(operand, factor / number)
        case ("^", operand, 1.0):
            yield from _terms(operand, factor)
        case _:
            yield factor, node
