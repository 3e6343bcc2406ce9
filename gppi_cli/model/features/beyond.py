"""What the formulas hold beyond the open sides that nothing in the box foretells.

Two narrow margins agree if neither reaches a far reward, or the place where a payoff begins. Such a thing shows in
the running extremes of a formula, or of a part of it, over ever wider boxes: they move, after all, far out.
"""

from collections.abc import Collection, Iterator
from functools import lru_cache

import numpy as np

from gppi_cli.model.features.placed import placed_formulas
from gppi_cli.model.features.survey import ROUNDING, Survey, nonlinear_parts
from gppi_cli.model.formulas.calculus import substituted
from gppi_cli.model.formulas.formula import Node, names_in
from gppi_cli.model.formulas.tabulated import tables_read
from gppi_cli.model.margins import known_share, open_names, open_sides, widened_space
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, corners
from gppi_cli.numerics.rounding import TINY

# The boxes grow by these shares of their axes, in steps of a factor of 2, up to the widest margin that is solved on.
_RINGS = np.append(0.0, 2.0 ** np.arange(-3, 10))
# An extreme has come to rest if the last ring adds under this share to it.
_AT_REST = 0.01
# Then it matters if what it moved by beyond the box is this share of the whole range.
_MATTERS = 0.05
# One that never rests sets in where the range grows this many times as fast as it does in the end.
_ONSET = 3.0
# A margin must reach this many times as far as what it is to hold.
_CLEARANCE = 1.25


def far_places(problem: Problem, keys: Collection[str] | None = None) -> list[dict[str, float]]:
    """Places that a margin must hold before it can be believed, for the formulas of these keys or of all."""
    # A table is level beyond its own margin, which is no feature of the function that it stands for.
    times = problem.shown[: problem.timed]
    widest = times + widened_space(problem, _RINGS[-1])
    known = times + widened_space(problem, min(_RINGS[-1], known_share(problem)))
    names = open_names(problem)
    trees = [
        formula.placed(part)
        for formula in placed_formulas(problem)
        if keys is None or formula.key in keys
        for part in (formula.tree, *nonlinear_parts(formula.tree))
    ]
    surveys = [
        Survey.of(tree, problem.shown, known if tables_read(tree) else widest)
        for tree in dict.fromkeys(trees)
        if names_in(tree) & names
    ]
    places = [place for survey in surveys for place in _places(survey)]
    if keys is None:
        places += _other_basins(problem, widest)
    return places


def _other_basins(problem: Problem, whole: Axes) -> Iterator[dict[str, float]]:
    """Beyond a side at which the drift holds agents in, where it next carries them off, and as far as it does so.

    In the long run they all get there, however rare the escape, which matters to a steady crowd and to lambda.
    """
    for index, one in enumerate(problem.populations):
        is_long_run = not problem.timed and (problem.game or problem.group_of(index).level)
        if one.hamiltonian or not is_long_run:
            continue
        for side in open_sides(problem):
            at_rest: dict[str, Node] = {name: float(value) for name, value in problem.typical(one).items()}
            survey = Survey.of(substituted(one.drift[side.axis].tree, at_rest), problem.shown, whole)
            names = [axis.name for axis in survey.whole]
            name = problem.space[side.axis].name
            if name not in names:
                continue
            end = side.end(problem.shown)
            distances = side.outward * (survey.centres[:, names.index(name)] - end)
            away = distances[(distances > 0) & (side.outward * survey.samples > 0)]
            if len(away) and away.min() > distances[distances > 0].min():
                reach = away.max() if away.max() < distances.max() else away.min()
                yield {name: end + side.outward * min(_CLEARANCE * reach, distances.max())}


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _places(survey: Survey) -> list[dict[str, float]]:
    """For the running maximum and minimum of one formula, a place just beyond where each last moves."""
    points = np.vstack([survey.centres, survey.peaks.points])
    values = survey.at(points)
    lows, highs = corners(survey.shown)
    nearest = np.clip(points, lows, highs)
    is_finite = np.isfinite(values)
    rings = np.searchsorted(_RINGS, (np.abs(points - nearest) / (highs - lows)).max(axis=1))
    overflow = rings[~is_finite & (rings > 0)].min(initial=len(_RINGS) + 1)
    points, values, nearest, rings = (part[is_finite] for part in (points, values, nearest, rings))
    if not (rings == 0).any() or not rings.any():
        return []
    places = []
    inside = float(np.ptp(values[rings == 0]) + ROUNDING * np.abs(values[rings == 0]).max()) + TINY
    distances = np.abs(points - nearest).sum(axis=1)
    first = points.min(axis=0)
    last = points.max(axis=0)
    for signed in (values, -values):
        best = [int(np.argmax(np.where(rings <= ring, signed, -np.inf))) for ring in range(rings.max() + 1)]
        ends = _nearest_alike(signed, best[-1], distances)
        is_outermost = np.any(((points[ends] == first) | (points[ends] == last)) & (points[ends] != nearest[ends]))
        if is_outermost or 0 <= overflow - rings[ends] <= 1:  # it has not come to rest, and its last ring is cut short
            best = best[: max(rings[ends], 2)]
        if (ring := _last_onset(np.diff(signed[best]), inside)) is not None:
            k = _nearest_alike(signed, best[ring + 1], distances)
            # The model itself may end before that.
            place = np.clip(nearest[k] + _CLEARANCE * (points[k] - nearest[k]), first, last)
            places.append({axis.name: float(x) for axis, x in zip(survey.whole, place, strict=True)})
    return places


def _nearest_alike(values: Array, k: int, distances: Array) -> int:
    """Of the points that are as high as the one of that number, as on a plateau, the nearest."""
    return int(np.argmin(np.where(values >= values[k], distances, np.inf)))


def _last_onset(moves: Array, inside: float) -> int | None:
    """The ring, if any, in which an extreme with these moves has a bump or sets in. `inside` is the box's range."""
    if moves[-1] <= _AT_REST * moves.sum():
        matters = moves.sum() > _MATTERS * (inside + moves.sum())
        return int(np.flatnonzero(moves >= moves.max() / 2)[-1]) if matters else None
    ranges = inside + np.append(0.0, np.cumsum(moves))
    growth = ranges[1:] / ranges[:-1]
    sudden = np.flatnonzero(growth > _ONSET * growth[-2:].max())
    return int(sudden[-1]) if len(sudden) else None
