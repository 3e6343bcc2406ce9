"""Finds the runs and sweeps under a path, and writes their figures and tables."""

from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path

from gppi_cli.errors import InputError
from gppi_cli.numerics import machine
from gppi_cli.processes import pool_of, usable_cores
from gppi_cli.report.figures.canvas import save, style
from gppi_cli.report.figures.curves import sweep_curves
from gppi_cli.report.runs import Drawing
from gppi_cli.report.statistics import summarise
from gppi_cli.report.tables import write_tables
from gppi_cli.store.files import check_writable
from gppi_cli.store.manifest import RUNS, SUFFIX

# A worker takes about as long to start as to draw one folder, so there is one for this many folders at most.
_FOLDERS_PER_WORKER = 2
# A worker holds matplotlib, often JAX, and the results of one folder.
_BYTES_PER_WORKER = 1.5e9

Warn = Callable[[str], None]


def report_on(path: Path, out: Path | None, extension: str, warn: Warn) -> Iterator[Path]:
    """Yield each file as it is written. In a folder, a file that cannot be read is named to `warn` and skipped."""
    if not path.exists():
        raise InputError(
            f"{path}: no such file or folder; make results with `gppi run SPEC` or `gppi sweep NAME` first"
        )
    root = path if path.is_dir() else path.parent
    out = out or root
    folders, manifests = _contents(path)
    check_writable(out)
    drawings = [
        Drawing(results, out / folder.relative_to(root), extension, path.is_dir())
        for folder, results in folders.items()
    ]
    yield from _drawn(drawings, warn)
    found = any(drawing.has_results for drawing in drawings)
    for manifest in manifests:
        try:
            table = summarise(manifest)
        except InputError as error:
            if not path.is_dir():
                raise
            warn(f"skipped {error}")
            continue
        found = True
        target = out / manifest.parent.relative_to(root)
        for line in table.failures:
            warn(line)
        yield from write_tables(table, target)
        with style():
            if extension != "gif" and (figure := sweep_curves(table)):
                yield save(figure, target / f"{table.manifest.name}.{extension}")
    if not found:
        raise InputError(f"{path}: holds no results; make some with `gppi run SPEC` or `gppi sweep NAME` first")


def _contents(path: Path) -> tuple[dict[Path, list[Path]], list[Path]]:
    """The results by their folder, less the runs of sweeps; and the manifests of those."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    manifests = [file for file in files if file.name.endswith(SUFFIX)]
    swept = {manifest.parent / RUNS for manifest in manifests}
    folders: dict[Path, list[Path]] = {}
    for file in files:
        if file not in manifests and (file == path or (file.suffix == ".h5" and file.parent not in swept)):
            folders.setdefault(file.parent, []).append(file)
    return folders, manifests


def _drawn(drawings: list[Drawing], warn: Warn) -> Iterator[Path]:
    """In order. Many are drawn by workers, as nearly all the time goes into matplotlib, which uses one core.

    If a worker dies, what is left is drawn here.
    """
    done = 0
    if (jobs := _workers_for(len(drawings))) > 1:
        with suppress(BrokenProcessPool), pool_of(jobs) as pool:
            for files, warnings, has_results in pool.map(_in_worker, drawings):
                drawings[done].has_results = has_results
                done += 1
                for warning in warnings:
                    warn(warning)
                yield from files
    for drawing in drawings[done:]:
        yield from drawing.files(warn)


def _workers_for(folders: int) -> int:
    wanted = folders // _FOLDERS_PER_WORKER
    return min(wanted, usable_cores(), int(machine.memory() / _BYTES_PER_WORKER)) if wanted > 1 else 1


def _in_worker(drawing: Drawing) -> tuple[list[Path], list[str], bool]:
    warnings: list[str] = []
    files = list(drawing.files(warnings.append))
    return files, warnings, drawing.has_results
