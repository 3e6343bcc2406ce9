"""The stationary equations on one grid, and the solution of each alone: policy iteration, and the density."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.grid.cells import Cells
from gppi_cli.grid.chunked import chunked
from gppi_cli.grid.level import Level
from gppi_cli.grid.local import Local, Rates, scheme_of, tallied
from gppi_cli.grid.scheme import Flow, Policy, Stencil
from gppi_cli.grid.sparse_chain import Numbering, factorised
from gppi_cli.model.domain import Array

# Nominal seconds for the scheme at one cell.
_SCHEME = 6e-7
# Each linear system is shifted by this share of its diagonal and of the problem's rate, so that it is regular even
# where agents are stuck. The iteration corrects for the shift.
_OF_DIAGONAL, _OF_RATE = 1e-13, 1e-9
# An ergodic system is singular by nature, and needs more.
_ERGODIC_SHIFT = 100
# Policy iteration ends at this relative change of u. Where the best of the scheme's actions keeps changing in a few
# cells, it ends at the second once it has gained nothing for some steps.
_SETTLED, _RESTLESS, _PATIENCE = 1e-10, 1e-4, 5
_MAX_POLICIES = 200
_INVERSE_ITERATIONS = 4
# An ergodic u that is flat is measured against this share of what lambda adds up to in the problem's own time.
_OF_LEVEL = 1e-3


@dataclass(frozen=True)
class State:
    """`u` and `masses` are (populations, *cells). `levels` holds lambda for each population, 0 if it has none."""

    u: Array
    levels: Array
    masses: Array
    tallies: Mapping[str, Any]


class Choices:
    """What the scheme makes of a state, for each population."""

    def __init__(self, equations: "Steady", state: State, added: list[Array]) -> None:
        self.equations, self.state = equations, state
        self.places = equations.places(equations.readable(equations.crowd(state)))
        self.stencils = [place.stencil(u, added) for place, u in zip(self.places, state.u, strict=True)]
        answers = [equations.ask(*pair) for pair in zip(self.places, self.stencils, strict=True)]
        self.policies: list[Policy] = [answer[0] for answer in answers]
        self.flows: list[Flow] = [answer[1] for answer in answers]
        self.integrands = [
            list(map(p.masked, flow.integrands)) for p, flow in zip(self.places, self.flows, strict=True)
        ]
        self.switches = [place.switches(equations.terrains) for place in self.places]

    @cached_property
    def policy_rates(self) -> list[Rates]:
        return [place.rates(policy.weights) for place, policy in zip(self.places, self.policies, strict=True)]

    @cached_property
    def flow_rates(self) -> list[Rates]:
        return [place.rates(flow.weights) for place, flow in zip(self.places, self.flows, strict=True)]

    @cached_property
    def value_matrix(self) -> Any:
        """discount - the generator of the policy."""
        equations = self.equations
        discounts = np.repeat([one.discount for one in equations.problem.populations], equations.cells.size)
        return sparse.diags_array(discounts) - equations.numbering.generator(self.policy_rates, self.switches)

    @cached_property
    def mass_matrix(self) -> Any:
        """It takes the masses to what each cell loses, net, per unit of time."""
        return -self.equations.numbering.generator(self.flow_rates, self.switches).T

    def tallied_by(self, index: int) -> list[str]:
        """The tallies that a population's `integrands` are for."""
        return [tally.name for tally in self.equations.problem.tallies if index in tally.members]

    def tallies(self, masses: Array) -> dict[str, Any]:
        return tallied(self.equations.problem, self.integrands, masses, self.equations.volumes)

    def value_residual(self) -> Array:
        """The right side of the HJB equation less its left."""
        state, residuals = self.state, []
        for k, (one, place) in enumerate(zip(self.equations.problem.populations, self.places, strict=True)):
            total = hamiltonian(self.policies[k], self.stencils[k]) - one.discount * state.u[k] - state.levels[k]
            total += sum(rate * (state.u[target] - state.u[k]) for target, rate in self.switches[k].items())
            residuals.append(place.masked(total) + place.terrain.cost)
        return np.stack(residuals)


def hamiltonian(policy: Policy, stencil: Stencil) -> Array:
    pairs = zip(policy.weights, stencil.slopes, strict=True)
    return np.asarray(
        policy.running + sum(weights[1] * slopes[1] - weights[0] * slopes[0] for weights, slopes in pairs)
    )


class Steady(Level):
    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        self.schemes = [chunked(scheme_of(self.problem, index)) for index in range(len(self.terrains))]
        self.numbering = Numbering(cells.shape, len(self.terrains))
        self.free = np.stack([terrain.free for terrain in self.terrains])
        self.inflow = np.stack([terrain.inflow * terrain.volume for terrain in self.terrains])
        self.ergodic = [list(group.members) for group in self.problem.groups if group.level]

    def crowd(self, state: State) -> dict[str, Array]:
        return self.census(self.densities(state.masses) | dict(state.tallies))

    def ask(self, place: Local, stencil: Stencil) -> tuple[Policy, Flow]:
        self.work += _SCHEME * self.cells.size
        return self.schemes[place.index](place.everything, stencil)

    def controls(self, values: dict[str, Any], u: Array) -> list[list[Any]]:
        pairs = zip(self.places(values), u, strict=True)
        return [self.ask(place, place.stencil(own, self.added(1.0)))[1].shown for place, own in pairs]

    def factorised(self, matrix: Any) -> Any:
        factors, seconds = factorised(matrix)
        self.work += seconds
        return factors

    def spread(self, u: Array) -> float:
        """The size against which changes of u are measured."""
        return float(np.std(u) + 1e-3 * np.abs(u).mean()) + 1e-300

    def mean_over(self, members: list[int], values: Array) -> float:
        return float(np.average(values[members], weights=(self.free * self.volumes)[members]))

    def evaluated(self, state: State, matrix: Any, residual: Array) -> State:
        """The state after the linear step that takes this residual of the HJB equation to 0."""
        diagonal = matrix.diagonal().reshape(state.u.shape)
        shift = _OF_DIAGONAL * diagonal + _OF_RATE * self.rate
        for members in self.ergodic:
            shift[members] = _ERGODIC_SHIFT * np.median(shift[members])
        change = (
            self.factorised(matrix + sparse.diags_array(shift.ravel())).solve(residual.ravel()).reshape(state.u.shape)
        )
        levels = state.levels.copy()
        for members in self.ergodic:  # the shift turns a change of lambda into a large constant
            constant = self.mean_over(members, change)
            levels[members] += shift[members].flat[0] * constant
            change[members] -= constant + self.mean_over(members, state.u)
        return replace(state, u=self.free * (state.u + change), levels=levels)

    def with_stopping(self, choices: Choices) -> tuple[Any, Array]:
        """The matrix and the residual, with the rows of the cells where stopping is the better choice replaced."""
        matrix, residual, u = choices.value_matrix, choices.value_residual(), choices.state.u
        if not any(one.stopping_cost for one in self.problem.populations):
            return matrix, residual
        pairs = zip(self.problem.populations, choices.places, strict=True)
        costs = [one.stopping_cost(place.everything) if one.stopping_cost else np.inf for one, place in pairs]
        diagonal = matrix.diagonal().reshape(u.shape) + self.rate
        by_stopping = diagonal * np.stack([cost - own for cost, own in zip(costs, u, strict=True)])
        stops = (by_stopping <= residual) & (self.free > 0)
        matrix = sparse.diags_array(1.0 * ~stops.ravel()) @ matrix + sparse.diags_array((stops * diagonal).ravel())
        return matrix, np.where(stops, by_stopping, residual)

    def best_response(self, state: State, added: list[Array]) -> tuple[State, float]:
        """Policy iteration with the crowd held: the state, and the last relative change of u."""
        changes: list[float] = []
        while len(changes) < _MAX_POLICIES:
            before, state = state, self.evaluated(state, *self.with_stopping(Choices(self, state, added)))
            if not np.isfinite(state.u).all():
                raise FloatingPointError("a formula is not finite at the iterate")
            size = self.spread(state.u) + _OF_LEVEL * float(np.abs(state.levels).max()) / self.rate
            changes.append(float(np.abs(state.u - before.u).max()) / size)
            stalled = len(changes) > _PATIENCE and min(changes[-_PATIENCE:]) > min(changes[:-_PATIENCE]) / 2
            if changes[-1] < (_RESTLESS if stalled else _SETTLED):
                return state, changes[-1]
        raise FloatingPointError(f"policy iteration still changed u by {changes[-1]:.1e} of its range")

    def settled_masses(self, choices: Choices, *starts: Array) -> list[Array]:
        """The stationary masses under the policy, by inverse iteration from each start. They are never negative."""
        matrix, settled = choices.mass_matrix, []
        shift = _OF_DIAGONAL * (matrix.diagonal() + self.rate)
        factors = self.factorised(matrix + sparse.diags_array(shift))
        for masses in starts:
            for _ in range(_INVERSE_ITERATIONS):
                masses = self.weighed(factors.solve(shift * masses.ravel() + self.inflow.ravel()).reshape(masses.shape))
            settled.append(masses)
        return settled

    def weighed(self, masses: Array) -> Array:
        """Scaled to the mass of each group that keeps its mass."""
        masses = self.free * np.maximum(masses, 0.0)
        for group in self.problem.groups:
            if group.mass is not None:
                masses[list(group.members)] *= group.mass / masses[list(group.members)].sum()
        return masses
