"""Policy iteration on arcs. A round improves the policy by Gauss-Seidel sweeps, and then solves for its value.

While a policy may still go round in circles, that solve is damped, as in pseudo-transient continuation (Kelley and
Keyes, 1998). It is damped again whenever an opponent's replies make the rounds cycle.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from gppi_cli.grid.arcs.actions import own_actions, replies, suggested
from gppi_cli.grid.arcs.evaluation import Evaluation
from gppi_cli.grid.arcs.options import Options, options_of
from gppi_cli.grid.arcs.paths import Arcs, Paths
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import Damping, Direction, Root, Trial, newton

# The lengths of arcs, in cells.
_LENGTHS = (1, 4, 16)
# An opponent must get to answer often.
_AGAINST_CONTROLS = (2,)
# One who may stop must get to do so at every cell.
_AGAINST_STOPPING = (1,)
# Longer arcs are added in these rounds.
_PROLONGING = (1, 3)
# They start at as many nodes as a cliff across the box has if it is so many cells thick.
_CLIFF_CELLS = 16
# A sweep has this many bands for each cell along an axis.
_BANDS = 0.5
# A band has at least so many nodes, or Python's own time would outweigh that of the arithmetic.
_LEAST_BAND = 256
# A suggestion is not tried if it is as near to an action that was as this share of a cell is to its axis.
_ALIKE = 0.5
# Those of the last two rounds count as tried only once a round changes u by less than this share.
_CALM = 1e-2
_MAX_ROUNDS = 300
# The share of its residual that the linear solve of a round may leave.
_FORCING = 0.1
# No run is taken to have more arcs than this many times the cells along all axes. That sets the first damping.
_LONGEST_RUN = 4.0
# The damping falls by this factor with each round that makes progress.
_EASING = 4.0
# So much damping stays, so that a cycle that costs nothing leaves the system regular.
LEAST_DAMPING = 1e-10
# An arc replaces the one that is held if it is better by this share of the price of giving up, which exceeds rounding.
_BETTER = 1e-13
# A u that has fallen by this many times the margin of that price is taken to fall without end.
_BOTTOMLESS = 100.0
ENDLESS_GAIN = "u has no finite value, as agents gain without end by going round in circles"
# A u that is flat is measured against this share of that margin.
_FLAT = 1e-7
# Nominal seconds for a node: in a step of an arc along one axis, and for each corner of an arc's value.
_PER_STEP = 5e-8
_PER_CORNER = 4e-9
# The same in preparing a linear solve, and in a sweep of that.
_PER_SOLVE = 7e-7
_PER_SWEEP = 5e-8


@dataclass(frozen=True)
class Round:
    """`errors` are those of the last two."""

    u: Array
    number: int
    damping: float
    errors: tuple[float, float] = (math.inf, math.inf)


class Iteration:
    """It holds an arc for each of the `starts`. An agent may give up at the `price`, which is `margin` above all else.

    The starts are sorted into bands by a `guess` of u. Arcs mostly lead downhill, so that one sweep carries news far.
    """

    price = margin = math.inf

    def __init__(self, paths: Paths, guess: Array | None) -> None:
        self.paths = paths
        self.cells = paths.cells
        self.population = paths.population
        self.work = 0.0
        one = self.population
        cells = self.cells
        self.starts = np.flatnonzero(paths.is_free)
        size = max(math.ceil(len(self.starts) / (_BANDS * max(cells.shape))), _LEAST_BAND)
        self.bands = [slice(first, first + size) for first in range(0, len(self.starts), size)]
        if guess is not None:
            rising = self.starts[np.argsort(guess[self.starts])]
            self.starts = np.concatenate([np.sort(rising[band]) for band in self.bands])
        self.least, self.most = (limit + np.zeros(cells.size) for limit in one.limits(paths.named(paths.points)))
        self.actions = own_actions(cells.problem)
        self.replies = replies(one, cells)
        self.lengths = _AGAINST_CONTROLS if one.controls.opponent else _LENGTHS
        self.lengths = _AGAINST_STOPPING if one.opponent_stopping_cost else self.lengths
        self.options = self._options(self.starts, self.actions[None], self.lengths)
        self.held = self.options.first()
        self.long_options: list[tuple[Array, Options]] = []
        self.suggestions: list[Array] = []

    def _options(self, nodes: Array, actions: Array, lengths: tuple[int, ...]) -> Options:
        steps = (max(lengths) + 2 * len(lengths)) * actions.shape[1] * len(self.replies)
        self.work += _PER_STEP * steps * len(nodes) * len(self.cells.shape)
        return options_of(self.paths, nodes, actions, self.replies, lengths)

    def solve(self, u: Array, tolerance: float) -> Root[Round]:
        first = Round(self.limited(u), 0, 1 / (_LONGEST_RUN * sum(self.cells.shape)))
        self.long_options.clear()
        return newton(partial(self._direction, tolerance), first, Damping(), _MAX_ROUNDS)

    def limited(self, u: Array, nodes: Array | slice = slice(None)) -> Array:
        """Formulas need not be finite in an obstacle, whose nodes are never read."""
        return np.fmax(np.fmin(np.fmin(u, self.most[nodes]), self.price), self.least[nodes])

    def _offer(self, u: Array, starts: Array, options: Options, rows: slice = slice(None)) -> None:
        """Some starts take the best option in those rows if it beats the one held, and u there follows."""
        values = options.values(u, rows)
        held = self.held.values(u, starts if rows.stop is None else rows)[:, 0]
        chosen, least = values.argmin(axis=1), values.min(axis=1)
        better = np.flatnonzero(least < held - _BETTER * (abs(self.price) + self.margin))
        self.held.replace(starts[better], options, better + (rows.start or 0), chosen[better])
        u[self.starts[starts]] = self.limited(np.minimum(least, held), self.starts[starts])

    def _sweep(self, u: Array) -> None:
        for starts, options in self.long_options:
            self._offer(u, starts, options)
        numbers = np.arange(len(self.starts))
        for band in self.bands:
            self._offer(u, numbers[band], self.options, band)
        self.work += _PER_CORNER * (self.options.arcs.nodes.size + self.held.arcs.nodes.size)

    def _suggest(self, u: Array, before: Round) -> None:
        """Offers the model's own best actions, where they are new."""
        found = suggested(self.paths, u, self.starts, before.number)
        if found is None:
            return
        tried = [self.held.controls[:, 0], *self.actions, *(self.suggestions if before.errors[1] < _CALM else ())]
        alike = _ALIKE / max(self.cells.shape) * np.ptp(self.actions, axis=0)
        starts = np.flatnonzero(np.all([(np.abs(found - action) > alike).any(axis=1) for action in tried], axis=0))
        self.suggestions = [*self.suggestions[-1:], found]
        if len(starts):
            self._offer(u, starts, self._options(self.starts[starts], found[starts, None], self.lengths))

    def _prolong(self, u: Array) -> None:
        """Adds arcs of ever greater length where u bends most, as on a cliff, with the actions that are held there.

        Each interpolation on a cliff blurs it, and agents who ride along it would keep their distance from the blur.
        """
        known = np.where(self.paths.is_free, u, np.nan).reshape(self.cells.shape)
        most = round(self.cells.across)
        bends = np.sum([np.abs(np.diff(known, 2, axis, np.nan, np.nan)) for axis in range(known.ndim)], axis=0)
        order = np.argsort(-np.nan_to_num(bends.ravel())[self.starts])
        # The wide cells of a margin would take every place, and make the box shown depend on how wide it is.
        is_shown = self.paths.is_shown[self.starts[order]]
        count = _CLIFF_CELLS * round(most ** (known.ndim - 1))
        starts = np.sort(np.append(order[is_shown][:count], order[~is_shown][: count // 2]))
        lengths = tuple(length for k in range(1, most.bit_length()) if (length := _LENGTHS[-1] * 2**k) <= most)
        if lengths:
            self.long_options.append((starts, self._options(self.starts[starts], self.held.controls[starts], lengths)))

    def followed(self, u: Array) -> tuple[Arcs, Array, Array]:
        """The arcs that are held under the opponent's best replies, the numbers of those, and which starts go on."""
        values = self.held.arcs.values(u)[:, 0]
        chosen, worst = values.argmax(axis=1), values.max(axis=1)
        arcs = Arcs(*(part[np.arange(len(chosen)), 0, chosen] for part in self.held.arcs))
        return arcs, chosen, self.limited(worst, self.starts) == worst

    def evaluated(self, arcs: Arcs, factors: Array, paid: Array, u: Array, forcing: float) -> tuple[Array, float]:
        """The x that is `paid` + `factors` * (x where the arc ends) at the starts, and 0 at other nodes.

        With it comes the share of the residual that is left, for which it aims at `forcing`.
        """
        size = self.cells.size
        target = np.zeros(self.cells.size)
        target[self.starts] = paid
        rows = sparse.csr_array((factors, (self.starts, np.arange(len(paid)))), shape=(size, len(paid)))
        evaluation = Evaluation(rows @ arcs.matrix(size), u)
        found = evaluation.solve(target, forcing)
        self.work += size * (_PER_SOLVE + _PER_SWEEP * evaluation.sweeps)
        return found

    def _direction(self, tolerance: float, before: Round) -> Direction[Round]:
        u = before.u.copy()
        starts = self.starts
        # On a line there is no cliff to ride along.
        if before.number in _PROLONGING and self.lengths == _LENGTHS and len(self.cells.shape) > 1:
            self._prolong(u)
        self._suggest(u, before)
        self._sweep(u)
        self._sweep(u)
        arcs, _, goes_on = self.followed(u)
        residual = self.limited(arcs.values(u), starts) - u[starts]
        step, left = self.evaluated(arcs, (1 - before.damping) * arcs.decay * goes_on, residual, u, _FORCING)
        u = self.limited(u + step)
        if u[starts].min() < self.price - _BOTTOMLESS * self.margin:
            raise FloatingPointError(ENDLESS_GAIN)
        # A damped step, or one that the linear solve left unfinished, goes only a part of the way.
        shortfall = max(1.0, before.damping * self._longest_run(arcs)) / max(1 - left, _FORCING)
        error = shortfall * float(np.sqrt(np.mean((u - before.u)[starts] ** 2))) / self._size(u)
        is_cycling = bool(self.population.controls.opponent) and error >= before.errors[1]
        damping = float(np.clip(before.damping * _EASING ** (0.5 if is_cycling else -1), LEAST_DAMPING, 0.5))
        after = Round(u, before.number + 1, damping, (before.errors[1], error))
        return Direction(lambda _: Trial(after, max(after.errors), max(after.errors) < tolerance))

    def _longest_run(self, arcs: Arcs) -> float:
        """In arcs."""
        loss = 1 - float(np.median(arcs.decay)) if self.population.discount else 1.0
        return max(_LONGEST_RUN * sum(self.cells.shape), 1 / max(loss, LEAST_DAMPING))

    def _size(self, u: Array) -> float:
        """How much u varies among those who do not give up."""
        values = u[self.starts][u[self.starts] < self.price - self.margin / 2]
        return float(values.std() if len(values) else 0.0) + _FLAT * self.margin
