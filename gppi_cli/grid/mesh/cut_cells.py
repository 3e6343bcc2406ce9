"""Cut cells (Johansen and Colella, 1998): the share of each cell, and of each face, that an obstacle leaves open.

Whole cells in a staircase would slow every agent that passes along the wall, an error of first order.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics.axes import Array, PerAxis

# Samples along each axis of a cell, by dimension.
_SAMPLES = PerAxis({1: 64, 2: 12, 3: 4})
# A sliver counts as this share of a cell, or it would empty too fast for an explicit step.
_SLIVER = 0.25
# Samples keep this share of a cell from its faces, so that a wall on a face closes it for neither side by rounding.
_INSIDE = 1e-9


@dataclass(frozen=True)
class Openings:
    """`room` is the open share of each cell, and `faces` by axis those of its faces behind and ahead."""

    room: Array
    faces: list[tuple[Array, Array]]


@lru_cache(maxsize=8)
def openings(cells: Cells, obstacle: Formula | None) -> Openings:
    dimension = len(cells.shape)
    count = _SAMPLES[len(cells.shape)]
    if obstacle is None:
        return Openings(np.ones(cells.shape), [(np.ones(1), np.ones(1))] * dimension)
    inside = (np.arange(count) + 0.5) / count
    free = _sampled(cells, obstacle, [inside] * dimension)
    kept = _largest_pieces(free, dimension)
    within = tuple(range(dimension, 2 * dimension))
    room = kept.mean(axis=within)
    faces = []
    for axis in range(dimension):
        pair = []
        for end in (0, 1):
            on_face = _sampled(cells, obstacle, [np.array([end]) if i == axis else inside for i in range(dimension)])
            pair.append(on_face & kept.take([-end], dimension + axis))
        behind, ahead = pair
        # A face between two cells is open where it is for both. The ends of the axis have only one.
        index = cells.along(axis, np.arange(cells.shape[axis])).reshape(-1, *[1] * (2 * dimension - axis - 1))
        joined = cells.problem.space[axis].periodic
        behind, ahead = (
            behind & (np.roll(ahead, 1, axis) | ((index == 0) & (not joined))),
            ahead & (np.roll(behind, -1, axis) | ((index == index.max()) & (not joined))),
        )
        faces.append((behind.mean(axis=within), ahead.mean(axis=within)))
    connected = np.any([face > 0 for pair in faces for face in pair], axis=0)
    return Openings(np.where(connected, np.maximum(room, _SLIVER), 0.0), faces)


def _sampled(cells: Cells, obstacle: Formula, shares: list[Array]) -> Array:
    """Which samples (*cells, *samples) are free, at these shares of the way across a cell along each axis."""
    place = cells.samples([np.clip(share, _INSIDE, 1 - _INSIDE) for share in shares])
    return np.broadcast_to(obstacle(place) <= 0, (*cells.shape, *map(len, shares)))


def _largest_pieces(free: Array, dimension: int) -> Array:
    """Where a thin wall parts a cell, only its largest piece is kept, so that no agent passes through."""
    from scipy import ndimage

    within = tuple(range(dimension, 2 * dimension))
    kept = free.copy()
    is_cut = free.any(axis=within) & ~free.all(axis=within)
    touching = np.zeros((3,) * (dimension + 1), dtype=bool)
    touching[1] = ndimage.generate_binary_structure(dimension, 1)
    labels = ndimage.label(free[is_cut], touching)[0].reshape(int(is_cut.sum()), free.shape[-1] ** dimension)
    sizes = np.bincount(labels.ravel(), minlength=1)
    sizes[0] = 0
    largest = np.take_along_axis(labels, np.argmax(sizes[labels], axis=1)[:, None], axis=1)
    kept[is_cut] = (labels == largest).reshape(-1, *free.shape[dimension:])
    return kept
