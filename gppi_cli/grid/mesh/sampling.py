"""Sparse matrices from a field on the cells and the kept times to its values at points, or its means over boxes."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.numerics.axes import Array, Axis, midpoints
from gppi_cli.numerics.interpolation import interpolation

# A box is averaged over the cells that it overlaps if it is this many times as wide as the one at its centre. A smaller
# one is better taken as a point, between the cells' centres.
_WIDE = 1.2
# A point whose weights on free cells add up to less than this is inside an obstacle, and sees nothing.
_UNSEEN = 1e-9


def sampling(cells: Cells, points: Array, widths: Array, room: Array, is_density: bool) -> Any:
    """(rows, times * cells). A point sees only free cells, and a box of a density only what is open in it."""
    problem = cells.problem
    factors = []
    if problem.timed:
        edges = np.concatenate([cells.times[:1], midpoints(cells.times), cells.times[-1:]])
        factors.append(_along(problem.axes[0], cells.times, edges, points[:, 0], widths[:, 0], False))
    for i, axis in enumerate(problem.space, start=problem.timed):
        own = cells.centres[i - problem.timed], cells.edges[i - problem.timed]
        factors.append(_along(axis, *own, points[:, i], widths[:, i], is_density))
    matrix = reduce(_row_products, factors)
    times = len(cells.times) or 1
    if room.all() and room.min() == 1:
        return matrix
    is_box = np.asarray(widths[:, problem.timed :].all(axis=1) & is_density)
    free, shares = (_diagonal(np.tile(part.ravel(), times)) for part in (room > 0, room))
    seen = np.asarray((matrix @ free).sum(axis=1)).ravel()
    scales = np.divide(~is_box, seen, out=np.zeros(len(seen)), where=seen > _UNSEEN)
    return sparse.csr_array(_diagonal(is_box) @ matrix @ shares + _diagonal(scales) @ matrix @ free)


def _diagonal(values: Array) -> Any:
    return sparse.diags_array(values.astype(float))


def _along(axis: Axis, nodes: Array, edges: Array, centres: Array, widths: Array, is_flat: bool) -> Any:
    """(rows, nodes) for one axis: interpolation at the `centres`, or for wide boxes the mean over their `widths`."""
    at_centre = np.clip(np.searchsorted(edges, axis.wrap(centres)) - 1, 0, len(nodes) - 1)
    is_wide = widths > _WIDE * np.diff(edges)[at_centre]
    narrow = _diagonal(~is_wide) @ interpolation(nodes, axis, centres, (is_flat, is_flat))
    if axis.periodic:
        edges = np.concatenate([edges[:-1] - axis.length, edges[:-1], edges + axis.length])
    rows = np.flatnonzero(is_wide)
    low, high = (np.clip(centres[rows] + side * widths[rows] / 2, edges[0], edges[-1]) for side in (-1, 1))
    first, last = (np.clip(np.searchsorted(edges, end) - 1, 0, len(edges) - 2) for end in (low, high))
    owners = np.repeat(np.arange(len(rows)), last - first + 1)
    cells = first[owners] + _counting_up(last - first + 1)
    shares = (np.minimum(edges[cells + 1], high[owners]) - np.maximum(edges[cells], low[owners])) / (high - low)[owners]
    return sparse.csr_array(narrow + sparse.csr_array((shares, (rows[owners], cells % len(nodes))), shape=narrow.shape))


def _counting_up(counts: Array) -> Array:
    """0 to count - 1, for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _row_products(left: Any, right: Any) -> Any:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    left = left.tocoo()
    counts = np.diff(right.indptr)
    pairs = np.repeat(np.arange(left.nnz), counts[left.row])
    others = right.indptr[left.row[pairs]] + _counting_up(counts[left.row])
    places = left.row[pairs], left.col[pairs].astype(np.int64) * right.shape[1] + right.indices[others]
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array((left.data[pairs] * right.data[others], places), shape=shape)
