"""The response of one coarse grid to the unknowns: linearised for functions, and by solves for numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gppi_cli.grid.crowd import CrowdOnCells
from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.fits.response import WeightResponse
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.cut_cells import openings
from gppi_cli.grid.mesh.sampling import sampling
from gppi_cli.grid.refinement.stages import Stage
from gppi_cli.grid.solution import CellSolution
from gppi_cli.inference.descent import Model
from gppi_cli.inference.fit import Conclusion
from gppi_cli.model.family import Family
from gppi_cli.model.formulas.deviation import Deviation
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.model.margins import widened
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
# A cost that changes in time is tabulated on so many nodes along each of all axes.
_MOVING_NODES = PerAxis({2: 257, 3: 49, 4: 21})
# A band is narrow in this share of the cells, or of the agents. Fewer may be only those beside a known start or end.
_NARROW = 0.1

# Solves on the grid, for the parameters of a family and a cost, from an earlier solve if there is one. Raises
# FloatingPointError if it fails.
Solve = Callable[[Family, Array, Formula, Stage | None], Stage]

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
    """For the drift, the viscosity or a control. The derivatives of u are differences across about one cell."""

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

    def _given(self, solution: CellSolution) -> tuple[Problem, Array, Array]:
        derivatives, crowd = self._inputs(solution.problem, _alone(solution))
        return solution.problem, columns(derivatives, len(self.observed)), columns(crowd, len(self.observed))

    def changes(self, solution: CellSolution, batch: Batch) -> Array:
        derivatives, crowd = self._inputs(solution.problem, batch)
        return np.einsum("ri,irc->rc", self.observed.predict(*self._given(solution))[1], np.array(derivatives + crowd))

    def predict(self, solution: CellSolution) -> Array:
        return self.observed.values_of(*self._given(solution))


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

    @cached_property
    def cost(self) -> Formula:
        return cost_of(self.basis, self.weights, self.family.base.cost_is_timed)

    def moved(self, unknowns: Array) -> Self:
        weights, parameters = np.split(unknowns, [self.basis.size])
        cost = cost_of(self.basis, weights, self.family.base.cost_is_timed)
        return replace(self, unknowns=unknowns, stage=self.solve(self.family, parameters, cost, self.stage))

    def corrected(self, defects: Mapping[str, Array]) -> "GridModel":
        """With other defects. Its derivatives stay the same, and are dear, so that they are kept."""
        other, kept = replace(self, defects=defects), vars(self).keys() & {"_by_weight", "_tangents", "nudged"}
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
    def _by_weight(self) -> WeightResponse:
        """To those of V, if it is unknown, and then to those of the other functions."""
        basis, cells, base = self.basis, self.solution.cells, self.family.base
        count, costs = basis.size + self.family.weights, np.zeros((0, *cells.shape))
        if base.inverse and not base.cost_is_timed:
            ends = zip(cells.centres, basis.axes[base.timed :], strict=True)
            nodes = [np.zeros(1)] * base.timed + [np.clip(x, axis.low, axis.high) for x, axis in ends]
            costs = np.moveaxis(basis.on(np.eye(basis.size), nodes)[(0,) * base.timed], -1, 0)

        def pose(weights: Array, prices: Mapping[str, float]) -> Problem:
            unknowns = np.concatenate([self.unknowns[: self._first], weights, self.unknowns[count:]])
            cost = (
                cost_of(basis, unknowns[: basis.size], base.cost_is_timed)
                if base.inverse and not len(costs)
                else self.cost
            )
            return widened(self.family.at(unknowns[basis.size :], prices).with_cost(cost), cells.problem.margin)

        assert isinstance(self.stage.grid, GridProblem)
        return WeightResponse(self.stage.grid, self.solution, costs, self.unknowns[self._first : count], pose)

    @property
    def _first(self) -> int:
        """How many unknowns only stand in for a known cost."""
        return 0 if self.family.base.inverse else self.basis.size

    def _stacked(self, by_weight: Array, of: Callable[["GridModel"], Array]) -> Array:
        """The derivatives (unknowns, ...) of anything, given those by the weights."""
        here = of(self)
        by_parameter = [(of(other) - here)[None] / self.step for other in self.nudged]
        return np.concatenate([np.zeros((self._first, *here.shape)), by_weight, *by_parameter])

    def _jacobian(self, rows: FieldRows | MotionRows) -> Array:
        response, by_weight = self._by_weight, np.zeros((0, len(rows.predict(self.solution))))
        if response.count:
            by_weight = rows.changes(self.solution, response.fields).T
            by_weight = by_weight + response.direct(rows.predict) if isinstance(rows, MotionRows) else by_weight
        return self._stacked(by_weight, lambda model: rows.predict(model.solution)).T

    @cached_property
    def _tangents(self) -> dict[str, Array]:
        return {n: self._jacobian(self.rows[n]) if n in self.rows else self._of_cost(n) for n in self.data}

    def tangent(self, name: str, rows: slice) -> Array:
        return self._tangents[name][rows]

    def jacobian(self, observed: Motion) -> Array:
        return self._jacobian(rows_for(self.solution.cells, observed))

    def _on_cells(self, name: str, columns: Array) -> Array:
        """The changes (columns, ...) of a field, for changes of the unknowns."""
        derivatives = self._stacked(self._by_weight.fields[name], lambda model: np.asarray(model.solution.fields[name]))
        return np.tensordot(columns.T, derivatives, axes=1)

    def uncertainty(self, root: Array) -> float:
        """The least relative one of any u or m, if the unknowns have the covariance R R'."""
        problem, fields, dimension = self.solution.problem, self.solution.fields, len(self.solution.cells.shape)
        return min(
            narrowest(np.asarray(fields[name]), np.linalg.norm(self._on_cells(name, root), axis=0), dimension, role)
            for role in (Role.DENSITY, Role.VALUE)
            for name in problem.names(role)
        )

    def slopes(self) -> dict[str, Array]:
        def tuned(solution: CellSolution) -> Array:
            return np.array([value for _, value in solution.problem.tuned])

        slopes = self._stacked(self._by_weight.direct(tuned), lambda model: tuned(model.solution))
        return {name: slope for (name, _), slope in zip(self.solution.problem.tuned, slopes.T, strict=True)}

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


def narrowest(field: Array, std: Array, dimension: int, role: Role) -> float:
    """The uncertainty of a field relative to its variation over space, were its band everywhere as where it is narrow.

    A norm of the band would be that of the unwatched places. The errors of a density go with its height.
    """
    heights = np.nan_to_num(np.abs(field)) if role is Role.DENSITY else np.ones(field.shape)
    if not (counts := heights > 0).any():
        return 0.0
    narrow = np.quantile(std[counts] / heights[counts], _NARROW, weights=heights[counts], method="inverted_cdf")
    variation = np.linalg.norm(field - field.mean(axis=tuple(range(-dimension, 0)), keepdims=True))
    return float(np.nan_to_num(narrow * np.linalg.norm(heights) / (variation + 1e-300)))


def cost_of(basis: Basis, weights: Array, moves: bool) -> Formula:
    """One that `moves` is read inside compiled sweeps, which take its table as an input."""
    timed = basis.axes[0].name == "t"
    if moves:
        nodes = nodes_of(basis.axes, [_MOVING_NODES[len(basis.axes)]] * len(basis.axes))
        return Deviation(basis.axes, basis.on(weights, nodes), name="V").formula("the fitted V")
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
