"""Cells to spare in the arrays of a sweep, so that the coarse grids and all their margins share its compiled code.

Compiling takes far longer than sweeping a coarse grid. The cells that are added lie beyond the end of each axis, and
are closed, as those in an obstacle are. A periodic axis has no end, and gets none.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gppi_cli.grid.mesh.geometry import Geometry
from gppi_cli.grid.mesh.landings import Landings
from gppi_cli.grid.timed.sweeps import Crowd, Setting
from gppi_cli.numerics.axes import Array, Axes, ByDimension

# A grid is padded by one of these factors on its cells along each axis and on its steps, within so many cells in all.
_FACTORS = (4, 2)
_MOST_CELLS = ByDimension({1: 1024, 2: 5400})
# More landings of a jump than this grow in number with the cells, and so does the work at each.
_FEW_LANDINGS = 8
# They allow only this factor.
_WITH_LANDINGS = 2
# The fields of a geometry that go on as they end. The others are 0 in the cells that are added.
_CONTINUED = "place", "inverse_width", "volume", "rates", "full_rate", "stopping_penalty"


@dataclass(frozen=True)
class Capacity:
    """The cells along each axis, the kept times, and the landings of each jump of each population."""

    shape: tuple[int, ...]
    times: int
    landings: tuple[int, ...]

    @classmethod
    def taken_by(cls, setting: Setting) -> "Capacity":
        landings = tuple(len(own.columns) for geometry in setting.geometries for own in geometry.landings)
        return cls(setting.geometries[0].free.shape, len(setting.times), landings)

    def holds(self, other: "Capacity", space: Axes) -> bool:
        sizes = zip(self.shape, other.shape, space, strict=True)
        has_cells = all(ours == theirs if axis.periodic else ours >= theirs for ours, theirs, axis in sizes)
        return has_cells and self.times >= other.times and bool(np.all(np.less_equal(other.landings, self.landings)))

    def widened(self, space: Axes) -> "Capacity":
        """With capacity for finer grids, if it is small, and they can share it."""
        has_landings = max(self.landings, default=0) > _FEW_LANDINGS
        for factor in (_WITH_LANDINGS,) if has_landings else _FACTORS:
            shape = tuple(
                count * (1 if axis.periodic else factor) for count, axis in zip(self.shape, space, strict=True)
            )
            if shape != self.shape and math.prod(shape) <= _MOST_CELLS[len(space)]:
                landings = tuple(count * (factor if count > _FEW_LANDINGS else 1) for count in self.landings)
                return Capacity(shape, factor * self.times, landings)
        return self

    def fields(self, values: Array, mode: Any = "constant") -> Array:
        """(..., *cells), of which an axis of the length 1 stands for all."""
        if np.ndim(values) < len(self.shape):
            return values
        lengths = zip(self.shape[::-1], values.shape[::-1], strict=False)
        added = [(0, ours - count if count > 1 else 0) for ours, count in lengths]
        return np.pad(values, [(0, 0)] * (values.ndim - len(added)) + added[::-1], mode) if np.any(added) else values

    def in_time(self, values: Array) -> Array:
        added = self.times - len(values)
        return np.pad(values, [(0, added)] + [(0, 0)] * (values.ndim - 1), "edge") if added else values

    def crowd(self, crowd: Crowd) -> Crowd:
        return {name: self.in_time(self.fields(v, "edge") if v.ndim > 1 else v) for name, v in crowd.items()}

    def setting(self, setting: Setting) -> Setting:
        counts = iter(self.landings)
        geometries = [
            self._geometry(geometry)._replace(landings=[self._landings(own, next(counts)) for own in geometry.landings])
            for geometry in setting.geometries
        ]
        return setting._replace(geometries=geometries, times=self.in_time(setting.times))

    def _geometry(self, geometry: Geometry) -> Geometry:
        def padded(name: str) -> Any:
            mode = "edge" if name in _CONTINUED else "constant"
            return jax.tree.map(lambda part: self.fields(part, mode), getattr(geometry, name))

        return geometry._replace(**{name: padded(name) for name in geometry._fields if name != "landings"})

    def _landings(self, landings: Landings, count: int) -> Landings:
        columns: Any = np.ravel_multi_index(np.unravel_index(landings.columns, landings.columns.shape[1:]), self.shape)
        more = [(0, count - len(columns))] + [(0, 0)] * len(self.shape)
        columns, chances = (np.pad(self.fields(part), more) for part in (columns.astype(np.int32), landings.chances))
        return Landings(columns, chances, list(map(self.fields, landings.exits)))

    def cut(self, values: Array, has_cells: bool = True) -> Array:
        """Values (times, ..., *cells) of a larger capacity, or of its times alone, cut down to this one."""
        window: Any = (..., *map(slice, self.shape)) if has_cells else ...
        return np.asarray(values[: self.times][window])
