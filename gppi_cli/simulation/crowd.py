"""A crowd that follows the stored policy, seen at even times. Its steps do not depend on those times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, from_unit
from gppi_cli.simulation.places import Arrivals, Boxes, edges_of
from gppi_cli.simulation.walker import Walker, joined

# Steps reach half as far as those of the audit's first look, so that their bias hides behind the sampling error of
# some 100,000 agents.
_FINENESS = 0.5
# Without --dt, a stationary result is sampled once in this many steps.
_STEPS_PER_ROW = 2
# The next limits on one step hold for this quantile of the agents.
_NEARLY_ALL = 0.95
# Noise carries them over at most this share of an axis.
_BY_NOISE = 0.02
# The drift carries them over at most this share of the crowd's own spread.
_BY_DRIFT = 0.02
# At most this share of them switch.
_SWITCHING = 0.05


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
        self.problem = solution.problem
        self.random = np.random.default_rng(seed)
        problem = self.problem
        self.walker = Walker(solution, self.random, _FINENESS)
        if isinstance(solution, SparseSolution):  # no boxes can tile it, and agents start evenly
            points = from_unit(problem.shown, self.random.random((count, len(problem.axes))))
            self.arrivals = None
            points[:, : problem.timed] = 0.0
            self.agents = self.walker.placed(np.zeros(count, dtype=int), points, np.zeros(count))
            return
        boxes = Boxes(solution)
        has_inflow = any(one.inflow for one in problem.populations)
        masses = boxes.masses()
        self.arrivals = Arrivals(solution, edges_of(solution)) if has_inflow else None
        later = self.arrivals.mass(0.0, problem.axes[0].high) if problem.timed and self.arrivals else 0.0
        if not 0 < masses.sum() + later < math.inf:
            raise InputError("the result holds no agents to simulate")
        self.per_mass = count / (masses.sum() + later)
        self.next_id = round(self.per_mass * masses.sum())
        # A walker places at least one agent, who is left out again if the game starts empty.
        spread = masses if self.next_id else np.ones(masses.shape)
        populations, points = boxes.drawn(spread, max(self.next_id, 1), 0.0, self.random)
        self.agents = self.walker.placed(populations, points, np.zeros(len(points))).rows(np.arange(self.next_id))

    def natural_interval(self) -> float:
        """A time between rows over which the drift changes little, so that their steps can be fitted."""
        motion, lengths = self.agents.motion, self.walker.rule.lengths
        spread = np.clip(2 * self.agents.points[:, self.problem.timed :].std(axis=0), _BY_NOISE * lengths, lengths)
        frequencies = [
            2 * motion.viscosity / (_BY_NOISE * lengths) ** 2,
            np.abs(motion.drift) / (_BY_DRIFT * spread),
            motion.rates / _SWITCHING,
        ]
        fastest = max(float(np.quantile(one.max(axis=1), _NEARLY_ALL)) for one in frequencies)
        return float(f"{_STEPS_PER_ROW / max(fastest, _STEPS_PER_ROW):.1g}")

    def _advance(self, start: float, end: float) -> None:
        agents = self.agents
        if self.arrivals and (count := int(self.random.poisson(self.per_mass * self.arrivals.mass(start, end)))):
            new = self.walker.placed(*self.arrivals.drawn(start, end, count, self.random))
            agents = joined([agents, new._replace(ids=self.next_id + new.ids)])
            self.next_id += count
        self.agents = self.walker.walked(agents._replace(ends=np.full(len(agents.ids), end)))

    def snapshots(self, steps: int, interval: float) -> Iterator[Snapshot]:
        """At the start and after each interval. Agents beyond an open side go on, but are not shown."""
        timed = self.problem.timed
        for k in range(steps + 1):
            if k:
                self._advance((k - 1) * interval, k * interval)
            ids, populations, points = self.agents[:3]
            space = zip(self.problem.shown[timed:], points[:, timed:].T, strict=True)
            shown = np.all([(axis.low <= x) & (x <= axis.high) for axis, x in space], axis=0)
            yield Snapshot(k * interval, ids[shown], populations[shown], points[shown, timed:])
