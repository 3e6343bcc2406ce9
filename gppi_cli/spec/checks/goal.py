"""Whether the agents can get from their initial density to a `terminal_density`.

Each check is Hall's condition (1935) on some family of sets: no set may ask for more mass than can reach it.
"""

import numpy as np

from gppi_cli.model.formulas.enclosure import enclose
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, PerAxis, corners, mesh, place_of
from gppi_cli.numerics.intervals import EVERYTHING, Interval
from gppi_cli.numerics.rounding import TINY
from gppi_cli.spec.document import Document
from gppi_cli.spec.keys.population import key_of

# The densities are weighed in so many boxes along each axis, by dimension.
_BOXES = PerAxis({1: 1024, 2: 256, 3: 48, 4: 16})
# A shortfall counts from this share of the mass, which is above the error of those boxes.
_SHORTFALL = 0.02


def check_goals(problem: Problem, document: Document) -> None:
    for index, one in enumerate(problem.populations):
        if not one.terminal_density:
            continue
        key = key_of(document, one.name, "terminal_density")
        if problem.group_of(index).mass is None or len(problem.group_of(index).members) > 1:
            raise document.error(
                key, "needs a mass that is kept, and so no exit, death, stopping, inflow or switch; use terminal_cost"
            )
        start, goal = (_shares(problem, density) for density in (one.initial_density, one.terminal_density))
        if fault := _walled_off(problem, one, start, goal) or _too_far(problem, one, start, goal):
            raise document.error(key, f"cannot be reached: {fault}")


def _centres(problem: Problem) -> list[Array]:
    return [axis.centres(_BOXES[len(problem.space)]) for axis in problem.space]


def _shares(problem: Problem, density: Formula) -> Array:
    values = np.maximum(density.on(problem.space, _centres(problem)), 0.0)
    return np.asarray(values / (values.sum() + TINY))


def _walled_off(problem: Problem, one: Population, start: Array, goal: Array) -> str | None:
    """An obstacle may cut the box into rooms, each of which keeps its mass."""
    if not one.obstacle:
        return None
    from scipy.ndimage import label  # slow to import

    centres = _centres(problem)
    rooms = label(one.obstacle.on(problem.space, centres) <= 0, np.ones((3,) * start.ndim))[0]
    for i, axis in enumerate(problem.space):
        if axis.periodic:
            _join_across_ends(rooms, i)
    had, wanted = (np.bincount(rooms.ravel(), shares.ravel()) for shares in (start, goal))
    room = int(np.argmax(wanted - had))
    if wanted[room] - had[room] <= _SHORTFALL:
        return None
    place = place_of(problem.space, mesh(centres)[np.argmax(goal * (rooms == room))])
    return (
        f"the obstacle walls off the room around {place}, where {wanted[room]:.0%} of the agents must end and "
        f"{had[room]:.0%} start; open a way"
    )


def _join_across_ends(rooms: Array, position: int) -> None:
    """Gives one number to rooms that meet where a periodic axis wraps around. The obstacle has the number 0."""
    while True:
        ends = rooms.take([0, -1], position)
        lower, higher = ends.min(axis=position), ends.max(axis=position)
        is_apart = (lower > 0) & (higher > lower)
        if not is_apart.any():
            return
        rooms[rooms == higher[is_apart].flat[0]] = lower[is_apart].flat[0]


def _too_far(problem: Problem, one: Population, start: Array, goal: Array) -> str | None:
    """Without noise along an axis, the bounds of the drift say from where each stretch of it can be reached."""
    for i, axis in enumerate(problem.space):
        slowest, fastest = _speeds(problem, one, i)
        if one.viscosity[i].tree != 0.0 or not (np.isfinite(slowest) or np.isfinite(fastest)):
            continue
        edges = np.linspace(axis.low, axis.high, start.shape[i] + 1)
        others = tuple({*range(start.ndim)} - {i})
        had, wanted = (np.append(0, np.cumsum(shares.sum(axis=others))) for shares in (start, goal))
        # Those who are held up at an end may have come from nearer by.
        moves = np.array([fastest, slowest]) if axis.periodic else np.array([max(fastest, 0), min(slowest, 0)])
        origins = edges - problem.axes[0].length * moves[:, None] + np.array([[-1], [1]]) * (edges[1] - edges[0])
        turns = np.floor((origins - axis.low) / axis.length) if axis.periodic else np.zeros(origins.shape)
        with np.errstate(invalid="ignore"):
            first, last = turns + np.interp(origins - np.nan_to_num(turns) * axis.length, edges, had)
            shortfalls = np.triu(np.nan_to_num((wanted - wanted[:, None]) - (last - first[:, None])), 1)
        # Of the stretches [low, high] that fall about as far short as any, the first is named.
        low, high = np.unravel_index(np.argmax(shortfalls > shortfalls.max() - _SHORTFALL / 10), shortfalls.shape)
        if shortfalls.max() > _SHORTFALL:
            return (
                f"{wanted[high] - wanted[low]:.0%} of the agents must end at {axis.name} in [{edges[low]:.3g}, "
                f"{edges[high]:.3g}], and at speeds from {slowest:.3g} to {fastest:.3g} only "
                f"{last[high] - first[low]:.0%} get there in time; lengthen the horizon, or widen the controls"
            )
    return None


def _speeds(problem: Problem, one: Population, i: int) -> tuple[float, float]:
    """Sure bounds on the drift along an axis, wherever agents can go."""
    bound = one.controls.bound or np.inf
    if one.hamiltonian:
        return -bound, bound
    free: dict[str, Interval | float] = dict.fromkeys(problem.typical(one), EVERYTHING)
    for control in one.controls.members:
        free[control.name] = Interval(np.array(max(control.low, -bound)), np.array(min(control.high, bound)))
    box = corners(problem.axes)
    for side in (side for side in one.sides if side.boundary.is_artificial):
        box[int(side.outward > 0), 1 + side.axis] = side.outward * np.inf
    low, high = enclose(one.drift[i], problem.axes, Interval(box[:1], box[1:]), **free)
    return float(np.min(low)), float(np.max(high))
