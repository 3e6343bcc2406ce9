"""Where the equation is imposed: in the box, and wherever agents go from there.

The error of u is the residual summed along paths, so that is where the residual must be small. Points that are spread
evenly over many axes come nowhere near the state at which agents settle, nor beyond the sides that they cross. Fitting
under the policy's own occupation measure is also what keeps a projected equation stable (Tsitsiklis and Van Roy, 1997).
"""

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from gppi_cli.gp.sparse.paths import Visits, Walk, is_noisy, walk
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, from_unit
from gppi_cli.numerics.points import Sites

# The shares of the points in a box whose axes go together, which reach its corners, and that are drawn to its centre.
_TOGETHER, _CENTRAL = 0.25, 0.15
# The share of the sites that lie on paths. They are scattered by up to this share of each axis, to fill in between.
_ON_PATHS, _SCATTER = 0.5, 0.05
# The share of those that are drawn by the time spent, and not by the way covered.
_BY_TIME = 0.2
# With noise the sites thin out, and this share of them at either end of an axis is too few to hold a polynomial.
_OUTER = 0.005
# Paths that ran off count up to this many times as far from the centre as any other path goes.
_BEYOND = 1.5


def in_box(space: Axes, count: int, random: Generator) -> Array:
    """Points (count, axes). Even ones alone would all lie at one distance from the centre."""
    kinds, shape = random.random((count, 1)), (count, len(space))
    common = random.random((count, 1)) * (kinds < _TOGETHER)
    signs = np.where(random.random((count, 1)) < 0.5, 1, random.choice([-1, 1], shape))
    units = ndtr(
        np.sqrt(common) * signs * random.normal(size=(count, 1)) + np.sqrt(1 - common) * random.normal(size=shape)
    )
    return from_unit(space, 0.5 + (units - 0.5) * np.where(kinds > 1 - _CENTRAL, random.random((count, 1)), 1.0))


def explored(solution: SparseSolution, known: Walk, count: int, random: Generator) -> Walk:
    """A walk to draw `count` sites from. Those on one path lie close together, so short paths are made anew."""
    agents = min(round(_ON_PATHS * count), known.affordable)
    if agents <= len(known.gaps):
        return known
    problem = solution.problem
    starts = np.column_stack([np.zeros(agents)] * problem.timed + [in_box(problem.space, agents, random)])
    return walk(solution, starts, np.arange(agents), random)


def sites_for(space: Axes, walked: Walk | None, count: int, random: Generator) -> Sites:
    """Without a walk they all lie in the box."""
    visits = _near(space, walked) if walked else None
    if visits is None or not visits.lengths.any():
        return Sites(in_box(space, count, random), np.full(count, 1 / count))
    by_time, by_way = visits.durations / visits.durations.sum(), visits.lengths / visits.lengths.sum()
    odds = _BY_TIME * by_time + (1 - _BY_TIME) * by_way
    drawn = random.choice(len(odds), round(_ON_PATHS * count), p=odds)
    spreads = _SCATTER * random.random((len(drawn), 1)) * [axis.length for axis in space]
    on_paths = visits.places[drawn] + spreads * random.normal(size=spreads.shape)
    shares = np.append(by_time[drawn] / odds[drawn], np.zeros(count - len(drawn))) + 1
    return Sites(np.concatenate([on_paths, in_box(space, count - len(drawn), random)]), shares / shares.sum())


def reach_of(problem: Problem, sites: Sites) -> Array:
    """The ends (2, axes) between which the sites are dense enough to hold a polynomial. They never cut the box."""
    space, outer = problem.space, _OUTER * is_noisy(problem)
    low, high = np.quantile(sites.points, [outer, 1 - outer], axis=0)
    ends = np.transpose([(-np.inf, np.inf) if axis.periodic else (axis.low, axis.high) for axis in space])
    return np.array([np.minimum(low, ends[0]), np.maximum(high, ends[1])])


def _near(space: Axes, walked: Walk) -> Visits:
    middles, lengths = np.transpose([(axis.centres(1)[0], np.inf if axis.periodic else axis.length) for axis in space])
    away = (np.abs(walked.visits.places - middles) / lengths).max(axis=1)
    is_near = away <= _BEYOND * away[~walked.has_run_off[walked.visits.agents]].max(initial=0.5)
    return Visits(*(part[is_near] for part in walked.visits))
