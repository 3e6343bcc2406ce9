"""Number columns from a CSV or TSV file, as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.model.domain import Array
from gppi_cli.spec.text import read_text

MAX_BYTES = 256 * 2**20
_HEADER_WITHIN = 100
_DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Columns by name. `rows` holds each record's line in the file."""

    path: Path
    columns: Mapping[str, Array]
    rows: Array

    def error(self, faulty: Array, column: str, message: str) -> InputError:
        """An error about the first record that the mask `faulty` marks."""
        first = int(np.argmax(faulty))
        value = self.columns[column][first]
        return InputError(f"{self.path}: row {self.rows[first]}, column '{column}': {value:g} {message}")


def read_table(path: Path, required: Sequence[Sequence[str]], optional: Collection[str] = ()) -> Table:
    """Read the columns in `required`, each under any of its alternative names, and those of `optional`.

    Names match in any case and may carry a unit in brackets. Lines above the header and blank rows are
    passed over; any other row that does not hold numbers is an error.
    """
    text, _ = read_text(path, MAX_BYTES)
    try:
        delimiter, line, header = _find_header(path, text, required)
        records = [row for row in _records(text, delimiter) if row[0] > line]
    except csv.Error as error:
        raise InputError(f"{path}: not a readable table ({error}); check its quotation marks") from None
    if not records:
        raise InputError(f"{path}: no rows below the header on row {line}")
    wanted = [name for name in (*(n for names in required for n in names), *optional) if name.lower() in header]
    for name in wanted:
        if header.count(name.lower()) > 1:
            raise InputError(f"{path}: row {line}: column '{name}' appears twice; keep one")
    for row, cells in records:
        if any(cells[len(header) :]) or (delimiter == " " and len(cells) != len(header)):
            raise InputError(
                f"{path}: row {row}: {len(cells)} cells under {len(header)} column names; "
                "with decimal commas, separate the cells with semicolons"
            )
        cells += [""] * (len(header) - len(cells))
    rows = [row for row, _ in records]
    cells_of = {name: [cells[i] for _, cells in records] for name in wanted for i in [header.index(name.lower())]}
    return Table(path, _numbers(path, cells_of, rows, delimiter), np.array(rows))


def _records(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield reader.line_num, list(filter(None, cells)) if delimiter == " " else cells


def _find_header(path: Path, text: str, required: Sequence[Sequence[str]]) -> tuple[str, int, list[str]]:
    """The delimiter, line and lower-case names of the header: the last line of names above the numbers."""
    candidates: list[tuple[int, bool, int, int, list[str], list[Sequence[str]]]] = []
    for rank, delimiter in enumerate(_DELIMITERS):
        for line, cells in islice(_records(text[:100_000], delimiter), _HEADER_WITHIN):
            if any(map(_NUMBER.fullmatch, cells)) and any(found[0] == 0 and found[3] == rank for found in candidates):
                break
            names = [_UNIT.sub("", cell.lstrip("#").strip(" '")).lower() for cell in cells]
            names = names[cells[0] == "#" and delimiter == " " :]
            missing = [options for options in required if not any(name.lower() in names for name in options)]
            if len(missing) < len(required):
                candidates.append((len(missing), delimiter == " ", -line, rank, names, missing))
    if not candidates:
        listed = ", ".join(options[0] for options in required)
        raise InputError(f"{path}: row 1: no header naming the column(s) {listed}; add one above the numbers")
    _, _, line, rank, names, missing = min(candidates)
    if missing:
        absent = " or ".join(f"'{name}'" for name in missing[0])
        raise InputError(f"{path}: row {-line}: no column {absent} among {', '.join(names)}; add or rename it")
    while not names[-1]:
        names.pop()
    return _DELIMITERS[rank], -line, names


def _numbers(path: Path, cells_of: Mapping[str, list[str]], rows: list[int], delimiter: str) -> dict[str, Array]:
    """Parse all columns with one decimal mark, which the cells themselves must settle."""

    def fail(column: str, index: int, message: str) -> InputError:
        return InputError(f"{path}: row {rows[index]}, column '{column}': {message}")

    first: dict[str, tuple[str, int]] = {}
    settled = False
    for column, cells in cells_of.items():
        for index, cell in enumerate(cells):
            cell = cells[index] = cell.replace("−", "-")
            if not _NUMBER.fullmatch(cell):
                found = f"'{cell[:40]}' is not a plain number" if cell else "the cell is empty"
                raise fail(column, index, f"{found}; correct it or remove the row")
            mark = "," if "," in cell else "." if "." in cell else ""
            if mark:
                first.setdefault(mark, (column, index))
                settled = settled or not _THOUSANDS.fullmatch(cell)
    if len(first) == 2:
        column, index = max(first.values(), key=lambda place: place[1])
        raise fail(column, index, f"'{cells_of[column][index]}' is ambiguous: the table mixes decimal marks; use one")
    if not settled and ("," in first or ("." in first and delimiter == ";")):
        column, index = next(iter(first.values()))
        raise fail(
            column,
            index,
            f"'{cells_of[column][index]}' is ambiguous: its mark may be decimal or for thousands; "
            "save the table with commas between cells and decimal points",
        )
    columns = {name: np.array([float(cell.replace(",", ".")) for cell in cells]) for name, cells in cells_of.items()}
    for column, values in columns.items():
        if not np.isfinite(values).all():
            raise fail(column, int(np.argmin(np.isfinite(values))), "the number is too large")
    return columns
