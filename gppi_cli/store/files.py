"""Writing files so that they appear whole or not at all."""

import os
import uuid
from pathlib import Path

from gppi_cli.errors import InputError


def check_writable(folder: Path) -> None:
    """Raise InputError unless files can be made in `folder`. Leaves nothing behind."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
        if not existing.is_dir():
            raise InputError(f"{folder}: cannot write there, as {existing} is not a folder; choose another with --out")
        probe = existing / f".{uuid.uuid4().hex}.tmp"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from None


def write_whole(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a kill at any moment leaves the old file or the new one."""
    partial = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot write there ({error.strerror}); choose another folder with --out")
