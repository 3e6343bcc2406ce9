"""Accounts for each line of a text table: it holds one record, or is blank, or is counted in a note."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from gppi_cli.data.cells import MISSING, is_value
from gppi_cli.data.columns import LABELS
from gppi_cli.data.formats.layout import PLUMED, SPACES, Layout, cells_of
from gppi_cli.errors import RowError
from gppi_cli.numerics.axes import Array

_HASHED = re.compile(rb"(?m)^[ \t]*\"?#.*")
# An error of a spreadsheet, in any language.
_SHEET_ERROR = re.compile(r"#[^\sa-z]+[!?]")


def line_ends(text: bytes) -> Array:
    return np.append(np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")), len(text))


class Lines:
    """Tidies the lines below a header, each of which keeps its number. `notes` tell what that has passed over."""

    def __init__(self, source: str, layout: Layout) -> None:
        self.source, self.layout = source, layout
        self.notes: list[str] = []
        self.delimiter = layout.delimiter
        self.width = len(layout.header)
        self.numeric = [i for name, i in layout.positions.items() if name != LABELS]

    def tidied(self, text: bytes) -> bytes:
        text = self._unfolded(text) if b'"' in text else text
        return self._without_comments(text) if b"#" in text else text

    def _row(self, index: int) -> int:
        return self.layout.above + 1 + index

    def _split(self, line: str) -> list[str]:
        """At every delimiter, whatever the quotation marks."""
        return line.split() if self.delimiter == SPACES else [cell.strip() for cell in line.split(self.delimiter)]

    def _is_row(self, cells: list[str]) -> bool:
        is_wide = len(cells) == self.width if self.delimiter == SPACES else len(cells) > max(self.numeric)
        return is_wide and any(is_value(cells[i].strip('"')) for i in self.numeric)

    def _unfolded(self, text: bytes) -> bytes:
        """A quoted cell that spans lines is put on the first of them. A stray quotation mark is made harmless."""
        ends = line_ends(text)
        quotes = np.bincount(np.searchsorted(ends, np.flatnonzero(np.frombuffer(text, np.uint8) == ord('"'))))
        # Two cells in a row that each hold only a quotation mark, as a ditto, would be read as one quoted cell.
        pattern = rb'"(?<![^\nD]")D"(?![^\nD])'.replace(b"D", re.escape(self.delimiter.encode()))
        two_dittos = np.searchsorted(ends, [found.start() for found in re.finditer(pattern, text)])
        suspects = np.union1d(np.flatnonzero(quotes % 2), two_dittos)
        if not len(suspects):
            return text
        lines = text.decode().split("\n")
        for index in suspects.tolist():
            cells = self._split(lines[index])
            if lines[index].lstrip().startswith("#") and not self._is_row(cells):
                continue
            if lines[index].count('"') % 2 == 0:
                if len(cells) == self.width:
                    lines[index] = self._defused(index, cells)
            elif (last := self._closing_line(lines, index)) is None:
                lines[index] = self._defused(index, cells)
            elif last > index:
                lines[index : last + 1] = [" ".join(lines[index : last + 1]), *[""] * (last - index)]
        return "\n".join(lines).encode()

    def _closing_line(self, lines: list[str], first: int) -> int | None:
        """The line that ends the record, or None if its quotation mark opens no cell."""
        following = (
            lines[i].replace("\t", SPACES) if self.delimiter == SPACES else lines[i] for i in range(first, len(lines))
        )
        reader = csv.reader(
            (line.rstrip(" ") + "\n" for line in following),
            delimiter=self.delimiter,
            skipinitialspace=True,
            strict=True,
        )
        try:
            next(reader)
        except csv.Error:
            return None
        span = [self._split(line) for line in lines[first : first + reader.line_num]]
        if (rows := sum(map(self._is_row, span))) > 1:
            if '"' in span[0] or '"' in span[-1]:
                return None
            self.notes.append(
                f"{rows - 1:,} line(s) below row {self._row(first)} look like rows, but are part of a quoted cell; "
                "if they are rows, remove its quotation marks"
            )
        return first + len(span) - 1

    def _defused(self, index: int, cells: list[str]) -> str:
        """The line with each stray quotation mark made an apostrophe, unless it is in a column that is read."""
        strays = [i for i, cell in enumerate(cells) if cell.count('"') % 2]
        used = {*self.layout.positions.values(), *self.layout.picks.values()}
        if not cells[0].startswith("#") and used.intersection(strays):
            raise RowError(
                f"{self.source}: row {self._row(index)}: write its values in full, and check its quotation marks"
            )
        return self.delimiter.join(cell.replace('"', "'") if i in strays else cell for i, cell in enumerate(cells))

    def _hashed(self, text: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
        index, start = 0, 0
        for found in _HASHED.finditer(text):
            index = index + text.count(b"\n", start, found.start())
            start = found.start()
            yield index, found

    def _without_comments(self, text: bytes) -> bytes:
        """A row that starts with # is data if that belongs to its first cell, and has been commented out otherwise."""
        plain = _HASHED.sub(b"", text)
        firsts = self._first_cells(plain) if self.layout.positions.get(LABELS) == 0 else None
        has_labels = 0 not in self.numeric and (firsts is not None or not plain.strip())
        pieces = []
        start = 0
        read: list[int] = []
        dropped: list[int] = []
        for index, found in self._hashed(text):
            line = found[0].decode().strip()
            cells = cells_of(line, self.delimiter)
            uncommented = cells_of(line.replace("#", "", 1), self.delimiter)
            if cells[0] in MISSING:
                continue
            starts_with_id = has_labels and re.match(r"#[^\s#]", cells[0]) and cells[0][1:] not in (firsts or ())
            if line.startswith("#!"):
                self._check_fields(index, line.split())
            elif starts_with_id and self._is_row(cells):
                read.append(index)
                continue
            elif self._is_row(cells) or self._is_row(uncommented) or _SHEET_ERROR.fullmatch(cells[0]):
                dropped.append(index)
            pieces.append(text[start : found.start()])
            start = found.end()
        if read and plain.strip():
            self.notes.append(
                f"{len(read):,} row(s) have an id that starts with #, and are read, first row {self._row(read[0])}"
            )
        if dropped:
            self.notes.append(
                f"{len(dropped):,} row(s) start with #, and are left out as comments, first row {self._row(dropped[0])}"
            )
        return b"".join([*pieces, text[start:]])

    def _first_cells(self, text: bytes) -> set[str]:
        ends = rb"\s" if self.delimiter == SPACES else re.escape(self.delimiter.encode())
        return {cell.decode().strip(' "') for cell in set(re.findall(rb"(?m)^ *([^\n" + ends + rb"]+)", text))}

    def _check_fields(self, index: int, words: list[str]) -> None:
        """PLUMED writes its header again at each restart."""
        if words[: len(PLUMED)] == PLUMED and self.layout.is_plumed and words[len(PLUMED) :] != self.layout.header:
            raise RowError(
                f"{self.source}: row {self._row(index)}: the run restarts with other FIELDS; split the file there"
            )
