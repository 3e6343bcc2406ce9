"""Running tasks in this process, or in local ones that never outlive it."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

import joblib

from gppi_cli.sweep.tasks import DIED, Finished, Task, perform

_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def perform_locally(tasks: Sequence[Task], jobs: int | None) -> Generator[Finished, None, None]:
    """Yield each task as it ends. If a worker dies, the tasks that it may have held are tried one at a time."""
    jobs, waiting = jobs or joblib.cpu_count(), {task.file: task for task in tasks}
    if jobs == 1:
        yield from map(perform, tasks)
        return
    suspects = 0
    while waiting:
        batch = list(waiting.values())[: suspects or None]
        try:
            for finished in _in_pool(batch, 1 if suspects else min(jobs, len(batch))):
                del waiting[finished[0]]
                suspects = max(0, suspects - 1)
                yield finished
        except BrokenProcessPool:
            if suspects:
                yield waiting.pop(next(iter(waiting))).file, DIED
            suspects = suspects - 1 if suspects else jobs + 1


def _in_pool(tasks: Sequence[Task], jobs: int) -> Iterator[Finished]:
    """One worker takes its tasks in order, and gives each result before it can die of the next."""
    with _share_of_threads(jobs):
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_start_worker)
        try:
            if jobs == 1:
                yield from (pool.submit(perform, task).result() for task in tasks)
            else:
                yield from (future.result() for future in as_completed([pool.submit(perform, task) for task in tasks]))
        finally:
            for worker in multiprocessing.active_children():
                worker.kill()
            pool.shutdown(cancel_futures=True)


@contextmanager
def _share_of_threads(jobs: int) -> Iterator[None]:
    """Workers read their share of the BLAS threads from the environment, as they start."""
    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, str(max(1, joblib.cpu_count() // jobs))))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _start_worker() -> None:
    """Ctrl-C is the sweep's to handle. If that ends in any way, even by SIGKILL, the worker does too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
