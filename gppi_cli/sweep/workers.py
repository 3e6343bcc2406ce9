"""Running tasks in this process, or in local workers."""

from collections.abc import Generator, Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool

from gppi_cli.processes import pool_of, usable_cores
from gppi_cli.sweep.tasks import DIED, Finished, Task, perform


def perform_locally(tasks: Sequence[Task], jobs: int | None) -> Generator[Finished, None, None]:
    """Yield each task as it ends. If a worker dies, the tasks that it may have held are tried one at a time."""
    jobs = jobs or usable_cores()
    if jobs == 1:
        yield from map(perform, tasks)
        return
    waiting = {task.file: task for task in tasks}
    suspects = 0
    while waiting:
        batch = list(waiting.values())
        finishing = _in_pool(batch[:suspects], 1) if suspects else _in_pool(batch, min(jobs, len(batch)))
        try:
            for file, content in finishing:
                del waiting[file]
                suspects = max(0, suspects - 1)
                yield file, content
        except BrokenProcessPool:
            if suspects:  # the first that waits was running alone
                yield waiting.pop(next(iter(waiting))).file, DIED
                suspects -= 1
            else:  # a pool hands out one task more than it has workers
                suspects = jobs + 1
        finally:
            finishing.close()


def _in_pool(tasks: Sequence[Task], jobs: int) -> Generator[Finished, None, None]:
    """One worker takes its tasks in order, and gives each result before it can die of the next."""
    with pool_of(jobs) as pool:
        if jobs == 1:
            yield from (pool.submit(perform, task).result() for task in tasks)
        else:
            yield from (future.result() for future in as_completed([pool.submit(perform, task) for task in tasks]))
