"""Steps in time that gather where a coarser solution bends, as in the layers at both ends of a long horizon.

Linear interpolation errs by step^2 |f''| / 8, so that equal errors need steps in proportion to |f''|^(-1/2). That is
de Boor's equidistribution (1973). The fields f are the densities, and the slopes of u.
"""

import math
from collections.abc import Iterator

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, midpoints
from gppi_cli.numerics.rounding import TINY

# This share of the steps is spread evenly.
_EVEN_SHARE = 0.35
# A step is longer than its neighbour by at most this share, over the number of steps.
_GROWTH = 25.0
# The wanted steps are tabulated at so many places within each of the coarser ones.
_WITHIN = 16


def adapted_times(coarser: CellSolution, count: float, shortest: Array) -> Array:
    """About `count` steps. `shortest` is the least step at each of the times of `coarser`."""
    times = coarser.cells.times
    bending = bending_in_time(coarser)
    density = np.sqrt(np.maximum(np.append(bending[:1], bending), np.append(bending, bending[-1:])))
    density /= density @ np.diff(times) + TINY
    lengths = 1 / (count * (_EVEN_SHARE / times[-1] + (1 - _EVEN_SHARE) * density))
    # A layer at an end may be thinner than the step that showed it.
    places = np.concatenate([[0], midpoints(times), times[-1:]])
    lengths = np.concatenate([[lengths[0] ** 2 / lengths[1]], lengths, [lengths[-1] ** 2 / lengths[-2]]])
    fine = np.interp(np.linspace(0, len(places) - 1, _WITHIN * len(places)), np.arange(len(places)), places)
    middles = midpoints(fine)
    wanted = np.interp(middles, places, lengths)
    # The cones are cut off forward, and then backward.
    slope = _GROWTH / count * middles
    wanted = np.minimum.accumulate(wanted - slope) + slope
    wanted = np.minimum.accumulate((wanted + slope)[::-1])[::-1] - slope
    wanted *= max(np.sum(np.diff(fine) / wanted) / count, 1.0)
    counts = np.append(0, np.cumsum(np.diff(fine) / np.maximum(wanted, np.interp(middles, times, shortest))))
    return np.interp(np.linspace(0, counts[-1], max(math.floor(counts[-1]), 2) + 1), counts, fine)


def bending_in_time(solution: CellSolution) -> Array:
    """|f''| at the inner times, relative to the size of f there, or to its usual size if that is more."""
    times = solution.cells.times
    bendings = []
    steps = np.diff(times)
    for parts in _fields(solution):
        sizes = _sizes(parts)
        sizes = np.maximum(sizes, np.sqrt(sizes[1:] ** 2 @ steps / times[-1])) + TINY
        changes = [np.diff((np.diff(part, axis=0).T / steps).T, axis=0) for part in parts]
        bendings.append(_sizes(changes) * 2 / (steps[1:] + steps[:-1]) / sizes[1:-1])
    return np.asarray(np.max(bendings, axis=0))


def error_in_space(solution: CellSolution) -> float:
    """The relative error of interpolating between the cells, at even times after the start."""
    times = solution.cells.times
    even = np.searchsorted(times, solution.problem.axes[0].uniform(solution.problem.output_times)[1:])
    errors = []
    for parts in _fields(solution.at_times(even.clip(max=len(times) - 1))):
        bends = sum(_sizes([np.diff(part, 2, axis) for part in parts]) for axis in range(1, parts[0].ndim))
        errors.append(np.linalg.norm(bends) / 8 / (np.linalg.norm(_sizes(parts)) + TINY))
    return float(max(errors))


def _fields(solution: CellSolution) -> Iterator[list[Array]]:
    """Each as the parts of a vector."""
    problem = solution.problem
    for name in problem.names(Role.DENSITY):
        yield [solution.fields[name]]
    for name in problem.names(Role.VALUE):
        yield [np.diff(solution.fields[name], axis=axis) for axis in range(1, len(problem.axes))]


def _sizes(parts: list[Array]) -> Array:
    """The root mean square of a vector at each time."""
    return np.asarray(np.sqrt(sum(np.mean(part.reshape(len(part), -1) ** 2, axis=1) for part in parts)))
