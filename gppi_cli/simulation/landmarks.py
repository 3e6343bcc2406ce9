"""The places along each axis where a formula has a narrow peak or a jump, which no step may pass unawares."""

from typing import NamedTuple

import numpy as np

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis

# A lone jump counts as a peak whose width is this share of the axis.
_JUMP_WIDTH = 0.02
# A jump in time is crossed in one step of twice this share of the horizon.
_INSTANT = 1e-7
# A peak in time is crossed in steps of a quarter of its width, out to three widths on either side.
_ACROSS_PEAK = np.linspace(-3, 3, 25)


class Marks(NamedTuple):
    """Those of one axis. `cuts` part it into stretches on each of which the formulas are smooth and vary slowly."""

    places: Array
    widths: Array
    cuts: Array


def marks_of(problem: Problem) -> list[Marks]:
    """For each axis."""
    return [_marks(axis, (), ()) for axis in problem.shown]


def _marks(axis: Axis, peaks: tuple[tuple[float, float], ...], jumps: tuple[float, ...]) -> Marks:
    (places, widths), edges = np.reshape(peaks, (-1, 2)).T, np.unique(jumps)
    gaps = np.diff(edges, prepend=-np.inf, append=np.inf)
    apart = np.minimum(np.minimum(gaps[1:], gaps[:-1]), _JUMP_WIDTH * axis.length)
    around = (
        places[:, None] + widths[:, None] * _ACROSS_PEAK,
        edges[:, None] + _INSTANT * axis.length * np.array([-1, 1]),
    )
    cuts = np.unique(axis.wrap(np.concatenate([part.ravel() for part in around])))
    return Marks(np.append(places, edges), np.append(widths, apart), cuts)
