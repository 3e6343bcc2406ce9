"""Solutions to and from the group `model` of a result."""

import json
from dataclasses import asdict, replace

from gppi_cli.gp.series import Series
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.model.domain import Axes, Axis
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.store.container import Group


def put_solution(model: Group, solution: Solution) -> None:
    problem = solution.problem
    for name, axes in (("axes", problem.axes), ("shown", problem.shown)):
        model.attributes[name] = json.dumps([asdict(axis) for axis in axes])
    assert isinstance(solution, SeriesSolution)
    for name, series in solution.fields.items():
        put_series(model, name, series)


def put_series(model: Group, name: str, series: Series) -> None:
    model.put(name, series.coefficients, *(f"{name}_{axis.name}" for axis in series.axes))


def axes_in(model: Group, which: str) -> Axes:
    """The `axes` of the solution, or those `shown`. Format 1 has no margins, and so only the first."""
    return tuple(Axis(**axis) for axis in json.loads(model.attributes.get(which, model.attributes["axes"])))


def solution_in(model: Group, problem: Problem) -> Solution:
    problem = replace(problem, axes=axes_in(model, "axes"))
    return SeriesSolution(problem, {name: Series(problem.axes, values) for name, values in model.arrays.items()})
