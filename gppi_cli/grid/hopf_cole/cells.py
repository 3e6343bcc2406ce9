"""Even cells, and steps in time that are long enough for those to resolve the kernel of each."""

from collections.abc import Sequence

import numpy as np

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.steps import adapted_times
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, ByDimension, lengths_of

# The kernel of a step is at least this many cells wide, by dimension. The midpoint rule then errs by 1e-7 and 1e-4.
_LEAST_DEVIATION = ByDimension({1: 0.9, 2: 0.7})
# Cells resolve a drift up to this cell Peclet number, speed * width / (2 viscosity).
_RESOLVED = 1.0
# Pairs (factor, power) by dimension. The least number of steps is factor * (the cells along the longest axis)^power.
# Fewer steps need less added viscosity. On a line, the power 2/3 balances that with interpolation between them.
_FEWEST_STEPS = ByDimension({1: (1.0, 2 / 3), 2: (0.25, 1.0), 3: (0.5, 1.0)})
# No axis has fewer cells than this, and their numbers are multiples of it.
_FEWEST_CELLS = 8
# Cells that are solved on again get this many times the steps.
_MORE_STEPS = 1.5


def isotropic_counts(problem: Problem, usual: int) -> tuple[int, ...]:
    """Cells that are about as wide along every axis, as the noise is alike. Their geometric mean is `usual`."""
    lengths = lengths_of(problem.shown_space)
    counts = usual * lengths / np.exp(np.log(lengths).mean())
    return tuple(_FEWEST_CELLS * max(1, round(count / _FEWEST_CELLS)) for count in counts)


def even_cells(problem: Problem, counts: Sequence[int], coarser: CellSolution | None) -> Cells:
    """So many across the box shown, and as wide on its margins. The steps follow a `coarser` solution."""
    pairs = zip(problem.space, problem.shown_space, counts, strict=True)
    edges = tuple(np.linspace(a.low, a.high, round(count * a.length / b.length) + 1) for a, b, count in pairs)
    factor, power = _FEWEST_STEPS[len(counts)]
    times = problem.axes[0].uniform(round(factor * max(counts) ** power) + 1)
    even = Cells(problem, edges, times)
    return Cells(problem, edges, _adapted(even, coarser)) if coarser else even


def least_spread(cells: Cells) -> float:
    """The least product of the viscosity and a step at which the cells resolve its kernel."""
    return float((_LEAST_DEVIATION[len(cells.shape)] * max(widths[0] for widths in cells.widths)) ** 2 / 2)


def _adapted(even: Cells, coarser: CellSolution) -> Array:
    """Times for these cells. A step may be too short for its kernel only while the cells resolve the crowd's drift."""
    populations = even.problem.populations
    width = max(widths[0] for widths in even.widths)
    viscosities = np.array([one.viscosity[0]({}) for one in populations])
    if viscosities.min() * even.times[1] <= least_spread(even):
        return even.times
    peclets = []
    for one, viscosity in zip(populations, viscosities, strict=True):
        m = coarser.fields[one.m]
        velocities = coarser.extras[one.field("controls")]
        squares, masses = (part.reshape(len(m), -1).sum(axis=1) for part in (m[..., None] * velocities**2, m))
        peclets.append(np.sqrt(squares / masses) * width / (2 * viscosity))
    shortest = np.where(np.max(peclets, axis=0) > _RESOLVED, least_spread(even) / viscosities.min(), 0.0)
    is_again = even.problem.axes == coarser.problem.axes and even.shape == coarser.cells.shape
    ratio = _MORE_STEPS if is_again else even.across / coarser.cells.across
    return adapted_times(coarser, max(len(even.times) - 1, ratio * (len(coarser.cells.times) - 1)) + 0.5, shortest)
