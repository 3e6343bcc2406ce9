"""Measured observations: a table read against the axes of a problem."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gppi_cli.data.columns import Wanted
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array, Axes, Axis

# Numbers that instruments and archives write where they have no value. Any from the last size on is one too.
_FILL_VALUES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 32767, 32768, 65535)
_HUGE = 1e15
# Such a number is believed unless it is this many times as large as every other value.
_APART = 5.0


@dataclass(frozen=True)
class Measured:
    """Boxes by their centres `points` and `widths` (count, axes); a width of 0 is a point.

    For sightings of agents, `values` is how many each row stands for, or None for one. `rows` are lines in the file.
    `ids` number the agents, and `times` are there whether or not the problem has time.
    """

    points: Array
    widths: Array
    values: Array | None = None
    std: Array | None = None
    rows: Array | None = None
    ids: Array | None = None
    times: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def weights(self) -> Array:
        """For sightings, how many each row stands for."""
        return np.ones(len(self)) if self.values is None else self.values

    def only(self, kept: Array | slice) -> "Measured":
        return replace(self, **{name: part[kept] for name, part in vars(self).items() if part is not None})


def measured_values(table: Table, names: tuple[str, ...], axes: Axes, warnings: list[str]) -> Measured:
    """Values of a field, in a column that has one of `names`."""
    column, *others = (name for name in names if name in table.columns)
    if others:
        raise InputError(f"{table.path}: both the columns '{column}' and '{others[0]}' could hold the data; keep one")
    _refuse_fill_values(table, column)
    values = table.columns[column]
    return Measured(*_places(table, axes, warnings), values, _noise(table, values, warnings), table.rows)


def measured_sightings(table: Table, axes: Axes, warnings: list[str]) -> Measured:
    columns = {name: values for name, values in table.columns.items() if name == "t" or name not in _names(axes)}
    if "count" in columns:
        _refuse_fill_values(table, "count")
        if (columns["count"] < 0).any() or not columns["count"].any():
            raise table.error(columns["count"] <= 0, "count", "is no number of agents")
    points, widths = _places(table, axes, warnings, ". With crop: true, such rows are left out")
    return Measured(points, widths, columns.get("count"), None, table.rows, columns.get("id"), columns.get("t"))


def _names(axes: Axes) -> list[str]:
    return [axis.name for axis in axes]


def _refuse_fill_values(table: Table, column: str) -> None:
    sizes = np.abs(table.columns[column])
    is_marker = np.isin(np.round(sizes, 2), _FILL_VALUES) | (sizes >= _HUGE)
    if is_marker.any() and not is_marker.all():
        is_marker &= sizes > _APART * sizes[~is_marker].max()
        if is_marker.any():
            raise table.error(is_marker, column, "looks like a marker of a missing value; write NA, or remove the row")


def _noise(table: Table, values: Array, warnings: list[str]) -> Array | None:
    """A bin that holds nobody has a counting error of 0 by the usual formula, though it is no more certain."""
    std = table.columns.get("std")
    if std is None:
        return None
    is_empty = (std == 0) & (values == 0) & (std > 0).any()
    if ((std <= 0) & ~is_empty).any():
        raise table.error((std <= 0) & ~is_empty, "std", "is not a positive standard deviation")
    if is_empty.any():
        warnings.append(
            f"{table.path}: {is_empty.sum()} empty bin(s) have a std of 0, first on row {table.rows[is_empty][0]}; "
            "they get the least std of the others. With values: counts, the counts themselves give exact errors"
        )
    return np.where(is_empty, std[std > 0].min(), std)


def confine(table: Table, column: str, axis: Axis, warnings: list[str], remedy: str = "") -> Array:
    """The column, checked against the axis. Beyond a periodic axis it is kept, with a warning, for wrapping."""
    values = table.columns[column]
    outside = axis.outside(values)
    span = f"[{axis.low:g}, {axis.high:g}]"
    if outside.any() and not axis.periodic:
        region = "the time interval" if axis.name == "t" else "the domain"
        raise table.error(outside, column, f"is outside {region} {span}; {remedy or 'correct it or remove the row'}")
    if outside.any():
        warnings.append(
            f"{table.path}: {outside.sum()} value(s) of '{column}' lie outside {span}, first on row "
            f"{table.rows[outside][0]}; they wrap around the periodic domain"
        )
    return values


def _confined(table: Table, column: str, axis: Axis, warnings: list[str], advice: str) -> Array:
    """With advice for the case that the whole column is in other units."""
    values = table.columns[column]
    key = "horizon" if axis.name == "t" else "domain"
    remedy = f"the column runs from {values.min():g} to {values.max():g}"
    if column in table.dated:
        remedy = f"dates count as seconds since the earliest, so {remedy}"
    remedy += f". Correct the row, change problem.{key}, or convert the units with scale: {{{axis.name}: FACTOR}}"
    return confine(table, column, axis, warnings, remedy + advice)


def _places(table: Table, axes: Axes, warnings: list[str], advice: str = "") -> tuple[Array, Array]:
    """The centres and the widths. Zeros that are never written take no memory."""
    shape = len(table.rows), len(axes)
    centres, widths = np.empty(shape), np.zeros(shape)
    for i, axis in enumerate(axes):
        names = f"{axis.name}_min", f"{axis.name}_max"
        present = [name in table.columns and name not in _names(axes) for name in names]
        if not any(present):
            centres[:, i] = axis.wrap(_confined(table, axis.name, axis, warnings, advice))
            continue
        if not all(present):
            lacking = names[present.index(False)]
            raise InputError(f"{table.path}: no column '{lacking}'; a box needs both of its ends")
        low, high = (_confined(table, name, axis, warnings, advice) for name in names)
        if (high < low).any():
            raise table.error(high < low, names[1], f"is below {names[0]}; swap them")
        centres[:, i] = axis.wrap((low + high) / 2)
        widths[:, i] = high - low
    return centres, widths


def value_names(own: Sequence[str], axes: Axes, columns: Collection[str]) -> tuple[str, ...]:
    """Those under which a table may hold a field, unless `columns` picks one. An axis v would be mistaken for V."""
    names = (*(word for word in own if word.lower() not in (axis.name.lower() for axis in axes)), "value")
    return tuple(word for word in names if word in columns) or names


def wanted_values(values: tuple[str, ...], axes: Axes, optional: list[str], columns: Any, matrix: Any) -> Wanted:
    """The columns of a table of values at points or in boxes."""
    required = [*((axis.name, f"{axis.name}_min") for axis in axes), values]
    return Wanted(required, [*optional, *(f"{axis.name}_max" for axis in axes)], columns, matrix)
