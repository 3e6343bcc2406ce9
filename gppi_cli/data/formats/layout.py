"""Finds how a text table is laid out, from its first lines: the delimiter, the header, and where the data start."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from gppi_cli.data.cells import DATE, MISSING, is_value
from gppi_cli.data.columns import LABELS, TIMES, Wanted
from gppi_cli.errors import InputError

# A space stands for any run of spaces and tabs. It is tried last, as names may hold spaces.
SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
# The header lies within this many lines, and the layout is judged from this many records below it.
_HEADER_WITHIN = 200
_SAMPLE = 50
# Loggers and TrackMate write up to this many rows between the names and the data.
_UNIT_ROWS = 3
# A quoted name or title spans at most this many lines.
_LONGEST_NAME = 10
# The words that start the header of a PLUMED file.
PLUMED = ["#!", "FIELDS"]


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#") and self.cells[0] not in MISSING

    @property
    def has_values(self) -> bool:
        return not self.is_comment and any(map(is_value, self.cells))


@dataclass(frozen=True)
class Layout:
    """The data lie below line `above`. `header` has a name for each cell of a row, and `units` are lines of units.

    `picks` are the positions of the columns that `rows` names. `unread` are lines above the data that look like rows.
    """

    delimiter: str
    header: list[str]
    positions: dict[str, int]
    above: int
    dated: set[str]
    units: list[int]
    picks: dict[str, int]
    unread: list[int]
    is_plumed: bool


class _Header(NamedTuple):
    delimiter: str
    record: Record
    missing: int

    @property
    def rank(self) -> tuple[object, ...]:
        """The least is best: it lacks the fewest columns, and is the last such line above the numbers."""
        return self.missing, self.delimiter == SPACES, -self.record.line, _DELIMITERS.index(self.delimiter)


def _first_record(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """Its cells, and how many of the lines it takes."""
    lines = [line.replace("\t", SPACES) for line in lines] if delimiter == SPACES else lines
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader) if cell or delimiter != SPACES], reader.line_num


def cells_of(line: str, delimiter: str) -> list[str]:
    return _first_record([line], delimiter)[0]


def records(text: str, delimiter: str) -> list[Record]:
    """The first lines that are not blank. Only names may span lines here, so that a stray quote hides no row."""
    lines = text.split("\n")[: 2 * (_HEADER_WITHIN + _SAMPLE)]
    found = []
    start = 0
    while start < len(lines):
        cells, count = _first_record(lines[start : start + _LONGEST_NAME], delimiter)
        if count > 1:
            span = [cells_of(line.replace('"', ""), delimiter) for line in lines[start : start + count]]
            if count == _LONGEST_NAME or any(is_value(cell) for own in span for cell in own):
                cells = cells_of(lines[start], delimiter)
                count = 1
        start += count
        if any(cells):
            found.append(Record(start, cells))
    return found


def split_every_way(text: str) -> dict[str, list[Record]]:
    return {delimiter: records(text, delimiter) for delimiter in _DELIMITERS}


def find_layout(source: str, text: str, wanted: Wanted) -> Layout:
    """`text` is the start of the file `source`."""
    split = split_every_way(text)
    is_named = any(isinstance(given, str) for given in (wanted.renamed or {}).values())
    is_named |= any(not key.isdecimal() and key not in (wanted.renamed or {}) for key in wanted.rows)
    if is_bare := wanted.is_numbered and not is_named:
        delimiter, first = first_data(split, source)
        line = first.line - 1
        header = [f"column {i + 1}" for i in range(len(first.cells))]
        positions = wanted.locate(header, f"{source}: row {first.line}")
    else:
        found = _find_header(split, wanted, source)
        line = found.record.line
        header = _names(found.record.cells, found.delimiter)
        delimiter = _delimiter_of_rows(split, found, len(header))
        if _has_row_names(_below(split[delimiter], line), len(header)):
            header = ["", *header]
        positions = wanted.locate(header, f"{source}: row {line}")
    below = _below(split[delimiter], line)
    units = [record.line for record in takewhile(lambda record: _is_units(record, positions), below[:_UNIT_ROWS])]
    if not below[len(units) :]:
        raise InputError(f"{source}: no rows below the header on row {line}")
    dated = {
        name
        for name in positions.keys() & TIMES
        if any(DATE.fullmatch(cell) for record in below for cell in record.cells[positions[name] :][:1])
    }
    above = max([line, *units])
    picks = wanted.locate_picks(header, f"{source}: row {line + 1 if is_bare else line}")
    passed = [record for record in split[delimiter] if record.line <= above and (is_bare or record.line != line)]
    unread = [record.line for record in passed if _is_row(record, positions, len(header), any if is_bare else all)]
    is_plumed = any(record.line == line and record.cells[: len(PLUMED)] == PLUMED for record in split[SPACES])
    return Layout(delimiter, header, positions, above, dated, units, picks, unread, is_plumed and not is_bare)


def _is_row(record: Record, positions: dict[str, int], width: int, enough: Callable[[Iterable[bool]], bool]) -> bool:
    cells = [record.cells[0].lstrip("# "), *record.cells[1:]]
    is_wide = len(cells) == width and cells[0] != "!"
    return is_wide and enough(is_value(cells[i]) for name, i in positions.items() if name != LABELS)


def first_data(split: dict[str, list[Record]], source: str) -> tuple[str, Record]:
    """The delimiter that leaves the most numbers in whole cells, and the first record that looks like most others."""

    def kinds(record: Record) -> tuple[bool, ...]:
        return tuple(is_value(cell) or cell in MISSING for cell in record.cells)

    def score(delimiter: str) -> float:
        return sum(sum(kinds(record)) / len(record.cells) for record in split[delimiter] if record.has_values)

    delimiter = max(_DELIMITERS, key=score)
    rows = [record for record in split[delimiter] if record.has_values]
    if not rows:
        raise InputError(f"{source}: holds no numbers")
    usual = Counter(map(kinds, rows[::-1])).most_common(1)[0][0]
    return delimiter, next(record for record in rows if all(kinds(record)) or kinds(record) == usual)


def _find_header(split: dict[str, list[Record]], wanted: Wanted, source: str) -> _Header:
    """The line that names the most wanted columns, under any delimiter; or else the one just above the numbers."""
    headers = []
    most = len(wanted.missing([]))
    for delimiter, rows in split.items():
        is_found = False
        for record in rows[:_HEADER_WITHIN]:
            if is_found and record.has_values:
                break
            names = _names(record.cells, delimiter)
            if (missing := len(wanted.missing(names))) < most:
                unpicked = sum(not positions for positions in wanted.pick_candidates(names).values())
                headers.append(_Header(delimiter, record, missing + unpicked))
                is_found = is_found or not missing
    if headers:
        return min(headers, key=lambda header: header.rank)
    delimiter, first = first_data(split, source)
    above = [record for record in split[delimiter] if record.line < first.line]
    if above and len(_names(above[-1].cells, delimiter)) >= len(first.cells) - 1:
        return _Header(delimiter, above[-1], most)
    raise InputError(f"{source}: row {first.line}: {_without_header(wanted, first)}")


def _without_header(wanted: Wanted, first: Record) -> str:
    names = [options[0] for options in wanted.required]
    if wanted.renamed is None:
        return f"no header naming the column(s) {', '.join(names)}; add one above the numbers"
    numbered = ", ".join(f"{name}: {i + 1}" for i, name in enumerate(names))
    as_columns = f"number its columns, as in columns: {{{numbered}}}"
    if len(names) != 3 or "value" not in wanted.required[-1] or len(first.cells) < 2:
        return f"the table has no header; {as_columns}"
    as_grid = f"say which axis runs down its rows and which along them, as in matrix: [{names[1]}, {names[0]}]"
    as_grid += f", or matrix: [-{names[1]}, {names[0]}] if the first row is the top of a map"
    if len(first.cells) in (len(names), len(names) + 1):
        return f"the table has no header; {as_columns}. If it is a grid of values over the domain, {as_grid}"
    return f"this is a grid of values over the domain; {as_grid}"


def _names(cells: list[str], delimiter: str) -> list[str]:
    """Between spaces, a comment's mark is no name, and a unit belongs to the name before it."""
    if delimiter == SPACES:
        names: list[str] = []
        if cells[: len(PLUMED)] == PLUMED:
            cells = cells[len(PLUMED) :]
        elif cells[0] in ("#", "%"):
            cells = cells[1:]
        for cell in cells:
            if names and (cell.startswith(("(", "[", "/")) or names[-1].endswith(" /")):
                names[-1] += " " + cell
            else:
                names.append(cell)
        return names
    return cells[: max(i for i, cell in enumerate(cells) if cell) + 1]


def _below(rows: list[Record], line: int) -> list[Record]:
    """Where every line starts with #, that is part of a label."""
    rows = [record for record in rows if record.line > line]
    labelled = [
        record for record in rows if re.match(r"#[^\s#!]", record.cells[0]) and any(map(is_value, record.cells))
    ]
    return ([record for record in rows if not record.is_comment] or labelled)[:_SAMPLE]


def _delimiter_of_rows(split: dict[str, list[Record]], header: _Header, width: int) -> str:
    """That of the header, unless the header was typed by hand above rows that have another."""

    def widths(delimiter: str) -> set[int]:
        return {len(record.cells) for record in _below(split[delimiter], header.record.line) if record.has_values}

    if header.delimiter == SPACES and width > 1 and widths("\t") == {width}:
        return "\t"
    if max(widths(header.delimiter), default=0) > 1 or width == 1:
        return header.delimiter
    return next((delimiter for delimiter in _DELIMITERS if widths(delimiter) == {width}), header.delimiter)


def _has_row_names(rows: list[Record], width: int) -> bool:
    """Whether each row starts with a label that the header has no name for, as R writes them."""
    if not rows or any(len(record.cells) != width + 1 or not record.cells[-1] for record in rows):
        return False
    labels = [record.cells[0] for record in rows]
    if all(re.fullmatch(r"[1-9][0-9]*", label) for label in labels):
        # Whole numbers with a decimal comma would look alike, but then no cell would have a point.
        return len(set(labels)) == len(labels) and any("." in cell for record in rows for cell in record.cells)
    return not any(map(is_value, labels))


def _is_units(record: Record, positions: dict[str, int]) -> bool:
    cells = [cell for name, i in positions.items() if name != LABELS for cell in record.cells[i:][:1]]
    words = [cell for cell in cells if cell not in (*MISSING, "1")]
    return bool(words) and not any(re.match(r"[-+−]?[.,]?[0-9](?!/)", word) for word in words)
