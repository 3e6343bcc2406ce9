"""A function that values on a tensor grid define, which formulas can use as an operation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.numerics.axes import Array, Axes, PerAxis, mesh, multilinear
from gppi_cli.numerics.intervals import Interval, either, hull

# Nodes along each axis, by their number, on which straight lines stand for a smooth function well enough for a solve.
FINE = PerAxis({1: 4097, 2: 513, 3: 65, 4: 25})


def nodes_of(axes: Axes, counts: Sequence[int] | None = None) -> list[Array]:
    """With both ends of every axis, periodic or not."""
    counts = counts or [FINE[len(axes)]] * len(axes)
    return [np.linspace(axis.low, axis.high, count) for axis, count in zip(axes, counts, strict=True)]


@dataclass(frozen=True, eq=False)
class Tabulated:
    """`values` at its `own_nodes`, or else at `nodes_of` the axes. It is linear between them, and level beyond.

    With one node more than values along each axis, it `is_stepwise`: the nodes are the edges of cells, in each of
    which it is level, and beyond them it is 0. So a density keeps the mass of each cell.
    """

    axes: Axes
    values: Array
    own_nodes: tuple[Array, ...] = ()

    @cached_property
    def nodes(self) -> list[Array]:
        return list(self.own_nodes) or nodes_of(self.axes, self.values.shape)

    @property
    def is_stepwise(self) -> bool:
        return len(self.nodes[0]) > len(self.values)

    def __call__(self, *coordinates: Any) -> Any:
        spaces = [part.__array_namespace__() for part in coordinates if hasattr(part, "__array_namespace__")]
        return self.interpolated(coordinates, next((space for space in spaces if space is not np), np))

    def interpolated(self, coordinates: Sequence[Any], xp: Any) -> Any:
        places = [self._place(i, part, xp) for i, part in enumerate(coordinates)]
        lefts = [
            xp.clip(xp.floor(xp.nan_to_num(place)), 0, len(nodes) - 2).astype(int)
            for place, nodes in zip(places, self.nodes, strict=True)
        ]
        if self.is_stepwise:
            parts = zip(self.axes, self.nodes, coordinates, strict=True)
            is_inside = math.prod(axis.periodic | ((x >= nodes[0]) & (x <= nodes[-1])) for axis, nodes, x in parts)
            return xp.asarray(self.values)[tuple(lefts)] * is_inside
        brackets = [(left, left + 1, place - left) for left, place in zip(lefts, places, strict=True)]
        return multilinear(xp.asarray(self.values), brackets)

    def _place(self, position: int, coordinate: Any, xp: Any) -> Any:
        """Counted in nodes."""
        axis, nodes = self.axes[position], self.nodes[position]
        wrapped = axis.low + (coordinate - axis.low) % axis.length if axis.periodic else coordinate
        if self.own_nodes:
            return xp.interp(wrapped, nodes, np.arange(len(nodes), dtype=float))
        return (len(nodes) - 1) * xp.clip((wrapped - axis.low) / axis.length, 0, 1)

    def slope(self, position: int) -> Self:
        """Its derivative along an axis, by differences. That of a jump is taken as 0."""
        if self.is_stepwise:
            return replace(self, values=0 * self.values)
        return replace(self, values=np.gradient(self.values, self.nodes[position], axis=position))

    def bounds(self, *coordinates: Interval) -> Interval:
        """Its least and greatest value over boxes, from those of the aligned blocks of nodes that cover each."""
        firsts, lasts = [], []
        for i, (axis, count, (low, high)) in enumerate(zip(self.axes, self.values.shape, coordinates, strict=True)):
            first, last = np.floor(self._place(i, low, np)), np.ceil(self._place(i, high, np))
            if self.is_stepwise:  # the value of a cell has the number of its left edge
                last = last - 1
            wraps = axis.periodic & ((low - axis.low) // axis.length != (high - axis.low) // axis.length)
            firsts.append(np.where(wraps, 0, np.minimum(first, count - 1)).astype(int))
            lasts.append(np.where(wraps, count - 1, np.clip(last, first, count - 1)).astype(int))
        first, last = np.split(np.stack(np.broadcast_arrays(*firsts, *lasts), axis=-1), 2, axis=-1)
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=-1), 1))).astype(int)
        found = Interval(np.zeros(levels.shape), np.zeros(levels.shape))
        for level in np.unique(levels):
            own = levels == level
            corners = mesh([np.arange(2)] * len(self.axes))
            blocks = [tuple(np.where(corner, last[own], first[own]).T >> level) for corner in corners]
            found.low[own], found.high[own] = hull(*(part[block] for part in self._pyramid[level] for block in blocks))
        if not self.is_stepwise:
            return found
        ends = zip(coordinates, self.nodes, strict=True)
        is_beyond = sum((low < nodes[0]) | (high > nodes[-1]) for (low, high), nodes in ends)
        return either(np.asarray(is_beyond), hull(*found, np.zeros(())), found)

    @cached_property
    def _pyramid(self) -> list[Interval]:
        """The range of the values in blocks of 1, 2, 4 and so on nodes along each axis."""
        levels = [Interval(self.values, self.values)]
        while levels[-1].low.size > 1:
            low, high = levels[-1]
            for axis, count in enumerate(low.shape):
                starts = np.arange(0, count, 2)
                low, high = np.minimum.reduceat(low, starts, axis), np.maximum.reduceat(high, starts, axis)
            levels.append(Interval(low, high))
        return levels

    def at(self, points: Array) -> Array:
        return np.asarray(self(*points.T))

    def on(self, nodes: Sequence[Array]) -> Array:
        return self.at(mesh(nodes)).reshape([len(part) for part in nodes])

    def formula(self, text: str) -> Formula:
        return Formula(text, (self, *(axis.name for axis in self.axes)))


def tables_read(node: Node) -> list[Tabulated]:
    """Those that a formula reads."""
    if not isinstance(node, tuple):
        return []
    return [node[0]] if isinstance(node[0], Tabulated) else [table for part in node[1:] for table in tables_read(part)]
