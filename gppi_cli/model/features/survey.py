"""A formula on a coarse lattice, and the peaks and dips that its samples do not show.

The samples' morphological opening (Serra, 1982) is what remains of them without any peak that is under three cells
wide. Branch and bound on the formula's enclosure then finds every point that stands clearly above that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gppi_cli.model.formulas.enclosure import enclose
from gppi_cli.model.formulas.formula import Formula, Node, names_in
from gppi_cli.numerics.axes import MESH_AXES, Array, Axes, PerAxis, lengths_of, mesh, scattered
from gppi_cli.numerics.grading import extended
from gppi_cli.numerics.intervals import Interval, find_above

# The cells of the lattice across the box shown, by the number of axes that the formula depends on.
_CELLS = PerAxis({1: 64, 2: 48, 3: 20})
# One peak is found in each cell, or on a line in each of this many parts of it.
_PARTS_OF_A_LINE = 16
# A peak stands out by this share of the formula's range.
_STANDS_OUT = 0.1
# And by more than this share of its size, which is what rounding can do.
ROUNDING = 1e-12
# A peak's height is measured from the lowest sample within this many cells.
_FOOT = 4
# A point within this share of each axis of one where the formula is unbounded is a pole, and no peak.
_POLE = 1e-8


@dataclass(frozen=True)
class Peaks:
    """`points` (count, axes), and the formula's values at their `tops` and their `feet`. A dip's top is its bottom."""

    points: Array
    tops: Array
    feet: Array


@dataclass(frozen=True)
class Survey:
    """Of a tree that depends on exactly these axes: the `whole` box, and its part that is `shown`."""

    tree: Node
    shown: Axes
    whole: Axes

    @classmethod
    def of(cls, tree: Node, shown: Axes, whole: Axes) -> "Survey":
        used = [i for i, axis in enumerate(whole) if axis.name in names_in(tree)]
        return cls(tree, tuple(shown[i] for i in used), tuple(whole[i] for i in used))

    @property
    def has_lattice(self) -> bool:
        """On too many axes it has only samples, and no cells."""
        return sum(axis.name != "t" for axis in self.whole) <= MESH_AXES

    def at(self, points: Array) -> Array:
        """NaN where it is not finite."""
        values = Formula("", self.tree).at(self.whole, points)
        return np.where(np.isfinite(values), values, np.nan)

    @cached_property
    def edges(self) -> list[Array]:
        count = _CELLS[len(self.whole)]
        pairs = zip(self.shown, self.whole, strict=True)
        return [extended(np.linspace(shown.low, shown.high, count + 1), whole) for shown, whole in pairs]

    @cached_property
    def cells(self) -> Interval:
        return Interval(mesh([part[:-1] for part in self.edges]), mesh([part[1:] for part in self.edges]))

    @cached_property
    def centres(self) -> Array:
        return self.cells.middle if self.has_lattice else scattered(self.shown, _CELLS[3], _CELLS[3] ** 3)

    @cached_property
    def samples(self) -> Array:
        return self.at(self.centres)

    @cached_property
    def range(self) -> float:
        """That of the samples."""
        return _range_of(self.samples)

    @cached_property
    def is_shown(self) -> Array:
        """Which cells lie in the box shown."""
        return ~np.any([axis.outside(x) for axis, x in zip(self.shown, self.centres.T, strict=True)], axis=0)

    @cached_property
    def shown_range(self) -> float:
        return _range_of(self.samples[self.is_shown])

    @cached_property
    def peaks(self) -> Peaks:
        """The peaks and dips that the samples do not show."""
        with np.errstate(all="ignore"):
            return Peaks(*map(np.concatenate, zip(self._peaks(1), self._peaks(-1), strict=True)))

    def _peaks(self, sign: int) -> tuple[Array, Array, Array]:
        """The points, tops and feet of the peaks if `sign` is 1, or of the dips if it is -1."""

        def bound(boxes: Interval) -> Array:
            low, high = enclose(Formula("", self.tree), self.whole, boxes)
            return high if sign > 0 else -low

        values = sign * self.samples.reshape([len(part) - 1 for part in self.edges])
        # Held level beyond the ends, a slope up to one of them is no peak.
        opened = _spread(_spread(np.pad(values, 1, "edge"), np.fmin, 1), np.fmax, 2)[(slice(1, -1),) * values.ndim]
        ceilings = (opened + _STANDS_OUT * self.range + ROUNDING * np.abs(opened)).ravel()
        feet = _spread(values, np.fmin, _FOOT).ravel()
        record, above = self._records(values, opened)
        is_record = above < ceilings
        ceilings, feet = np.where(is_record, above, ceilings), np.where(is_record, record, feet)
        parts = _PARTS_OF_A_LINE if len(self.whole) == 1 else 1
        cuts = np.linspace(*self.cells, parts + 1, axis=1)
        boxes = Interval(cuts[:, :-1].reshape(-1, len(self.whole)), cuts[:, 1:].reshape(-1, len(self.whole)))
        found, points = find_above(lambda points: sign * self.at(points), bound, boxes, ceilings.repeat(parts))
        if parts > 1:  # in a part next to a higher one, what was found is only its flank
            heights = np.full(len(boxes.low) + 2, -np.inf)
            heights[found + 1] = sign * self.at(points)
            is_top = heights[found + 1] >= np.maximum(heights[found], heights[found + 2])
            found, points = found[is_top], points[is_top]
        near = _POLE * lengths_of(self.shown)
        is_kept = np.isfinite(bound(Interval(points - near, points + near)))
        cells = found // parts
        tops = self.at(points)
        heights = (sign * tops - feet[cells]) * is_kept
        for is_alike in (is_record[cells], ~is_record[cells]):  # the low ones are tails of the high ones
            is_kept &= ~is_alike | (heights >= _STANDS_OUT * heights[is_alike].max(initial=0.0))
        return points[is_kept], tops[is_kept], sign * feet[cells][is_kept]

    def _records(self, values: Array, opened: Array) -> tuple[float, Array]:
        """The highest sample in the box shown, and for each cell of a margin what would stand out as a new record.

        Far out a formula may span so much that a well which beats all in the box is nothing beside its range. Where
        the opened samples next to the cell have that record already, or the cell is the last, nothing is hidden.
        """
        record = float(np.fmax.reduce(values.ravel()[self.is_shown]))
        near = _spread(np.pad(np.where(np.isnan(values), np.inf, opened), 1, constant_values=np.inf), np.fmax, 1)
        above = record + _STANDS_OUT * self.shown_range + ROUNDING * abs(record)
        return record, np.where((near[(slice(1, -1),) * values.ndim].ravel() <= above) & ~self.is_shown, above, np.inf)


def _range_of(samples: Array) -> float:
    """Of those that are not NaN, or 0 if all are."""
    return float(np.nan_to_num(np.fmax.reduce(samples) - np.fmin.reduce(samples)))


def _spread(values: Array, choose: Callable[[Array, Array], Array], reach: int) -> Array:
    """The least within `reach` cells along every axis, which is erosion; or the greatest, which is dilation."""
    for axis, count in enumerate(values.shape):
        before, after = np.maximum(np.arange(count) - 1, 0), np.minimum(np.arange(count) + 1, count - 1)
        for _ in range(reach):
            values = choose(values, choose(values.take(before, axis), values.take(after, axis)))
    return values


def nonlinear_parts(node: Node) -> Iterator[Node]:
    """The subtrees that are no sum and no multiple of others, inner ones first.

    Each is surveyed alone, so that a spike is not lost beside a larger term, and its bounds are tighter. A sum of
    terms of the same several variables counts too, since two fronts that are askew to the axes may make a ridge.
    """
    if not isinstance(node, tuple):
        return
    for operand in node[1:]:
        yield from nonlinear_parts(operand)
    varying = [bool(names_in(operand)) for operand in node[1:]]
    is_multiple = (node[0] == "*" and not all(varying)) or (node[0] == "/" and not varying[1])
    is_sum = node[0] in ("+", "-") and len(names_in(node[1]) & names_in(node[2])) < 2
    if any(varying) and not (is_multiple or is_sum or node[0] == "neg"):
        yield node
