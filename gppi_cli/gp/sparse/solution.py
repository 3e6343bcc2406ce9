"""A value function in a sparse basis, u(t, x) = sum over j and k of c_kj P_j(t) psi_k(x), and its policy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gppi_cli.gp.sparse.agent import Motion, StackedAgent, stacked_agent
from gppi_cli.gp.sparse.basis import Jet, SparseBasis
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, mesh

# Points that are evaluated at a time, which bounds the memory.
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class SparseSolution:
    """`coefficients` are (functions of space, functions of time), with one column if there is no time.

    The first function is the constant. `level` is lambda, or 0 if the problem has none. It holds beyond the box too,
    as far as agents go from there.
    """

    problem: Problem
    basis: SparseBasis
    coefficients: Array
    level: float = 0.0

    @cached_property
    def agent(self) -> StackedAgent:
        return stacked_agent(self.problem)

    def jet(self, points: Array, in_time: int = 0) -> Jet:
        """At `points` (count, axes), of u or of its derivative of that order in time."""
        blocks = [self._jet(points[start : start + _BLOCK], in_time) for start in range(0, len(points), _BLOCK)]
        return Jet(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))

    def _jet(self, points: Array, in_time: int) -> Jet:
        if not self.problem.timed:
            return self.basis.jet(self.coefficients[:, 0], points.T)
        times, places = points[:, 0], points[:, 1:].T
        mixing = functions.evaluate(self.problem.axes[0], self.coefficients.shape[1], times, in_time).T
        if np.ptp(times) == 0:
            return self.basis.jet(self.coefficients @ mixing[:, 0], places)
        return self.basis.jet(self.coefficients, places, mixing)

    @np.errstate(all="ignore")
    def assessed(self, points: Array) -> tuple[Array, Motion, Array]:
        """u, the best motion, and the residual u_t + min { generator u + costs } - discount u - lambda."""
        jet = self.jet(points)
        motion = self.agent.best(points.T, jet)
        residual = motion.hamiltonian(jet) - self.agent.population.discount * jet.value - self.level
        return jet.value, motion, residual + (self.jet(points, 1).value if self.problem.timed else 0.0)

    def at(self, name: str, points: Array) -> Array:
        return self.jet(points).value if name == "u" and len(points) else np.full(len(points), self.level)

    def on(self, name: str, nodes: Sequence[Array]) -> Array:
        return self.at(name, mesh(nodes)).reshape([len(part) for part in nodes])

    def shown(self, name: str, nodes: Sequence[Array]) -> Array:
        return self.on(name, nodes)

    def slope(self, name: str, along: int, nodes: Sequence[Array]) -> Array:
        points, axis = mesh(nodes), along - self.problem.timed
        slopes = self.jet(points).slopes[axis] if axis >= 0 else self.jet(points, 1).value
        return slopes.reshape([len(part) for part in nodes]) * (name == "u")

    @np.errstate(all="ignore")
    def controls(self, index: int, points: Array) -> Array:
        chosen = self.agent.best(points.T, self.jet(points)).controls
        return np.asarray(self.agent.population.controls.nearest(chosen.T))

    def controls_on(self, index: int, nodes: Sequence[Array]) -> Array:
        return self.controls(index, mesh(nodes))

    def intervals(self, least: int) -> list[int]:
        """It is shown on the plane of its first two axes, so the others have none."""
        problem = self.problem
        return [problem.output_times - 1] * problem.timed + [least] * 2 + [0] * (len(problem.space) - 2)

    def crowd_at(self, points: Array) -> dict[str, Array]:
        return {}

    def room(self, index: int) -> Array:
        return np.ones(1)

    def rule(self) -> tuple[list[Array], list[Array]]:
        """The midpoint rule. Only a density is ever integrated, and there is none."""
        return [axis.centres(1) for axis in self.problem.axes], [np.array([axis.length]) for axis in self.problem.axes]
