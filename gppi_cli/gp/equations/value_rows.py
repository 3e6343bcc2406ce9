"""The rows of policy evaluation: the HJB equation with the policy and the crowd frozen."""

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, Rows, State, Summand, Tangent, chain
from gppi_cli.gp.equations import conditions, correlations
from gppi_cli.gp.equations.transitions import transitions
from gppi_cli.model.boundaries import Side
from gppi_cli.model.population import Population


def value_rows(d: Discretisation, state: State) -> list[Rows]:
    problem = d.problem
    rows = []
    for index, population in enumerate(problem.populations):
        rows += [bellman(d, state, index), *(boundary(d, population, side) for side in population.sides)]
        if problem.timed:
            rows.append(terminal(d, state, index))
    for group in problem.groups:
        if group.level:
            rows.append(conditions.spatial_mean(d, [problem.populations[k].u for k in group.members], 0.0))
    return rows


def bellman(d: Discretisation, state: State, index: int) -> Rows:
    """-u_t + discount u + lambda - nu_i u_ii - drift.grad u - V = control_cost + coupling, and any switching."""
    problem = d.problem
    sites = d.interior
    agent = d.agents[index]
    own = d.actions[index]
    population = problem.populations[index]
    u = population.u
    level = problem.group_of(index).level
    dynamics = agent.dynamics(sites.points, state.policy[:, own], d.crowd(sites, state.weights))
    # Each output of the dynamics that multiplies a derivative of u: its factor, and the axis and order.
    factors = [(output, -1.0, along, 1) for output, along in zip(agent.drift, d.space, strict=True)]
    factors += [
        (output, -d.viscosity_factor, along, 2) for output, along in zip(agent.viscosity, d.space, strict=False)
    ]

    def tangent(change: Change) -> Tangent:
        actions = None if change.policy is None else change.policy[:, own]
        moved = chain(dynamics.jacobian, [(0, actions), *d.crowd_change(sites, change, agent.width)])
        if moved is None:
            return (), None
        return [factor * moved[:, output] for output, factor, _, _ in factors], moved[:, agent.running]

    fixed = d.heat(u, population, sites, -1)
    fixed += d.summands(u, sites, correlations.in_equation(problem, population, "u", sites.points))
    fixed += [
        Summand(name, d.table(name, sites), rate) for name, rate in transitions(problem, index, "u", sites.points)
    ]
    if level:
        fixed.append(Summand(level, d.table(level, sites)))
    if not population.cost:
        fixed.append(Summand("V", d.table("V", sites), -1))
    moving = [
        Summand(u, d.table(u, sites, along, order), factor * dynamics.values[:, output])
        for output, factor, along, order in factors
    ]
    target = dynamics.values[:, agent.running] + (d.known(population.cost, u, sites) if population.cost else 0.0)
    return Rows(fixed, target, conditions.interior_weight(d, sites), moving, tangent)


def boundary(d: Discretisation, population: Population, side: Side) -> Rows:
    """The derivative of u across a side, of the order that its boundary names, has the boundary's value."""
    sites = d.side(side)
    order = side.boundary.order
    u = population.u
    assert order is not None
    if side.boundary.is_artificial and not (d.problem.timed or population.controls_noise):
        # Without time, a condition of higher order can leave no solution, or a wrong one. The margin hides a wall.
        order = order if d.design.is_quadratic(u, d.problem.space[side.axis]) else 1
    terms = [Summand(u, d.table(u, sites, d.space[side.axis], order), side.outward**order)]
    target = side.boundary.value.at(d.problem.axes, sites.points)
    return Rows(terms, target, conditions.derivative_weight(d, population, side, order))


def terminal(d: Discretisation, state: State, index: int) -> Rows:
    """u(T, x) = terminal_cost(x, m(T))."""
    population = d.problem.populations[index]
    sites = d.face(0, d.problem.axes[0].high)
    terms = [Summand(population.u, d.table(population.u, sites))]
    weight = conditions.slice_weight(d, sites)
    if population.terminal_cost.names <= {axis.name for axis in d.problem.space}:
        return Rows(terms, d.known(population.terminal_cost, population.u, sites), weight)
    values, gradient = d.agents[index].terminal_cost(sites.points, d.crowd(sites, state.weights))

    def tangent(change: Change) -> Tangent:
        moved = chain(gradient[:, None, :], d.crowd_change(sites, change, 0))
        return (), None if moved is None else moved[:, 0]

    return Rows(terms, values, weight, tangent=tangent)
