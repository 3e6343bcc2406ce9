"""The audit of m, by the weak form of the Fokker-Planck equation: for agents drawn from m at the time s,

    integral of f (m(t) - m(s)) = mass E[ f(X_t) - f(X_s) ] + the same for those who arrive in between,

where f counts for nothing once an agent has left. The test functions f are 1, and bumps along each axis where the crowd
is, for each population, within the box shown.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, Axis
from gppi_cli.simulation.gaps import Gap, confirmed
from gppi_cli.simulation.narrows import narrowest
from gppi_cli.simulation.places import Arrivals, Boxes, edges_of
from gppi_cli.simulation.walker import Walker

# The agents of the first look, which the compiled policy takes in one call. A second look has so many times as many.
_AGENTS, _AGAIN = 1024, 2
# A walk lasts as long as so many usual steps. An agent who needs the second number of steps is left where it is.
_STEPS, _MOST_STEPS = 8, 24
# With a horizon, walks start at so many even times, and ahead of at most as many narrow features in time.
_WINDOWS = 4
# The bumps stand at these quantiles of the crowd, and their width is this share of the distance of the outer two.
_QUANTILES, _WIDTH = (1 / 8, 3 / 8, 5 / 8, 7 / 8), 0.25
# The bias of the steps at a fineness of 1, as a share of the mean change of f over an agent's walk.
_BIAS = 0.02
# The walks are timed by so many agents.
_SCOUTS = 128


class Window(NamedTuple):
    start: float
    end: float


class Bump(NamedTuple):
    """A Gaussian along the space axis of that number; with an infinite width, the constant 1."""

    number: int
    axis: Axis
    centre: float
    width: float

    def __call__(self, x: Array) -> Array:
        return np.exp(-((self.axis.shortest(x - self.centre) / self.width) ** 2) / 2)

    def __str__(self) -> str:
        return f"near {self.axis.name} = {self.centre:.4g}" if np.isfinite(self.width) else "in the domain"


def density_gap(solution: Solution, estimate: float, random: Generator) -> Gap | None:
    audit = _DensityAudit(solution, estimate, random)
    windows = audit.windows()
    return confirmed(windows, audit.look) if windows else None


class _DensityAudit:
    def __init__(self, solution: Solution, estimate: float, random: Generator) -> None:
        self.solution, self.problem, self.estimate, self.random = solution, solution.problem, estimate, random
        self.edges, self.space = edges_of(solution, with_margins=True), self.problem.shown[self.problem.timed :]
        self.boxes, has_inflow = Boxes(solution, self.edges), any(one.inflow for one in self.problem.populations)
        self.arrivals = Arrivals(solution, self.edges) if has_inflow else None
        self.is_shown, self.looks = self._shows(self.boxes.centres), 0
        self._known: dict[float, Array] = {}

    def _shows(self, places: Array) -> Array:
        return ~np.any([axis.outside(x) for axis, x in zip(self.space, places.T, strict=True)], axis=0)

    def _masses(self, time: float) -> Array:
        time *= self.problem.timed
        if time not in self._known:
            self._known[time] = np.nan_to_num(self.boxes.masses(time))
        return self._known[time]

    def windows(self) -> list[Window]:
        problem, walker, windows = self.problem, Walker(self.solution, self.random, 1.0), []
        horizon = problem.axes[0].high if problem.timed else np.inf
        starts = [horizon * k / _WINDOWS for k in range(_WINDOWS)] if problem.timed else [0.0]
        drawn = [self.boxes.drawn(m, _SCOUTS, t, self.random) for t in starts if (m := self._masses(t)).any()]
        if not drawn:
            return []
        populations, points = (np.concatenate(column) for column in zip(*drawn, strict=True))
        duration = _STEPS * walker.usual_step(walker.placed(populations, points, np.zeros(len(points))))
        duration = min(duration, horizon / _WINDOWS) if np.isfinite(duration) else min(1.0, horizon / _WINDOWS)
        pulses = [box[:, 0] for box in narrowest(problem, _WINDOWS) if problem.timed and np.ptp(box[:, 0]) < horizon]
        starts += [float(np.clip(pulse.mean() - duration / 2, 0, horizon - duration)) for pulse in pulses]
        windows = [Window(start, min(start + duration, horizon)) for start in starts]
        return [window for window in windows if self._masses(window.start).sum() + self._arriving(window) > 0]

    def _arriving(self, window: Window) -> float:
        return self.arrivals.mass(*window) if self.arrivals else 0.0

    def _drawn(self, window: Window, count: int) -> tuple[Array, Array, Array, Array]:
        """The populations, points and clocks of agents, and which are there from the start."""
        masses, arriving = self._masses(window.start), self._arriving(window)
        late = int(self.random.binomial(count, arriving / (arriving + masses.sum())))
        parts = [
            (*self.boxes.drawn(masses, count - late, window.start, self.random), np.full(count - late, window.start))
        ]
        parts += [self.arrivals.drawn(*window, late, self.random)] if self.arrivals and late else []
        populations, points, clocks = (np.concatenate(column) for column in zip(*parts, strict=True))
        return populations, points, clocks, np.arange(count) < count - late

    def look(self, windows: Sequence[Window], fineness: float) -> list[list[Gap]]:
        timed, count = self.problem.timed, _AGENTS * (_AGAIN if self.looks else 1) // len(windows)
        self.looks, walker = self.looks + 1, Walker(self.solution, self.random, fineness)
        drawn = (self._drawn(window, count) for window in windows)
        populations, points, clocks, is_early = (np.concatenate(column) for column in zip(*drawn, strict=True))
        ends = np.repeat([window.end for window in windows], count)
        cuts = max(np.ptp(np.searchsorted(walker.rule.marks[0].cuts, window)) for window in windows) * timed
        agents = walker.placed(populations, points, clocks)._replace(ends=ends)
        agents = walker.walked(agents, _MOST_STEPS / fineness**2 + cuts)
        # Each agent's population where a test function sees it, and -1 where none does.
        first = np.where(is_early & self._shows(points[:, timed:]), populations, -1)
        last, places, undone = np.full(len(points), -1), points.copy(), np.zeros(len(points))
        last[agents.ids] = np.where(self._shows(agents.points[:, timed:]), agents.populations, -1)
        places[agents.ids], undone[agents.ids] = agents.points, agents.ends - agents.clocks
        columns = (first, points[:, timed:], last, places[:, timed:], undone)
        parts = zip(windows, *(np.split(column, len(windows)) for column in columns), strict=True)
        return [list(self._gaps(fineness, *part)) for part in parts]

    def _gaps(
        self, fineness: float, window: Window, first: Array, starts: Array, last: Array, places: Array, undone: Array
    ) -> Iterator[Gap]:
        """As shares of the mass of all the agents."""
        problem, count, shape = self.problem, len(first), [len(nodes) for nodes in self.boxes.nodes]
        total = self._masses(window.start).sum() + self._arriving(window)
        before, after = (self._masses(time) * self.is_shown / total for time in window)
        when = f"from t = {window.start:.4g} to {window.end:.4g}" if problem.timed else f"in a time of {window.end:.2g}"
        unfinished = float(np.mean(np.sqrt(undone / (window.end - window.start))))
        for index, one in enumerate(problem.populations):
            held, change = (
                _marginals(masses.reshape(shape))
                for masses in (before[index] + after[index], after[index] - before[index])
            )
            for bump in self._bumps(held):
                i = bump.number
                changes = (last == index) * bump(places[:, i]) - (first == index) * bump(starts[:, i])
                # Within its box, an agent's place is not known.
                blur = held[i] @ np.abs(np.diff(bump(self.edges[i]))) / 4
                allowance = (
                    self.estimate * held[i].sum() + blur + unfinished + _BIAS * fineness * np.abs(changes).mean()
                )
                words = f"{when}, a share of {{}} of the agents come to be {bump} than {one.m} says"
                size = changes.mean() - change[i] @ bump(self.boxes.nodes[i])
                # What is too rare to have happened to any agent has the sampling error of one.
                yield Gap(size, np.hypot(changes.std() / count**0.5, 1 / count), allowance, words)

    def _bumps(self, marginals: Sequence[Array]) -> Iterator[Bump]:
        yield Bump(0, self.space[0], 0.0, np.inf)
        for i, (axis, masses) in enumerate(zip(self.space, marginals, strict=True)):
            if masses.any():
                centres = np.interp(_QUANTILES, np.append(0, np.cumsum(masses)) / masses.sum(), self.edges[i])
                yield from (Bump(i, axis, centre, _WIDTH * (centres[-1] - centres[0])) for centre in centres)


def _marginals(masses: Array) -> list[Array]:
    return [np.moveaxis(masses, i, 0).reshape(count, -1).sum(axis=1) for i, count in enumerate(masses.shape)]
