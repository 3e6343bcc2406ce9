"""Which formula is at fault when a solve fails, and advice that applies to the problem."""

import numpy as np

from gppi_cli.errors import excerpt
from gppi_cli.model.crowd import density_names
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, lattice

# Formulas are tried at about this many points, and at these multiples of the typical density.
_POINTS = 4096
_DENSITIES = (1e-12, 1e-3, 0.1, 0.5, 1.0, 2.0, 10.0, 1e3)


def _by_density(problem: Problem, population: Population, key: str) -> Array:
    """The formulas of a key (densities, formulas, points), as every density of the crowd rises through _DENSITIES."""
    typical = problem.typical(population)
    points = lattice(problem.shown, _POINTS)
    fields = [variable.name for variable in problem.crowd if variable not in problem.tallies]
    formulas = [formula for name, formula in population.formulas if name == key]
    crowds = [typical | {name: factor * typical[name] for name in fields} for factor in _DENSITIES]
    return np.array([[formula.at(problem.axes, points, **crowd) for formula in formulas] for crowd in crowds])


def crowd_advice(problem: Problem) -> list[str]:
    """On formulas that are not defined at every density, or that reward a crowd."""
    advice = []
    local = set(density_names(problem.crowd))
    for population in problem.populations:
        for key, formula in population.formulas:
            if not formula.names & local:
                continue
            values = _by_density(problem, population, key)
            if (undefined := ~np.isfinite(values).all(axis=(1, 2))).any():
                density = _DENSITIES[np.argmax(undefined)] / problem.volume
                advice.append(f"problem.{key} '{excerpt(formula.text)}' is not finite at m = {density:.3g}; bound it.")
            elif key in ("coupling", "terminal_cost") and (np.diff(values, axis=0) < 0).any():
                advice.append(
                    f"problem.{key} '{excerpt(formula.text)}' falls with m, so that the game may have several "
                    "equilibria or none; weaken it, or start near one with solver.initial."
                )
    return list(dict.fromkeys(advice))
