"""The cells of a grid, and the times at which a sweep keeps its fields."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gppi_cli.grid.mesh.grading import graded
from gppi_cli.model.features.extent import extent
from gppi_cli.model.features.search import features_of
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, ByDimension, mesh, midpoints, product_weights
from gppi_cli.numerics.grading import Landmarks, extended, gathered

# The share of an axis's cells, by dimension, or of the steps, that is added across the width of a narrow feature.
# On the second grid that makes at least two.
_GATHERING = ByDimension({1: 0.04, 2: 0.08})
_GATHERING_IN_TIME = 0.06
# Without time, cells gather at a target that spans less than this share of an axis. With it they shorten steps.
_SMALL_TARGET = 0.25
# A price may jump, and is kept at the ends of steps. Two steps of this share of the shortest confine its jump.
_BESIDE_JUMP = 1e-4
# Widths that differ by less than this share are even but for rounding.
_EVEN = 1e-6


class Layer(NamedTuple):
    """A boundary layer at an end of the axis of this `position` among all, which may be time."""

    position: int
    place: float
    width: float


@dataclass(frozen=True, eq=False)
class Cells:
    """`edges` of the cells along each space axis, and the kept `times`, of which a stationary problem has none.

    They gather in the `layers`, which are None until a solution has shown them. All finer grids keep those, as
    Richardson's estimate needs grids that are alike.
    """

    problem: Problem
    edges: tuple[Array, ...]
    times: Array
    layers: tuple[Layer, ...] | None = None

    def __str__(self) -> str:
        return " x ".join(map(str, self.shape))

    @cached_property
    def centres(self) -> list[Array]:
        return [midpoints(edges) for edges in self.edges]

    @cached_property
    def widths(self) -> list[Array]:
        return [np.diff(edges) for edges in self.edges]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.centres))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def shown(self) -> tuple[Array, ...]:
        """The index that takes those of the box shown from a field, and leaves out its margins."""
        axes = zip(self.problem.shown_space, self.centres, strict=True)
        return np.ix_(*(~axis.outside(centres) for axis, centres in axes))

    @property
    def shown_shape(self) -> tuple[int, ...]:
        return tuple(index.size for index in self.shown)

    @property
    def across(self) -> float:
        """The geometric mean of their numbers along each axis of the box shown."""
        return float(math.prod(self.shown_shape) ** (1 / len(self.edges)))

    @cached_property
    def volumes(self) -> Array:
        return product_weights(self.widths).reshape(self.shape)

    @cached_property
    def points(self) -> Array:
        """The centres (*shape, space axes)."""
        return mesh(self.centres).reshape(*self.shape, -1)

    @property
    def points_at_start(self) -> Array:
        """The same (*shape, all axes), at t = 0 if there is time."""
        return np.insert(self.points, 0, 0.0, axis=-1) if self.problem.timed else self.points

    @property
    def slots(self) -> Array:
        """The times at which the crowd is held: the middle of each step, and the horizon."""
        return np.append(midpoints(self.times), self.times[-1:])

    @property
    def durations(self) -> Array:
        """The time for which each kept one stands in the trapezoidal rule."""
        steps = np.diff(self.times)
        return (np.append(steps, 0) + np.append(0, steps)) / 2

    def along(self, axis: int, values: Array) -> Array:
        """Values for the cells of one axis, shaped to broadcast over the others."""
        return values.reshape([-1 if i == axis else 1 for i in range(len(self.edges))])

    def samples(self, shares: Sequence[Array]) -> dict[str, Array]:
        """By name, coordinates that broadcast to (*cells, *samples): at these shares of the way across each cell."""
        dimension = len(shares)
        place = {}
        for i, (axis, share) in enumerate(zip(self.problem.space, shares, strict=True)):
            shape = [1] * (2 * dimension)
            shape[i] = self.shape[i]
            shape[dimension + i] = len(share)
            place[axis.name] = (self.edges[i][:-1, None] + self.widths[i][:, None] * share).reshape(shape)
        return place

    def is_even(self, axis: int) -> bool:
        return bool(np.ptp(self.widths[axis]) <= _EVEN * self.widths[axis][0])


def make_cells(problem: Problem, counts: Sequence[int], steps: int, layers: tuple[Layer, ...] | None = None) -> Cells:
    """`counts` cells across the box shown, and `steps` time steps between each two times that a result shows."""
    marks = [features_of(problem).along(axis.name) for axis in problem.axes]
    for position, place, width in layers or ():
        marks[position] = replace(marks[position], peaks=(*marks[position].peaks, (place, width)))
    edges = tuple(_edges(problem, axis, count, marks[problem.timed + axis]) for axis, count in enumerate(counts))
    times = _times(problem, steps, marks[0]) if problem.timed else np.zeros(0)
    return Cells(problem, edges, times, layers)


def _edges(problem: Problem, axis: int, count: int, marks: Landmarks) -> Array:
    shown = problem.shown[problem.timed + axis]
    whole = problem.space[axis]
    inside = shown.low + shown.length * graded(problem, axis, count)
    marks = replace(marks, peaks=marks.peaks + _small_targets(problem, problem.timed + axis))
    return gathered(extended(inside, whole), marks, _GATHERING[len(problem.space)] * count, inside[[0, -1]])


def _small_targets(problem: Problem, position: int) -> tuple[tuple[float, float], ...]:
    """The middle and the half width of each along an axis. Paths converge on it, so that u bends as sharply there."""
    if problem.timed:
        return ()
    boxes = [extent(one.target.where, problem.shown) for one in problem.populations if one.target]
    ends = [(float(box.low[position]), float(box.high[position])) for box in boxes if box]
    widest = _SMALL_TARGET * problem.shown[position].length
    return tuple(((low + high) / 2, (high - low) / 2) for low, high in ends if high - low < widest)


def even_times(problem: Problem, steps: int) -> Array:
    """So many even steps, and more at the narrow features."""
    return gathered(problem.axes[0].uniform(steps + 1), features_of(problem).along("t"), _GATHERING_IN_TIME * steps)


def _times(problem: Problem, steps: int, marks: Landmarks) -> Array:
    """Even steps, but for those of the first and last stretch, which shrink toward the layers at the two ends."""
    stretches = problem.output_times - 1
    layer = np.linspace(0, 1, 2 * steps + 1) ** 2
    middle = np.arange(steps + 1, (stretches - 1) * steps) / steps
    shares = np.concatenate([layer, middle, stretches - layer[::-1]])
    times = shares * problem.axes[0].length / stretches
    added = _GATHERING_IN_TIME * steps * stretches
    times = gathered(times, marks, added, times[shares % 1 == 0])
    jumps = [jump for jump in marks.jumps if 0 < jump < times[-1]] if problem.paths else []
    return np.union1d(times, np.add.outer(jumps, _BESIDE_JUMP * np.diff(times).min() * np.array([-1, 1])))
