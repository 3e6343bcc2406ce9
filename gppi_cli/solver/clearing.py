"""Finds the parameters at which every market clears. Each evaluation is a whole solve."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.model.domain import Array
from gppi_cli.model.family import Rebuild
from gppi_cli.model.margins import widened
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, excess

# The first step, as a share of the guess: from the user's guess, and from a value that a coarser solve found.
FIRST_STEP, NEXT_STEP = 0.05, 2e-3
# A step may be this many times the last, and aims this far past the root that a secant predicts, to bracket it.
_GROWTH, _OVERSHOOT = 3.0, 1.3
# The most solves: in search of a change of sign in each direction, and for several markets, in all.
_MAX_TRIES, _MAX_SOLVES = 14, 150
# Without a range, the search goes this many times the guess away from it.
_FARTHEST = 1000.0
# The search for a change of sign ends at a limit after this many solves that fail.
_MAX_FAILURES = 5
# A root must leave less than this share of the excess around it, or it is a jump.
_JUMP = 0.02
_DIFFERENCE = 1e-3
_HALVINGS = 6
# The slope of an earlier solve is followed for at most this many steps, each of which must shrink by this factor. A
# slope is taken between solves that are this many tolerances apart, so that their own errors do not spoil it.
_MAX_CHORDS, _CONTRACTION, _APART = 4, 0.2, 20

Result = TypeVar("Result")
# What an engine makes of a problem, and its solution unless it failed.
Solve = Callable[[Problem], tuple[Result, Solution | None]]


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

    def __call__(self, values: Sequence[float] | Array) -> Array:
        key, markets = tuple(map(float, values)), self.problem.markets
        if key not in self.excesses:
            self.excesses[key] = np.full(len(key), np.nan)
            try:
                problem = self.rebuild({market.name: value for market, value in zip(markets, key, strict=True)})
            except (InputError, FloatingPointError):
                return self.excesses[key]
            self.results[key], solution = self.solve(widened(problem, self.problem.margin))
            if solution:
                self.excesses[key] = np.array([excess(solution, market) for market in problem.markets])
        return self.excesses[key]

    def secant(self, root: float, apart: float, otherwise: Array | None) -> Array | None:
        """The slope of one market's excess, from its root to the nearest solve that is at least this far apart."""
        others = [
            value for (value,), found in self.excesses.items() if abs(value - root) >= apart and np.isfinite(found[0])
        ]
        if not others:
            return otherwise
        nearest = min(others, key=lambda value: abs(value - root))
        return (self([nearest]) - self([root])) / (nearest - root)

    def report(self) -> str:
        """The range tried of each parameter, and the excess at its ends."""
        good, parts = {key: values for key, values in self.excesses.items() if np.isfinite(values).all()}, []
        for i, market in enumerate(self.problem.markets):
            low, high = min(good, key=lambda key: key[i]), max(good, key=lambda key: key[i])
            parts.append(
                f"{market.name} was tried from {low[i]:.6g} to {high[i]:.6g}, where '{market.excess.text[:60]}' "
                f"is {good[low][i]:.3g} and {good[high][i]:.3g}"
            )
        unsolved = len(self.excesses) - len(good)
        return "; ".join(parts) + f"; at {unsolved} other value(s) the game has no solution that was found" * bool(
            unsolved
        )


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
            return solve(problem)[0], None
        trials, start = _Trials(problem, self.rebuild, solve), np.array([market.value for market in problem.markets])
        sizes = np.where(start != 0, np.abs(start), 1.0)
        root = None if self.slope is None else _by_known_slope(trials, start, self.slope, tolerance * sizes)
        if root is None:
            root = (_one_market if len(start) == 1 else _several_markets)(
                trials, start, step * sizes, tolerance * sizes
            )
        if root is None:
            return _uncleared(trials, start)
        if len(start) == 1:
            self.slope = trials.secant(float(root[0]), float(_APART * tolerance * sizes[0]), self.slope)
        return trials.results[tuple(root)], None


def _by_known_slope(trials: _Trials[Result], values: Array, slope: Array, tolerance: Array) -> Array | None:
    """Newton's method with the slope of a coarser solve, for as long as each step bears it out."""
    (market,), last = trials.problem.markets, math.inf
    for _ in range(_MAX_CHORDS):
        step = -trials(values) / slope
        if not (abs(step[0]) <= _CONTRACTION * last and market.low <= values[0] + step[0] <= market.high):
            break
        if abs(step[0]) <= tolerance[0] and math.isfinite(last):
            return values
        values, last = values + step, abs(step[0])
    return None


def _uncleared(trials: _Trials[Result], start: Array) -> tuple[Result, str | None]:
    good = [key for key, values in trials.excesses.items() if np.isfinite(values).all()]
    if not good:
        return trials.results[tuple(start)], None  # the solve's own failure says more
    nearest = min(good, key=lambda key: float(np.linalg.norm(trials.excesses[key])))
    return trials.results[nearest], f"the market does not clear: {trials.report()}"


def _one_market(trials: _Trials[Result], start: Array, step: Array, tolerance: Array) -> Array | None:
    from scipy.optimize import brentq

    def function(value: float) -> float:
        return float(trials([value])[0])

    def solvable(value: float) -> float:
        if math.isnan(function(value)):
            raise _Unsolved
        return function(value)

    (market,), first = trials.problem.markets, float(start[0])
    reach = _FARTHEST * (abs(first) or 1.0)
    limits = max(market.low, first - reach), min(market.high, first + reach)
    if function(first) == 0:
        return start
    downhill = 1 if abs(function(min(first + step[0], market.high))) < abs(function(first)) else -1
    if function(min(first + step[0], market.high)) * function(first) < 0:
        downhill = 1
    for way in (downhill, -downhill):
        if ends := _bracket(function, first, way * float(step[0]), limits):
            try:
                root = brentq(solvable, *ends, xtol=tolerance[0])
            except _Unsolved:
                return None
            around = max(abs(function(end)) for end in ends)
            is_narrow = abs(ends[1] - ends[0]) * _JUMP < tolerance[0]
            return np.array([root]) if abs(function(root)) <= _JUMP * around or is_narrow else None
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
            here, step, failures = there, _GROWTH * step, failures + 1
        elif math.isnan(function(there)):
            step, failures = (there - here) / _GROWTH, failures + 1
        elif function(here) * function(there) <= 0:
            return here, there
        else:
            fall = 1 - function(there) / function(here)
            wanted = _OVERSHOOT * (1 - fall) / fall if fall > 0 else math.inf
            here, step = there, (there - here) * min(wanted, 1.0 if failures else _GROWTH)
    return None


def _several_markets(trials: _Trials[Result], values: Array, step: Array, tolerance: Array) -> Array | None:
    """Newton's method with differences. A step is halved until the next, from the same Jacobian, is shorter."""
    low, high = np.transpose([(market.low, market.high) for market in trials.problem.markets])
    sizes = reach = np.maximum(np.abs(values), step)
    while len(trials.excesses) < _MAX_SOLVES:
        shifts = _DIFFERENCE * np.diag(np.where(values + _DIFFERENCE * sizes > high, -sizes, sizes))
        jacobian = np.transpose([(trials(values + shift) - trials(values)) / shift.sum() for shift in shifts])
        if not np.isfinite(jacobian).all() or np.linalg.matrix_rank(jacobian * sizes) < len(values):
            return None
        whole = -np.linalg.solve(jacobian, trials(values))
        if (np.abs(whole) <= tolerance).all():
            return values
        longest = min(1.0, float(np.min(reach / (np.abs(whole) + 1e-300))))
        for length in longest * 0.5 ** np.arange(_HALVINGS + 1):
            trial = np.clip(values + length * whole, low, high)
            left = np.linalg.solve(jacobian, trials(trial))
            if np.linalg.norm(left / sizes) < (1 - length / 4) * np.linalg.norm(whole / sizes):
                break
        else:
            return None
        if (np.abs(left) <= tolerance).all():
            return trial
        values, reach = trial, np.maximum(reach, _GROWTH * np.abs(trial - values))
    return None
