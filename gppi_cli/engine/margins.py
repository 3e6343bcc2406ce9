"""How wide the margins beyond open sides must be: they grow until the box shown no longer feels them.

This is domain truncation. Its error is taken as the rest of the geometric series of the changes between margins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np

from gppi_cli.engine.prices import Result
from gppi_cli.model.distance import distance
from gppi_cli.model.features.beyond import far_places
from gppi_cli.model.margins import has_natural_end, is_linear_quadratic, known_share, open_sides, widened, widened_space
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import crowding_at_edge
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.iteration.refinement import refine

# The margins that are tried in turn, as shares of the axis's length.
_SHARES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0, 512.0)
# Where the changes from one margin to the next fall, all further ones add up to at most this many times the next.
_CAUTION = 3.0
# Toward a natural end they fall only as a power of what is left of the way, and a fall to under this share is luck.
_FASTEST_FALL = 0.05
# Where they hardly fall, or rise, this many more are assumed.
_MOST_TO_COME = 10.0
# A share that is worked out from the nodes of a table may fall short by this factor.
_SLACK = 1.1
# A cost is recovered once, on this margin.
_FIT_SHARE = 0.25
# Without a margin mass cannot leave the box, which does no harm while its edge is this much emptier than its inside.
_EMPTY_EDGE = 3e-4


def with_margins(
    problem: Problem,
    solve: Callable[[Problem, Result | None], Result],
    tolerance: Callable[[Result], float],
    exact: bool,
    widest: float = math.inf,
    is_thrifty: bool = False,
) -> tuple[Result, float]:
    """The result on a box that is wide enough, and the relative error that its ends may still cause.

    `solve` is given a box, and the result on the one before. `tolerance` is the change between two margins that the
    engine cannot tell from its own error, or need not. `exact` says whether the engine meets the condition of an open
    side, which makes a quadratic u exact. `widest` is the largest share that it can afford. An engine that
    `is_thrifty` gets the narrower of two margins that agree, with their difference as a further error.
    """
    if not open_sides(problem):
        return solve(problem, None), 0.0
    if problem.inverse:
        # No data lie on a margin, so that mass could hide there, and the cost there would enter its mean.
        bare = problem.game or problem.names(Role.LEVEL)
        return solve(problem if bare else widened(problem, _FIT_SHARE), None), 0.0
    if exact and is_linear_quadratic(problem) and not far_places(problem, ("initial_density", "inflow")):
        result = solve(problem, None)
        if result.failure or crowding_at_edge(result.solution)[0] < _EMPTY_EDGE:
            return result, 0.0
    first = solve(widened(problem, _SHARES[0]), None)
    if first.failure or first.solution.problem.axes == problem.axes:
        return first, 0.0
    margins = _Margins(problem, solve, tolerance, min(widest, _SLACK * max(known_share(problem), _SHARES[1])))
    settled = margins.settled(first)
    needed = needed_share(problem)
    if is_thrifty and margins.narrower and margins.change + margins.remainder <= tolerance(settled):
        narrower = margins.narrower
        if needed <= narrower.solution.problem.margin:
            return narrower, margins.change + margins.remainder
    if margins.remainder > tolerance(settled) or needed <= margins.share:
        return settled, margins.remainder
    if needed > margins.widest:
        return settled, math.inf
    # The margins agree, but a far feature lies beyond them. The step out to it is no term of their series.
    remainder = margins.remainder
    margins.change = math.inf
    wide = margins.wider(needed, settled)
    if wide.failure:
        return settled, math.inf
    if margins.remainder <= tolerance(wide):
        return settled, max(remainder, margins.remainder)
    margins.change = math.inf
    return margins.settled(wide), margins.remainder


def needed_share(problem: Problem) -> float:
    """The narrowest margin that holds all the far features of the formulas."""
    places = far_places(problem)

    def holds(share: float) -> bool:
        space = widened_space(problem, share)
        return not any(axis.outside(np.array(place.get(axis.name, axis.low))) for place in places for axis in space)

    return next(filter(holds, _SHARES), _SHARES[-1])


@dataclass
class _Margins(Generic[Result]):
    """`change` is that from the `narrower` margin to the one of `share`. Wider ones may add the `remainder`."""

    problem: Problem
    solve: Callable[[Problem, Result | None], Result]
    tolerance: Callable[[Result], float]
    widest: float
    share: float = _SHARES[0]
    change: float = math.inf
    remainder: float = math.inf
    narrower: Result | None = None

    def settled(self, first: Result) -> Result:
        """The result on the first margin from here on that agrees with the one before."""
        shares = (share for share in _SHARES if self.share < share <= self.widest)

        def finer(last: Result) -> tuple[float | None, None]:
            return next(shares, None) if self.remainder > self.tolerance(last) else None, None

        return refine(first, finer, self.wider)[0]

    def wider(self, share: float, narrower: Result) -> Result:
        result = self.solve(widened(self.problem, share), narrower)
        if not result.failure:
            before = self.change
            self.change = distance(narrower.solution, result.solution)
            self.share = share
            self.narrower = narrower
            to_come = _still_to_come(self.change / before) if 0 < before < math.inf else 1.0
            self.remainder = self.change * to_come
            if before < math.inf and has_natural_end(self.problem):
                self.remainder = max(self.remainder, _FASTEST_FALL * before)
        return result


def _still_to_come(fall: float) -> float:
    """All further changes as a multiple of the last, if each is `fall` times the one before."""
    series = fall / max(1 - fall, fall / _MOST_TO_COME)
    return max(min(1.0, _CAUTION * fall), series)
