"""A first idea of how agents move, by which their steps are corrected for their length."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array


@dataclass(frozen=True)
class Pilot:
    """`motion` gives the drift and the viscosity of an earlier fit of `problem`. Without one, agents are at rest.

    Both are (points, space axes), at points (count, all axes).
    """

    problem: Problem
    motion: Callable[[Array], tuple[Array, Array]] | None = None

    def drift(self, points: Array) -> Array:
        return self.motion(points)[0] if self.motion else np.zeros((len(points), len(self.problem.space)))

    def viscosity(self, points: Array) -> Array:
        """It is wanted for its shape only, and is 1 along an axis where the spec's is 0 anywhere."""
        problem, axes = self.problem, {axis.name for axis in self.problem.axes}
        is_explicit = all(part.names <= axes for part in problem.populations[0].viscosity)
        found = self.motion(points)[1] if self.motion and not is_explicit else problem.typical_viscosity(points)[0].T
        return np.where(problem.sampled_viscosity[0].all(axis=1) & (found > 0), found, 1.0)
