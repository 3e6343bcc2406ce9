"""Puts the rows of a table into the domain: projected from degrees, and cropped to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gppi_cli.data.columns import LABELS
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Axes

# Up to this many km from its centre, the projection stretches no distance by more than 1%.
_TRUE_WITHIN = 1500.0


def projected(table: Table, names: Sequence[str], centre: Sequence[float]) -> Table:
    """The columns `names`, from longitude and latitude to km east and north of `centre`.

    The projection is the azimuthal equidistant one, on the WGS 84 ellipsoid.
    """
    from pyproj import Proj

    for name in names:
        if name not in table.columns or f"{name}_min" in table.columns:
            raise InputError(f"{table.path}: lonlat projects points, and not boxes; give their centres as {name}")
    longitudes, latitudes = (table.columns[name] for name in names)
    for name, word, limit in zip(names, ("longitude", "latitude"), (360, 90), strict=True):
        if (is_beyond := np.abs(table.columns[name]) > limit).any():
            raise table.error(is_beyond, name, f"is no {word} in degrees; correct columns, or remove lonlat")
    projection = Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84", units="km")
    east, north = (np.array(part, ndmin=1) for part in projection(longitudes, latitudes))
    notes = list(table.notes)
    if (distance := np.median(np.hypot(east, north))) > _TRUE_WITHIN:
        middle = f"[{np.median(longitudes):.4g}, {np.median(latitudes):.4g}]"
        far = f"its rows lie around {middle}, {distance:,.0f} km from lonlat"
        if np.hypot(east, north).min() > _TRUE_WITHIN:
            raise InputError(f"{table.path}: {far}; write lonlat: {middle}, with the longitude first")
        notes.append(f"{far}, where the projection stretches distances by over 1%")
    return replace(table, columns={**table.columns, names[0]: east, names[1]: north}, notes=notes)


def cropped(table: Table, axes: Axes, cuts_tracks: bool) -> Table:
    """Without the rows beyond the axes. If it `cuts_tracks`, each stay inside gets an id of its own."""
    columns = dict(table.columns)
    is_beyond = np.zeros(len(table.rows), dtype=bool)
    spans = []
    for axis in axes:
        for name in (axis.name, f"{axis.name}_min", f"{axis.name}_max"):
            if name not in columns:
                continue
            is_beyond |= axis.outside(columns[name])
            spans.append(f"{name} runs from {columns[name].min():g} to {columns[name].max():g}")
    if is_beyond.all():
        raise InputError(f"{table.path}: crop leaves no row, as {' and '.join(spans)}; change problem.domain")
    if not is_beyond.any():
        return table
    note = f"{is_beyond.sum():,} of {len(is_beyond):,} rows lie beyond the domain and are left out"
    note += f", first row {table.rows[is_beyond][0]}"
    if cuts_tracks:
        note += "; the tracks are cut there"
        ids = columns.get(LABELS, np.zeros(len(is_beyond)))
        order = np.lexsort([columns["t"], ids])
        starts = is_beyond[order] | (np.diff(ids[order], prepend=-1) != 0)
        columns[LABELS] = np.cumsum(starts, dtype=float)[np.argsort(order)]
    return replace(table, columns=columns, notes=[*table.notes, note]).only(~is_beyond)
