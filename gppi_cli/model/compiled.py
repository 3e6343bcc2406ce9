"""Pointwise JAX functions, compiled once for any number of points and cached per user."""

import os
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from platformdirs import user_cache_dir

from gppi_cli.model.domain import Array

jax.config.update("jax_enable_x64", True)
# Each result is needed at once, so handing the call to another thread only adds a wait.
jax.config.update("jax_cpu_enable_async_dispatch", False)

# Refinement changes the number of points at every level. One fixed shape means one compilation.
_CHUNK = 1024


class _Stopwatch(threading.local):
    seconds = 0.0


_COMPILING = _Stopwatch()


def compile_seconds() -> float:
    """The time that this thread has spent in `compiled`."""
    return _COMPILING.seconds


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function, compiled for arguments of these shapes."""
    started = time.perf_counter()
    use_cache()
    with warnings.catch_warnings():
        # JAX compiles afresh when the cache is damaged or read-only, which is all that is wanted.
        warnings.filterwarnings("ignore", message=".*compilation cache.*")
        executable = jax.jit(function).lower(*arguments).compile()
    _COMPILING.seconds += time.perf_counter() - started
    return executable


def use_cache() -> None:
    """Keep compiled code in $GPPI_CACHE, or the user's cache folder; `off` keeps none."""
    folder = os.environ.get("GPPI_CACHE") or user_cache_dir("gppi")
    if folder.lower() in ("off", "0", "false") or jax.config.values["jax_compilation_cache_dir"]:
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


class Pointwise:
    """Runs `function`, which maps arrays (points, k) to one array (points, ...), in chunks of one shape."""

    def __init__(self, function: Callable[..., Any], chunk: int = _CHUNK) -> None:
        self.function, self.chunk = function, chunk
        self.executable: Any = None

    def __call__(self, *arrays: Array) -> Array:
        count = len(arrays[0])
        results = []
        for start in range(0, count, self.chunk):
            chunk = [_padded(array[start : start + self.chunk], self.chunk) for array in arrays]
            self.executable = self.executable or compiled(self.function, *chunk)
            results.append(self.executable(*chunk))
        return np.concatenate([np.asarray(result) for result in results])[:count]


def _padded(array: Array, count: int) -> Array:
    padded = np.empty((count, array.shape[1]))
    padded[: len(array)], padded[len(array) :] = array, array[-1]
    return padded
