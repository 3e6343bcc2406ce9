"""The rows of policy evaluation: the HJB equation with the policy and the density frozen."""

import numpy as np

from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.equations import conditions
from gppi_cli.gp.rows import Change, Rows, State, Tangent, Term, chain


def bellman(d: Discretisation, state: State) -> list[Rows]:
    """-u_t - nu Lap u - drift.grad u + lambda - V = control_cost + coupling, with du/dn = 0 on walls."""
    sites, dimension, cost = d.interior, len(d.space), d.problem.cost
    values, jacobian = d.control.dynamics(sites.points, state.policy[:, :dimension], d.crowd(sites, state.weights))

    def tangent(change: Change) -> Tangent:
        actions = None if change.policy is None else change.policy[:, :dimension]
        moved = chain(jacobian, [(0, actions), (dimension, change.through("m", d.crowd_tables(sites)))])
        return ((), None) if moved is None else ([-moved[:, i] for i in range(dimension)], moved[:, -1])

    fixed = [Term("u", d.heat("u", sites, -1))]
    fixed += [Term(name, d.table(name, sites), sign) for name, sign in (("lambda", 1), ("V", -1)) if name in d.bases]
    transport = [Term("u", d.table("u", sites, along), -values[:, i]) for i, along in enumerate(d.space)]
    target = values[:, -1] + (d.known(cost, "u", sites) if cost else 0.0)
    interior = Rows(fixed, target, conditions.interior_weight(d, sites), transport, tangent)
    return [interior] + [
        Rows(
            [Term("u", d.table("u", wall, along), d.viscosity(wall.points))],
            np.zeros(len(wall)),
            conditions.wall_weight(d, wall, along),
        )
        for along, wall in d.walls()
    ]


def terminal(d: Discretisation, state: State) -> Rows:
    """u(T, x) = terminal_cost(x, m(T))."""
    sites, formula = d.face(0, d.problem.axes[0].high), d.problem.terminal_cost
    terms, weight = [Term("u", d.table("u", sites))], conditions.slice_weight(d, sites)
    if not formula.names - {axis.name for axis in d.problem.space}:
        return Rows(terms, d.known(formula, "u", sites), weight)
    values, gradient = d.control.terminal_cost(sites.points, d.crowd(sites, state.weights))

    def tangent(change: Change) -> Tangent:
        moved = chain(gradient[:, None, :], [(0, change.through("m", d.crowd_tables(sites)))])
        return (), None if moved is None else moved[:, 0]

    return Rows(terms, values, weight, tangent=tangent)
