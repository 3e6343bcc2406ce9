"""Solutions to and from the group `model` of a result."""

import json
from dataclasses import asdict, replace

import numpy as np

from gppi_cli.gp.solution import LOG_DENSITY, LogSeriesSolution, SeriesSolution
from gppi_cli.gp.sparse.basis import SparseBasis
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.formulas.tabulated import Tabulated
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, Axes, Axis
from gppi_cli.numerics.series import Series
from gppi_cli.store.container import Group

# A field of more values than this is far less accurate than single precision, and is stored in that. A density is
# not, so that its mass stays exact.
_LARGE = 1_000_000
# Nor is a field whose size is over this multiple of its variation in space.
_OFFSET = 10.0
# The group that holds the nodes of those tables whose nodes are uneven.
_NODES = "nodes"


def put_solution(model: Group, solution: Solution) -> None:
    problem = solution.problem
    for name, axes in (("axes", problem.axes), ("shown", problem.shown)):
        model.attributes[name] = json.dumps([asdict(axis) for axis in axes])
    if isinstance(solution, SeriesSolution):
        for name, series in solution.fields.items():
            put_series(model, name, series)
    elif isinstance(solution, SparseSolution):
        _put_sparse(model, solution)
    else:
        assert isinstance(solution, CellSolution)
        _put_cells(model, solution)


def _put_sparse(model: Group, solution: SparseSolution) -> None:
    model.attributes["engine"] = "sparse"
    model.put("numbers", solution.basis.numbers, "u_function", "coordinate")
    model.put("reach", solution.basis.reach, "low_and_high", "coordinate")
    model.put("u", solution.weights, "u_function")
    model.put("lambda", solution.level)


def _put_cells(model: Group, solution: CellSolution) -> None:
    problem, cells = solution.problem, solution.cells
    model.attributes["engine"] = "grid"
    for name, series in solution.series.items():
        put_series(model, name, series)
    for axis, edges in zip(problem.space, cells.edges, strict=True):
        model.group("edges").put(axis.name, edges, f"{axis.name}_edge")
    if problem.timed:
        model.group("edges").put("t", cells.times, "t_kept")
    dimensions = ["t_kept" if axis.name == "t" else f"{axis.name}_cell" for axis in problem.axes]
    for part, fields in (("unknowns", solution.fields), ("extras", solution.extras)):
        for name, values in fields.items():
            is_large = np.size(values) > _LARGE and name not in problem.names(Role.DENSITY) and _varies(values)
            own = [*dimensions, f"{name}_member"][: np.ndim(values)]
            model.group(part).put(name, np.asarray(values, np.float32 if is_large else float), *own)


def _varies(values: Array) -> bool:
    """Whether it does so by enough, beside its size, at each time for single precision to keep its slopes."""
    rows = values.reshape(len(values), -1)
    return bool(np.abs(rows).max() <= _OFFSET * np.ptp(rows, axis=1).max())


def put_series(model: Group, name: str, series: Series) -> None:
    model.put(name, series.coefficients, *(f"{name}_{axis.name}" for axis in series.axes))


def variance_name(problem: Problem, field: str) -> str:
    """That of the series which holds a field's variance. It gives way to the fields of populations."""
    name = f"{field}_variance"
    while name in problem.unknowns:
        name += "_"
    return name


def put_table(group: Group, name: str, table: Tabulated) -> None:
    group.put(name, table.values, *(f"{name}_{axis.name}_node" for axis in table.axes))
    for axis, nodes in zip(table.axes, table.own_nodes, strict=False):
        group.group(_NODES).group(name).put(axis.name, nodes, f"{name}_{axis.name}_place")


def tables_in(parent: Group, name: str, axes: Axes) -> dict[str, Tabulated]:
    """Those of a group that may be absent. One with fewer dimensions than `axes` lacks time."""
    group = parent.groups.get(name, Group())
    tables = {}
    for key, values in group.arrays.items():
        own = axes[len(axes) - values.ndim :]
        nodes = group.groups.get(_NODES, Group()).groups.get(key)
        tables[key] = Tabulated(own, values, tuple(nodes.arrays[axis.name] for axis in own) if nodes else ())
    return tables


def axes_in(model: Group, which: str) -> Axes:
    """The `axes` of the solution, or those `shown`. Format 1 has no margins, and so only the first."""
    return tuple(Axis(**axis) for axis in json.loads(model.attributes.get(which, model.attributes["axes"])))


def solution_in(model: Group, problem: Problem) -> Solution:
    problem = replace(problem, axes=axes_in(model, "axes"))
    if model.attributes.get("engine") == "grid":
        edges, extras = model.groups["edges"].arrays, model.groups["extras"].arrays
        cells = Cells(problem, tuple(edges[axis.name] for axis in problem.space), edges.get("t", np.zeros(0)))
        series = {name: Series(problem.shown, values) for name, values in model.arrays.items()}
        return CellSolution(cells, model.groups["unknowns"].arrays, lambda _: extras, series)
    if model.attributes.get("engine") == "sparse":
        basis = SparseBasis(problem.axes, model.arrays["numbers"].astype(int), model.arrays["reach"])
        return SparseSolution(problem, basis, model.arrays["u"], float(model.arrays["lambda"]))
    is_logged = LOG_DENSITY in model.arrays and LOG_DENSITY not in problem.unknowns
    fields = {name: Series(problem.axes, values) for name, values in model.arrays.items()}
    return (LogSeriesSolution if is_logged else SeriesSolution)(problem, fields)
