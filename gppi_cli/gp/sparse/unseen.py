"""Features of the formulas that sites and paths can both miss, so that no estimate would show them.

Those that depend on few axes are found by `model.features`. A bump in many axes, or one beyond an open side, is a
bounded part of a formula that takes values far from all that the sites show, or an operand of a `min` or a
`max` that no site takes. Branch and bound looks for those.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gppi_cli.model.features.placed import placed_formulas
from gppi_cli.model.features.search import described, features_of, replaced
from gppi_cli.model.features.survey import nonlinear_parts
from gppi_cli.model.formulas.enclosure import enclose
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, place_of
from gppi_cli.numerics.intervals import Interval, find_above

# A feature is narrow below this share of its axis.
_NARROW = 1 / 64
# Open sides are searched so many lengths out.
_MARGINS = np.array([0.0, 4.0, 512.0])
# A feature counts if it changes its formula by this share of the formula's standard deviation at the sites.
_NOTICEABLE = 0.05
# What only this share of the sites show is as good as unseen.
_RARE = 0.005
_COSTS = ("cost", "terminal_cost")


def narrow_feature(problem: Problem) -> str | None:
    """As a clause."""
    features = features_of(problem)
    edges = [np.linspace(axis.low, axis.high, round(1 / _NARROW) + 1) for axis in problem.shown]
    found = [*features.missed(edges), *(one for one in features.found if one.is_jump)]
    return f"{described(found)} jumps, or is narrower than any smooth basis follows" if found else None


@np.errstate(all="ignore")
def unseen_feature(problem: Problem, seen: Array) -> str | None:
    """One that the points `seen` (count, axes) do not show: any in the box, or a lower cost beyond it. As a clause."""
    axes = problem.axes
    for placed in placed_formulas(problem):
        whole = Formula("", placed.placed(placed.tree))
        values = whole.at(axes, seen)
        cheapest = seen[np.nanargmin(values)]
        noticeable = _NOTICEABLE * np.nanstd(values)
        for part in (Formula("", tree) for tree in dict.fromkeys(nonlinear_parts(whole.tree))):
            is_own = np.array([axis.name in part.names for axis in axes])
            for margin, extreme in (*_extremes(axes, part, seen), *_other_branches(axes, part, seen)):
                without = Formula("", replaced(whole.tree, part.tree, float(np.nanmedian(part.at(axes, seen)))))
                there, otherwise = (f.at(axes, np.where(is_own, extreme, cheapest)) for f in (whole, without))
                place = place_of(tuple(axis for axis in axes if axis.name in part.names), extreme[is_own])
                if not margin and abs(there - otherwise) > noticeable:
                    return f"problem.{placed.key} has a feature near {place} that is too narrow for so many axes"
                if margin and placed.key in _COSTS and there < np.nanmin(values) - noticeable:
                    return f"problem.{placed.key} is lower near {place}, beyond the box, than wherever agents went"
    return None


def _extremes(axes: Axes, part: Formula, seen: Array) -> Iterator[tuple[float, Array]]:
    """Each margin in which a bounded part leaves the range that is seen by more than that range, and where."""
    boxes = _with_margins(axes)
    is_open = [axis.is_wall for axis in axes]
    everywhere = Interval(*(np.where(is_open, s * np.inf, e[:1]) for s, e in zip((-1, 1), boxes, strict=True)))
    if not np.isfinite(enclose(part, axes, everywhere)).all():
        return
    for signed in (part, Formula("", ("neg", part.tree))):
        low, high = np.nanquantile(signed.at(axes, seen), [_RARE, 1 - _RARE])
        ceilings = np.full(len(_MARGINS), 2 * high - low)
        found, points = find_above(partial(signed.at, axes), partial(_highest, signed, axes), boxes, ceilings)
        yield from zip(_MARGINS[found], points, strict=True)


def _other_branches(axes: Axes, part: Formula, seen: Array) -> Iterator[tuple[float, Array]]:
    """Each margin in which a `min` or a `max` clearly takes an operand that it takes at no site, and where."""
    if not (isinstance(part.tree, tuple) and part.tree[0] in ("minimum", "maximum")):
        return
    choice, *operands = part.tree
    clearly = np.full(len(_MARGINS), _NOTICEABLE * np.nanstd(part.at(axes, seen)))
    for k, operand in enumerate(operands):
        rest = (choice, *operands[:k], *operands[k + 1 :])
        lead = Formula("", ("-", operand, rest) if choice == "maximum" else ("-", rest, operand))
        if np.mean(lead.at(axes, seen) > 0) < _RARE:
            found, points = find_above(
                partial(lead.at, axes), partial(_highest, lead, axes), _with_margins(axes), clearly
            )
            yield from zip(_MARGINS[found], points, strict=True)


def _with_margins(axes: Axes) -> Interval:
    widths = np.outer(_MARGINS, [axis.length if axis.is_wall else 0.0 for axis in axes])
    return Interval([axis.low for axis in axes] - widths, [axis.high for axis in axes] + widths)


def _highest(formula: Formula, axes: Axes, boxes: Interval) -> Array:
    return enclose(formula, axes, boxes).high
