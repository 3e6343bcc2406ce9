"""The folder that keeps compiled code from one run to the next: $GPPI_CACHE, or the user's cache folder."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from platformdirs import user_cache_dir

# A model takes about a megabyte, so this keeps some hundreds.
_MOST_BYTES = 500e6
_FOLDER = "jax_compilation_cache_dir"
_KEEP_ALL = {"jax_persistent_cache_min_compile_time_secs": 0, "jax_persistent_cache_min_entry_size_bytes": -1}
_LOCK = threading.RLock()


@contextmanager
def in_use() -> Iterator[None]:
    """JAX has one cache for the whole process, so ours is set only for this while. A caller's own is used as it is."""
    folder = os.environ.get("GPPI_CACHE") or user_cache_dir("gppi")
    with _LOCK, ExitStack() as stack:
        if folder.lower() not in ("off", "0", "false") and not jax.config.values[_FOLDER]:
            _trim(folder)
            stack.callback(_configure, {name: jax.config.values[name] for name in (_FOLDER, *_KEEP_ALL)})
            _configure(_KEEP_ALL | {_FOLDER: folder})
        yield


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


@functools.cache
def _trim(folder: str) -> None:
    """Once in a process, drop the entries that were used longest ago. JAX's own limit needs a lock on every read."""
    with suppress(OSError):
        entries = [(entry.stat(), entry) for entry in Path(folder).glob("jit_*-cache")]
        excess = sum(status.st_size for status, _ in entries) - _MOST_BYTES
        for status, entry in sorted(entries, key=lambda pair: max(pair[0].st_atime, pair[0].st_mtime)):
            if excess > 0:
                entry.unlink(missing_ok=True)
            excess -= status.st_size


def discard(name: str) -> bool:
    """JAX never writes over an entry, and does not say which of those with this name it is. They cost only time."""
    entries = list(Path(jax.config.values[_FOLDER]).glob(f"{name}-*"))
    try:
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
