"""Nodes along one axis that stretch over its margins, gather at narrow features, and fall on jumps.

The cells up to x number n(x) + added * sum over peaks of arcsinh((x - place) / width): a sinh map (Vinokur, 1983).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gppi_cli.numerics.axes import Array, Axis

# On a margin, cells grow by a factor of e over each stretch that would hold this share of the axis's cells.
_STRETCH = 0.15
# Two places are one within _SAME of the axis, or _ROUNDING of their size.
_SAME = 1e-11
_ROUNDING = 1e-14
# The count of cells up to a place is tabulated in steps of this size of the sinh's argument.
_TABLE_STEP = 0.02


@dataclass(frozen=True)
class Landmarks:
    """The place and the width of each of the `peaks` along an axis, and the places of its `jumps`."""

    peaks: tuple[tuple[float, float], ...] = ()
    jumps: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.peaks or self.jumps)

    def folded(self) -> "Landmarks":
        """By their distance from 0."""
        return Landmarks(tuple((abs(place), width) for place, width in self.peaks), tuple(map(abs, self.jumps)))


def local_length(shown: Axis, places: Array | float) -> Array:
    """The length against which a feature is narrow: that of the axis, growing on a margin as its cells do."""
    return np.asarray(shown.length + np.abs(places - np.clip(places, shown.low, shown.high)) / _STRETCH)


def extended(inside: Array, whole: Axis) -> Array:
    """Edges, continued to the ends of `whole`."""
    stretch = _STRETCH * (len(inside) - 1)
    below = _margin(inside[0] - whole.low, inside[1] - inside[0], stretch)
    above = _margin(whole.high - inside[-1], inside[-1] - inside[-2], stretch)
    return np.concatenate([inside[0] - below[::-1], inside, inside[-1] + above])


def _margin(length: float, width: float, stretch: float) -> Array:
    """The distances of a margin's edges from the box, for cells that grow from about `width`."""
    if length <= _SAME * width * stretch:
        return np.zeros(0)
    # The same edges serve every length, so that two margins differ in nothing but their reach.
    count = max(1, round(stretch * math.log1p(length / (stretch * width))))
    return np.append(stretch * width * np.expm1(np.arange(1, count) / stretch), length)


def gathered(edges: Array, marks: Landmarks, added: float, kept: Sequence[float] | Array = ()) -> Array:
    """With one edge on each jump, and `added` more cells for each factor of e in the distance from a peak.

    At the peak, `added` cells cover its width. The edges `kept` stay.
    """
    if not marks:
        return edges
    low, high = edges[[0, -1]]
    nodes = [edges]
    for place, width in marks.peaks:
        first, last = np.arcsinh((edges[[0, -1]] - place) / width)
        nodes.append(place + width * np.sinh(np.arange(first, last, _TABLE_STEP)))
    x = np.unique(np.clip(np.concatenate(nodes), low, high))
    counts = np.interp(x, edges, np.arange(len(edges)))
    counts += added * sum(np.arcsinh((x - place) / width) for place, width in marks.peaks)
    pins = np.union1d([low, high], kept)
    same = _SAME * (high - low) + _ROUNDING * max(abs(low), abs(high))
    for jump in marks.jumps:
        if low < jump < high and np.abs(pins - jump).min() > same:
            pins = np.union1d(pins, [jump])
    at_pins = np.interp(pins, x, counts)
    pieces = [pins[:1]]
    for first, last, pin in zip(at_pins, at_pins[1:], pins[1:], strict=False):
        pieces += [np.interp(np.linspace(first, last, max(1, round(last - first)) + 1)[1:-1], counts, x), pin[None]]
    return np.concatenate(pieces)
