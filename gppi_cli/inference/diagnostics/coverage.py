"""Which values of an unknown function's arguments the data cover: those that agents met where and when watched."""

from collections.abc import Mapping

import numpy as np

from gppi_cli.model.crowd import Density
from gppi_cli.model.formulas.deviation import DensityAxis, places_of
from gppi_cli.model.population import DENSITY_KEYS
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, PerAxis, mesh
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import gaps_of
from gppi_cli.priors.expansion import Expansion

# The nodes along each argument on which that, and a band, are kept; and those along each other axis of the problem.
NODES, _OTHER_NODES = PerAxis({1: 513, 2: 65, 3: 21}), PerAxis({1: 512, 2: 48, 3: 20})
# Agents go where their density is this share of its mean at that time.
_VISITED = 0.02
# A row speaks for the times within this share of the horizon: half of the scale that a prior expects in time.
_NEAR_IN_TIME = 0.15
# The user is told of gaps in the data that take this share of the domain.
LARGE_GAP = 0.25


def covered(expansion: Expansion, solution: Solution, data: Mapping[str, Observed]) -> Array:
    """On its `NODES`."""
    problem, function, axes = solution.problem, expansion.function, expansion.axes
    own = dict(zip(function.arguments, places_of(axes, [NODES[len(axes)]] * len(axes)), strict=True))
    shared = {} if function.is_kernel else own
    nodes = [shared.get(axis.name, axis.centres(_OTHER_NODES[len(problem.axes)])) for axis in problem.shown]
    if function.keys == ("terminal_cost",):
        nodes[0] = np.full(len(shared.get("t", [0])), problem.axes[0].high)
    densities = [solution.on(one.m, nodes) for one in problem.populations if problem.game]
    is_met = _is_met(solution, nodes, densities, data)
    if problem.timed and function.keys != ("terminal_cost",):
        is_met = is_met & _along(watched_times(problem, data, nodes[0], "t" in own), 0, len(nodes))
    is_met = is_met | set(function.keys).issubset(DENSITY_KEYS)
    found = np.ones([len(part) for part in own.values()], dtype=bool)
    if function.is_kernel:
        for i, axis in enumerate(axes):
            met = mesh(nodes)[is_met.ravel(), [a.name for a in problem.shown].index(axis.name)]
            reach = np.ptp(met) + axis.length / NODES[len(axes)] if len(met) and not axis.periodic else np.inf
            found &= _along(np.abs(own[axis.name]) <= reach, i, len(axes))
        return found & is_met.any()
    others = tuple(i for i, axis in enumerate(problem.shown) if axis.name not in own)
    crowded = [(i, axis.name) for i, axis in enumerate(axes) if isinstance(axis, DensityAxis)]
    spread = (..., *[None] * len(crowded))
    found &= np.asarray(is_met.any(axis=others))[spread]
    for i, name in crowded:
        variable = next(one for one in problem.crowd if isinstance(one, Density) and one.name == name)
        density = np.sum([densities[k] for k in variable.members], axis=0)
        low, high = np.where(is_met, density, np.inf).min(others), np.where(is_met, density, 0.0).max(others)
        # A node counts if the range reaches beyond those beside it, so that a narrow range still has one.
        below, above = (_along(np.pad(own[name], 1, "edge")[part], i, len(axes)) for part in (np.s_[:-2], np.s_[2:]))
        found &= (above > low[spread]) & (below < high[spread]) & _along(np.isfinite(own[name]), i, len(axes))
    return found


def watched_times(problem: Problem, data: Mapping[str, Observed], times: Array, varies: bool) -> Array:
    """Those near a row, for a function that `varies` in time. Any other also shows by what it did before."""
    rows = [one for one in data.values() if one.field != "V" or problem.cost_is_timed]
    spans = np.concatenate([np.zeros((0, 2)), *(np.column_stack([o.points[:, 0], o.widths[:, 0] / 2]) for o in rows)])
    middles, reaches = np.unique(spans, axis=0).T
    reaches = reaches + _NEAR_IN_TIME * problem.axes[0].length
    firsts, lasts = np.sort(middles - reaches if varies else middles - np.inf), np.sort(middles + reaches)
    return np.asarray(np.searchsorted(firsts, times, "right") > np.searchsorted(lasts, times))


def _along(values: Array, position: int, count: int) -> Array:
    return values.reshape([-1 if i == position else 1 for i in range(count)])


def _is_met(solution: Solution, nodes: list[Array], densities: list[Array], data: Mapping[str, Observed]) -> Array:
    problem, shape = solution.problem, [len(part) for part in nodes]
    points, gaps = mesh(nodes[problem.timed :]), gaps_of(problem, tuple(data.values()))
    is_met = ~np.all([one.blocks(problem.space, points) for one in problem.populations], axis=0)
    is_met &= gaps.depth(points) < 0.5 if gaps.share else True
    is_met = np.broadcast_to(is_met.reshape(shape[problem.timed :]), shape)
    if not densities:
        return is_met
    total = np.sum(densities, axis=0)
    return np.asarray(is_met & (total > _VISITED * total.mean(tuple(range(problem.timed, len(shape))), keepdims=True)))
