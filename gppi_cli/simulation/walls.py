"""What the sides of the domain, and obstacles, do to an agent's step."""

import numpy as np
from numpy.random import Generator

from gppi_cli.model.boundaries import Side
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, wrapped

# The slope of an obstacle's formula is a difference over this share of each axis.
_DIFFERENCE = 1e-5


def through_walls(
    problem: Problem, population: Population, starts: Array, ends: Array, variances: Array, random: Generator
) -> tuple[Array, Array]:
    """Where steps (agents, all axes) really end, and which agents are still there. `variances` are the steps' own."""
    ends, stays = ends.copy(), np.ones(len(ends), dtype=bool)
    for side in population.sides:
        if side.boundary.is_artificial:
            continue
        column, edge = problem.timed + side.axis, side.end(problem.shown[problem.timed :])
        before, after = (side.outward * (edge - points[:, column]) for points in (starts, ends))
        if side.boundary.absorbs:
            # A path may touch the exit between its ends: this is the chance of that for a Brownian bridge.
            touch = np.exp(-2 * np.maximum(before * after, 0) / (variances[:, side.axis] + 1e-300))
            stays &= ~((random.random(len(ends)) < touch) & _is_door(problem, side, (starts + ends) / 2, edge))
        # A wall mirrors what noise carries past it, and only stops what drifts into it.
        is_mirrored = (variances[:, side.axis] > 0) & (not side.boundary.confines)
        ends[:, column] = np.where(after < 0, edge + side.outward * after * is_mirrored, ends[:, column])
    return _around_obstacle(problem, population, starts, wrapped(problem.shown, ends)), stays


def _is_door(problem: Problem, side: Side, points: Array, edge: float) -> Array | bool:
    if side.boundary.where is None:
        return True
    points[:, problem.timed + side.axis] = edge
    return side.boundary.where.at(problem.axes, points) > 0


def _around_obstacle(problem: Problem, population: Population, starts: Array, ends: Array) -> Array:
    """A step into it is mirrored at its surface. Where its formula has no slope, the step keeps what it can by axis."""
    if population.obstacle is None:
        return ends
    axes, obstacle = problem.axes, population.obstacle
    hit = np.flatnonzero(population.blocks(axes, ends) | population.blocks(axes, _halfway(problem, starts, ends)))
    points, steps = ends[hit], _DIFFERENCE * np.diag([axis.length for axis in axes])
    depths = obstacle.at(axes, points)
    slopes = np.column_stack([(obstacle.at(axes, points + step) - depths) / step.sum() for step in steps])
    mirrored = points - 2 * slopes * (depths / (np.sum(slopes**2, axis=1) + 1e-300))[:, None]
    sliding = starts[hit].copy()
    sliding[:, : problem.timed] = points[:, : problem.timed]
    for column in range(problem.timed, len(axes)):
        trial = sliding.copy()
        trial[:, column] = points[:, column]
        is_blocked = population.blocks(axes, trial) | population.blocks(axes, _halfway(problem, sliding, trial))
        sliding = np.where(is_blocked[:, None], sliding, trial)
    is_near = np.linalg.norm(mirrored - starts[hit], axis=1) <= np.linalg.norm(points - starts[hit], axis=1)
    is_outside = np.any([axis.outside(x) for axis, x in zip(problem.shown, mirrored.T, strict=True)], axis=0)
    is_good = is_near & (depths > 0) & ~is_outside & ~population.blocks(axes, mirrored)
    ends[hit] = np.where(is_good[:, None], mirrored, sliding)
    return ends


def _halfway(problem: Problem, starts: Array, ends: Array) -> Array:
    lengths = np.array([axis.length if axis.periodic else np.inf for axis in problem.axes])
    return np.where(np.abs(ends - starts) > lengths / 2, ends, (starts + ends) / 2)
