"""Tables of a basis on a tensor grid, which are kept as one small factor for each axis.

With p nodes and n functions along each of d axes, a product with such a table takes p n^d operations in place of
p^d n^d, and the Gram matrix of any weighted sum of them p n^2d in place of p^d n^2d.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gppi_cli.numerics.axes import Array, mesh
from gppi_cli.numerics.series import transform
from gppi_cli.priors.basis import Basis


class GridTable:
    """Stands for a matrix (points, size). `factors[a]` (nodes, eigenfunctions) belongs to axis a."""

    def __init__(self, basis: Basis, factors: Sequence[Array]) -> None:
        self.basis = basis
        self.factors = tuple(factors)
        self.counts, self.widths = zip(*(factor.shape for factor in factors), strict=True)
        self._places = np.ravel_multi_index(basis.index, self.widths)

    def __matmul__(self, weights: Array) -> Array:
        batch = weights.shape[1:]
        tensor = np.zeros((math.prod(self.widths), *batch))
        tensor[self._places] = weights
        return transform(tensor.reshape(self.widths + batch), self.factors).reshape(math.prod(self.counts), *batch)

    def pulled(self, values: Array) -> Array:
        """The product of its transpose with `values` (points, ...)."""
        batch = values.shape[1:]
        tensor = transform(values.reshape(self.counts + batch), [factor.T for factor in self.factors])
        return tensor.reshape(math.prod(self.widths), *batch)[self._places]

    @cached_property
    def dense(self) -> Array:
        nodes = mesh([np.arange(count) for count in self.counts]).astype(int).T
        return self.basis.products([factor[own] for factor, own in zip(self.factors, nodes, strict=True)])


Table = Array | GridTable


def dense(table: Table) -> Array:
    return table.dense if isinstance(table, GridTable) else table


def pulled(table: Table, values: Array) -> Array:
    """table' values."""
    return table.pulled(values) if isinstance(table, GridTable) else table.T @ values


class Pair(NamedTuple):
    """left' diag(weights) right, for two tables on the same points."""

    left: GridTable
    weights: Array
    right: GridTable


def put_gram(gram: Array, pairs: Sequence[Pair], is_symmetric: bool) -> None:
    """Write the sum of `pairs`, which share their two bases, into `gram`: at least its lower half, if it is symmetric.

    Along the first axis the sum is taken for one function at a time, as all products of the axes' functions would
    take several times the memory of those that the bases keep.
    """
    left, _, right = pairs[0]
    products, inner = _by_node(pairs, 0)
    # Where a function of the left basis and one of the right meet in the last dimension of `inner`.
    sizes = [size for both in zip(left.widths[1:], right.widths[1:], strict=True) for size in both]
    strides = [math.prod(sizes[i + 1 :]) for i in range(len(sizes))]
    rows = np.dot(strides[0::2], left.basis.index[1:])
    columns = np.dot(strides[1::2], right.basis.index[1:]) + inner.shape[-1] * right.basis.index[0]
    ends = np.searchsorted(left.basis.index[0], np.arange(left.widths[0] + 1))
    for first in range(left.widths[0]):
        own = slice(ends[first], ends[first + 1])
        partners, reach = (first + 1, own.stop) if is_symmetric else (None, None)
        sums = products[:, first, :partners].T @ inner
        gram[own, :reach] = sums.take(rows[own, None] + columns[:reach], mode="clip")


def _grouped(pairs: Sequence[Pair], axis: int) -> list[list[Pair]]:
    """Those that have the same functions along an axis, and so can share the work on it."""
    groups: dict[tuple[int, int], list[Pair]] = {}
    for pair in pairs:
        groups.setdefault((id(pair.left.factors[axis]), id(pair.right.factors[axis])), []).append(pair)
    return list(groups.values())


def _by_node(pairs: Sequence[Pair], axis: int) -> tuple[Array, Array]:
    """The two factors of the sum over the nodes of an axis that is not the last.

    The first (nodes, left functions, right functions) is the product of those functions, and the second
    (*nodes of earlier axes, nodes, products of later axes) the sum over all later axes.
    """
    groups = _grouped(pairs, axis)
    products = [one.left.factors[axis][:, :, None] * one.right.factors[axis][:, None, :] for one, *_ in groups]
    return np.concatenate(products), np.concatenate([_summed(group, axis + 1) for group in groups], axis=axis)


def _summed(pairs: Sequence[Pair], axis: int) -> Array:
    """Over the nodes of this axis and all later ones: (*nodes of earlier axes, products of functions)."""
    earlier = pairs[0].left.counts[:axis]
    if axis + 1 < len(pairs[0].left.counts):
        products, inner = _by_node(pairs, axis)
        return (products.reshape(len(products), -1).T @ inner).reshape(*earlier, -1)
    groups = _grouped(pairs, axis)
    weights = np.hstack([sum(pair.weights.reshape(math.prod(earlier), -1) for pair in group) for group in groups])
    left = np.concatenate([one.left.factors[axis] for one, *_ in groups])
    right = np.concatenate([one.right.factors[axis] for one, *_ in groups])
    return ((weights[:, None, :] * left.T.copy()).reshape(-1, len(left)) @ right).reshape(*earlier, -1)
