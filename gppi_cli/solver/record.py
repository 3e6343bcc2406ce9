"""The contents of a result file, from a solve."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.series import Series
from gppi_cli.gp.solution import controls_at
from gppi_cli.model.domain import Array, mesh
from gppi_cli.model.problem import Problem
from gppi_cli.solver.gp_engine import Iterate
from gppi_cli.solver.truth import Truth, relative_errors
from gppi_cli.spec.observations import observed_axes
from gppi_cli.store.container import Group


class Record:
    """Builds `root`, one part of the file at a time."""

    def __init__(self, problem: Problem, fields: Mapping[str, Series], truth: Truth | None, gauged: bool) -> None:
        self.problem, self.root = problem, Group()
        self.nodes = _output_grid(problem, fields["u"].coefficients.shape)
        for axis, nodes in zip(problem.axes, self.nodes, strict=True):
            self.root.put(axis.name, nodes, axis.name)
        self.truth = {name: self._own(name, v) for name, v in (truth.on(self.nodes, gauged) if truth else {}).items()}
        for name in ("history", "reference", "observations", "collocation", "model"):
            self.root.group(name)
        for name, values in self.truth.items():
            self.root.group("reference").put(name, values, *self._dimensions(name))
        self._add_fields(fields)

    def _dimensions(self, name: str) -> list[str]:
        return [] if name == "lambda" else [axis.name for axis in observed_axes(self.problem, name)]

    def _own(self, name: str, values: Array) -> Array:
        """Values on the whole grid, without the axes that the field does not depend on."""
        return values[(0,) * (values.ndim - len(self._dimensions(name)))]

    def _sample(self, name: str, series: Series) -> Array:
        return self._own(name, series.on(self.nodes))

    def _add_model(self, name: str, series: Series) -> None:
        self.root.group("model").put(name, series.coefficients, *(f"{name}_{axis.name}" for axis in series.axes))

    def _add_fields(self, fields: Mapping[str, Series]) -> None:
        problem, points, shape = self.problem, mesh(self.nodes), [len(nodes) for nodes in self.nodes]
        self.root.group("model").attributes["axes"] = json.dumps([asdict(axis) for axis in problem.axes])
        for name, series in fields.items():
            self.root.put(name, self._sample(name, series), *self._dimensions(name))
            self._add_model(name, series)
        if problem.cost:
            cost = problem.cost.at(problem.axes, points).reshape(shape)
            self.root.put("V", self._own("V", cost), *self._dimensions("V"))
        controls = controls_at(problem, fields, points)
        if len(problem.space) == 1:
            self.root.put("q", controls.reshape(shape), *self._dimensions("q"))
        else:
            self.root.put("q", controls.reshape(*shape, -1), *self._dimensions("q"), "component")

    def errors(self) -> dict[str, dict[str, float]]:
        return {name: relative_errors(self.root.arrays[name], truth) for name, truth in self.truth.items()}

    def add_variances(self, variances: Mapping[str, Series]) -> None:
        for name, series in variances.items():
            self.root.put(f"{name}_std", np.sqrt(np.maximum(self._sample(name, series), 0)), *self._dimensions(name))
            self._add_model(f"{name}_variance", series)

    def add_history(self, history: Sequence[Iterate]) -> None:
        group = self.root.group("history")
        if not history:
            return
        group.put("iteration", np.arange(1, len(history) + 1), "iteration")
        scalars = {"policy_increment": "increment", "step_length": "length", "seconds": "seconds"}
        for name, attribute in (scalars | {"basis_size": "size", "viscosity_factor": "stiffening"}).items():
            group.put(name, [getattr(iterate, attribute) for iterate in history], "iteration")
        for name in self.problem.fields:
            iterates = np.array([self._sample(name, iterate.fields[name]) for iterate in history])
            kept = iterates if name == "lambda" else iterates.astype(np.float32)
            group.put(name, kept, "iteration", *self._dimensions(name))
            if name in self.truth:
                group.put(f"error_{name}", [relative_errors(v, self.truth[name])["l2"] for v in iterates], "iteration")

    def add_points(self, collocation: Mapping[str, Array], data: Mapping[str, Observed]) -> None:
        for name, points in collocation.items():
            self.root.group("collocation").put(name, points, f"{name}_point", "coordinate")
        for name, observed in data.items():
            group, axes = self.root.group("observations").group(name), observed_axes(self.problem, name)
            group.put("points", observed.points[:, -len(axes) :], "row", "coordinate")
            group.put("widths", observed.widths[:, -len(axes) :], "row", "coordinate")
            group.put("values", observed.values, "row")
            if observed.exposure is not None:
                group.put("counts", np.round(observed.values * observed.exposure), "row")


def _output_grid(problem: Problem, shape: Sequence[int]) -> list[Array]:
    """Uniform nodes, at least as many along each space axis as the solution has functions."""
    least = {1: 256, 2: 128 if problem.timed else 64, 3: 48 if problem.timed else 32, 4: 16}[len(problem.axes)]
    times = 51 if len(problem.space) == 1 else 21
    return [
        axis.uniform(times if axis.name == "t" else least * math.ceil(count / least) + axis.is_wall)
        for axis, count in zip(problem.axes, shape, strict=True)
    ]
