"""A pool of local worker processes that never outlive this one."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def usable_cores() -> int:
    """Within any quota of a container."""
    import joblib  # slow to import

    return int(joblib.cpu_count())


@contextmanager
def pool_of(jobs: int) -> Iterator[ProcessPoolExecutor]:
    """Its workers are killed when the block ends, whatever they are doing."""
    with _share_of_threads(jobs):
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_start_worker)
        try:
            yield pool
        finally:
            for worker in multiprocessing.active_children():
                worker.kill()
            pool.shutdown(cancel_futures=True)


@contextmanager
def _share_of_threads(jobs: int) -> Iterator[None]:
    """Workers read their share of the BLAS threads from the environment, as they start."""
    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, str(max(1, usable_cores() // jobs))))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _start_worker() -> None:
    """Ctrl-C is the parent's to handle. If that ends in any way, even by SIGKILL, the worker does too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
