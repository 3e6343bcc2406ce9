"""Reads the columns of a text table with pandas, once its layout is known."""

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gppi_cli.data import cells, dates, labels
from gppi_cli.data.columns import LABELS, Columns, Wanted
from gppi_cli.data.formats.layout import SPACES, Layout, find_layout
from gppi_cli.data.formats.lines import Lines, line_ends
from gppi_cli.errors import InputError, RowError
from gppi_cli.numerics.axes import Array

# The layout is found from this many bytes at the start.
HEAD = 200_000
# Records that are converted at a time, which bounds the memory.
_CHUNK = 200_000
# Records that are read at a time to find the decimal mark, which the first few mostly show.
_GLANCE = 1_000
# Cells beyond the header are looked for in this many further columns.
_SPARE = 3
_BLANK = b' \t,;|"\n'
# Before this version, pandas misreads the last digit of some numbers unless it is told not to.
_EXACT_PANDAS = (3, 1)


def read_delimited(source: str, content: bytes, wanted: Wanted) -> Columns:
    """`content` is UTF-8, with `\\n` line ends."""
    import pandas as pd

    try:
        layout = find_layout(source, head_of(content), wanted)
        return _Body(source, content, layout, wanted).read()
    except (csv.Error, pd.errors.ParserError) as error:
        reason = str(error).strip().rpartition("error: ")[2]
        raise InputError(f"{source}: not a readable table ({reason}); check its quotation marks") from None


def head_of(content: bytes) -> str:
    """Its first whole lines."""
    end = content.find(b"\n", HEAD)
    return content[: end if end >= 0 else None].decode()


class _Body:
    """The records below the header. A record's number is its position among the lines there."""

    def __init__(self, source: str, content: bytes, layout: Layout, wanted: Wanted) -> None:
        self.source, self.layout, self.wanted = source, layout, wanted
        self.width = len(layout.header)
        start = 0
        for _ in range(layout.above):
            start = content.index(b"\n", start) + 1
        # A first line of our own, wider than the header, makes pandas keep the cells beyond it.
        names = layout.delimiter.join(map(str, range(self.width + _SPARE))).encode()
        lines = Lines(source, layout)
        self.text = b"".join([names, b"\n", lines.tidied(content[start:])])
        self.notes = [*_passed_over(layout), *lines.notes]
        #: The records that `rows` keeps, or None for all.
        self.is_picked: Array | None = None

    def fault(self, column: str, index: int, message: str) -> InputError:
        return RowError(f"{self.source}: row {self.layout.above + 1 + index}, column '{column}': {message}")

    def _chunks(self, positions: set[int], size: int, **options: Any) -> Iterator[Any]:
        import pandas as pd

        delimiter = r"\s+" if self.layout.delimiter == SPACES else self.layout.delimiter
        options |= {"keep_default_na": False, "na_values": list(cells.MISSING), "skip_blank_lines": False}
        options |= {"skipinitialspace": delimiter != "\t", "index_col": False, "low_memory": False}
        if tuple(map(int, pd.__version__.split(".")[:2])) < _EXACT_PANDAS:
            options["float_precision"] = "round_trip"
        with pd.read_csv(io.BytesIO(self.text), sep=delimiter, usecols=positions, chunksize=size, **options) as reader:
            count = 0
            for chunk in reader:
                count += len(chunk)
                yield (chunk if self.is_picked is None else chunk[self.is_picked[chunk.index]]).rename(columns=int)
        if (lost := self.text.count(b"\n") - self.text.endswith(b"\n") - count) > 0:
            raise RowError(f"{self.source}: {lost:,} line(s) are swallowed by a quoted cell; check its quotation marks")

    def _pick(self) -> None:
        import pandas as pd

        if picks := self.layout.picks:
            frame = pd.concat(self._chunks(set(picks.values()), _CHUNK, dtype=str))
            columns = {key: frame[position] for key, position in picks.items()}
            self.is_picked = labels.picked(self.source, columns, self.wanted, self.notes)

    def _decimal_mark(self, numeric: dict[str, int]) -> str:
        delimiter, text = self.layout.delimiter, self.text
        has_commas = b'"' in text if delimiter == "," else b"," in text
        if not has_commas and (delimiter != ";" or b"." not in text):
            return "."
        names = {position: name for name, position in numeric.items()}
        chunks = (chunk.rename(columns=names) for chunk in self._chunks(set(names), _GLANCE, dtype=str))
        return cells.decimal_mark(chunks, delimiter, self.fault)

    def _values(self, ids: dict[str, int]) -> dict[str, Array]:
        """Each wanted column as floats. `ids` gains the number of each label."""
        import pandas as pd

        layout, positions = self.layout, self.layout.positions
        numeric = {name: i for name, i in positions.items() if name != LABELS and name not in layout.dated}
        mark = self._decimal_mark(numeric)
        as_text = {str(i): str for name, i in positions.items() if name not in numeric}
        parts: dict[str, list[Any]] = {name: [] for name in positions}
        # Between spaces, a short row shows in the last column.
        first_checked = self.width - 1 if layout.delimiter == SPACES else self.width
        read = {*positions.values(), *range(first_checked, self.width + _SPARE)}
        for chunk in self._chunks(read, _CHUNK, decimal=mark, dtype=as_text):
            self._check_widths(chunk)
            for name, position in positions.items():
                column = chunk[position].rename(name)
                if name == LABELS:
                    parts[name].append(labels.numbered(column, ids, self.fault))
                else:
                    parts[name].append(cells.numbers(column, mark, self.fault) if name in numeric else column)
        values = {name: np.concatenate(parts.pop(name)) for name in list(parts) if name not in layout.dated}
        for name in list(parts):
            column = pd.concat(parts.pop(name))
            values[name] = dates.seconds(column, self.fault, self.wanted, values.get(LABELS), self.notes)
        if "t" in numeric:
            self.notes += dates.serial_notes(layout.header[positions["t"]], values["t"])
        return values

    def read(self) -> Columns:
        layout, positions = self.layout, self.layout.positions
        self._pick()
        ids: dict[str, int] = {}
        values = self._values(ids)
        count = len(next(iter(values.values())))
        records = np.arange(count, dtype=np.int32) if self.is_picked is None else np.flatnonzero(self.is_picked)
        if not (is_kept := self._not_blank(values, records)).all():
            values = {name: values.pop(name)[is_kept] for name in list(values)}
            records = records[is_kept]
        used = {*positions.values(), *layout.picks.values()}
        unused = [name for i, name in enumerate(layout.header) if name and i not in used]
        notes = self.notes + labels.lookalikes(list(ids))
        found = Columns(values, records + (layout.above + 1), unused, layout.dated, notes)
        if layout.is_plumed and "t" in values and LABELS not in values:
            return _across_restarts(found, self.wanted)
        return found

    def _check_widths(self, chunk: Any) -> None:
        """Between spaces an empty cell leaves no trace, so that a short row is as doubtful as a long one."""
        is_doubtful = chunk[list(range(self.width, self.width + _SPARE))].notna().any(axis=1)
        if self.layout.delimiter == SPACES:
            is_doubtful |= chunk[self.width - 1].isna() & chunk.notna().any(axis=1)
        for index, line in self._lines(chunk.index[is_doubtful].to_numpy()):
            text = line.decode().replace("\t", SPACES) if self.layout.delimiter == SPACES else line.decode()
            row = next(csv.reader([text.strip(" ")], delimiter=self.layout.delimiter, skipinitialspace=True), [])
            if any(map(str.strip, row[self.width :])) or len(row) < self.width:
                if len(row) > self.width:
                    remedy = "with decimal commas, separate the cells with semicolons"
                else:
                    remedy = "write NA for a missing value"
                place = f"{self.source}: row {self.layout.above + 1 + index}"
                raise RowError(f"{place}: {len(row)} cells under {self.width} column names; {remedy}")

    def _lines(self, records: Array) -> Iterator[tuple[int, bytes]]:
        for index in records.tolist():
            yield index, self.text[self._ends[index] + 1 : self._ends[index + 1]]

    @cached_property
    def _ends(self) -> Array:
        return line_ends(self.text)

    def _not_blank(self, values: dict[str, Array], records: Array) -> Array:
        """Which of the records hold anything, if only NA."""
        is_kept = np.any([~np.isnan(column) for column in values.values()], axis=0)
        is_kept[~is_kept] = [bool(line.strip(_BLANK)) for _, line in self._lines(records[~is_kept])]
        return is_kept


def _passed_over(layout: Layout) -> Iterator[str]:
    if unread := layout.unread:
        yield f"{len(unread):,} line(s) above the table look like rows, and are not read, first row {unread[0]}"
    if len(units := layout.units) == 1:
        yield f"row {units[0]} is taken as a row of units, which are not converted"
    elif units:
        yield f"rows {units[0]} to {units[-1]} are taken as further names and units, which are not converted"


def _across_restarts(found: Columns, wanted: Wanted) -> Columns:
    """A PLUMED run prints its last frame again when it restarts. One that goes back in time is another track."""
    values, rows = found.values, found.rows
    notes = list(found.notes)
    is_again = np.all([np.diff(column, prepend=np.nan) == 0 for column in values.values()], axis=0)
    is_back = np.diff(values["t"], prepend=np.nan) < 0
    if is_again.any():
        notes.append(
            f"{is_again.sum():,} frame(s) repeat the one before and are left out, first row {rows[is_again][0]}"
        )
    if is_back.any() and wanted.tracked:
        values = values | {LABELS: np.cumsum(is_back, dtype=float)}
        notes.append(
            f"its time goes back {is_back.sum():,} time(s), first on row {rows[is_back][0]}; a new track starts there"
        )
    kept = {name: own[~is_again] for name, own in values.items()}
    return replace(found, values=kept, rows=rows[~is_again], notes=notes)
