"""How well solved fields satisfy the nonlinear equations, on a finer grid than they were fitted on.

It is a residual error estimate (Babuska and Rheinboldt, 1978) in the dual norm: error_k = residual_k / rate_k, where
the heat operator damps the function k at rate_k.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gppi_cli.gp.equations import correlations
from gppi_cli.gp.equations.transitions import transitions
from gppi_cli.gp.refinement.check_grid import CheckGrid, is_too_narrow
from gppi_cli.gp.refinement.support import ROUNDING, is_disconnected
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.model.boundaries import Side
from gppi_cli.model.distance import gain, variation_scale
from gppi_cli.model.features.search import Feature
from gppi_cli.model.pointwise import agent_functions
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, columns, mesh
from gppi_cli.numerics.series import Series

# A u that is 0 has no size to measure errors against. These shares of the cost over the slowest rate, and of the
# viscosity, then stand in for it.
_OF_COST = 1e-3
_OF_NOISE = 1e-9
# This stands for an error that is not finite. Its square still is.
_HUGE = 1e150
# Ripples are taken to reach this many times as high as the deepest dip below 0.
_RIPPLES = 3
# The error that stands for a feature of a formula which no point has seen.
_MISSED = 0.05
# The flux, in units of viscosity / length, that moves the slowest function by as much as a unit value on a side does.
_CONDUCTANCE = 10.0


@dataclass(frozen=True)
class Assessment:
    """`residual`: the largest RMS residual of an equation, relative to its terms.

    `error`: the relative error that the residuals imply. Each is tested against the grid's functions,
    together with the mismatches on the faces, and divided by the rate at which the heat operator damps that
    function. Unlike the residual it stays small near a kink that does no harm. `by_axis` splits it by the
    direction that lacks resolution. For `split`, see `gp.refinement.support`. `missed` are the features of the
    formulas that no point has seen.
    """

    residual: float
    error: float
    by_axis: Array
    least_density: float | None
    undershoot: float
    split: bool = False
    missed: tuple[Feature, ...] = ()


def assess(problem: Problem, fields: Mapping[str, Series], viscosity_factor: float = 1.0) -> Assessment:
    grid = CheckGrid(SeriesSolution(problem, fields), viscosity_factor)
    with np.errstate(all="ignore"):
        checks = [_PopulationCheck(grid, index) for index in range(len(problem.populations))]
        results = [check.bellman() for check in checks] + [check.fokker_planck() for check in checks if problem.game]
        residual = max(np.nan_to_num(strong, nan=np.inf, posinf=np.inf) for strong, _ in results)
        energy = np.sum([errors**2 for _, errors in results], axis=0)
        by_axis = np.nan_to_num(grid.by_axis(energy), nan=_HUGE, posinf=_HUGE)
    missed = tuple(grid.missed())
    by_axis = by_axis + _MISSED * _lacking(problem, missed)
    error = float(np.linalg.norm(by_axis))
    if not problem.game:
        return Assessment(float(residual), error, by_axis, None, 0.0, missed=missed)
    densities = [fields[population.m] for population in problem.populations]
    with_ends = [np.union1d(nodes, axis.uniform(2)) for axis, nodes in zip(problem.axes, grid.nodes, strict=True)]
    values = [m.on(with_ends) for m in densities]
    undershoot = float(max(-m.min() / np.abs(m).max() for m in values))
    # A dip below zero shows the size of the ripples, under which a gap cannot be told from an empty one.
    resolved = max(ROUNDING, _RIPPLES * undershoot)
    split = not problem.timed and any(
        is_disconnected(problem.axes, np.sum([values[k] for k in group.members], axis=0), resolved)
        for group in problem.groups
        if group.mass is not None
    )
    least = float(min(m.min() for m in values))
    return Assessment(float(residual), error, by_axis, least, undershoot, split, missed)


def _lacking(problem: Problem, missed: Sequence[Feature]) -> Array:
    """1 for each axis along which more functions would show a feature that the grid misses."""
    within_reach = [one for one in missed if not is_too_narrow(one, problem)]
    return np.array([any(axis.name in one.widths for one in within_reach) for axis in problem.axes], dtype=float)


class _PopulationCheck:
    """Each check gives the relative residual, and the relative error by coefficient."""

    def __init__(self, grid: CheckGrid, index: int) -> None:
        self.grid, self.index, self.problem = grid, index, grid.problem
        self.population = grid.problem.populations[index]
        self.agent = agent_functions(grid.problem)[index]
        self.drift, self.viscosity, self.running = self._motion(grid.nodes)
        self.damping = grid.damping([part.mean() for part in self.viscosity])

    def _motion(self, nodes: list[Array]) -> tuple[Array, Array, Array]:
        """The drift and the viscosity (dimension, points), and the running cost, under the best action."""
        grid = self.grid
        agent = self.agent
        points = mesh(nodes)
        u = grid.solution.fields[self.population.u]
        crowd = grid.crowd(nodes)
        derivatives = columns([u.on(nodes, orders) for orders in grid.solution.derivatives(agent.orders)], len(points))
        values = agent.dynamics(points, agent.best_action(points, derivatives, crowd), crowd).values.T
        viscosity = values[agent.viscosity]
        if self.population.has_plain_noise:
            viscosity = np.array([part.at(self.problem.axes, points) for part in self.population.viscosity])
        return values[agent.drift], grid.viscosity_factor * viscosity, values[agent.running]

    def _judge(self, terms: list[Array], sources: list[Array], size: float, damping: Array) -> tuple[float, Array]:
        """For a field of the given size."""
        grid = self.grid
        total = np.sum(terms, axis=0)
        scale = np.max([*map(grid.rms, terms), size * damping.min()])
        return grid.rms(total) / scale, (grid.fit(total).coefficients + sum(sources)) / damping / size

    def _further_terms(self, symbol: str) -> Array | float:
        """Those of the transitions and of a correlation."""
        nodes = self.grid.nodes
        points = mesh(self.grid.nodes)
        mixed = self._of_noise(symbol, nodes, correlations.in_equation(self.problem, self.population, symbol, points))
        found = transitions(self.problem, self.index, symbol, points)
        return mixed + sum(rate * self.grid.on(name, nodes) for name, rate in found)

    def _of_noise(self, symbol: str, nodes: list[Array], terms: correlations.Terms) -> Array | float:
        series = self.grid.solution.fields[self.population.field(symbol)]
        return self.grid.viscosity_factor * sum(factor * series.on(nodes, orders).ravel() for orders, factor in terms)

    def _value_source(self, side: Side, mismatch: Array) -> Array:
        """A mismatch of the value on a side, as the flux that would cause it."""
        conductance = _CONDUCTANCE * self.viscosity[side.axis].mean() / self.problem.space[side.axis].length
        return self.grid.side_source(side, conductance * mismatch)

    def _value_sources(self) -> list[Array]:
        grid = self.grid
        problem = self.problem
        u = self.population.u
        sources = []
        for side in self.population.sides:
            if side.boundary.is_artificial or side.boundary.order is None:
                continue  # the margins answer for it
            face = grid.side(side)
            order = side.boundary.order
            mismatch = side.outward**order * grid.on(u, face, grid.space[side.axis], order)
            mismatch -= side.boundary.value.at(problem.axes, mesh(face))
            flux = self._motion(face)[1][side.axis] * mismatch
            sources.append(grid.side_source(side, flux) if order else self._value_source(side, mismatch))
        if problem.timed:
            face = grid.face(0, problem.axes[0].high)
            wanted = self.agent.terminal_cost(mesh(face), grid.crowd(face))[0]
            sources.append(grid.source(0, problem.axes[0].high, grid.on(u, face) - wanted))
        return sources

    def bellman(self) -> tuple[float, Array]:
        grid, problem, population, nodes = self.grid, self.problem, self.population, self.grid.nodes
        name = population.u
        level = problem.group_of(self.index).level
        running = self.running + (grid.known(population.cost, nodes) if population.cost else grid.on("V", nodes))
        rest = self._further_terms("u") - running + (grid.on(level, nodes) if level else 0.0)
        rest -= sum(part * grid.on(name, nodes, along, 1) for part, along in zip(self.drift, grid.space, strict=True))
        diffusion = sum(
            nu * grid.on(name, nodes, along, 2) for nu, along in zip(self.viscosity, grid.space, strict=True)
        )
        terms = [-np.asarray(diffusion), rest]
        if problem.timed:
            terms.append(-grid.on(name, nodes, 0, 1))
        # The policy depends on how u varies in space, so errors are measured against that variation.
        u = grid.solution.fields[name]
        damping = self.damping + population.decay
        if population.decay and not problem.timed and not population.has_exit:
            damping.flat[0] = population.decay
        means = u.spatial_mean()
        times = nodes[0] if problem.timed else np.zeros(1)
        gained = gain(problem, self.index, times, means.on([times, *(part[:1] for part in nodes[1:])]).ravel())
        size = u.norm() + _OF_COST * grid.rms(running) / damping.min() + _OF_NOISE * self.viscosity.mean()
        scale = variation_scale(problem, self.index, u.distance(means), gained, size)
        return self._judge(terms, self._value_sources(), scale, damping)

    def _density_sources(self, carried: list[Series], spread: list[Series]) -> list[Array]:
        """The mismatches on the faces. `carried` is drift m, and `spread` viscosity m, along each axis."""
        grid, problem, population = self.grid, self.problem, self.population
        sources = []
        for side in population.sides:
            face = grid.side(side)
            if side.boundary.absorbs:
                sources.append(self._value_source(side, grid.on(population.m, face)))
                continue
            along = grid.space[side.axis]
            outflow = side.outward * (carried[side.axis].on(face) - spread[side.axis].on(face, {along: 1})).ravel()
            mixed = correlations.in_flux(problem, population, side.axis, mesh(face))
            outflow += side.outward * self._of_noise("m", face, mixed)
            sources.append(grid.side_source(side, -outflow))
        if problem.timed:
            face = grid.face(0, 0.0)
            mismatch = grid.on(population.m, face) - grid.known(population.initial_density, face)
            sources.append(grid.source(0, 0.0, mismatch))
        return sources

    def fokker_planck(self) -> tuple[float, Array]:
        grid, problem, population, nodes = self.grid, self.problem, self.population, self.grid.nodes
        m = grid.on(population.m, nodes)
        group = problem.group_of(self.index)
        carried = [grid.fit(m * part) for part in self.drift]
        spread = [grid.fit(m * part) for part in self.viscosity]
        rest = np.sum([flux.on(nodes, {i: 1}).ravel() for flux, i in zip(carried, grid.space, strict=True)], axis=0)
        rest -= grid.known(population.inflow, nodes) if population.inflow else 0.0
        rest += self._further_terms("m")
        sources = self._density_sources(carried, spread)
        if population.has_plain_noise:  # differentiating the fitted product would amplify its rounding
            parts = [
                nu * grid.on(population.m, nodes, along, 2)
                for nu, along in zip(self.viscosity, grid.space, strict=True)
            ]
        else:
            parts = [part.on(nodes, {along: 2}).ravel() for part, along in zip(spread, grid.space, strict=True)]
        terms = [-np.sum(parts, axis=0), rest]
        if problem.timed:
            terms.append(grid.on(population.m, nodes, 0, 1))
        densities = [grid.solution.fields[problem.populations[k].m] for k in group.members]
        residual, errors = self._judge(terms, sources, max(series.norm() for series in densities), self.damping)
        if group.mass is not None:
            errors.flat[0] += sum(series.coefficients.flat[0] for series in densities) * problem.volume / group.mass - 1
        return residual, errors
