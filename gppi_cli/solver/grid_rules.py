"""The rules by which the grid engine refines: the error of a grid, and whether to go on to a finer one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gppi_cli.model.domain import Array

# A result is converged within this estimated error, unless the spec sets solver.accuracy.
DEFAULT_ACCURACY = 1e-2
# Refinement goes on while the error is above the first figure and the next grid's work, in nominal seconds, is
# below the second: the less it costs, the further it goes.
_LUXURIES = ((1e-5, 1.0), (1e-4, 5.0), (1e-3, 9.0))
# The most work for a grid that is needed to reach the accuracy: by default, and where the spec asks for one.
_NEEDED_WORK, _REQUESTED_WORK = 100.0, 400.0
# The factors on the cells along each axis that are tried, in turn.
RATIOS = (2.0, 1.5)

# The order of convergence that three grids show is believed within these limits, and two grids are given the first.
_ORDERS = (0.5, 2.0)
_ASSUMED_ORDER = 1.0
# Richardson's estimate is raised by this factor, as is usual for three grids.
_SAFETY = 1.25

# Cells along each axis at first, by dimension; and the multiple that counts are rounded to, so that round shares of
# an axis fall on edges.
FIRST_CELLS = {1: 128, 2: 16, 3: 16}
_MULTIPLE = {1: 8, 2: 8, 3: 4}
# Axes get cells in proportion to the root of their sharpness, if that differs by more than the first factor, and by
# at most the second.
_UNEVEN, _MOST_UNEVEN = 2.5, 16.0


def estimate(scales: Sequence[float], differences: Sequence[float]) -> float:
    """The error of the finest of grids whose resolutions are `scales`, from the differences between neighbours."""
    if not differences:
        return math.inf
    order, last = _ASSUMED_ORDER, differences[-1]
    if len(differences) > 1:
        orders = np.linspace(*_ORDERS, 61)
        coarse, middle, fine = (scale**-orders for scale in scales[-3:])
        falls = (middle - fine) / (coarse - middle)
        order = float(orders[np.argmin(np.abs(falls * differences[-2] - last))])
        # A fall faster than the scheme's order is luck, as when two grids happen to agree.
        last = max(last, falls[-1] * differences[-2] / 2)
    return _SAFETY * last / ((scales[-1] / scales[-2]) ** order - 1)


@dataclass(frozen=True)
class Budget:
    """`requested` is solver.accuracy, if the spec sets it."""

    requested: float | None

    @property
    def accuracy(self) -> float:
        return self.requested or DEFAULT_ACCURACY

    def allows(self, error: float, work: float) -> bool:
        """Whether to solve a grid that takes `work`, after one that leaves `error`."""
        if not error <= self.accuracy:
            return work <= (_REQUESTED_WORK if self.requested else _NEEDED_WORK)
        return not self.requested and any(error > aim and work <= limit for aim, limit in _LUXURIES)

    def enough(self, error: float, works: Mapping[float, float]) -> float:
        """Of ratios with these works, the largest; unless that is dear, and the least will do even at first order."""
        is_dear = works[max(works)] > _LUXURIES[-1][1]
        return min(works) if is_dear and error / min(works) < self.accuracy else max(works)


def scaled(counts: Sequence[float], scale: float) -> tuple[int, ...]:
    multiple = _MULTIPLE[len(counts)] // (2 if scale % 1 or scale > 1 else 1)
    return tuple(multiple * max(1, round(count * scale / multiple)) for count in counts)


def balanced(counts: Sequence[int], sharpness: Array) -> tuple[int, ...]:
    """About as many cells in all, shared among the axes so that the fields are alike in sharpness along each."""
    wanted = np.sqrt(np.maximum(sharpness / (sharpness.max() + 1e-300), _MOST_UNEVEN**-2))
    if not wanted.max() > _UNEVEN * wanted.min():
        return tuple(counts)
    return scaled((counts * wanted / np.exp(np.log(wanted).mean())).tolist(), 1)
