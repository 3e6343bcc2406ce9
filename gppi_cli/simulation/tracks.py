"""The whole paths of a few agents who follow the policy, to draw."""

import numpy as np

from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, at_times
from gppi_cli.simulation.walker import Walker
from gppi_cli.simulation.walls import GOES_ON

# A path has at most this many steps, which at this fineness cross the box several times.
_STEPS = 400
_FINENESS = 0.5


def tracks_from(solution: Solution, index: int, starts: Array) -> list[Array]:
    """For each of `starts` (count, axes) from which a run has a finite cost, its points (steps, axes)."""
    problem = solution.problem
    one = solution.problem.populations[index]
    starts = starts[~one.has_no_run(problem.axes, starts) & np.isfinite(solution.at(one.u, starts))]
    if not len(starts):
        return []
    walker = Walker(solution, np.random.default_rng(0), _FINENESS)
    clocks = starts[:, 0].copy() if problem.timed else np.zeros(len(starts))
    agents = walker.placed(np.full(len(starts), index), starts, clocks)
    end = problem.axes[0].high if problem.timed else _STEPS * walker.usual_step(agents)
    agents = agents._replace(ends=np.full(len(starts), end if np.isfinite(end) else 0.0))
    tracks = [[x] for x in starts]
    for _ in range(_STEPS):
        agents = agents.rows(agents.clocks < agents.ends)
        if not len(agents.ids):
            break
        step = walker.step(agents)
        for number, point in zip(agents.ids, step.agents.points, strict=True):
            tracks[number].append(point)
        agents = step.agents.rows(step.fates == GOES_ON)
    return [np.array(track) for track in tracks]


def paths_from(solution: Solution, starts: Array, count: int) -> tuple[Array, Array]:
    """So many even times, and the points (agents, times, axes) of agents from `starts` (agents, space axes)."""
    problem = solution.problem
    clocks = np.zeros(len(starts))
    walker = Walker(solution, np.random.default_rng(0), _FINENESS)
    agents = walker.placed(clocks.astype(int), at_times(problem.timed, clocks, starts), clocks)
    end = problem.axes[0].high if problem.timed else _STEPS * walker.usual_step(agents)
    times = np.linspace(0, end if np.isfinite(end) else 1.0, count)
    paths = np.full((len(starts), count, len(problem.axes)), np.nan)
    for k, time in enumerate(times):
        agents = walker.walked(agents._replace(ends=np.full(len(agents.ids), time)), _STEPS)
        paths[agents.ids, k] = agents.points
    return times, paths
