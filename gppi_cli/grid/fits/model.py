"""The response of the solution on one coarse grid to the unknowns: exact for V, and by differences for parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gppi_cli.grid.crowd import CrowdOnCells
from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.fits.sensitivity import sensitivities
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.cut_cells import openings
from gppi_cli.grid.mesh.sampling import sampling
from gppi_cli.grid.refinement.stages import Stage
from gppi_cli.grid.solution import CellSolution
from gppi_cli.inference.descent import Model
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.uncertainty import slopes_of
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.model.pointwise import agent_functions
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, PerAxis, columns
from gppi_cli.numerics.interpolation import interpolation, transformed
from gppi_cli.numerics.series import Series
from gppi_cli.observations.motion import Motion
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.basis import Basis

# A band is kept on this many nodes along a space axis.
_NODES = PerAxis({1: 1025, 2: 65, 3: 25})

# Solves on the grid, for the places of the parameters and a cost, from an earlier solve if there is one. Raises
# FloatingPointError if it fails.
Solve = Callable[[Array, Formula, Stage | None], Stage]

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

    def __init__(self, cells: Cells, symbol: str, points: Array, widths: Array) -> None:
        self.cells, self.matrices = cells, {}
        for one in cells.problem.populations:
            room = openings(cells, one.obstacle).room
            self.matrices[one.field(symbol)] = sampling(cells, points, widths, room, symbol == "m")

    def changes(self, solution: CellSolution, batch: Batch) -> Array:
        return np.sum([_applied(matrix, batch[name], self.cells) for name, matrix in self.matrices.items()], axis=0)

    def predict(self, solution: CellSolution) -> Array:
        return self.changes(solution, _alone(solution))[:, 0]


class MotionRows:
    """For the drift or the viscosity. The derivatives of u are differences across about one cell."""

    def __init__(self, cells: Cells, observed: Motion) -> None:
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
        count, u = len(agent_functions(problem)[0].orders) * len(problem.space), batch[problem.populations[0].u]
        crowd = CrowdOnCells(replace(self.cells, problem=problem))(batch).values()
        derivatives = [_applied(matrix, u, self.cells) for matrix in self.derivatives[:count]]
        return derivatives, [_applied(self.here, values, self.cells) for values in crowd]

    def _motion(self, solution: CellSolution) -> tuple[Array, Array]:
        parts = self._inputs(solution.problem, _alone(solution))
        return self.observed.predict(solution.problem, *(columns(part, len(self.observed)) for part in parts))

    def changes(self, solution: CellSolution, batch: Batch) -> Array:
        derivatives, crowd = self._inputs(solution.problem, batch)
        return np.einsum("ri,irc->rc", self._motion(solution)[1], np.array(derivatives + crowd))

    def predict(self, solution: CellSolution) -> Array:
        return self._motion(solution)[0]


def rows_for(cells: Cells, observed: Observed) -> FieldRows | MotionRows:
    if isinstance(observed, Motion):
        return MotionRows(cells, observed)
    return FieldRows(cells, observed.field, observed.points, observed.widths)


@dataclass(frozen=True)
class GridModel(Model):
    """`rows` take the fields to each data set but that of V, and `defects` are what a finer grid adds to those."""

    solve: Solve
    stage: Stage
    rows: Mapping[str, FieldRows | MotionRows]
    defects: Mapping[str, Array] = field(default_factory=dict)

    # Differences are between whole solves, which are iterated only so far.
    step = 2e-3

    @property
    def solution(self) -> CellSolution:
        return self.stage.solution

    def moved(self, unknowns: Array) -> Self:
        weights, parameters = np.split(unknowns, [self.basis.size])
        return replace(self, unknowns=unknowns, stage=self.solve(parameters, cost_of(self.basis, weights), self.stage))

    def corrected(self, defects: Mapping[str, Array]) -> "GridModel":
        """With other defects. Its derivatives stay the same, and are dear, so that they are kept."""
        other, kept = replace(self, defects=defects), vars(self).keys() & {"_by_cost", "_tangents", "nudged"}
        other.__dict__.update({name: vars(self)[name] for name in kept})
        return other

    def predicted(self, name: str) -> Array:
        if name not in self.rows:
            return self._of_cost(name) @ self.unknowns
        return self.rows[name].predict(self.solution) + self.defects.get(name, 0.0)

    def _of_cost(self, name: str) -> Array:
        return np.pad(
            self.basis.averages(self.data[name].points, self.data[name].widths), ((0, 0), (0, self.family.size))
        )

    @cached_property
    def _by_cost(self) -> dict[str, Array]:
        """The derivatives (weights of V, ...) of each field."""
        basis, cells, timed = self.basis, self.solution.cells, self.solution.problem.timed
        if not self.family.base.inverse:
            return {name: 0 * np.asarray(values)[None] for name, values in self.solution.fields.items()}
        inside = [np.clip(x, axis.low, axis.high) for x, axis in zip(cells.centres, basis.axes[timed:], strict=True)]
        functions = basis.on(np.eye(basis.size), [np.zeros(1)] * timed + inside)[(0,) * timed]
        assert isinstance(self.stage.grid, GridProblem)
        return sensitivities(self.stage.grid, self.solution, {"cost": np.moveaxis(functions, -1, 0)[:, None]})

    @cached_property
    def _tangents(self) -> dict[str, Array]:
        tangents = {name: self._of_cost(name) for name in self.data if name not in self.rows}
        for name, rows in self.rows.items():
            by_parameter = [(other.predicted(name) - self.predicted(name)) / self.step for other in self.nudged]
            tangents[name] = np.column_stack([rows.changes(self.solution, self._by_cost), *by_parameter])
        return tangents

    def tangent(self, name: str, rows: slice) -> Array:
        return self._tangents[name][rows]

    def _on_cells(self, name: str, columns: Array) -> Array:
        """The changes (columns, ...) of a field, for changes of the unknowns."""
        values = self.solution.fields[name]
        by_parameter = [(other.solution.fields[name] - values)[None] / self.step for other in self.nudged]
        return np.tensordot(columns.T, np.concatenate([self._by_cost[name], *by_parameter]), axes=1)

    def slopes(self) -> dict[str, Array]:
        return slopes_of(self.solution.problem, [other.solution.problem for other in self.nudged], self.step)

    def variances(self, conclusion: Conclusion) -> Mapping[str, Series | Tabulated]:
        found = variances_of(
            self.solution, {name: self._on_cells(name, conclusion.root) for name in self.solution.fields}
        )
        if not self.family.base.inverse:
            return found
        return {**found, "V": self.basis.variance(conclusion.root[: self.basis.size], conclusion.omitted)}

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        if name == "V":
            return self.basis.on(columns[: self.basis.size], nodes)
        parts = zip(self.solution.nodes, self.solution.problem.axes, nodes, strict=True)
        return np.moveaxis(transformed(self._on_cells(name, columns), [interpolation(*part) for part in parts]), 0, -1)


def cost_of(basis: Basis, weights: Array) -> Formula:
    timed = basis.axes[0].name == "t"
    values = basis.on(weights, [np.zeros(1)] * timed + nodes_of(basis.axes[timed:]))
    return Tabulated(basis.axes[timed:], values[(0,) * timed]).formula("the fitted V")


def variances_of(solution: CellSolution, changes: Mapping[str, Array]) -> dict[str, Tabulated]:
    """Of each u, m and lambda, from independent changes (directions, ...) of them on the cells of `solution`."""
    problem = solution.problem
    counts = [problem.output_times] * problem.timed + [_NODES[len(problem.space)]] * len(problem.space)
    names = problem.names(Role.DENSITY, Role.VALUE, Role.LEVEL)
    squares = CellSolution(solution.cells, {name: np.sum(changes[name] ** 2, axis=0) for name in names}, lambda _: {})
    return {
        name: Tabulated(problem.shown, np.array(squares.on(name, nodes_of(problem.shown, counts)))) for name in names
    }
