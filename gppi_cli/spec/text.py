"""Reading users' files, however they were saved."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from gppi_cli.errors import InputError

_GZIP = b"\x1f\x8b"
# UTF-16 without a mark shows in the first so many bytes, of which this share or more are then 0.
_HEAD = 200
_ZERO_SHARE = 1 / 8
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzip. Refuses more than `limit` bytes."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it ({getattr(error, 'strerror', error)}); check the path") from None
    return unpacked(path, raw, limit)


def unpacked(path: Path, raw: bytes, limit: int) -> bytes:
    if raw.startswith(_GZIP) and len(raw) <= limit:
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: a damaged gzip file ({error}); pack or fetch it again") from None
    if len(raw) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MB")
    return raw


def as_text(path: Path, raw: bytes) -> tuple[str, bool]:
    """The text of the file at `path` with `\\n` line ends, and whether its code page is a guess."""
    text, guessed = _decode(raw)
    if text is None or "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8 text")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\u00a0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def read_text(path: Path, limit: int) -> tuple[str, bool]:
    return as_text(path, read_bytes(path, limit))


def _decode(raw: bytes) -> tuple[str | None, bool]:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:_HEAD]
    if encoding is None and head.count(0) > _ZERO_SHARE * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every legacy code page, so the choice of page only affects labels.
        return None if encoding else _mixed(raw), True


def _mixed(raw: bytes) -> str:
    """Files get joined and edited, so what is valid UTF-8 is read as that, and only the rest as Windows-1252."""
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
    return raw.decode(errors="surrogateescape").translate(strays)
