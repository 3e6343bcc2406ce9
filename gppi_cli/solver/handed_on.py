"""What a later problem takes from an earlier solution: its last density, its first value, or its cost."""

from collections.abc import Sequence

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.features.panels import panels
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.model.margins import is_linear_quadratic, open_sides, widened_space
from gppi_cli.model.solution import Solution, masses_of
from gppi_cli.numerics.axes import Array, Axes, mesh
from gppi_cli.numerics.grading import extended
from gppi_cli.numerics.interpolation import transformed

# A quadratic u, and a formula, hold beyond the box, and are handed on with a margin of this share.
_MARGIN = 4.0
# The nodes that are added across a narrow feature of a cost.
_ACROSS = 32


def last_density(solution: Solution, members: Sequence[int], space: Axes) -> Tabulated:
    """The sum of those of some populations. From the grid, each cell keeps its mass, and so an atom stays one."""
    problem, time = solution.problem, [np.array([solution.problem.axes[0].high])] * solution.problem.timed
    masses = masses_of(solution, *time)
    if isinstance(solution, CellSolution):
        total = np.sum([_in_the_open(solution, index, masses[index][-1]) for index in members], axis=0)
        return Tabulated(space, total / solution.cells.volumes, solution.cells.edges)
    nodes = _nodes(space, problem.space)
    values = np.sum([solution.on(problem.populations[index].m, time + nodes) for index in members], axis=0)
    values = np.maximum(values.reshape([len(part) for part in nodes]), 0.0)
    trapezoids = [(np.diff(part, prepend=part[0]) + np.diff(part, append=part[-1]))[None] / 2 for part in nodes]
    factor = sum(masses[index][-1].sum() for index in members) / (transformed(values, trapezoids).item() + 1e-300)
    return Tabulated(space, factor * values, tuple(nodes))


def _in_the_open(solution: CellSolution, index: int, masses: Array) -> Array:
    """With the mass of each cut cell whose centre lies in the obstacle moved to the nearest whose centre does not."""
    problem = solution.problem
    is_blocked = problem.populations[index].blocks(problem.space, solution.cells.points)
    if not is_blocked.any():
        return masses
    from scipy.ndimage import distance_transform_edt  # slow to import

    moved = np.zeros_like(masses)
    np.add.at(moved, tuple(distance_transform_edt(is_blocked, return_distances=False, return_indices=True)), masses)
    return moved


def first_value(solution: Solution, index: int, space: Axes) -> Tabulated:
    """With its margins, since agents of the later problem leave the box too."""
    problem = solution.problem
    name, time = problem.populations[index].u, [np.zeros(1)] * problem.timed
    if isinstance(solution, CellSolution):
        cells = solution.cells
        nodes = [np.union1d(edges[[0, -1]], centres) for edges, centres in zip(cells.edges, cells.centres, strict=True)]
    elif problem.axes == problem.shown and open_sides(problem) and is_linear_quadratic(problem):
        return _quadratic_value(solution, name, space)
    else:
        nodes = _nodes(space, problem.space)
    return Tabulated(space, solution.on(name, time + nodes).reshape([len(part) for part in nodes]), tuple(nodes))


def _quadratic_value(solution: Solution, name: str, space: Axes) -> Tabulated:
    """From three nodes along each open axis. The series itself would blow its rounding up beyond the box."""
    problem = solution.problem
    is_open = [any(side.axis == i for side in open_sides(problem)) for i in range(len(space))]
    nodes = _nodes(space, widened_space(problem, _MARGIN))
    known = [axis.uniform(3) if opened else part for axis, part, opened in zip(space, nodes, is_open, strict=True)]
    values = solution.on(name, [np.zeros(1)] * problem.timed + known).reshape([len(part) for part in known])
    for i in np.flatnonzero(is_open):
        old, new = (np.vander((part[i] - space[i].low) / space[i].length, 3) for part in (known, nodes))
        values = np.moveaxis(np.tensordot(new @ np.linalg.inv(old), values, (1, i)), 0, i)
    return Tabulated(space, values, tuple(nodes))


def cost(solution: Solution, index: int, axes: Axes) -> Tabulated:
    """On these axes, which hold time if it changes. A recovered one is known in the box alone."""
    problem = solution.problem
    formula, time = problem.populations[index].cost, [np.zeros(1)] * (len(problem.axes) - len(axes))
    if formula is None:
        return Tabulated(axes, solution.on("V", time + nodes_of(axes))[(0,) * len(time)])
    whole = axes[: len(axes) - len(problem.space)] + widened_space(problem, _MARGIN)
    nodes = panels(formula, whole, _nodes(axes, whole), _ACROSS)
    values = formula.at(problem.axes, mesh(time + nodes)).reshape([len(part) for part in nodes])
    return Tabulated(axes, values, tuple(nodes))


def _nodes(shown: Axes, whole: Axes) -> list[Array]:
    return [extended(part, axis) for part, axis in zip(nodes_of(shown), whole, strict=True)]
