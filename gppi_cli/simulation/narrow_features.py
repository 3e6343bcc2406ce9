"""The narrow peaks and the jumps of the formulas, which no step may pass unawares.

One that depends on a single axis is a mark on it. One that depends on several may be a ridge, curved or moving, and is
found ahead of each step by the enclosure of its part of the formula.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gppi_cli.model.features.search import Feature, features_of
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis, corners
from gppi_cli.numerics.intervals import Interval
from gppi_cli.simulation.regions import Positive

# No agent feels these on its way, or the walls see to them.
_UNFELT = ("initial_density", "terminal_density", "obstacle", "boundary")
# A lone jump counts as a peak whose width is this share of the axis.
_JUMP_WIDTH = 0.04
# A jump is cut out by this share of the axis on either side, and two that are closer are one.
_INSTANT = 1e-7
# A peak is cut into about _PARTS parts to its width, and _EACH_SIDE times on either side.
_PARTS = 4
_EACH_SIDE = 6
# Its tails are cut alike, each time twice as coarsely, up to this share of the axis.
_COARSEST = 0.02
# A peak is at most this many times as wide as the fronts that are its flanks.
_WITH_FLANKS = 8
# A box meets a ridge if its formula may change there by this share of the ridge's height.
_OF_HEIGHT = 0.05


class Marks(NamedTuple):
    """Those of one axis. `cuts` part it into stretches on each of which the formulas are smooth and vary slowly."""

    places: Array
    widths: Array
    cuts: Array


@dataclass(frozen=True)
class Ridge:
    """`widths` are the least along each axis, and infinite along one where it is not narrow."""

    part: Positive
    height: float
    widths: Array

    def may_meet(self, boxes: Interval) -> Array:
        bounds = self.part.bounds(boxes)
        return bounds.high - bounds.low > _OF_HEIGHT * self.height


def _felt(problem: Problem) -> list[Feature]:
    return [one for one in features_of(problem).found if not (one.moves or one.key.startswith(_UNFELT))]


@lru_cache(maxsize=8)
def marks_of(problem: Problem) -> list[Marks]:
    """For each axis."""
    return [_marks(axis, [one for one in _felt(problem) if {*one.place} == {axis.name}]) for axis in problem.shown]


def inflow_cuts(problem: Problem) -> list[Array]:
    """Along each axis, those of the marks, and of an inflow that is narrow along several axes at once."""
    features = [one for one in _felt(problem) if one.key == "inflow"]
    own = [_marks(axis, [one for one in features if axis.name in one.widths]) for axis in problem.shown]
    return [np.union1d(one.cuts, other.cuts) for one, other in zip(own, marks_of(problem), strict=True)]


def _marks(axis: Axis, features: list[Feature]) -> Marks:
    places, widths = np.reshape([(one.place[axis.name], one.widths[axis.name]) for one in features], (-1, 2)).T
    jumps = np.sort(places[widths == 0])
    instant = _INSTANT * axis.length
    jumps = jumps[np.diff(jumps, prepend=-np.inf) > instant]
    places, widths = places[widths > 0], widths[widths > 0]
    gaps = np.diff(jumps, prepend=-np.inf, append=np.inf)
    apart = np.minimum(np.minimum(gaps[1:], gaps[:-1]), _JUMP_WIDTH * axis.length)
    cuts = [jumps - instant, jumps + instant]
    for place, width in zip(places, widths, strict=True):
        # Powers of 2, so that peaks which overlap share their cuts.
        spacings = 2.0 ** np.arange(np.round(np.log2(width / _PARTS)), np.log2(_COARSEST * axis.length))[:, None]
        cuts.append(np.ravel(spacings * (np.round(place / spacings) + np.arange(-_EACH_SIDE, _EACH_SIDE + 1))))
    return Marks(np.append(places, jumps), np.append(widths, apart), np.unique(axis.wrap(np.concatenate(cuts))))


@lru_cache(maxsize=8)
def ridges_of(problem: Problem) -> list[Ridge]:
    features = [one for one in _felt(problem) if len(one.place) > 1]
    ridges = []
    for tree in dict.fromkeys(one.part for one in features):
        own = [one for one in features if one.part == tree]
        part = Positive(Formula("", tree), problem.axes)
        boxes = Interval(*np.transpose([_around(problem, one) for one in own], (1, 0, 2)))
        heights = np.abs(part.values(boxes.middle) - np.array([part.values(corner) for corner in boxes]))
        widths = [min(one.widths.get(axis.name, np.inf) for one in own) for axis in problem.axes]
        ridges.append(Ridge(part, float(np.nan_to_num(heights).max()), np.array(widths)))
    return ridges


def _around(problem: Problem, feature: Feature) -> Array:
    """The box (2, axes) that reaches a width to either side, or over all of an axis on which it does not depend."""
    ends = []
    for axis in problem.shown:
        place = feature.place.get(axis.name)
        width = feature.widths.get(axis.name, 0.0) or _JUMP_WIDTH * axis.length
        ends.append((axis.low, axis.high) if place is None else (place - width, place + width))
    return np.transpose(ends)


def narrowest(problem: Problem, count: int, keys: tuple[str, ...] = ("",)) -> list[Array]:
    """Boxes (2, axes) around at most so many features in the box shown. A peak stands for its own flanks too."""
    low, high = corners(problem.shown)
    found = [_around(problem, one) for one in _felt(problem) if one.key.startswith(keys)]
    boxes = np.clip(np.reshape(found, (-1, 2, len(low))), low, high)
    volumes = np.ptp(boxes, axis=1).prod(axis=1)
    middles = boxes.mean(axis=1)
    kept: list[Array] = []
    holds = np.all((boxes[:, :1] <= middles) & (middles <= boxes[:, 1:]), axis=2)
    is_left = volumes > 0
    while is_left.any() and len(kept) < count:
        first = np.argmin(np.where(is_left, volumes, np.inf))
        whole = np.argmax(volumes * (holds[:, first] & (volumes <= _WITH_FLANKS * volumes[first])))
        is_left &= ~(holds[whole] | holds[:, whole])
        kept.append(boxes[whole])
    return kept
