"""Where agents move freely and are seen to, so that neither an edge nor the lack of a watcher biases their steps."""

from dataclasses import dataclass

import numpy as np

from gppi_cli.model.boundaries import Reflecting
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis, wrapped

# An edge reaches this many standard deviations of a step.
REACH = 2.5


@dataclass(frozen=True)
class Ground:
    """If the rows were `cropped`, the domain's walls are only where the record ends."""

    problem: Problem
    seen: Formula | None
    cropped: bool

    def reflects(self, axis: int, outward: int) -> bool:
        sides = [side for side in self.problem.populations[0].sides if (side.axis, side.outward) == (axis, outward)]
        return not self.cropped and any(isinstance(side.boundary, Reflecting) for side in sides)

    def is_clear(self, points: Array, reach: Array, of_walls: Array) -> Array:
        """(points, space axes): whether all within `reach` is open and watched, and no side across that axis is.

        A side that reflects need only be as far as `of_walls`. It biases only the part of a step that points at it.
        """
        problem, shape = self.problem, (len(points), len(self.problem.space))
        reach, of_walls = np.broadcast_to(reach, shape), np.broadcast_to(of_walls, shape)
        is_open, is_inside = self._is_open(points), np.ones(shape, dtype=bool)
        for i, axis in enumerate(problem.space):
            for outward in (-1, 1):
                offsets = outward * np.eye(len(problem.axes))[problem.timed + i]
                is_open &= self._is_open(points + reach[:, [i]] * offsets)
                distances = (of_walls if self.reflects(i, outward) else reach)[:, i]
                is_inside[:, i] &= axis.periodic | ~axis.outside(points[:, problem.timed + i] + outward * distances)
        return is_inside & is_open[:, None]

    def _is_open(self, points: Array) -> Array:
        axes, (one,) = self.problem.axes, self.problem.populations
        if not (one.obstacle or self.seen):
            return np.ones(len(points), dtype=bool)
        points = wrapped(axes, points)
        return ~one.blocks(axes, points) & (self.seen.at(axes, points) > 0 if self.seen else True)

    def around(self, points: Array, margins: Array) -> tuple[Axis, ...]:
        """The part of the domain, and of time, that holds the points with these margins in space."""
        margins, box = np.pad(margins, (int(self.problem.timed), 0)), []
        for axis, own, margin in zip(self.problem.axes, points.T, margins, strict=True):
            low, high = max(axis.low, own.min() - margin), min(axis.high, own.max() + margin)
            box.append(axis if axis.periodic or high <= low else Axis(axis.name, low, high, False))
        return tuple(box)
