"""Values on a grid, from NetCDF, HDF5 or a bare matrix of text, as the columns of a table."""

import io
import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gppi_cli.data import labels
from gppi_cli.data.columns import LABELS, Columns, Wanted, bare
from gppi_cli.data.formats.conventions import decoded, is_dated
from gppi_cli.data.formats.delimited import head_of, read_delimited
from gppi_cli.data.formats.layout import first_data, split_every_way
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array, Axis

# The first bytes of each format, and what xarray opens it with.
ENGINES: dict[bytes, dict[str, Any]] = {
    b"\x89HDF": {"engine": "h5netcdf", "phony_dims": "access"},
    b"CDF\x01": {"engine": "scipy"},
    b"CDF\x02": {"engine": "scipy"},
}
# A value with its coordinates takes about this many bytes in a text table, whose limit then holds here too.
_BYTES_PER_VALUE = 16
# This sets the keys of `rows` apart from the names of the columns that are read.
_PICK = "rows: "


def read_matrix(source: str, content: bytes, wanted: Wanted, axes: Mapping[str, Axis]) -> Columns:
    """Rows of numbers with no header, each the mean over one of equal boxes that fill the domain."""
    _, first = first_data(split_every_way(head_of(content)), source)
    width = max(i + 1 for i, cell in enumerate(first.cells) if cell)
    names = {str(i): i for i in range(1, width + 1)}
    table = read_delimited(source, content, Wanted([(name,) for name in names], renamed=names))
    values = np.column_stack([table.values[name] for name in names])
    if wanted.matrix and len(wanted.matrix) == 1 and 1 in values.shape:
        return replace(_over_domain(source, values.ravel(), wanted, axes, {}), notes=table.notes)
    return replace(_over_domain(source, values, wanted, axes, {}), rows=np.repeat(table.rows, width), notes=table.notes)


def _over_domain(
    source: str, values: Array, wanted: Wanted, axes: Mapping[str, Axis], coordinates: Mapping[str, Array]
) -> Columns:
    """An array whose dimensions `wanted.matrix` names. An axis with no `coordinates` is cut into equal boxes."""
    assert wanted.matrix
    if values.ndim != len(wanted.matrix):
        raise InputError(f"{source}: its values have {values.ndim} dimensions, but matrix names {len(wanted.matrix)}")
    columns = {"value": values.ravel().astype(float)}
    for index, count, word in zip(np.indices(values.shape), values.shape, wanted.matrix, strict=True):
        name = word.removeprefix("-")
        if name in coordinates:
            if coordinates[name].shape != (count,):
                raise InputError(f"{source}: '{name}' does not have the {count} values that matrix gives it")
            columns[name] = coordinates[name][index.ravel()]
        else:
            box = index.ravel() if name == word else count - 1 - index.ravel()
            edges = np.linspace(axes[name].low, axes[name].high, count + 1)
            columns |= {f"{name}_min": edges[box], f"{name}_max": edges[box + 1]}
    return Columns(columns, np.arange(1, values.size + 1), [])


def read_gridded(source: str, content: bytes, wanted: Wanted, axes: Mapping[str, Axis], limit: int) -> Columns:
    """Only the variables that are used are decoded, so that the others can be at no fault."""
    import xarray

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with xarray.open_dataset(io.BytesIO(content), decode_cf=False, **ENGINES[content[:4]]) as dataset:
                return _columns_of(source, dataset, wanted, axes, limit)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError, OverflowError) as error:
        raise InputError(f"{source}: not a readable NetCDF or HDF5 file ({str(error)[:100]})") from None


def _columns_of(source: str, dataset: Any, wanted: Wanted, axes: Mapping[str, Axis], limit: int) -> Columns:
    header = [str(name) for name in dataset.variables]
    needed = replace(wanted, required=wanted.required[-1:], optional=wanted.names) if wanted.matrix else wanted
    positions = needed.locate(header, source)
    positions |= {_PICK + key: i for key, i in needed.locate_picks(header, source).items()}
    stored = {name: dataset.variables[header[i]] for name, i in positions.items()}
    sizes = {dimension: size for variable in stored.values() for dimension, size in variable.sizes.items()}
    if max(math.prod(sizes.values()), *(v.size for v in stored.values())) * _BYTES_PER_VALUE > limit:
        raise InputError(f"{source}: holds more than the limit of {limit // _BYTES_PER_VALUE:,} values")
    found = {name: decoded(source, name, variable) for name, variable in stored.items()}
    columns = (_as_matrix if wanted.matrix else _as_rows)(source, found, wanted, axes)
    columns.dated = {name for name in columns.values.keys() & stored.keys() if is_dated(stored[name])}
    for name in sorted(columns.dated):
        units = stored[name].attrs["units"]
        columns.notes.append(f"'{name}' is in '{units}', and is shifted to count the seconds since the earliest date")
    return columns


def _is_nameless(dimension: Hashable) -> bool:
    return str(dimension).startswith("phony_dim")


def _as_matrix(source: str, found: Mapping[str, Any], wanted: Wanted, axes: Mapping[str, Axis]) -> Columns:
    """`matrix` may not contradict what the file says of its dimensions, by their names or their coordinates."""
    values = next(found[name] for name in wanted.required[-1] if name in found)
    named = {dimension: name for dimension in values.dims for name in axes if bare(str(dimension)) == name.casefold()}
    named |= {found[name].dims[0]: name for name in found.keys() & axes.keys() if found[name].ndim == 1}
    for dimension, word in zip(values.dims, wanted.matrix or (), strict=False):
        if not _is_nameless(dimension) and named.get(dimension) not in (None, word.removeprefix("-")):
            own = ", ".join(str(named.get(dimension, dimension)) for dimension in values.dims)
            given = ", ".join(wanted.matrix or ())
            raise InputError(
                f"{source}: names its dimensions [{own}], but matrix says [{given}]; correct or remove matrix"
            )
    coordinates = {name: variable.values.astype(float) for name, variable in found.items()}
    return _over_domain(source, values.values, wanted, axes, coordinates)


def _as_rows(source: str, found: Mapping[str, Any], wanted: Wanted, axes: Mapping[str, Axis]) -> Columns:
    """A row for each entry of the variables, once they are broadcast by the names of their dimensions."""
    import pandas as pd
    import xarray

    for variable in found.values():
        is_nameless = any(map(_is_nameless, variable.dims))
        if is_nameless and len(set(variable.shape)) < variable.ndim and len({v.shape for v in found.values()}) > 1:
            remedy = f"name them in order, as in matrix: [{', '.join(axes)}]"
            raise InputError(f"{source}: nothing says which dimension of its values is which axis; {remedy}")
    sizes = {dimension: size for variable in found.values() for dimension, size in variable.sizes.items()}
    spanned = {dimension for name in found if name in axes or name.startswith(_PICK) for dimension in found[name].dims}
    if len({variable.dims for variable in found.values()}) > 1:
        found = dict(zip(found, xarray.broadcast(*map(xarray.DataArray, found.values())), strict=True))
    notes = [
        f"its dimension '{dimension}' is no axis of the problem, so its {size} slices are pooled"
        for dimension, size in sizes.items()
        if size > 1 and spanned and dimension not in spanned
    ]
    flat = {name: variable.values.ravel() for name, variable in found.items()}
    picks = {key: pd.Series(flat.pop(_PICK + key)) for key in wanted.rows}
    kept = labels.picked(source, picks, wanted, notes) if picks else slice(None)
    columns = {name: _floats(name, values[kept], notes) for name, values in flat.items()}
    return Columns(columns, np.arange(1, math.prod(sizes.values()) + 1)[kept], [], notes=notes)


def _floats(name: str, values: Array, notes: list[str]) -> Array:
    if name != LABELS:
        return values.astype(float)
    ids, numbers = np.unique(values, return_inverse=True)
    notes += labels.lookalikes([label.decode() if isinstance(label, bytes) else str(label) for label in ids])
    is_missing = values != values  # only NaN does, and np.isnan takes no text
    return np.where(is_missing, np.nan, numbers)
