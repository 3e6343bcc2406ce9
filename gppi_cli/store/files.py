"""Writing files so that they appear whole or not at all."""

import os
import tempfile
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

from gppi_cli.errors import InputError

_PARTIAL_PATTERN = "." + "[0-9a-f]" * 32 + ".tmp"
# A living writer's file is unlocked for less than this, before it writes and before it renames.
_UNLOCKED_SECONDS = 0.5
# No write takes this long.
_ABANDONED_SECONDS = 3600


def check_writable(folder: Path) -> None:
    """Raise InputError unless files can be made in `folder`. Leaves nothing behind."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
        if not existing.is_dir():
            raise InputError(f"{folder}: cannot write there, as {existing} is not a folder; choose another with --out")
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise _unwritable(folder, error) from None


def write_whole(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a kill at any moment leaves the old file or the new one."""
    partial = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _clear_leftovers(path.parent.absolute())
        try:
            with partial.open("wb") as stream:
                _take_lock(stream)
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None


def _take_lock(stream: IO[bytes]) -> bool:
    """Take the lock that a writer holds for as long as it lives. False if another has it."""
    try:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # without locks, only an age that no write could have is proof
        return time.time() - os.fstat(stream.fileno()).st_mtime > _ABANDONED_SECONDS
    return True


@cache
def _clear_leftovers(folder: Path) -> None:
    """Those of writers that were killed. Once for each folder, since a sweep writes thousands of files to one."""
    for path in folder.glob(_PARTIAL_PATTERN):
        with suppress(OSError), path.open("r+b") as stream:
            if time.time() - path.stat().st_mtime > _UNLOCKED_SECONDS and _take_lock(stream):
                path.unlink()


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot write there ({error.strerror}); choose another folder with --out")
