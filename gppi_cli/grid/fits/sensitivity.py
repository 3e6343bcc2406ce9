"""How the solution on one grid changes, to first order, when its problem does.

By the implicit function theorem the crowd z = L(z, given) changes by dz with (1 - L_z) dz = L_given d(given). A change
of the cost, the start or the terminal cost is given as such. Any other is a difference toward a neighbouring problem.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.steady.coupled import Linearisation
from gppi_cli.grid.steady.equations import Choices, State
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.grid.timed.sweeps import Shift
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, ByDimension
from gppi_cli.numerics.iteration.krylov import block_minimal_residual
from gppi_cli.numerics.iteration.packing import Packing

# Directions that go through the sweeps together.
_BATCH = 16
# The crowd's reaction is followed until this share of it is left, by dimension, but along no more directions than this
# many for each that was asked for, and some to spare.
_LEFT, _PER_DIRECTION, _SPARE = ByDimension({1: 1e-4, 2: 2e-2, 3: 5e-2}), 4, 200
# The relative size of a shift, where derivatives are taken by differences.
_DIFFERENCE = 1e-6
# A change of the crowd below this share of the largest is rounding, to which no reaction is sought.
_ROUNDING = 1e-7

Grid = TypeVar("Grid", bound=GridProblem)


def sensitivities(grid: GridProblem, solution: CellSolution, changes: Mapping[str, Array]) -> dict[str, Array]:
    """The changes (directions, ...) of each field, for those (directions, populations, *cells) of some keys."""
    zeros = np.zeros_like(next(iter(changes.values())))
    free = np.stack([geometry.free for geometry in grid.geometries])
    cost, terminal, start = (free * changes.get(key, zeros) for key in ("cost", "terminal_cost", "initial_density"))
    if isinstance(grid, TimedGrid):
        return _InTime(grid, solution).sensitivities(Shift(cost, terminal, start * grid.volumes, {}))
    assert isinstance(grid, StationaryGrid)
    steady = _Steady(grid, solution)
    return steady.sensitivities(np.pad(one.ravel(), (0, len(steady.here) - one.size)) for one in cost * steady.goes_on)


def toward_problems(
    grid: GridProblem, solution: CellSolution, problems: Iterable[Problem], step: float
) -> dict[str, Array]:
    """The changes (problems, ...) of each field, per unit of the `step` by which each problem lies from the grid's."""
    if isinstance(grid, TimedGrid):
        return _InTime(grid, solution).toward(problems, step)
    assert isinstance(grid, StationaryGrid)
    steady = _Steady(grid, solution)
    return steady.sensitivities((steady.residual(neighbouring(grid, one)) - steady.here) / step for one in problems)


def neighbouring(grid: Grid, problem: Problem) -> Grid:
    """Another problem on the same cells."""
    return type(grid)(replace(grid.cells, problem=problem))


class _Steady:
    """A change of the problem is a residual of its equations, and one Newton step answers it."""

    def __init__(self, grid: StationaryGrid, solution: CellSolution) -> None:
        self.grid, self.state = grid, grid.guessed(solution.on)[0]
        self.choices = Choices(grid, self.state, grid.added(1.0))
        self.coupled = Linearisation(self.choices, exact=True) if grid.problem.game else None
        self.here = self.residual(grid)

    def residual(self, grid: StationaryGrid) -> Array:
        """That of any problem at the solution of this one. It begins with that of the HJB equation."""
        choices = Choices(grid, self.state, grid.added(1.0))
        if self.coupled is None:
            return grid.with_stopping(choices)[1].ravel()
        moved = copy(self.coupled)
        moved.steady = grid
        return moved.residual(choices)

    def sensitivities(self, residuals: Iterable[Array]) -> dict[str, Array]:
        fields = [self.grid.solution_of(change).fields for change in map(self._step(), residuals)]
        return {name: np.stack([one[name] for one in fields]) for name in fields[0]}

    def _step(self) -> Callable[[Array], State]:
        grid, state, coupled = self.grid, self.state, self.coupled

        def refined(residual: Array) -> State:
            """One solve is only as exact as Newton's method needs: what moves lambda leaves errors of 10% in m."""
            assert coupled
            step = coupled.solve(residual)
            return coupled.split(step + coupled.solve(residual - coupled.product(step)))

        if coupled:
            return refined
        matrix, nothing = grid.with_stopping(self.choices)[0], State(0 * state.u, 0 * state.levels, state.masses, {})
        return lambda residual: grid.evaluated(nothing, matrix, residual.reshape(state.u.shape))

    @property
    def goes_on(self) -> Array:
        """Where a running cost is paid."""
        return np.asarray(self.grid.with_stopping(self.choices)[1] == self.choices.value_residual())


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
        images = []
        for start in range(0, len(shifts.cost), _BATCH):
            batch = jax.tree.map(operator.itemgetter(slice(start, start + _BATCH)), shifts)
            images += [self._packed(self.grid, *swept) for swept in self._swept(batch)]
        return np.array([crowd for crowd, _ in images]), np.array([fields for _, fields in images])

    def _packed(self, grid: TimedGrid, u: Array, masses: Array, tallies: dict[str, Array]) -> tuple[Array, Array]:
        crowd = grid.crowd_of(masses, tallies) if self.crowd else {}
        return self.crowds.packed(crowd), self.fields.packed(grid.fields_of(u, masses, tallies))

    def sensitivities(self, shifts: Shift) -> dict[str, Array]:
        still = {name: np.zeros((len(shifts.cost), *values.shape)) for name, values in self.crowd.items()}
        return self._reacted(*self._images(shifts._replace(crowd=still)))

    def toward(self, problems: Iterable[Problem], step: float) -> dict[str, Array]:
        here, nothing = self.grid, 0 * self.grid.volumes
        still = Shift(nothing, nothing, nothing, {name: 0 * values for name, values in self.crowd.items()})

        def image(grid: TimedGrid) -> tuple[Array, Array]:
            grid.implicit, start = here.implicit, nothing if grid.initial is None else grid.initial
            return self._packed(grid, *grid.call("shifted", grid.setting(1.0), self.crowd, start, still))

        parts = zip(*(image(neighbouring(here, problem)) for problem in problems), strict=True)
        return self._reacted(*((np.array(moved) - own) / step for moved, own in zip(parts, image(here), strict=True)))

    def _reacted(self, residuals: Array, direct: Array) -> dict[str, Array]:
        """The changes of the fields, from those of the crowd and of the fields while agents face the old crowd."""

        def product(directions: Array) -> tuple[Array, Array]:
            nothing = np.zeros((len(directions), *self.grid.volumes.shape))
            images, effects = self._images(Shift(nothing, nothing, nothing, self.crowds.unpacked(directions)))
            return directions - images, effects

        sizes, left = np.linalg.norm(residuals, axis=1, keepdims=True), _LEFT[len(self.grid.cells.shape)]
        count, residuals = len(direct), residuals * (sizes > _ROUNDING * sizes.max())
        reaction = block_minimal_residual(product, residuals, left, _BATCH, _PER_DIRECTION * count + _SPARE)
        return self.fields.unpacked(direct + reaction)
