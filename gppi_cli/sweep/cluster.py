"""Running tasks on a Dask cluster, through its own client, so that none is ever run here in its place."""

import logging
import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from gppi_cli import __version__
from gppi_cli.errors import InputError
from gppi_cli.sweep.tasks import DIED, Finished, Task

# Seconds: to connect, between two looks at the cluster, and to wait for a worker while there is none.
_CONNECTING = 10
_LOOKING = 0.5
_WAITING = 3600
_RESUME = "the finished runs are kept, so run the same command again to resume"


def _remote() -> Callable[[str, bytes], Any]:
    """A nested function travels as code, so that it runs on a worker with any version of gppi, or with none."""

    def perform(version: str, packed: bytes) -> Any:
        import distributed

        try:
            from gppi_cli import __version__ as found
        except ImportError:
            found = "none"
        if found != version:
            return {"worker": distributed.get_worker().address, "version": found}
        from gppi_cli.sweep import tasks

        return tasks.perform(pickle.loads(packed))

    return perform


def perform_on_cluster(tasks: Sequence[Task], address: str) -> Generator[Finished, None, None]:
    """Yield each task as it ends."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
    # What goes wrong is told once, below, and not in the tracebacks of Dask's own log.
    for name in ("distributed", "distributed.client", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECTING)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect ({error}); check the address") from None
    with client:
        try:
            yield from _gathered(client, tasks)
        except Exception as error:  # a closed client raises a bare one in older versions of Dask
            if client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise InputError(f"--scheduler {address}: the scheduler went away; {_RESUME}") from None


def _gathered(client: Any, tasks: Sequence[Task]) -> Iterator[Finished]:
    import distributed

    perform = _remote()
    last_worker_seen = time.monotonic()
    files = {client.submit(perform, __version__, pickle.dumps(task), pure=False): task.file for task in tasks}
    while files:
        try:
            done = distributed.wait(list(files), _LOOKING, "FIRST_COMPLETED").done
        except TimeoutError:
            if client.status != "running":
                raise ConnectionError from None
            if client.nthreads():
                last_worker_seen = time.monotonic()
            if time.monotonic() - last_worker_seen > _WAITING:
                raise InputError(f"the cluster has had no worker for {_WAITING // 60} minutes; {_RESUME}") from None
            continue
        for future in done:
            yield _result(future, files.pop(future))


def _result(future: Any, file: str) -> Finished:
    import distributed

    if future.status == "error":
        error = future.exception()
        return file, DIED if isinstance(error, distributed.KilledWorker) else f"{type(error).__name__}: {error}"
    if isinstance(result := future.result(), dict):
        raise InputError(
            f"the worker {result['worker']} has gppi version {result['version']}, but this is {__version__}; install "
            f"the same there. None of its results is stored; {_RESUME}"
        )
    return file, result[1]
