"""Which times of a large solution its result keeps."""

import itertools
import math

import numpy as np

from gppi_cli.grid.refinement.comparison import difference
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.features.search import features_of

# A result keeps about this many values of a field.
_KEPT = 2_000_000
# It keeps these multiples of that, where fewer would add more than the solution's own error.
_MORE = (1, 2, 4)
# Or these multiples, where fewer would cost it the accuracy that it has reached.
_IF_NEED_BE = (8, 16)
# An added error of this size is no reason to keep more, however small the solution's own.
_UNNOTICED = 3e-4


def thinned(solution: CellSolution, error: float, spare: float = math.inf) -> tuple[CellSolution, float]:
    """The solution at fewer times, and the relative error that interpolating between them adds to its `error`.

    Those that a result shows stay, and so do those at which a formula jumps or has a narrow feature. `spare`
    is what the accuracy leaves to be added.
    """
    problem, times = solution.problem, solution.cells.times
    if not problem.timed:
        return solution, 0.0
    stretches = problem.output_times - 1
    marks = features_of(problem).along("t")
    pinned = np.union1d(problem.axes[0].uniform(stretches + 1), [*marks.jumps, *(place for place, _ in marks.peaks)])
    pins = np.unique(np.abs(times - pinned[:, None]).argmin(axis=1))
    counts = [stretches * max(1, k * _KEPT // (solution.cells.size * stretches)) for k in (*_MORE, *_IF_NEED_BE)]
    for wanted in dict.fromkeys(counts):
        if len(times) <= wanted:
            return solution, 0.0
        parts = [np.linspace(a, b, math.ceil((b - a) * wanted / len(times)) + 1) for a, b in itertools.pairwise(pins)]
        fewer = solution.at_times(np.unique(np.round(np.concatenate(parts)).astype(int)))
        lost = max(difference(fewer, solution))
        if not lost > spare and (wanted >= counts[len(_MORE) - 1] or not lost > max(error, _UNNOTICED)):
            break
    return fewer, lost
