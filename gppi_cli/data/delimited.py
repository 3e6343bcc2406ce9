"""Reads the columns of a text table with pandas, once its layout is known."""

import csv
import io
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from gppi_cli.data import cells
from gppi_cli.data.columns import LABELS, Columns, Wanted
from gppi_cli.data.layout import SPACES, Layout, find_layout
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array

# The layout is found from this many bytes at the start.
HEAD = 200_000
# Records that are read at a time: to convert them, which bounds the memory, and to find the decimal mark.
_CHUNK, _GLANCE = 200_000, 1_000
# Cells beyond the header are looked for in this many further columns.
_SPARE = 3
_COMMENT = re.compile(rb"(?m)^[ \t]*\"?#(?!N/A).*")
_BLANK = b' \t,;|"\n'
# Before this version, pandas misreads the last digit of some numbers unless it is told not to.
_EXACT_PANDAS = (3, 1)


def read_delimited(source: str, content: bytes, wanted: Wanted) -> Columns:
    """`content` is UTF-8, with `\\n` line ends."""
    import pandas as pd

    try:
        layout = find_layout(source, head_of(content), wanted)
        return _Body(source, content, layout).read()
    except (csv.Error, pd.errors.ParserError) as error:
        reason = str(error).strip().rpartition("error: ")[2]
        raise InputError(f"{source}: not a readable table ({reason}); check its quotation marks") from None


def head_of(content: bytes) -> str:
    """Its first whole lines."""
    end = content.find(b"\n", HEAD)
    return content[: end if end >= 0 else None].decode()


class _Body:
    """The records below the header. A record's number is its position among the lines there."""

    def __init__(self, source: str, content: bytes, layout: Layout) -> None:
        self.source, self.layout, self.width = source, layout, len(layout.header)
        start = 0
        for _ in range(layout.above):
            start = content.index(b"\n", start) + 1
        # A first line of our own, wider than the header, makes pandas keep the cells beyond it.
        names = layout.delimiter.join(map(str, range(self.width + _SPARE))).encode()
        self.text = b"".join([names, b"\n", memoryview(content)[start:]])
        if b"#" in self.text:
            self.text = _COMMENT.sub(b"", self.text)

    def fault(self, column: str, index: int, message: str) -> InputError:
        return InputError(f"{self.source}: row {self.layout.above + 1 + index}, column '{column}': {message}")

    def _chunks(self, positions: set[int], size: int, **options: Any) -> Iterator[Any]:
        import pandas as pd

        delimiter = r"\s+" if self.layout.delimiter == SPACES else self.layout.delimiter
        options |= {"keep_default_na": False, "na_values": list(cells.MISSING), "skip_blank_lines": False}
        options |= {"skipinitialspace": delimiter != "\t", "index_col": False, "low_memory": False}
        if tuple(map(int, pd.__version__.split(".")[:2])) < _EXACT_PANDAS:
            options["float_precision"] = "round_trip"
        with pd.read_csv(io.BytesIO(self.text), sep=delimiter, usecols=positions, chunksize=size, **options) as reader:
            for chunk in reader:
                yield chunk.rename(columns=int)

    def _decimal_mark(self, numeric: dict[str, int]) -> str:
        delimiter, text = self.layout.delimiter, self.text
        has_commas = b'"' in text if delimiter == "," else b"," in text
        if not has_commas and (delimiter != ";" or b"." not in text):
            return "."
        names = {position: name for name, position in numeric.items()}
        chunks = (chunk.rename(columns=names) for chunk in self._chunks(set(names), _GLANCE, dtype=str))
        return cells.decimal_mark(chunks, delimiter, self.fault)

    def read(self) -> Columns:
        import pandas as pd

        layout, positions = self.layout, self.layout.positions
        numeric = {name: i for name, i in positions.items() if name != LABELS and name not in layout.dated}
        mark, labels = self._decimal_mark(numeric), dict[str, int]()
        as_text = {str(i): str for name, i in positions.items() if name not in numeric}
        parts: dict[str, list[Any]] = {name: [] for name in positions}
        read = {*positions.values(), *range(self.width - (layout.delimiter == SPACES), self.width + _SPARE)}
        for chunk in self._chunks(read, _CHUNK, decimal=mark, dtype=as_text):
            self._check_widths(chunk)
            for name, position in positions.items():
                column = chunk[position].rename(name)
                if name == LABELS:
                    parts[name].append(_numbered(column, labels))
                else:
                    parts[name].append(cells.numbers(column, mark, self.fault) if name in numeric else column)
        values = {name: cells.seconds(pd.concat(parts.pop(name)), self.fault) for name in layout.dated}
        values |= {name: np.concatenate(parts.pop(name)) for name in list(parts)}
        records = self._not_blank(values)
        if len(records) < len(next(iter(values.values()))):
            values = {name: values.pop(name)[records] for name in list(values)}
        unused = [name for i, name in enumerate(layout.header) if name and i not in positions.values()]
        notes = [f"row {line} is taken as a row of units, which are not converted" for line in layout.units]
        return Columns(values, records + (layout.above + 1), unused, layout.dated, notes)

    def _check_widths(self, chunk: Any) -> None:
        """Between spaces an empty cell leaves no trace, so that a short row is as doubtful as a long one."""
        is_doubtful = chunk[list(range(self.width, self.width + _SPARE))].notna().any(axis=1)
        if self.layout.delimiter == SPACES:
            is_doubtful |= chunk[self.width - 1].isna() & chunk.notna().any(axis=1)
        for index, line in self._lines(chunk.index[is_doubtful].to_numpy()):
            text = line.decode().replace("\t", SPACES) if self.layout.delimiter == SPACES else line.decode()
            row = next(csv.reader([text.strip(" ")], delimiter=self.layout.delimiter, skipinitialspace=True), [])
            if any(map(str.strip, row[self.width :])) or len(row) < self.width:
                remedy = "with decimal commas, separate the cells with semicolons"
                remedy = remedy if len(row) > self.width else "write NA for a missing value"
                place = f"{self.source}: row {self.layout.above + 1 + index}"
                raise InputError(f"{place}: {len(row)} cells under {self.width} column names; {remedy}")

    def _lines(self, records: Array) -> Iterator[tuple[int, bytes]]:
        for index in records.tolist():
            yield index, self.text[self._ends[index] + 1 : self._ends[index + 1]]

    @cached_property
    def _ends(self) -> Array:
        return np.append(np.flatnonzero(np.frombuffer(self.text, np.uint8) == ord("\n")), len(self.text))

    def _not_blank(self, values: dict[str, Array]) -> Array:
        """The numbers of the records that hold anything, if only NA."""
        is_kept = np.any([~np.isnan(column) for column in values.values()], axis=0)
        for index, line in self._lines(np.flatnonzero(~is_kept)):
            is_kept[index] = bool(line.strip(_BLANK))
        return np.flatnonzero(is_kept).astype(np.int32)


def _numbered(column: Any, labels: dict[str, int]) -> Array:
    """The number of each label, which `labels` keeps from one chunk to the next."""
    codes, names = column.factorize()
    known = [labels.setdefault(name.strip(), len(labels)) for name in names]
    return np.array([*known, np.nan])[codes]
