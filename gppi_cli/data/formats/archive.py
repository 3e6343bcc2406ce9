"""Zip archives: those that are spreadsheets, and those that hold one table."""

import io
import re
import zipfile
import zlib
from pathlib import Path

from gppi_cli.data.columns import listed
from gppi_cli.errors import InputError
from gppi_cli.spec.text import unpacked

ZIP = b"PK\x03\x04"
# What reading a damaged or locked archive raises.
FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError)
_OF_SPREADSHEETS = {"[Content_Types].xml", "mimetype"}
# Folders, what systems add to them, and what is published beside a table.
_NO_TABLE = re.compile(
    r"/$|(^|/)(__MACOSX/|\.[^/.]|(readme|licen[cs]e|citation|thumbs\.db)[^/]*$)|\.(pdf|md|html?|docx?|png|jpe?g)$", re.I
)


def is_archive(content: bytes) -> bool:
    """Whether it is a sound zip file, other than a spreadsheet."""
    try:
        return content.startswith(ZIP) and not _OF_SPREADSHEETS & set(zipfile.ZipFile(io.BytesIO(content)).namelist())
    except FAULTS:
        return False


def only_table(path: Path, content: bytes, limit: int) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if not _NO_TABLE.search(name)]
            if len(names) == 1:
                with archive.open(names[0]) as stream:
                    content = stream.read(limit + 1)
    except FAULTS as error:
        raise InputError(f"{path}: a damaged or locked zip file ({str(error)[:100]}); unpack it") from None
    if len(names) != 1:
        held = f"{len(names)} files ({listed(names)})" if names else "no table"
        raise InputError(f"{path}: a zip file must hold one table, and this holds {held}; unpack it")
    return unpacked(path, content, limit)
