"""How far the cells of a sheet reach. A sheet is read as a full rectangle, which one stray cell can make vast."""

import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

from gppi_cli.errors import InputError

# A rectangle of this many cells is read within a second or so.
_ANY_SHAPE = 3_000_000
# A larger one must have a value in this share of them.
_LEAST_FILLED = 0.02
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^>]*\s)?r=["']([A-Z]{1,3})([0-9]+)["'][^>]*(?<!/)>(?!</)""")
_ANY_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)[ >]")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

# The last row and column of a block of cells that hold values, both from 1, and how many cells it has.
Block = tuple[int, int, int]


class Extents:
    """Those of an xlsx or ods `package`. An ods file is unpacked whole, so any of its sheets can be at fault."""

    def __init__(self, source: str, package: zipfile.ZipFile | None) -> None:
        self.source, self.package = source, package
        self.parts: dict[str, str] = {}
        if package and "xl/workbook.xml" in package.namelist():
            self.parts = _xlsx_parts(package)
        elif package and "content.xml" in package.namelist():
            for sheet in ElementTree.fromstring(package.read("content.xml")).iter(f"{_TABLE}table"):
                if fault := self._judged(sheet.get(f"{_TABLE}name", ""), _ods_blocks(sheet)):
                    raise fault

    def has_cells(self, name: str, book: Any) -> bool:
        if self.package and name in self.parts:
            return bool(_ANY_VALUE.search(self.package.read(self.parts[name])))
        return bool(book.get_sheet_by_name(name).height)

    def fault(self, name: str) -> InputError | None:
        if not self.package or name not in self.parts:
            return None
        cells = _FILLED_CELL.finditer(self.package.read(self.parts[name]))
        return self._judged(name, ((int(cell[2]), _column_number(cell[1]), 1) for cell in cells))

    def _judged(self, name: str, blocks: Iterable[Block]) -> InputError | None:
        lowest = (0, 0)
        rightmost = (0, 0)
        filled = 0
        for row, column, count in blocks:
            lowest = max(lowest, (row, column))
            rightmost = max(rightmost, (column, row))
            filled += count
        if lowest[0] * rightmost[0] <= max(_ANY_SHAPE, filled / _LEAST_FILLED):
            return None
        cells = " and ".join(dict.fromkeys(f"{_column_name(c)}{r}" for r, c in (lowest, rightmost[::-1])))
        remedy = "clear what lies far from the table, or save the table as CSV"
        return InputError(f"{self.source}, sheet '{name}': is nearly empty, yet has cells as far as {cells}; {remedy}")


def _xlsx_parts(package: zipfile.ZipFile) -> dict[str, str]:
    """The file in the package that holds each sheet."""
    links = ElementTree.fromstring(package.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "").removeprefix("/").removeprefix("xl/") for link in links}
    return {
        sheet.get("name", ""): f"xl/{targets[value]}"
        for sheet in ElementTree.fromstring(package.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and targets.get(value)
    }


def _ods_blocks(sheet: ElementTree.Element) -> Iterator[Block]:
    row = 0
    for cells in sheet.iter(f"{_TABLE}table-row"):
        height = int(cells.get(f"{_TABLE}number-rows-repeated", 1))
        column = 0
        row += height
        for cell in cells:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            column += width
            if any(key.endswith("}value-type") for key in cell.attrib):
                yield row, column, height * width


def _column_number(letters: bytes) -> int:
    return 26 * _column_number(letters[:-1]) + letters[-1] - ord("A") + 1 if letters else 0


def _column_name(number: int) -> str:
    return _column_name((number - 1) // 26) + chr(ord("A") + (number - 1) % 26) if number else ""
