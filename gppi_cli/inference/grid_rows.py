"""What the fields on a grid predict for one data set, and how that changes with them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.solution import columns
from gppi_cli.grid.cells import Cells
from gppi_cli.grid.crowd import Census
from gppi_cli.grid.cut_cells import openings
from gppi_cli.grid.sampling import sampling
from gppi_cli.grid.solution import CellSolution
from gppi_cli.inference.motion import motion
from gppi_cli.model.domain import Array
from gppi_cli.model.problem import Problem
from gppi_cli.model.response import responses

# Fields by name, each with a first dimension of directions.
Batch = Mapping[str, Array]


def _alone(solution: CellSolution) -> Batch:
    return {name: np.asarray(values)[None] for name, values in solution.fields.items()}


def _applied(matrix: Any, values: Array, cells: Cells) -> Array:
    """(rows, directions). A field that does not vary in space is spread over the cells."""
    is_lumped = values.ndim == 1 + cells.problem.timed
    values = np.repeat(values[..., None], cells.size, axis=-1) if is_lumped else values
    return np.asarray(matrix @ values.reshape(len(values), -1).T)


class FieldRows:
    """For data on u, or on the density of all populations together."""

    def __init__(self, cells: Cells, observed: Observed) -> None:
        self.cells, self.matrices = cells, {}
        for one in cells.problem.populations:
            room = openings(cells, one.obstacle).room
            matrix = sampling(cells, observed.points, observed.widths, room, observed.field == "m")
            self.matrices[one.field(observed.field)] = matrix

    def changes(self, solution: CellSolution, batch: Batch) -> Array:
        return np.sum([_applied(matrix, batch[name], self.cells) for name, matrix in self.matrices.items()], axis=0)

    def predict(self, solution: CellSolution) -> Array:
        return self.changes(solution, _alone(solution))[:, 0]


class MotionRows:
    """For the drift or the viscosity. The derivatives of u are differences across about one cell."""

    def __init__(self, cells: Cells, observed: Observed) -> None:
        problem, (one,) = cells.problem, cells.problem.populations
        self.cells, self.observed, room = cells, observed, openings(cells, one.obstacle).room

        def at(axis: int = 0, offset: float = 0.0) -> Any:
            points = observed.points + offset * np.eye(len(problem.axes))[problem.timed + axis]
            return sampling(cells, points, observed.widths, room, False)

        self.here, spacings = at(), [float(np.median(widths)) for widths in cells.widths]
        self.derivatives = [(at(i, h / 2) - at(i, -h / 2)) / h for i, h in enumerate(spacings)]
        if 2 in one.derivative_orders or problem.tolls:
            self.derivatives += [(at(i, h) - 2 * self.here + at(i, -h)) / h**2 for i, h in enumerate(spacings)]

    def _inputs(self, problem: Problem, batch: Batch) -> tuple[list[Array], list[Array]]:
        count, u = len(responses(problem)[0].orders) * len(problem.space), batch[problem.populations[0].u]
        crowd = Census(replace(self.cells, problem=problem))(batch).values()
        derivatives = [_applied(matrix, u, self.cells) for matrix in self.derivatives[:count]]
        return derivatives, [_applied(self.here, values, self.cells) for values in crowd]

    def _motion(self, solution: CellSolution) -> tuple[Array, Array]:
        parts = self._inputs(solution.problem, _alone(solution))
        return motion(solution.problem, self.observed, *(columns(part, len(self.observed)) for part in parts))

    def changes(self, solution: CellSolution, batch: Batch) -> Array:
        derivatives, crowd = self._inputs(solution.problem, batch)
        return np.einsum("ri,irc->rc", self._motion(solution)[1], np.array(derivatives + crowd))

    def predict(self, solution: CellSolution) -> Array:
        return self._motion(solution)[0]


def rows_for(cells: Cells, observed: Observed) -> FieldRows | MotionRows:
    return (FieldRows if observed.components is None else MotionRows)(cells, observed)
