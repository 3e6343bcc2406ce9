"""The HJB equation at scattered places, for u = sum of w_k psi_k.

Without time it is solved by policy iteration (Howard, 1960): each step conditions w on the equation with the policy
frozen, which is Gauss-Newton on its residual. With time the same rows give w' as a regression on the residual, and w is
integrated back from the horizon, which is the method of lines. That needs one factor and no first policy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import BDF, RK45, DenseOutput, OdeSolution

from gppi_cli.gp.sparse.agent import Motion, stacked_agent
from gppi_cli.gp.sparse.basis import SparseBasis
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.least_squares import Factor
from gppi_cli.numerics.newton import NOT_FINITE, Damping, Direction, Observer, Trial, newton
from gppi_cli.numerics.points import Sites

# The prior of each weight is this many times as wide as the rows alone would leave it: in a step of the policy, whose
# bias the next step removes, and in a projection, whose bias stays.
_WIDE_FOR_STEPS, _WIDE = 1e5, 1e8
# A step must lower the squared residual at all, which it cannot take to 0.
_DAMPING = Damping(halvings=8, sufficient=0.0)
# A column below this share of the largest is taken to be 0.
_NEGLIGIBLE = 1e-14
# The most steps toward an infinite horizon.
_MOST_LENGTHENINGS = 600
# The numbers of Legendre polynomials in time that are tried in turn.
_IN_TIME = (8, 16, 32, 64, 128, 256)
# Toward an infinite horizon: the tolerance of the steps; the change over a doubling of the horizon at which u has
# settled; and the first and the last horizon, and the size of an infinite u, in units of the time to cross the box.
_ROUGH, _SETTLED, _SHORTEST, _LONGEST, _UNBOUNDED = 1e-3, 1e-2, 1e-6, 1e9, 1e12
# u blows up once a step is below this share of the longest, times the root of the tolerance, which allows for a kink
# in time. It is then kept over the second share of the way that it came.
_COLLAPSED, _TRUSTED = 0.3, 0.7


@dataclass(frozen=True, eq=False)
class Collocation:
    """`sites` lie in space. Where the problem has a lambda, that stands in the place of the constant's weight."""

    problem: Problem
    basis: SparseBasis
    sites: Sites

    @cached_property
    def places(self) -> Array:
        return np.ascontiguousarray(self.sites.points.T)

    @cached_property
    def row_weights(self) -> Array:
        return self.sites.weights(1.0)

    @property
    def is_ergodic(self) -> bool:
        return "lambda" in self.problem.unknowns

    def residual(self, weights: Array, time: float = 0.0) -> tuple[Array, Motion]:
        """min { generator u + costs } - discount u - lambda at the sites, and the motion of that minimum."""
        agent, jet = stacked_agent(self.problem), self.basis.jet(weights, self.places)
        clock = np.full((self.problem.timed * 1, len(self.sites)), time)
        motion = agent.best(np.concatenate([clock, self.places]), jet)
        lost = weights[0] if self.is_ergodic else agent.population.discount * jet.value
        return motion.hamiltonian(jet) - lost, motion

    def rows(self, motion: Motion) -> Array:
        """The Jacobian (sites, size) of the weighted residual. The policy is optimal, so its change adds nothing."""
        table = self.basis.generated(self.places, motion.drift, motion.viscosity, self.problem.populations[0].discount)
        table[0] -= self.is_ergodic
        table *= self.row_weights
        return table.T

    @cached_property
    def projection(self) -> Factor:
        table = self.basis.at(self.places)
        table *= self.row_weights
        return _factor(table.T, _WIDE)

    def projected(self, values: Array) -> Array:
        """The weights of the function that is nearest to them at the sites."""
        if not np.isfinite(values).all():
            raise FloatingPointError(NOT_FINITE)
        return self.projection.mean(self.row_weights * values, rough=True)

    def change(self, weights: Array, time: float = 0.0) -> Array:
        """Their rate as the horizon grows. It is NaN where too long a step overflows, which is then shortened."""
        residual = self.residual(weights, time)[0]
        return self.projected(residual) if np.isfinite(residual).all() else np.full(len(weights), np.nan)

    def frozen(self, weights: Array) -> tuple[Factor, Array, Motion]:
        """The factor of the equation's rows under the best policy, the weighted residual, and that policy's motion."""
        residual, motion = self.residual(weights)
        if not np.isfinite(residual).all():
            raise FloatingPointError(NOT_FINITE)
        return _factor(self.rows(motion), _WIDE_FOR_STEPS), self.row_weights * residual, motion

    @property
    def terminal_cost(self) -> Array:
        ends = np.column_stack([np.full(len(self.sites), self.problem.axes[0].high), self.sites.points])
        return self.problem.populations[0].terminal_cost.at(self.problem.axes, ends)

    def stationary(self, weights: Array) -> SparseSolution:
        level = float(weights[0]) if self.is_ergodic else 0.0
        return SparseSolution(self.problem, self.basis, np.append(weights[0] - level, weights[1:])[:, None], level)

    def weights_of(self, solution: SparseSolution) -> Array:
        """Those of a stationary solution whose basis this one begins with."""
        weights = np.pad(solution.coefficients[:, 0], (0, self.basis.size - solution.basis.size))
        weights[0] += solution.level
        return weights


def _factor(rows: Array, width: float) -> Factor:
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


def iterate_policy(c: Collocation, weights: Array, rule: Iteration, observe: Observer[Array]) -> Array:
    """The last weights, however it ended: the realised cost of their policy will judge them."""

    def norm(values: Array) -> float:
        return float(np.linalg.norm(c.row_weights * values))

    def direction(weights: Array) -> Direction[Array]:
        factor, before, motion = c.frozen(weights)
        step = factor.mean(-before)

        def trial(length: float) -> Trial[Array]:
            left, after = c.residual(moved := weights + length * step)
            if not np.isfinite(left).all():
                raise FloatingPointError(NOT_FINITE)
            increment = norm(after.controls - motion.controls) / length
            is_small = increment <= (rule.absolute or rule.relative * norm(after.controls))
            return Trial(moved, increment, is_small, norm(left))

        return Direction(trial, math.inf if rule.relaxation else float(np.linalg.norm(before)), rule.relaxation or 1.0)

    return newton(direction, weights, _DAMPING, rule.limit, observe).iterate


def long_horizon_limit(c: Collocation) -> tuple[Array, bool]:
    """The weights that the value reaches from u = 0 as the horizon grows, whose policy stabilises; and whether it does.

    In a quadratic basis this is Riccati's differential equation, and so finds the root that is the value (Kalman,
    1960). Backward differentiation formulas integrate it. If it has no limit, the weights are those of a short
    horizon. The constant has no bearing on the policy, and is set last.
    """

    def rate(_: float, varying: Array) -> Array:
        return c.change(np.append(0.0, varying))[1:]

    def jacobian(_: float, varying: Array) -> Array:
        return np.nan_to_num(c.projection.mean(c.rows(c.residual(np.append(0.0, varying))[1]))[1:, 1:])

    first = c.projected(c.residual(np.zeros(c.basis.size))[0])
    unit = _crossing_time(c, lambda horizon: horizon * first)
    size, passed = unit * np.abs(first[1:]).max() or 1.0, {_SHORTEST * unit: 0 * first[1:]}
    path = BDF(
        rate, 0.0, 0 * first[1:], np.inf, rtol=_ROUGH, atol=_ROUGH**2 * size, jac=jacobian, first_step=min(passed)
    )
    for _ in range(_MOST_LENGTHENINGS):
        path.step()
        if path.status == "failed" or not np.abs(path.y).max() < _UNBOUNDED * size:
            early = max(horizon for horizon in passed if horizon <= max(min(unit, path.t / 2), min(passed)))
            return _with_constant(c, passed[early]), False
        if path.t > 2 * max(passed):
            change = np.linalg.norm(path.y - passed[max(passed)])
            if path.t > _LONGEST * unit or change <= _SETTLED * np.linalg.norm(path.y):
                break
            passed[path.t] = path.y.copy()
    return _with_constant(c, path.y), True


def _with_constant(c: Collocation, varying: Array) -> Array:
    """That which leaves a residual of mean 0."""
    mean = c.sites.shares @ c.residual(np.append(0.0, varying))[0]
    return np.append(mean / (c.problem.populations[0].discount or 1.0), varying)


def _crossing_time(c: Collocation, weights_at: Callable[[float], Array]) -> float:
    """The shortest horizon, to a factor of 10, over which agents cross the box or the discount is felt."""
    lengths = np.array([axis.length for axis in c.problem.space])[:, None]
    for horizon in np.geomspace(1 / _LONGEST, _LONGEST, 19).tolist():
        motion = c.residual(weights_at(horizon))[1]
        pace = np.mean(np.abs(motion.drift) / lengths + motion.viscosity / lengths**2, axis=1).max()
        if not horizon * (pace + c.problem.populations[0].discount) < 1:
            break
    return float(horizon)


def march(
    c: Collocation, tolerance: float, most_steps: int, progress: Callable[[float], None]
) -> tuple[SparseSolution, float]:
    """Back from the horizon by Dormand and Prince's pair, and then as a series in t; and the time that was reached.

    A small basis may blow up on the way, as a concave quadratic does. u is then held from some time before that, which
    gives a policy to go on from. `progress` is told the time after each step.
    """
    problem, time = c.problem, c.problem.axes[0]
    last, sizes = c.projected(c.terminal_cost), _WIDE / c.projection.std

    def variation(weights: Array) -> float:
        return float(np.linalg.norm((sizes * weights)[1:]))

    first = [c.projected(c.residual(0 * last, t)[0]) for t in time.uniform(3)]
    unit = min(time.length, _crossing_time(c, lambda horizon: last + horizon * first[-1]))
    allowed = tolerance * (variation(last) + unit * max(map(variation, first)) or 1.0) / sizes / math.sqrt(c.basis.size)
    path = RK45(lambda t, weights: -c.change(weights, t), time.high, last, 0.0, rtol=tolerance, atol=allowed)
    times, pieces = [time.high], list[DenseOutput]()
    while path.status == "running" and len(pieces) < most_steps and path.step() is None:
        times.append(path.t)
        pieces.append(path.dense_output())
        progress(path.t)
        if path.step_size < _COLLAPSED * tolerance**0.5 * -np.diff(times).min():
            break
    if not pieces:
        raise FloatingPointError(f"{NOT_FINITE}, or u has no finite slope in time at the horizon")
    held, weights_at = times[-1] and time.high - _TRUSTED * (time.high - times[-1]), OdeSolution(times, pieces)
    coefficients = _series_in_time(
        problem, lambda t: weights_at(np.maximum(t, held)), allowed, _IN_TIME[: 2 if held else None]
    )
    return SparseSolution(problem, c.basis, coefficients), times[-1]


def _series_in_time(
    problem: Problem, weights_at: Callable[[Array], Array], allowed: Array, counts: Sequence[int]
) -> Array:
    """The shortest whose last two terms are within what is `allowed` for each weight."""
    for count in counts:
        nodes, shares = functions.quadrature(problem.axes[0], count)
        coefficients = weights_at(nodes) * shares @ functions.evaluate(problem.axes[0], count, nodes)
        if np.mean((coefficients[:, -2:] / allowed[:, None]) ** 2) < 1:
            break
    return np.asarray(coefficients)
