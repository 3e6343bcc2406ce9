"""Axes of the space-time box, and tensor grids on them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# The most axes of space on which a tensor grid is affordable, and the most for a sparse basis.
MESH_AXES = 4
MOST_AXES = 20
# A number that was saved with six digits may be off by this share of its axis.
_SAVED_ROUNDING = 1e-6


@dataclass(frozen=True)
class Axis:
    """One coordinate. Time is the axis named `t`; it comes first and is never periodic."""

    name: str
    low: float
    high: float
    periodic: bool

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def is_wall(self) -> bool:
        return not self.periodic and self.name != "t"

    def uniform(self, count: int) -> Array:
        """Evenly spaced nodes; a periodic axis leaves out its repeated end point."""
        return np.linspace(self.low, self.high, count, endpoint=not self.periodic)

    def cut(self, count: int) -> Array:
        """The `uniform` nodes that cut it into so many equal parts."""
        return self.uniform(count if self.periodic else count + 1)

    def wrap(self, values: Array) -> Array:
        return self.low + np.mod(values - self.low, self.length) if self.periodic else values

    def centres(self, count: int) -> Array:
        """Those of equal cells."""
        return self.low + self.length * (np.arange(count) + 0.5) / count

    def shortest(self, offsets: Array) -> Array:
        """Of the offsets that lead to the same place."""
        period = self.length if self.periodic else 0.0
        return offsets - period * np.round(offsets / self.length)

    def outside(self, values: Array) -> Array:
        """Which values lie beyond an end by more than the rounding of a saved number."""
        slack = _SAVED_ROUNDING * self.length
        return (values < self.low - slack) | (values > self.high + slack)


Axes = tuple[Axis, ...]


def corners(axes: Sequence[Axis]) -> Array:
    """The lowest and the highest corner (2, axes) of the box."""
    return np.transpose([(axis.low, axis.high) for axis in axes])


def clipping_ends(axes: Sequence[Axis]) -> Array:
    """The same for holding points in the box. They are infinite along a periodic axis, where points wrap instead."""
    return np.transpose([(-np.inf, np.inf) if axis.periodic else (axis.low, axis.high) for axis in axes])


def lengths_of(axes: Sequence[Axis]) -> Array:
    return np.array([axis.length for axis in axes])


def mesh(nodes: Sequence[Array]) -> Array:
    """The points (count, axes) of a tensor grid, last axis fastest."""
    return np.stack([part.ravel() for part in np.meshgrid(*nodes, indexing="ij")], axis=1)


def lattice(axes: Axes, points: float) -> Array:
    """The centres of about this many equal cells."""
    return mesh([axis.centres(round(points ** (1 / len(axes)))) for axis in axes])


def scattered(axes: Axes, side: int, count: int) -> Array:
    """Where a mesh of `side` even nodes an axis is too large: its diagonal, and so many random points of it."""
    diagonal = np.repeat(np.arange(side)[:, None], len(axes), axis=1)
    numbers = np.vstack([diagonal, np.random.default_rng(0).integers(side, size=(count, len(axes)))])
    return from_unit(axes, numbers / (side - 1))


def product_weights(weights: Sequence[Array]) -> Array:
    """The weight of each point of `mesh`, from those along each axis."""
    return mesh(weights).prod(axis=1)


def midpoints(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def composite_gauss(edges: Array) -> tuple[Array, Array]:
    """Nodes and weights, eight to each panel between `edges`, which weigh kinks and narrow bumps well too."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    return (midpoints(edges)[:, None] + halves * nodes).ravel(), (halves * weights).ravel()


def wrapped(axes: Axes, points: Array) -> Array:
    """`points` (count, axes), each brought into the box along its periodic axes."""
    return np.stack([axis.wrap(points[:, i]) for i, axis in enumerate(axes)], axis=1)


def from_unit(axes: Axes, unit: Array) -> Array:
    """Map points (count, axes) of the unit cube into the box."""
    return np.array([a.low for a in axes]) + unit * lengths_of(axes)


def at_times(timed: bool, times: Array, places: Array) -> Array:
    """The points (count, all axes) of `places` (count, space axes). They hold `times` only if there is time."""
    return np.column_stack([times, places]) if timed else places.copy()


def coordinates(axes: Axes, points: Any) -> dict[str, Any]:
    """The columns of `points` (..., axes) by name, as formulas take them."""
    return {axis.name: points[..., i] for i, axis in enumerate(axes)}


def place_of(axes: Axes, point: Array) -> str:
    return ", ".join(f"{axis.name} = {value:.3g}" for axis, value in zip(axes, point, strict=True))


class ByDimension(dict[int, Any]):
    """A figure for each number of axes. Beyond the last that is listed, that one holds."""

    def __missing__(self, dimension: int) -> Any:
        return self[max(self)]


class PerAxis(dict[int, int]):
    """A count along each axis, by their number. Beyond the last that is listed, the count in all stays the same."""

    def __missing__(self, dimension: int) -> int:
        return round(self[max(self)] ** (max(self) / dimension))


def columns(values: Sequence[Array], count: int) -> Array:
    """(count, len(values)), even if there are none."""
    return np.stack([part.ravel() for part in values], axis=1) if values else np.zeros((count, 0))


def multilinear(values: Any, brackets: Sequence[tuple[Any, Any, Any]]) -> Any:
    """Interpolation along the first axes of `values`, from each point's two nodes and its share of the way between."""
    total = 0.0
    for corner in itertools.product((0, 1), repeat=len(brackets)):
        sides = list(zip(corner, brackets, strict=True))
        weight: Any = math.prod(share if side else 1 - share for side, (_, _, share) in sides)
        picked = values[tuple(ends[side] for side, ends in sides)]
        total = total + weight.reshape(weight.shape + (1,) * (values.ndim - len(brackets))) * picked
    return total
