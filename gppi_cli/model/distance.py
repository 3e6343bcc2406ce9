"""How far apart two solutions are, in measures in which a constant added to a cost hides nothing.

Such a constant adds to u a function of time alone. So u is split into its mean over space and the rest. The rest,
and its slopes, which set the policy, are measured against their own size. The mean is measured against what agents
gain or lose beside one who pays the same flat costs throughout, or against itself if that is less.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, path_of
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, lattice, mesh
from gppi_cli.numerics.rounding import TINY
from gppi_cli.numerics.series import GOLDEN_SHIFT

# Two solutions are compared at about this many points.
_COMPARED_POINTS = 20_000
# The costs are sampled at about this many.
_COST_POINTS = 4096
# Where later costs count no less, they are taken to fade at this rate, which keeps 0 times the duration at 0.
_NO_DECAY = 1e-100
# A density below this share of all together is taken as zero, and has no relative error.
_NEGLIGIBLE = 1e-6
# Where no cost varies, a u that varies by less than this share of its size is flat but for rounding.
_FLAT = 1e-8
# And any u that varies by less than this share, as where all stop at one cost.
_ROUNDING = 1e-14
# Any variation of u that is below this share of its gain, or of the viscosity, moves no agent noticeably.
_UNFELT = 1e-3
# Times keep this share of a stretch away from its ends, where a field that is given may be singular.
_WITHIN = 0.1
# On a coarse grid, the frontier of the states that can arrive is felt over this share of an axis.
_FRONTIER = 0.08
# A parameter may well be 0, and is measured against at least this.
_LEAST_PARAMETER = 1e-2
# Two paths are compared at so many times.
_PATH_POINTS = 1000


class Distance(NamedTuple):
    """Relative, of the fields and of the slopes of u."""

    fields: float
    policy: float


class _Costs(NamedTuple):
    """The mean and the least of the running cost and of the terminal one, and their standard deviations over space.

    `endings` are the mean costs of exits and of stopping.
    """

    running: Array
    final: Array
    running_spread: float
    final_spread: float
    endings: list[float]


@lru_cache(maxsize=32)
def _costs(problem: Problem, index: int) -> _Costs:
    """Over the box shown, for an agent at rest in a typical crowd."""
    one = problem.populations[index]
    points = lattice(problem.shown, _COST_POINTS)

    def figures(*formulas: Formula | None) -> tuple[Array, float]:
        values = np.sum([f.at(problem.shown, points, **problem.typical(one)) for f in formulas if f], axis=0)
        if not np.isfinite(values).any():
            return np.zeros(2), 0.0
        by_time = np.ma.masked_invalid(values).reshape(len(np.unique(points[:, 0])) if problem.timed else 1, -1)
        spread = (by_time - by_time.min(axis=1, keepdims=True)).std(axis=1).mean()
        return np.array([by_time.mean(), by_time.min()]), float(spread)

    running, running_spread = figures(one.cost, one.coupling, one.control_cost)
    final, final_spread = figures(one.terminal_cost)
    endings = [figures(cost)[0][0] for cost in one.ending_costs if cost]
    return _Costs(running, final, running_spread, final_spread, endings)


def flat_values(problem: Problem, index: int, times: Array) -> Array:
    """The value (2, times) of paying the mean costs throughout, and the least ones; 0 if they add up to no value."""
    costs = _costs(problem, index)
    discount = problem.populations[index].decay
    if not problem.timed:
        return costs.running[:, None] * (1 / discount if discount else 0.0)
    left = problem.axes[0].high - times
    annuity = -np.expm1(-discount * left) / discount if discount else left
    return np.outer(costs.running, annuity) + np.outer(costs.final, np.exp(-discount * left))


def flat_cost(problem: Problem, index: int) -> float:
    """The mean running cost, which the first of `flat_values` pays."""
    return float(_costs(problem, index).running[0])


def size_of_costs(problem: Problem, index: int, duration: float) -> float:
    """Per unit of time, with those of ending spread over a duration."""
    costs = _costs(problem, index)
    return float(np.abs(costs.running).max() + np.abs([*costs.final, *costs.endings]).max() / duration)


def running_spread(problem: Problem, index: int) -> float:
    return _costs(problem, index).running_spread


def gain(problem: Problem, index: int, times: Array, means: Array) -> float:
    """How far these means of u lie from the nearest of the flat values, the costs of ending, and 0."""
    values = *flat_values(problem, index, times), *_costs(problem, index).endings, 0.0
    return min(rms(means - value) for value in values)


def variation_scale(problem: Problem, index: int, variation: float, gained: float, size: float) -> float:
    """What the errors of u are measured against, given how much it varies in space, its gain and its size."""
    costs = _costs(problem, index)
    noise = float(problem.typical_viscosity(lattice(problem.shown, 1))[index].min()) if problem.game else 0.0
    if variation <= (_ROUNDING if costs.running_spread + costs.final_spread else _FLAT) * size:
        # Where some stop and others go on, u is the cost of stopping, which may be 0.
        return size + (_UNFELT * noise if problem.populations[index].stopping_cost else 0.0) + TINY
    decay = problem.populations[index].decay or _NO_DECAY
    duration = problem.axes[0].length if problem.timed else 1 / decay
    # A cost of time alone is gained too, but steers nobody.
    felt = min(gained, costs.running_spread * duration + costs.final_spread)
    if problem.crowd and variation <= _UNFELT * felt:
        return felt + TINY  # the crowd makes up for the cost, and what is left of u may be all error
    return variation + _UNFELT * (felt + min(noise, size)) + TINY


def between_times(problem: Problem) -> Array:
    """The start, and a time within each stretch between those that a result shows, placed anew in each."""
    stretches = np.arange(problem.output_times - 1)
    shares = _WITHIN + (1 - 2 * _WITHIN) * ((stretches + 1) * GOLDEN_SHIFT % 1)
    return np.append(0.0, stretches + shares) * problem.axes[0].length / len(stretches)


def value_distance(
    one: Solution, other: Solution, index: int, nodes: Sequence[Array], clear: Array, same_cells: bool = False
) -> Distance:
    """That of a population's u and lambda, and that of its policy, on a tensor grid.

    `clear` marks the nodes in space that are well outside any obstacle. A u that may jump is compared in L1, unless
    both have the `same_cells`, and so put the jump in the same place.
    """
    problem, timed = other.problem, other.problem.timed
    name = problem.populations[index].u
    level = problem.group_of(index).level
    ours, theirs = (solution.on(name, nodes)[..., clear] for solution in (one, other))
    # Where only one of them is infinite, it is wholly wrong.
    disputed = float(np.mean(np.isposinf(ours) != np.isposinf(theirs)))
    if not timed and not (is_finite := ~np.isposinf(ours) & ~np.isposinf(theirs)).all():
        if same_cells:
            is_finite = _clear_of_frontier(is_finite, clear)
        ours, theirs = ours[is_finite], theirs[is_finite]
    if not theirs.size:
        return Distance(disputed, 0.0)
    gaps = (ours - theirs).mean(axis=-1, keepdims=True)
    means = theirs.mean(axis=-1, keepdims=True)
    size = rms(theirs)
    gained = gain(problem, index, nodes[0], means.ravel())
    if level:
        rates = [solution.on(level, [part[:1] for part in nodes]).item() for solution in (one, other)]
        rate = _rate_scale(problem, index, rates[1])
        size = size + abs(rates[1])
        gained = _UNFELT * rate
    scale = variation_scale(problem, index, rms(theirs - means), gained, size)
    of_mean = abs(rates[0] - rates[1]) / (rate + TINY) if level else rms(gaps) / (scale + gained)
    of_fields = float(np.max([of_mean, rms(ours - theirs - gaps) / scale])) + disputed
    if may_jump(problem, index) and not level:
        gap = rms(ours - theirs) if same_cells else _mean_size(ours - theirs)
        of_fields = gap / max(scale, _mean_size(theirs - theirs.min(axis=-1, keepdims=True))) + disputed
    if not slopes_set_policy(problem, index):
        return Distance(of_fields, 0.0)
    slopes = [_scaled_slopes(problem, solution, name, nodes)[..., clear] for solution in (one, other)]
    norm = policy_norm(problem, index)
    of_slopes = norm(slopes[0] - slopes[1]) / (norm(slopes[1]) + scale - rms(theirs - means))
    return Distance(of_fields, of_slopes)


def _scaled_slopes(problem: Problem, solution: Solution, name: str, nodes: Sequence[Array]) -> Array:
    """Those (space axes, *nodes) of a field, with each axis of the problem's box rescaled to length 1."""
    space = range(problem.timed, len(nodes))
    return np.stack([problem.shown[i].length * solution.slope(name, i, nodes) for i in space])


def tails_set_value(problem: Problem) -> bool:
    """Whether u, where no agent goes, depends on just how small m is there. It then converges far more slowly."""
    return problem.reads_log_density or problem.has_terminal_density


def crowd_distance(one: Solution, other: Solution, index: int, nodes: Sequence[Array]) -> Distance:
    """`value_distance` as the agents of a game feel it, with each place weighed by the density there."""
    problem = other.problem
    population = other.problem.populations[index]
    space = tuple(range(problem.timed, len(nodes)))
    anywhere = [part[:1] for part in nodes]
    weights = np.nan_to_num(other.on(population.m, nodes))
    weights /= weights.sum(axis=space, keepdims=True) + TINY

    def mean(values: Array) -> Array:
        return np.asarray(np.sum(weights * values, axis=space, keepdims=True))

    def size(values: Array) -> float:
        return float(np.sqrt(mean(values**2).mean()))

    ours, theirs = (solution.on(population.u, nodes) for solution in (one, other))
    gaps = mean(ours - theirs)
    means = mean(theirs)
    gained = gain(problem, index, nodes[0], means.ravel())
    scale = variation_scale(problem, index, size(theirs - means), gained, size(theirs))
    of_mean = rms(gaps) / (scale + gained)
    if level := problem.group_of(index).level:
        rates = [solution.on(level, anywhere).item() for solution in (one, other)]
        of_mean = abs(rates[0] - rates[1]) / (_rate_scale(problem, index, rates[1]) + TINY)
    slopes = [_scaled_slopes(problem, solution, population.u, nodes) for solution in (one, other)]
    change, whole = (np.linalg.norm(part, axis=0) for part in (slopes[0] - slopes[1], slopes[1]))
    norm = (lambda values: float(mean(values).mean())) if policy_norm(problem, index) is _mean_size else size
    return Distance(max(of_mean, size(ours - theirs - gaps) / scale), norm(change) / (norm(whole) + scale))


def _rate_scale(problem: Problem, index: int, level: float) -> float:
    """What the error of lambda is measured against."""
    costs = _costs(problem, index)
    return float(costs.running_spread + min(np.abs(level - np.append(costs.running, 0.0))) + _FLAT * abs(level))


def _clear_of_frontier(is_finite: Array, clear: Array) -> Array:
    """Of the nodes that are `clear`, those well inside the finite ones. Nearer, u is as ragged as the cells."""
    from scipy.ndimage import binary_erosion  # slow to import

    whole = np.ones(clear.shape, dtype=bool)
    whole[clear] = is_finite
    return np.asarray(binary_erosion(whole, iterations=1 + round(_FRONTIER * len(clear)), border_value=1)[clear])


def may_jump(problem: Problem, index: int) -> bool:
    """Whether u may jump, or rise as steeply as a root, so that it converges only in L1.

    Without noise it does so between those who just reach a target and those who just miss it. With no horizon, so it
    does around any place at which they would like to stay.
    """
    return not slopes_set_policy(problem, index) and bool(problem.populations[index].target or not problem.timed)


def slopes_set_policy(problem: Problem, index: int) -> bool:
    """Whether the slopes of u are a measure of the policy, in a control problem without noise.

    They are not where u has jumps or cliffs, as it may where the agent does not steer along every axis at will. Such a
    policy is judged by what it costs, which is u.
    """
    one = problem.populations[index]
    noise = problem.sampled_viscosity[index]
    if problem.game or noise.min() > 0:
        return True
    is_underactuated = one.controls.are_underactuated(len(problem.space)) and not noise.any()
    return not (one.target or one.controls.opponent or one.opponent_stopping_cost or is_underactuated)


def policy_norm(problem: Problem, index: int) -> Callable[[Array], float]:
    """L2; or L1 where the slopes of u may jump or be unbounded, so that they converge only in that."""
    population = problem.populations[index]
    has_corners = population.obstacle or population.target or any(side.boundary.where for side in population.sides)
    return _mean_size if has_corners or may_hold_atoms(problem, index) else rms


def may_hold_atoms(problem: Problem, index: int) -> bool:
    """Whether mass can gather on a point or a line, where a density has no L2 norm."""
    confined = any(side.boundary.confines for side in problem.populations[index].sides)
    return confined or not problem.sampled_viscosity[index].min() > 0


def parameter_distance(one: Solution, other: Solution) -> float:
    """The largest relative difference of a parameter that is solved for, be it a number or a path."""
    problem = other.problem
    before = dict(one.problem.tuned)
    pairs = [(np.array(before[name]), np.array(value)) for name, value in problem.tuned]
    for price in problem.paths:
        times = problem.axes[0].centres(_PATH_POINTS)
        pairs.append((path_of(one, price.name, times), path_of(other, price.name, times)))
    return max((rms(ours - theirs) / max(rms(theirs), _LEAST_PARAMETER) for ours, theirs in pairs), default=0.0)


def distance(one: Solution, other: Solution) -> float:
    """The largest relative distance between their values, policies, densities or parameters, in the box shown."""
    problem = other.problem
    count = round(_COMPARED_POINTS ** (1 / len(problem.axes)))
    space = [axis.uniform(count) for axis in problem.shown[problem.timed :]]
    nodes = [between_times(problem), *space] if problem.timed else space
    distances = [parameter_distance(one, other)]
    for index, population in enumerate(problem.populations):
        clear = ~population.blocks(problem.space, mesh(space)).reshape([count] * len(space))
        distances.extend(value_distance(one, other, index, nodes, clear, same_cells=True))
    densities = [[solution.on(name, nodes) for solution in (one, other)] for name in problem.names(Role.DENSITY)]
    least = _NEGLIGIBLE * sum(rms(theirs) for _, theirs in densities) + TINY
    return float(np.max(distances + [rms(ours - theirs) / (rms(theirs) + least) for ours, theirs in densities]))


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _mean_size(values: Array) -> float:
    return float(np.mean(np.abs(values)))
