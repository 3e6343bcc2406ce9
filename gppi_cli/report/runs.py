"""The figures of the results that lie in one folder."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np
import yaml

from gppi_cli.errors import InputError
from gppi_cli.report.figures import curves
from gppi_cli.report.figures.animation import animation, can_animate
from gppi_cli.report.figures.canvas import save, style, with_warnings
from gppi_cli.report.figures.fields import FieldFigures
from gppi_cli.report.figures.fit import data_and_fit
from gppi_cli.report.figures.functions import function_figures
from gppi_cli.report.figures.responses import responses_figure
from gppi_cli.report.figures.slices import has_slices, slice_figures
from gppi_cli.spec.schema import StrategyName
from gppi_cli.store.files import write_whole
from gppi_cli.store.result import Stored, read

_FIGURE_TYPES = (".png", ".pdf", ".svg", ".gif")
_SHARED_FIGURES = ("convergence", "points")
_FIGURE_NAMES = (*_SHARED_FIGURES, *get_args(StrategyName))


@dataclass
class Drawing:
    """Of `results`, into the folder `target`. If it `is_whole` they are all of their folder, and not one named file."""

    results: list[Path]
    target: Path
    extension: str
    is_whole: bool
    #: Whether any of them could be read, which is known once the files are written.
    has_results: bool = False

    def files(self, warn: Callable[[str], None]) -> Iterator[Path]:
        """Yield each as it is written."""

        def skip(error: InputError) -> None:
            if not self.is_whole:
                raise error
            warn(f"skipped {error}")

        groups = _comparable(self.results, skip)
        self.has_results = bool(groups)
        if len(groups) > 1:
            folder = self.results[0].parent
            listed = "; ".join(", ".join(run.path.name for run in runs) for runs in groups)
            warn(f"{folder}: these differ in their problem or their data, and are drawn apart: {listed}")
        written: set[Path] = set()
        with style():
            for runs in groups:
                if self.extension == "gif":
                    files = _animate(runs, self.target, skip)
                else:
                    files = _draw_runs(runs, self.target, self.extension, shared=len(runs) < len(self.results))
                for file in files:
                    written.add(file)
                    yield file
        if groups and (stale := _stale(self.target, [run for runs in groups for run in runs], written, self.is_whole)):
            warn(f"{self.target}: these figures are of earlier results, and were not redrawn: {', '.join(stale)}")


def _comparable(results: list[Path], skip: Callable[[InputError], None]) -> list[list[Stored]]:
    """The readable results, in groups whose specs differ only in the solver, and whose data are the same."""
    groups: dict[tuple[str, bytes], list[Stored]] = {}
    for path in results:
        try:
            run = read(path)
        except InputError as error:
            skip(error)
        else:
            spec = yaml.safe_load(run.attributes["spec"]) | {"solver": None}
            groups.setdefault((yaml.safe_dump(spec), _digest_of_data(run)), []).append(run)
    return [sorted(runs, key=lambda run: run.path.stem) for runs in groups.values()]


def _digest_of_data(run: Stored) -> bytes:
    """A file may have changed between two runs of one spec. Rounding may differ between them, and does not count."""
    parts = [group.arrays[name] for group in run.observations.values() for name in ("points", "widths", "values")]
    if "given" in run.model.groups:
        parts += run.model.groups["given"].arrays.values()
    return hashlib.sha256(b"".join(part.astype(np.float32).tobytes() for part in parts)).digest()


def _stale(folder: Path, runs: list[Stored], written: set[Path], is_whole: bool) -> list[str]:
    """Figures not just `written` that are older than their result or, if the folder `is_whole`, have none."""
    newest = max(run.path.stat().st_mtime for run in runs)
    stale = []
    for file in sorted(set(folder.glob("*.*")) - written):
        stem = file.stem.partition("_")[0]
        result = next((run.path for run in runs if run.path.stem == stem), None)
        is_named_as_ours = is_whole and stem.partition(".")[0] in _FIGURE_NAMES
        if file.suffix not in _FIGURE_TYPES or not (result or is_named_as_ours):
            continue
        is_orphan = not result and stem not in _SHARED_FIGURES
        if is_orphan or file.stat().st_mtime < (result.stat().st_mtime if result else newest):
            stale.append(file.name)
    return stale


def _animate(runs: list[Stored], folder: Path, skip: Callable[[InputError], None]) -> Iterator[Path]:
    for run in runs:
        if can_animate(run):
            write_whole(folder / f"{run.path.stem}.gif", animation(run, runs))
            yield folder / f"{run.path.stem}.gif"
        else:
            skip(InputError(f"{run.path}: gif is for two space axes with time; draw this one with --format png"))


def _draw_runs(runs: list[Stored], folder: Path, extension: str, shared: bool) -> Iterator[Path]:
    """`shared` says that other results lie in the same folder, whose figures must not be replaced."""
    gridded = [run for run in runs if not has_slices(run)]
    for run in runs:
        fields = slice_figures(run) if has_slices(run) else FieldFigures(run, gridded)
        others = [("_fit", data_and_fit(run)), ("_responses", responses_figure(run))]
        for suffix, figure in itertools.chain(fields, others, function_figures(run)):
            if figure:
                yield save(with_warnings(figure, run), folder / f"{run.path.stem}{suffix}.{extension}")
    prefix = f"{runs[0].path.stem}_" if shared else ""
    for name, drawn in (("convergence", curves.convergence(runs)), ("points", curves.points(runs[0]))):
        if drawn:
            yield save(drawn, folder / f"{prefix}{name}.{extension}")
