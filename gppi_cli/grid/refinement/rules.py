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

# A result is converged within this estimated error, unless the spec sets solver.accuracy.
DEFAULT_ACCURACY = 1e-2
# Refinement goes on while the error is above the first figure and the next grid's work, in nominal seconds, is
# below the second: the less it costs, the further it goes.
_OPTIONAL_WORK = ((1e-7, 0.05), (1e-5, 1.0), (1e-4, 4.0), (1e-3, 7.0))
# A fit solves several times, and spends this share of that work on each.
_FRUGAL_SHARE = 0.3
# The most work for a grid that is needed to reach the accuracy: by default, and where the spec asks for one.
_NEEDED_WORK, _REQUESTED_WORK = 100.0, 400.0
# One more grid gains at most this factor, so that a dear one is not solved where that would not be enough.
_OUT_OF_REACH, _DEAR_WORK = 4.0, 30.0

# The order of convergence that three grids show is believed down to the first of these. Two grids are given the second.
_LOWEST_ORDER, _ASSUMED_ORDER = 0.5, 1.0
# A difference may fall this many times faster than the scheme's order explains before that is put down to luck.
_LUCK = 1.5
# Richardson's estimate is raised by this factor, as is usual for three grids.
_SAFETY = 1.25

# The multiple that counts of cells are rounded to, by dimension, so that round shares of an axis fall on edges.
_MULTIPLE = ByDimension({1: 8, 2: 8, 3: 4})
# Beside axes of second order, those of first order start with this many times the cells in all.
_FIRST_ORDER_FACTOR = ByDimension({2: 16, 3: 2})
# Axes get cells in proportion to the root of their sharpness, if that differs by more than the first factor, and by
# at most the second.
_UNEVEN, _MOST_UNEVEN = 2.5, 16.0
# Time steps between two times of a result, for each cell along the finest axis, by dimension.
_STEPS_PER_CELL = ByDimension({1: 1 / 128, 2: 1 / 20, 3: 1 / 24})
# An axis counts for the steps as having at most this many times the cells of the coarsest.
_STEPPED = 4


def estimate(scales: Sequence[float], differences: Sequence[float], highest: float = 2.0) -> float:
    """The error of the finest of grids whose resolutions are `scales`, from the differences between neighbours.

    No order above the `highest` is believed.
    """
    if not differences:
        return math.inf
    order, last = _ASSUMED_ORDER, differences[-1]
    if len(differences) > 1:
        orders = np.linspace(_LOWEST_ORDER, highest, 61)
        coarse, middle, fine = (scale**-orders for scale in scales[-3:])
        falls = (middle - fine) / (coarse - middle)
        order = float(orders[np.argmin(np.abs(falls * differences[-2] - last))])
        last = max(last, falls[-1] * differences[-2] / _LUCK)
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
            if (
                math.isfinite(error)
                and error > _OUT_OF_REACH * self.accuracy
                and work > _DEAR_WORK
                and not self.requested
            ):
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
    is_raised = antidiffused_axes(problem) if problem.game else range(len(is_noisy) * problem.timed)
    return [2 if noisy or axis in is_raised else 1 for axis, noisy in enumerate(is_noisy)]


def first_cells(count: int, orders: Sequence[int]) -> tuple[int, ...]:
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
    wanted = np.sqrt(np.maximum(sharpness / (sharpness.max() + 1e-300), _MOST_UNEVEN**-2))
    if not wanted.max() > _UNEVEN * wanted.min():
        return tuple(counts)
    return scaled((counts * wanted / np.exp(np.log(wanted).mean())).tolist(), 1, [2] * len(counts))


def moved_from(counts: Sequence[int], axes: Collection[int]) -> tuple[int, ...]:
    """Half as many along axes on which cells will gather, and twice as many along any others."""
    factors = [0.5 if axis in axes else 2.0 for axis in range(len(counts))]
    return (
        tuple(counts)
        if len(axes) == len(counts)
        else scaled(np.multiply(counts, factors).tolist(), 1, [2] * len(counts))
    )
