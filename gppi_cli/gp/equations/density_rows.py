"""The rows of the Fokker-Planck equation with the policy frozen.

Each is weighted by the volume, so that it is on the scale of a density of mean 1.
"""

from collections.abc import Callable

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, Rows, State, Summand, Tangent
from gppi_cli.gp.collocation.separable import Table
from gppi_cli.gp.equations import conditions, correlations
from gppi_cli.gp.equations.frozen import Frozen
from gppi_cli.gp.equations.transitions import transitions
from gppi_cli.model.boundaries import Side
from gppi_cli.model.population import Population
from gppi_cli.numerics.axes import Array

# From the weights of the drift and of the viscosity, each by axis, to the coefficient of each moving term.
Coefficients = Callable[[list[Array], list[Array]], list[Array]]


class Flow:
    """GP interpolants of the drift b under a policy, and of a viscosity nu that is not plain.

    They have derivatives, and values anywhere.
    """

    def __init__(self, d: Discretisation, state: State, index: int) -> None:
        self.d = d
        agent = d.agents[index]
        self.frozen = Frozen(d, state, index, [*agent.drift, *agent.viscosity])
        self.weights = d.interpolate(self.frozen.values)
        self._last: tuple[Change | None, Array | None] = None, None

    def _split(self, weights: Array) -> tuple[list[Array], list[Array]]:
        parts = [np.ascontiguousarray(part) for part in weights.swapaxes(0, 1)]
        dimension = len(self.d.space)
        return parts[:dimension], [self.d.viscosity_factor * part for part in parts[dimension:]]

    def _moved(self, change: Change) -> Array | None:
        """The change (size, outputs, batch) of the weights; the interior and the sides share it."""
        if change is not self._last[0]:
            moved = self.frozen.moved(change)
            if moved is not None:
                moved = self.d.interpolate(moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
            self._last = change, moved
        return self._last[1]

    def terms(
        self, field: str, tables: list[Table], coefficients: Coefficients
    ) -> tuple[list[Summand], Callable[[Change], Tangent]]:
        """Moving terms with these tables, and their tangent."""

        def tangent(change: Change) -> Tangent:
            moved = self._moved(change)
            return () if moved is None else coefficients(*self._split(moved)), None

        pairs = zip(tables, coefficients(*self._split(self.weights)), strict=True)
        return [Summand(field, table, coefficient) for table, coefficient in pairs], tangent


def density_rows(d: Discretisation, state: State) -> list[Rows]:
    problem = d.problem
    rows = []
    for index, population in enumerate(problem.populations):
        flow = Flow(d, state, index)
        rows.append(fokker_planck(d, index, flow))
        for side in population.sides:
            rows.append(
                _absorbed(d, population, side) if side.boundary.absorbs else _no_flux(d, population, side, flow)
            )
        if problem.timed:
            rows.append(initial(d, population))
    for group in problem.groups:
        if group.mass is not None:  # the equation implies it only where it holds exactly
            densities = [problem.populations[k].m for k in group.members]
            rows.append(conditions.spatial_mean(d, densities, group.mass / problem.volume, problem.volume))
    return rows


def fokker_planck(d: Discretisation, index: int, flow: Flow) -> Rows:
    """m_t - nu_i m_ii + (b_i - 2 nu_i,i) m_i + (div b - nu_i,ii) m = inflow, and any switching."""
    problem, sites = d.problem, d.density_interior
    population = problem.populations[index]
    m = population.m

    def coefficients(drift: list[Array], viscosity: list[Array]) -> list[Array]:
        of_slopes = [d.table("q", sites) @ part for part in drift]
        of_value = sum(d.table("q", sites, along) @ part for along, part in zip(d.space, drift, strict=True))
        for i, (along, part) in enumerate(zip(d.space, viscosity, strict=False)):
            of_slopes[i] -= d.table("q", sites, along) @ (2 * part)
            of_value -= d.table("q", sites, along, 2) @ part
        return [*of_slopes, np.asarray(of_value), *(d.table("q", sites) @ -part for part in viscosity)]

    tables = [d.table(m, sites, along) for along in (*d.space, None)]
    if not population.has_plain_noise:
        tables += [d.table(m, sites, along, 2) for along in d.space]
    fixed = d.heat(m, population, sites, 1)
    fixed += d.summands(m, sites, correlations.in_equation(problem, population, "m", sites.points))
    fixed += [
        Summand(name, d.table(name, sites), rate) for name, rate in transitions(problem, index, "m", sites.points)
    ]
    target = d.known(population.inflow, m, sites) if population.inflow else np.zeros(len(sites))
    weight = problem.volume * conditions.interior_weight(d, sites)
    return Rows(fixed, target, weight, *flow.terms(m, tables, coefficients))


def _no_flux(d: Discretisation, population: Population, side: Side, flow: Flow) -> Rows:
    """m b.n - d(nu m)/dn = 0."""
    sites = d.side(side)
    along = d.space[side.axis]
    m = population.m
    tables = [d.table(m, sites), d.table(m, sites, along)]
    fixed = d.summands(m, sites, correlations.in_flux(d.problem, population, side.axis, sites.points))
    if population.has_plain_noise:
        fixed.append(Summand(m, tables.pop(), -d.plain_viscosity(population, side.axis, sites)))

    def coefficients(drift: list[Array], viscosity: list[Array]) -> list[Array]:
        speed = d.table("q", sites) @ drift[side.axis]
        if not viscosity:
            return [speed]
        return [speed - d.table("q", sites, along) @ viscosity[side.axis], d.table("q", sites) @ -viscosity[side.axis]]

    weight = d.problem.volume * conditions.flux_weight(d, side)
    return Rows(fixed, np.zeros(len(sites)), weight, *flow.terms(m, tables, coefficients))


def _absorbed(d: Discretisation, population: Population, side: Side) -> Rows:
    """m = 0."""
    sites = d.side(side)
    weight = d.problem.volume * conditions.derivative_weight(d, population, side, 0)
    return Rows([Summand(population.m, d.table(population.m, sites))], np.zeros(len(sites)), weight)


def initial(d: Discretisation, population: Population) -> Rows:
    """m(0, x) = initial_density(x)."""
    sites = d.face(0, 0.0)
    m = population.m
    weight = d.problem.volume * conditions.slice_weight(d, sites)
    return Rows([Summand(m, d.table(m, sites))], d.known(population.initial_density, m, sites), weight)
