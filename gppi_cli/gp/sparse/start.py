"""The first policy: the value among functions of the second order, as the horizon grows from 0.

The weights follow the HJB equation projected on those functions. For a linear-quadratic problem that is Riccati's
differential equation, which is exact, and whose limit is the root that stabilises (Kalman, 1960).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import BDF, RK45, DenseOutput, OdeSolution

from gppi_cli.gp.sparse.agent import Equation, stacked_agent
from gppi_cli.gp.sparse.basis import Jet, SparseBasis
from gppi_cli.gp.sparse.collocation import factor_of
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import NOT_FINITE

# The width of the prior in a projection, whose bias stays.
_WIDE = 1e8
# The most steps back from a horizon.
_MOST_STEPS = 3000
# The most steps toward an infinite one.
_MOST_LENGTHENINGS = 600
# The numbers of Legendre polynomials in time that are tried in turn, if u is quadratic and if it is only a start.
_IN_TIME = {True: (8, 16, 32, 64, 128, 256), False: (4, 8, 12)}
# The tolerance of the steps, in the same two cases.
_TOLERANCE = {True: 1e-11, False: 1e-3}
# A start keeps only those terms in time that are this many times as large as the error of a step.
_COARSER = 30.0
# u has settled if it changes by less than this share over a doubling of the horizon.
_SETTLED = 1e-2
# The first and the last horizon, in units of the time to cross the box.
_SHORTEST = 1e-6
_LONGEST = 1e9
# The size of an infinite u, in what it gains in that time. The square of a larger u would drown the costs in rounding.
_UNBOUNDED = 1e8
# That time is sought among these, which are a factor of 10 apart.
_CROSSING_TIMES = np.geomspace(1 / _LONGEST, _LONGEST, 19)
# u blows up once a step is below this share of the longest, times the root of the tolerance, which allows for a kink
# in time.
_COLLAPSED = 0.3
# It is then kept over this share of the way that it came.
_TRUSTED = 0.5


class Projected:
    """The equation at `places` (count, space axes), projected on a `basis` that does not depend on time."""

    def __init__(self, problem: Problem, basis: SparseBasis, places: Array) -> None:
        self.problem, self.basis, self.places = problem, basis, places.T
        points = self._points(0.0)
        identity = Jet(np.ones(len(places)), 0 * points, 0 * points)
        self.factor = factor_of(basis.table(points, identity).T, _WIDE)

    def _points(self, time: float) -> Array:
        return np.vstack(self.problem.by_axis(np.full(self.places.shape[1], time), [self.places]))

    def _equation(self, weights: Array, time: float) -> tuple[Equation, Jet]:
        jet = self.basis.jet(weights, points := self._points(time))
        return stacked_agent(self.problem).equation(points, jet, 0.0), jet

    def rate(self, weights: Array, time: float = 0.0) -> Array:
        """As the horizon grows. It is NaN where too long a step overflows, which is then shortened."""
        equation, jet = self._equation(weights, time)
        return self.factor.mean(equation.residual(jet))

    def _origin(self) -> Array:
        """The weights at the horizon 0. A flat u may ask for no end of consumption, and is then given a slope."""
        flat = np.zeros(self.basis.size)
        one = self.problem.populations[0]
        chosen = self._equation(flat, 0.0)[0].motion.controls.T
        is_at_limit = ~np.isfinite(chosen) | (chosen <= one.controls.limits[0]) | (chosen >= one.controls.limits[1])
        if one.hamiltonian or one.jumping or not is_at_limit.all(axis=0).any():
            return flat
        slopes = stacked_agent(self.problem).slopes_at_rest(self._points(0.0).mean(axis=1))
        return self.factor.mean(slopes @ self.places)

    def crossing_time(self, weights: Array, rate: Array, time: float) -> float:
        """The least horizon, to a factor of 10, in which agents cross the box or feel the discount, at this rate."""
        if not np.isfinite(weights + rate).all():
            raise FloatingPointError(f"{NOT_FINITE}, or the control has no finite optimum where u is flat")
        lengths = np.array([[axis.length] for axis in self.problem.space])
        for horizon in _CROSSING_TIMES.tolist():
            motion = self._equation(weights + horizon * rate, time)[0].motion
            pace = np.mean(np.abs(motion.drift) / lengths + motion.viscosity / lengths**2, axis=1).max()
            if not horizon * (pace + self.problem.populations[0].discount) < 1:
                break
        return float(horizon)

    def limit(self) -> tuple[SparseSolution, bool]:
        """By backward differentiation formulas; and whether there is one. If not, u is that of a short horizon."""

        def rate(_: float, varying: Array) -> Array:
            return self.rate(np.append(0.0, varying))[1:]

        def jacobian(_: float, varying: Array) -> Array:
            rows = self.basis.table(self.places, self._equation(np.append(0.0, varying), 0.0)[0].operator)
            return np.nan_to_num(self.factor.mean(rows.T)[1:, 1:])

        origin = self._origin()
        rough = _TOLERANCE[False]
        first = self.rate(origin)
        start = origin[1:]
        unit = self.crossing_time(origin, first, 0.0)
        size = np.abs([unit * first[1:], start]).max() or 1.0
        passed = {_SHORTEST * unit: start}
        path = BDF(rate, 0.0, start, np.inf, rtol=rough, atol=rough**2 * size, jac=jacobian, first_step=min(passed))
        for _ in range(_MOST_LENGTHENINGS):
            path.step()
            if path.status == "failed" or not np.abs(path.y).max() < _UNBOUNDED * size:
                early = max(horizon for horizon in passed if horizon <= max(min(unit, path.t / 2), min(passed)))
                return self._with_constant(passed[early]), False
            if path.t > 2 * max(passed):
                change = np.linalg.norm(path.y - passed[max(passed)])
                if path.t > _LONGEST * unit or change <= _SETTLED * np.linalg.norm(path.y - start):
                    break
                passed[path.t] = path.y.copy()
        return self._with_constant(path.y), True

    def _with_constant(self, varying: Array) -> SparseSolution:
        """It has no bearing on the policy, and so is set last; or lambda in its place."""
        rate = float(self.rate(np.append(0.0, varying))[0])
        discount = self.problem.populations[0].discount
        if discount:
            return SparseSolution(self.problem, self.basis, np.append(rate / discount, varying))
        return SparseSolution(self.problem, self.basis, np.append(0.0, varying), level=rate)

    def marched(self, is_exact: bool) -> tuple[SparseSolution, bool]:
        """Back from the horizon by Dormand and Prince's pair; and whether it came all the way.

        A concave quadratic blows up. u is then held from some time before that, which gives a policy to go on from.
        """
        problem = self.problem
        time = self.problem.axes[0]
        tolerance = _TOLERANCE[is_exact]
        last = self.factor.mean(problem.populations[0].terminal_cost.at(problem.axes, self._points(time.high).T))
        origin = self._origin()
        first = np.array([self.rate(origin, t) for t in time.uniform(3)])
        unit = min(time.length, self.crossing_time(last, first[-1], time.high))
        variation = np.linalg.norm(last[1:]) + unit * np.linalg.norm(first[:, 1:], axis=1).max()
        allowed = tolerance * (variation or 1.0) / math.sqrt(len(last))
        path = RK45(lambda t, weights: -self.rate(weights, t), time.high, last, 0.0, rtol=tolerance, atol=allowed)
        times = [time.high]
        pieces: list[DenseOutput] = []
        while path.status == "running" and len(pieces) < _MOST_STEPS and path.step() is None:
            times.append(path.t)
            pieces.append(path.dense_output())
            if path.step_size < _COLLAPSED * tolerance**0.5 * -np.diff(times).min():
                break
        if not pieces:
            raise FloatingPointError(NOT_FINITE)
        is_whole = not times[-1]
        held_from = 0.0 if is_whole else time.high - _TRUSTED * (time.high - times[-1])
        weights_at = OdeSolution(times, pieces)
        least_term = allowed if is_exact else _COARSER * allowed
        return self._in_time(lambda t: weights_at(np.maximum(t, held_from)), least_term, is_exact), is_whole

    def _in_time(self, weights_at: Callable[[Array], Array], allowed: float, is_exact: bool) -> SparseSolution:
        """Each weight as a Legendre series, up to its last term that exceeds what is `allowed`."""
        time = self.problem.axes[0]
        for count in _IN_TIME[is_exact]:
            nodes, shares = functions.quadrature(time, count)
            series = weights_at(nodes) * shares @ functions.evaluate(time, count, nodes)
            if np.abs(series[:, -2:]).max() < allowed:
                break
        is_kept = np.logical_or.accumulate(np.abs(series[:, ::-1]) > allowed, axis=1)[:, ::-1] | (np.arange(count) == 0)
        rows, degrees = np.nonzero(is_kept)
        numbers = self.basis.numbers[rows]
        numbers[:, 0] = degrees
        return SparseSolution(self.problem, SparseBasis(self.problem.axes, numbers), series[is_kept])
