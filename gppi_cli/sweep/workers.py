"""Running tasks here, in local processes or on a Dask cluster. Results come back as bytes."""

import json
from collections.abc import Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import joblib

from gppi_cli.errors import InputError
from gppi_cli.solver.spec import Spec


@dataclass(frozen=True)
class Task:
    """One run, with its data inside `spec`; with `cells`, of the finite-difference baseline."""

    file: str
    spec: Spec
    cells: Sequence[int] | None = None


# The task's file name, and its content or else why there is none.
Finished = tuple[str, bytes | str]


def perform(task: Task) -> Finished:
    from gppi_cli.solver.machine import plan
    from gppi_cli.solver.run import run
    from gppi_cli.sweep.baseline import run_baseline

    try:
        if task.cells:
            return task.file, json.dumps(run_baseline(task.spec, task.cells)).encode()
        plan(task.spec)
        return task.file, run(task.spec, task.spec.strategies[0]).content
    except Exception as error:  # one run's fault must not stop the rest; the table reports it
        return task.file, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    """Choose where `perform_all` runs. Local workers each get their share of the BLAS threads."""
    with ExitStack() as stack:
        if scheduler is None:
            jobs = jobs or joblib.cpu_count()
            threads = max(1, joblib.cpu_count() // jobs)
            stack.enter_context(joblib.parallel_config("loky", n_jobs=jobs, inner_max_num_threads=threads))
        else:
            try:
                from distributed import Client
            except ImportError:
                raise InputError("--scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
            try:
                stack.enter_context(Client(scheduler, timeout=10))
            except (OSError, ValueError) as error:
                raise InputError(f"--scheduler {scheduler}: cannot connect ({error}); check the address") from None
            stack.enter_context(joblib.parallel_config("dask", n_jobs=-1, wait_for_workers_timeout=3600))
        yield


def perform_all(tasks: Sequence[Task]) -> Iterator[Finished]:
    """Yield each task as it ends. If a worker dies, the tasks that it may have held are tried one at a time."""
    waiting = {task.file: task for task in tasks}
    alone = 0
    while waiting:
        batch = list(waiting.values())[: 1 if alone else None]
        try:
            parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1)
            for finished in parallel(joblib.delayed(perform)(task) for task in batch):
                del waiting[finished[0]]
                yield finished
        except Exception as error:
            if not isinstance(error, BrokenProcessPool) and type(error).__name__ != "KilledWorker":
                raise
            if not alone:
                alone = joblib.effective_n_jobs(None) + 1
            else:
                yield waiting.pop(batch[0].file).file, "its worker died, perhaps for lack of memory"
        alone = max(0, alone - 1)
