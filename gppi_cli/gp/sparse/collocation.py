"""The HJB equation at scattered sites, for u = sum of w_k psi_k, and policy iteration on it (Howard, 1960).

Each step conditions w on the equation with the policy frozen, and on the terminal cost. Since the policy is optimal,
its change adds nothing to first order, so that this is also Gauss-Newton on the residual.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gppi_cli.gp.sparse.agent import Equation, stacked_agent
from gppi_cli.gp.sparse.basis import SparseBasis
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import NOT_FINITE, Damping, Direction, Observer, Trial, newton
from gppi_cli.numerics.least_squares import Factor
from gppi_cli.numerics.points import Sites

# The prior of each weight's step is this many times as wide as the rows alone would leave it. The next step removes
# its bias.
_WIDE = 1e5
# A step must lower the residual at all, which it cannot take to 0.
_DAMPING = Damping(halvings=8, sufficient=0.0)
# A column below this share of the largest is taken to be 0.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class Collocation:
    """Sites at the horizon hold the terminal cost. Any lambda stands in the place of the constant's weight."""

    problem: Problem
    basis: SparseBasis
    sites: Sites

    @cached_property
    def points(self) -> Array:
        return np.ascontiguousarray(self.sites.points.T)

    @cached_property
    def row_weights(self) -> Array:
        return self.sites.weights(1.0)

    @property
    def is_ergodic(self) -> bool:
        return "lambda" in self.problem.unknowns

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """Which sites are at the horizon, and the cost there."""
        axes = self.problem.axes
        at_end = self.problem.timed & (self.points[0] >= axes[0].high)
        return at_end, self.problem.populations[0].terminal_cost.at(axes, self.sites.points[at_end])

    def _level(self, weights: Array) -> float:
        """lambda, or 0 if there is none."""
        return float(weights[0]) if self.is_ergodic else 0.0

    def residual(self, weights: Array) -> tuple[Array, Equation]:
        """Weighted, and the equation of the best policy. Raises FloatingPointError unless it is finite."""
        jet = self.basis.jet(weights, self.points)
        equation = stacked_agent(self.problem).equation(self.points, jet, self._level(weights))
        # At the horizon the row is terminal_cost - u.
        at_end, costs = self._ends
        equation.operator.slopes[:, at_end] = equation.operator.curvatures[:, at_end] = 0.0
        equation.operator.value[at_end] = -1.0
        equation.source[at_end] = costs
        if not np.isfinite(residual := self.row_weights * equation.residual(jet)).all():
            raise FloatingPointError(NOT_FINITE)
        return residual, equation

    def factor(self, equation: Equation) -> Factor:
        table = self.basis.table(self.points, equation.operator)
        if self.is_ergodic:
            table[0] -= 1.0
        table *= self.row_weights
        return factor_of(table.T, _WIDE)

    def solution(self, weights: Array) -> SparseSolution:
        level = self._level(weights)
        return SparseSolution(self.problem, self.basis, np.append(weights[0] - level, weights[1:]), level)

    def weights_of(self, solution: SparseSolution) -> Array:
        """Those of a solution whose functions this basis begins with."""
        weights = np.pad(solution.weights, (0, self.basis.size - solution.basis.size))
        weights[0] += solution.level
        return weights


def factor_of(rows: Array, width: float) -> Factor:
    """With a prior that is `width` times as wide as each column alone would leave its weight, whatever the units."""
    sizes = np.sqrt(np.einsum("pk,pk->k", rows, rows))
    return Factor(rows, width / np.where(sizes > _NEGLIGIBLE * sizes.max(), sizes, sizes.max()))


@dataclass(frozen=True)
class Iteration:
    """It ends when the policy moves by less than the share `relative` of itself, or by less than `absolute`.

    With a `relaxation` it takes that share of each step, come what may. Without, a step is halved until it helps.
    """

    relative: float
    limit: int
    absolute: float | None = None
    relaxation: float | None = None


def iterate_policy(c: Collocation, start: SparseSolution, rule: Iteration, observe: Observer[Array]) -> SparseSolution:
    """The last iterate, however it ended: the realised cost of its policy will judge it."""

    def norm(values: Array) -> float:
        return float(np.sqrt(np.mean(np.sum(values**2, axis=0))))

    def direction(weights: Array) -> Direction[Array]:
        before, equation = c.residual(weights)
        step = c.factor(equation).mean(-before)

        def trial(length: float) -> Trial[Array]:
            after, improved = c.residual(moved := weights + length * step)
            increment = norm(improved.motion.controls - equation.motion.controls) / length
            is_small = increment <= (rule.absolute or rule.relative * norm(improved.motion.controls))
            return Trial(moved, increment, is_small, float(np.linalg.norm(after)))

        return Direction(trial, math.inf if rule.relaxation else float(np.linalg.norm(before)), rule.relaxation or 1.0)

    return c.solution(newton(direction, c.weights_of(start), _DAMPING, rule.limit, observe).iterate)
