"""The reference solution: spectral collocation, refined until two resolutions agree."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, ByDimension
from gppi_cli.numerics.iteration.continuation import continuation
from gppi_cli.numerics.iteration.newton import Root
from gppi_cli.numerics.iteration.refinement import refine
from gppi_cli.numerics.rounding import TINY
from gppi_cli.reference.classic import Classic
from gppi_cli.reference.nodal import Line, Nodal
from gppi_cli.reference.system import System

# The accuracy to reach and the first nodes along each axis, by the number of axes.
_ACCURACY = ByDimension({1: 3e-8, 2: 3e-8, 3: 1e-5})
_FIRST_NODES = ByDimension({1: 17, 2: 17, 3: 11})
# It gives up after this many resolutions fail, or after fewer once one has succeeded.
_MAX_FAILURES = 4
_MAX_LATE_FAILURES = 2
# An axis grows by this factor if its tail is this share of the largest.
_GROWTH = 1.45
_SHARE_OF_TAIL = 1e-2
# The most nodes that can be afforded, by the number of axes.
_MAX_NODES = {1: 1100, 2: 22_000, 3: 130_000, 4: 130_000}
# The same by dimension where the control must be searched for; twice that with time.
_MAX_SEARCHED = {1: 12_000, 2: 4_000, 3: 2_500}
# The same along an axis with ends, whose matrices are dense; and in space under a convolution.
_MAX_BETWEEN_WALLS = 350
_MAX_CONVOLVED = 5000
# A coarser solution that is further off than this may have been a bad start, so continuation gets a turn.
_POOR_START = 0.05
# A failure of continuation counts this effort, and half of it on a grid with fewer nodes than _CHEAP_NODES.
_EFFORT = 0.6
_CHEAP_NODES = 200
# A field below this share of the largest is taken as zero, and has no relative change.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class GridSolution:
    """`accuracy` is the largest relative change from the resolution before, or inf if there was none."""

    fields: dict[str, Nodal]
    accuracy: float


@dataclass(frozen=True)
class _Stage:
    """The last resolution and its `tails` by axis, the best solution so far, and how many solves have failed."""

    counts: list[int]
    tails: Array
    best: GridSolution | None
    failures: int
    failure: None = None


@lru_cache(maxsize=16)
def solve_spectral(given: Problem, accuracy: float | None = None) -> GridSolution | None:
    """Solve a forward problem; None if Newton's method fails at every resolution."""
    problem = Classic(given)
    aim = accuracy or _ACCURACY[len(problem.axes)]

    def finer(last: _Stage) -> tuple[list[int] | None, None]:
        # An axis that looks resolved still grows a little, in case a formula only aliased onto it.
        grows = last.tails >= _SHARE_OF_TAIL * last.tails.max()
        counts = [int(_GROWTH * n) | 1 if more else n + 2 for n, more in zip(last.counts, grows, strict=True)]
        if last.best:
            is_done = last.failures >= _MAX_LATE_FAILURES or last.best.accuracy <= aim
        else:
            is_done = last.failures >= _MAX_FAILURES
        return counts if not is_done and _affordable(problem, counts) else None, None

    def solve(counts: list[int], last: _Stage) -> _Stage:
        lines = [Line(axis, count) for axis, count in zip(problem.axes, counts, strict=True)]
        if (fields := _solve_on(problem, lines, last.best)) is None:
            return _Stage(counts, np.ones(len(lines)), last.best, last.failures + 1)
        tails = np.array([max(line.tail(f.values, i) for f in fields.values()) for i, line in enumerate(lines)])
        change = _change(last.best.fields, fields) if last.best else math.inf
        return _Stage(counts, tails, GridSolution(fields, change), last.failures)

    start = _Stage([_FIRST_NODES[len(problem.axes)]] * len(problem.axes), np.ones(1), None, 0)
    return refine(solve(start.counts, start), finer, solve)[0].best if _affordable(problem, start.counts) else None


def _affordable(problem: Classic, counts: list[int]) -> bool:
    nodes = math.prod(counts)
    spatial = math.prod(counts[problem.timed :])
    limit = _MAX_NODES[len(counts)]
    if not problem.closed_form:
        limit = min(limit, _MAX_SEARCHED[len(problem.space)] * (2 if problem.timed else 1))
    walls = max((count for axis, count in zip(problem.axes, counts, strict=True) if not axis.periodic), default=0)
    return nodes <= limit and walls <= _MAX_BETWEEN_WALLS and (spatial <= _MAX_CONVOLVED or not problem.kernels)


def _solve_on(problem: Classic, lines: list[Line], coarser: GridSolution | None) -> dict[str, Nodal] | None:
    system = System(problem, lines, 1.0)
    root = None
    if coarser:
        start = {name: field.on(problem.axes, [line.nodes for line in lines]) for name, field in coarser.fields.items()}
        start["u"] += start.pop("lambda", 0.0)
        root = system.solve(np.stack(list(start.values())).reshape(-1, *system.grid))
    if coarser is None or (root and root.failure and coarser.accuracy > _POOR_START):
        root = _continued(problem, lines)
    if root is None or root.failure:
        return None
    shape = [line.count for line in lines]
    values = dict(zip(("u", "m"), root.iterate.reshape(-1, *shape), strict=False))
    if not problem.timed:
        values["lambda"] = np.full(shape, np.sum(system.shares * values["u"]))
        values["u"] = values["u"] - values["lambda"]
    return {name: Nodal(lines, field) for name, field in values.items()}


def _continued(problem: Classic, lines: list[Line]) -> Root[Array]:
    """Newton's method from the flat start, by way of larger viscosities if it needs them."""

    def solve(factor: float, start: Root[Array] | None) -> Root[Array]:
        system = System(problem, lines, factor)
        return system.solve(start.iterate if start else system.flat())

    is_cheap = math.prod(line.count for line in lines) < _CHEAP_NODES
    return continuation(solve, lambda _: _EFFORT / 2 if is_cheap else _EFFORT)[1]


def _change(coarse: dict[str, Nodal], fine: dict[str, Nodal]) -> float:
    floor = _NEGLIGIBLE * max(np.abs(field.values).max() for field in fine.values()) + TINY
    changes = []
    for name, field in fine.items():
        gap = coarse[name].on((), [line.nodes for line in field.lines]) - field.values
        changes.append(float(np.std(gap) + abs(np.mean(gap))) / (np.abs(field.values).max() + floor))
    return max(changes)
