"""A value function in a sparse basis, u = sum of w_k psi_k, and its policy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gppi_cli.gp.sparse.agent import Motion, StackedAgent, stacked_agent
from gppi_cli.gp.sparse.basis import Jet, SparseBasis
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, mesh

# Points that are evaluated at a time, which bounds the memory.
_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class SparseSolution:
    """`level` is lambda, or 0 if the problem has none. It holds beyond the box too, as far as agents go from there."""

    problem: Problem
    basis: SparseBasis
    weights: Array
    level: float = 0.0

    @cached_property
    def agent(self) -> StackedAgent:
        return stacked_agent(self.problem)

    def jet(self, points: Array) -> Jet:
        """At `points` (count, axes)."""
        blocks = [self.basis.jet(self.weights, points[k : k + _BLOCK].T) for k in range(0, len(points), _BLOCK)]
        return Jet(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))

    @np.errstate(all="ignore")
    def assessed(self, points: Array) -> tuple[Array, Motion, Array]:
        """u, the best motion, and the residual of the HJB equation."""
        jet = self.jet(points)
        equation = self.agent.equation(points.T, jet, self.level)
        return jet.value, equation.motion, equation.residual(jet)

    def at(self, name: str, points: Array) -> Array:
        return self.jet(points).value if name == "u" and len(points) else np.full(len(points), self.level)

    def on(self, name: str, nodes: Sequence[Array]) -> Array:
        return self.at(name, mesh(nodes)).reshape([len(part) for part in nodes])

    def shown(self, name: str, nodes: Sequence[Array]) -> Array:
        return self.on(name, nodes)

    def slope(self, name: str, along: int, nodes: Sequence[Array]) -> Array:
        shape = [len(part) for part in nodes]
        return self.jet(mesh(nodes)).slopes[along].reshape(shape) if name == "u" else np.zeros(shape)

    @np.errstate(all="ignore")
    def controls(self, index: int, points: Array) -> Array:
        chosen = self.agent.best(points.T, self.jet(points)).controls
        return np.asarray(self.agent.population.controls.nearest(chosen.T))

    def controls_on(self, index: int, nodes: Sequence[Array]) -> Array:
        return self.controls(index, mesh(nodes))

    def intervals(self, least: int) -> list[int]:
        """It is shown on the plane of its first two axes, so the others have none."""
        problem = self.problem
        return problem.by_axis(problem.output_times - 1, [least] * 2 + [0] * (len(problem.space) - 2))

    def crowd_at(self, points: Array) -> dict[str, Array]:
        return {}

    def room(self, index: int) -> Array:
        return np.ones(1)

    def rule(self) -> tuple[list[Array], list[Array]]:
        """The midpoint rule. Only a density is ever integrated, and there is none."""
        return [axis.centres(1) for axis in self.problem.axes], [np.array([axis.length]) for axis in self.problem.axes]
