"""Where a jump leads from each cell, as chances of landing on other cells, and of going through an exit.

A place between centres is shared among them in proportion, which keeps the chain monotone and the mean of the jump.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.population import Population
from gppi_cli.model.terms import Jump
from gppi_cli.numerics.axes import Array, lattice
from gppi_cli.numerics.interpolation import bracket
from gppi_cli.numerics.rounding import TINY

# Bins of the size for each cell that the jump spans: in a control problem, and in a game, where a density would
# show gaps between them.
_PER_CELL = {False: 0.5, True: 2.0}
# There are at least so many.
_FEWEST = 16
# Beyond so many cells along an axis, that least number grows with their root.
_FEW_CELLS = 128
# The span is measured from so many places.
_PLACES = 64


class Landings(NamedTuple):
    """`columns` and `chances` are (moves, *cells). `exits` has a chance for each side that absorbs."""

    columns: Any
    chances: Any
    exits: list[Any]


def bins_for(cells: Cells, jump: Jump) -> int:
    """They grow in number with the cells, so that refinement sees their error too."""
    if not jump.size:
        return 1
    space = cells.problem.shown_space
    ends = jump.landings(space, lattice(space, _PLACES)[:, None], jump.rule(_FEWEST).edges)
    steps = [np.abs(space[i].shortest(np.diff(ends[..., i]))) for i, _ in jump.moves]
    # What lands far beyond the box needs no finer bins.
    spans = [
        min(np.nanmedian(own.sum(axis=1)), 2 * space[i].length) for own, (i, _) in zip(steps, jump.moves, strict=True)
    ]
    counts = cells.shown_shape
    spanned = max(span * counts[i] / space[i].length for span, (i, _) in zip(spans, jump.moves, strict=True))
    least = _FEWEST * max(1.0, math.sqrt(max(counts) / _FEW_CELLS))
    return math.ceil(max(least, _PER_CELL[cells.problem.game] * spanned))


def landings_of(cells: Cells, population: Population, jump: Jump, free: Array) -> Landings:
    """Beyond the end of a margin it lands on the last cell."""
    space = cells.problem.space
    spread = [1] * len(cells.shape)
    edges, sizes, chances = (part.reshape(-1, *spread) for part in jump.rule(bins_for(cells, jump)))
    ends, rims = (jump.landings(space, cells.points, part) for part in (sizes, edges))
    ends = np.where(np.isfinite(ends), ends, cells.points)
    chances = chances * np.ones(cells.shape)
    exits = []
    for side in (side for side in population.sides if side.boundary.absorbs):
        gone = chances * _share_beyond(side.outward * (rims[..., side.axis] - side.end(space)))
        exits.append(gone.sum(axis=0))
        chances = chances - gone
    columns = np.arange(cells.size).reshape(cells.shape) + np.zeros(chances.shape, int)
    shares = np.ones(chances.shape)
    columns, shares = columns[None], shares[None]
    for i, _ in jump.moves:
        left, right, share = bracket(cells.centres[i], space[i], ends[..., i], (True, True))
        own = cells.along(i, np.arange(cells.shape[i]))
        stride = math.prod(cells.shape[i + 1 :])
        columns = np.concatenate([columns + (left - own) * stride, columns + (right - own) * stride])
        shares = np.concatenate([shares * (1 - share), shares * share])
    shares = shares * free.ravel()[columns]
    shares /= shares.sum(axis=0) + TINY
    return Landings(
        columns.reshape(-1, *cells.shape).astype(np.int32), (shares * chances).reshape(-1, *cells.shape), exits
    )


def _share_beyond(depths: Array) -> Array:
    """That of each bin, from how far beyond a side the sizes at its two edges lead."""
    low, high = np.minimum(depths[:-1], depths[1:]), np.maximum(depths[:-1], depths[1:])
    return np.nan_to_num(np.where(high > low, np.clip(high / (high - low), 0, 1), high > 0))
