"""Sparse matrices that move values between the cells of an axis and other points or cells."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.numerics.axes import Array, Axes, Axis, midpoints


def bracket(
    nodes: Array, axis: Axis, points: Array, flat: Sequence[bool] = (False, False), jumps: Sequence[float] = ()
) -> tuple[Array, Array, Array]:
    """For each point, the nodes on its left and right, and its share of the way between them.

    Beyond the first or last node the share extrapolates, unless that end is `flat`. Next to one of the `jumps`, a point
    takes the node on its own side.
    """
    if axis.periodic:
        ring = np.concatenate([nodes[-1:] - axis.length, nodes, nodes[:1] + axis.length])
        left, right, share = bracket(ring, Axis(axis.name, axis.low, axis.high, False), axis.wrap(points), flat, jumps)
        return (left - 1) % len(nodes), (right - 1) % len(nodes), share
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    share = (points - nodes[left]) / (nodes[left + 1] - nodes[left])
    for jump in jumps:
        share = np.where((nodes[left] <= jump) & (jump <= nodes[left + 1]), points >= jump, share)
    return left, left + 1, np.clip(share, 0 if flat[0] else -np.inf, 1 if flat[1] else np.inf)


def interpolation(
    nodes: Array, axis: Axis, points: Array, flat: Sequence[bool] = (False, False), jumps: Sequence[float] = ()
) -> Any:
    """The matrix (points, nodes) of linear interpolation."""
    left, right, share = bracket(nodes, axis, points, flat, jumps)
    entries = np.concatenate([1 - share, share]), (np.tile(np.arange(len(points)), 2), np.concatenate([left, right]))
    return sparse.csr_array(entries, shape=(len(points), len(nodes)))


def hats(axes: Axes, nodes: Sequence[Array], points: Array, along: int | None = None) -> Any:
    """The matrix (points, nodes of a tensor grid) of multilinear interpolation, or of its derivative `along` an axis.

    The nodes are evenly spaced. Beyond the first or last of them, it extrapolates.
    """
    weights = np.ones((len(points), 1))
    columns = np.zeros((len(points), 1), dtype=np.int32)
    for i, (axis, own) in enumerate(zip(axes, nodes, strict=True)):
        left, right, share = bracket(own, axis, points[:, i])
        pair = np.array([[-1.0, 1.0]]) / (own[1] - own[0]) if i == along else np.column_stack([1 - share, share])
        ends = np.column_stack([left, right]).astype(np.int32)
        weights = (weights[:, :, None] * pair[:, None]).reshape(len(points), -1)
        columns = (columns[:, :, None] * len(own) + ends[:, None]).reshape(len(points), -1)
    starts = weights.shape[1] * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(points), math.prod(map(len, nodes))))


def averaging(edges: Array, others: Array) -> Any:
    """The matrix from values on the cells of `edges` to their means over the cells of `others`, which lie within."""
    cuts = np.union1d(edges[(edges > others[0]) & (edges < others[-1])], others)
    middles = midpoints(cuts)
    rows, columns = (np.clip(np.searchsorted(part, middles) - 1, 0, len(part) - 2) for part in (others, edges))
    shares = np.diff(cuts) / np.diff(others)[rows]
    return sparse.csr_array((shares, (rows, columns)), shape=(len(others) - 1, len(edges) - 1))


def transformed(values: Array, matrices: Sequence[Any]) -> Array:
    """Multiply each of the last axes of `values` by its matrix, beginning with those that shrink it most."""
    pairs = enumerate(matrices, start=values.ndim - len(matrices))
    for axis, matrix in sorted(pairs, key=lambda pair: pair[1].shape[0] / pair[1].shape[1]):
        moved = np.moveaxis(values, axis, 0)
        values = np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)
    return values
