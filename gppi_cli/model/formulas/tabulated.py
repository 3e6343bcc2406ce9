"""A function that values on a uniform grid define, which formulas can use as an operation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics.axes import Array, Axes, PerAxis, mesh, multilinear

# Nodes along each axis, by their number, on which straight lines stand for a smooth function well enough for a solve.
FINE = PerAxis({1: 4097, 2: 513, 3: 65, 4: 25})


def nodes_of(axes: Axes, counts: Sequence[int] | None = None) -> list[Array]:
    """With both ends of every axis, periodic or not."""
    counts = counts or [FINE[len(axes)]] * len(axes)
    return [np.linspace(axis.low, axis.high, count) for axis, count in zip(axes, counts, strict=True)]


@dataclass(frozen=True, eq=False)
class Tabulated:
    """`values` at `nodes_of` the axes. It is linear between them, and level beyond the ends."""

    axes: Axes
    values: Array

    def __call__(self, *coordinates: Any) -> Any:
        spaces = [part.__array_namespace__() for part in coordinates if hasattr(part, "__array_namespace__")]
        xp = next((space for space in spaces if space is not np), np)
        brackets = []
        for axis, count, part in zip(self.axes, self.values.shape, coordinates, strict=True):
            unit = (part - axis.low) / axis.length
            place = (count - 1) * (unit % 1 if axis.periodic else xp.clip(unit, 0, 1))
            left = xp.clip(xp.floor(xp.nan_to_num(place)), 0, count - 2).astype(int)
            brackets.append((left, left + 1, place - left))
        return multilinear(xp.asarray(self.values), brackets)

    def at(self, points: Array) -> Array:
        return np.asarray(self(*points.T))

    def on(self, nodes: Sequence[Array]) -> Array:
        return self.at(mesh(nodes)).reshape([len(part) for part in nodes])

    def formula(self, text: str) -> Formula:
        return Formula(text, (self, *(axis.name for axis in self.axes)))
