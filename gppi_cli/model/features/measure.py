"""How wide the peaks and the fronts of a surveyed formula are."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gppi_cli.model.features.survey import ROUNDING, Survey
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.grading import local_length

# A peak is narrow along an axis if its full width at half height is below this share of it. Any first grid or basis
# sees a wider one.
_NARROW = 1 / 32
# The distances from a peak, as shares of the axis, at which its fall to half height is looked for.
_DISTANCES = np.geomspace(1e-11, 2 * _NARROW, 130)
# Of the points along a ridge, this many are measured.
_MOST_POINTS = 256
# A front is as wide as the shortest stretch that holds this share of the rise between two samples. It is narrow if
# that takes so many halvings; smooth functions lose it sooner, and so does a square root.
_HELD = 0.4
_NARROW_HALVINGS = 4
# The side of a peak is a front of its own if the peak is this many times as wide.
_FLANK = 10
# After this many halvings only rounding is left, and the front is a jump.
_JUMP_HALVINGS = 44
# A rise below this share of the formula's range is no front.
_LEAST_RISE = 0.02


@dataclass(frozen=True)
class Profile:
    """A peak or a front at `point`, over which the formula goes between two `values`.

    `widths` are infinite along the axes where it is not narrow, and 0 for a jump.
    """

    point: Array
    widths: Array
    values: tuple[float, float]


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def profiles_of(survey: Survey) -> tuple[Profile, ...]:
    """Fronts are found only in a formula of one axis. Any other crosses many cells, where samples do show it."""
    peaks = survey.peaks
    dimension = len(survey.whole)
    chosen = np.unique(np.linspace(0, len(peaks.tops) - 1, min(len(peaks.tops), _MOST_POINTS)).astype(int))
    points, tops, feet = peaks.points[chosen], peaks.tops[chosen], peaks.feet[chosen]
    centres, widths = points.copy(), np.zeros(points.shape)
    for position in range(dimension):
        behind, ahead = (_half_width(survey, points, tops, feet, position, way) for way in (-1, 1))
        behind, ahead = np.where(np.isnan(behind), ahead, behind), np.where(np.isnan(ahead), behind, ahead)
        is_narrow = behind + ahead < _NARROW * local_length(survey.shown[position], points[:, position])
        widths[:, position] = np.where(is_narrow, behind + ahead, np.inf)
        centres[:, position] += np.where(is_narrow, ahead, 0.0) / 2 - np.where(is_narrow, behind, 0.0) / 2
    profiles = [
        Profile(centres[k], widths[k], (tops[k], feet[k])) for k in np.flatnonzero(np.isfinite(widths).any(axis=1))
    ]
    if dimension == 1:
        nodes = np.union1d(survey.centres, [*survey.edges[0][[0, -1]], *points[:, 0]])
        fronts = _fronts(survey, nodes, max(survey.range, np.abs(tops - feet).max(initial=0.0)))
        profiles += [front for front in fronts if not any(_is_flank(front, peak) for peak in profiles)]
    return tuple(profiles)


def _is_flank(front: Profile, peak: Profile) -> bool:
    return bool(abs(front.point - peak.point) < peak.widths < _FLANK * front.widths)


def _half_width(survey: Survey, points: Array, tops: Array, feet: Array, position: int, way: int) -> Array:
    """From each peak in one direction: infinite if it is not narrow, and NaN if the box ends first."""
    distances = np.outer(local_length(survey.shown[position], points[:, position]), _DISTANCES)
    moved = np.repeat(points[:, None], len(_DISTANCES), axis=1)
    moved[..., position] += way * distances
    axis = survey.whole[position]
    is_beyond = (moved[..., position] < axis.low) | (moved[..., position] > axis.high)
    has_fallen = ((survey.at(moved) - feet[:, None]) / (tops - feet)[:, None] < 0.5) & ~is_beyond
    first = distances[np.arange(len(points)), np.argmax(has_fallen, axis=1)]
    return np.where(has_fallen.any(axis=1), first, np.where(is_beyond.any(axis=1), np.nan, np.inf))


def _fronts(survey: Survey, nodes: Array, spread: float) -> list[Profile]:
    """Between each two nodes, by bisection toward the half that holds more of the rise."""
    ends = np.column_stack([nodes[:-1], nodes[1:]])
    values = survey.at(ends[..., None])
    rises = np.abs(values[:, 1] - values[:, 0])
    is_rising = rises > _LEAST_RISE * spread + ROUNDING * np.abs(values[:, 0])
    ends = ends[is_rising]
    values = values[is_rising]
    rises = rises[is_rising]
    profiles = []
    for halvings in range(_JUMP_HALVINGS):
        if not len(ends):
            break
        middles = ends.mean(axis=1)
        between = survey.at(middles[:, None])
        rows = np.arange(len(ends))
        moved = np.argmin(np.abs(values - between[:, None]), axis=1)
        holds = np.abs(values[rows, 1 - moved] - between) >= _HELD * rises
        for k in np.flatnonzero(~holds) if halvings >= _NARROW_HALVINGS else ():
            profiles.append(Profile(middles[[k]], np.diff(ends[k]), (values[k, 0], values[k, 1])))
        ends[rows, moved], values[rows, moved] = middles, between
        ends, values, rises = ends[holds], values[holds], rises[holds]
    return profiles + [
        Profile(pair[1:], np.zeros(1), (low, high)) for pair, (low, high) in zip(ends, values, strict=True)
    ]
