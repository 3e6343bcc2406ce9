"""How the solution on one grid changes, to first order, when its cost, its start or its terminal cost does.

By the implicit function theorem the crowd z = L(z, given) changes by dz with (1 - L_z) dz = L_given d(given).
"""

import operator
from collections.abc import Callable, Mapping

import jax
import numpy as np

from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.steady.coupled import Linearisation
from gppi_cli.grid.steady.equations import Choices, State
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.grid.timed.sweeps import Shift
from gppi_cli.numerics.axes import Array, ByDimension
from gppi_cli.numerics.krylov import block_minimal_residual
from gppi_cli.numerics.packing import Packing

# Directions that go through the sweeps together.
_BATCH = 16
# The crowd's reaction is followed until this share of it is left, by dimension, but along no more directions than this
# many for each that was asked for, and some to spare.
_LEFT, _PER_DIRECTION, _SPARE = ByDimension({1: 1e-4, 2: 2e-2, 3: 5e-2}), 4, 200
# The relative size of a shift, where derivatives are taken by differences.
_DIFFERENCE = 1e-6


def sensitivities(grid: GridProblem, solution: CellSolution, changes: Mapping[str, Array]) -> dict[str, Array]:
    """The changes (directions, ...) of each field, for those (directions, populations, *cells) of some keys."""
    zeros = np.zeros_like(next(iter(changes.values())))
    free = np.stack([geometry.free for geometry in grid.geometries])
    cost, terminal, start = (free * changes.get(key, zeros) for key in ("cost", "terminal_cost", "initial_density"))
    if isinstance(grid, TimedGrid):
        return _InTime(grid, solution).sensitivities(Shift(cost, terminal, start * grid.volumes, {}))
    assert isinstance(grid, StationaryGrid)
    fields = [grid.solution_of(change).fields for change in map(_stationary(grid, solution), cost)]
    return {name: np.stack([one[name] for one in fields]) for name in fields[0]}


def _stationary(grid: StationaryGrid, solution: CellSolution) -> Callable[[Array], State]:
    """A change of the cost is a residual of the HJB equation, and one Newton step answers it."""
    state = grid.guessed(solution.on)[0]
    choices = Choices(grid, state, grid.added(1.0))
    if grid.problem.game:
        here = Linearisation(choices, exact=True)
        return lambda cost: here.split(here.solve(np.pad(cost.ravel(), (0, here.ends[-1] - cost.size))))
    matrix, residual = grid.with_stopping(choices)
    goes_on, nothing = residual == choices.value_residual(), State(0 * state.u, 0 * state.levels, state.masses, {})
    return lambda cost: grid.evaluated(nothing, matrix, goes_on * cost)


class _InTime:
    """JAX differentiates the sweeps; but differences do where a search for the best control hides its derivative."""

    def __init__(self, grid: TimedGrid, solution: CellSolution) -> None:
        self.grid, self.solution = grid, solution
        self.crowd = grid.readable(grid.first_crowd(solution.on))
        self.given = grid.setting(1.0), self.crowd, 0 * grid.volumes if grid.initial is None else grid.initial
        self.crowds, self.fields = grid.packing(self.crowd), Packing(solution.fields)
        self.is_exact = not any(one.controls.needs_iteration for one in grid.problem.populations)

    def _swept(self, shifts: Shift) -> list[tuple[Array, Array, dict[str, Array]]]:
        """For up to a batch of shifts: the changes of u, the masses and the tallies."""
        count = len(shifts.cost)
        if self.is_exact:
            padded = jax.tree.map(lambda part: np.resize(part, (_BATCH, *part.shape[1:])), shifts)
            found = self.grid.call("tangents", *self.given, padded)
            if all(np.isfinite(part).all() for part in jax.tree.leaves(found)):
                return [jax.tree.map(operator.itemgetter(k), found) for k in range(count)]
            self.is_exact = False
        parts = [jax.tree.map(operator.itemgetter(k), shifts) for k in range(count)]
        base = self.grid.call("shifted", *self.given, jax.tree.map(np.zeros_like, parts[0]))
        return [self._difference(base, part) for part in parts]

    def _difference(self, base: tuple, shift: Shift) -> tuple[Array, Array, dict[str, Array]]:
        sizes = np.abs(base[0]).max() + 1e-12, np.abs(self.given[2]).max() + 1e-12
        rate = self.grid.rate
        relative = [np.abs(shift.cost).max() / rate / sizes[0], np.abs(shift.terminal).max() / sizes[0]]
        relative += [np.abs(shift.initial).max() / sizes[1], np.linalg.norm(self.crowds.packed(shift.crowd))]
        step = _DIFFERENCE / (max(relative) + 1e-300)
        moved = self.grid.call("shifted", *self.given, jax.tree.map(lambda part: step * part, shift))
        return jax.tree.map(lambda new, old: (new - old) / step, moved, base)

    def _images(self, shifts: Shift) -> tuple[Array, Array]:
        """For each shift, as rows: the change of the crowd that comes about, and that of all fields."""
        grid, crowds, fields = self.grid, [], []
        for start in range(0, len(shifts.cost), _BATCH):
            batch = jax.tree.map(operator.itemgetter(slice(start, start + _BATCH)), shifts)
            for u, masses, tallies in self._swept(batch):
                crowds.append(self.crowds.packed(grid.crowd_of(masses, tallies) if self.crowd else {}))
                fields.append(self.fields.packed(grid.fields_of(u, masses, tallies)))
        return np.array(crowds), np.array(fields)

    def sensitivities(self, shifts: Shift) -> dict[str, Array]:
        def product(directions: Array) -> tuple[Array, Array]:
            nothing = np.zeros((len(directions), *shifts.cost.shape[1:]))
            images, effects = self._images(Shift(nothing, nothing, nothing, self.crowds.unpacked(directions)))
            return directions - images, effects

        count, left = len(shifts.cost), _LEFT[len(self.grid.cells.shape)]
        still = {name: np.zeros((count, *values.shape)) for name, values in self.crowd.items()}
        residuals, direct = self._images(shifts._replace(crowd=still))
        reaction = block_minimal_residual(product, residuals, left, _BATCH, _PER_DIRECTION * count + _SPARE)
        return self.fields.unpacked(direct + reaction)
