"""The uncertainty of a run that draws on a fitted result, to first order: the sum of the squares of its changes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gppi_cli.grid.fits.model import variances_of
from gppi_cli.grid.fits.sensitivity import sensitivities
from gppi_cli.grid.refinement.stages import on_coarse_grid
from gppi_cli.grid.solution import CellSolution
from gppi_cli.inference.uncertainty import Uncertainty
from gppi_cli.model.formulas.tabulated import nodes_of
from gppi_cli.model.solution import Solution
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import Array, ByDimension
from gppi_cli.numerics.interpolation import interpolation, transformed
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.keys.population import key_of

# A band needs only a digit or two. It is found on a coarse grid, with this many steps between two times of a result.
_STEPS = ByDimension({1: 2, 2: 2, 3: 1})
_TOLERANCE, _MAX_ITERATIONS = 1e-4, 30


def carried_on(solution: Solution, document: Document, doubts: Iterable[Mapping[Key, Array]]) -> Uncertainty:
    """What the uncertainty of the results that a spec draws on does to its solution, to first order."""
    problem = solution.problem
    if problem.markets or problem.paths or problem.has_terminal_density:
        key = "terminal_density" if problem.has_terminal_density else "clears"
        return Uncertainty(warnings=(f"the uncertainty of the result that it draws on is not carried through {key}",))
    with machine.threads_for(0), np.errstate(all="ignore"):
        grid, solved = on_coarse_grid(solution, _STEPS[len(problem.space)], _TOLERANCE, _MAX_ITERATIONS)
        if solved.failure:
            return Uncertainty(warnings=(f"it has no band, since on a coarse grid {solved.failure}",))
        parts = [sensitivities(grid, solved.solution, _on_cells(solved.solution, document, one)) for one in doubts]
    changes = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Uncertainty(variances_of(solved.solution, changes))


def _on_cells(solution: CellSolution, document: Document, doubts: Mapping[Key, Array]) -> dict[str, Array]:
    """By the last word of each key, its changes (directions, populations, *cells) for the populations that use it."""
    problem, found = solution.problem, dict[str, Array]()
    space = [replace(axis, periodic=False) for axis in problem.shown[problem.timed :]]
    for key, values in doubts.items():
        parts = zip(nodes_of(tuple(space), values.shape[:-1]), space, solution.cells.centres, strict=True)
        matrices = [interpolation(*part, (True, True)) for part in parts]
        changes = transformed(np.moveaxis(values, -1, 0).astype(float), matrices)
        name = str(key[-1])
        is_used = [key_of(document, one.name, name) == key for one in problem.populations]
        found[name] = found.get(name, 0.0) + np.stack([changes * used for used in is_used], axis=1)
    return found
