"""What the machine can give a run: memory and BLAS threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import psutil

from gppi_cli import limits

# The rest is left to the system, and to what the estimates miss.
_SHARE_OF_MEMORY = 0.8
# A matrix with fewer entries is small.
_SMALL_MATRIX = 2_000_000


def memory() -> float:
    """The bytes that a run may plan to use."""
    return _SHARE_OF_MEMORY * min(psutil.virtual_memory().total, limits.usable(limits.HEAVY))


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    # Freeing one large block makes glibc keep later ones, instead of faulting in each iteration's matrices anew.
    np.empty(30 * 2**20, dtype=np.uint8)
    return ThreadpoolController()


@contextmanager
def threads_for(entries: int) -> Iterator[None]:
    """One BLAS thread for small matrices, where the pools of numpy and scipy only spin against each other."""
    with _pools().limit(limits=1 if entries < _SMALL_MATRIX else None, user_api="blas"):
        yield
