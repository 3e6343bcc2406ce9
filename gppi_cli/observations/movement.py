"""The steps of agents, and movement that the model cannot have, whatever its cost: a net flow, and persistence."""

from dataclasses import dataclass

import numpy as np

from gppi_cli.data import places
from gppi_cli.data.measured import Measured
from gppi_cli.model.games.classes import inertia_of
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis

# Either is reported from this many standard errors, and a flow only among this many agents.
_SIGNIFICANT, _ENOUGH_AGENTS = 5.0, 8
# A correlation of successive steps that changes the viscosity which they show by half.
_CORRELATED = 0.2
# The drift is taken out as the mean step in boxes that hold about this many.
_STEPS_PER_BOX = 50
# The most boxes along an axis in which steps are pooled.
_MAX_SIDE = 128


@dataclass(frozen=True)
class Steps:
    """In the order of each agent's track. `starts` (count, all axes) holds the time of a step's middle.

    `moves` is (count, space axes). `durations` are 1 where the table has no times.
    """

    agents: Array
    starts: Array
    moves: Array
    durations: Array

    def __len__(self) -> int:
        return len(self.agents)

    def only(self, kept: Array) -> "Steps":
        return Steps(*(part[kept] for part in vars(self).values()))

    @property
    def next_moves(self) -> Array:
        """The move that follows each, scaled to its duration; 0 at the end of a track."""
        follows = (self.agents[1:] == self.agents[:-1]) * self.durations[:-1] / self.durations[1:]
        return np.concatenate([follows[:, None] * self.moves[1:], np.zeros_like(self.moves[:1])])

    def boxes(self, problem: Problem, count: float) -> Array:
        """The number of each step's box, among about `count` equal ones, of which empty ones get none."""
        side = int(np.clip(count ** (1 / len(problem.axes)), 1, _MAX_SIDE))
        cells = np.minimum(places.to_unit(problem.axes, self.starts) * side, side - 1).astype(int)
        return np.unique(np.ravel_multi_index(tuple(cells.T), [side] * len(problem.axes)), return_inverse=True)[1]


def steps_of(problem: Problem, data: Measured) -> Steps:
    """Between successive rows of each agent: by time, or else in the order of the file. Rows at one time make none."""
    assert data.ids is not None
    times = np.arange(len(data)) if data.times is None else data.times
    order = np.lexsort([times, data.ids])
    ids, points = data.ids[order], data.points[order]
    moves = np.column_stack(list(map(Axis.shortest, problem.space, np.diff(points[:, problem.timed :].T))))
    durations = np.ones(len(moves)) if data.times is None else np.diff(times[order])
    starts = points[:-1].copy()
    starts[:, : problem.timed] += durations[:, None] / 2
    return Steps(ids[:-1], starts, moves, durations).only((ids[1:] == ids[:-1]) & (durations > 0))


def movement_warnings(problem: Problem, name: str, steps: Steps) -> list[str]:
    """At most one, since agents who walk through also keep their direction."""
    if len(steps) < _ENOUGH_AGENTS:
        return []
    fault = _net_flow(problem, steps) or _persistence(problem, name, steps)
    return [f"{name}: {fault}"] if fault else []


def _net_flow(problem: Problem, steps: Steps) -> str | None:
    """In a steady crowd that nobody enters or leaves, as many go one way as the other, unless a current circles."""
    agents = np.unique(steps.agents, return_inverse=True)[1]
    if problem.timed or problem.mass is None or agents.max() + 1 < _ENOUGH_AGENTS:
        return None
    for axis, moves in zip(problem.space, steps.moves.T, strict=True):
        totals = np.bincount(agents, moves)
        is_significant = abs(totals.mean()) > _SIGNIFICANT * totals.std(ddof=1) / np.sqrt(len(totals))
        if is_significant and (not axis.periodic or inertia_of(problem.populations[0], problem)):
            return (
                f"the agents walk through, by {totals.mean():+.3g} along {axis.name} on average, and a closed "
                "stationary game cannot describe such a net flow, so V only mimics where they spend their time; "
                "use exits and inflow, or a kind with time"
            )
    return None


def _persistence(problem: Problem, name: str, steps: Steps) -> str | None:
    """Sightings that are far apart in time are rightly pulled back, which matters only where their steps are fitted."""
    boxes, durations = steps.boxes(problem, len(steps) / _STEPS_PER_BOX), steps.durations
    drift = np.column_stack([np.bincount(boxes, moves) / np.bincount(boxes, durations) for moves in steps.moves.T])
    kicks = (steps.moves - drift[boxes] * durations[:, None]) / np.sqrt(durations[:, None])
    follows = steps.agents[1:] == steps.agents[:-1]
    correlation = float(np.sum((kicks[1:] * kicks[:-1])[follows]) / (np.sum(kicks**2) + 1e-300))
    limit = max(_CORRELATED, _SIGNIFICANT / np.sqrt(follows.sum() + 1))
    if correlation > limit:
        return (
            f"the agents keep their direction (successive steps have the correlation {correlation:.2f}), but the "
            "model's noise has no such persistence, so the fit and its band may be wrong; keep only rows that are "
            "further apart in time"
        )
    if correlation < -limit and name == "tracks":
        return (
            f"successive steps undo each other (correlation {correlation:.2f}), as errors in the positions make "
            "them, which overstates the viscosity and the drift; keep only rows that are further apart in time"
        )
    return None
