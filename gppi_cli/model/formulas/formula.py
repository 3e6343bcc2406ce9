"""Formulas as trees of whitelisted operations, interpreted with numpy or jax.numpy."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gppi_cli.numerics.axes import Array, Axes, coordinates

# A number, a variable's name, or (operation, *operands). An operation is a name, or a function that data define.
Node = float | str | tuple[Any, ...]

OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
}
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# A whole exponent below this is taken by multiplying, which is exact at 0 and has every derivative there.
_LARGEST_WHOLE_POWER = 100


@dataclass(frozen=True)
class Formula:
    """A scalar expression. `text` is what the user wrote."""

    text: str
    tree: Node

    @cached_property
    def names(self) -> frozenset[str]:
        return names_in(self.tree)

    @cached_property
    def adjustables(self) -> list[Any]:
        return _adjustables(self.tree)

    def __call__(self, values: Mapping[str, Any], xp: Any = np) -> Any:
        """The value for arrays `values`; a constant formula gives a scalar. Undefined values are NaN."""
        with np.errstate(all="ignore"):
            return interpret(self.tree, values, xp)

    def at(self, axes: Axes, points: Array, **others: Any) -> Array:
        """The value at each of `points` (..., axes)."""
        return self(coordinates(axes, points) | others) + np.zeros(points.shape[:-1])

    def on(self, axes: Axes, nodes: Sequence[Array], **others: Any) -> Array:
        """The same on a tensor grid."""
        spread = np.meshgrid(*nodes, indexing="ij", sparse=True)
        place = {axis.name: part for axis, part in zip(axes, spread, strict=True)}
        return self(place | others) + np.zeros([len(part) for part in nodes])


ZERO = Formula("0", 0.0)


class Adjustable(ABC):
    """An operation whose numbers a fit changes. It reads them among the values of the variables, if they are there."""

    @abstractmethod
    def read(self, inputs: Mapping[str, Any], coordinates: list[Any], xp: Any) -> Any: ...

    @abstractmethod
    def lifted(self, inputs: dict[str, Any]) -> "Adjustable":
        """The same without its numbers, which are added to `inputs`."""


def interpret(node: Node, values: Mapping[str, Any], xp: Any) -> Any:
    """The value of a tree, whose variables have arrays that broadcast. `xp` is numpy or jax.numpy."""
    if isinstance(node, float):
        return np.float64(node)
    if isinstance(node, str):
        return values[node]
    name, *operands = node
    if name == "^" and isinstance(operands[1], float):
        return _power(interpret(operands[0], values, xp), operands[1], xp)
    args = [interpret(operand, values, xp) for operand in operands]
    if isinstance(name, Adjustable):
        return name.read(values, args, xp)
    if callable(name):
        return name(*args)
    if name in OPERATORS:
        return OPERATORS[name](*args)  # type: ignore[operator]
    if name in COMPARISONS:
        return xp.where(COMPARISONS[name](*args), 1.0, 0.0)
    if name == "where":
        return xp.where(args[0] != 0, args[1], args[2])
    if name in ("minimum", "maximum"):
        return reduce(getattr(xp, name), args)
    if name == "erf":
        return _special(xp).erf(*args)
    return getattr(xp, "power" if name == "^" else name)(*args)


def _power(base: Any, exponent: float, xp: Any) -> Any:
    if exponent.is_integer() and abs(exponent) < _LARGEST_WHOLE_POWER:
        return base ** int(exponent)
    if xp is np or exponent < 0:
        return xp.power(base, exponent)
    # Every run starts at q = 0, where the chain rule through a root would give 0 * inf.
    return xp.where(base == 0, 0.0, xp.where(base == 0, 1.0, base) ** exponent)


def _special(xp: Any) -> Any:
    from importlib import import_module

    return import_module("scipy.special" if xp is np else "jax.scipy.special")


def names_in(node: Node) -> frozenset[str]:
    if isinstance(node, tuple):
        return frozenset().union(*map(names_in, node[1:]))
    return frozenset([node] if isinstance(node, str) else [])


def _adjustables(node: Node) -> list[Any]:
    if not isinstance(node, tuple):
        return []
    inner = [one for part in node[1:] for one in _adjustables(part)]
    return [node[0], *inner] if isinstance(node[0], Adjustable) else inner


def hoisted(node: Node, names: Set[str], found: dict[Node, str]) -> Node:
    """The tree with a variable in place of each largest part that depends on `names` alone. `found` gains those."""
    if names_in(node) and names_in(node) <= names:
        return found.setdefault(node, f"table*{len(found)}")
    return (node[0], *(hoisted(part, names, found) for part in node[1:])) if isinstance(node, tuple) else node


class Tunable(float):
    """A number that follows a parameter which is solved for. Compiled code takes it as an input, and so is reused."""


def lifted(formula: Formula, values: dict[str, Any]) -> Formula:
    """The formula without its tunable numbers and its adjustable tables, which are added to `values` by name."""

    def lift(node: Node) -> Node:
        if isinstance(node, Tunable):
            name = f"tunable*{len(values)}"
            values[name] = float(node)
            return name
        if not isinstance(node, tuple):
            return node
        return (node[0].lifted(values) if isinstance(node[0], Adjustable) else node[0], *map(lift, node[1:]))

    return Formula(formula.text, lift(formula.tree))
