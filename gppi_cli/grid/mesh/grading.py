"""Cells that shrink toward the places where u behaves like a square root: constraints, and the edges of doors."""

from dataclasses import dataclass

import numpy as np

from gppi_cli.model.boundaries import Side
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, PerAxis

# At a constraint and at a door, the finest cell as a share of the widest, without and with time. A sweep's work
# grows as its finest cell shrinks.
_AT_CONSTRAINT = {False: 1e-3, True: 0.1}
# On a line without noise it grows far more slowly.
_AT_QUIET_CONSTRAINT = 0.02
_AT_DOOR = {False: 0.05, True: 0.25}
# The share of the axis over which cells grow to their full width.
_CONSTRAINT_REACH = 0.5
_DOOR_REACH = 0.2
# The widths are tabulated at these distances on both sides of each mark.
_OFFSETS = np.geomspace(1e-9, 1, 4000)
# A door's edges are looked for at this many points along each axis of its side, by the dimension of the domain.
_DOOR_POINTS = PerAxis({2: 2**16, 3: 1024})
# A side with more edges than this is left to even cells.
_MAX_EDGES = 8


@dataclass(frozen=True)
class _Mark:
    """A place on the axis rescaled to [0, 1]."""

    place: float
    finest: float
    reach: float


def graded(problem: Problem, axis: int, count: int) -> Array:
    """The edges of `count` cells on [0, 1]. Their width goes as the root of the distance to the nearest mark.

    An edge falls on each mark, so that a door is made of whole faces.
    """
    marks = [mark for side in dict.fromkeys(problem.sides) for mark in _marks(problem, side, axis)]
    if not marks:
        return np.linspace(0, 1, count + 1)
    places = np.add.outer([mark.place for mark in marks], np.concatenate([-_OFFSETS, [0], _OFFSETS]))
    x = np.union1d([0, 1], np.clip(places, 0, 1))
    widths = np.sqrt(
        np.min([np.abs(x - mark.place) / mark.reach + mark.finest**2 for mark in marks], axis=0).clip(max=1)
    )
    cells = np.append(0, np.cumsum(np.diff(x) * 2 / (widths[1:] + widths[:-1])))
    cells *= count / cells[-1]
    exact = np.interp([0, 1, *(mark.place for mark in marks)], x, cells)
    whole, first = np.unique(np.round(exact), return_index=True)
    return np.interp(np.interp(np.arange(count + 1), whole, exact[first]), cells, x)


def _marks(problem: Problem, side: Side, axis: int) -> list[_Mark]:
    end = float(side.outward > 0)
    space = problem.shown_space
    if side.boundary.confines:
        is_quiet = problem.timed and len(space) == 1 and not problem.sampled_viscosity.any()
        finest = _AT_QUIET_CONSTRAINT if is_quiet else _AT_CONSTRAINT[problem.timed]
        return [_Mark(end, finest, _CONSTRAINT_REACH)] if side.axis == axis else []
    if not side.boundary.where or len(space) == 1:
        return []
    count = _DOOR_POINTS[len(space)]
    nodes = [along.centres(count) for along in space]
    nodes[side.axis] = np.array([side.end(space)])
    is_open = side.boundary.where.on(space, nodes) > 0
    if side.axis == axis:
        places = [end] if is_open.any() and not is_open.all() else []
    else:
        anywhere = is_open.any(axis=tuple(i for i in range(len(space)) if i != axis))
        places = ((np.flatnonzero(np.diff(anywhere)) + 1) / count).tolist()
    return [_Mark(place, _AT_DOOR[problem.timed], _DOOR_REACH) for place in places if len(places) <= _MAX_EDGES]
