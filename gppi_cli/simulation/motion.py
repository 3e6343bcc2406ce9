"""What each term does to an agent who follows a solved policy q:

    dX_i = drift_i(X, q) dt + sqrt(2 viscosity_i(X, q)) dW_i,  and a switch to population j at its rate.

Only q and the crowd come from the solution. All else is the spec's own formulas, at the agent's own place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.crowd import LEAST_DENSITY, Density
from gppi_cli.model.solution import Solution
from gppi_cli.model.terms import Switching
from gppi_cli.numerics.axes import Array

# A series for a density is read as at least this share of an even one, since it dips below 0 where it is empty.
_EMPTY = 1e-12

# Given a population's number, points, the controls and the crowd there by name, and the rates of switching, it
# returns further figures (count, any) that are to be known of each agent.
Meter = Callable[[int, Array, dict[str, Array], Array], Array]


class Motion(NamedTuple):
    """`drift` and `viscosity` are (agents, space axes), `rates` (agents, populations), and `readings` a meter's."""

    drift: Array
    viscosity: Array
    rates: Array
    readings: Array


def motion_at(solution: Solution, populations: Array, points: Array, meter: Meter | None = None) -> Motion:
    """Of at least one agent."""
    groups = [np.flatnonzero(populations == index) for index in np.unique(populations)]
    parts = [_of_population(solution, int(populations[own[0]]), points[own], meter) for own in groups]
    order = np.argsort(np.concatenate(groups))
    return Motion(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def cell_widths(solution: Solution, points: Array) -> Array:
    """Those (count, all axes) of the cells and time steps that hold the points; 0 for a solution without cells."""
    if not isinstance(solution, CellSolution):
        return np.zeros(points.shape)
    every = [solution.cells.times] * solution.problem.timed + list(solution.cells.edges)
    widths = [np.diff(edges)[np.searchsorted(edges[1:-1], x)] for edges, x in zip(every, points.T, strict=True)]
    return np.column_stack(widths)


def crowd_seen(solution: Solution, points: Array) -> dict[str, Array]:
    problem, crowd = solution.problem, solution.crowd_at(points)
    densities = [variable.name for variable in problem.crowd if isinstance(variable, Density)]
    least = LEAST_DENSITY if isinstance(solution, CellSolution) else _EMPTY / problem.volume
    return crowd | {name: np.maximum(crowd[name], least) for name in densities}


def _of_population(solution: Solution, index: int, points: Array, meter: Meter | None) -> Motion:
    problem = solution.problem
    one, axes = problem.populations[index], problem.axes
    # A margin is all that is known beyond an open side. Without one the solution is exact there.
    known = points if axes == problem.shown else np.clip(points, *np.transpose([(a.low, a.high) for a in axes]))
    controls = _finite(solution.controls(index, known))
    values = dict(zip(one.controls.names, controls.T, strict=True))
    if meter or any(formula.names & {variable.name for variable in problem.crowd} for formula in one.moving):
        values |= crowd_seen(solution, known)
    viscosity = np.column_stack([part.at(axes, points, **values) for part in one.viscosity])
    drift = controls if one.hamiltonian else np.column_stack([part.at(axes, points, **values) for part in one.drift])
    rates = np.zeros((len(points), len(problem.populations)))
    for switch in (term for term in one.terms if isinstance(term, Switching)):
        is_free = ~problem.populations[switch.target or 0].blocks(axes, points)
        rates[:, switch.target] = np.maximum(_finite(switch.rate.at(axes, points)), 0) * is_free
    readings = meter(index, points, values, rates) if meter else np.zeros((len(points), 0))
    return Motion(_finite(drift), np.maximum(_finite(viscosity), 0), rates, readings)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
