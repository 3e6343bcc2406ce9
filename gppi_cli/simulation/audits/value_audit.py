"""The audit of u, by Dynkin's formula: for an agent who follows the policy, and any stopping time s,

    u(X_0) = E[ integral to s of exp(-discount t) (cost - lambda) dt + exp(-discount s) u(X_s) ],

where the spec's own cost takes the place of u(X_s) for one who exits, arrives, stops or reaches the horizon. Here s is
the end of a fixed number of steps. The noise's own part of each change of u, to second order, has mean 0 and is taken
off as a control variate (Glasserman, 2004, section 4.1). Agents start in cohorts, so that errors of opposite sign do
not cancel. An opponent follows its policy too.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.margins import open_sides
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import MESH_AXES, Array, PerAxis, at_times, corners, place_of
from gppi_cli.numerics.rounding import TINY
from gppi_cli.simulation.audits.costs import Costs, least_value
from gppi_cli.simulation.audits.gaps import Gap, confirmed, worst
from gppi_cli.simulation.motion import cell_widths
from gppi_cli.simulation.narrow_features import narrowest
from gppi_cli.simulation.steps import time_for
from gppi_cli.simulation.walker import Agents, Step, Walker
from gppi_cli.simulation.walls import ARRIVES, GOES_ON, VANISHES, sticky_sides

# The agents of one look, which the compiled policy takes in one call.
_AGENTS = 1024
# The fewest of a cohort that give it a mean.
_FEWEST = 16
# Their steps at a fineness of 1, which carry them over about a sixth of an axis by noise.
_STEPS = 16
# Cohorts along each axis, by the number of axes.
_COHORTS = PerAxis({1: 8, 2: 3, 3: 2, 4: 2})
# The most that start at narrow features, the narrowest first.
_AT_FEATURES = 6
# Heun's correction leaves at most about this share of itself as a bias, at a fineness of 1.
_LEFT_BY_HEUN = 0.1
# No walk lasts longer than it takes the discount to fall by the factor e.
_DISCOUNTED = 1.0
# The relative error of a sum of values of u, from rounding and from the tolerance of a solve.
_ROUNDING = 1e-12
# A u that is 0 but for rounding has no size. It is taken to vary by this share of the viscosity, which moves no agent.
_OF_VISCOSITY = 1e-3
# A walk ends beyond an open side, or this share of an axis short of the end of all that was solved, or of a
# constraint that switches noise off.
_CLEAR = 0.02
# A step toward that end reaches this share of the way.
_OF_ROOM = 0.25
# Slopes of u are differences over at least this share of an axis.
_LEAST_SPACING = 1e-6


@dataclass(frozen=True)
class Cohort:
    """Agents of one population who start evenly in a box."""

    index: int
    low: Array
    high: Array


def value_gap(solution: Solution, estimate: float, random: Generator) -> Gap | None:
    audit = _ValueAudit(solution, estimate, random)
    gaps = [confirmed(audit.cohorts(), audit.look), *audit.below_bounds()]
    return worst([gap for gap in gaps if gap])


class _ValueAudit:
    """Agents walk for `duration`, within the box `inner` (2, axes).

    The relative `estimate` allows for an error of that share of `u_spread` in u, and of `rate_spread` in the costs.
    """

    def __init__(self, solution: Solution, estimate: float, random: Generator) -> None:
        self.solution, self.problem, self.estimate, self.random = solution, solution.problem, estimate, random
        self.costs = Costs(solution, estimate)
        problem = solution.problem
        self.low, self.high = corners(problem.shown)
        self.inner = np.array([self.low, self.high])
        self.edges = open_sides(problem) + sticky_sides(problem)
        # A sparse series holds wherever agents go, and in many axes they soon leave the box.
        if isinstance(solution, SparseSolution):
            self.edges = []
            self.inner[:, problem.timed :] = [[-np.inf], [np.inf]]
        for side in self.edges:
            column = problem.timed + side.axis
            end = int(side.outward > 0)
            clear = side.end(problem.space) - side.outward * _CLEAR * problem.shown[column].length
            self.inner[end, column] = np.clip(clear, self.low[column], self.high[column])
        self.discounts = np.array([one.discount for one in problem.populations])
        decay = np.max([one.decay for one in problem.populations])
        wholes = [Cohort(index, self.low, self.high) for index in range(len(problem.populations))]
        walker = Walker(solution, random, 1.0, self.costs.meter)
        sample, _ = self._placed(walker, wholes)
        self.sample = sample
        u, paid, _ = sample.motion.readings.T
        # The estimate is a share of how much u and the costs vary, which no constant in a cost changes.
        elsewhere = at_times(problem.timed, sample.clocks, random.permutation(sample.points[:, problem.timed :]))
        self.u_spread = _spread(u - self.costs.values(sample.populations, elsewhere))
        self.u_spread += _OF_VISCOSITY * float(sample.motion.viscosity.mean())
        # Those who switch compare the values of populations, so that u is solved to a share of their difference.
        if any(len(group.members) > 1 for group in problem.groups):
            self.u_spread += _spread(u - self.costs.values(random.permutation(sample.populations), sample.points))
        self.rate_spread = _spread(paid)
        if problem.timed:
            self.rate_spread += decay * _spread(u)
        usual = min(_STEPS * walker.usual_step(sample), _DISCOUNTED / decay)
        self.duration = usual if np.isfinite(usual) else 1.0

    def cohorts(self) -> list[Cohort]:
        boxes = self._tiles() + [(low, high) for low, high in narrowest(self.problem, _AT_FEATURES)]
        return [Cohort(index, *box) for index in range(len(self.problem.populations)) for box in boxes]

    def _tiles(self) -> list[tuple[Array, Array]]:
        """In many axes: the box halved along each in turn, and its middle, which even points never come near."""
        low, high = self.low, self.high
        count = _COHORTS[len(self.problem.axes)]
        if len(self.problem.space) > MESH_AXES:
            cuts = np.diag(high - low) / 2
            quarter = (high - low) / 4
            return [
                *((low, high - cut) for cut in cuts),
                *((low + cut, high) for cut in cuts),
                (low + quarter, high - quarter),
            ]
        size = (high - low) / count
        starts = (low + size * steps for steps in itertools.product(range(count), repeat=len(low)))
        return [(start, start + size) for start in starts]

    def _placed(self, walker: Walker, cohorts: Sequence[Cohort]) -> tuple[Agents, Array]:
        """Agents who have a run before them that costs finitely much, and the number of each one's cohort."""
        problem = self.problem
        members = np.repeat(np.arange(len(cohorts)), max(_AGENTS // len(cohorts), 2 * _FEWEST))
        populations = np.array([cohort.index for cohort in cohorts])[members]
        low = np.array([cohort.low for cohort in cohorts])[members]
        high = np.array([cohort.high for cohort in cohorts])[members]
        points = np.clip(self.random.uniform(low, high), *self.inner)
        blocked = np.array([one.has_no_run(problem.axes, points) for one in problem.populations])
        is_free = ~blocked[populations, np.arange(len(points))] & ~np.isposinf(self.costs.values(populations, points))
        if not is_free.any():  # a walker places at least one agent
            is_free[0] = True
        clocks = points[is_free, 0] if problem.timed else np.zeros(is_free.sum())
        return walker.placed(populations[is_free], points[is_free], clocks), members[is_free]

    def look(self, cohorts: Sequence[Cohort], fineness: float) -> list[list[Gap]]:
        walker = Walker(self.solution, self.random, fineness, self.costs.meter)
        agents, members = self._placed(walker, cohorts)
        gaps, allowances = self._walk(walker, agents, fineness)
        found = []
        for k, cohort in enumerate(cohorts):
            own = gaps[members == k]
            words = f"agents who start {self._where(cohort)} pay {{}} than {self._name(cohort)} says"
            if len(own) < _FEWEST:
                found.append([Gap(np.nan, np.nan, np.nan, words)])
            else:
                sampling = own.std(ddof=1) / len(own) ** 0.5
                found.append([Gap(own.mean(), sampling, allowances[members == k].mean(), words)])
        return found

    def _walk(self, walker: Walker, agents: Agents, fineness: float) -> tuple[Array, Array]:
        """For each agent, what it pays beyond u, and how much of that the steps and the estimate may explain."""
        problem = self.problem
        count = len(agents.ids)
        most = round(_STEPS / fineness**2)
        ends = np.minimum(agents.clocks + self.duration, self.high[0] if problem.timed else np.inf)
        agents = agents._replace(ends=ends)
        gaps = np.zeros(count)
        weights = np.ones(count)
        allowances = self._unsure(agents.populations, agents.points)
        last_points = agents.points.copy()
        last_populations = agents.populations.copy()
        last_biases = np.zeros(count)
        has_arrived = np.zeros(count, dtype=bool)
        for _ in range(most):
            if not len(ids := agents.ids):
                break
            step = walker.step(agents, np.minimum(2 * self.duration / most, self._before_edge(agents)))
            gap, bias, uncertainty = self._of_step(agents, step)
            # Where a formula has no value, the walk ends before the step.
            is_known = np.isfinite(gap + bias + uncertainty)
            gaps[ids] += weights[ids] * np.where(is_known, gap, 0)
            allowances[ids] += weights[ids] * np.where(is_known, _LEFT_BY_HEUN * fineness * bias + uncertainty, 0)
            weights[ids] *= np.exp(-self.discounts[agents.populations] * (step.agents.clocks - agents.clocks))
            last_points[ids], last_populations[ids] = step.ends, agents.populations
            has_arrived[ids] = step.fates == ARRIVES
            last_biases[ids] = np.where(is_known, bias, 0)
            agents = step.agents
            is_shown = np.all((self.inner[0] <= agents.points) & (agents.points <= self.inner[1]), axis=1)
            agents = agents.rows(is_known & is_shown & (step.fates == GOES_ON) & (agents.clocks < agents.ends))
        # The correction of the last step is never made. What a target costs is known exactly.
        unsure = np.where(has_arrived, 0.0, self._unsure(last_populations, last_points))
        return gaps, allowances + weights * (last_biases + unsure)

    def _before_edge(self, agents: Agents) -> Array:
        """The longest steps that do not leave the box on which u was solved."""
        problem, motion = self.problem, agents.motion
        longest = np.full(len(agents.ids), np.inf)
        for side in self.edges:
            own = [side.axis]
            room = np.abs(side.end(problem.space) - agents.points[:, problem.timed :][:, own])
            longest = np.minimum(longest, time_for(_OF_ROOM * room, motion.drift[:, own], motion.viscosity[:, own]))
        return longest

    def _of_step(self, agents: Agents, step: Step) -> tuple[Array, Array, Array]:
        """What each pays beyond u in a step; the size of Heun's correction to that; and the estimate's part of it."""
        timed = self.problem.timed
        before, after = agents.motion, step.reached
        steps = step.agents.clocks - agents.clocks
        u, paid, uncertainty = before.readings.T
        u_after, paid_after, _ = after.readings.T.copy()
        fates = np.where(step.fates == VANISHES, GOES_ON, step.fates)  # the payments hold what events bring
        has_ended = (fates != GOES_ON) | (timed & (step.agents.clocks >= self.high[0]))
        for index, fate in np.unique(np.column_stack([agents.populations, fates])[has_ended], axis=0):
            own = has_ended & (agents.populations == index) & (fates == fate)
            u_after[own] = self.costs.final(index, fate, step.ends[own])
        decay = self.discounts[agents.populations] * steps
        span = steps * np.where(decay > 0, -np.expm1(-decay) / (decay + TINY), 1.0)
        spacings = np.maximum(step.deviations, np.abs(before.drift) * steps[:, None])
        spacings = np.maximum(spacings, _LEAST_SPACING * self.costs.lengths[timed:])
        slopes, curvatures = self.costs.differences(agents.populations, agents.points, u, spacings)
        noise = slopes * step.deviations * step.draws + curvatures * step.deviations**2 * (step.draws**2 - 1) / 2
        gap = np.exp(-decay) * (u_after + step.paid - noise.sum(axis=1)) - u + span * (paid + paid_after) / 2
        of_mean, of_variance = step.agents.corrections[:, 0], step.agents.corrections[:, 1]
        corrections = np.abs(slopes * of_mean) + np.abs(curvatures * of_variance) / 2
        bias = span * np.abs(paid_after - paid) / 2 + corrections.sum(axis=1)
        sizes = np.abs(u) + span * np.abs(self.costs.levels).max()
        return gap, bias, span * (uncertainty + self.estimate * self.rate_spread) + _ROUNDING * sizes

    def _unsure(self, populations: Array, points: Array) -> Array:
        """How far off u may be at points: by the estimate, and between cells by its second differences."""
        unsure = np.full(len(points), self.estimate * self.u_spread)
        widths = cell_widths(self.solution, points)
        if widths.any():
            # Beyond the centre of its last cell u is a straight line, which would hide the bend.
            u = self.costs.values(populations, points)
            spacings = 1.5 * widths
            unsure += np.nansum(np.abs(self.costs.differences(populations, points, u, spacings)[1]) * widths**2, axis=1)
        return unsure

    def below_bounds(self) -> list[Gap]:
        """With open sides and no horizon, the equation has exact solutions that are no agent's cost.

        Such a one keeps Dynkin's formula by promising ever more, ever later. It is below the least that can be paid.
        """
        problem, sample = self.problem, self.sample
        if problem.timed or not open_sides(problem):
            return []
        gaps = []
        for index in range(len(problem.populations)):
            if not len(own := np.flatnonzero(sample.populations == index)):
                continue
            if level := problem.group_of(index).level:
                name = level
                value = self.costs.levels[index]
                unsure = self.estimate * self.rate_spread
                where = "per unit of time"
            else:
                lowest = own[[np.argmin(sample.motion.readings[own, 0])]]
                name = problem.populations[index].u
                value = sample.motion.readings[lowest[0], 0]
                unsure = self._unsure(sample.populations[lowest], sample.points[lowest])[0]
                if self.discounts[index]:
                    unsure += self.estimate * self.rate_spread / self.discounts[index]
                where = "from " + place_of(problem.axes, sample.points[lowest[0]])
            words = f"{where}, the least that any agent can pay is {{}} than {name} says"
            gaps.append(Gap(max(least_value(problem, index) - value, 0.0), 0.0, unsure + _ROUNDING * abs(value), words))
        return gaps

    def _name(self, cohort: Cohort) -> str:
        u = self.problem.populations[cohort.index].u
        level = self.problem.group_of(cohort.index).level
        return f"{u} with {level}" if level else u

    def _where(self, cohort: Cohort) -> str:
        ranges = zip(self.problem.shown, cohort.low, cohort.high, strict=True)
        named = [(axis, low, high) for axis, low, high in ranges if not np.isclose(high - low, axis.length, atol=0)]
        return "at " + ", ".join(f"{axis.name} in [{low:.4g}, {high:.4g}]" for axis, low, high in named)


def _spread(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.std()) if len(known) else 0.0
