"""Regions that a step must not pass through, and where a segment first meets one.

A region bounds itself over boxes, so that the search is a branch and bound (Moore, 1966) along the segment, which no
wall escapes by being thin.
"""

import itertools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.formulas.enclosure import enclose
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, Axes, wrapped
from gppi_cli.numerics.intervals import Interval

# A segment is cut into so many pieces, and those in doubt again, so many times: down to 1.5e-5 of its length.
_PIECES = 16
_ROUNDS = 4
# Bounds that are too wide leave every piece in doubt. The first so many of a segment are searched on.
_IN_DOUBT = 32


class Region(Protocol):
    @property
    def axes(self) -> Axes: ...

    def holds(self, points: Array) -> Array:
        """Which of `points` (count, axes) lie in it."""

    def may_meet(self, boxes: Interval) -> Array:
        """False for boxes that surely hold none of it."""


@dataclass(frozen=True)
class Positive:
    """Where a formula is above 0."""

    formula: Formula
    axes: Axes

    def values(self, points: Array) -> Array:
        return self.formula.at(self.axes, wrapped(self.axes, points))

    def holds(self, points: Array) -> Array:
        return self.values(points) > 0

    def bounds(self, boxes: Interval) -> Interval:
        parts = [enclose(self.formula, self.axes, part) for part in _within(self.axes, boxes)]
        return Interval(np.min([part.low for part in parts], axis=0), np.max([part.high for part in parts], axis=0))

    def may_meet(self, boxes: Interval) -> Array:
        return self.bounds(boxes).high > 0


class Marked:
    """Some cells of a grid, at each kept time. They are counted in a box by a summed-area table (Crow, 1984)."""

    def __init__(self, solution: Solution, marks: Array) -> None:
        assert isinstance(solution, CellSolution)
        problem, self.axes, self.marks = solution.problem, solution.problem.axes, marks
        self.borders = [edges[1:-1] for edges in solution.cells.edges]
        if problem.timed:
            self.borders.insert(0, solution.cells.slots[:-1])
        self.sums = np.pad(marks != 0, (1, 0)).astype(np.int32)
        for axis in range(self.sums.ndim):
            np.cumsum(self.sums, axis, out=self.sums)

    def _cells(self, points: Array) -> list[Array]:
        return [np.searchsorted(borders, x) for borders, x in zip(self.borders, points.T, strict=True)]

    def holds(self, points: Array) -> Array:
        return self.at(points) != 0

    def at(self, points: Array) -> Array:
        return self.marks[tuple(self._cells(wrapped(self.axes, points)))]

    def may_meet(self, boxes: Interval) -> Array:
        total = np.zeros(len(boxes.low), dtype=int)
        for part in _within(self.axes, boxes):
            ends = self._cells(part.low), [last + 1 for last in self._cells(part.high)]
            for corner in itertools.product((0, 1), repeat=len(self.axes)):
                total += (-1) ** corner.count(0) * self.sums[tuple(ends[end][i] for i, end in enumerate(corner))]
        return total > 0


def stopped(solution: Solution, index: int) -> Marked:
    assert isinstance(solution, CellSolution)
    return Marked(solution, solution.on(solution.problem.populations[index].field("stopped"), solution.nodes) >= 0.5)


def _within(axes: Axes, boxes: Interval) -> list[Interval]:
    """Sets of boxes inside the periodic axes that together cover `boxes`: one that wraps around falls into two."""
    low = wrapped(axes, boxes.low)
    parts = [Interval(low, low + boxes.high - boxes.low)]
    for i, axis in enumerate(axes):
        if axis.periodic and (is_across := parts[0].high[:, i] > axis.high).any():
            own = np.outer(is_across, np.arange(len(axes)) == i)
            before = [Interval(part.low, np.where(own, axis.high, part.high)) for part in parts]
            parts = before + [Interval(np.where(own, axis.low, a), b - own * axis.length) for a, b in parts]
    return parts


def first_meeting(region: Region, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Which segments, by number, meet the region; and the share of each that lies before it."""

    def may_meet(one: Array, other: Array) -> Array:
        return region.may_meet(Interval(np.minimum(one, other), np.maximum(one, other)))

    owners = np.flatnonzero(may_meet(starts, ends))
    moves = ends - starts
    inside = np.full(len(starts), np.inf)
    lows = np.zeros(len(owners))
    length = 1.0
    for left in reversed(range(_ROUNDS)):
        if not len(owners):
            break
        length /= _PIECES
        owners, lows = np.repeat(owners, _PIECES), (lows[:, None] + length * np.arange(_PIECES)).ravel()
        tips = starts[owners] + (lows + length)[:, None] * moves[owners]
        is_inside = region.holds(tips)
        np.minimum.at(inside, owners[is_inside], lows[is_inside] + length)
        if left:
            kept = np.flatnonzero(lows < inside[owners])
            kept = kept[is_inside[kept] | may_meet(tips[kept] - length * moves[owners[kept]], tips[kept])]
            ranks = np.arange(len(kept)) - np.searchsorted(owners[kept], owners[kept])
            kept = kept[is_inside[kept] | (ranks < _IN_DOUBT)]
            owners, lows = owners[kept], lows[kept]
    met = np.flatnonzero(np.isfinite(inside))
    return met, inside[met] - length
