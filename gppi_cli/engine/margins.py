"""How wide the margins beyond open sides must be: they grow until the box shown no longer feels them."""

import math
from collections.abc import Callable

from gppi_cli.engine.prices import Result
from gppi_cli.model.margins import is_linear_quadratic, open_sides, widened
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, crowding_at_edge, distance
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.refinement import refine

# The margins that are tried in turn, as shares of the axis's length.
_SHARES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0, 512.0)
# Where the changes from one margin to the next fall, all further ones add up to at most this many times the next.
_CAUTION = 3.0
# A fit is made once, on this margin.
_FIT_SHARE = 0.25
# Without a margin mass cannot leave the box, which does no harm while its edge is this much emptier than its inside.
_EMPTY_EDGE = 3e-4
# The user is told of an edge that is more crowded than this.
_CROWDED_EDGE = 1e-2


def with_margins(
    problem: Problem,
    solve: Callable[[Problem, Result | None], Result],
    tolerance: Callable[[Result], float],
    exact: bool,
) -> tuple[Result, float]:
    """The result on a box that is wide enough, and the relative error that its ends may still cause.

    `solve` is given a box, and the result on the one before. `tolerance` is the change between two margins that the
    engine cannot tell from its own error, or need not. `exact` says whether the engine meets the condition of an open
    side, which makes a quadratic u exact.
    """
    if not open_sides(problem):
        return solve(problem, None), 0.0
    if problem.is_fitted:
        # No data lie on a margin, so that mass could hide there, and the cost there would enter its mean.
        bare = problem.game or problem.names(Role.LEVEL)
        return solve(problem if bare else widened(problem, _FIT_SHARE), None), 0.0
    if exact and is_linear_quadratic(problem):
        result = solve(problem, None)
        if result.failure or crowding_at_edge(result.solution)[0] < _EMPTY_EDGE:
            return result, 0.0
    first, shares = solve(widened(problem, _SHARES[0]), None), iter(_SHARES[1:])
    if first.failure or first.solution.problem.axes == problem.axes:
        return first, 0.0
    change = doubt = math.inf

    def wider(share: float, narrower: Result) -> Result:
        nonlocal change, doubt
        result = solve(widened(problem, share), narrower)
        if not result.failure:
            before, change = change, distance(narrower.solution, result.solution)
            doubt = change * (min(1.0, _CAUTION * change / before) if 0 < before < math.inf else 1.0)
        return result

    return refine(first, lambda last: (next(shares, None) if doubt > tolerance(last) else None, None), wider)[0], doubt


def edge_warnings(solution: Solution) -> list[str]:
    crowding, side = crowding_at_edge(solution)
    if not crowding > _CROWDED_EDGE:
        return []
    return [
        f"much mass reaches the open end {side}, where the density is {crowding:.2g} times its mean, so that the "
        "box does not show the whole crowd; widen problem.domain"
    ]
