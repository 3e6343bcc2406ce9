"""A study's runs as files named by what they depend on, which is what lets a sweep resume."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path

from gppi_cli.errors import InputError
from gppi_cli.solver.spec import Spec, fingerprint
from gppi_cli.store.files import write_whole
from gppi_cli.store.manifest import RUNS, Entry, Manifest, failure_path, read_summary
from gppi_cli.sweep.study import Study, StudyTable
from gppi_cli.sweep.tasks import Finished, Task

# So many hexadecimal digits of a fingerprint tell apart any number of runs that a sweep could have.
_DIGITS = 16


def run_sweep(
    study: Study,
    folder: Path,
    perform_all: Callable[[Sequence[Task]], Generator[Finished, None, None]],
    report: Callable[[int, int, int], None],
) -> list[Path]:
    """Run what is not yet stored, telling `report` (done, of all, found stored). Returns the manifests."""
    tasks: dict[str, Task] = {}
    manifests = [_plan(table, tasks).save(folder) for table in study.tables]
    waiting = [task for task in tasks.values() if not _is_stored(folder / RUNS / task.file)]
    stored = len(tasks) - len(waiting)
    report(stored, len(tasks), stored)
    with closing(perform_all(waiting)) as results:
        for done, (file, content) in enumerate(results, start=stored + 1):
            _store(folder / RUNS / file, content)
            report(done, len(tasks), stored)
    return manifests


def _store(path: Path, content: bytes | str) -> None:
    if isinstance(content, bytes):
        write_whole(path, content)
        failure_path(path).unlink(missing_ok=True)
    else:
        write_whole(failure_path(path), content.encode(errors="backslashreplace"))


def _is_stored(run: Path) -> bool:
    try:
        read_summary(run)
    except InputError:
        return False
    return True


def _file_name(spec: Spec, method: str, variant: str, extension: str) -> str:
    """`variant` is what the run depends on beside its spec."""
    return f"{spec.name}-{method}-{fingerprint(spec, variant)[:_DIGITS]}.{extension}"


def _plan(table: StudyTable, tasks: dict[str, Task]) -> Manifest:
    """The table's manifest; its runs are added to `tasks`."""
    section, base = table.section, table.base
    entries = []
    for cell in table.cells:
        own = [Task(_file_name(spec, spec.strategies[0], spec.strategies[0], "h5"), spec) for spec in cell.specs]
        tasks |= {task.file: task for task in own}
        entries.append(Entry(cell.method, cell.column, [task.file for task in own]))
    if cells := section.differences:
        grid = "x".join(map(str, cells))
        task = Task(_file_name(base, "differences", grid, "json"), base, cells)
        tasks[task.file] = task
        entries.append(Entry(f"finite differences, {grid} cells", 0, [task.file]))
    vary = section.vary
    return Manifest(
        name=table.name,
        title=section.title or table.name,
        field=section.field or next(iter(base.problem.unknowns)),
        label=(vary.label or ", ".join(vary.all_keys)) if vary else None,
        values=vary.values if vary else [None],
        entries=entries,
        shown=table.shown,
        published={
            source: {metric: value if isinstance(value, list) else [value] for metric, value in figures.items()}
            for source, figures in section.published.items()
        },
    )
