"""Finds the runs and sweeps under a path, and writes their figures and tables."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import yaml

from gppi_cli.errors import InputError
from gppi_cli.report import curves
from gppi_cli.report.animation import animation, can_animate
from gppi_cli.report.canvas import save, style, with_warnings
from gppi_cli.report.fields import FieldFigures
from gppi_cli.report.fit import data_and_fit
from gppi_cli.report.statistics import summarise
from gppi_cli.report.tables import write_tables
from gppi_cli.store.files import check_writable, write_whole
from gppi_cli.store.manifest import RUNS, SUFFIX
from gppi_cli.store.result import Stored, read


def report_on(path: Path, out: Path | None, extension: str, warn: Callable[[str], None]) -> Iterator[Path]:
    """Yield each file as it is written. In a folder, a file that cannot be read is named to `warn` and skipped."""
    if not path.exists():
        raise InputError(
            f"{path}: no such file or folder; make results with `gppi run SPEC` or `gppi sweep NAME` first"
        )
    root = path if path.is_dir() else path.parent
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    manifests = [file for file in files if file.name.endswith(SUFFIX)]
    swept = {manifest.parent / RUNS for manifest in manifests}
    folders: dict[Path, list[Path]] = {}
    for file in files:
        if file not in manifests and (file == path or (file.suffix == ".h5" and file.parent not in swept)):
            folders.setdefault(file.parent, []).append(file)
    check_writable(out or root)

    def skip(error: InputError) -> None:
        if not path.is_dir():
            raise error
        warn(f"skipped {error}")

    found = False
    with style():
        for folder, results in folders.items():
            for runs in _comparable(results, skip):
                found = True
                target = (out or root) / folder.relative_to(root)
                if extension == "gif":
                    yield from _animate(runs, target, skip)
                else:
                    yield from _draw_runs(runs, target, extension, len(runs) < len(results))
        for manifest in manifests:
            try:
                table = summarise(manifest)
            except InputError as error:
                skip(error)
                continue
            found, target = True, (out or root) / manifest.parent.relative_to(root)
            for line in table.failures:
                warn(line)
            yield from write_tables(table, target)
            if extension != "gif" and (figure := curves.sweep_curves(table)):
                yield save(figure, target / f"{table.manifest.name}.{extension}")
    if not found:
        raise InputError(f"{path}: holds no results; make some with `gppi run SPEC` or `gppi sweep NAME` first")


def _comparable(results: list[Path], skip: Callable[[InputError], None]) -> list[list[Stored]]:
    """The readable results, in groups whose specs differ only in the solver."""
    groups: dict[str, list[Stored]] = {}
    for path in results:
        try:
            run = read(path)
        except InputError as error:
            skip(error)
        else:
            spec = yaml.safe_load(run.attributes["spec"]) | {"solver": None}
            groups.setdefault(yaml.safe_dump(spec), []).append(run)
    return [sorted(runs, key=lambda run: run.path.stem) for runs in groups.values()]


def _animate(runs: list[Stored], folder: Path, skip: Callable[[InputError], None]) -> Iterator[Path]:
    for run in runs:
        if can_animate(run):
            write_whole(folder / f"{run.path.stem}.gif", animation(run, runs))
            yield folder / f"{run.path.stem}.gif"
        else:
            skip(InputError(f"{run.path}: gif is for two space axes with time; draw this one with --format png"))


def _draw_runs(runs: list[Stored], folder: Path, extension: str, shared: bool) -> Iterator[Path]:
    """`shared` says that other results lie in the same folder, whose figures must not be replaced."""
    for run in runs:
        for suffix, figure in itertools.chain(FieldFigures(run, runs), [("_fit", data_and_fit(run))]):
            if figure:
                yield save(with_warnings(figure, run), folder / f"{run.path.stem}{suffix}.{extension}")
    prefix = f"{runs[0].path.stem}_" * shared
    for name, drawn in (("convergence", curves.convergence(runs)), ("points", curves.points(runs[0]))):
        if drawn:
            yield save(drawn, folder / f"{prefix}{name}.{extension}")
