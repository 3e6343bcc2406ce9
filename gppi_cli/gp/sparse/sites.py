"""Where the equation is imposed: in the box, and wherever agents go from there.

The error of u is the residual summed along paths, so that is where the residual must be small. Points that are spread
evenly over many axes come nowhere near the state at which agents settle, nor beyond the sides that they cross. Fitting
under the policy's own occupation measure is also what keeps a projected equation stable (Tsitsiklis and Van Roy, 1997).
"""

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from gppi_cli.gp.sparse.paths import Visits, Walk, walk
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Noise
from gppi_cli.numerics.axes import Array, Axes, corners, from_unit
from gppi_cli.numerics.points import Sites

# The share of the points in a box whose axes go together, and which so reach its corners.
_TOGETHER = 0.25
# The share that is drawn to its centre.
_CENTRAL = 0.15
# The share of the sites that lie on paths.
_ON_PATHS = 0.5
# They are scattered by up to this share of each axis, to fill in between.
_SCATTER = 0.05
# The share of them that are drawn by the time spent, and not by the way covered.
_BY_TIME = 0.2
# With time, the share of the sites that hold the terminal cost.
_AT_HORIZON = 0.25
# The share of the paths that start at t = 0.
_FROM_START = 0.5
# The usual distance from the centre is that within which this share of the visits lie, so that no stray path sets it.
_NEARLY_ALL = 0.99
# Visits count up to this many times as far.
_BEYOND = 1.5


def in_box(space: Axes, count: int, random: Generator) -> Array:
    """Points (count, axes). Even ones alone would all lie at one distance from the centre."""
    kinds = random.random((count, 1))
    shape = (count, len(space))
    common = random.random((count, 1)) * (kinds < _TOGETHER)
    signs = np.where(random.random((count, 1)) < 0.5, 1, random.choice([-1, 1], shape))
    units = ndtr(
        np.sqrt(common) * signs * random.normal(size=(count, 1)) + np.sqrt(1 - common) * random.normal(size=shape)
    )
    return from_unit(space, 0.5 + (units - 0.5) * np.where(kinds > 1 - _CENTRAL, random.random((count, 1)), 1.0))


def _times(problem: Problem, count: int, random: Generator) -> list[Array]:
    """A column of them if there is time. They gather at both ends, as Chebyshev's nodes do."""
    angles = random.uniform(0, np.pi / 2, count)
    return [problem.axes[0].high * np.sin(angles) ** 2] if problem.timed else []


def explored(solution: SparseSolution, known: Walk, count: int, random: Generator) -> Walk:
    """A walk to draw `count` sites from. Those on one path lie close together, so short paths are made anew."""
    problem = solution.problem
    agents = min(round(_ON_PATHS * count), known.affordable)
    if agents <= len(known.gaps):
        return known
    times = [part * (random.random(agents) > _FROM_START) for part in _times(problem, agents, random)]
    return walk(solution, np.column_stack([*times, in_box(problem.space, agents, random)]), np.arange(agents), random)


def sites_for(problem: Problem, walked: Walk, count: int, random: Generator) -> Sites:
    visits = _near(problem, walked)
    if not problem.timed:
        return _drawn(problem, visits, count, random)
    horizon = problem.axes[0].high
    at_end = round(_AT_HORIZON * count)
    inner = _drawn(problem, visits, count - at_end, random)
    last = _drawn(problem, Visits(*(part[visits.points[:, 0] >= horizon] for part in visits)), at_end, random)
    inner.points[:, 0] = np.minimum(inner.points[:, 0], np.nextafter(horizon, 0))
    last.points[:, 0] = horizon
    # A residual adds up to an error of u over the time in which agents move on, and a miss at the horizon is one.
    memory = np.fmin(horizon / 2, visits.durations.sum() / visits.lengths.sum())
    shares = np.append(inner.shares, np.full(at_end, 1 / at_end / memory**2))
    return Sites(np.concatenate([inner.points, last.points]), shares)


def _drawn(problem: Problem, visits: Visits, count: int, random: Generator) -> Sites:
    """Some in the box, and the others near visits. Those stand for the time that is spent there."""
    points = np.column_stack([*_times(problem, count, random), in_box(problem.space, count, random)])
    shares = np.ones(count)
    own = slice(round(_ON_PATHS * count))
    if visits.lengths.any():
        by_time, by_way = visits.durations / visits.durations.sum(), visits.lengths / visits.lengths.sum()
        odds = _BY_TIME * by_time + (1 - _BY_TIME) * by_way
        drawn = random.choice(len(odds), own.stop, p=odds)
        spreads = _SCATTER * random.random((own.stop, 1)) * [axis.length for axis in problem.axes]
        points[own] = visits.points[drawn] + spreads * random.normal(size=spreads.shape)
        points[:, : problem.timed] = _folded(points[:, : problem.timed], problem.axes[0].high)
        points = _where_defined(problem, points)
        shares[own] += by_time[drawn] / odds[drawn]
    return Sites(points, shares / shares.sum())


def _where_defined(problem: Problem, points: Array) -> Array:
    """A site that has been scattered beyond the end of the model, as below 0 under a root, moves back into the box."""
    one = problem.populations[0]
    values = [(key, f.at(problem.axes, points, **problem.typical(one))) for key, f in one.formulas]
    has_ended = np.any([~np.isfinite(own) | ((own < 0) & (key == Noise.key)) for key, own in values], axis=0)
    return np.where(has_ended[:, None], np.clip(points, *corners(problem.axes)), points)


def _folded(times: Array, horizon: float) -> Array:
    return horizon - np.abs(horizon - np.abs(times))


def reach_of(problem: Problem, sites: Sites) -> Array:
    """The ends (2, axes) between which the sites hold a polynomial. They never cut the box."""
    low, high = sites.points.min(axis=0), sites.points.max(axis=0)
    ends = np.transpose([(axis.low, axis.high) if axis.is_wall else (-np.inf, np.inf) for axis in problem.axes])
    return np.array([np.minimum(low, ends[0]), np.maximum(high, ends[1])])


def _near(problem: Problem, walked: Walk) -> Visits:
    middles, lengths = np.transpose([(a.centres(1)[0], a.length if a.is_wall else np.inf) for a in problem.axes])
    away = (np.abs(walked.visits.points - middles) / lengths).max(axis=1)
    usual = np.quantile(np.append(away[~walked.has_run_off[walked.visits.agents]], 0.5), _NEARLY_ALL)
    is_near = away <= _BEYOND * max(usual, 0.5)
    return Visits(*(part[is_near] for part in walked.visits))
