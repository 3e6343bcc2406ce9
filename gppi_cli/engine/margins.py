"""How wide the margins beyond open sides must be: they grow until the box shown no longer feels them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np

from gppi_cli.engine.prices import Result
from gppi_cli.model.distance import distance
from gppi_cli.model.features.beyond import far_places
from gppi_cli.model.margins import is_linear_quadratic, known_share, open_sides, widened, widened_space
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, crowding_at_edge, masses_of
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.refinement import refine

# The margins that are tried in turn, as shares of the axis's length.
_SHARES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0, 512.0)
# Where the changes from one margin to the next fall, all further ones add up to at most this many times the next.
_CAUTION = 3.0
# A share that is worked out from the nodes of a table may fall short by this factor.
_SLACK = 1.1
# A cost is recovered once, on this margin.
_FIT_SHARE = 0.25
# Without a margin mass cannot leave the box, which does no harm while its edge is this much emptier than its inside.
_EMPTY_EDGE = 3e-4
# The user is told of an edge that is more crowded than this.
_CROWDED_EDGE = 1e-2
# And of a limit that holds back this share of the agents from where they would rather be.
_HELD_BACK = 1e-3


def with_margins(
    problem: Problem,
    solve: Callable[[Problem, Result | None], Result],
    tolerance: Callable[[Result], float],
    exact: bool,
    widest: float = math.inf,
) -> tuple[Result, float]:
    """The result on a box that is wide enough, and the relative error that its ends may still cause.

    `solve` is given a box, and the result on the one before. `tolerance` is the change between two margins that the
    engine cannot tell from its own error, or need not. `exact` says whether the engine meets the condition of an open
    side, which makes a quadratic u exact. `widest` is the largest share that it can afford.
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
    if margins.doubt > tolerance(settled) or needed <= margins.share:
        return settled, margins.doubt
    doubt, margins.change = margins.doubt, math.inf
    wide = margins.wider(needed, settled)
    if wide.failure:
        return settled, math.inf
    if margins.doubt <= tolerance(wide):
        return settled, max(doubt, margins.doubt)
    margins.change = math.inf
    return margins.settled(wide), margins.doubt


def needed_share(problem: Problem) -> float:
    """The narrowest margin that holds all the far features of the formulas."""
    places = far_places(problem)

    def holds(share: float) -> bool:
        space = widened_space(problem, share)
        return not any(axis.outside(np.array(place.get(axis.name, axis.low))) for place in places for axis in space)

    return next(filter(holds, _SHARES), _SHARES[-1])


@dataclass
class _Margins(Generic[Result]):
    """`change` is that from the margin before to the one of `share`, and `doubt` what all wider ones may add."""

    problem: Problem
    solve: Callable[[Problem, Result | None], Result]
    tolerance: Callable[[Result], float]
    widest: float
    share: float = _SHARES[0]
    change: float = math.inf
    doubt: float = math.inf

    def settled(self, first: Result) -> Result:
        """The result on the first margin from here on that agrees with the one before."""
        shares = (share for share in _SHARES if self.share < share <= self.widest)

        def finer(last: Result) -> tuple[float | None, None]:
            return next(shares, None) if self.doubt > self.tolerance(last) else None, None

        return refine(first, finer, self.wider)[0]

    def wider(self, share: float, narrower: Result) -> Result:
        result = self.solve(widened(self.problem, share), narrower)
        if not result.failure:
            before, self.change, self.share = self.change, distance(narrower.solution, result.solution), share
            self.doubt = self.change * (min(1.0, _CAUTION * self.change / before) if 0 < before < math.inf else 1.0)
        return result


def edge_warnings(solution: Solution) -> list[str]:
    """On ends of the box that decide the answer."""
    (crowding, side), warnings = crowding_at_edge(solution), []
    if crowding > _CROWDED_EDGE:
        warnings.append(
            f"much mass reaches the open end {side}, where the density is {crowding:.2g} times its mean, so that the "
            "box does not show the whole crowd; widen problem.domain"
        )
    for label, share in _held_back(solution).items():
        if share > _HELD_BACK:
            warnings.append(
                f"{share:.1%} of the agents sit on the limit {label}, and would gain by going on, so that this end of "
                "the domain decides the answer; if it is no part of the model, widen problem.domain, and if they "
                "follow it there is no steady state"
            )
    return warnings


def _held_back(solution: Solution) -> dict[str, float]:
    """In a stationary game, the share of all agents on each limit toward which u falls all the way.

    A limit that is part of a model, as that on borrowing, is where agents are driven against their will.
    """
    problem, (nodes, _) = solution.problem, solution.rule()
    if problem.timed or not problem.game:
        return {}
    masses, held = masses_of(solution), dict[str, float]()
    for population, own in zip(problem.populations, masses, strict=True):
        for side in filter(lambda side: side.boundary.confines, population.sides):
            end, u = -(side.outward > 0), solution.on(population.u, nodes)
            is_best = u.take(end, side.axis) <= u.min(axis=side.axis)
            share = np.sum(own[0].take(end, side.axis) * is_best) / np.sum(masses)
            held[side.label(problem.space)] = held.get(side.label(problem.space), 0.0) + float(share)
    return held
