"""The linear system of a policy, x = b + P x, where P holds the weights of each node's arc.

Without noise, information flows one way along the arcs. With the strongly connected components in their order, P is
all but triangular, so that a Gauss-Seidel sweep nearly solves the system. GMRES mends what the cycles leave.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu, splu

from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.krylov import minimal_residual

# GMRES keeps a vector for each sweep, and so starts afresh after so many.
_SWEEPS = 20
# It does so at most this often. The next round goes on from what is left.
_RESTARTS = 8
# If the sweeps of one start leave more than this share of the residual, the cycles are long, and an incomplete LU
# takes their place.
_SLOW = 0.8
_INCOMPLETE = {"drop_tol": 1e-4, "fill_factor": 8, "permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}


class Evaluation:
    """Within a cycle the nodes are swept in the order of `u`, since arcs mostly lead downhill. `sweeps` counts them."""

    def __init__(self, moves: Any, u: Array) -> None:
        moves.sum_duplicates()
        moves.eliminate_zeros()
        self.order = np.lexsort((u, connected_components(moves, connection="strong")[1]))
        self.sweeps = 0
        self.matrix = sparse.eye_array(len(u), format="csr") - moves[self.order][:, self.order]
        lower = sparse.tril(self.matrix, format="csc")
        self.sweep = splu(lower, "NATURAL", diag_pivot_thresh=0.0, panel_size=1, relax=1).solve

    def solve(self, target: Array, forcing: float) -> tuple[Array, float]:
        """x, and the share of the target that is left as a residual. It aims at `forcing`."""

        def product(vector: Array) -> Array:
            self.sweeps += 1
            return np.asarray(self.matrix @ self.sweep(vector))

        residual = target[self.order]
        x = np.zeros(len(target))
        size = float(np.linalg.norm(target))
        left = size
        is_factorised = False
        for _ in range(_RESTARTS):
            if left <= forcing * size:
                break
            step = self.sweep(minimal_residual(product, residual, 0.0, _SWEEPS, forcing * size))
            x[self.order] += step
            residual = residual - self.matrix @ step
            before = left
            left = float(np.linalg.norm(residual))
            if left > max(_SLOW * before, forcing * size) and not is_factorised:
                self.sweep = spilu(self.matrix.tocsc(), **_INCOMPLETE).solve
                is_factorised = True
                self.sweeps += _SWEEPS
        return x, left / (size or 1.0)
