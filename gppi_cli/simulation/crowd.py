"""Agents who move by the stored policy, in Euler-Maruyama steps that are short enough for it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.model.solution import Solution
from gppi_cli.model.terms import Switching
from gppi_cli.numerics.axes import Array
from gppi_cli.simulation.places import Boxes
from gppi_cli.simulation.walls import through_walls

# Within a step, noise carries nearly all agents (this quantile) over at most the first share of an axis, and the drift
# over the second share of the crowd's own spread; and at most the third share of them switch.
_NEARLY_ALL, _BY_NOISE, _BY_DRIFT, _SWITCHING = 0.95, 0.02, 0.02, 0.05
# The most steps between two rows of the table.
_MAX_STEPS = 2000
# Without --dt, a stationary result is sampled once in this many of its steps.
_STEPS_PER_ROW = 2
# The inflow is added up at this many times.
_INFLOW_TIMES = 50


@dataclass(frozen=True)
class Snapshot:
    """`points` are (agents, space axes), and `populations` their numbers."""

    time: float
    ids: Array
    populations: Array
    points: Array


class Crowd:
    """`count` agents stand for the mass at the start and, with a horizon, for all that arrives before it."""

    def __init__(self, solution: Solution, count: int, seed: int) -> None:
        self.solution, self.problem, self.random = solution, solution.problem, np.random.default_rng(seed)
        self.boxes, self.time = Boxes(solution), 0.0
        masses, problem = self.boxes.masses(), self.problem
        self.has_inflow = any(one.inflow for one in problem.populations)
        later = 0.0
        if problem.timed and self.has_inflow:
            times = problem.axes[0].high * (np.arange(_INFLOW_TIMES) + 0.5) / _INFLOW_TIMES
            later = problem.axes[0].high * np.mean([self.boxes.arrivals(time).sum() for time in times])
        if not 0 < masses.sum() + later < math.inf:
            raise InputError("the result holds no agents to simulate")
        self.per_mass = count / (masses.sum() + later)
        self.populations, self.points = self.boxes.drawn(masses, round(self.per_mass * masses.sum()), 0.0, self.random)
        self.ids, self.next_id = np.arange(len(self.points)), len(self.points)
        self.lengths = np.array([axis.length for axis in problem.shown[problem.timed :]])

    def _motion(self) -> tuple[Array, Array, Array]:
        """Each agent's drift and viscosity (agents, space axes), and rates of switching (agents, populations)."""
        problem = self.problem
        drift, viscosity = np.zeros((2, len(self.points), len(problem.space)))
        rates = np.zeros((len(self.points), len(problem.populations)))
        for index, one in enumerate(problem.populations):
            if not (own := self.populations == index).any():
                continue
            points = self.points[own]
            # A margin is all that is known beyond an open side. Without one the solution is exact there.
            ends = np.transpose([(axis.low, axis.high) for axis in problem.axes])
            known = points if problem.axes == problem.shown else np.clip(points, *ends)
            controls = np.nan_to_num(self.solution.controls(index, known))
            values = dict(zip(one.controls.names, controls.T, strict=True))
            if any(formula.names & {variable.name for variable in problem.crowd} for formula in one.moving):
                values |= self.solution.crowd_at(known)
            formulas = [
                part.at(problem.axes, points, **values) for part in (*one.viscosity, *one.drift * (not one.hamiltonian))
            ]
            viscosity[own] = np.maximum(np.column_stack(formulas[: len(one.viscosity)]), 0)
            drift[own] = controls if one.hamiltonian else np.column_stack(formulas[len(one.viscosity) :])
            for switch in (term for term in one.terms if isinstance(term, Switching)):
                is_free = ~problem.populations[switch.target or 0].blocks(problem.axes, points)
                rates[own, switch.target] = switch.rate.at(problem.axes, points) * is_free
        return np.nan_to_num(drift), np.nan_to_num(viscosity), rates

    def _longest_step(self, drift: Array, viscosity: Array, rates: Array) -> float:
        if not len(drift):
            return math.inf
        spread = np.clip(2 * self.points[:, self.problem.timed :].std(axis=0), _BY_NOISE * self.lengths, self.lengths)
        paces = [
            2 * viscosity / (_BY_NOISE * self.lengths) ** 2,
            np.abs(drift) / (_BY_DRIFT * spread),
            rates / _SWITCHING,
        ]
        return 1 / (max(float(np.quantile(pace.max(axis=1), _NEARLY_ALL)) for pace in paces) + 1e-300)

    def natural_interval(self) -> float:
        """A time between rows over which the drift changes little, so that their steps can be fitted."""
        return float(f"{min(_STEPS_PER_ROW * self._longest_step(*self._motion()), 1.0):.1g}")

    def _step(self, left: float, least: float) -> float:
        """Take one step toward a time that is `left` away, and return its length."""
        problem, (drift, viscosity, rates) = self.problem, self._motion()
        step = left / math.ceil(left / np.clip(self._longest_step(drift, viscosity, rates), least, left) - 1e-9)
        variances, stays = 2 * viscosity * step, np.ones(len(self.points), dtype=bool)
        moves = drift * step + np.sqrt(variances) * self.random.standard_normal(drift.shape)
        ends = self.points + np.column_stack([np.full(len(moves), step)] * problem.timed + [moves])
        for index, one in enumerate(problem.populations):
            own = self.populations == index
            ends[own], stays[own] = through_walls(
                problem, one, self.points[own], ends[own], variances[own], self.random
            )
            if one.stopping_cost and own.any():
                stays[own] &= self.solution.at(one.field("stopped"), ends[own]) < 0.5
        total = rates.sum(axis=1, keepdims=True)
        chances = np.cumsum(rates / (total + 1e-300) * -np.expm1(-total * step), axis=1)
        jumps = self.random.random((len(rates), 1)) < chances
        self.populations = np.where(jumps.any(axis=1), jumps.argmax(axis=1), self.populations)[stays]
        self.ids, self.points, self.time = self.ids[stays], ends[stays], self.time + step
        if self.has_inflow:
            self._admit(step)
        return step

    def _admit(self, step: float) -> None:
        arrivals = self.boxes.arrivals(self.time - step / 2)
        count = int(self.random.poisson(self.per_mass * step * arrivals.sum()))
        populations, points = self.boxes.drawn(arrivals, count, self.time, self.random)
        self.ids, self.next_id = np.append(self.ids, self.next_id + np.arange(count)), self.next_id + count
        self.populations, self.points = np.append(self.populations, populations), np.vstack([self.points, points])

    def snapshots(self, steps: int, interval: float) -> Iterator[Snapshot]:
        """At the start and after each interval. Agents beyond an open side go on, but are not shown."""
        timed = self.problem.timed
        for k in range(steps + 1):
            left = interval * bool(k)
            while left > 1e-9 * interval:
                left -= self._step(left, interval / _MAX_STEPS)
            space = zip(self.problem.shown[timed:], self.points[:, timed:].T, strict=True)
            shown = np.all([(axis.low <= x) & (x <= axis.high) for axis, x in space], axis=0)
            yield Snapshot(k * interval, self.ids[shown], self.populations[shown], self.points[shown, timed:])
