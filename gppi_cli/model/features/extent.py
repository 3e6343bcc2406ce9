"""Where a region lies, however small it is: branch and bound on its formula's enclosures (Moore, 1966)."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gppi_cli.model.formulas.enclosure import enclose
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics.axes import Array, Axes, corners, mesh
from gppi_cli.numerics.intervals import Interval

# Boxes are halved this often at most, which finds a region of a billionth of an axis.
_HALVINGS = 30
# So many boxes are kept in doubt. A region that needs more to be seen is no wider than they are.
_MOST_BOXES = 4096
# The search ends once this many centres of boxes lie in the region, which then outline it.
_ENOUGH = 256
# Points are tried off the centres, by this share of a box, so that a condition which holds only on a line is missed.
_OFF_CENTRE = 0.4871
# Where a segment enters a region is found by so many bisections, which leaves a four-thousandth of it.
_BISECTIONS = 12


def first_inside(holds: Callable[[Array], Array], count: int) -> Array:
    """For segments that start outside a region and end in it, the share of each at which it has just entered."""
    inside = np.ones(count)
    for halvings in range(1, _BISECTIONS + 1):
        trial = inside - 0.5**halvings
        inside = np.where(holds(trial), trial, inside)
    return inside


@lru_cache(maxsize=32)
def extent(formula: Formula, axes: Axes) -> Interval | None:
    """About the smallest box around the places where a formula is positive; None if there are none."""
    low, high = corners(axes)
    is_read = np.array([axis.name in formula.names for axis in axes])
    parts = np.where(is_read, 2, 1)
    lows = low[None]
    size = high - low
    found = None
    offsets = mesh([np.arange(count) for count in parts])
    for _ in range(_HALVINGS):
        size = size / parts
        lows = (lows[:, None] + size * offsets).reshape(-1, len(axes))
        lows = lows[enclose(formula, axes, Interval(lows, lows + size)).high > 0]
        inside = lows[formula.at(axes, lows + _OFF_CENTRE * size) > 0]
        if len(inside):
            found = Interval(inside.min(axis=0), inside.max(axis=0) + size)
        if len(inside) >= _ENOUGH or not len(lows):
            break
        if len(lows) > _MOST_BOXES:
            lows = lows[np.random.default_rng(0).choice(len(lows), _MOST_BOXES, replace=False)]
    return found
