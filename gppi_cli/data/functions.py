"""A table of values as a function on the whole domain."""

import numpy as np

from gppi_cli.data import places
from gppi_cli.data.measured import Measured
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.numerics.axes import Array, Axes, Axis, mesh

# The rows may end this far short of a wall, as a share of the axis or in their own mean spacings, whichever is more.
_SHORT, _SPACINGS = 0.05, 3.0


def tabulated(table: Table, data: Measured, axes: Axes) -> Tabulated:
    """Boxes keep their values. Points on a grid are joined by cubics that never overshoot, and others by planes."""
    points, first, numbers = np.unique(data.points, axis=0, return_index=True, return_inverse=True)
    values = np.asarray(data.values)[first]
    for row in table.rows[~np.isclose(values[numbers.ravel()], np.asarray(data.values), rtol=1e-3)][:1]:
        raise InputError(f"{table.path}: row {row} gives another value for a place that has one; keep one")
    for axis, centres, widths in zip(axes, data.points.T, data.widths.T, strict=True):
        _check_reach(table, axis, (centres - widths / 2).min(), (centres + widths / 2).max(), len(np.unique(centres)))
    nodes, levels = nodes_of(axes), [np.unique(part) for part in points.T]
    if len(points) != np.prod([len(part) for part in levels], dtype=float):
        return Tabulated(axes, _scattered(axes, points, values, bool(data.widths.any())))
    values = values.reshape([len(part) for part in levels])
    for i, (axis, own) in enumerate(zip(axes, levels, strict=True)):
        widths = np.zeros(len(own))
        widths[np.searchsorted(own, data.points[:, i])] = data.widths[:, i]
        values = np.moveaxis(_along(axis, own, widths, np.moveaxis(values, i, 0), nodes[i]), 0, i)
    return Tabulated(axes, values)


def _check_reach(table: Table, axis: Axis, low: float, high: float, count: int) -> None:
    if max(low - axis.low, axis.high - high) > max(_SHORT * axis.length, _SPACINGS * (high - low) / count):
        covered = f"covers {axis.name} only from {low:g} to {high:g}, of [{axis.low:g}, {axis.high:g}]"
        raise InputError(f"{table.path}: {covered}; add rows, or convert the units with scale")


def _along(axis: Axis, levels: Array, widths: Array, values: Array, nodes: Array) -> Array:
    """`values` (levels, ...) at the nodes."""
    from scipy.interpolate import PchipInterpolator

    if axis.periodic:
        levels = np.concatenate([levels - axis.length, levels, levels + axis.length])
        widths, values = np.tile(widths, 3), np.concatenate([values] * 3)
    if widths.any():
        ends = (levels[1:] - widths[1:] / 2 + levels[:-1] + widths[:-1] / 2) / 2
        # A node on the edge between two boxes takes the mean of both, which keeps the integral.
        below, above = (values[np.searchsorted(ends, nodes + side * 1e-9 * axis.length)] for side in (-1, 1))
        return np.asarray((below + above) / 2)
    return np.asarray(PchipInterpolator(levels, values)(np.clip(nodes, levels[0], levels[-1])))


def _scattered(axes: Axes, points: Array, values: Array, is_boxed: bool) -> Array:
    """Beyond the outermost rows, and in boxes, each place takes the value of the nearest."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import QhullError

    nodes = nodes_of(axes)
    unit = places.to_unit(axes, mesh(nodes))
    found = values[places.tree_of(axes, points).query(unit)[1]]
    if not is_boxed:
        try:
            planes = LinearNDInterpolator(places.to_unit(axes, points), values)(unit)
        except QhullError:  # the rows lie on a line
            planes = found
        found = np.where(np.isnan(planes), found, planes)
    return found.reshape([len(part) for part in nodes])
