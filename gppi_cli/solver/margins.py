"""How wide the margins beyond open sides must be: they grow until the box shown no longer feels them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from gppi_cli.model.margins import is_linear_quadratic, open_sides, widened
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, crowding_at_edge, distance
from gppi_cli.model.unknowns import Role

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

Result = TypeVar("Result")


@dataclass(frozen=True)
class Attempt(Generic[Result]):
    """What an engine made of one box. `solution` is None if it failed.

    `tolerance` is the change between two margins that the engine cannot tell from its own error, or need not.
    """

    result: Result
    solution: Solution | None
    tolerance: float


def with_margins(problem: Problem, solve: Callable[[Problem], Attempt[Result]], exact: bool) -> tuple[Result, float]:
    """The result on a box that is wide enough, and the relative error that its ends may still cause.

    `exact` says whether the engine meets the condition of an open side, which makes a quadratic u exact.
    """
    if not open_sides(problem):
        return solve(problem).result, 0.0
    if problem.is_fitted:
        # No data lie on a margin, so that mass could hide there, and the cost there would enter its mean.
        bare = problem.game or problem.names(Role.LEVEL)
        return solve(problem if bare else widened(problem, _FIT_SHARE)).result, 0.0
    if exact and is_linear_quadratic(problem):
        attempt = solve(problem)
        if attempt.solution is None or crowding_at_edge(attempt.solution)[0] < _EMPTY_EDGE:
            return attempt.result, 0.0
    last, change, doubt = solve(widened(problem, _SHARES[0])), math.inf, math.inf
    if last.solution is None or last.solution.problem.axes == problem.axes:
        return last.result, 0.0
    for share in _SHARES[1:]:
        attempt = solve(widened(problem, share))
        if attempt.solution is None or last.solution is None:
            break
        before, change, last = change, distance(last.solution, attempt.solution), attempt
        doubt = change * (min(1.0, _CAUTION * change / before) if 0 < before < math.inf else 1.0)
        if doubt <= attempt.tolerance:
            break
    return last.result, doubt


def edge_warnings(solution: Solution) -> list[str]:
    crowding, side = crowding_at_edge(solution)
    if not crowding > _CROWDED_EDGE:
        return []
    return [
        f"much mass reaches the open end {side}, where the density is {crowding:.2g} times its mean, so that the "
        "box does not show the whole crowd; widen problem.domain"
    ]
