"""Which formula is at fault when a solve fails, and advice that applies to the problem."""

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.crowd import Density
from gppi_cli.model.domain import Array, mesh
from gppi_cli.model.line_search import FAR
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem

# Formulas are tried at about this many points, and at these multiples of the typical density.
_POINTS = 4096
_DENSITIES = (1e-12, 1e-3, 0.1, 0.5, 1.0, 2.0, 10.0, 1e3)


def _lattice(problem: Problem) -> Array:
    count = round(_POINTS ** (1 / len(problem.axes)))
    return mesh([axis.low + axis.length * (np.arange(count) + 0.5) / count for axis in problem.shown])


def _by_density(problem: Problem, population: Population, key: str) -> Array:
    """The formulas of a key (densities, formulas, points), as every density of the crowd rises through _DENSITIES."""
    typical, points = problem.typical(population), _lattice(problem)
    fields = [variable.name for variable in problem.crowd if variable not in problem.tallies]
    formulas = [formula for name, formula in population.formulas if name == key]
    crowds = [typical | {name: factor * typical[name] for name in fields} for factor in _DENSITIES]
    return np.array([[formula.at(problem.axes, points, **crowd) for formula in formulas] for crowd in crowds])


def crowd_advice(problem: Problem) -> list[str]:
    """On formulas that are not defined at every density, or that reward a crowd."""
    advice, local = [], {variable.name for variable in problem.crowd if isinstance(variable, Density)}
    for population in problem.populations:
        for key, formula in population.formulas:
            if not formula.names & local:
                continue
            values = _by_density(problem, population, key)
            if (undefined := ~np.isfinite(values).all(axis=(1, 2))).any():
                density = _DENSITIES[np.argmax(undefined)] / problem.volume
                advice.append(f"problem.{key} '{formula.text[:60]}' is not finite at m = {density:.3g}; bound it.")
            elif key in ("coupling", "terminal_cost") and (np.diff(values, axis=0) < 0).any():
                advice.append(
                    f"problem.{key} '{formula.text[:60]}' falls with m, so that the game may have several "
                    "equilibria or none; weaken it, or start near one with solver.initial."
                )
    return list(dict.fromkeys(advice))


def runaway_advice(solution: CellSolution) -> list[str]:
    """On controls that have no finite optimum in the box shown. At the horizon, as for consumption, that is natural."""
    problem, advice = solution.problem, []
    shown = problem.shown[problem.timed :]
    inside = np.ix_(*(~axis.outside(centres) for axis, centres in zip(shown, solution.cells.centres, strict=True)))
    for population in problem.populations:
        if population.controls.named:
            values = solution.extras[population.field("controls")]
            early = np.abs(values[: len(values) // 2]).max(axis=0) if problem.timed else np.abs(values)
            sizes = early[inside].reshape(-1, values.shape[-1])
            has_wall = any(side.boundary.order == 1 or side.boundary.where for side in population.sides)
            remedy = "; and where it runs into a reflecting end for free, use boundary: constrained" * has_wall
            for name in np.array(population.controls.names)[sizes.max(axis=0) > FAR / 2]:
                advice.append(f"The control {name} has no finite optimum. Bound it in problem.controls{remedy}.")
    return list(dict.fromkeys(advice))


def grid_advice(solution: CellSolution) -> str:
    problem = solution.problem
    advice = crowd_advice(problem) + runaway_advice(solution)
    if not advice and problem.crowd:
        advice.append("A weaker dependence on the crowd, or a larger problem.viscosity, is easier to solve.")
    elif not advice and not problem.timed and not all(one.discount for one in problem.populations):
        advice.append("Without problem.discount, agents must be able to reach an exit, or each other's places.")
    return " ".join(advice)
