"""Functions held as values at Fourier or Gauss-Lobatto nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Legendre, chebyshev

from gppi_cli.numerics.axes import Array, Axes, Axis
from gppi_cli.numerics.rounding import TINY
from gppi_cli.numerics.series import contracted, transform


def along(matrix: Array, values: Array, position: int) -> Array:
    """Apply a matrix to one axis of an array."""
    return np.swapaxes(np.swapaxes(values, position, -1) @ matrix.T, position, -1)


class Line:
    """`count` nodes on an axis (an odd number, if it is periodic), with weights that sum to its length."""

    def __init__(self, axis: Axis, count: int) -> None:
        self.axis, self.count = axis, count
        if axis.periodic:
            self.nodes, self.weights = axis.uniform(count), np.full(count, axis.length / count)
            self._wavenumbers = 2 * np.pi * np.arange(count // 2 + 1) / axis.length
            self._spectrum: Array = np.fft.rfft(np.eye(count), axis=0) / count
            self._spectrum[1:] *= 2
            return
        top = Legendre.basis(count - 1)
        unit = np.concatenate([[-1.0], np.sort(top.deriv().roots().real), [1.0]])
        self.nodes = axis.low + axis.length * (unit + 1) / 2
        self.weights = axis.length / (count * (count - 1) * top(unit) ** 2)
        self._spectrum = np.linalg.inv(chebyshev.chebvander(unit, count - 1))

    def interpolation(self, x: Array, derivative: int = 0) -> Array:
        """The matrix from nodal values to the interpolant, or its derivative, at `x`."""
        offset = np.asarray(x) - self.axis.low
        if self.axis.periodic:
            waves = np.exp(1j * offset[:, None] * self._wavenumbers) * (1j * self._wavenumbers) ** derivative
            return (waves @ self._spectrum).real
        series = chebyshev.chebder(self._spectrum, derivative, scl=2 / self.axis.length)
        return chebyshev.chebvander(2 * offset / self.axis.length - 1, len(series) - 1) @ series

    @cached_property
    def derivative(self) -> Array:
        return self.interpolation(self.nodes, 1)

    @cached_property
    def divergence(self) -> Array:
        """The weak derivative of a flux that does not cross the ends: it makes walls reflect."""
        return -(self.derivative.T * self.weights) / self.weights[:, None]

    def tail(self, values: Array, position: int) -> float:
        """The size of the last fifth of the spectrum along this axis, relative to the whole."""
        last = self._spectrum[-max(2, len(self._spectrum) // 5) :]
        return float(np.abs(along(last, values, position)).max() / (np.abs(values).max() + TINY))


@dataclass(frozen=True)
class Nodal:
    """It is read as a formula is."""

    lines: Sequence[Line]
    values: Array

    def _factors(self, nodes: Sequence[Array]) -> list[Array]:
        return list(map(Line.interpolation, self.lines, nodes))

    def on(self, axes: Axes, nodes: Sequence[Array]) -> Array:
        """Values on a tensor grid."""
        return transform(self.values, self._factors(nodes))

    def at(self, axes: Axes, points: Array) -> Array:
        """Values at `points` (count, axes)."""
        return contracted(self.values, self._factors, points)
