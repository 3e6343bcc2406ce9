"""From fields on the cells to what the scheme reads at each, and from its weights to rates.

These functions take `xp`, which is numpy or jax.numpy, so that the stationary solver and the sweeps share them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gppi_cli.grid.chain.scheme import Scheme, Stencil
from gppi_cli.grid.mesh.geometry import DIRECTIONS, Geometry, holds_in
from gppi_cli.model.agent import agent_of
from gppi_cli.model.crowd import Mean
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem

# In a game, a control that would jump at a slope of 0 moves across its interval within slopes of this many times
# the typical one, times the cell's share of the axis. Newton's method needs that, and it vanishes with the cells.
_SOFTNESS = 8.0


class Rates(NamedTuple):
    """Those of a population's chain: to each neighbour, and out through the exits, by axis.

    `paid` is what the exits cost per unit of time.
    """

    moves: list[tuple[Any, Any]]
    exits: list[Any]
    paid: Any


@dataclass(frozen=True)
class Local:
    """For the population numbered `index`. `values` holds the time, if any, and the crowd's variables.

    `inputs` are the agent's tunable numbers, for compiled code that must not hold the problem's own.
    """

    problem: Problem
    index: int
    geometry: Geometry
    values: dict[str, Any]
    xp: Any = np
    inputs: dict[str, Any] | None = None

    @cached_property
    def _inputs(self) -> dict[str, Any]:
        return inputs_of(self.problem, self.index) if self.inputs is None else self.inputs

    @property
    def population(self) -> Population:
        return self.problem.populations[self.index]

    @property
    def cost(self) -> Any:
        return self.given(self.population.cost, self.geometry.cost)

    @property
    def arrivals(self) -> Any:
        """The mass that the inflow brings to each cell per unit of time."""
        return self.given(self.population.inflow, self.geometry.inflow) * self.geometry.volume

    @property
    def limits(self) -> tuple[Any, Any]:
        """The least and the most that u can be."""
        return self.population.limits(self.everything, self.xp)

    def going_on(self, values: Any) -> Any:
        """0 in the target, where nothing moves an agent and nothing more is paid."""
        target = self.population.target
        return self.xp.where(target.where(self.everything, self.xp) > 0, 0.0, values) if target else values

    @property
    def everything(self) -> dict[str, Any]:
        """All that a formula may use but the controls."""
        place = {axis.name: part for axis, part in zip(self.problem.space, self.geometry.place, strict=True)}
        return self._inputs | self.values | place

    def given(self, formula: Formula | None, means: Any) -> Any:
        """A given function on the free cells: its cell means if it is steady, and else its values at their centres."""
        if formula is None or formula.names <= {axis.name for axis in self.problem.space}:
            return means
        return self.masked(agent_of(self.problem, self.index).evaluate(formula, self.everything, self.xp))

    def masked(self, values: Any) -> Any:
        """0 in an obstacle, where a formula need not even be finite."""
        return self.xp.where(self.geometry.free > 0, values, 0.0)

    def exit_costs(self) -> dict[tuple[int, int], Any]:
        """By axis and direction."""
        space, costs = self.problem.space, {}
        for side in filter(lambda side: side.boundary.absorbs, self.population.sides):
            end = {space[side.axis].name: np.float64(side.end(space))}
            costs[side.axis, side.outward] = self.population.exit_cost(side)(self.everything | end, self.xp)
        return costs

    def stencil(self, u: Any, added: Sequence[Any]) -> Stencil:
        geometry, costs, slopes = self.geometry, self.exit_costs(), []
        for axis, (reach, leave) in enumerate(zip(geometry.reach, geometry.leave, strict=True)):
            rises = [part * (self.xp.roll(u, -way, axis) - u) for way, part in zip(DIRECTIONS, reach, strict=True)]
            for i, way in enumerate(DIRECTIONS):
                if (axis, way) in costs:
                    rises[i] = rises[i] + leave[i] * (costs[axis, way] - u)
            slopes.append((-rises[0], rises[1]))
        inner = [self.xp.sign(behind * ahead) for behind, ahead in geometry.reach]
        softness = []
        if self.problem.crowd and self.population.jumping:
            parts = zip(slopes, geometry.inverse_width, self.problem.shown[self.problem.timed :], strict=True)
            softness = [
                _SOFTNESS * self.xp.abs(pair[1]).mean() / (inverse * axis.length) for pair, inverse, axis in parts
            ]
        faces = geometry.inverse_width, geometry.confined, geometry.noise, geometry.apertures
        return Stencil(slopes, *faces, inner, list(added), softness)

    def rates(self, weights: Sequence[tuple[Any, Any]]) -> Rates:
        geometry, costs, moves, exits, paid = self.geometry, self.exit_costs(), [], [], 0.0
        for axis, pair in enumerate([self.going_on(weight) for weight in pair] for pair in weights):
            behind, ahead = (
                self.masked(weight * reach) for weight, reach in zip(pair, geometry.reach[axis], strict=True)
            )
            leaving = [
                (self.masked(pair[i] * geometry.leave[axis][i]), costs[axis, way])
                for i, way in enumerate(DIRECTIONS)
                if (axis, way) in costs
            ]
            moves.append((behind, ahead))
            exits.append(sum((rate for rate, _ in leaving), 0.0))
            paid += sum(rate * cost for rate, cost in leaving)
        return Rates(moves, exits, paid)


def inputs_of(problem: Problem, index: int) -> dict[str, float]:
    return agent_of(problem, index).with_inputs()[1]


def scheme_of(problem: Problem, index: int, kind: type[Scheme]) -> Scheme:
    population = problem.populations[index]
    constrained = tuple(sorted({side.axis for side in population.sides if holds_in(side)}))
    return kind(agent_of(problem, index).with_inputs()[0], constrained, bool(population.obstacle))


def tallied(problem: Problem, integrands: Sequence[Sequence[Any]], masses: Any, volumes: Any) -> dict[str, Any]:
    """Each tally, from the masses and volumes (populations, *cells) and what each population adds to those it is in."""
    pending, tallies = [iter(parts) for parts in integrands], {}
    for tally in problem.tallies:
        products = {k: next(pending[k]) * masses[k] for k in tally.members}
        if isinstance(tally, Mean):
            tallies[tally.name] = sum(p.sum() for p in products.values()) / (
                sum(masses[k].sum() for k in products) + 1e-300
            )
        else:
            tallies[tally.name] = sum(product / volumes[k] for k, product in products.items())
    return tallies
