"""Spreadsheets, whose sheets are read as text tables."""

import csv
import io
import zipfile
from collections.abc import Callable
from xml.etree.ElementTree import ParseError

from gppi_cli.data.columns import Columns, listed
from gppi_cli.data.formats import archive
from gppi_cli.data.formats.extents import Extents
from gppi_cli.errors import InputError, RowError

# The first bytes of xlsx and ods, which are zip archives, and of xls.
SIGNATURES = (archive.ZIP, b"\xd0\xcf\x11\xe0")


def read_workbook(source: str, content: bytes, limit: int, read: Callable[[str, bytes], Columns]) -> Columns:
    """The first visible sheet that has the columns. `read` takes a sheet's cells with tabs between them."""
    from python_calamine import CalamineError

    try:
        return _first_table(source, content, limit, read)
    except InputError:
        raise
    except (CalamineError, ParseError, KeyError, *archive.FAULTS) as error:
        raise InputError(f"{source}: not a readable spreadsheet ({error}); unpack it, or save it as CSV") from None


def _first_table(source: str, content: bytes, limit: int, read: Callable[[str, bytes], Columns]) -> Columns:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    package = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(archive.ZIP) else None
    if package and sum(part.file_size for part in package.filelist) > limit:
        raise InputError(f"{source}: unpacks to more than the limit of {limit // 2**20} MB; save it as CSV")
    extents = Extents(source, package)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [sheet for sheet in book.sheets_metadata if extents.has_cells(sheet.name, book)]
    hidden = [sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible]
    faults: list[InputError] = []
    passed_over: list[str] = []
    for name in (sheet.name for sheet in sheets if sheet.name not in hidden):
        if fault := extents.fault(name):
            faults.insert(0, fault)
            passed_over.append(f"the sheet '{name}' is passed over, as its cells lie too far apart")
            continue
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_text, row) for row in rows)
        try:
            found = read(f"{source}, sheet '{name}'", text.getvalue().encode())
        except RowError:
            raise
        except InputError as error:
            faults.append(error)
            continue
        if len(sheets) > 1:
            found.notes.append(f"only the sheet '{name}' is read, of {len(sheets)}")
        found.notes += passed_over
        return found
    message = str(faults[0]) if faults else f"{source}: every sheet is empty"
    raise InputError(f"{message}. Hidden sheets are not read: {listed(hidden)}" if hidden else message)


def _text(cell: object) -> str:
    """On one line, so that a line's number is the row's. A whole number has no point, as it may be an id."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else " ".join(str(cell).split())
