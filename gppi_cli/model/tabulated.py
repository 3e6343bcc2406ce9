"""A function that values on a uniform grid define, which formulas can use as an operation."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.model.domain import Array, Axes, mesh
from gppi_cli.model.formula import Formula

# Nodes along each axis, by their number, on which straight lines stand for a smooth function well enough for a solve.
FINE = {1: 4097, 2: 513, 3: 65, 4: 25}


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
        lefts, shares, values = [], [], xp.asarray(self.values)
        for axis, count, part in zip(self.axes, self.values.shape, coordinates, strict=True):
            unit = (part - axis.low) / axis.length
            place = (count - 1) * (unit % 1 if axis.periodic else xp.clip(unit, 0, 1))
            lefts.append(xp.clip(xp.floor(xp.nan_to_num(place)), 0, count - 2).astype(int))
            shares.append(place - lefts[-1])
        return sum(
            math.prod(share if side else 1 - share for side, share in zip(corner, shares, strict=True))
            * values[tuple(left + side for left, side in zip(lefts, corner, strict=True))]
            for corner in itertools.product((0, 1), repeat=len(self.axes))
        )

    def at(self, points: Array) -> Array:
        return np.asarray(self(*points.T))

    def on(self, nodes: Sequence[Array]) -> Array:
        return self.at(mesh(nodes)).reshape([len(part) for part in nodes])

    def formula(self, text: str) -> Formula:
        return Formula(text, (self, *(axis.name for axis in self.axes)))
