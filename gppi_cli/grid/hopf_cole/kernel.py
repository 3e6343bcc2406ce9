"""One step of the heat equation on even cells, for a function that is known by its logarithm:

    a -> log(K exp(a)),  where K is the Gaussian of the step, mirrored at a wall and wrapped on a ring.

The sum over cells is the midpoint rule, whose error falls as exp(-2 pi^2 (deviation / width)^2). So unlike a
difference scheme it adds no diffusion, however fast the crowd moves. K is symmetric, and so keeps mass.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from gppi_cli.numerics.axes import Array

# The logarithms may span thousands, and so are taken in bands of this height, each of which floating point holds.
_BAND = 680.0
# The kernel ends where it has fallen by the factor exp(-this). Only neighbouring bands then add to one sum.
_TAIL = 600.0
#: The deviations at which it ends.
REACH = math.sqrt(2 * _TAIL)
# With more bands than this, costs differ by far more from cell to cell than the kernel can follow.
_MOST_BANDS = 300
# A Gaussian that is narrower than this many cells has too small a variance on them.
_NARROW = 0.69
TOO_STEEP = "the costs vary too steeply beside the noise"


class HeatKernel:
    """`deviations` are the Gaussian's along each axis, in cells. `passes` counts its products with a whole field."""

    def __init__(self, shape: Sequence[int], periodic: Sequence[bool], deviations: Sequence[float]) -> None:
        axes = list(zip(shape, periodic, deviations, strict=True))
        lines = {axis: _Line(*axis) for axis in set(axes)}
        self.lines = [lines[axis] for axis in axes]
        self.passes = 0

    def __call__(self, logs: Array) -> Array:
        top = logs.max()
        if top - logs.min() < _TAIL:
            values = np.exp(logs - top)
            for axis, line in enumerate(self.lines):
                values = line.times(values, axis)
                self.passes = self.passes + 1
            return np.asarray(np.log(values) + top)
        for axis in range(logs.ndim):
            logs = self._in_bands(logs, axis)
        return logs

    def _in_bands(self, logs: Array, axis: int) -> Array:
        """From the lowest band up. Each sum is held in the units of the highest band that has reached it."""
        top = logs.max(axis=axis, keepdims=True)
        bands = np.floor((top - logs) / _BAND)
        if not bands.max() < _MOST_BANDS:
            raise FloatingPointError(TOO_STEEP)
        values = np.exp(logs - top + (bands + 1) * _BAND)
        total = np.zeros(logs.shape)
        highest = np.zeros(logs.shape)
        for band in range(int(bands.max()), -1, -1):
            part = self.lines[axis].times(values * (bands == band), axis)
            self.passes = self.passes + 1
            is_reached = part > 0
            part += total * (highest == band + 1) * math.exp(-_BAND)
            total, highest = np.where(is_reached, part, total), np.where(is_reached, band, highest)
        return np.asarray(np.log(total) + top - (highest + 1) * _BAND)


def trapezoid_rates(cost: Array, periodic: Sequence[bool], deviations: Iterable[Array]) -> Iterator[Array]:
    """For the `deviations` of each step, the rate whose trapezoidal rule gives what a steady cost adds up to in it.

    A wave that the step damps by exp(-z) is scaled by tanh(z / 2) / (z / 2). That changes a smooth cost only at the
    fourth order. At a kink, which the noise rounds off within the step, it keeps the splitting of second order.
    """
    mirrored = np.pad(
        cost, [(0, 0 if wraps else n) for wraps, n in zip(periodic, cost.shape, strict=True)], "symmetric"
    )
    mean = cost.mean()
    axes = tuple(range(cost.ndim))
    spectrum = fft.rfftn(mirrored - mean)
    numbers = np.ix_(
        *(2 * np.pi * fft.fftfreq(n)[:kept] for n, kept in zip(mirrored.shape, spectrum.shape, strict=True))
    )
    for own in deviations:
        half = sum((k * deviation) ** 2 for k, deviation in zip(numbers, own, strict=True)) / 4 + 1e-100
        yield mean + fft.irfftn(spectrum * (np.tanh(half) / half), mirrored.shape, axes)[tuple(map(slice, cost.shape))]


def _of_variance(variance: float) -> float:
    """The deviation of the Gaussian whose values on the cells have this small variance.

    Such a kernel is a difference scheme of second order, and needs cells that resolve the drift.
    """
    deviations = np.linspace(0.1, 0.8, 2000)
    squares = np.arange(-6, 7)[:, None] ** 2
    weights = np.exp(-squares / deviations**2 / 2)
    variances = (squares * weights).sum(axis=0) / weights.sum(axis=0)
    return float(np.interp(math.log(variance), np.log(variances), deviations))


class _Line:
    """The kernel along one axis. Between walls it is that of a ring twice as long, on a mirrored function."""

    def __init__(self, count: int, periodic: bool, deviation: float) -> None:
        self.count = count
        self.periodic = periodic
        period = count * (1 if periodic else 2)
        # From a deviation of one period on, the kernel is flat to rounding.
        deviation = min(deviation, 2.0 * period) if deviation >= _NARROW else _of_variance(deviation**2)
        offsets = np.arange(-math.floor(REACH * deviation), math.floor(REACH * deviation) + 1)
        weights = np.exp(-((offsets / deviation) ** 2) / 2)
        #: By the distance round the ring.
        self.ring = np.bincount(offsets % period, weights / weights.sum(), period)
        self.reach = min(offsets[-1], period // 2)

    def times(self, values: Array, axis: int) -> Array:
        if values.ndim == 1:
            return self._convolved(values)
        if axis == values.ndim - 1:
            return np.asarray(values @ self._matrix)
        return np.moveaxis(self._matrix @ np.moveaxis(values, axis, -2), -2, axis)

    @cached_property
    def _matrix(self) -> Array:
        """A Toeplitz matrix, and for the mirror images a Hankel one."""
        count = self.count
        twice = np.tile(self.ring, 2)
        direct = sliding_window_view(twice[len(self.ring) - count + 1 :], count)[count - 1 :: -1]
        return np.asarray(direct + (0.0 if self.periodic else sliding_window_view(self.ring[1:], count)))

    def _convolved(self, values: Array) -> Array:
        """On a line, building the matrix would outweigh the product."""
        period = len(self.ring)
        ring = values if self.periodic else np.concatenate([values, values[::-1]])
        offsets = np.arange(-self.reach, self.reach + 1)[:period]
        around = ring.take(np.arange(offsets[0], self.count + offsets[-1]), mode="wrap")
        return np.correlate(around, self.ring[offsets % period])
