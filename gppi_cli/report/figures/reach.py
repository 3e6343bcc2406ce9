"""What is drawn over the value of a control problem: its target, where it is 0 or infinite, and a few optimal paths."""

from typing import Any

import numpy as np

from gppi_cli.numerics.axes import Array
from gppi_cli.report.figures.canvas import COLOURS
from gppi_cli.report.figures.marks import Plane, plane_axes, points_on_plane
from gppi_cli.report.figures.sheet import Sheet
from gppi_cli.simulation.tracks import tracks_from

_TARGET_COLOUR = COLOURS[1]
_INFINITE_COLOUR = "0.85"
# A target is outlined from this many points along each axis of the plane.
_TARGET_POINTS = 401
# Paths start at these shares of each axis of the plane. They are uneven, so that none starts on a line of symmetry.
_STARTS = np.array([0.12, 0.42, 0.85])


def mark_curve(panel: Any, sheet: Sheet) -> None:
    """On a plot against the one space axis of a stationary problem."""
    x = sheet.run.nodes[-1]
    style = {"transform": panel.get_xaxis_transform(), "linewidth": 0}
    if sheet.population.target:
        is_inside = sheet.population.has_arrived(sheet.run.axes, x[:, None])
        panel.fill_between(x, 0, 1, is_inside, color=_TARGET_COLOUR, alpha=0.3, label="target", **style)
    if (is_infinite := np.isposinf(sheet.arrays["u"])).any():
        panel.fill_between(x, 0, 1, is_infinite, color=_INFINITE_COLOUR, label="u is infinite", **style)


def mark_map(panel: Any, sheet: Sheet, plane: Plane, is_value: bool) -> None:
    run, one = sheet.run, sheet.population
    u = sheet.arrays["u"][plane]
    kept = plane_axes(plane)
    across = [run.nodes[i] for i in kept]
    if np.isposinf(u).any():
        panel.contourf(*across, np.isposinf(u).T.astype(float), [0.5, 1.5], colors=[_INFINITE_COLOUR])
        panel.fill([], [], facecolor=_INFINITE_COLOUR, label="u is infinite")
    if one.target:
        fine = [np.linspace(run.axes[i].low, run.axes[i].high, _TARGET_POINTS) for i in kept]
        is_inside = one.has_arrived(run.axes, points_on_plane(sheet, plane, fine)).reshape(_TARGET_POINTS, -1)
        _outline(panel, fine, 0.5 - is_inside, _TARGET_COLOUR, "target")
    if not is_value or run.problem.game or not _is_about_reaching(sheet):
        return
    _outline(panel, across, u, "black", "u = 0")
    if not run.problem.timed or plane[0] == 0:
        _draw_paths(panel, sheet, plane, kept)


def _is_about_reaching(sheet: Sheet) -> bool:
    one = sheet.population
    has_noise = sheet.run.problem.sampled_viscosity[sheet.index].any()
    return bool(one.target or one.controls.opponent or one.opponent_stopping_cost or not has_noise)


def _outline(panel: Any, nodes: list[Array], values: Array, colour: str, label: str) -> None:
    """The edge of the set on which the values are negative, if it has one."""
    if (values < 0).any() and (values > 0).any():
        panel.contour(*nodes, np.ma.masked_invalid(values).T, [0.0], colors=[colour], linewidths=1.2)
        panel.plot([], [], color=colour, linewidth=1.2, label=label)


def _draw_paths(panel: Any, sheet: Sheet, plane: Plane, kept: list[int]) -> None:
    """They start in the plane, and are projected on it."""
    axes = [sheet.run.axes[i] for i in kept]
    starts = points_on_plane(sheet, plane, [axis.low + axis.length * _STARTS for axis in axes])
    limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    with np.errstate(all="ignore"):
        tracks = tracks_from(sheet.run.solution, sheet.index, starts)
    for track in (track[:, kept] for track in tracks):
        wraps = np.abs(np.diff(track, axis=0)) > [axis.length / 2 if axis.periodic else np.inf for axis in axes]
        broken = np.insert(track, np.flatnonzero(wraps.any(axis=1)) + 1, np.nan, axis=0)
        panel.plot(
            *broken.T, "-o", color=COLOURS[3], linewidth=0.9, markersize=2.5, markevery=[0], label="optimal paths"
        )
    panel.set(**limits)
