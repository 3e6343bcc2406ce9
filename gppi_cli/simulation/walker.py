"""Agents who each keep their own clock, and step by the Euler-Maruyama method with Heun's correction:

    X_(n+1) = X_n + b_n h_n + (b_n - b_(n-1)) h_(n-1) / 2 + sqrt(2 viscosity_n h_n) N(0, 1).

The correction is made one step late, so that the policy is asked once a step. With a constant viscosity the weak order
is 2 (Kloeden and Platen, 1992, section 15.1). An event happens when the rates have added up to an exponential draw.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, at_times
from gppi_cli.numerics.iteration.packing import concatenated
from gppi_cli.numerics.rounding import TINY
from gppi_cli.simulation.events import after_event
from gppi_cli.simulation.motion import Meter, Motion, correlated_pairs, events_of, motion_at
from gppi_cli.simulation.steps import StepRule
from gppi_cli.simulation.walls import GOES_ON, STOPS, VANISHES, Landing, Walls

# Nothing is known of how the motion changes before the first step, which is this share of the longest.
_FIRST_STEP = 0.25
# An event that is due within this much of the added rates happens now.
_DUE = 1e-3
# An agent this many lengths of an axis away has gone to infinity.
_GONE = 1e9


class Agents(NamedTuple):
    """One row for each. They walk until their `clocks` show `ends`.

    `step_limits` bound their next steps, `hazards_left` are what their rates must still add up to before an event,
    and `corrections` (agents, 2, space axes) are Heun's, to the mean and the variance of their last steps.
    """

    ids: Array
    populations: Array
    points: Array
    clocks: Array
    ends: Array
    step_limits: Array
    hazards_left: Array
    corrections: Array
    motion: Motion

    def rows(self, chosen: Array) -> "Agents":
        return Agents._make([*(part[chosen] for part in self[:-1]), Motion(*(part[chosen] for part in self.motion))])


def joined(groups: Sequence[Agents]) -> Agents:
    motion = Motion(*concatenated(one.motion for one in groups))
    arrays: list[Any] = [one[:-1] for one in groups]
    return Agents._make([*concatenated(arrays), motion])


class Step(NamedTuple):
    """`reached` is the motion at its `ends`, before any event. The noise was `deviations` times the standard `draws`.

    `paid` is the cost of the pushes of singular controls.
    """

    agents: Agents
    fates: Array
    reached: Motion
    deviations: Array
    draws: Array
    paid: Array
    ends: Array


class Walker:
    """Moves agents under the policy of a solution. The reach of a step shrinks in proportion to `fineness`."""

    def __init__(self, solution: Solution, random: Generator, fineness: float, meter: Meter | None = None) -> None:
        self.solution, self.problem, self.random, self.meter = solution, solution.problem, random, meter
        self.walls = [Walls(solution, index) for index in range(len(self.problem.populations))]
        self.rule = StepRule(solution, self.walls, fineness)

    def placed(self, populations: Array, points: Array, clocks: Array) -> Agents:
        """At least one agent, numbered from 0, with no end to their walk."""
        count = len(points)
        motion = motion_at(self.solution, populations, points, self.meter)
        step_limits = _FIRST_STEP * self.rule.longest(populations, points, motion)
        hazards_left = self.random.exponential(size=count)
        corrections = np.zeros((count, 2, len(self.problem.space)))
        return Agents(
            np.arange(count),
            populations,
            points,
            clocks,
            np.full(count, np.inf),
            step_limits,
            hazards_left,
            corrections,
            motion,
        )

    def usual_step(self, agents: Agents) -> float:
        """The median of the longest steps of agents who have just been placed. An event ends one too."""
        return float(np.median(np.minimum(agents.step_limits / _FIRST_STEP, 1 / agents.motion.rates.sum(axis=1))))

    def step(self, agents: Agents, longest: Array | float = np.inf) -> Step:
        """One for each agent, whose end must be finite."""
        timed, before = self.problem.timed, agents.motion
        due = agents.hazards_left / (before.rates.sum(axis=1) + TINY)
        for index, walls in enumerate(self.walls):
            if walls.pushes:  # one who starts where a singular control acts does not wait
                due[(agents.populations == index) & walls.pushes.acting.holds(agents.points)] = 0.0
        step_limits = np.minimum(agents.step_limits, self.rule.longest(agents.populations, agents.points, before))
        # A step too short for the clock to show would never end the walk.
        clocks = agents.clocks + np.maximum(np.minimum(np.minimum(step_limits, due), longest), np.spacing(agents.ends))
        clocks = np.minimum(clocks, np.minimum(agents.ends, self.rule.next_cut(agents.clocks)))
        steps = clocks - agents.clocks
        variances = np.maximum(2 * before.viscosity * steps[:, None] + agents.corrections[:, 1], 0)
        deviations, draws = np.sqrt(variances), self._draws(before)
        moves = before.drift * steps[:, None] + agents.corrections[:, 0] + deviations * draws
        ends = at_times(timed, clocks, agents.points[:, timed:] + moves)
        points, shares, fates, paid = self._landing(agents, ends, at_times(timed, np.zeros_like(clocks), variances))
        clocks = np.where(shares < 1, agents.clocks + shares * steps, clocks)
        steps = shares * steps
        after = motion_at(self.solution, agents.populations, points, self.meter)
        corrections = np.stack([(after.drift - before.drift) / 2, after.viscosity - before.viscosity], axis=1)
        limits_before = np.where(np.isfinite(agents.step_limits), agents.step_limits, steps)
        moved = agents._replace(
            points=points,
            clocks=clocks,
            step_limits=self.rule.next_limits(limits_before, steps, before, after),
            hazards_left=agents.hazards_left - (before.rates + after.rates).sum(axis=1) * steps / 2,
            corrections=corrections * steps[:, None, None],
            motion=after,
        )
        moved, is_gone = self._after_events(moved, (before.rates + after.rates) * (fates == GOES_ON)[:, None])
        return Step(moved, np.where(is_gone, VANISHES, fates), after, deviations, draws, paid, points)

    def _draws(self, motion: Motion) -> Array:
        """Standard normal ones along each axis, with the correlations of the motion."""
        draws = self.random.standard_normal(motion.viscosity.shape)
        pairs = correlated_pairs(self.problem)
        if not pairs:
            return draws
        matrices = np.tile(np.eye(draws.shape[1]), (len(draws), 1, 1))
        roots = np.sqrt(motion.viscosity)
        for (i, j), covariance in zip(pairs, motion.covariance.T, strict=True):
            matrices[:, i, j] = matrices[:, j, i] = np.clip(covariance / (roots[:, i] * roots[:, j] + TINY), -1, 1)
        squares, vectors = np.linalg.eigh(matrices)
        return np.asarray(np.einsum("nik,nk->ni", vectors, np.sqrt(np.maximum(squares, 0)) * draws))

    def _landing(self, agents: Agents, ends: Array, variances: Array) -> Landing:
        landing = Landing(ends, np.ones(len(ends)), np.full(len(ends), GOES_ON), np.zeros(len(ends)))
        for index, walls in enumerate(self.walls):
            if len(own := np.flatnonzero(agents.populations == index)):
                found = walls.landing(agents.points[own], ends[own], variances[own], self.random)
                for whole, part in zip(landing, found, strict=True):
                    whole[own] = part
        away = np.abs(landing.points[:, self.problem.timed :] - self.rule.middles) / self.rule.lengths
        landing.fates[away.max(axis=1) > _GONE] = STOPS
        return landing

    def _after_events(self, agents: Agents, rates: Array) -> tuple[Agents, Array]:
        """With those that are due, each chosen in proportion to its rate; and whom they have taken away."""
        due = np.flatnonzero((agents.hazards_left < _DUE) & rates.any(axis=1))
        is_gone = np.zeros(len(rates), dtype=bool)
        if not len(due):
            return agents, is_gone
        sums = np.cumsum(rates[due], axis=1)
        populations = agents.populations.copy()
        points = agents.points.copy()
        chosen = np.argmax(sums > self.random.random((len(due), 1)) * sums[:, -1:], axis=1)
        for index, number in np.unique(np.column_stack([agents.populations[due], chosen]), axis=0):
            own = due[(agents.populations[due] == index) & (chosen == number)]
            term = events_of(self.problem, index)[number]
            populations[own], points[own], is_gone[own] = after_event(
                self.problem, index, term, points[own], self.random
            )
        agents.hazards_left[due] = self.random.exponential(size=len(due))
        motion = Motion(*(part.copy() for part in agents.motion))
        fresh = motion_at(self.solution, populations[due], points[due], self.meter)
        for whole, part in zip(motion, fresh, strict=True):
            whole[due] = part
        return agents._replace(populations=populations, points=points, motion=motion), is_gone

    def walked(self, agents: Agents, most_steps: float = np.inf) -> Agents:
        """Those who are still there at their ends, or after so many steps, in the order of their numbers."""
        done = []
        taken = 0
        while (is_late := agents.clocks < agents.ends).any() and taken < most_steps:
            if not is_late.all():
                done.append(agents.rows(~is_late))
                agents = agents.rows(is_late)
            step = self.step(agents)
            taken += 1
            agents = step.agents.rows(step.fates == GOES_ON)
        agents = joined([*done, agents])
        return agents.rows(np.argsort(agents.ids))
