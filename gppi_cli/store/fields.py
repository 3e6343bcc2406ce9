"""The fields of a solution as users see them: under their own names, on the output grid or at any points."""

import numpy as np

from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.controls.control import Controls
from gppi_cli.model.solution import Solution, path_of
from gppi_cli.numerics.axes import Array, mesh

# The least number of nodes along a space axis of the output grid, by the number of axes and whether one is time.
_NODES = {(1, False): 256, (2, False): 64, (2, True): 128, (3, False): 32, (3, True): 48, (4, True): 16}
_NODES |= {(4, False): 16, (5, True): 12}
# The same along the slices of a solution in many axes.
_OF_SLICES = 32


def output_grid(solution: Solution) -> list[Array]:
    """Uniform nodes in the box shown, at least as many along each space axis as the solution has detail.

    An axis that the solution does not cut has one node, at its centre.
    """
    problem = solution.problem
    least = _OF_SLICES if isinstance(solution, SparseSolution) else _NODES[len(problem.axes), problem.timed]
    cut = zip(problem.shown, solution.intervals(least), strict=True)
    return [axis.cut(count) if count else axis.centres(1) for axis, count in cut]


def lines_through_centre(solution: Solution) -> tuple[Array, dict[str, Array]]:
    """Even nodes (space axes, nodes), and u and the controls along each axis there, with any time first."""
    problem = solution.problem
    places = np.array([np.linspace(axis.low, axis.high, _OF_SLICES + 1) for axis in problem.space])
    times = output_grid(solution)[: problem.timed]
    centre = [axis.centres(1) for axis in problem.space]
    lines = [mesh([*times, *centre[:i], own, *centre[i + 1 :]]) for i, own in enumerate(places)]
    points = np.stack([line.reshape(*map(len, times), -1, len(problem.axes)) for line in lines], axis=-3)
    flat = points.reshape(-1, len(problem.axes))
    controls = controls_by_name(problem.populations[0].controls, solution.controls(0, flat))
    fields = {"u": solution.at("u", flat)} | controls
    return places, {name: values.reshape(points.shape[:-1] + values.shape[1:]) for name, values in fields.items()}


def controls_by_name(controls: Controls, values: Array) -> dict[str, Array]:
    """From (count, controls) to each named control (count,), or else the vector q (count, dimension)."""
    vector = 0 if controls.named else len(controls.own)
    pairs = zip(controls.members[vector:], values.T[vector:], strict=True)
    named = {control.name: control.uncapped(own) for control, own in pairs}
    return named if controls.named else {"q": values[:, :vector]} | named


def parameters_of(solution: Solution) -> dict[str, float]:
    """Those that were solved for, and those that follow them. A path has its mean over time."""
    nodes, lengths = solution.rule()
    times, durations = nodes[0], lengths[0]
    paths = {price.label: path_of(solution, price.name, times) for price in solution.problem.paths}
    return dict(solution.problem.tuned) | {name: float(np.average(p, weights=durations)) for name, p in paths.items()}


def fields_at(solution: Solution, points: Array) -> dict[str, Array]:
    """u, m, V and the controls of every population at `points` (count, axes). They are NaN in its obstacle,
    and so are the controls where u is infinite.

    With several axes the vector q is given both whole and by its components.
    """
    problem = solution.problem
    symbols = ("u", "m") if problem.game else ("u",)
    by_symbol: dict[str, dict[str, Array]] = {}
    for index, population in enumerate(problem.populations):
        own = {symbol: solution.at(population.field(symbol), points) for symbol in symbols}
        own["V"] = population.cost.at(problem.axes, points) if population.cost else solution.at("V", points)
        chosen = np.where(np.isposinf(own["u"])[:, None], np.nan, solution.controls(index, points))
        if len(problem.space) > 1:
            own |= dict(zip(population.controls.names, chosen.T, strict=True))
        for symbol, values in (own | controls_by_name(population.controls, chosen)).items():
            values = np.array(values)
            values[population.blocks(problem.axes, points)] = np.nan
            by_symbol.setdefault(symbol, {})[population.field(symbol)] = values
    if problem.game and problem.populations[0].name:
        parts = np.array(list(by_symbol["m"].values()))
        by_symbol["m"]["m"] = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
    by_symbol["paths"] = {price.label: solution.at(price.name, points) for price in problem.paths}
    return {name: values for fields in by_symbol.values() for name, values in fields.items()}
