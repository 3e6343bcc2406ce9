"""The one primitive: a Gaussian prior conditioned on linear rows.

With w ~ N(0, diag(std^2)) and rows A w = b, each already divided by its noise, the posterior mean
minimises |A w - b|^2 + |w / std|^2, and the posterior precision is A'A + diag(std^-2) = R'R. It is found by
Bjorck's corrected semi-normal equations (1987).
"""

import copy
from collections.abc import Iterable
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from gppi_cli.numerics.axes import Array

# Cholesky squares the condition number. While the equilibrated R is better conditioned than this,
# iterative refinement repairs that; beyond it QR is used, at two to three times the cost.
_CHOLESKY_LIMIT = 3e6
# An earlier factor of at least this size is worth trying on new rows.
_WORTH_REUSING = 700
# It serves if each refinement with it shrinks the correction by _CONTRACTION, until that is _SOLVED of the solution.
_CONTRACTION = 0.1
_SOLVED = 1e-11
# The semi-normal equations lose the square of the condition number. Above each of these, they are refined once more;
# and for a rough answer above the second pair.
_REFINED_ABOVE = (1e2, 1e5)
_ROUGHLY_REFINED_ABOVE = (1e5, 1e7)
# Up to this many rows for each unknown, an ill-conditioned gain needs the refinement.
_FEW_ROWS = 4


class Matrix(Protocol):
    """Rows A of the `shape` (rows, size), in whatever form."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def times(self, weights: Array) -> Array:
        """A weights."""

    def pulled(self, values: Array) -> Array:
        """A' values."""

    def gram(self) -> Array:
        """The upper half of A'A, in Fortran's order."""

    def dense(self) -> Array: ...


class Dense:
    """A `Matrix` that holds its entries."""

    def __init__(self, entries: Array) -> None:
        self.entries, self.shape = entries, entries.shape

    def times(self, weights: Array) -> Array:
        return self.entries @ weights

    def pulled(self, values: Array) -> Array:
        return self.entries.T @ values

    def gram(self) -> Array:
        return blas.dsyrk(1.0, self.entries.T)

    def dense(self) -> Array:
        return self.entries


class Factor:
    """The triangular factor R of the posterior precision, which serves any number of right-hand sides."""

    def __init__(self, matrix: Array | Matrix, std: Array) -> None:
        self.matrix: Matrix = Dense(matrix) if isinstance(matrix, np.ndarray) else matrix
        self.std = std
        rows, size = matrix.shape
        gram = self.matrix.gram()
        scale = np.sqrt(gram.diagonal() + std**-2.0)
        if not np.isfinite(scale).all():
            raise FloatingPointError("the linear system is not finite")
        gram[np.diag_indices(size)] = scale**2
        triangle, failed = lapack.dpotrf(gram, overwrite_a=True)
        self.condition = np.inf if failed else _condition(triangle, scale)
        if self.condition > _CHOLESKY_LIMIT:
            stacked = np.zeros((rows + size, size), order="F")
            stacked[:rows] = self.matrix.dense()
            stacked[rows + np.arange(size), np.arange(size)] = 1 / std
            triangle = _triangle(stacked)
        self.triangle = triangle
        self.is_borrowed = False

    def lent_to(self, matrix: Matrix, target: Array) -> "tuple[Factor, Array] | None":
        """The same triangle for rows that are near its own, with their exact `mean`; or None if they are too far."""
        if len(self.std) < _WORTH_REUSING:
            return None
        other = copy.copy(self)
        other.matrix = matrix
        other.is_borrowed = True
        weights = self.solve(matrix.pulled(target))
        last = np.linalg.norm(weights)
        while last > _SOLVED * np.linalg.norm(weights):
            correction = other._correction(weights, target, 0.0)
            if not np.linalg.norm(correction) < _CONTRACTION * last:
                return None
            weights = weights + correction
            last = np.linalg.norm(correction)
        return (other, weights) if np.isfinite(last) else None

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
        weights = self.solve(self.matrix.pulled(target) + self._precision(target) * centre)
        refinements = sum(self.condition > limit for limit in (_ROUGHLY_REFINED_ABOVE if rough else _REFINED_ABOVE))
        for _ in range(max(refinements, 1) if self.is_borrowed else refinements):
            weights += self._correction(weights, target, centre)
        return weights

    def _precision(self, target: Array) -> Array:
        return (self.std**-2.0).reshape(-1, *[1] * (target.ndim - 1))

    def _correction(self, weights: Array, target: Array, centre: Array | float) -> Array:
        residual = target - self.matrix.times(weights)
        return self.solve(self.matrix.pulled(residual) + self._precision(target) * (centre - weights))

    def gain(self) -> Array:
        """The matrix (size, rows) that takes any target to its `mean`, for a factor that serves very many."""
        rows, size = self.matrix.shape
        if self.condition > _ROUGHLY_REFINED_ABOVE[0] and rows <= _FEW_ROWS * size:
            return self.mean(np.eye(rows))
        inverse = lapack.dtrtri(self.triangle)[0]
        whitened = blas.dtrmm(1.0, inverse, self.matrix.dense().T, trans_a=True)
        return blas.dtrmm(1.0, inverse, whitened, overwrite_b=True)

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
