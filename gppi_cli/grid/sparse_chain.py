"""The Markov chain of a stationary policy as sparse matrices, over the cells of all populations in turn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gppi_cli.grid.local import Rates
from gppi_cli.grid.terrain import DIRECTIONS
from gppi_cli.model.domain import Array

# Nominal seconds for a factorisation, for each entry of its factors to this power, and for each row.
_PER_ENTRY, _POWER, _PER_ROW = 4e-10, 1.33, 1.5e-6
# Matrices this sparse have few dense blocks, and SuperLU's usual search for them takes up to half of its time.
_OPTIONS = {"panel_size": 2, "relax": 1, "options": {"SymmetricMode": True}}


class Numbering:
    """The row of each cell of each population."""

    def __init__(self, shape: tuple[int, ...], populations: int) -> None:
        self.rows = np.arange(populations * np.prod(shape)).reshape(populations, *shape)
        self.size = self.rows.size

    def neighbours(self, index: int, axis: int, way: int) -> Array:
        return np.roll(self.rows[index], -way, axis)

    def matrix(self, entries: Sequence[tuple[Array, Array, Any]]) -> Any:
        """The sum of entries (rows, columns, values), each over the cells."""
        rows, columns, values = (
            np.concatenate([np.zeros(0), *parts]) for parts in zip(*map(_nonzero, entries), strict=True)
        )
        return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=(self.size, self.size))

    def generator(self, rates: Sequence[Rates], switches: Sequence[Mapping[int, Array]]) -> Any:
        """A with (A u)_i = sum over j of rate_ij (u_j - u_i), less the rate of leaving times u_i."""
        entries: list[tuple[Array, Array, Any]] = []
        for index, (own, jumps) in enumerate(zip(rates, switches, strict=True)):
            rows = self.rows[index]
            moves = [(self.rows[target], rate) for target, rate in jumps.items()]
            for axis, pair in enumerate(own.moves):
                moves += [(self.neighbours(index, axis, way), rate) for way, rate in zip(DIRECTIONS, pair, strict=True)]
            entries += [(rows, columns, rate) for columns, rate in moves]
            entries.append((rows, rows, -sum(rate for _, rate in moves) - sum(own.exits)))
        return self.matrix(entries)


def _nonzero(entry: tuple[Array, Array, Any]) -> tuple[Array, Array, Array]:
    rows, columns, values = np.broadcast_arrays(*entry)
    return rows[values != 0], columns[values != 0], values[values != 0]


def factorised(matrix: Any) -> tuple[Any, float]:
    """Its LU factors, and the nominal seconds that they took.

    The pivots are the diagonal's, which suits a generator: the solutions of an M-matrix then keep their signs.
    """
    if not np.isfinite(matrix.data).all():
        raise FloatingPointError("a formula is not finite at the iterate")
    try:
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, **_OPTIONS)
    except RuntimeError:
        raise FloatingPointError("the linear system is singular") from None
    return factors, _PER_ENTRY * factors.nnz**_POWER + _PER_ROW * matrix.shape[0]
