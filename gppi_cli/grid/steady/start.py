"""The first u of a stationary problem: the value of the model's first policy, since a flat u may have no best one."""

import numpy as np
from scipy import sparse

from gppi_cli.grid.chain.generator import value_generator
from gppi_cli.grid.chain.kushner_dupuis import weights_of
from gppi_cli.grid.chain.local import Local, Rates
from gppi_cli.grid.chain.nonlocal_terms import together
from gppi_cli.grid.steady.equations import State, Steady
from gppi_cli.model.margins import homing_drift
from gppi_cli.model.pointwise import agent_functions
from gppi_cli.numerics.axes import Array, columns

# The first policy is evaluated with this many times the viscosity, so that every cell hears of every other.
_FIRST_FACTOR = 10.0


def first_value(grid: Steady, state: State) -> State:
    """Under the crowd of the state."""
    places = grid.places(grid.readable(grid.crowd(state)))
    rates, costs = zip(*(_first_chain(grid, place) for place in places), strict=True)
    discounts = np.repeat([_stand_in_discount(grid, place) for place in places], grid.cells.size)
    matrix = sparse.diags_array(discounts) - value_generator(places, rates).matrix(grid.numbering)
    return grid.evaluated(state, matrix, np.stack(costs))


def _first_chain(grid: Steady, place: Local) -> tuple[Rates, Array]:
    """The rates of one population under its first policy, and all that it then pays per unit of time."""
    problem, one, shape = grid.problem, place.population, grid.cells.shape
    points = grid.cells.points.reshape(-1, len(shape))
    agent = agent_functions(problem)[place.index]
    crowd = columns([place.values[variable.name] + np.zeros(shape) for variable in problem.crowd], len(points))
    action = agent.first_action(points, crowd, homing_drift(problem, place.index, points))
    outputs = agent.dynamics(points, action, crowd).values.T.reshape(-1, *shape)
    viscosity = grid.viscosity[place.index].reshape(-1, *shape)
    by_axis = zip(outputs[agent.drift], viscosity, grid.added(_FIRST_FACTOR), place.geometry.inverse_width, strict=True)
    rates = place.rates([weights_of(drift, (own + added) * inverse, np) for drift, own, added, inverse in by_axis])
    chosen = place.everything | dict(zip(one.controls.names, action.T.reshape(-1, *shape), strict=False))
    transitions = together(place.transition(term).at_rate(place.masked(term.rate(chosen))) for term in one.live)
    paid = place.masked(outputs[agent.running]) + place.cost + rates.paid + transitions.paid
    return rates._replace(nonlocal_terms=transitions), paid


def _stand_in_discount(grid: Steady, place: Local) -> float:
    """Agents whose run ends only by a choice, or by a cost that reads u, get a discount in place of that."""
    one = place.population
    is_unending = one.ends_within or one.usual_value or one.live
    return grid.rate if is_unending and not (one.discount or grid.problem.group_of(place.index).level) else 0.0
