"""An HJB equation with time on one grid, by the method of lines: WENO slopes, a monotone numerical Hamiltonian, and
the strong-stability-preserving Runge-Kutta method of third order (Shu and Osher, 1988)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gppi_cli.grid.discretisation import Discretisation, Guess, Observe, Solved, has_stopped
from gppi_cli.grid.mesh.cells import Cells, even_times
from gppi_cli.grid.mesh.geometry import cell_means
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.weno.layout import Layout
from gppi_cli.grid.weno.precision import ROUNDING, suits_single_precision
from gppi_cli.grid.weno.stage import Chunk, Clock, stage_of
from gppi_cli.grid.weno.structure import Form, parts_of
from gppi_cli.model.distance import flat_cost, flat_values
from gppi_cli.model.formulas.algebra import is_continuous
from gppi_cli.model.formulas.calculus import substituted
from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.numerics.axes import Array, ByDimension, PerAxis, lengths_of
from gppi_cli.numerics.compiled import compiled, resident
from gppi_cli.numerics.iteration.newton import NOT_FINITE, unobserved
from gppi_cli.numerics.rounding import TINY

# For each stage: when it starts and when its result holds, in steps back, and the weight of its Euler step.
_STAGES = ((0.0, 1.0, 1.0), (1.0, 0.5, 1 / 4), (0.5, 1.0, 2 / 3))
# Cells that may be crossed in a step. The method is linearly stable up to 1.43.
_COURANT = 1.2
# Speeds that follow u need more room.
_COURANT_IF_CHANGING = 0.8
# A discount counts as this many times its rate in cells, which keeps a step's error in it near 1e-3.
_PER_DISCOUNT = 4.0
# A sweep gives up where it would take this many steps for each cell along its longest axis.
_MOST_STEPS = 400
TOO_FAST = "the best drift grows so large that no time step can follow it"
# With bounded controls u changes evenly in time. The kept times then number between these shares of the cells
# along an axis.
_LEAST_KEPT, _MOST_KEPT = 0.375, 1.0
# Of the usual work beyond the accuracy it gets this share, by dimension: storing a fine grid outlasts solving it.
_OPTIONAL_SHARE = ByDimension({1: 0.02, 2: 0.2, 3: 0.02})
# Twice the cells along three axes would take 16 times the work, and mostly pass the accuracy by far.
_RATIOS = ByDimension({1: (2.0, 1.5), 2: (2.0, 1.5), 3: (1.65, 1.25)})
# u is the cost of stopping if it is within so many roundings of it.
_STOPPED_WITHIN = 4
# Nominal seconds for a node and an axis in a stage.
_PER_NODE = 9e-9
# The factors on that: for a search that iterates, and in single precision.
_SEARCHING = 20
_IN_SINGLE = 0.55
# Nominal seconds for a stage on however few nodes.
_PER_CALL = 2.5e-4
# The unit of `weno5` for a u that is flat. Single precision can hold it.
_LARGEST_UNIT = 1e30


class WenoGrid(Discretisation):
    bytes_per_value = 40.0
    first_cells = PerAxis({1: 128, 2: 32, 3: 24, 4: 12})

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        one = self.problem.populations[0]
        axes = range(len(cells.shape))
        self.population = one
        self.optional_share = _OPTIONAL_SHARE[len(axes)]
        self.ratios = _RATIOS[len(axes)]
        # A target is placed only to the nearest node.
        self.order = 1.0 if one.target else self.order
        self.place = {axis.name: cells.along(i, cells.centres[i]) for i, axis in enumerate(self.problem.space)}
        self.is_autonomous = not any("t" in formula.names for formula in one.moving)
        self.has_fixed_pace = self.is_autonomous and all(part.form is Form.CORNERS for part in parts_of(one))
        self.single = self.has_fixed_pace and suits_single_precision(self.problem)
        self.layout = layout = Layout(cells, np.float32 if self.single else np.float64)
        self.stage, trees = stage_of(self.problem, layout.chunk)
        functions = [self._sampled(tree) for tree in trees] + [cells.along(i, 1 / cells.widths[i]) for i in axes]
        gaps = [layout.inverse_gaps(axis) for axis in axes]
        self.chunks = [
            resident(Chunk([part[start : start + layout.window] for part in gaps], tables, layout.strides), self.single)
            for start, tables in zip(layout.starts, layout.tables(functions), strict=True)
        ]
        self.units = np.ones(len(axes))

    def _sampled(self, tree: Node) -> Any:
        """At the centres; but a cost that jumps is averaged over each cell, so that its error falls steadily."""
        one = self.population
        formula = Formula("", tree)
        is_cost = one.cost and tree == one.cost.tree
        return cell_means(self.cells, formula, one) if is_cost and not is_continuous(tree) else formula(self.place)

    def growth(self, ratio: float) -> float:
        return ratio ** len(self.problem.axes)

    def _each(self, name: str, fields: Sequence[Array], numbers: Sequence[float]) -> list[Any]:
        """What a method of the stage gives for each chunk of some fields."""
        starts, window = self.layout.starts, self.layout.window
        given: Array = np.array([*numbers, *self.units], self.layout.dtype)
        calls = [
            (*(field[start : start + window] for field in fields), chunk, given)
            for start, chunk in zip(starts, self.chunks, strict=True)
        ]
        executables = self.stage.executables
        key = (name, self.single, window)
        if key not in executables:
            executables[key] = compiled(getattr(self.stage, name), *calls[0], single=self.single)
        factor = _SEARCHING if self.population.controls.needs_iteration else _IN_SINGLE if self.single else 1
        self.work += _PER_CALL + _PER_NODE * factor * len(calls) * self.layout.chunk * len(self.cells.shape)
        return executables[key].each(calls)

    def _policy(self, u: Array, time: float, wanted: Sequence[int]) -> list[Array]:
        """On the cells, the outputs of `Stage.policy` that have these numbers."""
        layout = self.layout
        fields = [self.layout.field() for _ in wanted]
        for k, outputs in enumerate(self._each("policy", [u], [time])):
            for field, number in zip(fields, wanted, strict=True):
                layout.chunks(field)[k] = outputs[number]
        return [layout.inner(field) for field in fields]

    def _longest_step(self, u: Array, time: float, until: float) -> float:
        times = [time] if self.is_autonomous else [time, until]
        pace = np.max([self._policy(u, one, [0])[0].max() for one in times]) + _PER_DISCOUNT * self.population.discount
        return float((_COURANT if self.has_fixed_pace else _COURANT_IF_CHANGING) / (pace + TINY))

    def _flat(self, time: float) -> float:
        return float(flat_values(self.problem, 0, np.array([time]))[0, 0])

    def _step(self, fields: list[Array], time: float, step: float) -> None:
        """From the first of three fields, into which the result goes too."""
        u = fields[0]
        flat = flat_cost(self.problem, 0)
        starts, ends, weights = np.transpose(_STAGES)
        reached = time - ends * step
        clock = Clock(time - starts * step, step, weights, reached, flat, flat_values(self.problem, 0, reached)[0])
        stages = np.column_stack(np.broadcast_arrays(*clock))
        for numbers, source, result in zip(stages, fields, [*fields[1:], fields[1]], strict=True):
            np.stack(self._each("advanced", [source, u], numbers), out=self.layout.chunks(result))
            self.layout.fill_ghosts(result)
        fields[0], fields[1] = fields[1], fields[0]

    def _field_of(self, values: Array) -> Array:
        field = self.layout.field()
        self.layout.inner(field)[...] = values
        self.layout.fill_ghosts(field)
        return field

    def _measure(self, u: Array) -> None:
        """A usual slope is the range of u over the length of the axis."""
        lengths = lengths_of(self.problem.space)
        self.units = np.minimum((lengths / (float(np.ptp(u)) + 1e-100)) ** 2, _LARGEST_UNIT)

    def _terminal(self) -> Array:
        one = self.population
        horizon = self.problem.axes[0].high
        final = Formula("", substituted(one.terminal_cost.tree, {"t": horizon}))
        values = final(self.place) if is_continuous(final.tree) else cell_means(self.cells, final, one)
        return np.clip(values + np.zeros(self.cells.shape), *one.limits(self.place | {"t": np.float64(horizon)}))

    def solve(self, guess: Guess, factor: float, tolerance: float, limit: int, observe: Observe = unobserved) -> Solved:
        horizon = self.problem.axes[0].high
        last = self._terminal()
        fields = [self._field_of(last - self._flat(horizon)), self.layout.field(), self.layout.field()]
        longest = self._longest_step(fields[0], horizon, horizon)
        if self.population.controls.are_bounded:
            self._keep_even_times(horizon / longest)
        times = self.cells.times
        failure = None
        u: Array = np.empty((len(times), *self.cells.shape), self.layout.dtype)
        u[-1] = last
        steps_left = _MOST_STEPS * max(self.cells.shape)
        for k in reversed(range(len(times) - 1)):
            time = times[k + 1]
            self._measure(u[k + 1])
            while time > times[k] and not failure:
                longest = longest if self.has_fixed_pace else self._longest_step(fields[0], time, times[k])
                if steps_left < 0 or not longest > 0:
                    failure = NOT_FINITE if math.isnan(longest) else TOO_FAST
                    break
                count = math.ceil((time - times[k]) / longest)
                self._step(fields, time, (time - times[k]) / max(count, 1))
                time = time - (time - times[k]) / count if count > 1 else times[k]
                steps_left -= 1
            u[k] = self.layout.inner(fields[0]) + self._flat(times[k])
        failure = failure or (None if np.isfinite(u[0]).all() else NOT_FINITE)
        solution = CellSolution(self.cells, {self.population.u: u}, self._extras)
        observe(solution, 0.0, 1.0)
        rounding = ROUNDING if self.single else 0.0
        return Solved(solution, np.inf if failure else rounding, failure)

    def _keep_even_times(self, steps: float) -> None:
        """As many as the sweep takes `steps`, within limits. Layers of short ones at the ends would only cost."""
        count = self.cells.across
        kept = math.ceil(np.clip(np.nan_to_num(steps), _LEAST_KEPT * count, _MOST_KEPT * count))
        self.cells = replace(self.cells, times=even_times(self.problem, kept))

    def _extras(self, solution: CellSolution) -> dict[str, Array]:
        one, times = self.population, solution.cells.times
        u = solution.fields[one.u]
        numbers = range(1, len(one.controls) + 1)
        controls = np.empty((*u.shape, len(numbers)), u.dtype)
        for k, time in enumerate(times):
            self._measure(u[k])
            for i, values in enumerate(self._policy(self._field_of(u[k]), time, numbers)):
                controls[k, ..., i] = values
        extras = {one.field("controls"): controls}
        if one.may_stop:
            rounding = _STOPPED_WITHIN * np.finfo(u.dtype).eps * (np.abs(u).max() + abs(self._flat(0.0)))
            stopped = [
                has_stopped(one, self.place | {"t": time}, own, rounding) for time, own in zip(times, u, strict=True)
            ]
            extras[one.field("stopped")] = np.stack(stopped)
        return extras
