"""Agents who follow the policy of a solution, and what they pay beyond what it says.

By Dynkin's formula the realised cost J of the policy, and the residual r of the HJB equation, are related by

    J(x) - u(x) = E[ integral of exp(-discount t) r(X_t) dt + what u misses of the terminal cost ].

That has none of the noise of the costs themselves, so a few hundred paths measure it. They take Heun's steps, each on
its own clock, and go on beyond the box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gppi_cli.gp.sparse.agent import Motion
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.margins import is_linear_quadratic
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array

# A step spans at most this share of an axis, or of the horizon.
_REACH = 0.1
# And at most this share of the time in which the drift changes.
_OF_CHANGE = 0.5
# The first step is this share of the longest.
_FIRST_STEP = 0.1
# Each is at most so many times as long as the last.
_GROWTH = 2.0
# An agent this many lengths of an axis away has run off.
_GONE = 200.0
# The steps that any agent may take.
_MOST_STEPS = 1200
# A control that jumps chatters so that they never end, and gets fewer.
_IF_JUMPING = 300
# If u is quadratic there is only rounding to measure.
_IF_QUADRATIC = 60
# Those of all agents together that take about as long as a solve.
_AFFORDABLE_STEPS = 40_000
# Without a horizon, agents walk for so many of their longest steps at first, and then for as long again each time.
_FIRST_SPAN = 4
# They stop once the discount has fallen by so many factors of e, or once they have settled.
_DISCOUNTED = 8.0
# They have settled once the mean of u changes by less than two standard errors and this share of its spread.
_SETTLED = 3e-3
# That counts only after so many doublings.
_DOUBLINGS = 4
# The most doublings, which agents reach only if nothing moves them.
_MOST_DOUBLINGS = 40

# From points (count, axes) and the numbers of the agents who are there, to u, their motion, and a residual.
Guide = Callable[[Array, Array], tuple[Array, Motion, Array]]


class Visits(NamedTuple):
    """A row for each step: the point at which it ended, its duration and its length, discounted, and its agent."""

    points: Array
    durations: Array
    lengths: Array
    agents: Array


@dataclass(frozen=True)
class Walk:
    """For each agent: u and the cost per unit of time at its start; J - u; and a bound on what its walk left out.

    `level` is the realised long-run cost less lambda, for each agent, where there is one.
    """

    values: Array
    costs: Array
    gaps: Array
    doubts: Array
    level: Array
    has_run_off: Array
    visits: Visits

    @property
    def affordable(self) -> int:
        """How many agents a walk like this one can have."""
        return _AFFORDABLE_STEPS * len(self.gaps) // len(self.visits.agents)


@lru_cache(maxsize=8)
def is_quadratic(problem: Problem) -> bool:
    """Whether u is, so that the first basis is exact."""
    return not any(axis.periodic for axis in problem.space) and is_linear_quadratic(problem)


@lru_cache(maxsize=8)
def _most_steps(problem: Problem) -> int:
    if is_quadratic(problem):
        return _IF_QUADRATIC
    return _IF_JUMPING if problem.populations[0].jumping else _MOST_STEPS


def is_noisy(problem: Problem) -> bool:
    return any(part.tree != 0.0 for part in problem.populations[0].viscosity)


class Walkers:
    """Arrays are (space axes, agents). Agents with the same number in `streams` draw the same noise.

    `gaps` are the discounted sums of the guide's residuals so far.
    """

    def __init__(self, problem: Problem, guide: Guide, starts: Array, streams: Array, random: Generator) -> None:
        self.problem, self.guide, self.streams, self.random = problem, guide, streams, random
        space = self.problem.space
        timed = self.problem.timed
        count = len(starts)
        self.discount = self.problem.populations[0].discount
        self.places = starts[:, timed:].T.copy()
        self.lengths = np.array([[axis.length] for axis in space])
        self.middles = np.array([axis.centres(1) for axis in space])
        self.is_open = np.array([[not axis.periodic] for axis in space])
        self.clocks = starts[:, 0].copy() if timed else np.zeros(count)
        self.values, motion, self.residuals = guide(starts, np.arange(count))
        self.drift, self.viscosity, self.costs = motion.drift, motion.viscosity, motion.cost
        self.weights, self.gaps = np.ones(count), np.zeros(count)
        self.steps_left = _most_steps(self.problem)
        self.has_run_off = ~np.isfinite(self.residuals)
        self.paces = _FIRST_STEP * self.longest(np.arange(count))
        self.visits = [Visits(starts, np.zeros(count), np.zeros(count), np.arange(count))]

    def _away(self, places: Array) -> Array:
        return np.abs(places - self.middles) / self.lengths * self.is_open

    def longest(self, own: Array) -> Array:
        """The longest step for each of these agents. It may reach farther the farther they are from the box."""
        reach = _REACH * self.lengths * np.maximum(self._away(self.places[:, own]), 1.0)
        rates = np.maximum(np.abs(self.drift[:, own]) / reach, 2 * self.viscosity[:, own] / reach**2).max(axis=0)
        of_horizon = 1 / (_REACH * self.problem.axes[0].length) if self.problem.timed else 0.0
        return 1 / np.maximum(rates, of_horizon)

    def points(self, clocks: Array, places: Array) -> Array:
        return np.vstack(self.problem.by_axis(clocks, [places])).T

    def walk_until(self, end: float) -> bool:
        """Whether all got there before the steps ran out."""
        while len(own := np.flatnonzero((self.clocks < end) & ~self.has_run_off)) and self.steps_left:
            self._step(own, end)
        return not len(own)

    def _step(self, own: Array, end: float) -> None:
        """One step of Heun's method for these agents, with the trapezoidal rule for their residuals."""
        before = self.places[:, own]
        drift = self.drift[:, own]
        pace = np.minimum(self.paces[own], self.longest(own))
        clocks = np.minimum(self.clocks[own] + pace, end)
        h = clocks - self.clocks[own]
        draws = self.random.standard_normal(self.places.shape)[:, self.streams[own]]
        guess = before + drift * h + np.sqrt(2 * np.maximum(self.viscosity[:, own], 0) * h) * draws
        change = self.guide(self.points(clocks, guess), own)[1].drift - drift
        after = guess + change * h / 2
        values, motion, residuals = self.guide(reached := self.points(clocks, after), own)
        self.steps_left -= 1
        is_kept = np.isfinite(residuals) & (self._away(after).max(axis=0) < _GONE)
        self.has_run_off[own[~is_kept]] = True
        moved, changed = (np.linalg.norm(part / self.lengths, axis=0) for part in (guess - before, change))
        self.paces[own] = np.fmin(_GROWTH * pace, np.maximum(_OF_CHANGE * moved / changed, _FIRST_STEP * pace))
        own = own[is_kept]
        h = h[is_kept]
        moved = moved[is_kept]
        spans = self.weights[own] * (-np.expm1(-self.discount * h) / self.discount if self.discount else h)
        self.gaps[own] += spans * (self.residuals[own] + residuals[is_kept]) / 2
        self.visits.append(Visits(reached[is_kept], spans, self.weights[own] * moved, own))
        self.weights[own] *= np.exp(-self.discount * h)
        self.clocks[own] = clocks[is_kept]
        self.values[own] = values[is_kept]
        self.residuals[own] = residuals[is_kept]
        self.places[:, own] = after[:, is_kept]
        self.drift[:, own] = motion.drift[:, is_kept]
        self.viscosity[:, own] = motion.viscosity[:, is_kept]


@np.errstate(all="ignore")
def walk(solution: SparseSolution, starts: Array, streams: Array, random: Generator) -> Walk:
    """From `starts` (count, axes)."""
    walkers = Walkers(solution.problem, lambda points, _: solution.assessed(points), starts, streams, random)
    values = walkers.values.copy()
    level, doubts, is_over = _to_horizon(walkers, solution) if solution.problem.timed else _for_ever(walkers)
    if not is_quadratic(solution.problem):
        # Dynkin's formula also holds for a u that only promises ever more, ever later. So whatever it still promises to
        # one who ran off, or never settled, must have been discounted away.
        if_run_off = np.abs(walkers.values - values) + values.std()
        unsettled = 0.0 if is_over else np.maximum(np.abs(walkers.values - values.mean()) - np.ptp(values), 0)
        doubts += walkers.weights * np.where(walkers.has_run_off, if_run_off, unsettled)
    visits = Visits(*map(np.concatenate, zip(*walkers.visits, strict=True)))
    return Walk(values, walkers.costs, walkers.gaps, doubts, level, walkers.has_run_off, visits)


def _to_horizon(walkers: Walkers, solution: SparseSolution) -> tuple[Array, Array, bool]:
    """The error of lambda; what the residual may yet add where the steps ran out; and whether the walk is over."""
    problem = walkers.problem
    horizon = walkers.problem.axes[0].high
    walkers.walk_until(horizon)
    ends = walkers.points(np.full(len(walkers.clocks), horizon), walkers.places)
    missed = problem.populations[0].terminal_cost.at(problem.axes, ends) - solution.at("u", ends)
    walkers.gaps += np.where(walkers.has_run_off, 0.0, walkers.weights * missed)
    return 0 * missed, walkers.weights * np.abs(walkers.residuals) * (horizon - walkers.clocks), True


def _for_ever(walkers: Walkers) -> tuple[Array, Array, bool]:
    """The same. Once they have settled, the residual is taken to stay at its mean over the last doubling."""
    discount = walkers.discount
    spread = np.std(walkers.values)
    everyone = np.arange(len(walkers.clocks))
    last = _DISCOUNTED / discount if discount else np.inf
    end = min(_FIRST_SPAN * float(np.nanmedian(walkers.longest(everyone))), last / 2**_DOUBLINGS)
    end = end if end < np.inf else 1.0
    is_settled = False
    for doubling in range(_MOST_DOUBLINGS):
        values, gaps, weights, clocks = (
            a.copy() for a in (walkers.values, walkers.gaps, walkers.weights, walkers.clocks)
        )
        if not walkers.walk_until(end) or (is_on := ~walkers.has_run_off).sum() < 2:
            break
        change = (walkers.values - values)[is_on]
        is_settled = abs(change.mean()) <= 2 * change.std() / len(change) ** 0.5 + _SETTLED * spread
        is_settled &= doubling >= _DOUBLINGS and np.ptp(walkers.values[is_on]) <= _GONE * spread
        if is_settled or end >= last:
            break
        end = min(2 * end, last)
    spans = (weights - walkers.weights) / discount if discount else walkers.clocks - clocks
    late = np.where(spans > 0, (walkers.gaps - gaps) / spans, walkers.residuals)
    if is_noisy(walkers.problem) and (is_on := ~walkers.has_run_off).any():  # noise makes each forget its start
        late = np.full(len(late), late[is_on].mean())
    late[walkers.has_run_off] = 0.0
    rest = walkers.weights / discount if discount else -walkers.clocks
    walkers.gaps += rest * late
    walkers.visits.append(Visits(walkers.places.T, np.abs(rest), np.zeros(len(rest)), everyone))
    level = np.zeros(len(late)) if discount else late
    doubts = np.zeros(len(late)) if is_settled else np.abs(rest * walkers.residuals)
    return level, doubts, bool(is_settled)
