"""The reference solution: spectral collocation, refined until two resolutions agree."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gppi_cli.model.domain import Array
from gppi_cli.model.problem import Problem
from gppi_cli.reference.classic import Classic
from gppi_cli.reference.nodal import Line, Nodal
from gppi_cli.reference.system import System

# The accuracy to reach and the first nodes along each axis, by whether there are more than two axes.
_ACCURACY, _FIRST_NODES = {False: 3e-8, True: 1e-5}, {False: 17, True: 11}
# It gives up after this many resolutions fail, by whether any has succeeded.
_MAX_FAILURES = {False: 4, True: 2}
# An axis grows by this factor if its tail is this share of the largest.
_GROWTH, _SHARE_OF_TAIL = 1.45, 1e-2
# The most nodes that can be afforded: by the number of axes; by dimension where the control must be searched for (twice
# that with time); along an axis with ends, whose matrices are dense; and in space under a convolution.
_MAX_NODES, _MAX_SEARCHED = {1: 1100, 2: 22_000, 3: 130_000, 4: 130_000}, {1: 12_000, 2: 4_000, 3: 2_500}
_MAX_BETWEEN_WALLS, _MAX_CONVOLVED = 350, 5000
# A coarser solution that is further off than this may have been a bad start, so continuation gets a turn.
_POOR_START = 0.05
# Continuation makes this many solves, or the second figure on a grid with fewer nodes than the third.
_SOLVES, _CHEAP_SOLVES, _CHEAP_NODES = 7, 14, 200
# It raises the viscosity by the first factor until it can start, and gives up at a stride below the second.
_RAISE, _LEAST_STRIDE = 4, 1.15
# A field below this share of the largest is taken as zero, and has no relative change.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class GridSolution:
    """`accuracy` is the largest relative change from the resolution before, or inf if there was none."""

    fields: dict[str, Nodal]
    accuracy: float


@lru_cache(maxsize=16)
def solve_spectral(given: Problem, accuracy: float | None = None) -> GridSolution | None:
    """Solve a forward problem; None if Newton's method fails at every resolution."""
    problem = Classic(given)
    crowded = len(problem.axes) > 2
    accuracy = accuracy or _ACCURACY[crowded]
    counts = [_FIRST_NODES[crowded]] * len(problem.axes)
    best: GridSolution | None = None
    failures = 0
    while (
        failures < _MAX_FAILURES[bool(best)]
        and (best is None or best.accuracy > accuracy)
        and _affordable(problem, counts)
    ):
        lines = [Line(axis, count) for axis, count in zip(problem.axes, counts, strict=True)]
        fields = _solve_on(problem, lines, best)
        tails = np.ones(len(lines))
        if fields is None:
            failures += 1
        else:
            best = GridSolution(fields, _change(best.fields, fields) if best else math.inf)
            tails = np.array([max(line.tail(f.values, i) for f in fields.values()) for i, line in enumerate(lines)])
        # An axis that looks resolved still grows a little, in case a formula only aliased onto it.
        grow = tails >= _SHARE_OF_TAIL * tails.max()
        counts = [int(_GROWTH * count) | 1 if more else count + 2 for count, more in zip(counts, grow, strict=True)]
    return best


def _affordable(problem: Classic, counts: list[int]) -> bool:
    nodes, spatial = math.prod(counts), math.prod(counts[problem.timed :])
    limit = _MAX_NODES[len(counts)]
    if not problem.closed_form:
        limit = min(limit, _MAX_SEARCHED[len(problem.space)] * (1 + problem.timed))
    walls = max((count for axis, count in zip(problem.axes, counts, strict=True) if not axis.periodic), default=0)
    return nodes <= limit and walls <= _MAX_BETWEEN_WALLS and (spatial <= _MAX_CONVOLVED or not problem.kernels)


def _solve_on(problem: Classic, lines: list[Line], coarser: GridSolution | None) -> dict[str, Nodal] | None:
    system, unknown = System(problem, lines, 1.0), None
    if coarser:
        start = {name: field.on([line.nodes for line in lines]) for name, field in coarser.fields.items()}
        start["u"] += start.pop("lambda", 0.0)
        unknown = system.solve(np.stack(list(start.values())).reshape(-1, *system.grid))
    if unknown is None and (coarser is None or coarser.accuracy > _POOR_START):
        unknown = _continued(problem, lines)
    if unknown is None:
        return None
    shape = [line.count for line in lines]
    values = dict(zip(("u", "m"), unknown.reshape(-1, *shape), strict=False))
    if not problem.timed:
        values["lambda"] = np.full(shape, np.sum(system.shares * values["u"]))
        values["u"] = values["u"] - values["lambda"]
    return {name: Nodal(lines, field) for name, field in values.items()}


def _continued(problem: Classic, lines: list[Line]) -> Array | None:
    """Newton's method from the flat start, by way of larger viscosities if it needs them."""
    stiffening, reached, known = 1.0, math.inf, None
    for _ in range(_CHEAP_SOLVES if math.prod(line.count for line in lines) < _CHEAP_NODES else _SOLVES):
        system = System(problem, lines, stiffening)
        unknown = system.solve(system.flat() if known is None else known)
        if unknown is not None and stiffening == 1:
            return unknown
        if unknown is not None:
            known, reached, stiffening = unknown, stiffening, max(1.0, stiffening / 2)
        elif known is None:
            stiffening *= _RAISE
        elif reached < _LEAST_STRIDE * stiffening:
            break
        else:
            stiffening = math.sqrt(stiffening * reached)
    return None


def _change(coarse: dict[str, Nodal], fine: dict[str, Nodal]) -> float:
    floor = _NEGLIGIBLE * max(np.abs(field.values).max() for field in fine.values()) + 1e-300
    return max(
        float(np.std(gap) + abs(np.mean(gap))) / (np.abs(field.values).max() + floor)
        for name, field in fine.items()
        for gap in [coarse[name].on([line.nodes for line in field.lines]) - field.values]
    )
