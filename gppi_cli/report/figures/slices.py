"""Figures of a result in many axes: slices through the centre of the box, and the paths of controlled agents."""

from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from gppi_cli.numerics.axes import Array, from_unit
from gppi_cli.report.figures.canvas import heading, panels
from gppi_cli.simulation.tracks import paths_from
from gppi_cli.store.result import Stored

# So many agents are followed, and drawn at so many times.
_AGENTS, _TIMES = 3, 101


def has_slices(run: Stored) -> bool:
    return "slices" in run.model.groups


def slice_figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    """(suffix of the file's name, figure)."""
    yield "", _slices(run)
    yield "_paths", _paths(run)


def _draw_lines(panel: Any, across: Array, lines: Array, names: list[str], has_legend: bool) -> None:
    """Their colours run through a map, so that neighbours in a vector look alike."""
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.95, len(names)))
    for line, name, colour in zip(lines, names, colours, strict=True):
        panel.plot(across, line, color=colour, linewidth=1, label=f" {name}")
    if has_legend:
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(names) // 11)


def _slices(run: Stored) -> Figure:
    """At the first time. The policy is drawn as its one control, or as the norm of all."""
    problem, first = run.problem, (0,) * run.problem.timed
    controls, lines = problem.populations[0].controls, run.model.groups["slices"].arrays
    names, label = (controls.names if controls.named else ["q"]), f"policy {controls.names[0]}"
    figure, grid = panels(heading(run) + ", at t = 0" * problem.timed, 2, 2, (3.6, 2.7))
    shapes = [len(nodes) for nodes in run.nodes[problem.timed :][:2]], lines["place"].shape
    views = []
    for arrays, shape in zip((run.root.arrays, lines), shapes, strict=True):
        policy = np.concatenate([arrays[name][first].reshape(*shape, -1) for name in names], axis=-1)
        size = policy[..., 0] if len(controls) == 1 else np.linalg.norm(policy, axis=-1)
        views.append((arrays["u"][first].reshape(shape), size))
    titles = "u", label if len(controls) == 1 else "norm of the policy"
    for k, (row, title, plane, along) in enumerate(zip(grid, titles, *views, strict=True)):
        image = row[0].pcolormesh(*run.nodes[problem.timed :][:2], plane.T, shading="nearest", rasterized=True)
        figure.colorbar(image, ax=row[0])
        row[0].set(title=f"{title}, in a plane through the centre", xlabel=problem.space[0].name)
        row[0].set(ylabel=problem.space[1].name)
        _draw_lines(row[1], np.linspace(0, 1, along.shape[1]), along, [axis.name for axis in problem.space], not k)
        row[1].set(title=f"{title}, along each axis", xlabel="share of the axis")
    return figure


def _paths(run: Stored) -> Figure:
    problem = run.problem
    starts = from_unit(problem.space, np.random.default_rng(0).random((_AGENTS, len(problem.space))))
    with np.errstate(all="ignore"):
        times, paths = paths_from(run.solution, starts, _TIMES)
    figure, grid = panels(heading(run) + ", controlled paths from random starts", 2, _AGENTS)
    names = [axis.name for axis in problem.space], list(problem.populations[0].controls.names)
    for k, path in enumerate(paths):
        for panel, lines, own, label in zip(
            grid[:, k],
            (path[:, problem.timed :].T, run.solution.controls(0, path).T),
            names,
            ("state", "control"),
            strict=True,
        ):
            _draw_lines(panel, times, lines, own, k == _AGENTS - 1)
            panel.set(xlabel="t", ylabel=label)
    return figure
