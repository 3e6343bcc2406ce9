"""What each term does to an agent who follows a solved policy q:

    dX_i = drift_i(X, q) dt + sqrt(2 viscosity_i(X, q)) dW_i,  and each event at its rate.

An event is a switch, a jump, a death, or in a game a stop. The dW_i may be correlated.

Only q and the crowd come from the solution. All else is the spec's own formulas, at the agent's own place.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.crowd import LEAST_DENSITY, density_names
from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.model.terms import Stopping, Term, Transition
from gppi_cli.numerics.axes import Array, columns, corners
from gppi_cli.numerics.iteration.packing import concatenated

# A series for a density is read as at least this share of an even one, since it dips below 0 where it is empty.
_EMPTY = 1e-12

# Given a population's number, points, the controls and the crowd there by name, and the rates of its events, it
# returns further figures (count, any) that are to be known of each agent.
Meter = Callable[[int, Array, dict[str, Array], Array], Array]


class Motion(NamedTuple):
    """`drift` and `viscosity` are (agents, space axes), and `readings` a meter's.

    `rates` are those of each agent's own `events_of`, and `covariance` the a_ij of every pair of axes, if any has one.
    """

    drift: Array
    viscosity: Array
    rates: Array
    covariance: Array
    readings: Array


def events_of(problem: Problem, index: int) -> list[Term]:
    one = problem.populations[index]
    stops = [term for term in one.terms if isinstance(term, Stopping) and problem.game]
    return [*(term for term in one.transitions if term.moves_mass), *stops]


def correlated_pairs(problem: Problem) -> list[tuple[int, int]]:
    return sorted({pair for one in problem.populations for pair in one.correlations})


def motion_at(solution: Solution, populations: Array, points: Array, meter: Meter | None = None) -> Motion:
    """Of at least one agent."""
    groups = [np.flatnonzero(populations == index) for index in np.unique(populations)]
    parts = [_of_population(solution, int(populations[own[0]]), points[own], meter) for own in groups]
    order = np.argsort(np.concatenate(groups))
    return Motion(*(column[order] for column in concatenated(parts)))


def cell_widths(solution: Solution, points: Array) -> Array:
    """Those (count, all axes) of the cells and time steps that hold the points; 0 for a solution without cells."""
    if not isinstance(solution, CellSolution):
        return np.zeros(points.shape)
    cells = solution.cells
    every = (cells.times, *cells.edges) if solution.problem.timed else cells.edges
    widths = [np.diff(edges)[np.searchsorted(edges[1:-1], x)] for edges, x in zip(every, points.T, strict=True)]
    return np.column_stack(widths)


def crowd_seen(solution: Solution, points: Array) -> dict[str, Array]:
    problem = solution.problem
    crowd = solution.crowd_at(points)
    least = LEAST_DENSITY if isinstance(solution, CellSolution) else _EMPTY / problem.volume
    return crowd | {name: np.maximum(crowd[name], least) for name in density_names(problem.crowd)}


def _known(solution: Solution, points: Array) -> Array:
    """A margin is all that is known beyond an open side. Without one the solution is exact there."""
    axes = solution.problem.axes
    return points if axes == solution.problem.shown else np.clip(points, *corners(axes))


def choices_at(solution: Solution, index: int, points: Array, with_crowd: bool) -> dict[str, Array]:
    """The controls by name, less their singular parts, and the crowd if it is wanted or the motion reads it."""
    problem = solution.problem
    known = _known(solution, points)
    one = problem.populations[index]
    pairs = zip(one.controls.members, _finite(solution.controls(index, known)).T, strict=True)
    values = {control.name: control.idle(own) if control.is_singular else own for control, own in pairs}
    if with_crowd or any(formula.names & {variable.name for variable in problem.crowd} for formula in one.moving):
        values |= crowd_seen(solution, known)
    return values


def _of_population(solution: Solution, index: int, points: Array, meter: Meter | None) -> Motion:
    problem = solution.problem
    values = choices_at(solution, index, points, bool(meter))
    one = problem.populations[index]
    axes = problem.axes

    def evaluated(formulas: Sequence[Formula]) -> Array:
        return _finite(columns([part.at(axes, points, **values) for part in formulas], len(points)))

    drift = np.column_stack([values[name] for name in one.controls.names]) if one.hamiltonian else evaluated(one.drift)
    covariance = evaluated([one.correlations.get(pair, ZERO) for pair in correlated_pairs(problem)])
    rates = np.zeros((len(points), max(1, *(len(events_of(problem, k)) for k in range(len(problem.populations))))))
    for column, term in enumerate(events_of(problem, index)):
        if isinstance(term, Transition):
            is_free = term.target is None or ~problem.populations[term.target].blocks(axes, points)
            rates[:, column] = np.maximum(evaluated([term.rate])[:, 0], 0) * is_free
        else:
            rates[:, column] = np.maximum(solution.at(one.field("stopping_rate"), _known(solution, points)), 0)
    readings = meter(index, points, values, rates) if meter else np.zeros((len(points), 0))
    return Motion(drift, np.maximum(evaluated(one.viscosity), 0), rates, covariance, readings)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
