"""How far apart the solutions of two grids are, and along which axes a solution varies most sharply."""

from dataclasses import replace
from functools import partial

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.distance import (
    Distance,
    between_times,
    crowd_distance,
    may_hold_atoms,
    parameter_distance,
    policy_norm,
    rms,
    slopes_set_policy,
    value_distance,
)
from gppi_cli.model.features.search import features_of
from gppi_cli.model.games.classes import has_plain_cost
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, PerAxis, mesh, midpoints
from gppi_cli.numerics.interpolation import averaging, interpolation, transformed
from gppi_cli.numerics.rounding import TINY

# Two solutions are compared at about this many points in space at most.
_POINTS = 70_000
# A density that may hold atoms is compared through its means over this many bins along each axis, by dimension.
_BINS = PerAxis({1: 64, 2: 24, 3: 12})
# Slopes are compared this many nodes clear of an obstacle, which is beyond the coarser grid's cut cells.
_CLEARANCE = 3
# Stopping after each step leaves a layer at an exit, in which the slopes converge slowly. It is within this share.
_LAYER = 0.02
# Controls are compared at this many times, since each takes a search.
_FEW_TIMES = 10
# A field that varies by less than this share of its size has no sharpness to speak of.
_FLAT = 1e-9


def difference(coarse: CellSolution, fine: CellSolution, over_crowd: bool = False) -> Distance:
    """The largest relative difference of a u, an m, a lambda or a price, and that of a policy, in the box shown.

    It is taken between the kept times, so that it covers interpolation. m is left out at the start, where it is given.
    u and the policy are weighed by m if it is `over_crowd`.
    """
    problem = fine.problem
    differences = [parameter_distance(coarse, fine)]
    policies = []
    space = _nodes(fine)
    times = np.append(between_times(problem), problem.axes[0].high)
    for index, population in enumerate(problem.populations):
        free = _free(problem, index, space)
        nodes = problem.by_axis(times[:-1], space)
        compared = partial(value_distance, coarse, fine, index, nodes)
        of_value = crowd_distance(coarse, fine, index, nodes) if over_crowd else compared(_clear(problem, index, space))
        # u has a kink at the edge of a target, where it is interpolated worst, and its slopes have no value.
        differences.append(compared(free).fields if population.target else of_value.fields)
        policies.append(of_value.policy)
        if problem.game and may_hold_atoms(problem, index):
            ours, theirs = (_binned(one, population.m, times[1:]) for one in (coarse, fine))
            differences.append(np.abs(ours - theirs).sum() / (theirs.sum() + TINY))
        elif problem.game:
            ours, theirs = (
                one.on(population.m, problem.by_axis(times[1:], space))[..., free] for one in (coarse, fine)
            )
            differences.append(rms(ours - theirs) / (rms(theirs) + TINY))
    return Distance(float(np.max(differences)), float(np.max(policies)))


def at_few_times(solution: CellSolution) -> CellSolution:
    """The same at only a few of the times that every grid has. At the horizon a control may be infinite."""
    if not solution.problem.timed:
        return solution
    times = solution.problem.axes[0].uniform(_FEW_TIMES + 1)[:-1]
    return solution.at_times(np.abs(solution.cells.times - times[:, None]).argmin(axis=1))


def control_difference(coarse: CellSolution, fine: CellSolution) -> float:
    """That of the controls that are not simply proportional to the slopes of u, between two solutions `at_few_times`.

    One that jumps is left out: where u is flat it is arbitrary, and elsewhere the slopes say where it switches.
    """
    problem = fine.problem
    space = _nodes(fine)
    differences = [0.0]
    nodes = problem.by_axis(fine.cells.times, space)
    featured = {one.key for one in features_of(problem).found}
    is_featured = bool(featured & {"control_cost", "drift"})
    for index, one in enumerate(problem.populations):
        if one.jumping or not slopes_set_policy(problem, index):
            continue
        if _follows_slopes(one, problem) and not is_featured:
            continue
        counted = np.broadcast_to(_clear(problem, index, space), [len(part) for part in nodes]).ravel()
        ours, theirs = (solution.controls_on(index, nodes)[counted] for solution in (coarse, fine))
        norm = policy_norm(problem, index)
        differences.append(norm(ours - theirs) / (norm(theirs) + TINY))
    return float(np.nanmax(differences))


def _follows_slopes(one: Population, problem: Problem) -> bool:
    """Whether its controls are proportional to the slopes of u, and so have the same relative error."""
    if one.controls_noise:
        return False
    is_bounded = one.controls.bound or np.isfinite(one.controls.limits).any()
    return not (is_bounded or one.controls.needs_iteration or one.hamiltonian) or has_plain_cost(one, problem)


def _nodes(fine: CellSolution) -> list[Array]:
    shown = fine.problem.shown_space
    counts = np.minimum(fine.intervals(1)[fine.problem.timed :], round(_POINTS ** (1 / len(shown))))
    return [axis.cut(count) for axis, count in zip(shown, counts, strict=True)]


def _free(problem: Problem, index: int, space: list[Array]) -> Array:
    return ~problem.populations[index].blocks(problem.space, mesh(space)).reshape([len(nodes) for nodes in space])


def _clear(problem: Problem, index: int, space: list[Array]) -> Array:
    """The nodes that are compared: away from obstacles, fixed targets, and exits at which agents may stop."""
    one = problem.populations[index]
    free = _free(problem, index, space)
    has_edge = one.target and "t" not in one.target.where.names and slopes_set_policy(problem, index)
    if has_edge and not (is_inside := one.has_arrived(problem.space, mesh(space)).reshape(free.shape))[free].all():
        free &= ~is_inside
    for side in one.sides if one.stopping_cost and problem.timed else ():
        nodes = space[side.axis]
        is_in_layer = side.boundary.absorbs & (np.abs(nodes - side.end(problem.space)) < _LAYER * np.ptp(nodes))
        np.moveaxis(free, side.axis, 0)[is_in_layer] = False
    if not (one.obstacle or has_edge):
        return free
    from scipy.ndimage import binary_erosion  # slow to import

    clear = binary_erosion(free, iterations=_CLEARANCE, border_value=1)
    return np.asarray(clear if clear.sum() > free.sum() / 2 else free)


def _binned(solution: CellSolution, name: str, times: Array) -> Array:
    """The density against overlapping tents, so that an atom on the edge of a bin moves smoothly between two."""
    problem = solution.problem
    matrices = []
    count = _BINS[len(problem.space)]
    for axis, edges in zip(problem.shown_space, solution.cells.edges, strict=True):
        tips = np.linspace(axis.low, axis.high, count + 1)
        cuts = np.union1d(edges[~axis.outside(edges)], tips)
        tents = interpolation(tips, replace(axis, periodic=False), midpoints(cuts)).T
        matrices.append(tents.multiply(np.diff(cuts)).tocsr() @ averaging(edges, cuts))
    room = solution.room(problem.names(Role.DENSITY).index(name))
    return transformed(room * solution.on(name, problem.by_axis(times, solution.cells.centres)), matrices)


def sharpness(solution: CellSolution) -> Array:
    """For each space axis, the size of the fields' second differences along it, relative to the fields."""
    problem = solution.problem
    totals = np.zeros(len(solution.cells.shape))
    for name in problem.names(Role.VALUE, Role.DENSITY):
        values = solution.on(name, solution.nodes)
        values = np.minimum(values, values[~np.isposinf(values)].max(initial=0.0))
        if name in problem.names(Role.DENSITY):
            values = values * solution.cells.volumes
        means = values.mean(axis=tuple(range(problem.timed, values.ndim)), keepdims=True)
        scale = np.abs(values - means).mean() + _FLAT * np.abs(values).mean() + TINY
        totals += [np.abs(np.diff(values, 2, problem.timed + axis)).mean() / scale for axis in range(len(totals))]
    return totals
