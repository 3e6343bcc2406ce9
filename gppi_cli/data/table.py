"""Number columns from a file, in whichever format it was published."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gppi_cli.data.columns import Columns, Wanted
from gppi_cli.data.formats import archive, gpx, gridded, parquet, workbook
from gppi_cli.data.formats.delimited import read_delimited
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array, Axes
from gppi_cli.spec.text import as_text, read_bytes

MAX_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Table:
    """Columns by name, with no value missing. For the other fields, see `Columns`."""

    path: Path
    columns: Mapping[str, Array]
    rows: Array
    unused: list[str]
    dated: set[str]
    notes: list[str]

    def error(self, faulty: Array, column: str, message: str) -> InputError:
        """An error about the first record that the mask `faulty` marks."""
        first = int(np.argmax(faulty))
        value = self.columns[column][first]
        return InputError(f"{self.path}: row {self.rows[first]}, column '{column}': {value:g} {message}")

    def converted(self, origin: float, scales: Mapping[str, float]) -> "Table":
        """In the problem's units, with dates counted from `origin`."""
        columns = {name: values - origin if name in self.dated else values for name, values in self.columns.items()}
        scaled = {name: scales[name] * values for name, values in columns.items() if name in scales}
        return replace(self, columns=columns | scaled)

    def only(self, kept: Array) -> "Table":
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[kept])


def read_table(path: Path, wanted: Wanted, axes: Axes = (), may_skip: bool = True) -> Table:
    """`axes` are those that a bare grid of values spans."""
    return complete(path, _read(path, wanted, axes), wanted, may_skip)


def complete(path: Path, found: Columns, wanted: Wanted, may_skip: bool = True) -> Table:
    """A row that lacks a value is skipped and counted if `may_skip`, and is otherwise an error."""
    for name in wanted.optional:
        if name in found.values and np.isnan(found.values[name]).all() and len(found.values) > 1:
            found.notes.append(f"the column '{name}' is empty, and is not used")
            del found.values[name]
    if wanted.timezone and not found.dated:
        found.notes.append("timezone is not used, as no column that is read holds dates")
    table = Table(path, found.values, found.rows, found.unused, found.dated & found.values.keys(), found.notes)
    lacks = np.zeros(len(table.rows), dtype=bool)
    for name, values in table.columns.items():
        if (gaps := np.isnan(values)).any() and not may_skip:
            raise InputError(f"{path}: row {table.rows[gaps][0]}, column '{name}': has no value; give one")
        if np.isinf(values).any():
            raise table.error(np.isinf(values), name, "is too large")
        lacks |= gaps
    if lacks.all():
        raise InputError(f"{path}: no row has a value in each of the columns {', '.join(table.columns)}")
    if not lacks.any():
        return table
    note = f"{lacks.sum():,} of {len(lacks):,} rows lack a value and are skipped, first row {table.rows[lacks][0]}"
    return replace(table.only(~lacks), notes=[*table.notes, note])


def _read(path: Path, wanted: Wanted, axes: Axes) -> Columns:
    """The format is told by the first bytes, since a file's name often lies."""
    source = str(path)
    content = read_bytes(path, MAX_BYTES)
    by_name = {axis.name: axis for axis in axes}

    def from_text(source: str, text: bytes) -> Columns:
        if wanted.matrix:
            return gridded.read_matrix(source, text, wanted, by_name)
        return read_delimited(source, text, wanted)

    if archive.is_archive(content):
        content = archive.only_table(path, content, MAX_BYTES)
    if content[:4] in gridded.ENGINES:
        return gridded.read_gridded(source, content, wanted, by_name, MAX_BYTES)
    if content.startswith(workbook.SIGNATURES):
        return workbook.read_workbook(source, content, MAX_BYTES, from_text)
    if content.startswith(parquet.SIGNATURE) and b"\0" in content:
        return parquet.read_parquet(source, content, wanted, MAX_BYTES)
    content = as_text(path, content)[0].encode()
    return gpx.read_gpx(source, content, wanted) if gpx.is_gpx(content) else from_text(source, content)
