"""How fast the agents of a game stop.

Where a crowd deters, some stop while others go on, so that an equilibrium may need mixed strategies (Bertucci, 2018).
An agent therefore chooses a rate r of stopping, and pays r^2 / (2 penalty) for it. The best is
r = penalty max(u - stopping_cost, 0), which is continuous in u. That is the penalty method for the obstacle problem,
and its penalty grows as the cells shrink.
"""

import numpy as np

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.distance import flat_cost, running_spread
from gppi_cli.numerics.axes import Array


def full_rate(cells: Cells, index: int) -> Array:
    """About that of stopping where all want to. It is the rate of leaving a cell, and with time of ending a step."""
    problem = cells.problem
    one = cells.problem.populations[index]
    points = cells.points_at_start
    values = problem.typical(one)
    rate = np.zeros(cells.shape)
    for axis, shown in enumerate(problem.shown_space):
        width = cells.along(axis, cells.widths[axis])
        drift, viscosity = (
            np.nan_to_num(np.abs(part[axis].at(problem.axes, points, **values))) for part in (one.drift, one.viscosity)
        )
        rate += 2 * viscosity / width**2 + (drift + shown.length * one.decay) / width
    rate = np.where(rate > 0, rate, cells.across)
    return np.full(cells.shape, 1 / np.diff(cells.times).max()) if problem.timed else rate


def stopping_penalty(cells: Cells, index: int) -> Array:
    """Agents whose going on costs `loss` more per unit of time than stopping do so at the rate sqrt(2 penalty loss)."""
    problem = cells.problem
    one = cells.problem.populations[index]
    assert one.stopping_cost
    costs = one.stopping_cost.at(problem.axes, cells.points_at_start)
    costs = costs[np.isfinite(costs)]
    pace = max(one.decay, 1 / problem.axes[0].length) if problem.timed else one.decay
    of_levels = abs(flat_cost(problem, index) - one.decay * costs.mean())
    loss = running_spread(problem, index) + of_levels + pace * costs.std()
    return full_rate(cells, index) ** 2 / (2 * (loss or 1.0))
