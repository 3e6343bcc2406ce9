"""Waves of the space axes as weights of a basis: the functions in which a stationary prior is diagonal."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axis, mesh
from gppi_cli.numerics.series import transform
from gppi_cli.priors.basis import Basis

# Polynomials need pi functions for each cycle of a wave, and a few more to hold it well.
_PER_CYCLE = 3.4


def cycles(axis: Axis, count: int) -> Array:
    """Along the axis, of its first standing waves: its own functions if it is periodic, and otherwise cosines."""
    return functions.orders(axis, count) / (1 if axis.periodic else 2)


def standing(axis: Axis, count: int, x: Array, derivative: int = 0) -> Array:
    """Those waves, orthonormal, or their derivatives, at `x`: (len(x), count). The cosines are level at the walls."""
    if axis.periodic:
        return functions.evaluate(axis, count, x, derivative)
    frequencies = functions.frequencies(axis, count)
    heights = np.where(frequencies > 0, math.sqrt(2), 1.0) * frequencies**derivative
    return heights * np.cos(np.outer(x - axis.low, frequencies) + derivative * np.pi / 2)


def most_cycles(axis: Axis, count: int) -> float:
    """Those of the finest wave that `count` of the axis's functions hold."""
    return (count - 1) // 2 if axis.periodic else count / _PER_CYCLE


def wavenumbers(space: Sequence[Axis], counts: Sequence[int]) -> Array:
    """The size of the wave vector of each product of standing waves, in cycles along the longest axis."""
    longest = max(axis.length for axis in space)
    along = [cycles(axis, count) * longest / axis.length for axis, count in zip(space, counts, strict=True)]
    return np.linalg.norm(mesh(along), axis=1).reshape(counts)


def matern(wavenumbers: Array, smoothness: float, dimension: int) -> Array:
    """Matern's spectrum without its constant, up to a factor. The wavenumbers are in units of its corner."""
    return np.asarray((wavenumbers > 0) * (1 + wavenumbers**2) ** -(smoothness + dimension / 2))


@lru_cache(maxsize=64)
def _projected(axis: Axis, count: int, waves: int) -> Array:
    """(count, waves): the standing waves as weights of the axis's functions."""
    if axis.periodic:
        return np.eye(count, waves)
    nodes, weights = functions.quadrature(axis, count + 2 * waves + 16)
    return functions.evaluate(axis, count, nodes).T * weights @ standing(axis, waves, nodes)


def products(basis: Basis, factors: Sequence[Array], index: Sequence[Array] | Array) -> Array:
    """(basis.size, columns): for each axis, the columns `index` of its factor (functions, any), multiplied."""
    matrix = np.ones((basis.size, len(index[0])))
    for factor, rows, columns in zip(factors, basis.index, index, strict=True):
        matrix *= factor.take(columns, axis=1).take(rows, axis=0)
    return matrix


class Waves:
    """The products of standing waves that go with a basis: `index` says which wave of each axis is in each.

    With `resolved` they are those that the basis holds well. In time, they have the basis's own functions.
    """

    def __init__(self, basis: Basis, resolved: bool) -> None:
        self.basis, self.axes = basis, basis.axes
        shrink = [2 / _PER_CYCLE if resolved and axis.is_wall else 1.0 for axis in basis.axes]
        kept = np.zeros(basis.shape, dtype=bool)
        kept[tuple((share * index).astype(int) for share, index in zip(shrink, basis.index, strict=True))] = True
        self.index = np.nonzero(kept)
        self.shape = tuple(int(index.max()) + 1 for index in self.index)
        timed = int(self.axes[0].name == "t")
        self.wavenumbers = wavenumbers(self.axes[timed:], self.shape[timed:])[self.index[timed:]]

    def factors(self, nodes: Sequence[Array], along: int | None = None) -> list[Array]:
        """For each axis, its standing waves at its nodes; or their derivatives, `along` one."""
        return [standing(axis, self.shape[i], nodes[i], int(i == along)) for i, axis in enumerate(self.axes)]

    def summed(self, coefficients: Array, factors: Sequence[Array]) -> Array:
        """Sums of waves on the tensor grid of the `factors`, from `coefficients` (waves, ...)."""
        tensor = np.zeros(self.shape + coefficients.shape[1:])
        tensor[self.index] = coefficients
        return transform(tensor, factors)

    def pulled(self, values: Array, factors: Sequence[Array]) -> Array:
        """For each wave, its sum over that grid times `values`."""
        return transform(values, [factor.T for factor in factors])[self.index]

    def at(self, points: Array, along: int | None = None) -> Array:
        """(points, waves)."""
        pairs = zip(self.factors(list(points.T), along), self.index, strict=True)
        return reduce(np.multiply, (factor.take(index, axis=1) for factor, index in pairs))

    def weights(self, in_time: Array | None = None) -> Array:
        """(basis.size, waves). `in_time` mixes the functions of time."""
        factors = [
            (np.eye(count) if in_time is None else in_time) if axis.name == "t" else _projected(axis, count, waves)
            for axis, count, waves in zip(self.axes, self.basis.shape, self.shape, strict=True)
        ]
        return products(self.basis, factors, self.index)


@lru_cache(maxsize=64)
def ripples(axis: Axis, count: int) -> tuple[Array, Array]:
    """The cycles that a ripple may have along an axis, and their weights (count, waves, cosine and sine)."""
    if axis.name == "t":
        return np.zeros(1), np.eye(count, 2)[:, None, :] * [1, 0]
    candidates = np.arange(0, most_cycles(axis, count) + 1e-9, 1 if axis.periodic else 0.5)
    nodes, weights = functions.quadrature(axis, 2 * count + 16)
    angles = 2 * np.pi * np.outer((nodes - axis.low) / axis.length, candidates)
    analysis = functions.evaluate(axis, count, nodes).T * weights
    return candidates, np.stack([analysis @ np.cos(angles), analysis @ np.sin(angles)], axis=-1)
