"""Agents who each keep their own clock, and step by the Euler-Maruyama method with Heun's correction:

    X_(n+1) = X_n + b_n h_n + (b_n - b_(n-1)) h_(n-1) / 2 + sqrt(2 viscosity_n h_n) N(0, 1).

The correction is made one step late, so that the policy is asked once a step. With a constant viscosity the weak order
is 2 (Kloeden and Platen, 1992, section 15.1). An agent switches when its rates have added up to an exponential draw.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array
from gppi_cli.simulation.motion import Meter, Motion, motion_at
from gppi_cli.simulation.steps import StepRule
from gppi_cli.simulation.walls import GOES_ON, STOPS, Landing, Walls

# Nothing is known of how the motion changes before the first step, which is this share of the longest.
_FIRST_STEP = 0.25
# A switch that is due within this much of the added rates happens now.
_DUE = 1e-3
# An agent this many lengths of an axis away has gone to infinity.
_GONE = 1e9


class Agents(NamedTuple):
    """One row for each. They walk until their `clocks` show `ends`.

    `paces` limit their next steps, `fuses` are what their rates must add up to before they switch, and `owed` holds
    the corrections (agents, 2, space axes) to the mean and the variance of their last steps.
    """

    ids: Array
    populations: Array
    points: Array
    clocks: Array
    ends: Array
    paces: Array
    fuses: Array
    owed: Array
    motion: Motion

    def rows(self, chosen: Array) -> "Agents":
        return Agents._make([*(part[chosen] for part in self[:-1]), Motion(*(part[chosen] for part in self.motion))])


def joined(groups: Sequence[Agents]) -> Agents:
    def stacked(rows: Sequence[Any]) -> list[Array]:
        return [np.concatenate(column) for column in zip(*rows, strict=True)]

    return Agents._make([*stacked([one[:-1] for one in groups]), Motion(*stacked([one.motion for one in groups]))])


class Step(NamedTuple):
    """`reached` is the motion at its end, before any switch. The noise was `deviations` times the standard `draws`."""

    agents: Agents
    fates: Array
    reached: Motion
    deviations: Array
    draws: Array


class Walker:
    def __init__(self, solution: Solution, random: Generator, fineness: float, meter: Meter | None = None) -> None:
        self.solution, self.problem, self.random, self.meter = solution, solution.problem, random, meter
        self.walls = [Walls(solution, index) for index in range(len(self.problem.populations))]
        self.rule = StepRule(solution, self.walls, fineness)

    def placed(self, populations: Array, points: Array, clocks: Array) -> Agents:
        """At least one agent, numbered from 0, with no end to their walk."""
        count, motion = len(points), motion_at(self.solution, populations, points, self.meter)
        paces, fuses = _FIRST_STEP * self.rule.longest(populations, points, motion), self.random.exponential(size=count)
        owed = np.zeros((count, 2, len(self.problem.space)))
        return Agents(np.arange(count), populations, points, clocks, np.full(count, np.inf), paces, fuses, owed, motion)

    def usual_step(self, agents: Agents) -> float:
        """The median of the longest steps of agents who have just been placed. A switch ends one too."""
        return float(np.median(np.minimum(agents.paces / _FIRST_STEP, 1 / agents.motion.rates.sum(axis=1))))

    def step(self, agents: Agents, longest: Array | float = np.inf) -> Step:
        """One for each agent, whose end must be finite."""
        timed, before = self.problem.timed, agents.motion
        due = agents.fuses / (before.rates.sum(axis=1) + 1e-300)
        paces = np.minimum(agents.paces, self.rule.longest(agents.populations, agents.points, before))
        # A step too short for the clock to show would never end the walk.
        clocks = agents.clocks + np.maximum(np.minimum(np.minimum(paces, due), longest), np.spacing(agents.ends))
        clocks = np.minimum(clocks, np.minimum(agents.ends, self.rule.next_cut(agents.clocks)))
        steps = clocks - agents.clocks
        variances = np.maximum(2 * before.viscosity * steps[:, None] + agents.owed[:, 1], 0)
        deviations, draws = np.sqrt(variances), self.random.standard_normal(variances.shape)
        moves = before.drift * steps[:, None] + agents.owed[:, 0] + deviations * draws
        ends = np.column_stack([clocks] * timed + [agents.points[:, timed:] + moves])
        points, shares, fates = self._landing(agents, ends, np.column_stack([0 * clocks] * timed + [variances]))
        clocks = np.where(shares < 1, agents.clocks + shares * steps, clocks)
        steps, after = shares * steps, motion_at(self.solution, agents.populations, points, self.meter)
        owed = np.stack([(after.drift - before.drift) / 2, after.viscosity - before.viscosity], axis=1)
        moved = agents._replace(
            points=points,
            clocks=clocks,
            paces=self.rule.paces(np.where(np.isfinite(agents.paces), agents.paces, steps), steps, before, after),
            fuses=agents.fuses - (before.rates + after.rates).sum(axis=1) * steps / 2,
            owed=owed * steps[:, None, None],
            motion=after,
        )
        return Step(self._switched(moved, before.rates + after.rates), fates, after, deviations, draws)

    def _landing(self, agents: Agents, ends: Array, variances: Array) -> Landing:
        landing = Landing(ends, np.ones(len(ends)), np.full(len(ends), GOES_ON))
        for index, walls in enumerate(self.walls):
            if len(own := np.flatnonzero(agents.populations == index)):
                found = walls.landing(agents.points[own], ends[own], variances[own], self.random)
                landing.points[own], landing.shares[own], landing.fates[own] = found
        away = np.abs(landing.points[:, self.problem.timed :] - self.rule.middles) / self.rule.lengths
        landing.fates[away.max(axis=1) > _GONE] = STOPS
        return landing

    def _switched(self, agents: Agents, rates: Array) -> Agents:
        due = np.flatnonzero((agents.fuses < _DUE) & rates.any(axis=1))
        if not len(due):
            return agents
        sums, populations = np.cumsum(rates[due], axis=1), agents.populations.copy()
        targets = np.argmax(sums > self.random.random((len(due), 1)) * sums[:, -1:], axis=1)
        blocked = np.array([one.blocks(self.problem.axes, agents.points[due]) for one in self.problem.populations])
        populations[due] = np.where(blocked[targets, np.arange(len(due))], populations[due], targets)
        agents.fuses[due] = self.random.exponential(size=len(due))
        motion = Motion(*(part.copy() for part in agents.motion))
        fresh = motion_at(self.solution, populations[due], agents.points[due], self.meter)
        for whole, part in zip(motion, fresh, strict=True):
            whole[due] = part
        return agents._replace(populations=populations, motion=motion)

    def walked(self, agents: Agents, most_steps: float = np.inf) -> Agents:
        """Those who are still there at their ends, or after so many steps, in the order of their numbers."""
        done, taken = [], 0
        while (is_late := agents.clocks < agents.ends).any() and taken < most_steps:
            if not is_late.all():
                done.append(agents.rows(~is_late))
                agents = agents.rows(is_late)
            step, taken = self.step(agents), taken + 1
            agents = step.agents.rows(step.fates == GOES_ON)
        agents = joined([*done, agents])
        return agents.rows(np.argsort(agents.ids))
