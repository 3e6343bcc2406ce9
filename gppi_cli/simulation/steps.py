"""How long an agent's next step may be.

Each limit is known before the noise of the step is drawn, and no step is taken back, since a choice that looked at the
noise would bias the path (Gaines and Lyons, 1997). So steps shrink ahead of whatever is narrow.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, at_times, lengths_of
from gppi_cli.numerics.intervals import Interval
from gppi_cli.numerics.rounding import TINY
from gppi_cli.simulation.motion import Motion, cell_widths, motion_at
from gppi_cli.simulation.narrow_features import Marks, marks_of, ridges_of
from gppi_cli.simulation.walls import Walls, face_of

# At a fineness of 1, noise or drift carry an agent over at most this share of an axis in a step, time included.
_REACH = 0.04
# Noise hardly ever carries it farther than this many standard deviations.
_SAFE = 3.0
# Within a narrow feature, the reach is this share of its width.
_OF_WIDTH = 0.4
# Over a step, the drift, the viscosity and the rates may change by this share of what they do.
_CHANGE = 0.3
# A change that amounts to less than this share of an axis, or this chance of a switch, is too small to matter.
_SLIGHT_MOVE = 1e-3
_SLIGHT_CHANCE = 0.02
# From one step to the next, that limit grows and shrinks at most by these factors.
_GROWTH = 1.6
_SHRINKING = 0.1
# The reach is halved at most so often.
_MOST_HALVINGS = 16
# Less often next to an obstacle, where mirroring is exact but for curvature and drift.
_AT_OBSTACLE = 1
# Next to a singular control, which mirrors too, but may leave only a narrow band in which it is idle.
_AT_PUSH = 2
# At the end of a door, where u has a singularity.
_AT_DOOR = 6
# Next to a stopping region or a target it is halved down to this share of a cell.
_OF_CELL = 0.25
# A layer at an exit is looked for at these shares of the axis from it.
_DEPTHS = np.append(0.0, np.geomspace(1e-5, _REACH, 13))


class _Ahead(NamedTuple):
    """Where agents can get in a step."""

    points: Array
    drift: Array
    viscosity: Array

    def cleared(self, steps: Array, meets: Callable[[Interval], Array], halvings: int, least: Array) -> Array:
        """The steps, shortened until nothing is met within their reach or they are the `least`."""
        steps = steps.copy()
        near = np.flatnonzero(np.isfinite(steps))
        timed = self.points.shape[1] > self.drift.shape[1]
        for _ in range(halvings):
            near = near[steps[near] > least[near]]
            if not len(near):
                break
            step = steps[near, None]
            reach = np.abs(self.drift[near]) * step + _SAFE * np.sqrt(2 * self.viscosity[near] * step)
            behind, ahead = at_times(timed, np.zeros_like(step), reach), at_times(timed, step, reach)
            near = near[meets(Interval(self.points[near] - behind, self.points[near] + ahead))]
            steps[near] = np.maximum(steps[near] / 4, least[near])
        return steps


class StepRule:
    """Distances shrink in proportion to `fineness`."""

    def __init__(self, solution: Solution, walls: Sequence[Walls], fineness: float) -> None:
        self.solution, self.problem, self.walls, self.fineness = solution, solution.problem, walls, fineness
        self.space = self.problem.shown[self.problem.timed :]
        self.marks = marks_of(self.problem)
        self.marks = [*self.marks[: self.problem.timed], *map(self._with_layers, range(len(self.space)))]
        self.ridges = ridges_of(self.problem)
        self.lengths = lengths_of(self.space)
        self.middles = np.array([axis.low for axis in self.space]) + self.lengths / 2

    def _with_layers(self, i: int) -> Marks:
        """Those of a space axis, and each layer in which agents turn back from an exit, or one step would pass it."""
        timed = self.problem.timed
        marks = self.marks[self.problem.timed + i]
        for index, walls in enumerate(self.walls):
            for k in (k for k, side in walls.sides.items() if side.axis == i and side.boundary.absorbs):
                depths = self.space[i].length * _DEPTHS
                points = np.repeat(face_of(self.problem, walls.sides[k])[:, None], len(depths), axis=1)
                points[..., timed + i] -= walls.sides[k].outward * depths
                motion = motion_at(self.solution, np.full(points[..., 0].size, index), np.concatenate(list(points)))
                drift, viscosity = (part[:, i].reshape(-1, len(depths)) for part in (motion.drift, motion.viscosity))
                turns = np.abs(drift - drift[:, :1]) * depths > _CHANGE * (viscosity + np.abs(drift) * depths)
                if turns.any():
                    width = depths[turns.any(axis=0)].min()
                    marks = Marks(np.append(marks.places, walls.edges[k]), np.append(marks.widths, width), marks.cuts)
        return marks

    def longest(self, populations: Array, points: Array, motion: Motion) -> Array:
        """As far as the agent's place and its motion there say. It is infinite for one that nothing moves."""
        problem, timed = self.problem, self.problem.timed
        # Far beyond an open side the scale is the distance, or an agent that runs away would never arrive.
        reach = _REACH * self.fineness * np.maximum(self.lengths, np.abs(points[:, timed:] - self.middles))
        for i, (axis, marks) in enumerate(zip(self.space, self.marks[timed:], strict=True)):
            if len(marks.places):
                away = np.abs(axis.shortest(points[:, timed + i, None] - marks.places)) - marks.widths
                nearest = np.maximum(away / _SAFE, _OF_WIDTH * self.fineness * marks.widths).min(axis=1)
                reach[:, i] = np.minimum(reach[:, i], nearest)
        steps = time_for(reach, motion.drift, motion.viscosity)
        if timed:
            steps = np.minimum(steps, _REACH * self.fineness * problem.axes[0].length)
        ahead = _Ahead(points, motion.drift, motion.viscosity)
        for ridge in self.ridges:
            across = _OF_WIDTH * self.fineness * ridge.widths
            least = np.minimum(time_for(across[timed:], motion.drift, motion.viscosity), across[0] if timed else np.inf)
            steps = ahead.cleared(steps, ridge.may_meet, _MOST_HALVINGS, least)
        for index, walls in enumerate(self.walls):
            is_near = walls.obstacle or walls.doors or walls.endings or walls.pushes
            if is_near and len(own := np.flatnonzero(populations == index)):
                steps[own] = self._near(walls, _Ahead(*(part[own] for part in ahead)), steps[own])
        return steps

    def _near(self, walls: Walls, ahead: _Ahead, steps: Array) -> Array:
        if walls.obstacle:
            steps = ahead.cleared(steps, walls.obstacle.may_meet, _AT_OBSTACLE, np.zeros(len(steps)))
        if walls.pushes:
            steps = ahead.cleared(steps, walls.pushes.acting.may_meet, _AT_PUSH, np.zeros(len(steps)))
        for k in walls.doors:
            steps = ahead.cleared(steps, partial(_meets_doorpost, walls, k), _AT_DOOR, np.zeros(len(steps)))
        for region in walls.endings.values():
            widths = cell_widths(self.solution, ahead.points)[:, self.problem.timed :]
            least = time_for(_OF_CELL * widths, ahead.drift, ahead.viscosity)
            steps = ahead.cleared(steps, region.may_meet, _MOST_HALVINGS, least)
        return steps

    def next_cut(self, clocks: Array) -> Array:
        """The first time after each clock at which a step must end, since a formula jumps or peaks."""
        cuts = np.append(self.marks[0].cuts if self.problem.timed else [], np.inf)
        return cuts[np.searchsorted(cuts, clocks, side="right")]

    def next_limits(self, limits: Array, steps: Array, before: Motion, after: Motion) -> Array:
        """The limits on the next steps, from how much the motion changed over `steps`, whose limits were `limits`."""
        step = steps[:, None]
        slight = _SLIGHT_MOVE * self.lengths
        variances = (before.viscosity + after.viscosity) * step
        moves = np.abs(before.drift) * step + np.sqrt(variances)
        changes = [
            np.abs(after.drift - before.drift) / (moves + slight),
            np.abs(after.viscosity - before.viscosity) / (variances + slight**2),
            np.abs(after.rates - before.rates) / (before.rates * step + _SLIGHT_CHANCE),
        ]
        wanted = _CHANGE * self.fineness / (np.hstack(changes).max(axis=1) + TINY)
        return np.clip(wanted, _SHRINKING * limits, np.maximum(limits, _GROWTH * steps))


def time_for(reach: Array, drift: Array, viscosity: Array) -> Array:
    """In which noise or drift carry an agent so far along some axis."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / np.maximum(2 * viscosity / reach**2, np.abs(drift) / reach).max(axis=1)


def _meets_doorpost(walls: Walls, k: int, boxes: Interval) -> Array:
    """Whether boxes may reach a part of side k that is neither all door nor all wall."""
    column = walls.timed + walls.sides[k].axis
    edge = walls.edges[k]
    meets = (boxes.low[:, column] <= edge) & (edge <= boxes.high[:, column])
    if meets.any():
        faces = boxes.rows(meets)
        faces.low[:, column] = faces.high[:, column] = edge
        bounds = walls.doors[k].bounds(faces)
        meets[meets] = (bounds.low <= 0) & (bounds.high > 0)
    return meets
