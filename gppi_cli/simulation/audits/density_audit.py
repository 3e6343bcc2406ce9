"""The audit of m, by the weak form of the Fokker-Planck equation: for agents drawn from m at the time s,

    integral of f (m(t) - m(s)) = mass E[ f(X_t) - f(X_s) ] + the same for those who arrive in between,

where f counts for nothing once an agent has left. The test functions f are 1, and bumps along each axis where the crowd
is, for each population, within the box shown.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.distance import may_hold_atoms
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, Axis, ByDimension, corners
from gppi_cli.numerics.iteration.packing import concatenated
from gppi_cli.simulation.audits.gaps import Gap, confirmed, worst
from gppi_cli.simulation.motion import motion_at
from gppi_cli.simulation.narrow_features import narrowest
from gppi_cli.simulation.places import Arrivals, Boxes, edges_of
from gppi_cli.simulation.steps import time_for
from gppi_cli.simulation.walker import Walker

# The agents of the first look, which the compiled policy takes in one call.
_AGENTS = 1024
# A second look has so many times as many.
_AGAIN = 3
# A walk lasts as long as so many usual steps.
_STEPS = 8
# An agent who needs more steps than this is left where it is.
_MOST_STEPS = 24
# The same in a close-up, where all take the short steps of a narrow feature.
_MOST_CLOSE_STEPS = 200
# With a horizon, walks start at so many even times, and ahead of at most as many narrow features in time.
_WINDOWS = 4
# The bumps stand at these quantiles of the crowd, and their width is this share of the distance of the outer two.
_QUANTILES = (1 / 8, 3 / 8, 5 / 8, 7 / 8)
_WIDTH = 0.25
# That distance counts as at least so many boxes, since m says nothing of where an atom lies within its own.
_LEAST_SPAN = 12
# Where atoms may form, the estimate speaks only of means over bins. It then counts as this share of an axis, by their
# number, which makes a bump two bins wide.
_ATOMS_SPAN = ByDimension({1: 1 / 8, 2: 1 / 3, 3: 2 / 3})
# The bias of the steps at a fineness of 1, as a share of the mean change of f over an agent's walk.
_BIAS = 0.02
# The most narrow features that get a close-up.
_CLOSE_UPS = 2
# Its agents are drawn out to _AROUND half-widths beyond the feature, from _CLOSE_BOXES boxes.
_AROUND = 3.0
_CLOSE_BOXES = 1024
# They walk over this share of a half-width, so that none from farther out would arrive.
_CROSSED = 0.8
# Most of them never meet the feature, so there are more.
_CLOSE_AGENTS = 3072
# Only a feature of these formulas moves mass by itself.
_MOVING = ("drift", "viscosity", "hamiltonian")
# Boxes that reach as far as they should may fall short by this share, through rounding.
_SHORT_BY = 1e-6
# An agent on a wall may be this share of an axis beyond it by rounding.
_SLACK = 1e-9
# The walks are timed by so many agents.
_TIMING_AGENTS = 128


class Window(NamedTuple):
    start: float
    end: float
    agents: int = _AGENTS
    most_steps: int = _MOST_STEPS


class Bump(NamedTuple):
    """A Gaussian along the space axis of that number; with an infinite width, the constant 1.

    One that `is_odd` is its slope instead, which sees the crowd shift.
    """

    number: int
    axis: Axis
    centre: float
    width: float
    is_odd: bool = False

    def __call__(self, x: Array) -> Array:
        z = self.axis.shortest(x - self.centre) / self.width
        return z * np.exp((1 - z**2) / 2) if self.is_odd else np.exp(-(z**2) / 2)

    def __str__(self) -> str:
        way = "above rather than below, near" if self.is_odd else "near"
        return f"{way} {self.axis.name} = {self.centre:.4g}" if np.isfinite(self.width) else "in the region"


def density_gap(solution: Solution, estimate: float, random: Generator) -> Gap | None:
    shown = corners(solution.problem.shown[solution.problem.timed :])
    whole = _DensityAudit(solution, estimate, random, edges_of(solution, with_margins=True), shown)
    trials = [(whole, whole.windows()), *whole.close_ups()]
    return worst([gap for audit, windows in trials if windows and (gap := confirmed(windows, audit.look))])


class _DensityAudit:
    """Agents are drawn between `edges`, and the test functions vanish outside the box `seen` (2, space axes)."""

    def __init__(self, solution: Solution, estimate: float, random: Generator, edges: list[Array], seen: Array) -> None:
        self.solution, self.problem, self.estimate, self.random = solution, solution.problem, estimate, random
        self.edges, self.seen = edges, seen
        self.space = self.problem.shown[self.problem.timed :]
        self.boxes = Boxes(solution, edges)
        has_inflow = any(one.inflow for one in self.problem.populations)
        self.arrivals = Arrivals(solution, edges) if has_inflow else None
        self.is_shown = self._shows(self.boxes.centres)
        self.looks = 0
        self._known: dict[float, Array] = {}

    def close_ups(self) -> Iterator[tuple["_DensityAudit", list[Window]]]:
        """Few agents of a whole crowd cross a narrow feature, so these are drawn around it alone, for a short walk.

        With a horizon, m is not kept at times so close together.
        """
        if self.problem.timed:
            return
        densest = (self._masses(0.0).sum(axis=0) / self.boxes.volumes).max()
        for box in narrowest(self.problem, _CLOSE_UPS, _MOVING):
            reach = np.where((box == self.seen).all(axis=0), np.inf, np.ptp(box, axis=0) / 2)
            close = self._close_up(box, reach)
            if close is None or not (masses := close._masses(0.0)).any():
                continue
            close.estimate *= max(densest * close.boxes.volumes.sum() / masses.sum(), 1.0)
            motion = motion_at(self.solution, *close.boxes.drawn(masses, _AGENTS, 0.0, self.random))
            duration = float(time_for(_CROSSED * reach, motion.drift, motion.viscosity).min())
            if np.isfinite(duration):
                yield close, [Window(0.0, duration, _CLOSE_AGENTS, _MOST_CLOSE_STEPS)]

    def _close_up(self, box: Array, reach: Array) -> "_DensityAudit | None":
        """That of a `box` (2, space axes) whose half-widths are `reach`, which is infinite where it is not narrow.

        None next to a periodic boundary or an open end, across which agents who were not drawn would come in.
        """
        edges = list(self.edges)
        for i in np.flatnonzero(np.isfinite(reach)).tolist():
            low, high = box[:, i]
            edges[i] = self._around(i, low, high)
            if min(low - edges[i][0], edges[i][-1] - high) < _AROUND * reach[i] * (1 - _SHORT_BY):
                return None
        nearest = [part[np.abs(part - ends[:, None]).argmin(axis=1)] for part, ends in zip(edges, box.T, strict=True)]
        return _DensityAudit(self.solution, self.estimate, self.random, edges, np.transpose(nearest))

    def _around(self, i: int, low: float, high: float) -> Array:
        """Edges along axis i, as far as they go toward so many half-widths beyond a stretch."""
        edges = self.edges[i]
        extra = _AROUND * (high - low) / 2
        if not isinstance(self.solution, CellSolution):
            return np.unique(np.clip(np.linspace(low - extra, high + extra, _CLOSE_BOXES + 1), edges[0], edges[-1]))
        return edges[max(np.searchsorted(edges, low - extra) - 1, 0) : np.searchsorted(edges, high + extra) + 1]

    def _shows(self, places: Array) -> Array:
        slack = _SLACK * np.ptp(self.seen, axis=0)
        return np.all((self.seen[0] - slack <= places) & (places <= self.seen[1] + slack), axis=1)

    def _masses(self, time: float) -> Array:
        time = time if self.problem.timed else 0.0
        if time not in self._known:
            self._known[time] = np.nan_to_num(self.boxes.masses(time))
        return self._known[time]

    def windows(self) -> list[Window]:
        problem = self.problem
        walker = Walker(self.solution, self.random, 1.0)
        horizon = problem.axes[0].high if problem.timed else np.inf
        starts = [horizon * k / _WINDOWS for k in range(_WINDOWS)] if problem.timed else [0.0]
        drawn = [self.boxes.drawn(m, _TIMING_AGENTS, t, self.random) for t in starts if (m := self._masses(t)).any()]
        if not drawn:
            return []
        populations, points = concatenated(drawn)
        duration = _STEPS * walker.usual_step(walker.placed(populations, points, np.zeros(len(points))))
        duration = min(duration, horizon / _WINDOWS) if np.isfinite(duration) else min(1.0, horizon / _WINDOWS)
        pulses = [box[:, 0] for box in narrowest(problem, _WINDOWS) if problem.timed and np.ptp(box[:, 0]) < horizon]
        starts += [float(np.clip(pulse.mean() - duration / 2, 0, horizon - duration)) for pulse in pulses]
        windows = [Window(start, min(start + duration, horizon)) for start in starts]
        return [window for window in windows if self._masses(window.start).sum() + self._arriving(window) > 0]

    def _arriving(self, window: Window) -> float:
        return self.arrivals.mass(window.start, window.end) if self.arrivals else 0.0

    def _drawn(self, window: Window, count: int) -> tuple[Array, Array, Array, Array]:
        """The populations, points and clocks of agents, and which are there from the start."""
        masses = self._masses(window.start)
        arriving = self._arriving(window)
        late = int(self.random.binomial(count, arriving / (arriving + masses.sum())))
        early = self.boxes.drawn(masses, count - late, window.start, self.random)
        parts = [(*early, np.full(count - late, window.start))]
        if self.arrivals and late:
            parts.append(self.arrivals.drawn(window.start, window.end, late, self.random))
        populations, points, clocks = concatenated(parts)
        return populations, points, clocks, np.arange(count) < count - late

    def look(self, windows: Sequence[Window], fineness: float) -> list[list[Gap]]:
        """Walks fresh agents through the windows, and gives for each window a gap for each test function."""
        timed = self.problem.timed
        count = windows[0].agents * (_AGAIN if self.looks else 1) // len(windows)
        self.looks += 1
        walker = Walker(self.solution, self.random, fineness)
        drawn = (self._drawn(window, count) for window in windows)
        populations, points, clocks, is_early = concatenated(drawn)
        ends = np.repeat([window.end for window in windows], count)
        # A step ends at each cut in time, and those are not counted against an agent.
        time_cuts = walker.rule.marks[0].cuts if timed else np.zeros(0)
        cuts = max(np.ptp(np.searchsorted(time_cuts, [window.start, window.end])) for window in windows)
        agents = walker.placed(populations, points, clocks)._replace(ends=ends)
        agents = walker.walked(agents, windows[0].most_steps / fineness**2 + cuts)
        # Each agent's population where a test function sees it, and -1 where none does.
        first = np.where(is_early & self._shows(points[:, timed:]), populations, -1)
        last = np.full(len(points), -1)
        places = points.copy()
        undone = np.zeros(len(points))
        last[agents.ids] = np.where(self._shows(agents.points[:, timed:]), agents.populations, -1)
        places[agents.ids] = agents.points
        undone[agents.ids] = agents.ends - agents.clocks
        columns = (first, points[:, timed:], last, places[:, timed:], undone)
        parts = zip(windows, *(np.split(column, len(windows)) for column in columns), strict=True)
        return [list(self._gaps(fineness, *part)) for part in parts]

    def _gaps(
        self, fineness: float, window: Window, first: Array, starts: Array, last: Array, places: Array, undone: Array
    ) -> Iterator[Gap]:
        """As shares of the mass of all the agents."""
        problem = self.problem
        count = len(first)
        shape = [len(nodes) for nodes in self.boxes.nodes]
        total = self._masses(window.start).sum() + self._arriving(window)
        before, after = (self._masses(time) * self.is_shown / total for time in (window.start, window.end))
        when = f"from t = {window.start:.4g} to {window.end:.4g}" if problem.timed else f"in a time of {window.end:.2g}"
        unfinished = float(np.mean(np.sqrt(undone / (window.end - window.start))))
        for index, one in enumerate(problem.populations):
            held = _marginals((before[index] + after[index]).reshape(shape))
            change = _marginals((after[index] - before[index]).reshape(shape))
            for bump in self._bumps(held, _ATOMS_SPAN[len(shape)] if may_hold_atoms(problem, index) else 0.0):
                i = bump.number
                changes = (last == index) * bump(places[:, i]) - (first == index) * bump(starts[:, i])
                # Within its box, an agent's place is not known.
                blur = held[i] @ np.abs(np.diff(bump(self.edges[i]))) / 4
                bias = _BIAS * fineness * np.abs(changes).mean()
                allowance = self.estimate * held[i].sum() + blur + unfinished + bias
                words = f"{when}, a share of {{}} of the agents come to be {bump} than {one.m} says"
                size = changes.mean() - change[i] @ bump(self.boxes.nodes[i])
                # What is too rare to have happened to any agent has the sampling error of one.
                yield Gap(size, np.hypot(changes.std() / count**0.5, 1 / count), allowance, words)

    def _bumps(self, marginals: Sequence[Array], least: float) -> Iterator[Bump]:
        """`least` is the share of an axis that they span in any case."""
        yield Bump(0, self.space[0], 0.0, np.inf)
        for i, (axis, masses) in enumerate(zip(self.space, marginals, strict=True)):
            if masses.any():
                centres = np.interp(_QUANTILES, np.append(0, np.cumsum(masses)) / masses.sum(), self.edges[i])
                boxes = np.diff(self.edges[i])[np.searchsorted(self.edges[i][1:-1], centres)]
                span = max(centres[-1] - centres[0], _LEAST_SPAN * boxes.max(), least * axis.length)
                yield from (Bump(i, axis, centre, _WIDTH * span) for centre in centres)
                yield Bump(i, axis, centres.mean(), span / 2, is_odd=True)


def _marginals(masses: Array) -> list[Array]:
    return [np.moveaxis(masses, i, 0).reshape(count, -1).sum(axis=1) for i, count in enumerate(masses.shape)]
