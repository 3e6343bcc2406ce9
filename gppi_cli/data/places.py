"""Where the rows of a data set lie: their neighbours, their lattice, and the parts of the domain that have none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gppi_cli.numerics.axes import Array, Axes, ByDimension, lattice

# Saved coordinates lie on a lattice if they are within this share of its spacing.
_ROUNDING = 0.05
# Two levels within this share of their range are one.
_SAME_LEVEL = 1e-9
# A gap under this multiple of the least is one step of the lattice.
_ONE_STEP = 1.5
# A place is unwatched beyond a radius that rows spread at random would hardly ever leave empty: this many times their
# mean spacing, by dimension. Within the least radius, as a share of the axis, a smooth field is as good as seen.
_EMPTY_RADIUS = ByDimension({1: 4.0, 2: 1.6, 3: 1.2})
_LEAST_RADIUS = 0.08
# An unwatched share below this is a corner that chance has left.
_LEAST_GAP = 0.03
# A row is nearly empty if, averaged with this many neighbours, it lies below this share of the mean.
_SMOOTHED_WITH = 8
_NEARLY_EMPTY = 0.1
# The domain is looked at on a lattice of about this many points, against at most this many rows.
_PROBES = 4096
_MOST_ROWS = 20_000


def to_unit(axes: Axes, points: Array) -> Array:
    unit = (points - [axis.low for axis in axes]) / [axis.length for axis in axes]
    wrapped = unit % 1 % 1  # the first remainder of a tiny negative number rounds to 1
    return np.where([axis.periodic for axis in axes], wrapped, np.clip(unit, 0, 1))


def tree_of(axes: Axes, points: Array) -> Any:
    """For finding the nearest of `points`, with every axis rescaled to length 1."""
    from scipy.spatial import cKDTree

    # Around a period of 3, no way between two points of [0, 1] is shorter than the straight one.
    return cKDTree(to_unit(axes, points), boxsize=[1 if axis.periodic else 3 for axis in axes])


def neighbours(axes: Axes, points: Array, rows: Array, count: int) -> Array:
    """(rows, count): the numbers of the points nearest to each of `rows`, other than itself."""
    found = tree_of(axes, points).query(to_unit(axes, points[rows]), count + 1)[1]
    # Among rows at one place, a row need not be found first.
    return np.take_along_axis(found, np.argsort(found == rows[:, None], axis=1, kind="stable"), axis=1)[:, :count]


def probes(axes: Axes) -> Array:
    return lattice(axes, _PROBES)


def thinned(count: int) -> Array:
    """The numbers of at most _MOST_ROWS rows, drawn so that no order in the file biases them."""
    if count <= _MOST_ROWS:
        return np.arange(count)
    return np.unique(np.random.default_rng(0).integers(count, size=_MOST_ROWS))


def empty_share(axes: Axes, points: Array, densities: Array) -> float:
    """That of the rows which, averaged with their neighbours, are nearly empty."""
    rows = thinned(len(points))
    values = densities[rows]
    if count := min(_SMOOTHED_WITH, len(rows) // _SMOOTHED_WITH):
        nearest = neighbours(axes, points[rows], np.arange(len(rows)), count)
        values = (values + values[nearest].sum(axis=1)) / (count + 1)
    return float(np.mean(values < _NEARLY_EMPTY * values.mean()))


def lattice_spacing(values: Array) -> float:
    """That of the evenly spaced levels which the values take, or 0 if there are none."""
    levels = np.unique(values)
    gaps = np.diff(levels)
    gaps = gaps[gaps > _SAME_LEVEL * np.ptp(levels)]
    if not len(gaps):
        return 0.0
    steps = np.round(gaps / np.median(gaps[gaps < _ONE_STEP * gaps.min()]))
    spacing = float(gaps.sum() / steps.sum())
    return spacing if np.abs(np.cumsum(gaps / spacing - steps)).max() < _ROUNDING else 0.0


class Gaps:
    """The parts of space that are far from every one of some boxes, given as (centres, widths) in space."""

    def __init__(self, space: Axes, boxes: Sequence[tuple[Array, Array]]) -> None:
        parts = []
        for centres, widths in boxes:
            rows = thinned(len(centres))
            parts.append(np.hstack([centres[rows], widths[rows]]))
        centres, widths = np.hsplit(np.unique(np.concatenate(parts), axis=0), 2)
        self.space = space
        places = probes(space)
        self.radius = max(_LEAST_RADIUS, _EMPTY_RADIUS[len(space)] * len(centres) ** (-1 / len(space)))
        distances, nearest = tree_of(space, centres).query(to_unit(space, places))
        reach = np.linalg.norm(widths / [axis.length for axis in space], axis=1) / 2
        distances -= reach[nearest]
        self.far = places[distances > self.radius]
        if len(self.far) < _LEAST_GAP * len(places):
            self.far = places[:0]
        #: The share of the domain that they take up.
        self.share = float(np.mean(self.depth(places) > np.exp(-4))) if len(self.far) else 0.0

    def depth(self, points: Array) -> Array:
        """1 well inside a gap, and falling smoothly to nearly 0 at the data beside it."""
        distances = tree_of(self.space, self.far).query(to_unit(self.space, points))[0]
        return np.exp(-((2 * distances / self.radius) ** 2))
