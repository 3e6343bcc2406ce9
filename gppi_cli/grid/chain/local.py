"""From fields on the cells to what the scheme reads at each, and from its weights to rates.

These functions take `xp`, which is numpy or jax.numpy, so that the stationary solver and the sweeps share them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gppi_cli.grid.chain.nonlocal_terms import Link, NonlocalTerms
from gppi_cli.grid.chain.scheme import Scheme, Stencil
from gppi_cli.grid.mesh.geometry import DIRECTIONS, Geometry, holds_in
from gppi_cli.grid.methods import antidiffused_axes
from gppi_cli.model.agent import agent_of, agent_with_inputs
from gppi_cli.model.crowd import Mean
from gppi_cli.model.formulas.deviation import tables_of
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population, gain_name
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Jump, Recursion, Transition
from gppi_cli.numerics.rounding import TINY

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
    nonlocal_terms: NonlocalTerms = NonlocalTerms()

    def outflow(self, masses: Any) -> Any:
        """The mass that ends its run per unit of time, but for those who die."""
        return ((sum(self.exits) + self.nonlocal_terms.leaving) * masses).sum()


@dataclass(frozen=True)
class Local:
    """For the population numbered `index`. `values` holds the time, if any, and the crowd's variables.

    `inputs` are the agent's tunable numbers, for compiled code that must not hold the problem's own.
    """

    problem: Problem
    index: int
    geometries: Sequence[Geometry]
    values: dict[str, Any]
    xp: Any = np
    inputs: dict[str, Any] | None = None

    @cached_property
    def _inputs(self) -> dict[str, Any]:
        return inputs_of(self.problem, self.index) if self.inputs is None else self.inputs

    @property
    def geometry(self) -> Geometry:
        return self.geometries[self.index]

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
        """The least and the most that u can be. In a game, stopping has a rate in place of that."""
        return self.population.limits(self.everything, self.xp, not self.problem.game)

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
        space = self.problem.space
        costs = {}
        for side in filter(lambda side: side.boundary.absorbs, self.population.sides):
            end = {space[side.axis].name: np.float64(side.end(space))}
            costs[side.axis, side.outward] = self.population.exit_cost(side)(self.everything | end, self.xp)
        return costs

    def transition(self, term: Transition) -> NonlocalTerms:
        """What it does at the rate 1. Nobody switches into an obstacle."""
        if isinstance(term, Jump):
            landings = self.geometry.landings[self.population.jumps.index(term)]
            gone = sum(landings.exits, 0.0)
            paid = sum(
                (share * cost for share, cost in zip(landings.exits, self.exit_costs().values(), strict=True)), 0.0
            )
            return NonlocalTerms({self.index: -gone}, (Link(landings.columns, landings.chances),), paid, gone)
        if term.target is None:
            return NonlocalTerms({self.index: -1.0})
        free = self.geometries[term.target].free
        return NonlocalTerms({self.index: -free, term.target: free})

    def _mixed_derivative(self, pair: tuple[int, int]) -> NonlocalTerms:
        """2 u_ij, from the four cells at the corners. Next to an end, two of them give way to those on the axis."""
        geometry, xp = self.geometry, self.xp
        here = np.arange(geometry.free.size, dtype=np.int32).reshape(geometry.free.shape)
        columns = []
        signs = []
        for ways in itertools.product(range(2), repeat=2):
            corner: Any = xp.asarray(here)
            for axis, i in zip(pair, ways, strict=True):
                corner = xp.where(geometry.reach[axis][i] > 0, xp.roll(corner, -DIRECTIONS[i], axis), corner)
            columns.append(corner)
            signs.append(DIRECTIONS[ways[0]] * DIRECTIONS[ways[1]])
        spans = [sum(xp.where(part > 0, 1 / (part + TINY), 0.0) for part in geometry.reach[axis]) for axis in pair]
        weight = xp.where((spans[0] * spans[1] > 0) & (geometry.clearance > 1), 2 / (spans[0] * spans[1] + 1e-100), 0.0)
        return NonlocalTerms(links=(Link(xp.stack(columns), xp.stack([sign * weight + 0 * here for sign in signs])),))

    @cached_property
    def readings(self) -> dict[str, NonlocalTerms]:
        """By name, the functions of u besides its slopes that the agent's choice or its cost depends on."""
        one = self.population
        found = {}
        for j in one.chosen_factors:
            if j < len(one.live):
                found[gain_name(j)] = self.transition(one.live[j])
            else:
                found[gain_name(j)] = self._mixed_derivative(list(one.correlations)[j - len(one.live)])
        if one.usual_value or (self.problem.game and one.stopping_cost):
            found[Recursion.key] = NonlocalTerms({self.index: 1.0})
        return found

    def stencil(self, values: Any, added: Sequence[Any]) -> Stencil:
        """From the u of all populations, (populations, *cells)."""
        geometry = self.geometry
        costs = self.exit_costs()
        slopes = []
        u = values[self.index]
        for axis, (reach, leave) in enumerate(zip(geometry.reach, geometry.leave, strict=True)):
            rises = [part * (self.xp.roll(u, -way, axis) - u) for way, part in zip(DIRECTIONS, reach, strict=True)]
            for i, way in enumerate(DIRECTIONS):
                if (axis, way) in costs:
                    rises[i] = rises[i] + leave[i] * (costs[axis, way] - u)
            slopes.append((-rises[0], rises[1]))
        inner = [self.xp.sign(behind * ahead) for behind, ahead in geometry.reach]
        softness = []
        if self.problem.crowd and self.population.jumping:
            parts = zip(slopes, geometry.inverse_width, self.problem.shown_space, strict=True)
            softness = [
                _SOFTNESS * self.xp.abs(pair[1]).sum() / geometry.free.sum() / (inverse * axis.length)
                for pair, inverse, axis in parts
            ]
        faces = geometry.inverse_width, geometry.confined, geometry.noise, geometry.apertures
        readings = {name: reading.of(values, self.index) for name, reading in self.readings.items()}
        return Stencil(slopes, *faces, inner, list(added), softness, readings)

    def rates(self, weights: Sequence[tuple[Any, Any]]) -> Rates:
        """From the weights of the slopes: each over the distance to the next centre, or to the exit."""
        geometry = self.geometry
        costs = self.exit_costs()
        moves = []
        exits = []
        paid = 0.0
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


@lru_cache(maxsize=64)
def inputs_of(problem: Problem, index: int) -> dict[str, Any]:
    return tables_of(problem) | agent_with_inputs(problem, index)[1]


def scheme_of(problem: Problem, index: int, kind: type[Scheme]) -> Scheme:
    population = problem.populations[index]
    constrained = tuple(sorted({side.axis for side in population.sides if holds_in(side)}))
    return kind(
        agent_with_inputs(problem, index)[0], constrained, bool(population.obstacle), bool(antidiffused_axes(problem))
    )


def tallied(problem: Problem, integrands: Sequence[Sequence[Any]], masses: Any, volumes: Any) -> dict[str, Any]:
    """Each tally, from the masses and volumes (populations, *cells) and what each population adds to those it is in."""
    pending = [iter(parts) for parts in integrands]
    tallies = {}
    for tally in problem.tallies:
        products = {k: next(pending[k]) * masses[k] for k in tally.members}
        if isinstance(tally, Mean):
            mass = 1.0 if tally.is_total else sum(masses[k].sum() for k in products) + TINY
            tallies[tally.name] = sum(product.sum() for product in products.values()) / mass
        else:
            tallies[tally.name] = sum(product / volumes[k] for k, product in products.items())
    return tallies
