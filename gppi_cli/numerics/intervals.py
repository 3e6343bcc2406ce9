"""Interval arithmetic (Moore, 1966), on arrays of intervals, and a search that no narrow peak escapes.

Each operation returns bounds on its values over all the values of its operands at which it is defined. The bounds are
not rounded outward, so they hold up to the rounding of the formula itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gppi_cli.numerics.axes import Array

# A search halves a box at most this often along each axis, which leaves about a billionth of it.
_HALVINGS = 30
# Bounds that are too wide, as where a variable occurs twice, keep every box alive. Of the parts of one first box,
# this many of the most promising are searched on.
_ALIVE = 16
# A search goes on while a box may hold a point that is higher above the ceiling than the best by this share.
_SLACK = 0.1


class Interval(NamedTuple):
    low: Array
    high: Array

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def rows(self, chosen: Array) -> "Interval":
        return Interval(self.low[chosen], self.high[chosen])


def hull(*values: Array) -> Interval:
    """The least interval that holds those of the values that are defined."""
    stacked = np.stack(np.broadcast_arrays(*values))
    return Interval(np.fmin.reduce(stacked), np.fmax.reduce(stacked))


def either(condition: Array, one: Interval, other: Interval) -> Interval:
    return Interval(np.where(condition, one.low, other.low), np.where(condition, one.high, other.high))


EVERYTHING = Interval(np.array(-np.inf), np.array(np.inf))


def monotone(function: Callable[[Array], Array], a: Interval, low: float = -np.inf, high: float = np.inf) -> Interval:
    """Of a function that rises or falls on all of its domain [low, high]."""
    return hull(function(np.clip(a.low, low, high)), function(np.clip(a.high, low, high)))


def negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def add(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def multiply(a: Interval, b: Interval) -> Interval:
    products = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return hull(*products)


def reciprocal(a: Interval) -> Interval:
    one_sided = Interval(np.where(a.high == 0, -np.inf, 1 / a.high), np.where(a.low == 0, np.inf, 1 / a.low))
    return either((a.low < 0) & (a.high > 0), EVERYTHING, one_sided)


def absolute(a: Interval) -> Interval:
    return Interval(np.maximum(0.0, np.maximum(a.low, -a.high)), np.maximum(-a.low, a.high))


def power(a: Interval, exponent: float) -> Interval:
    if exponent < 0:
        return reciprocal(power(a, -exponent))
    if exponent % 2 == 0:
        a = absolute(a)
    return monotone(lambda x: x**exponent, a, -np.inf if exponent % 1 == 0 else 0.0)


def _holds(a: Interval, place: float, period: float | Array) -> Array:
    """Whether it holds `place`, up to a multiple of the period."""
    return ~(np.ceil((a.low - place) / period) * period + place > a.high)


def cosine(a: Interval) -> Interval:
    ends = hull(np.cos(a.low), np.cos(a.high))
    has_trough = _holds(a, np.pi, 2 * np.pi)
    has_crest = _holds(a, 0.0, 2 * np.pi)
    return Interval(np.where(has_trough, -1.0, ends.low), np.where(has_crest, 1.0, ends.high))


def tangent(a: Interval) -> Interval:
    return either(_holds(a, np.pi / 2, np.pi), EVERYTHING, monotone(np.tan, a))


def remainder(a: Interval, b: Interval) -> Interval:
    """a - floor(a / b) b where that floor is one number, and otherwise all from 0 to b."""
    teeth = monotone(np.floor, multiply(a, reciprocal(b)))
    return either(teeth.low == teeth.high, add(a, negative(multiply(teeth, b))), hull(np.zeros(()), *b))


def angle(y: Interval, x: Interval) -> Interval:
    """arctan2, which is least and greatest at corners of a box that its cut does not cross."""
    is_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    corners = hull(*(np.arctan2(one, other) for one in y for other in x))
    return either(is_cut, Interval(np.array(-np.pi), np.array(np.pi)), corners)


def find_above(
    values: Callable[[Array], Array], bound: Callable[[Interval], Array], boxes: Interval, ceilings: Array
) -> tuple[Array, Array]:
    """Branch and bound: which of `boxes` (count, axes) hold a point where a function is above their ceiling.

    `bound` is an upper bound of `values` over boxes. It returns the numbers of those boxes, and a point near the
    highest in each.
    """
    owners = np.arange(len(ceilings))
    dimension = boxes.low.shape[1]
    points = np.full(boxes.low.shape, np.nan)
    best = ceilings.copy()
    for halving in range(_HALVINGS * dimension):
        bounds = bound(boxes)
        alive = np.flatnonzero(bounds > (best + _SLACK * (best - ceilings))[owners])
        if not len(alive):
            break
        boxes, owners, bounds = boxes.rows(alive), owners[alive], bounds[alive]
        heights = values(boxes.middle)
        better = np.flatnonzero(heights > best[owners])
        better = better[np.argsort(heights[better])]  # of several for one owner, the last is kept
        points[owners[better]] = boxes.middle[better]
        best[owners[better]] = heights[better]
        order = np.lexsort((-heights, -bounds, owners))
        ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        kept = order[ranks < _ALIVE]
        boxes, owners = _halved(boxes.rows(kept), halving % dimension), np.tile(owners[kept], 2)
    found = np.flatnonzero(~np.isnan(points[:, 0]))
    return found, points[found]


def _halved(boxes: Interval, axis: int) -> Interval:
    is_cut = np.arange(boxes.low.shape[1]) == axis
    lows, highs = np.where(is_cut, boxes.middle, boxes.low), np.where(is_cut, boxes.middle, boxes.high)
    return Interval(np.concatenate([boxes.low, lows]), np.concatenate([highs, boxes.high]))
