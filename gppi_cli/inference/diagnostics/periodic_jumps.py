"""Finds a fitted field that jumps where a periodic axis closes, as data from between walls make it."""

import numpy as np

from gppi_cli.numerics.axes import Array, Axes, Axis

# Its steepest slope is within the first share of the axis from its ends, and is this many times any slope beyond the
# second share, or the other way. A crowd that only sits on the ends falls as steeply as it rises.
_AT_END, _AWAY, _CLIFF = 0.03, 0.1, 2.5


def axes_with_jump(axes: Axes, values: Array) -> list[Axis]:
    """`values` are on a uniform grid."""
    return [axis for i, axis in enumerate(axes) if axis.periodic and _jumps(np.moveaxis(np.nan_to_num(values), i, -1))]


def _jumps(values: Array) -> bool:
    """On the line along the last axis that holds the steepest slope."""
    lines = (np.roll(values, -1, -1) - values).reshape(-1, values.shape[-1])
    line, steepest = np.unravel_index(np.argmax(np.abs(lines)), lines.shape)
    slopes = lines[line] * np.sign(lines[line, steepest])
    distances = 0.5 - np.abs((np.arange(len(slopes)) + 0.5) / len(slopes) - 0.5)
    others = max(slopes[distances > _AWAY].max(), -slopes.min())
    return bool(distances[steepest] <= _AT_END and slopes[steepest] > _CLIFF * others)
