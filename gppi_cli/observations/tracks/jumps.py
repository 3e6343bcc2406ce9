"""Steps that no diffusion makes: to a wild fix and back, or to another agent that was given the same id."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from gppi_cli.data.measured import Measured
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.steps import Steps, in_order, steps_of

# Among clean tracks, however many, one step is taken for a jump with about this probability.
_FALSE_ALARM = 0.002
# The usual size of a step is read from this quantile, which a tenth of wild steps cannot move far, and which those
# who rest for most of the time do not make small.
_QUANTILE = 0.85
# It takes this many steps of like duration to say what is usual.
_ENOUGH = 30
# Between steps that are all error, the bridge is this many times as wide.
_WIDEST_BRIDGE = 3**0.5
# An agent may be quick for a while, so a step is also compared with the median of this many around it.
_AROUND = 11


@dataclass(frozen=True)
class Cleaned:
    """`rows` lack the `wild` fixes, and have a new id from each row in `cuts` on. Both are lines of the file."""

    rows: Measured
    wild: list[int]
    cuts: list[int]


def without_jumps(problem: Problem, rows: Measured) -> Cleaned:
    """A wild fix is left out, and its neighbours make one longer step. At any other jump, the track is cut."""
    lines = np.arange(1, len(rows) + 1) if rows.rows is None else rows.rows
    is_wild = _wild_fixes(problem, rows)
    rows, lines, wild = rows.only(~is_wild), lines[~is_wild], lines[is_wild]
    steps, order = steps_of(problem, rows), in_order(rows)
    begins = np.zeros(len(rows), dtype=bool)
    begins[steps.lasts[_is_jump(steps, steps.moves, _usual_sizes(rows, steps))]] = True
    ids = np.empty(len(rows))
    ids[order] = np.cumsum(begins[order] | (np.diff(np.asarray(rows.ids)[order], prepend=np.nan) != 0))
    # A row that is cut off from both sides, or from the rest at an end of its track, is wild too.
    lengths = np.bincount(ids.astype(int))[ids.astype(int)]
    before_cut = np.isin(np.arange(len(rows)), steps.firsts[begins[steps.lasts]])
    is_alone = (lengths == 1) & (begins | before_cut)
    cuts = steps.lasts[begins[steps.lasts] & ~is_alone[steps.lasts] & ~is_alone[steps.firsts]]
    kept = replace(rows, ids=ids).only(~is_alone)
    return Cleaned(kept, sorted([*wild.tolist(), *lines[is_alone].tolist()]), sorted(lines[cuts].tolist()))


def _wild_fixes(problem: Problem, rows: Measured) -> Array:
    """Those that lie far off the Brownian bridge between their neighbours, while these lie near each other."""
    steps, is_wild = steps_of(problem, rows), np.zeros(len(rows), dtype=bool)
    before = steps.in_a_row(1)
    if not len(before):
        return is_wild
    sizes, moves, after = _usual_sizes(rows, steps), steps.moves, before + 1
    both = np.hypot(sizes[before], sizes[after])
    shares = (sizes[before] / both) ** 2
    offsets = (1 - shares) * moves[before] - shares * moves[after]
    usual = sizes[before] * sizes[after] / both
    # An error of position, which does not add up along a track, widens the bridge, by how much depends on the steps.
    pairs = steps.kinds[before] * (steps.kinds.max() + 1) + steps.kinds[after]
    for is_own in (pairs == pair for pair in np.unique(pairs)):
        is_common = is_own.sum() >= _ENOUGH
        usual[is_own] *= np.maximum(_scale(offsets[is_own] / usual[is_own]), 1) if is_common else _WIDEST_BRIDGE
    across = np.column_stack(
        [a.shortest(x) for a, x in zip(problem.space, (moves[before] + moves[after]).T, strict=True)]
    )
    goes_back = np.linalg.norm(across / both, axis=1) < np.linalg.norm(offsets / both, axis=1)
    is_wild[steps.lasts[before]] = _is_jump(steps, offsets, usual) & goes_back
    return is_wild


def _is_jump(steps: Steps, moves: Array, usual: Array) -> Array:
    limit = scipy.special.chdtri(moves.shape[1], _FALSE_ALARM / max(len(steps), 1))
    return np.asarray(np.sum((moves / usual) ** 2, axis=1) > limit)


def _scale(values: Array) -> Array:
    """For each column, the standard deviation of a normal variable whose sizes have the same quantile."""
    return np.asarray(np.quantile(np.abs(values), _QUANTILE, axis=0) / scipy.special.ndtri((1 + _QUANTILE) / 2))


def _usual_sizes(rows: Measured, steps: Steps) -> Array:
    """The standard deviation (steps, space axes) that each would have. It is vast where too few steps tell."""
    vast = np.full(steps.moves.shape, np.finfo(float).max ** 0.25)
    if len(steps) < _ENOUGH:
        return vast
    kinds, sizes = steps.kinds, vast.copy()
    common = np.flatnonzero(np.bincount(kinds) >= _ENOUGH)
    for kind in common:
        is_own = kinds == kind
        typical, scale = np.median(steps.durations[is_own]), _scale(steps.moves[is_own])
        serves = common[np.abs(kinds[:, None] - common).argmin(axis=1)] == kind
        # A drift carries an agent in proportion to the time, and noise less far.
        sizes[serves] = np.where(scale > 0, scale, vast[0]) * np.maximum(steps.durations[serves, None] / typical, 1)
    errors = steps.error_variances(rows)
    sizes = np.sqrt(sizes**2 + np.maximum(errors - np.median(errors), 0))
    nearby = scipy.ndimage.median_filter(np.abs(steps.moves) / sizes, (_AROUND, 1)) / scipy.special.ndtri(0.75)
    return sizes * np.maximum(nearby, 1)
