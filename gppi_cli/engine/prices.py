"""Finds the prices p at which every market clears, excess(p) = 0. Each evaluation is a whole solve.

One price is bracketed and then found by Brent's method (1973), or by the chord method where a coarser solve has shown
the slope. Several are found by Newton's method, with a Jacobian from differences.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from gppi_cli.errors import InputError, excerpt
from gppi_cli.model.family import Rebuild
from gppi_cli.model.margins import widened
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, excess
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import NOT_FINITE, Damping, Direction, Trial, newton
from gppi_cli.numerics.iteration.refinement import MayFail
from gppi_cli.numerics.rounding import TINY

# The first step, as a share of the guess: from the user's guess, and from a value that a coarser solve found.
FIRST_STEP = 0.05
NEXT_STEP = 2e-3
# A step may be this many times the last.
_GROWTH = 3.0
# It aims this far past the root that a secant predicts, to bracket it.
_OVERSHOOT = 1.3
# The most solves in search of a change of sign, in each direction.
_MAX_TRIES = 14
# The most Newton steps for several markets.
_MAX_STEPS = 30
# Without a range, the search goes this many times the guess away from it.
_FARTHEST = 1000.0
# The search for a change of sign ends at a limit after this many solves that fail.
_MAX_FAILURES = 5
# A root must leave less than this share of the excess around it, or it is a jump.
_JUMP = 0.02
# The relative step of the differences, which is far above the error of a solve.
_DIFFERENCE = 1e-3
_DAMPING = Damping(halvings=6)
# The slope of an earlier solve is followed for at most this many steps, each of which must shrink fivefold.
_MAX_CHORDS = 3
_CHORD = Damping(sufficient=0.8)
# A slope is taken between solves that are this many tolerances apart, so that their own errors do not spoil it.
_APART = 20


class Attempted(MayFail, Protocol):
    """What an engine has made of a problem."""

    @property
    def solution(self) -> Solution: ...


Result = TypeVar("Result", bound=Attempted)
Solve = Callable[[Problem], Result]


class _Unsolved(Exception):
    pass


@dataclass
class _Trials(Generic[Result]):
    """The solves so far by the parameters' values: each one's result, and its excesses, which are NaN if it failed."""

    problem: Problem
    rebuild: Rebuild
    solve: Solve[Result]
    results: dict[tuple[float, ...], Result] = field(default_factory=dict)
    excesses: dict[tuple[float, ...], Array] = field(default_factory=dict)
    #: Where the excess of one market changes its sign by a jump.
    jumps: list[float] = field(default_factory=list)

    def __call__(self, values: Sequence[float] | Array) -> Array:
        key = tuple(map(float, values))
        markets = self.problem.markets
        if key not in self.excesses:
            self.excesses[key] = np.full(len(key), np.nan)
            try:
                problem = self.rebuild({market.name: value for market, value in zip(markets, key, strict=True)})
            except (InputError, FloatingPointError):
                return self.excesses[key]
            result = self.solve(widened(problem, self.problem.margin))
            self.results[key] = result
            if not result.failure:
                self.excesses[key] = np.array([excess(result.solution, market) for market in problem.markets])
        return self.excesses[key]

    @property
    def solved(self) -> dict[tuple[float, ...], Array]:
        """The excesses of the solves that did not fail."""
        return {key: values for key, values in self.excesses.items() if np.isfinite(values).all()}

    def secant(self, root: float, apart: float, otherwise: Array | None) -> Array | None:
        """The slope of one market's excess, from its root to the nearest solve that is at least this far apart."""
        others = [value for (value,) in self.solved if abs(value - root) >= apart]
        if not others:
            return otherwise
        nearest = min(others, key=lambda value: abs(value - root))
        return (self([nearest]) - self([root])) / (nearest - root)

    def report(self) -> str:
        """The range tried of each parameter, and the excess at its ends."""
        good = self.solved
        parts = []
        for i, market in enumerate(self.problem.markets):
            low, high = min(good, key=lambda key: key[i]), max(good, key=lambda key: key[i])
            parts.append(
                f"{market.name} was tried from {low[i]:.6g} to {high[i]:.6g}, where '{excerpt(market.excess.text)}' "
                f"is {good[low][i]:.3g} and {good[high][i]:.3g}"
            )
        parts += [f"it jumps across 0 near {value:.4g}" for value in self.jumps]
        if unsolved := len(self.excesses) - len(good):
            parts.append(f"at {unsolved} other value(s) the game has no solution that was found")
        return "; ".join(parts)


class Clearing:
    """Clears the markets of one problem, on one grid or margin after another.

    If there is one market, `slope` is that of its excess where it last cleared.
    """

    def __init__(self, rebuild: Rebuild) -> None:
        self.rebuild = rebuild
        self.slope: Array | None = None

    def __call__(
        self, problem: Problem, solve: Solve[Result], step: float, tolerance: float
    ) -> tuple[Result, str | None]:
        """The result at which every excess is 0, or else the nearest and why. `step` and `tolerance` are relative."""
        if not problem.markets:
            return solve(problem), None
        trials = _Trials(problem, self.rebuild, solve)
        start = np.array([market.value for market in problem.markets])
        sizes = np.where(start != 0, np.abs(start), 1.0)
        root = None if self.slope is None else _by_newton(trials, start, sizes, tolerance, self.slope[None])
        if root is None and len(start) == 1:
            root = _by_bracket(trials, start, step * sizes, tolerance * sizes)
        elif root is None:
            root = _by_newton(trials, start, sizes, tolerance)
        if root is None:
            return _uncleared(trials, start)
        if len(start) == 1:
            self.slope = trials.secant(float(root[0]), float(_APART * tolerance * sizes[0]), self.slope)
        return trials.results[tuple(root)], None


def _uncleared(trials: _Trials[Result], start: Array) -> tuple[Result, str | None]:
    good = trials.solved
    if not good:
        return trials.results[tuple(start)], None  # the solve's own failure says more
    nearest = min(good, key=lambda key: float(np.linalg.norm(trials.excesses[key])))
    return trials.results[nearest], f"the market does not clear: {trials.report()}"


def _by_bracket(trials: _Trials[Result], start: Array, step: Array, tolerance: Array) -> Array | None:
    """The one price, by Brent's method in a bracket that is sought downhill first. All three arrays are (1,)."""
    from scipy.optimize import brentq

    def function(value: float) -> float:
        return float(trials([value])[0])

    def solvable(value: float) -> float:
        if math.isnan(function(value)):
            raise _Unsolved
        return function(value)

    (market,) = trials.problem.markets
    first = float(start[0])
    reach = _FARTHEST * (abs(first) or 1.0)
    limits = max(market.low, first - reach), min(market.high, first + reach)
    if function(first) == 0:
        return start
    here = function(first)
    above = function(min(first + step[0], market.high))
    downhill = 1 if abs(above) < abs(here) or above * here < 0 else -1
    for way in (downhill, -downhill):
        if ends := _bracket(function, first, way * float(step[0]), limits):
            try:
                root = brentq(solvable, *ends, xtol=tolerance[0])
            except _Unsolved:
                return None
            around = max(abs(function(end)) for end in ends)
            is_narrow = abs(ends[1] - ends[0]) * _JUMP < tolerance[0]
            if abs(function(root)) <= _JUMP * around or is_narrow:
                return np.array([root])
            trials.jumps.append(root)
    return None


def _bracket(
    function: Callable[[float], float], here: float, step: float, limits: tuple[float, float]
) -> tuple[float, float] | None:
    """Two values between which the function changes sign, found by walking from `here` in the direction of `step`."""
    failures = 0
    for _ in range(_MAX_TRIES + _MAX_FAILURES):
        there = float(np.clip(here + step, *limits))
        if there == here or failures > _MAX_FAILURES:
            break
        if math.isnan(function(here)):  # the guess itself failed, so that any value that can be solved is a gain
            here = there
            step = _GROWTH * step
            failures = failures + 1
        elif math.isnan(function(there)):
            step = (there - here) / _GROWTH
            failures = failures + 1
        elif function(here) * function(there) <= 0:
            return here, there
        else:
            fall = 1 - function(there) / function(here)
            wanted = _OVERSHOOT * (1 - fall) / fall if fall > 0 else math.inf
            here, step = there, (there - here) * min(wanted, 1.0 if failures else _GROWTH)
    return None


def _by_newton(
    trials: _Trials[Result], start: Array, sizes: Array, tolerance: float, known: Array | None = None
) -> Array | None:
    """A step must leave a shorter one, by the same Jacobian. That is `known`, or else taken from differences."""
    low, high = np.transpose([(market.low, market.high) for market in trials.problem.markets])

    def differences(values: Array) -> Array:
        shifts = _DIFFERENCE * np.diag(np.where(values + _DIFFERENCE * sizes > high, -sizes, sizes))
        return np.transpose([(trials(values + shift) - trials(values)) / shift.sum() for shift in shifts])

    def direction(values: Array) -> Direction[Array]:
        jacobian = (differences(values) if known is None else known) * sizes
        if not np.isfinite([*jacobian, trials(values)]).all() or np.linalg.matrix_rank(jacobian) < len(values):
            raise FloatingPointError(NOT_FINITE)
        step = -np.linalg.solve(jacobian, trials(values))

        def trial(length: float) -> Trial[Array]:
            moved = np.clip(values + length * step * sizes, low, high)
            left = float(np.linalg.norm(np.linalg.solve(jacobian, trials(moved))))
            # Where a whole step is within the tolerance, a Jacobian that is only known must be borne out.
            is_borne_out = known is None or left <= (1 - _CHORD.sufficient) * np.linalg.norm(step)
            return Trial(moved, left, left <= tolerance and bool(is_borne_out), left)

        reach = np.maximum(1.0, _GROWTH * np.abs(values - start) / sizes)
        return Direction(trial, float(np.linalg.norm(step)), min(1.0, float(np.min(reach / (np.abs(step) + TINY)))))

    damping, limit = (_DAMPING, _MAX_STEPS) if known is None else (_CHORD, _MAX_CHORDS)
    root = newton(direction, start, damping, limit)
    return None if root.failure else root.iterate
