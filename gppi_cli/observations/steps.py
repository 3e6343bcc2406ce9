"""The steps between successive rows of each agent."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gppi_cli.data import places
from gppi_cli.data.measured import Measured
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis

# The most boxes along an axis in which steps are pooled.
_MAX_SIDE = 128
# A rough drift is the mean velocity in boxes that hold at least this many steps, and the root of their number.
_STEPS_PER_MEAN = 50
# In a crowd at rest, a step is too long from this multiple of the crowd's extent, where its ends have a correlation
# of 0.4. In any other, from this share of an axis, over which the flow changes too much.
_OF_THE_EXTENT, _OF_AN_AXIS = 1.1, 0.15
# The steps of a table are used if this share of them is short.
MOSTLY = 0.5
# Steps are also too long if an agent crosses its own well between two rows, though it seldom leaves it. Each step then
# undoes this share of the last, or up to a half; and by more of the crowd's extent than any error of position would.
_UNDONE, _NO_ERROR = 0.38, 0.25


@dataclass(frozen=True)
class Steps:
    """In the order of each agent's track. `starts` (count, all axes) holds the time of a step's middle.

    `moves` is (count, space axes). `durations` are 1 where the table has no times. A step leads from the row number
    `firsts` of its table to `lasts`.
    """

    agents: Array
    starts: Array
    moves: Array
    durations: Array
    firsts: Array
    lasts: Array

    def __len__(self) -> int:
        return len(self.agents)

    def only(self, kept: Array) -> "Steps":
        return Steps(*(getattr(self, part.name)[kept] for part in fields(self)))

    @cached_property
    def is_followed(self) -> Array:
        """Whether the next step begins where each ends."""
        return np.append(self.lasts[:-1] == self.firsts[1:], False)

    @cached_property
    def runs(self) -> Array:
        """For each step, the number of the unbroken run that it is in."""
        return np.cumsum(np.append(0, ~self.is_followed[:-1]))

    def error_variances(self, rows: Measured) -> Array:
        """(count, 1): what the stated errors of its two ends add to the variance of each."""
        return (np.zeros(len(self)) if rows.std is None else rows.std[self.firsts] ** 2 + rows.std[self.lasts] ** 2)[
            :, None
        ]

    def in_a_row(self, lag: int) -> Array:
        """The numbers of the steps that `lag` others follow without a break."""
        return np.flatnonzero(self.runs[:-lag] == self.runs[lag:])

    @cached_property
    def kinds(self) -> Array:
        """For each step, a number from 0 that it shares with those whose durations are within a factor of 2."""
        octaves = np.round(np.log2(self.durations / np.median(self.durations)))
        return np.unique(octaves, return_inverse=True)[1]

    def along(self, share: float) -> Array:
        """The points (count, all axes) at this share of the straight way, at the time of a step's middle."""
        return self.starts + np.pad(share * self.moves, ((0, 0), (self.starts.shape[1] - self.moves.shape[1], 0)))

    def boxes(self, problem: Problem, count: float) -> Array:
        """The number of each step's box, among about `count` equal ones over the steps. Empty ones get none."""
        side = int(np.clip(count ** (1 / len(problem.axes)), 1, _MAX_SIDE))
        unit = places.to_unit(problem.axes, self.starts)
        unit = (unit - unit.min(axis=0)) / np.maximum(np.ptp(unit, axis=0), np.finfo(float).tiny)
        cells = np.minimum(unit * side, side - 1).astype(int)
        return np.unique(np.ravel_multi_index(tuple(cells.T), [side] * len(problem.axes)), return_inverse=True)[1]


def in_order(data: Measured) -> Array:
    """The numbers of the rows, one agent after the other: by time, or else in the order of the file."""
    assert data.ids is not None
    return np.lexsort([np.arange(len(data)) if data.times is None else data.times, data.ids])


def steps_of(problem: Problem, data: Measured) -> Steps:
    """Rows at one time make none."""
    assert data.ids is not None
    order = in_order(data)
    ids, points = data.ids[order], data.points[order]
    moves = np.column_stack(list(map(Axis.shortest, problem.space, np.diff(points[:, problem.timed :].T))))
    durations = np.ones(len(moves)) if data.times is None else np.diff(data.times[order])
    starts = points[:-1].copy()
    starts[:, : problem.timed] += durations[:, None] / 2
    steps = Steps(ids[:-1], starts, moves, durations, order[:-1], order[1:])
    return steps.only((ids[1:] == ids[:-1]) & (durations > 0))


def extents(problem: Problem, steps: Steps) -> Array:
    """The standard deviation of the agents' places along each space axis; around a ring, by the chords between them."""
    found = []
    for axis, positions in zip(problem.space, steps.starts[:, problem.timed :].T, strict=True):
        radius = axis.length / (2 * np.pi)
        found.append(np.std(radius * np.exp(1j * positions / radius) if axis.periodic else positions))
    return np.array(found)


def group_means(groups: Array, values: Array, weights: Array | None = None) -> Array:
    """(groups, columns) from `values` (rows, columns), for groups that are numbered from 0 without a gap."""
    weights = np.ones(len(groups)) if weights is None else weights
    return (
        np.column_stack([np.bincount(groups, weights * one) for one in values.T])
        / np.bincount(groups, weights)[:, None]
    )


def are_short(problem: Problem, steps: Steps, errors: Array | None = None) -> Array:
    """Whether steps of each one's duration stay near enough to where they start to show how agents move.

    `errors` are the stated ones of the rows' positions.
    """
    kinds, lengths = steps.kinds, np.array([axis.length for axis in problem.space])
    if not is_closed(problem):
        return _all_below(kinds, scatter(problem, steps), _OF_AN_AXIS * lengths)
    extent, firsts = extents(problem, steps), steps.in_a_row(1)
    undone = -np.sum(steps.moves[firsts] * steps.moves[firsts + 1], axis=0) / max(len(firsts), 1)
    undone -= 0.0 if errors is None else np.mean(errors**2)
    is_forgetful = (undone > _UNDONE * np.mean(steps.moves**2, axis=0)) & (undone > (_NO_ERROR * extent) ** 2)
    return _all_below(kinds, steps.moves, _OF_THE_EXTENT * extent) & ~is_forgetful.any()


def _all_below(kinds: Array, moves: Array, limits: Array) -> Array:
    return np.asarray(np.all(group_means(kinds, moves**2) < limits**2, axis=1))[kinds]


def beyond_diffusion(problem: Problem) -> str | None:
    """What moves its agents, other than a finite drift and noise that is independent along each axis."""
    for one in problem.populations:
        terms = {"correlated noise": one.correlations, "jumps": one.jumps, "a singular control": one.controls.singular}
        if found := [words for words, present in terms.items() if present]:
            return found[0]
    return None


def is_closed(problem: Problem) -> bool:
    """Whether it is stationary and nobody enters or leaves, so that the crowd can come to rest."""
    return not problem.timed and problem.mass is not None


def scatter(problem: Problem, steps: Steps) -> Array:
    """The moves, less a rough drift: the mean velocity in a box around each, shrunk as by James and Stein."""
    boxes = steps.boxes(problem, min(len(steps) / _STEPS_PER_MEAN, len(steps) ** 0.5))
    durations, counts = steps.durations[:, None], np.bincount(boxes)[boxes, None]
    means = group_means(boxes, steps.moves / durations, steps.durations)[boxes] * durations
    noise, power = np.sum((steps.moves - means) ** 2 / counts, axis=0), np.sum(means**2, axis=0)
    return np.asarray(steps.moves - means * np.maximum(1 - noise / (power + np.finfo(float).tiny), 0))
