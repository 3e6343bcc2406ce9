"""Whether a sweep may run in single precision, which takes half as long."""

import numpy as np

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import lattice

# Grids on fewer axes than this can be fine enough to notice the rounding.
_FEWEST_AXES = 3
# The costs are sampled at about so many points.
_POINTS = 4096
# They may be this many times as large as they vary.
_MOST_OFFSET = 30.0
# Costs, lengths and times must lie within this factor of 1, so that the squares of slopes can be held.
_RANGE = 1e6
# The relative error that rounding then leaves after some thousands of stages.
ROUNDING = 1e-4


def suits_single_precision(problem: Problem) -> bool:
    """For a problem that is linear in its controls. All that depends on the place alone is tabulated beforehand, so
    that only a large constant in a cost could drown the digits that matter."""
    one = problem.populations[0]
    points = lattice(problem.shown, _POINTS)
    if len(problem.space) < _FEWEST_AXES or any("t" in f.names for key, f in one.formulas if key != "terminal_cost"):
        return False
    weighed = [(problem.axes[0].length, one.cost), (problem.axes[0].length, one.control_cost), (1.0, one.terminal_cost)]
    weighed += [(1.0, cost) for cost in one.ending_costs]
    costs = np.array([weight * f.at(problem.shown, points, **problem.typical(one)) for weight, f in weighed if f])
    spread = costs.std(axis=1).max()
    sizes = np.array([spread, *(axis.length for axis in problem.shown)])
    return bool(np.abs(costs).max() <= _MOST_OFFSET * spread and np.all((sizes > 1 / _RANGE) & (sizes < _RANGE)))
