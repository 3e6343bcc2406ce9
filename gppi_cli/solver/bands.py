"""The variances of fields from their changes on a coarse grid: of a fit there, and of a run from a fitted result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gppi_cli.grid.cells import make_cells
from gppi_cli.grid.interpolation import interpolation, transformed
from gppi_cli.grid.response import responses
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.stationary import StationaryLevel
from gppi_cli.grid.timed import TimedLevel
from gppi_cli.inference.uncertainty import Uncertainty
from gppi_cli.model.domain import Array
from gppi_cli.model.solution import Solution
from gppi_cli.model.tabulated import Tabulated, nodes_of
from gppi_cli.model.unknowns import Role
from gppi_cli.solver import machine
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.population import key_of

# A band needs only a digit or two. It is found on this many cells along each axis, with this many steps between two
# times of a result, and is kept on this many nodes along a space axis; all by dimension.
_CELLS, _STEPS, _NODES = {1: 256, 2: 32, 3: 12}, {1: 2, 2: 2, 3: 1}, {1: 1025, 2: 65, 3: 25}
_TOLERANCE, _MAX_ITERATIONS = 1e-4, 30


def variances_of(solution: CellSolution, changes: Mapping[str, Array]) -> dict[str, Tabulated]:
    """Of each u, m and lambda, from independent changes (directions, ...) of them on the cells of `solution`."""
    problem = solution.problem
    counts = [problem.output_times] * problem.timed + [_NODES[len(problem.space)]] * len(problem.space)
    names = problem.names(Role.DENSITY, Role.VALUE, Role.LEVEL)
    squares = CellSolution(solution.cells, {name: np.sum(changes[name] ** 2, axis=0) for name in names}, lambda _: {})
    return {
        name: Tabulated(problem.shown, np.array(squares.on(name, nodes_of(problem.shown, counts)))) for name in names
    }


def carried_on(solution: Solution, document: Document, doubts: Iterable[Mapping[Key, Array]]) -> Uncertainty:
    """What the uncertainty of the results that a spec draws on does to its solution, to first order."""
    problem = solution.problem
    if problem.markets:
        return Uncertainty(warnings=("the uncertainty of the result that it draws on is not carried through clears",))
    dimension = len(problem.space)
    cells = make_cells(problem, [_CELLS[dimension]] * dimension, _STEPS[dimension])
    with machine.threads_for(0), np.errstate(all="ignore"):
        level = TimedLevel(cells) if problem.timed else StationaryLevel(cells)
        outcome = level.solve(solution.on, 1.0, _TOLERANCE, _MAX_ITERATIONS, lambda *_: None)
        if outcome.failure:
            return Uncertainty(warnings=(f"it has no band, since on a coarse grid {outcome.failure}",))
        parts = [responses(level, outcome.solution, _on_cells(outcome.solution, document, one)) for one in doubts]
    changes = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Uncertainty(variances_of(outcome.solution, changes))


def _on_cells(solution: CellSolution, document: Document, doubts: Mapping[Key, Array]) -> dict[str, Array]:
    """By the last word of each key, its changes (directions, populations, *cells) for the populations that use it."""
    problem, found = solution.problem, dict[str, Array]()
    space = [replace(axis, periodic=False) for axis in problem.shown[problem.timed :]]
    for key, values in doubts.items():
        parts = zip(nodes_of(tuple(space), values.shape[:-1]), space, solution.cells.centres, strict=True)
        changes = transformed(
            np.moveaxis(values, -1, 0).astype(float), [interpolation(*p, (True, True)) for p in parts]
        )
        name = str(key[-1])
        is_used = [key_of(document, one.name, name) == key for one in problem.populations]
        found[name] = found.get(name, 0.0) + np.stack([changes * used for used in is_used], axis=1)
    return found
