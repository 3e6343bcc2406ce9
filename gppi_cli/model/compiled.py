"""Pointwise JAX functions, compiled once for any number of points and cached per user."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass
class Stopwatch:
    seconds: float = 0.0


COMPILING = Stopwatch()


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

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.executable: Any = None

    def __call__(self, *arrays: Array) -> Array:
        count = len(arrays[0])
        results = []
        for start in range(0, count, _CHUNK):
            chunk = [_padded(array[start : start + _CHUNK]) for array in arrays]
            results.append(self._compiled(chunk)(*chunk))
        return np.concatenate([np.asarray(result) for result in results])[:count]

    def _compiled(self, chunk: list[Array]) -> Any:
        if self.executable is None:
            started = time.perf_counter()
            use_cache()
            with warnings.catch_warnings():
                # JAX compiles afresh when the cache is damaged or read-only, which is all that is wanted.
                warnings.filterwarnings("ignore", message=".*compilation cache.*")
                self.executable = jax.jit(self.function).lower(*chunk).compile()
            COMPILING.seconds += time.perf_counter() - started
        return self.executable


def _padded(array: Array) -> Array:
    padded = np.empty((_CHUNK, array.shape[1]))
    padded[: len(array)], padded[len(array) :] = array, array[-1]
    return padded
