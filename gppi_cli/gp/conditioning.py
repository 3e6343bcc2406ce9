"""The one primitive: a Gaussian prior conditioned on linear rows.

With w ~ N(0, diag(std^2)) and rows A w = b, each already divided by its noise, the posterior mean
minimises |A w - b|^2 + |w / std|^2, and the posterior precision is A'A + diag(std^-2) = R'R.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from gppi_cli.model.domain import Array

# Cholesky squares the condition number. While the equilibrated R is better conditioned than this,
# iterative refinement repairs that; beyond it QR is used, at two to three times the cost.
_CHOLESKY_LIMIT = 3e6


@dataclass
class Work:
    """Seconds and floating-point operations spent in factorisations, for the benchmarks."""

    seconds: float = 0.0
    operations: float = 0.0


WORK = Work()


class Factor:
    """The triangular factor R of the posterior precision, which serves any number of right-hand sides."""

    def __init__(self, matrix: Array, std: Array) -> None:
        self.matrix, self.std = matrix, std
        started = time.perf_counter()
        rows, size = matrix.shape
        gram = blas.dsyrk(1.0, matrix.T)
        scale = np.sqrt(gram.diagonal() + std**-2.0)
        if not np.isfinite(scale).all():
            raise FloatingPointError("the linear system is not finite")
        gram[np.diag_indices(size)] = scale**2
        triangle, failed = lapack.dpotrf(gram, overwrite_a=True)
        WORK.operations += rows * size**2 + size**3 / 3
        self.condition = np.inf if failed else _condition(triangle, scale)
        if self.condition > _CHOLESKY_LIMIT:
            stacked = np.zeros((rows + size, size), order="F")
            stacked[:rows] = matrix
            stacked[rows + np.arange(size), np.arange(size)] = 1 / std
            triangle = _triangle(stacked)
            WORK.operations += 2 * (rows + size) * size**2 - 2 * size**3 / 3
        self.triangle = triangle
        WORK.seconds += time.perf_counter() - started

    def whiten(self, vectors: Array) -> Array:
        """R^-T vectors."""
        return lapack.dtrtrs(self.triangle, vectors, trans=1)[0]

    def unwhiten(self, vectors: Array) -> Array:
        """R^-1 vectors."""
        return lapack.dtrtrs(self.triangle, vectors)[0]

    def solve(self, vectors: Array) -> Array:
        """(R'R)^-1 vectors."""
        return self.unwhiten(self.whiten(vectors))

    def mean(self, target: Array, centre: Array | float = 0.0, rough: bool = False) -> Array:
        """The minimiser of |A w - target|^2 + |(w - centre) / std|^2, by corrected semi-normal equations.

        `target` is (rows,) or (rows, columns). `rough` is for derivatives, which need few digits.
        """
        precision = (self.std**-2.0).reshape(-1, *[1] * (target.ndim - 1))
        weights = self.solve(self.matrix.T @ target + precision * centre)
        for _ in range(int(self.condition > 1e5) + int(self.condition > (1e7 if rough else 1e2))):
            weights += self.solve(self.matrix.T @ (target - self.matrix @ weights) + precision * (centre - weights))
        return weights

    def gain(self) -> Array:
        """The matrix (size, rows) that takes any target to its `mean`, for a factor that serves very many."""
        rows, size = self.matrix.shape
        if self.condition > 1e5 and rows <= 4 * size:
            return self.mean(np.eye(rows))  # so few rows that it needs the refinement
        inverse = lapack.dtrtri(self.triangle)[0]
        return blas.dtrmm(1.0, inverse, blas.dtrmm(1.0, inverse, self.matrix.T, trans_a=True), overwrite_b=True)

    def log_determinant(self) -> float:
        """log det(I + A diag(std^2) A')."""
        return 2 * float(np.log(np.abs(self.triangle.diagonal()) * self.std).sum())


def compress(blocks: Iterable[Array], always: bool = False) -> Array:
    """Rows C, no more than there are columns, with |C v| = |B v| for the stacked `blocks` B and every v.

    With `always`, they are upper triangular even if there were few.
    """
    kept = None
    for block in blocks:
        kept = block if kept is None else np.concatenate([kept, block])
        if len(kept) > kept.shape[1]:
            kept = _triangle(np.array(kept, order="F"))
        elif always:
            kept = np.asarray(np.linalg.qr(kept, mode="r"))
    assert kept is not None
    return np.ascontiguousarray(kept)


def _triangle(matrix: Array) -> Array:
    """R of a tall matrix, which is overwritten. The recursive panels of geqrt are twice as fast as geqrf."""
    size = matrix.shape[1]
    packed = lapack.dgeqrt(min(size, 32 if size < 1000 else 96), matrix, overwrite_a=True)[0]
    return np.tril(packed[:size].T).T


def _condition(triangle: Array, scale: Array) -> float:
    """An estimate of 1 / (least singular value) of R with unit columns, by inverse iteration."""
    vector = np.cos(np.arange(len(scale)) ** 2.0)
    for _ in range(2):
        vector = scale * lapack.dpotrs(triangle, scale * vector / np.linalg.norm(vector))[0]
    return float(np.sqrt(np.linalg.norm(vector)))
