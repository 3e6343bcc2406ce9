"""The functions of one axis: Fourier modes if it is periodic, Legendre polynomials if not.

Both are orthonormal for the uniform probability on the axis, and function 0 is the constant 1.
Fourier modes come in the order 1, cos, sin, cos, sin, ...
"""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from gppi_cli.numerics.axes import Array, Axis

# Grids ask for the same nodes again and again, so tables of polynomials are remembered up to this many entries.
_REMEMBERED_ENTRIES = 100_000
# An interval below this share of the axis counts as a point, since a difference of primitives would lose its digits.
_POINT_WIDTH = 1e-6


def count_for(axis: Axis, order: int) -> int:
    """How many functions reach the wavenumber or degree `order`."""
    return 2 * order + 1 if axis.periodic else order + 1


def orders(axis: Axis, count: int) -> Array:
    """The wavenumber or degree of each function."""
    return (np.arange(count) + 1) // 2 if axis.periodic else np.arange(count)


def frequencies(axis: Axis, count: int) -> Array:
    """Radians per unit length; for a polynomial, those of the cosine with as many zeros."""
    return (2 if axis.periodic else 1) * np.pi * orders(axis, count) / axis.length


def evaluate(axis: Axis, count: int, x: Array, derivative: int = 0) -> Array:
    """The first `count` functions, or their derivatives, at `x`: (len(x), count)."""
    unit = (np.asarray(x, dtype=float) - axis.low) / axis.length
    if not axis.periodic:
        tabulate = _remembered if unit.size * count <= _REMEMBERED_ENTRIES else _legendre
        values = tabulate(unit.tobytes(), count) * np.sqrt(2 * np.arange(count) + 1)
        for _ in range(derivative):
            values = values @ _legendre_derivative(count) / axis.length
        return values
    waves = np.cumprod(np.broadcast_to(np.exp(2j * np.pi * unit)[:, None], (len(unit), count // 2)), axis=1)
    waves *= np.sqrt(2) * (2j * np.pi * np.arange(1, count // 2 + 1) / axis.length) ** derivative
    values = np.empty((len(unit), count))
    values[:, 0] = 0.0 if derivative else 1.0
    values[:, 1::2] = waves.real
    values[:, 2::2] = waves.imag[:, : (count - 1) // 2]
    return values


def _legendre(unit: bytes, count: int) -> Array:
    """The polynomials on [0, 1], at points that come as bytes so that they can be a cache's key."""
    return legendre.legvander(2 * np.frombuffer(unit) - 1, count - 1)


_remembered = lru_cache(maxsize=64)(_legendre)


def average(axis: Axis, count: int, centres: Array, widths: Array) -> Array:
    """The mean of each function over intervals, cut at the ends of an axis that has them: (len(centres), count)."""
    values = evaluate(axis, count, centres)
    if axis.periodic:
        return values * np.sinc(widths[:, None] * orders(axis, count) / axis.length) if widths.any() else values
    wide = widths > _POINT_WIDTH * axis.length
    low, high = (
        2 * (np.clip(centres[wide] + side * widths[wide] / 2, axis.low, axis.high) - axis.low) / axis.length - 1
        for side in (-1, 1)
    )
    if wide.any():
        primitives = legendre.legint(np.diag(np.sqrt(2 * np.arange(count) + 1)))
        rise = legendre.legvander(high, len(primitives) - 1) - legendre.legvander(low, len(primitives) - 1)
        values[wide] = rise @ primitives / (high - low)[:, None]
    return values


def quadrature(axis: Axis, count: int, shift: float = 0.5) -> tuple[Array, Array]:
    """Nodes, and weights that sum to 1: a uniform rule moved by `shift` cells, or Gauss-Legendre."""
    if axis.periodic:
        return axis.low + axis.length * (np.arange(count) + shift) / count, np.full(count, 1 / count)
    nodes, weights = gauss(count)
    return axis.low + axis.length * nodes, weights


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """The Gauss-Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _legendre_derivative(count: int) -> Array:
    """D with d/ds phi_j = sum_i D[i, j] phi_i on [0, 1]."""
    i, j = np.indices((count, count))
    return np.where((j > i) & ((j - i) % 2 == 1), 2 * np.sqrt((2 * i + 1) * (2 * j + 1)), 0.0)
