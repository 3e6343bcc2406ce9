"""What a singular control does: it takes the agent at once to the edge of the region in which it acts.

One who has just stepped into that region is taken as far again, which mirrors it as a wall would (Skorokhod, 1961).
"""

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, clipping_ends, lengths_of
from gppi_cli.simulation.motion import choices_at
from gppi_cli.simulation.regions import Marked, first_meeting

# A push is followed in straight pieces of at most this share of an axis, and in at most so many.
_PIECE = 0.03
_MOST_PIECES = 100
# It ends this share of a piece beyond the edge, so as to be outside for sure.
_CLEAR = 1e-4
# Stands for the move of a control that moves nothing. Its inverse times a cost is still finite.
_NO_MOVE = 1e-100


class Pushes:
    """Those of one population."""

    def __init__(self, solution: Solution, index: int) -> None:
        assert isinstance(solution, CellSolution)
        self.solution, self.problem, self.index = solution, solution.problem, index
        one = self.problem.populations[index]
        self.population = one
        values = solution.extras[one.field("controls")]
        #: By control, the way in which it acts at each cell.
        self.ways = {
            control: Marked(solution, (np.sign(values[..., i]) * control.acts(values[..., i])).astype(np.int8))
            for i, control in one.controls.singular.items()
        }
        is_idle = np.all([way.marks == 0 for way in self.ways.values()], axis=0)
        self.acting = Marked(solution, ~is_idle)
        self.idle = Marked(solution, is_idle)
        self.lengths = lengths_of(self.problem.shown)
        self.ends = clipping_ends(self.problem.axes)

    def pushed(self, points: Array, is_mirrored: Array) -> tuple[Array, Array]:
        """Where agents end up, and what that costs them. An end of the box holds them up."""
        points, paid = points.copy(), np.zeros(len(points))
        own = np.flatnonzero(self.acting.holds(points))
        for piece in range(_MOST_PIECES):
            if not len(own):
                break
            starts = points[own]
            moves, costs = self._piece(starts)
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.where(moves != 0, (np.where(moves > 0, *self.ends[::-1]) - starts) / moves, np.inf)
            shares = np.ones(len(own))
            met, to_edge = first_meeting(self.idle, starts, starts + moves)
            shares[met] = to_edge + _CLEAR
            if piece == 0:
                shares[met[is_mirrored[own[met]]]] *= 2
            shares = np.minimum(shares, np.maximum(room.min(axis=1), 0))
            # The midpoint rule, for a push that bends.
            moves, costs = self._piece(starts, starts + shares[:, None] * moves / 2)
            points[own] = np.clip(starts + shares[:, None] * moves, *self.ends)
            paid[own] += shares * costs
            own = own[(shares == 1) & moves.any(axis=1) & self.acting.holds(points[own])]
        return points, paid

    def _piece(self, starts: Array, middles: Array | None = None) -> tuple[Array, Array]:
        """The move (agents, all axes) and the cost of a whole piece from `starts`, by the formulas at `middles`."""
        moves, costs = self._per_unit(starts, starts)
        units = _PIECE / (np.abs(moves / self.lengths).max(axis=1) + _NO_MOVE)
        if middles is not None:
            moves, costs = self._per_unit(starts, middles)
        return units[:, None] * moves, units * costs

    def _per_unit(self, starts: Array, points: Array) -> tuple[Array, Array]:
        one, axes = self.population, self.problem.axes
        before = choices_at(self.solution, self.index, starts, with_crowd=True) | one.usual_value
        after = dict(before)
        for control, marks in self.ways.items():
            way = marks.at(starts)
            before[control.name] = np.where(way != 0, control.idle(way * control.cap), before[control.name])
            after[control.name] = before[control.name] + way
        formulas = (one.control_cost, *one.drift)
        changes = np.nan_to_num([f.at(axes, points, **after) - f.at(axes, points, **before) for f in formulas]).T
        return np.pad(changes[:, 1:], ((0, 0), (int(self.problem.timed), 0))), changes[:, 0]
