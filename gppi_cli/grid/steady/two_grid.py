"""A preconditioner for sparse systems on cells that are too many to factorise: the two-grid cycle (Brandt, 1977).

Gauss-Seidel sweeps, forward and then backward, take out what varies from cell to cell. What is smooth is solved for
directly on blocks of cells: residuals are summed over each block, which keeps mass, and corrections are interpolated.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gppi_cli.grid.chain.generator import factorised
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.numerics.axes import Array, Axis, ByDimension, midpoints
from gppi_cli.numerics.interpolation import interpolation

# Up to so many unknowns, by dimension, factorising is quicker. In the plane it stays affordable, and it alone
# sees the faint exchange between crowds that a small viscosity all but separates.
_DIRECT = ByDimension({1: math.inf, 2: math.inf, 3: 5_000})
# The blocks have at most so many unknowns.
_COARSE = 4_000
# Nominal seconds for an entry of the matrix: to prepare the cycle, and to run it once.
_PREPARING = 2.5e-7
_PER_CYCLE = 1.5e-8


def suits_two_grid(cells: Cells, unknowns: int) -> bool:
    """Without noise along an axis, errors are carried and not smoothed. Such a matrix has sparse factors anyway."""
    return unknowns > _DIRECT[len(cells.shape)] and cells.problem.sampled_viscosity.min() > 0


class TwoGrid:
    """For a matrix on several fields, each on all cells. `seconds` is the nominal time that it has taken."""

    def __init__(self, matrix: Any, cells: Cells) -> None:
        self.matrix = sparse.csr_array(matrix)
        fields = sparse.eye_array(matrix.shape[0] // cells.size)
        axes = zip(cells.problem.space, cells.edges, _block_counts(cells, matrix.shape[0] // cells.size), strict=True)
        parts = [_blocks(*own) for own in axes]
        self.summed, self.spread = (
            sparse.csr_array(reduce(sparse.kron, own, fields)) for own in zip(*parts, strict=True)
        )
        self.coarse, self.seconds = factorised(self.summed @ self.matrix @ self.spread)
        self.forward, self.backward = (
            splu(triangle(self.matrix, format="csc"), "NATURAL", diag_pivot_thresh=0.0, panel_size=1, relax=1).solve
            for triangle in (sparse.tril, sparse.triu)
        )
        self.seconds += _PREPARING * self.matrix.nnz

    def solve(self, target: Array) -> Array:
        """One cycle from x = 0 for matrix x = target."""
        self.seconds += _PER_CYCLE * self.matrix.nnz
        x = self.forward(target)
        x += self.spread @ self.coarse.solve(self.summed @ (target - self.matrix @ x))
        return np.asarray(x + self.backward(target - self.matrix @ x))


def _block_counts(cells: Cells, fields: int) -> list[int]:
    """Along each axis, such that noise takes as long to cross a block along any. The sweeps smooth no other way."""
    problem = cells.problem
    shape = np.array(cells.shape)
    lengths = np.array([np.median(widths) for widths in cells.widths]) * shape
    shares = lengths / np.sqrt(np.median(problem.sampled_viscosity, axis=(0, 2)))
    counts = np.clip(np.outer(np.geomspace(1, shape.max(), 200), shares / shares.max()), 2, shape).astype(int)
    most = min(_COARSE / fields, cells.size / 2 ** len(shape))
    return list(counts[max(np.searchsorted(counts.prod(axis=1), most, "right") - 1, 0)])


def _blocks(axis: Axis, edges: Array, blocks: int) -> tuple[Any, Any]:
    """Along one axis, the sums over so many blocks of cells, and the interpolation from them."""
    count = len(edges) - 1
    block = np.arange(count) * blocks // count
    summed = sparse.csr_array((np.ones(count), (block, np.arange(count))))
    centres = midpoints(edges)
    return summed, interpolation(summed @ centres / summed.sum(axis=1), axis, centres, flat=(True, True))
