"""The rules by which the grid engine refines: the error of a grid, and whether to go on to a finer one.

The estimate is Richardson's, safety * |fine - coarse| / (ratio^order - 1): Roache's grid convergence index (1994).
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gppi_cli.grid.methods import antidiffused_axes
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, ByDimension
from gppi_cli.numerics.rounding import TINY

# A result is converged within this estimated error, unless the spec sets solver.accuracy.
DEFAULT_ACCURACY = 1e-2
# Pairs (error, work in nominal seconds). Refinement goes on while, for any pair, the error is above that error and the
# next grid takes less than that work: the less it costs, the further it goes.
_OPTIONAL_WORK = ((1e-7, 0.05), (1e-5, 1.0), (1e-4, 4.0), (1e-3, 7.0))
# A fit solves several times, and spends this share of that work on each.
_FRUGAL_SHARE = 0.3
# The most work for a grid that is needed to reach the accuracy: by default, and where the spec asks for one.
_NEEDED_WORK = 100.0
_REQUESTED_WORK = 400.0
# One more grid gains at most this factor.
_OUT_OF_REACH = 4.0
# Where that would not be enough, a grid that takes more work than this is not solved.
_DEAR_WORK = 30.0

# The order of convergence that three grids show is believed down to this.
_LOWEST_ORDER = 0.5
# Two grids show none, and are given this.
_ASSUMED_ORDER = 1.0
# The order is the best of so many, evenly spaced.
_ORDERS_TRIED = 61
# A difference may fall this many times faster than the scheme's order explains before that is put down to chance.
_BY_CHANCE = 1.5
# Richardson's estimate is raised by this factor, as is usual for three grids.
_SAFETY = 1.25

# The multiple that counts of cells are rounded to, by dimension, so that round shares of an axis fall on edges.
_MULTIPLE = ByDimension({1: 8, 2: 8, 3: 4})
# Beside axes of second order, those of first order start with this many times the cells in all.
_FIRST_ORDER_FACTOR = ByDimension({2: 16, 3: 2})
# Axes get cells in proportion to the root of their sharpness, if that differs by more than this factor.
_UNEVEN = 2.5
# No axis gets more than this many times the share of another.
_MOST_UNEVEN = 16.0
# Time steps between two times of a result, for each cell along the finest axis, by dimension.
_STEPS_PER_CELL = ByDimension({1: 1 / 128, 2: 1 / 20, 3: 1 / 24})
# An axis counts for the steps as having at most this many times the cells of the coarsest.
_STEPPED = 4

# An iteration that stalls this close to a solution is kept, with its residual added to the error. Kinks in the
# scheme, as with a bang-bang control, can leave no exact solution.
_NEARLY = 3e-3
# A start within this many times the tolerance may leave no step that makes progress.
_WITHIN_ROUNDING = 10.0
# Two grids may agree by chance, so that it takes so many for an estimate that is believed.
FEWEST_GRIDS = 3


def is_nearly_solved(residual: float, tolerance: float, has_stepped: bool) -> bool:
    """Whether an iteration that has failed is kept all the same.

    Without a single step it is still the coarser solution, with which it would agree exactly.
    """
    return residual < _NEARLY and (has_stepped or residual < _WITHIN_ROUNDING * tolerance)


def has_stalled_short(residual: float, coarser_error: float, coarser_grids: int) -> bool:
    """Whether one that was kept leaves more than the error of the grid before, which is then the better answer."""
    return coarser_grids >= FEWEST_GRIDS and residual > coarser_error


def estimate(scales: Sequence[float], differences: Sequence[float], highest: float = 2.0) -> float:
    """The error of the finest of grids whose resolutions are `scales`, from the differences between neighbours.

    No order above the `highest` is believed.
    """
    if not differences:
        return math.inf
    order = _ASSUMED_ORDER
    last = differences[-1]
    if len(differences) > 1:
        orders = np.linspace(_LOWEST_ORDER, highest, _ORDERS_TRIED)
        coarse, middle, fine = (scale**-orders for scale in scales[-3:])
        falls = (middle - fine) / (coarse - middle)
        order = float(orders[np.argmin(np.abs(falls * differences[-2] - last))])
        last = max(last, falls[-1] * differences[-2] / _BY_CHANCE)
    return _SAFETY * last / ((scales[-1] / scales[-2]) ** order - 1)


@dataclass(frozen=True)
class Budget:
    """`requested` is solver.accuracy, if the spec sets it. A `frugal` one goes beyond it only where that is cheap."""

    requested: float | None
    frugal: bool = False

    @property
    def accuracy(self) -> float:
        return self.requested or DEFAULT_ACCURACY

    def allows(self, error: float, work: float, of_fields: float, share: float = 1.0) -> bool:
        """Whether to solve a grid that takes `work`, after one that leaves `error`.

        Beyond the accuracy it goes by the error `of_fields`, as that of the policy falls more slowly, and spends this
        `share` of the usual work.
        """
        if not error <= self.accuracy:
            is_out_of_reach = math.isfinite(error) and error > _OUT_OF_REACH * self.accuracy
            if is_out_of_reach and work > _DEAR_WORK and not self.requested:
                return False
            return work <= (_REQUESTED_WORK if self.requested else _NEEDED_WORK)
        share *= _FRUGAL_SHARE if self.frugal else 1.0
        return not self.requested and any(of_fields > aim and work <= share * limit for aim, limit in _OPTIONAL_WORK)

    def enough(self, error: float, works: Mapping[float, float]) -> float:
        """Of ratios with these works, the largest; unless that is dear, and the least will do even at first order."""
        is_dear = works[max(works)] > _OPTIONAL_WORK[-1][1]
        return min(works) if is_dear and error / min(works) < self.accuracy else max(works)


def orders(problem: Problem) -> list[int]:
    """The order of the scheme along each space axis. Without noise it is 1, unless antidiffusion raises it."""
    is_noisy = problem.is_noisy_along
    if problem.timed and not problem.game:
        return [2] * len(is_noisy)
    is_raised = antidiffused_axes(problem)
    return [2 if noisy or axis in is_raised else 1 for axis, noisy in enumerate(is_noisy)]


def first_cells(count: int, orders: Sequence[int]) -> tuple[int, ...]:
    """`count` along each axis, and more along those of first order beside others of second."""
    extra = _FIRST_ORDER_FACTOR[len(orders)] ** (1 / max(orders.count(1), 1)) if len(set(orders)) > 1 else 1
    return scaled([count * (extra if order == 1 else 1) for order in orders], 1, orders)


def scaled(counts: Sequence[float], scale: float, orders: Sequence[int]) -> tuple[int, ...]:
    """The cells at a multiple of a resolution, such that the errors along all axes fall alike."""
    multiple = _MULTIPLE[len(counts)] // (1 if scale == 1 else 2)
    wanted = [count * scale ** (min(orders) / order) for count, order in zip(counts, orders, strict=True)]
    return tuple(multiple * max(1, round(count / multiple)) for count in wanted)


def steps_for(counts: Sequence[int]) -> int:
    """Time steps between two times of a result."""
    return max(1, round(_STEPS_PER_CELL[len(counts)] * min(max(counts), _STEPPED * min(counts))))


def balanced(counts: Sequence[int], sharpness: Array) -> tuple[int, ...]:
    """About as many cells in all, shared among the axes so that the fields are alike in sharpness along each."""
    wanted = np.sqrt(np.maximum(sharpness / (sharpness.max() + TINY), _MOST_UNEVEN**-2))
    if not wanted.max() > _UNEVEN * wanted.min():
        return tuple(counts)
    return scaled((counts * wanted / np.exp(np.log(wanted).mean())).tolist(), 1, [2] * len(counts))


def moved_from(counts: Sequence[int], axes: Collection[int]) -> tuple[int, ...]:
    """Half as many along axes on which cells will gather, and twice as many along any others."""
    if len(axes) == len(counts):
        return tuple(counts)
    moved = [count * (0.5 if axis in axes else 2.0) for axis, count in enumerate(counts)]
    return scaled(moved, 1, [2] * len(counts))
