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
    accuracy = accuracy or (1e-5 if crowded else 3e-8)
    counts = [11 if crowded else 17] * len(problem.axes)
    best: GridSolution | None = None
    failures = 0
    while failures < (2 if best else 4) and (best is None or best.accuracy > accuracy) and _affordable(problem, counts):
        lines = [Line(axis, count) for axis, count in zip(problem.axes, counts, strict=True)]
        fields = _solve_on(problem, lines, best)
        tails = np.ones(len(lines))
        if fields is None:
            failures += 1
        else:
            best = GridSolution(fields, _change(best.fields, fields) if best else math.inf)
            tails = np.array([max(line.tail(f.values, i) for f in fields.values()) for i, line in enumerate(lines)])
        # An axis that looks resolved still grows a little, in case a formula only aliased onto it.
        grow = tails >= 1e-2 * tails.max()
        counts = [int(1.45 * count) | 1 if more else count + 2 for count, more in zip(counts, grow, strict=True)]
    return best


def _affordable(problem: Classic, counts: list[int]) -> bool:
    nodes, spatial = math.prod(counts), math.prod(counts[problem.timed :])
    limit = {1: 1100, 2: 22_000}.get(len(counts), 130_000)
    if not problem.closed_form:
        limit = min(limit, {1: 12_000, 2: 4_000, 3: 2_500}[len(problem.space)] * (1 + problem.timed))
    walls = max((count for axis, count in zip(problem.axes, counts, strict=True) if not axis.periodic), default=0)
    return nodes <= limit and walls <= 350 and (spatial <= 5000 or not problem.kernels)


def _solve_on(problem: Classic, lines: list[Line], coarser: GridSolution | None) -> dict[str, Nodal] | None:
    system, unknown = System(problem, lines, 1.0), None
    if coarser:
        start = {name: field.on([line.nodes for line in lines]) for name, field in coarser.fields.items()}
        start["u"] += start.pop("lambda", 0.0)
        unknown = system.solve(np.stack(list(start.values())).reshape(-1, *system.grid))
    if unknown is None and (coarser is None or coarser.accuracy > 0.05):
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
    for _ in range(14 if math.prod(line.count for line in lines) < 200 else 7):
        system = System(problem, lines, stiffening)
        unknown = system.solve(system.flat() if known is None else known)
        if unknown is not None and stiffening == 1:
            return unknown
        if unknown is not None:
            known, reached, stiffening = unknown, stiffening, max(1.0, stiffening / 2)
        elif known is None:
            stiffening *= 4
        elif reached < 1.15 * stiffening:
            break
        else:
            stiffening = math.sqrt(stiffening * reached)
    return None


def _change(coarse: dict[str, Nodal], fine: dict[str, Nodal]) -> float:
    floor = 1e-4 * max(np.abs(field.values).max() for field in fine.values()) + 1e-300
    return max(
        float(np.std(gap) + abs(np.mean(gap))) / (np.abs(field.values).max() + floor)
        for name, field in fine.items()
        for gap in [coarse[name].on([line.nodes for line in field.lines]) - field.values]
    )
