"""What an event does to an agent, and what it changes its value by on average."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.model.terms import Jump, Term, Transition
from gppi_cli.numerics.axes import Array, corners

# The bins of the size of a jump, for the mean of u after it.
_BINS = 128


class AfterEvent(NamedTuple):
    """The populations and the points of agents just after an event, and whom it has taken away."""

    population: Array | int
    points: Array
    is_gone: Array


def after_event(problem: Problem, index: int, term: Term, points: Array, random: Generator) -> AfterEvent:
    if isinstance(term, Jump):
        sizes = term.size.drawn(len(points), random) if term.size else np.zeros(len(points))
        ends = term.landings(problem.axes, points, sizes)
        ends = np.where(np.isfinite(ends), ends, points)
        return AfterEvent(index, *_through_sides(problem, index, ends)[:2])
    if isinstance(term, Transition) and term.target is not None:
        is_blocked = problem.populations[term.target].blocks(problem.axes, points)
        return AfterEvent(np.where(is_blocked, index, term.target), points, np.zeros(len(points), dtype=bool))
    return AfterEvent(index, points, np.ones(len(points), dtype=bool))


def value_after(solution: Solution, index: int, term: Term, points: Array) -> Array:
    """The mean of u just after it, or what the agent pays if it ends the run."""
    problem = solution.problem
    if isinstance(term, Jump):
        _, sizes, chances = term.rule(_BINS)
        ends = term.landings(problem.axes, points[:, None], sizes).reshape(-1, points.shape[1])
        ends, is_gone, paid = _through_sides(problem, index, ends)
        known = np.clip(np.nan_to_num(ends), *corners(problem.axes))
        values = np.where(is_gone, paid, solution.at(problem.populations[index].u, known))
        return np.asarray(values.reshape(len(points), -1) @ chances)
    if not isinstance(term, Transition):
        return term.parts[0].at(problem.axes, points)
    return np.zeros(len(points)) if term.target is None else solution.at(problem.populations[term.target].u, points)


def _through_sides(problem: Problem, index: int, ends: Array) -> tuple[Array, Array, Array]:
    """The places held within the sides that are not open, which of them were beyond an exit, and what that costs."""
    one = problem.populations[index]
    ends = ends.copy()
    is_gone = np.zeros(len(ends), dtype=bool)
    paid = np.zeros(len(ends))
    for side in (side for side in one.sides if not side.boundary.is_artificial):
        column = ends[:, problem.timed + side.axis]
        end = side.end(problem.space)
        is_beyond = side.outward * (column - end) > 0
        column[is_beyond] = end
        if side.boundary.absorbs:
            paid = np.where(is_beyond & ~is_gone, one.exit_cost(side).at(problem.axes, ends), paid)
            is_gone |= is_beyond
    return ends, is_gone, paid
