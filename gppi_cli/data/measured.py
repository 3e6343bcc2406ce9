"""Measured observations: a table read against the axes of a problem."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gppi_cli.data.table import Table, read_table
from gppi_cli.errors import InputError
from gppi_cli.model.domain import Array, Axes, Axis


@dataclass(frozen=True)
class Measured:
    """Boxes by their centres `points` and `widths` (count, axes); a width of 0 is a point.

    `values` is None for sightings of agents, and `std` where the table has no such column.
    """

    points: Array
    widths: Array
    values: Array | None
    std: Array | None


def read_measured(path: Path, name: str, axes: Axes, warnings: list[str]) -> Measured:
    """Read observations of the field `name`, or sightings if it is `agents`."""
    valued = name != "agents"
    required = [(axis.name, f"{axis.name}_min") if valued else (axis.name,) for axis in axes]
    optional = ["std", *(f"{axis.name}_max" for axis in axes)] if valued else []
    # An axis v would be mistaken for the field V, as tables ignore case.
    own = ("value",) if name.lower() in (axis.name.lower() for axis in axes) else (name, "value")
    table = read_table(path, required + [own] * valued, optional)
    columns = table.columns
    if name in columns and "value" in columns:
        raise InputError(f"{path}: both the columns '{name}' and 'value' could hold the data; keep one")
    std = columns.get("std")
    if std is not None and (std <= 0).any():
        raise table.error(std <= 0, "std", "is not a positive standard deviation")
    centres, widths = zip(*(_extent(table, axis, warnings) for axis in axes), strict=True)
    return Measured(np.stack(centres, 1), np.stack(widths, 1), columns.get(name, columns.get("value")), std)


def confine(table: Table, column: str, axis: Axis, warnings: list[str]) -> Array:
    """The column, checked against the axis. Beyond a periodic axis it is kept, with a warning, for wrapping."""
    values = table.columns[column]
    outside = axis.outside(values)
    span = f"[{axis.low:g}, {axis.high:g}]"
    if outside.any() and not axis.periodic:
        region = "the time interval" if axis.name == "t" else "the domain"
        raise table.error(outside, column, f"is outside {region} {span}; correct it or remove the row")
    if outside.any():
        warnings.append(
            f"{table.path}: {outside.sum()} value(s) of '{column}' lie outside {span}, first on row "
            f"{table.rows[outside][0]}; they wrap around the periodic domain"
        )
    return values


def _extent(table: Table, axis: Axis, warnings: list[str]) -> tuple[Array, Array]:
    names = f"{axis.name}_min", f"{axis.name}_max"
    present = [name in table.columns for name in names]
    if not any(present):
        centres = axis.wrap(confine(table, axis.name, axis, warnings))
        return centres, np.zeros_like(centres)
    if not all(present):
        raise InputError(f"{table.path}: no column '{names[present[0]]}'; a box needs both of its ends")
    low, high = (confine(table, name, axis, warnings) for name in names)
    if (high < low).any():
        raise table.error(high < low, names[1], f"is below {names[0]}; swap them")
    return axis.wrap((low + high) / 2), high - low
