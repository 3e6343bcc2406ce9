"""How the solution on one grid changes, to first order, when its cost, its start or its terminal cost does."""

import operator
from collections.abc import Callable, Mapping

import jax
import numpy as np

from gppi_cli.grid.coupled import Linearisation
from gppi_cli.grid.level import Level
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.stationary import StationaryLevel
from gppi_cli.grid.steady import Choices, State
from gppi_cli.grid.sweeps import Shift
from gppi_cli.grid.timed import TimedLevel
from gppi_cli.model.domain import Array

# Directions that go through the sweeps together.
_BATCH = 16
# The crowd's reaction is followed until this share of it is left, by dimension, but along no more directions than this
# many for each that was asked for, and some to spare.
_LEFT, _PER_DIRECTION, _SPARE = {1: 1e-4, 2: 2e-2, 3: 5e-2}, 4, 200
# The relative size of a shift, where derivatives are taken by differences.
_DIFFERENCE = 1e-6


def responses(level: Level, solution: CellSolution, changes: Mapping[str, Array]) -> dict[str, Array]:
    """The changes (directions, ...) of each field, for those (directions, populations, *cells) of some keys."""
    zeros = np.zeros_like(next(iter(changes.values())))
    free = np.stack([terrain.free for terrain in level.terrains])
    cost, terminal, start = (free * changes.get(key, zeros) for key in ("cost", "terminal_cost", "initial_density"))
    if isinstance(level, TimedLevel):
        return _InTime(level, solution).responses(Shift(cost, terminal, start * level.volumes, {}))
    assert isinstance(level, StationaryLevel)
    fields = [_fields_of(level, change) for change in map(_stationary(level, solution), cost)]
    return {name: np.stack([one[name] for one in fields]) for name in fields[0]}


def _stationary(level: StationaryLevel, solution: CellSolution) -> Callable[[Array], State]:
    """A change of the cost is a residual of the HJB equation, and one Newton step answers it."""
    state = level.guessed(solution.on)[0]
    choices = Choices(level, state, level.added(1.0))
    if level.problem.game:
        here = Linearisation(choices, exact=True)
        return lambda cost: here.split(here.solve(np.pad(cost.ravel(), (0, here.ends[-1] - cost.size))))
    matrix, residual = level.with_stopping(choices)
    goes_on, nothing = residual == choices.value_residual(), State(0 * state.u, 0 * state.levels, state.masses, {})
    return lambda cost: level.evaluated(nothing, matrix, goes_on * cost)


def _fields_of(level: StationaryLevel, change: State) -> dict[str, Array]:
    return dict(level.solution_of(change).fields)


class _InTime:
    """JAX differentiates the sweeps; but differences do where a search for the best control hides its derivative."""

    def __init__(self, level: TimedLevel, solution: CellSolution) -> None:
        self.level, self.solution = level, solution
        self.crowd = level.readable(level.first_crowd(solution.on))
        self.given = level.setting(1.0), self.crowd, 0 * level.volumes if level.initial is None else level.initial
        self.weights = {name: level.weights(values) for name, values in self.crowd.items()}
        self.is_exact = not any(one.controls.needs_iteration for one in level.problem.populations)

    def _swept(self, shifts: Shift) -> list[tuple[Array, Array, dict[str, Array]]]:
        """For up to a batch of shifts: the changes of u, the masses and the tallies."""
        count = len(shifts.cost)
        if self.is_exact:
            padded = jax.tree.map(lambda part: np.resize(part, (_BATCH, *part.shape[1:])), shifts)
            found = self.level.call("tangents", *self.given, padded)
            if all(np.isfinite(part).all() for part in jax.tree.leaves(found)):
                return [jax.tree.map(operator.itemgetter(k), found) for k in range(count)]
            self.is_exact = False
        parts = [jax.tree.map(operator.itemgetter(k), shifts) for k in range(count)]
        base = self.level.call("shifted", *self.given, jax.tree.map(np.zeros_like, parts[0]))
        return [self._difference(base, part) for part in parts]

    def _difference(self, base: tuple, shift: Shift) -> tuple[Array, Array, dict[str, Array]]:
        sizes = np.abs(base[0]).max() + 1e-12, np.abs(self.given[2]).max() + 1e-12
        rate = self.level.rate
        relative = [np.abs(shift.cost).max() / rate / sizes[0], np.abs(shift.terminal).max() / sizes[0]]
        relative += [np.abs(shift.initial).max() / sizes[1], np.linalg.norm(self._packed(shift.crowd))]
        step = _DIFFERENCE / (max(relative) + 1e-300)
        moved = self.level.call("shifted", *self.given, jax.tree.map(lambda part: step * part, shift))
        return jax.tree.map(lambda new, old: (new - old) / step, moved, base)

    def _packed(self, crowd: Mapping[str, Array]) -> Array:
        return np.concatenate([np.zeros(0), *((weight * crowd[name]).ravel() for name, weight in self.weights.items())])

    def _unpacked(self, vectors: Array) -> dict[str, Array]:
        parts = np.hsplit(vectors, np.cumsum([values.size for values in self.crowd.values()], dtype=int))
        pairs = zip(self.crowd.items(), parts, strict=False)
        return {name: part.reshape(-1, *like.shape) / self.weights[name] for (name, like), part in pairs}

    def _images(self, shifts: Shift) -> tuple[Array, Array]:
        """For each shift, as rows: the change of the crowd that comes about, and that of all fields."""
        level, crowds, fields = self.level, [], []
        for start in range(0, len(shifts.cost), _BATCH):
            for u, masses, tallies in self._swept(
                jax.tree.map(operator.itemgetter(slice(start, start + _BATCH)), shifts)
            ):
                crowds.append(self._packed(level.crowd_of(masses, tallies) if self.crowd else {}))
                changes = level.fields_of(u, masses, tallies)
                fields.append(np.concatenate([changes[name].ravel() for name in self.solution.fields]))
        return np.array(crowds), np.array(fields)

    def responses(self, shifts: Shift) -> dict[str, Array]:
        """The crowd's change solves (1 - L) z = r for every direction at once, in one growing space of residuals."""
        count, cells = len(shifts.cost), self.level.cells
        still = {name: np.zeros((count, *values.shape)) for name, values in self.crowd.items()}
        residuals, fields = self._images(shifts._replace(crowd=still))
        sizes = np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
        known, left = list[tuple[Array, Array]](), _LEFT[len(cells.shape)]
        while (
            len(known) * _BATCH < _PER_DIRECTION * count + _SPARE
            and np.linalg.norm(residuals / sizes, axis=1).max() > left
        ):
            directions = _leading(residuals / sizes, left)
            nothing = np.zeros((len(directions), *shifts.cost.shape[1:]))
            images, effects = self._images(Shift(nothing, nothing, nothing, self._unpacked(directions)))
            images = directions - images
            for earlier, theirs in known:
                shares = images @ earlier.T
                images, effects = images - shares @ earlier, effects - shares @ theirs
            turn = _whitening(images)
            known.append((turn @ images, turn @ effects))
            shares = residuals @ known[-1][0].T
            residuals, fields = residuals - shares @ known[-1][0], fields + shares @ known[-1][1]
        parts = np.hsplit(fields, np.cumsum([np.size(values) for values in self.solution.fields.values()]))
        pairs = zip(self.solution.fields.items(), parts, strict=False)
        return {name: part.reshape(count, *np.shape(like)) for (name, like), part in pairs}


def _whitening(rows: Array, least: float = 0.0) -> Array:
    """The matrix that turns `rows` into their leading orthonormal directions, down to the size `least`."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(squares > max(least**2, 1e-14 * squares[-1]))[::-1]
    return np.asarray((vectors[:, kept] / np.sqrt(squares[kept])).T)


def _leading(rows: Array, least: float) -> Array:
    return _whitening(rows, least / 2)[:_BATCH] @ rows
