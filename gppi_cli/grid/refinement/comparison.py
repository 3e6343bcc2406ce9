"""How far apart the solutions of two grids are, and along which axes a solution varies most sharply."""

from dataclasses import replace

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, PerAxis, mesh
from gppi_cli.numerics.interpolation import averaging, interpolation, transformed

# Two solutions are compared at about this many points in space at most.
_POINTS = 70_000
# A density that may hold atoms is compared through its means over this many bins along each axis, by dimension.
_BINS = PerAxis({1: 64, 2: 24, 3: 12})
# A flat u has no variation to measure against. The viscosity stands in for it, as a variation of that size is what
# moves the crowd, but within these shares of u itself.
_OF_U, _MOST_OF_U = 1e-3, 0.1
# A parameter that clears a market may well be 0, and is measured against at least this.
_LEAST_PRICE = 1e-2


def difference(coarse: CellSolution, fine: CellSolution) -> float:
    """The largest relative difference of a u, an m, a lambda or a price, in the box shown.

    All are in L2. How u varies in space, which sets the policy, is also measured against that variation. u and m are
    left out at the end of time where they are given.
    """
    problem = fine.problem
    differences: list[float] = []
    shown = problem.shown[problem.timed :]
    counts = np.minimum(fine.intervals(1)[problem.timed :], round(_POINTS ** (1 / len(shown))))
    space = [axis.uniform(count + axis.is_wall) for axis, count in zip(shown, counts, strict=True)]
    times, within = problem.axes[0].uniform(problem.output_times), tuple(range(problem.timed, len(problem.axes)))
    for index, population in enumerate(problem.populations):
        free = ~population.blocks(shown, mesh(space)).reshape([len(nodes) for nodes in space])
        ours, theirs = (one.on(population.u, [times[:-1]] * problem.timed + space) for one in (coarse, fine))
        gap, offset = (np.mean(values, axis=within, keepdims=True, where=free) for values in (ours - theirs, theirs))
        size = _rms(theirs[..., free])
        noise = float(problem.typical_viscosity(mesh([nodes[:1] for nodes in fine.nodes]))[index].min())
        variation = _rms((theirs - offset)[..., free]) + float(np.clip(noise, _OF_U * size, _MOST_OF_U * size))
        if level := problem.group_of(index).level:
            # lambda is a rate, and where it is near 0 the costs that it averages are not.
            scale = max(abs(float(fine.fields[level])), _cost_range(fine, index)) + 1e-300
            differences.append(abs(float(coarse.fields[level] - fine.fields[level])) / scale)
            variation += _OF_U**2 * scale
        else:
            differences.append(_rms((ours - theirs)[..., free]) / (size + 1e-300))
        differences.append(_rms((ours - theirs - gap)[..., free]) / (variation + 1e-300))
        if problem.game and _may_hold_atoms(fine, index):
            ours, theirs = (_binned(one, population.m, times[1:]) for one in (coarse, fine))
            differences.append(np.abs(ours - theirs).sum() / (theirs.sum() + 1e-300))
        elif problem.game:
            ours, theirs = (
                one.on(population.m, [times[1:]] * problem.timed + space)[..., free] for one in (coarse, fine)
            )
            differences.append(_rms(ours - theirs) / (_rms(theirs) + 1e-300))
    for before, after in zip(coarse.problem.markets, problem.markets, strict=True):
        differences.append(abs(before.value - after.value) / max(abs(after.value), _LEAST_PRICE))
    return float(max(differences))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _cost_range(solution: CellSolution, index: int) -> float:
    """The spread of the costs that depend on the place."""
    problem = solution.problem
    population = problem.populations[index]
    formulas = filter(None, (population.cost, population.coupling, population.control_cost))
    costs = sum(formula.at(problem.axes, solution.cells.points, **problem.typical(population)) for formula in formulas)
    return float(np.nanstd(costs))


def _may_hold_atoms(solution: CellSolution, index: int) -> bool:
    """Whether mass can gather on a point or a line, where a density has no L2 norm."""
    problem = solution.problem
    corners = mesh([np.linspace(axis.low, axis.high, 5) for axis in problem.shown])
    confined = any(side.boundary.confines for side in problem.populations[index].sides)
    return confined or not problem.typical_viscosity(corners)[index].min() > 0


def _binned(solution: CellSolution, name: str, times: Array) -> Array:
    """The density against overlapping tents, so that an atom on the edge of a bin moves smoothly between two."""
    problem, matrices = solution.problem, []
    count = _BINS[len(problem.space)]
    for axis, edges in zip(problem.shown[problem.timed :], solution.cells.edges, strict=True):
        tips = np.linspace(axis.low, axis.high, count + 1)
        cuts = np.union1d(edges[~axis.outside(edges)], tips)
        tents = interpolation(tips, replace(axis, periodic=False), (cuts[1:] + cuts[:-1]) / 2).T
        matrices.append(tents.multiply(np.diff(cuts)).tocsr() @ averaging(edges, cuts))
    room = solution.room(problem.names(Role.DENSITY).index(name))
    return transformed(room * solution.on(name, [times] * problem.timed + solution.cells.centres), matrices)


def sharpness(solution: CellSolution) -> Array:
    """For each space axis, the size of the fields' second differences along it, relative to the fields."""
    problem, totals = solution.problem, np.zeros(len(solution.cells.shape))
    for name in problem.names(Role.VALUE, Role.DENSITY):
        values = solution.on(name, solution.nodes)
        if name in problem.names(Role.DENSITY):
            values = values * solution.cells.volumes
        scale = np.abs(values - values.mean()).mean() + _OF_U * np.abs(values).mean() + 1e-300
        totals += [np.abs(np.diff(values, 2, problem.timed + axis)).mean() / scale for axis in range(len(totals))]
    return totals
