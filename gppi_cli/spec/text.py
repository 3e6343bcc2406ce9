"""Reading users' text files, however they were saved."""

import codecs
from pathlib import Path

from gppi_cli.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int) -> tuple[str, bool]:
    """The file's text with `\\n` line ends, and whether its code page is a guess. Refuses more than `limit` bytes."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it ({getattr(error, 'strerror', error)}); check the path") from None
    if len(raw) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MB")
    text, guessed = _decode(raw)
    if text is None or "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8 text (a spreadsheet as CSV)")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\u00a0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _decode(raw: bytes) -> tuple[str | None, bool]:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 8:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every legacy code page, so the choice of page only affects labels.
        return None if encoding else raw.decode("cp1252", errors="replace"), True
