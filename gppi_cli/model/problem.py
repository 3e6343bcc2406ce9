"""The equations, with every formula parsed. For each population,

-u_t + discount u + lambda = min over controls of { drift.grad u + sum_i viscosity_i u_ii + control_cost }
                             + coupling + cost + sum over switches of rate (u_target - u)
 m_t = sum_i (viscosity_i m)_ii - div(drift m) + inflow + what switches in - what switches out
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from gppi_cli.model.boundaries import Side
from gppi_cli.model.crowd import Convolved, CrowdVariable, Density, Mean, Price, Tally, Weighted, derivative_name
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.markets import Market
from gppi_cli.model.parameters import Estimated, UnknownFunction
from gppi_cli.model.population import Population
from gppi_cli.model.unknowns import Role, Unknown
from gppi_cli.numerics.axes import MESH_AXES, Array, Axes, mesh, scattered

# Points along each axis that show whether there is noise, or a logarithm of m.
_FEW = 5

X = TypeVar("X")


@dataclass(frozen=True)
class Kind:
    timed: bool
    game: bool


KINDS = {
    "hjb": Kind(timed=True, game=False),
    "stationary_hjb": Kind(timed=False, game=False),
    "stationary_mfg": Kind(timed=False, game=True),
    "time_dependent_mfg": Kind(timed=True, game=True),
}


@dataclass(frozen=True)
class Group:
    """Populations, by number, that switching links. They share one lambda and one mass.

    `level` names that lambda, and is None unless they are ergodic. `mass` is None unless it is conserved.
    """

    members: tuple[int, ...]
    level: str | None
    mass: float | None


@dataclass(frozen=True)
class Tolls:
    """The means that hold what a planner charges an agent, per unit of time and at the horizon."""

    running: str | None
    final: str | None


@dataclass(frozen=True)
class Problem:
    """`axes` is the box to solve on, and `shown` the user's. They differ by the margins beyond open sides."""

    kind: str
    axes: Axes
    shown: Axes
    populations: tuple[Population, ...]
    crowd: tuple[CrowdVariable, ...]
    cost_is_timed: bool
    markets: tuple[Market, ...] = ()
    #: For a planner, those of each population.
    tolls: tuple[Tolls, ...] = ()
    #: The share of their lengths by which open axes have been widened.
    margin: float = 0.0
    #: The parameters that are solved for, and those that follow them, with their values here.
    tuned: tuple[tuple[str, float], ...] = ()
    estimated: tuple[Estimated, ...] = ()
    functions: tuple[UnknownFunction, ...] = ()

    @property
    def timed(self) -> bool:
        return KINDS[self.kind].timed

    @property
    def game(self) -> bool:
        return KINDS[self.kind].game

    @property
    def space(self) -> Axes:
        return self.axes[self.timed :]

    @property
    def shown_space(self) -> Axes:
        """The space axes of the user's box, without margins."""
        return self.shown[self.timed :]

    def by_axis(self, of_time: X, of_space: Iterable[X]) -> list[X]:
        """An item for each of all the axes, such as its nodes. That `of_time` is left out if there is no time."""
        return [of_time, *of_space] if self.timed else list(of_space)

    @property
    def volume(self) -> float:
        return math.prod(axis.length for axis in self.space)

    @property
    def output_times(self) -> int:
        """At how many evenly spaced times a result shows its fields."""
        return 51 if len(self.space) == 1 else 21

    @property
    def inverse(self) -> bool:
        """Whether the cost is unknown."""
        return any(population.cost is None for population in self.populations)

    @property
    def is_fitted(self) -> bool:
        """Whether anything is to be learnt from data."""
        return self.inverse or bool(self.estimated or self.functions)

    @property
    def has_singular_control(self) -> bool:
        return any(population.controls.singular for population in self.populations)

    @property
    def has_terminal_density(self) -> bool:
        return any(population.terminal_density for population in self.populations)

    @cached_property
    def reads_log_density(self) -> bool:
        """Whether a formula is infinite where a density is 0, as log(m) is. How empty a place is then matters."""
        empty = {variable.name: np.float64(0.0) for variable in self.crowd if isinstance(variable, Density)}
        points = mesh([axis.centres(_FEW) for axis in self.shown])
        return any(
            not np.isfinite(formula.at(self.shown, points, **self.typical(one) | empty)).all()
            for one in self.populations
            for _, formula in one.formulas
            if formula.names & empty.keys()
        )

    @property
    def logged(self) -> list[str]:
        """The densities among the crowd's variables, if formulas read a logarithm of one."""
        return [variable.name for variable in self.crowd if isinstance(variable, Density) and self.reads_log_density]

    @property
    def prices(self) -> dict[str, float]:
        return {market.name: market.value for market in self.markets}

    @property
    def paths(self) -> tuple[Price, ...]:
        return tuple(variable for variable in self.crowd if isinstance(variable, Price))

    @property
    def means(self) -> tuple[Mean, ...]:
        return tuple(variable for variable in self.crowd if isinstance(variable, Mean))

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return tuple(variable for variable in self.crowd if isinstance(variable, Tally))

    @property
    def sides(self) -> list[Side]:
        """Those of every population."""
        return [side for population in self.populations for side in population.sides]

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        linked = [{k} for k in range(len(self.populations))]
        for k, population in enumerate(self.populations):
            for target in {term.target for term in population.transitions if term.target is not None}:
                merged = linked[k] | linked[target]
                linked = [merged if j in merged else others for j, others in enumerate(linked)]
        sets = sorted({tuple(sorted(members)) for members in linked})
        return tuple(self._group(members, alone=len(sets) == 1) for members in sets)

    def _group(self, members: tuple[int, ...], alone: bool) -> Group:
        own = [self.populations[k] for k in members]
        terms, has_exit = [term for one in own for term in one.terms], any(one.has_exit for one in own)
        ends = self.timed or has_exit or any(term.ends_run for term in terms)
        level = None if ends else "lambda" if alone else own[0].field("lambda")
        conserved = not has_exit and not any(term.changes_mass for term in terms)
        return Group(members, level, sum(one.mass for one in own) if conserved else None)

    @property
    def mass(self) -> float | None:
        """That of all agents, if it is conserved."""
        masses = [group.mass for group in self.groups]
        return None if None in masses else sum(filter(None, masses))

    def group_of(self, population: int) -> Group:
        return next(group for group in self.groups if population in group.members)

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        listed = [Unknown(one.m, Role.DENSITY, self.axes) for one in self.populations if self.game]
        for tally in (*self.paths, *self.tallies):
            is_field = isinstance(tally, Weighted)
            listed.append(Unknown(tally.name, Role.TALLY, self.axes if is_field else self.axes[: self.timed]))
        listed += [Unknown(one.u, Role.VALUE, self.axes) for one in self.populations]
        listed += [Unknown(group.level, Role.LEVEL, ()) for group in self.groups if group.level]
        listed += [Unknown("V", Role.COST, self.axes if self.cost_is_timed else self.space)] * self.inverse
        return {unknown.name: unknown for unknown in listed}

    def axes_of(self, symbol: str) -> Axes:
        """Those of a field: all of them, less time for a V that does not depend on it."""
        return self.space if symbol == "V" and not self.cost_is_timed else self.axes

    def sources(self, variable: CrowdVariable) -> list[str]:
        """The unknowns whose sum a variable of the crowd is, or is the convolution of."""
        if isinstance(variable, Tally | Price):
            return [variable.name]
        source = variable.source if isinstance(variable, Convolved) else None
        return [source] if source else [self.populations[k].m for k in variable.members]

    def names(self, *roles: Role) -> list[str]:
        """Those of the unknowns that have any of these roles."""
        return [name for name, unknown in self.unknowns.items() if unknown.role in roles]

    def with_cost(self, cost: Formula | None) -> "Problem":
        """The forward problem whose unknown cost is this one, and whose parameters are as they stand."""
        populations = tuple(replace(one, cost=one.cost or cost) for one in self.populations)
        return replace(self, populations=populations, estimated=(), functions=())

    @cached_property
    def typical_crowd(self) -> dict[str, np.float64]:
        """Plausible values of the crowd's variables: for agents that are spread evenly, and at rest."""
        values: dict[str, np.float64] = {}
        middle = {axis.name: np.float64(axis.low + axis.length / 2) for axis in self.shown}
        for variable in self.crowd:
            if isinstance(variable, Price):
                values[variable.name] = np.float64(variable.guess)
            elif isinstance(variable, Mean):
                first = self.populations[variable.members[0]]
                values[variable.name] = np.float64(variable.formulas[0](middle | self._flat | values | _at_rest(first)))
            else:
                values[variable.name] = np.float64(len(variable.members) / len(self.populations) / self.volume)
        return values

    @property
    def _flat(self) -> dict[str, np.float64]:
        return {derivative_name(axis.name, order): np.float64(0.0) for axis in self.space for order in (1, 2)}

    def typical(self, population: Population) -> dict[str, np.float64]:
        """Plausible values of all that a formula may use but the place."""
        slopes = {f"p{axis.name}": np.float64(0.3) for axis in self.space if population.hamiltonian}
        return slopes | self._flat | self.typical_crowd | _at_rest(population) | population.usual_value

    def typical_viscosity(self, points: Array) -> Array:
        """(populations, space axes, points), for agents at rest in a typical crowd."""
        return np.array(
            [[f.at(self.axes, points, **self.typical(one)) for f in one.viscosity] for one in self.populations]
        )

    @cached_property
    def sampled_viscosity(self) -> Array:
        """The same at a few points of the box shown, with its corners, where noise most often vanishes."""
        if len(self.space) > MESH_AXES:
            return self.typical_viscosity(scattered(self.shown, _FEW, _FEW**MESH_AXES))
        return self.typical_viscosity(mesh([np.linspace(axis.low, axis.high, _FEW) for axis in self.shown]))

    @property
    def is_noisy_along(self) -> Array:
        """For each space axis, whether any population has noise along it."""
        return np.asarray(self.sampled_viscosity.max(axis=(0, 2)) > 0)


def _at_rest(population: Population) -> dict[str, np.float64]:
    return {control.name: np.float64(control.rest) for control in population.controls.members}
