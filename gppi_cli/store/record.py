"""The contents of a result file, from a solve."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gppi_cli.engine.job import Iterate
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.grid.solution import CellSolution
from gppi_cli.inference.diagnostics.residuals import Residuals
from gppi_cli.inference.uncertainty import Uncertainty
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.formulas.tabulated import Tabulated
from gppi_cli.model.solution import Solution, path_of
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, mesh
from gppi_cli.observations.observed import Counted, Observed
from gppi_cli.spec.document import Key
from gppi_cli.store.container import Group
from gppi_cli.store.fields import controls_by_name, lines_through_centre, output_grid
from gppi_cli.store.functions import put_candidates, put_function, shown_nodes
from gppi_cli.store.solutions import put_series, put_solution, put_table, variance_name

# Counts are whole but for rounding, unless repeated sightings have been counted for less.
_DECIMALS = 6
# A true field that is nowhere larger than this is 0 but for rounding.
_ROUNDING = 1e-12
# The series of `history`, and the attribute of an iterate that each holds.
_HISTORY = {
    "policy_increment": "increment",
    "step_length": "length",
    "seconds": "seconds",
    "basis_size": "size",
    "viscosity_factor": "viscosity_factor",
}


class Record:
    """Builds `root`, one part of the file at a time. `values` holds each unknown on the whole output grid."""

    def __init__(self, solution: Solution, truth: Callable[[list[Array]], dict[str, Array]] | None) -> None:
        """`truth` gives the true fields on a tensor grid."""
        self.problem = solution.problem
        self.root = Group()
        problem = self.problem
        self.nodes = output_grid(solution)
        self.points = mesh(self.nodes)
        self.shape = tuple(map(len, self.nodes))
        for axis, nodes in zip(problem.axes, self.nodes, strict=True):
            self.root.put(axis.name, nodes, axis.name)
        self.is_plural = bool(problem.populations[0].name)
        if self.is_plural:
            self.root.put("population", [population.name for population in problem.populations], "population")
        for name in ("history", "reference", "observations", "collocation", "model"):
            self.root.group(name)
        self.blocked = [one.blocks(problem.axes, self.points).reshape(self.shape) for one in problem.populations]
        self.truth = truth(self.nodes) if truth else {}
        self.values = self._sample(solution)
        self.function_errors: dict[str, dict[str, float]] = {}
        self._put_fields(self.root.group("reference"), self.truth)
        self._put_fields(self.root, self.values)
        self._add_policy(solution)
        self._add_extras(solution)
        self._add_slices(solution)
        for name, value in problem.tuned:
            if name not in (*self.root.arrays, *self.root.groups):
                self.root.put(name, value)
        for price in problem.paths:
            self.root.put(price.label, path_of(solution, price.name, self.nodes[0]), "t")
        put_solution(self.root.group("model"), solution)

    def _sample(self, solution: Solution) -> dict[str, Array]:
        names = self.problem.names(Role.DENSITY, Role.VALUE, Role.LEVEL, Role.COST)
        return {name: solution.shown(name, self.nodes) for name in names}

    def _names(self, symbol: str) -> list[str | None]:
        """The unknown that each population has for a symbol."""
        problem = self.problem
        if symbol == "lambda":
            return [problem.group_of(k).level for k in range(len(problem.populations))]
        return [population.field(symbol) for population in problem.populations]

    def _dataset(self, symbol: str, parts: Sequence[Array | None]) -> tuple[Array, list[str]]:
        """One array from those of the populations, and its dimensions.

        It lacks the axes that it does not depend on, and is NaN in obstacles and for a population that has no part.
        """
        lumped = {"lambda": (), "outflow": self.problem.axes[: self.problem.timed]}
        axes = lumped.get(symbol, self.problem.axes_of(symbol))
        some = next(part for part in parts if part is not None)
        filled = []
        for part, blocked in zip(parts, self.blocked, strict=True):
            values = np.full(some.shape, np.nan) if part is None else np.array(part, dtype=float)
            if symbol not in lumped:
                values[blocked] = np.nan
            filled.append(values[tuple(slice(None) if axis in axes else 0 for axis in self.problem.axes)])
        dimensions = [axis.name for axis in axes]
        if some.ndim > len(self.shape):
            dimensions.append("component")
        return (np.stack(filled), ["population", *dimensions]) if self.is_plural else (filled[0], dimensions)

    def _put(self, group: Group, name: str, symbol: str, parts: Sequence[Array | None]) -> None:
        if any(part is not None for part in parts):
            values, dimensions = self._dataset(symbol, parts)
            group.put(name, values, *dimensions)

    def _put_fields(self, group: Group, values: Mapping[str, Array]) -> None:
        for symbol in ("m", "u", "lambda", "V"):
            self._put(group, symbol, symbol, [values.get(name or "") for name in self._names(symbol)])

    def _add_policy(self, solution: Solution) -> None:
        problem = self.problem
        if not problem.inverse:
            costs = [one.cost.on(problem.axes, self.nodes) for one in problem.populations if one.cost]
            self._put(self.root, "V", "V", costs)
        chosen = []
        for k, one in enumerate(problem.populations):
            controls = solution.controls_on(k, self.nodes)
            controls[np.isposinf(self.values[one.u]).ravel()] = np.nan
            chosen.append(controls_by_name(one.controls, controls))
        for name in dict.fromkeys(name for controls in chosen for name in controls):
            self._put(self.root, name, "q", [self._on_grid(own[name]) if name in own else None for own in chosen])

    def _on_grid(self, control: Array) -> Array:
        """From (points,) or (points, components). A vector of one component is stored as a number."""
        is_scalar = control.shape[1:] in ((), (1,))
        return control.reshape(self.shape if is_scalar else self.shape + control.shape[1:])

    def _add_extras(self, solution: Solution) -> None:
        """Where agents stop, and the rate at which they leave, which the grid engine knows."""
        if not isinstance(solution, CellSolution):
            return
        for symbol in ("stopped", "outflow"):
            names = [name if name in solution.extras else None for name in self._names(symbol)]
            parts = [solution.on(name, self.nodes) if name else None for name in names]
            if symbol == "stopped":
                parts = [None if part is None else part > 0.5 for part in parts]
            self._put(self.root, symbol, symbol, parts)

    def _add_slices(self, solution: Solution) -> None:
        """The root holds only one plane of a solution in many axes."""
        if not isinstance(solution, SparseSolution):
            return
        group = self.root.group("model").group("slices")
        places, fields = lines_through_centre(solution)
        group.put("place", places, "space_axis", "slice_node")
        dimensions = ["space_axis", "slice_node", "component"]
        if self.problem.timed:
            dimensions.insert(0, "slice_time")
        for name, values in fields.items():
            group.put(name, values, *dimensions[: values.ndim])

    def _error(self, name: str, values: Array) -> dict[str, float]:
        free = ~np.all(self.blocked, axis=0) & ~np.isposinf(values)
        return relative_errors(values[free], self.truth[name][free])

    def errors(self) -> dict[str, dict[str, float]]:
        of_fields = {name: self._error(name, self.values[name]) for name in self.truth if name in self.values}
        return of_fields | self.function_errors

    def add_uncertainty(self, uncertainty: Uncertainty) -> None:
        variances = uncertainty.variances
        model = self.root.group("model")
        for symbol in ("m", "u", "lambda", "V"):
            owned = [variances.get(name or "") for name in (["V"] if symbol == "V" else self._names(symbol))]
            stds = [np.sqrt(np.maximum(variance.on(self.nodes), 0)) if variance else None for variance in owned]
            self._put(self.root, f"{symbol}_std", symbol, stds)
        for name, variance in variances.items():
            if isinstance(variance, Tabulated):
                put_table(model.group("variances"), name, variance)
            elif self.problem.unknowns[name].role is not Role.TALLY:
                put_series(model, variance_name(self.problem, name), variance)
        for name, changes in uncertainty.changes.items():
            dimensions = [f"{axis.name}_node" for axis in self.problem.space]
            model.group("changes").put(name, changes, *dimensions, "direction")

    def add_functions(self, uncertainty: Uncertainty, truth: Mapping[str, Formula]) -> None:
        """Their errors are taken where the data cover them, and up to a constant that the data leave free."""
        model = self.root.group("model")
        if uncertainty.candidates:
            put_candidates(model, uncertainty.candidates)
        for function in self.problem.functions:
            name = function.name
            estimate = uncertainty.functions.get(function.name)
            put_function(model, function, estimate)
            if estimate is None:
                continue
            nodes = shown_nodes(estimate, self.problem, self.nodes)
            places = np.meshgrid(*nodes.values(), indexing="ij", sparse=True)
            for dimension, own in nodes.items():
                self.root.put(dimension, own, dimension)
            values = estimate.value(places)
            is_covered = estimate.is_covered(places)
            self.root.put(name, values, *nodes)
            self.root.put(f"{name}_std", estimate.std(places), *nodes)
            self.root.put(f"{name}_covered", is_covered.astype(float), *nodes)
            if estimate.shape_variance:
                self.root.put(f"{name}_shape_std", estimate.std(places, estimate.shape_variance), *nodes)
            if name in truth and is_covered.any():
                true = estimate.of(truth[name], places)
                self.root.group("reference").put(name, true, *nodes)
                levelled = estimate.levelled(places, values, true)
                self.function_errors[name] = relative_errors(levelled[is_covered], true[is_covered])

    def add_tables(self, tables: Mapping[Key, Tabulated]) -> None:
        """The functions that the spec took from files, so that the result needs none of those."""
        for key, table in tables.items():
            put_table(self.root.group("model").group("given"), ".".join(map(str, key)), table)

    def add_paths(self, paths: Array | None) -> None:
        if paths is not None:
            self.root.group("model").group("paths").put("points", paths.astype(np.float32), "path_point", "space")

    def add_history(self, history: Sequence[Iterate]) -> None:
        group = self.root.group("history")
        if not history:
            return
        group.put("iteration", np.arange(1, len(history) + 1), "iteration")
        for name, attribute in _HISTORY.items():
            group.put(name, [getattr(iterate, attribute) for iterate in history], "iteration")
        steps, errors = [], []
        for solution in filter(None, (iterate.solution for iterate in history)):
            values = self._sample(solution)
            step = Group()
            self._put_fields(step, values)
            step.arrays = {name: v if name == "lambda" else v.astype(np.float32) for name, v in step.arrays.items()}
            steps.append(step)
            errors.append({name: self._error(name, values[name])["l2"] for name in self.truth if name in values})
        if len(steps) == len(history):
            for name, dimensions in steps[0].dimensions.items():
                group.put(name, [step.arrays[name] for step in steps], "iteration", *dimensions)
            for name in errors[0]:
                group.put(f"error_{name}", [error[name] for error in errors], "iteration")

    def add_points(
        self, collocation: Mapping[str, Array], data: Mapping[str, Observed], residuals: Mapping[str, Residuals]
    ) -> None:
        for name, points in collocation.items():
            self.root.group("collocation").put(name, points, f"{name}_point", "coordinate")
        for name, observed in data.items():
            group = self.root.group("observations").group(name)
            axes = self.problem.axes_of(name)
            group.put("points", observed.points[:, -len(axes) :], "row", "coordinate")
            group.put("widths", observed.widths[:, -len(axes) :], "row", "coordinate")
            group.put("values", observed.values, "row")
            if isinstance(observed, Counted):
                group.put("counts", np.round(observed.counts, _DECIMALS), "row")
            if observed.components is not None:
                group.put("axis", observed.components, "row")
            if name in residuals:
                group.put("fitted", residuals[name].expected, "row")
                group.put("noise", observed.noise(residuals[name].expected), "row")
                is_outlier = np.isin(np.arange(len(observed)), residuals[name].left_out)
                group.put("outlier", is_outlier.astype(int), "row")


def relative_errors(values: Array, truth: Array) -> dict[str, float]:
    """The paper's relative L1, L2 and L-infinity errors on a uniform grid; absolute where the truth is 0."""

    def norms(field: Array) -> Array:
        return np.array([np.abs(field).mean(), np.sqrt(np.mean(field**2)), np.abs(field).max()])

    sizes = norms(truth)
    errors = norms(values - truth) / (sizes if sizes[2] > _ROUNDING else 1.0)
    return dict(zip(("l1", "l2", "linf"), errors.tolist(), strict=True))
