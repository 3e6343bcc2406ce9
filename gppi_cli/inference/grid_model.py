"""A fit on the grid engine: the model on one coarse grid, as `inference.descent` takes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.basis import Basis
from gppi_cli.grid.level import Level
from gppi_cli.grid.response import responses
from gppi_cli.grid.solution import CellSolution
from gppi_cli.inference.grid_rows import FieldRows, MotionRows, rows_for
from gppi_cli.inference.posterior import sampled
from gppi_cli.model.domain import Array
from gppi_cli.model.family import Family
from gppi_cli.model.formula import Formula
from gppi_cli.model.tabulated import Tabulated, nodes_of

# Derivatives by the parameters are differences between whole solves, with this step in their places.
STEP = 2e-3

# Solves on the grid, for the places of the parameters and a cost, from an earlier solve if there is one. Raises
# FloatingPointError if it fails.
Solve = Callable[[Array, Formula, "GridModel | None"], tuple[Level, CellSolution]]


@dataclass(frozen=True)
class Setup:
    """`defects` are what a finer grid adds to the predictions for each data set."""

    family: Family
    basis: Basis
    data: Mapping[str, Observed]
    solve: Solve
    defects: Mapping[str, Array] = field(default_factory=dict)
    rows: dict[str, FieldRows | MotionRows] = field(default_factory=dict)

    def cost(self, unknowns: Array) -> Formula:
        timed, series = self.family.base.timed, self.basis.series(unknowns[: self.basis.size])
        space = self.basis.axes[timed:]
        return Tabulated(space, series.on([np.zeros(1)] * timed + nodes_of(space))[(0,) * timed]).formula(
            "the fitted V"
        )

    def at(self, unknowns: Array, start: "GridModel | None") -> "GridModel":
        return GridModel(self, unknowns, *self.solve(unknowns[self.basis.size :], self.cost(unknowns), start))


@dataclass(frozen=True)
class GridModel:
    setup: Setup
    unknowns: Array
    level: Level
    solution: CellSolution

    def moved(self, unknowns: Array) -> "GridModel":
        return self.setup.at(unknowns, self)

    def corrected(self, defects: Mapping[str, Array]) -> "GridModel":
        """With other defects. Its derivatives stay the same, and are dear, so that they are kept."""
        other = replace(self, setup=replace(self.setup, defects=defects))
        vars(other).update(
            {name: vars(self)[name] for name in ("by_cost", "_tangents", "nudged") if name in vars(self)}
        )
        return other

    def _rows(self, name: str) -> FieldRows | MotionRows:
        if name not in self.setup.rows:
            self.setup.rows[name] = rows_for(self.solution.cells, self.setup.data[name])
        return self.setup.rows[name]

    def _of_cost(self, name: str) -> Array:
        observed, basis = self.setup.data[name], self.setup.basis
        return np.pad(basis.averages(observed.points, observed.widths), ((0, 0), (0, self.setup.family.size)))

    def predicted(self, name: str) -> Array:
        if self.setup.data[name].field == "V":
            return self._of_cost(name) @ self.unknowns
        return self._rows(name).predict(self.solution) + self.setup.defects.get(name, 0.0)

    @cached_property
    def nudged(self) -> list["GridModel"]:
        weights, parameters = np.split(self.unknowns, [self.setup.basis.size])
        return [self.moved(np.concatenate([weights, other])) for other in self.setup.family.nudged(parameters, STEP)]

    @cached_property
    def by_cost(self) -> dict[str, Array]:
        """The derivatives (weights of V, ...) of each field."""
        basis, cells, timed = self.setup.basis, self.solution.cells, self.solution.problem.timed
        if not self.setup.family.base.inverse:
            return {name: 0 * np.asarray(values)[None] for name, values in self.solution.fields.items()}
        inside = [np.clip(x, axis.low, axis.high) for x, axis in zip(cells.centres, basis.axes[timed:], strict=True)]
        functions = sampled(basis, np.eye(basis.size), [np.zeros(1)] * timed + inside)[(0,) * timed]
        return responses(self.level, self.solution, {"cost": np.moveaxis(functions, -1, 0)[:, None]})

    def changes(self, name: str, columns: Array) -> Array:
        """Those (columns, ...) of a field on the cells, for changes of the unknowns."""
        values = self.solution.fields[name]
        by_parameter = np.reshape(
            [other.solution.fields[name] - values for other in self.nudged], (-1, *np.shape(values))
        )
        return np.tensordot(columns.T, np.concatenate([self.by_cost[name], by_parameter / STEP]), axes=1)

    @cached_property
    def _tangents(self) -> dict[str, Array]:
        tangents = {}
        for name, observed in self.setup.data.items():
            if observed.field == "V":
                tangents[name] = self._of_cost(name)
                continue
            by_parameter = [(other.predicted(name) - self.predicted(name)) / STEP for other in self.nudged]
            tangents[name] = np.column_stack([self._rows(name).changes(self.solution, self.by_cost), *by_parameter])
        return tangents

    def tangent(self, name: str, rows: slice) -> Array:
        return self._tangents[name][rows]
