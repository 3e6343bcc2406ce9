"""Spreadsheets, whose sheets are read as text tables."""

import csv
import io
import zipfile
from collections.abc import Iterator

from gppi_cli.errors import InputError

# The first bytes of xlsx and ods, which are zip archives, and of xls.
ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SIGNATURES = (ZIP, _COMPOUND)


def sheets(source: str, content: bytes, limit: int) -> Iterator[tuple[str, bytes]]:
    """The name of each sheet that is not empty, and its cells with tabs between them."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(ZIP) and sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(content)).filelist) > limit:
            raise InputError(f"{source}: unpacks to more than the limit of {limit // 2**20} MB; save it as CSV")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in book.sheet_names:
            rows, text = book.get_sheet_by_name(name).to_python(skip_empty_area=False), io.StringIO()
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows([map(_text, row) for row in rows])
            if text.getvalue().strip():
                yield name, text.getvalue().encode()
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{source}: not a readable spreadsheet ({error}); unpack it, or save it as CSV") from None


def _text(cell: object) -> str:
    """On one line, so that a line's number is the row's."""
    return " ".join(str(cell).split())
