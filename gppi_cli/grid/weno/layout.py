"""A field with three ghost nodes beyond each end, as one flat array that is worked through in chunks of one length.

A neighbour along any axis is then a fixed stride away. So one compiled stage serves every grid, and a signal is heard
between any two chunks.
"""

import math
from typing import Any

import numpy as np

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.numerics.axes import Array, ByDimension

GHOSTS = 3
# Nodes in a chunk, by dimension: enough to outweigh the cost of a call, and not many more than a coarse grid has.
_CHUNK = ByDimension({1: 1024, 2: 8192, 3: 32768})
# A window holds a chunk and its neighbours. Its length is this many chunks, or a power of that, so that few occur.
_WINDOW = 16
# JAX reads an array in place if it starts at a multiple of this many bytes.
_ALIGNMENT = 64


def _aligned(shape: tuple[int, ...], dtype: type) -> Array:
    spare: Array = np.zeros(math.prod(shape) + _ALIGNMENT, dtype)
    first = -spare.ctypes.data % _ALIGNMENT // spare.itemsize
    return spare[first : first + math.prod(shape)].reshape(shape)


class Layout:
    """The chunks cover all but the ghosts of the first axis. What they compute at other ghosts is written over."""

    def __init__(self, cells: Cells, dtype: type) -> None:
        self.dtype = dtype
        self.cells = cells
        self.shape = tuple(count + 2 * GHOSTS for count in cells.shape)
        self.strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))])
        self.chunk = _CHUNK[len(self.shape)]
        self.first = GHOSTS * int(self.strides[0])
        self.starts = range(0, cells.shape[0] * int(self.strides[0]), self.chunk)
        self.window = self.chunk * _WINDOW ** math.ceil(math.log(1 + 2 * self.first / self.chunk, _WINDOW))

    def field(self) -> Array:
        return _aligned((self.starts[-1] + self.window,), self.dtype)

    def padded(self, field: Array) -> Array:
        """A view of it with its ghosts."""
        return field[: math.prod(self.shape)].reshape(self.shape)

    def inner(self, field: Array) -> Array:
        """A view of it on the cells."""
        return self.padded(field)[(slice(GHOSTS, -GHOSTS),) * len(self.shape)]

    def chunks(self, field: Array) -> Array:
        """A view of it as (chunks, nodes)."""
        return field[self.first : self.first + len(self.starts) * self.chunk].reshape(-1, self.chunk)

    def tables(self, functions: list[Any]) -> Array:
        """(chunks, functions, nodes), from arrays that broadcast over the cells."""
        tables = _aligned((len(self.starts), len(functions), self.chunk), self.dtype)
        field = self.field()
        for k, values in enumerate(functions):
            values = np.reshape(values, np.shape(values) or (1,) * len(self.shape))
            self.padded(field)[...] = np.pad(values, [(GHOSTS * (count > 1),) * 2 for count in values.shape], "edge")
            tables[:, k] = self.chunks(field)
        return tables

    def inverse_gaps(self, axis: int) -> Array:
        """A field of 1 / the distance from each node to the next."""
        mode: Any = "wrap" if self.cells.problem.space[axis].periodic else "symmetric"
        widths = np.pad(self.cells.widths[axis], (GHOSTS, GHOSTS + 1), mode)
        gaps = (widths[1:] + widths[:-1]) / 2
        field = self.field()
        for side in self.cells.problem.sides:
            if side.axis == axis and side.boundary.is_artificial:
                from_end = gaps[-2::-1] if side.outward > 0 else gaps
                from_end[:GHOSTS] = from_end[GHOSTS]
        self.padded(field)[...] = self.cells.along(axis, 1 / gaps)
        return field

    def fill_ghosts(self, field: Array) -> None:
        """u repeats along a periodic axis, is mirrored at a reflecting end, and goes straight on beyond an open one."""
        problem = self.cells.problem
        padded = self.padded(field)
        for axis in (i for i, along in enumerate(problem.space) if along.periodic):
            u = np.moveaxis(padded, axis, 0)
            for k in range(GHOSTS):
                u[k], u[k - GHOSTS] = u[k - 2 * GHOSTS], u[k + GHOSTS]
        for side in problem.sides:
            u = np.moveaxis(padded, side.axis, 0)[:: -side.outward]
            for k in reversed(range(GHOSTS)):
                u[k] = 2 * u[k + 1] - u[k + 2] if side.boundary.is_artificial else u[2 * GHOSTS - 1 - k]
