"""What is drawn over a field: arrows, obstacles, doors, the region where agents stop, and mass on a limit."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.collections import QuadMesh

from gppi_cli.numerics.axes import Array, Axis, mesh
from gppi_cli.report.figures.canvas import COLOURS
from gppi_cli.report.figures.sheet import Sheet

OBSTACLE_COLOUR = "0.55"
_DOOR_COLOUR = COLOURS[1]
_DOOR_POINTS = 801
_HATCHES = "///", "...", "xxx"
# Tracks are drawn up to this length in all, in sides of the map.
_LONGEST_TRACKS = 40.0
# Mass on a limit is pointed out from this share of all agents.
_NOTICEABLE = 1e-4
# About so many arrows are drawn along each axis, none longer than this quantile of the speed.
_ARROWS = 12
_LONGEST_ARROW = 0.9

# For each axis of a result, the number of the node at which a plane cuts it, or a whole slice if it is in the plane.
Plane = tuple[Any, ...]


def plane_axes(plane: Plane) -> list[int]:
    """The positions of the two axes that lie in it."""
    return [i for i, part in enumerate(plane) if isinstance(part, slice)]


def points_on_plane(sheet: Sheet, plane: Plane, nodes: Sequence[Array]) -> Array:
    """The points (count, all axes) with these nodes along the two axes of the plane."""
    within = iter(nodes)
    parts = zip(sheet.run.nodes, plane, strict=True)
    return mesh([next(within) if isinstance(part, slice) else own[[part]] for own, part in parts])


def mark_curve(panel: Any, sheet: Sheet, field: str) -> None:
    """On a plot against the one space axis of a stationary problem."""
    x = sheet.run.nodes[-1]
    space = sheet.run.axes[-1:]
    whole_height = {"transform": panel.get_xaxis_transform(), "linewidth": 0}
    if sheet.population.obstacle:
        panel.fill_between(
            x, 0, 1, np.isnan(sheet.arrays["u"]), color=OBSTACLE_COLOUR, label="obstacle", **whole_height
        )
    for (label, region), colour in zip(sheet.regions.items(), cycle(COLOURS[4:] + COLOURS[2:4])):
        if field != "V":
            panel.fill_between(x, 0, 1, region, color=colour, alpha=0.3, label=label, **whole_height)
    for side in sheet.population.sides:
        door = side.boundary.where
        if side.boundary.absorbs and (not door or door({space[0].name: side.end(space)}) > 0):
            panel.axvline(side.end(space), color=_DOOR_COLOUR, linewidth=3, label="exit")


def mark_limits(panel: Any, sheet: Sheet, shown: Sequence[Axis]) -> None:
    """Says how many agents sit on each constraint, on a plot of the density along the axes `shown`."""
    space = sheet.run.problem.space
    for side in sheet.population.sides:
        share = (sheet.run.summary.get("mass_on_limits") or {}).get(space[side.axis].name, {}).get(side.which, 0.0)
        names = [axis.name for axis in shown]
        if side.boundary.confines and share > _NOTICEABLE and space[side.axis].name in names:
            line = panel.axvline if names.index(space[side.axis].name) == 0 else panel.axhline
            when = " at the end" if sheet.run.problem.timed else ""
            label = f"{share:.2%} of all agents at {side.label(space)}{when}"
            line(side.end(space), color=COLOURS[3], linewidth=3, label=label)


def mark_map(panel: Any, sheet: Sheet, plane: Plane) -> None:
    run = sheet.run
    kept = plane_axes(plane)
    for (label, region), hatch in zip(sheet.regions.items(), cycle(_HATCHES)):
        if region[plane].any():
            across = run.nodes[kept[0]], run.nodes[kept[1]], region[plane].T.astype(float)
            panel.contourf(*across, [0.5, 1.5], colors="none", hatches=[hatch]).set_edgecolor("white")
            panel.fill([], [], facecolor="0.5", edgecolor="white", hatch=hatch, label=label)
    for side in sheet.population.sides:
        position = run.problem.timed + side.axis
        if side.boundary.absorbs and position in kept:
            nodes = [np.linspace(run.axes[i].low, run.axes[i].high, _DOOR_POINTS) for i in kept]
            nodes[kept.index(position)] = np.array([side.end(run.problem.space)])
            points = points_on_plane(sheet, plane, nodes)
            if side.boundary.where:
                points[side.boundary.where.at(run.axes, points) <= 0] = np.nan
            panel.plot(*points[:, kept].T, color=_DOOR_COLOUR, linewidth=4, clip_on=False, solid_capstyle="butt")


def draw_tracks(panel: Any, sheet: Sheet, shown: Sequence[Axis]) -> None:
    """Over a map of two space axes: the first of them, as many as leave the map to be seen."""
    paths = sheet.run.paths
    space = list(sheet.run.axes[sheet.run.problem.timed :])
    if paths is not None and all(axis in space for axis in shown):
        points = paths[:, [space.index(axis) for axis in shown]]
        lengths = np.linalg.norm(np.diff(points, axis=0, prepend=np.nan) / [axis.length for axis in shown], axis=1)
        points = points[np.nancumsum(lengths) <= _LONGEST_TRACKS]
        panel.plot(*points.T, color="white", linewidth=0.3, alpha=0.5, rasterized=True, scalex=False, scaley=False)


def draw_arrows(panel: Any, q: Array, plane: Plane, nodes: Sequence[Array], components: Sequence[int]) -> None:
    """The vector q over a plane of two space axes. Arrows are capped, since the largest are where nobody is."""
    speeds = np.linalg.norm(q, axis=-1)
    cap = np.nanquantile(speeds, _LONGEST_ARROW) or np.nanmax(speeds)
    if not cap > 0:
        return
    rows, columns = (slice(len(part) // (2 * _ARROWS), None, max(1, len(part) // _ARROWS)) for part in nodes)
    arrows = (q[plane] / np.maximum(speeds[plane], cap)[..., None])[rows, columns]
    style = {"scale": 13, "pivot": "middle", "color": "white", "edgecolor": "black", "linewidth": 0.3, "width": 0.008}
    panel.quiver(nodes[0][rows], nodes[1][columns], *(arrows[..., i].T for i in components), **style)


def show_legend(panel: Any, others: Sequence[Any] = ()) -> None:
    """With each label once, also those of `others`. A label is the user's text, even if it starts with _."""
    pairs = [pair for one in (*others, panel) for pair in zip(*one.get_legend_handles_labels(), strict=True)]
    handles = {label: handle for handle, label in pairs}
    if handles:
        is_map = any(isinstance(drawn, QuadMesh) for drawn in panel.collections)
        is_filled = is_map or (panel.collections and not panel.lines)
        # Unless the place is named, matplotlib warns whenever its search takes a second.
        panel.legend(handles.values(), handles, loc="best", frameon=True if is_filled else None)
