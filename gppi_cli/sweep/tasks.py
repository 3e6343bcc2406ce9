"""One run of a sweep, wherever it is done. Its result comes back as bytes."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass

from gppi_cli.errors import InputError
from gppi_cli.solver.spec import Spec

DIED = "its worker died, perhaps for lack of memory"


@dataclass(frozen=True)
class Task:
    """One run, with its data inside `spec`; with `cells`, of the finite-difference baseline."""

    file: str
    spec: Spec
    cells: Sequence[int] | None = None


# The task's file name, and its content or else why there is none.
Finished = tuple[str, bytes | str]


def perform(task: Task) -> Finished:
    # Before JAX loads. It would otherwise reserve most of a GPU in each worker, and leave none for the next.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from gppi_cli.solver.plan import plan
    from gppi_cli.solver.run import run
    from gppi_cli.sweep.baseline import run_baseline

    try:
        if task.cells:
            return task.file, json.dumps(run_baseline(task.spec, task.cells)).encode()
        plan(task.spec, task.spec.strategies)
        return task.file, run(task.spec, task.spec.strategies[0]).content
    except Exception as error:  # one run's fault must not stop the rest; the table reports it
        return task.file, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
