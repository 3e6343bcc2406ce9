"""Solving from coarse grids to fine ones, and from a larger viscosity where the first guess fails."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gppi_cli.engine.job import OUT_OF_ITERATIONS, Iterate, Job
from gppi_cli.engine.prices import FIRST_STEP, NEXT_STEP, Clearing
from gppi_cli.grid.arcs.solver import ArcGrid
from gppi_cli.grid.discretisation import Discretisation, GridProblem, Guess, Solved
from gppi_cli.grid.mesh.cells import Cells, make_cells
from gppi_cli.grid.mesh.geometry import sampling_error
from gppi_cli.grid.methods import Method, method_of
from gppi_cli.grid.refinement import rules
from gppi_cli.grid.refinement.comparison import control_difference, difference, glimpse, sharpness
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.grid.weno.solver import WenoGrid
from gppi_cli.model.distance import Distance
from gppi_cli.model.features.search import Feature, features_of
from gppi_cli.model.fixed_policy import with_fixed_policy
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, fields_of
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import Array, ByDimension, PerAxis
from gppi_cli.numerics.continuation import continuation
from gppi_cli.numerics.refinement import refine

# A grid is iterated to this share of the error that it is expected to have, within limits.
_SHARE_OF_ERROR = 0.1
# At second order, that is this many times below the last difference.
_FALL = 4
_TOLERANCES = (1e-8, 1e-3)
# The first two grids are cheap, and nothing is known of their error. A step of continuation only starts the next.
_FIRST_TOLERANCE, _EASED_TOLERANCE = 3e-5, 1e-2
# An iteration that stalls this close to a solution is kept, with its residual added to the error. Kinks in the
# scheme, as with a bang-bang control, can leave no exact solution.
_NEARLY = 3e-3
# A failed solve counts this effort toward giving up, and one more unit for this much work.
_FIXED_EFFORT, _UNIT_WORK = 0.15, 8.0
# The next grid may have to search for a price afresh, so its work is foreseen as at least this many solves.
_SOLVES_TO_CLEAR = 4
# Time steps between two times of a result, for each cell along the finest axis, by dimension.
_STEPS_PER_CELL = ByDimension({1: 1 / 128, 2: 1 / 20, 3: 1 / 24})
# An axis counts for the steps as having at most this many times the cells of the coarsest.
_STEPPED = 4

# A run that is interrupted saves the last iterate with at most so many values, since more would take seconds.
_QUICK_TO_SAVE = 2_000_000

# Controls that differ by more than this many times their slopes are all but 0, and have no relative error.
_MOST_AMPLIFIED = 100.0

# What a few slow modes decide needs only this many cells along each axis.
_COARSE_CELLS = PerAxis({1: 256, 2: 32, 3: 12})
# The schemes other than the chain.
_KINDS: dict[Method, type[Discretisation]] = {Method.WENO: WenoGrid, Method.ARCS: ArcGrid}


@dataclass(frozen=True)
class Stage:
    """The solve of one grid, with all that coarser ones have shown.

    `scales` are the resolutions so far, as multiples of the cells `base`, and `differences` those between them.
    `thinning` is the error of keeping fewer of its times. `coarser` is a glimpse of the grid before, and
    `amplification` says how many times as far apart their controls are as their slopes.
    """

    grid: Discretisation
    solved: Solved
    base: tuple[int, ...]
    scales: tuple[float, ...]
    differences: tuple[Distance, ...] = ()
    is_uncleared: bool = False
    thinning: float = 0.0
    coarser: CellSolution | None = None
    amplification: float = 1.0

    @property
    def solution(self) -> CellSolution:
        return self.solved.solution

    @property
    def failure(self) -> str | None:
        return self.solved.failure

    @property
    def estimate(self) -> float:
        return float(np.max(self.errors)) + self.thinning

    @property
    def errors(self) -> Distance:
        """The fields and the policy each converge at an order of their own."""
        errors = [rules.estimate(self.scales, [one[i] for one in self.differences], self.grid.order) for i in range(2)]
        errors[1] *= self.amplification
        return Distance(*(max(error + self.solved.residual, sampling_error(self.grid.problem)) for error in errors))

    @property
    def missed(self) -> list[Feature]:
        """The features of the formulas that are finer than its cells or its steps."""
        cells = self.grid.cells
        return features_of(cells.problem).missed([cells.times] * cells.problem.timed + list(cells.edges))

    def foreseen(self, ratio: float) -> tuple[float, float]:
        """The work and the bytes of the grid whose resolution is `ratio` times this one's."""
        cells, problem, orders = self.grid.cells, self.grid.problem, rules.orders(self.grid.problem)
        mean = float(ratio ** np.mean(min(orders) / np.array(orders)))
        values = cells.size * max(len(cells.times), 1) * len(problem.populations) * mean ** len(problem.axes)
        work = self.grid.work * self.grid.growth(mean) + self.grid.overhead
        return work, values * self.grid.bytes_per_value


class Grids:
    """The solves of one job."""

    def __init__(self, job: Job) -> None:
        self.job, self.cleared = job, Clearing(job.rebuild)

    def first(self, problem: Problem, start: Stage | None = None) -> Stage:
        """The coarsest grid, with its cells shared among the axes as the solution asks; or as those of `start`."""
        orders = rules.orders(problem)
        count = _KINDS.get(method_of(problem), Discretisation).first_cells[len(orders)]
        base = start.base if start else rules.first_cells(count, orders)
        stage = self.solve(problem, base, 1.0, start)
        is_settled = start or stage.failure or len(set(orders)) > 1
        better = base if is_settled else rules.balanced(base, sharpness(stage.solution))
        return stage if better == base else self.solve(problem, better, 1.0, stage)

    def refined(self, first: Stage, budget: rules.Budget, doubt: float = 0.0) -> tuple[Stage, str | None]:
        """The finest grid worth solving, and what ended refinement early. The margins leave the error `doubt`."""

        def next_ratio(stage: Stage) -> tuple[float | None, str | None]:
            if stage.failure:
                return None, None
            # Two grids may agree by chance, and any number may agree to miss a feature.
            error = math.inf if stage.missed or len(stage.scales) < 3 else stage.estimate + doubt
            allows = partial(budget.allows, error, of_fields=stage.errors.fields, share=stage.grid.optional_share)
            needs = {ratio: stage.foreseen(ratio) for ratio in stage.grid.ratios}
            wanted = {ratio: work for ratio, (work, _) in needs.items() if allows(work)}
            fitting = {ratio: work for ratio, work in wanted.items() if needs[ratio][1] < machine.memory()}
            return (budget.enough(error, fitting), None) if fitting else (None, "more memory" if wanted else None)

        stage, lacked = refine(first, next_ratio, self.finer, lambda stage: len(stage.scales) > 1)
        if stage.coarser is None:
            return stage, lacked
        # The controls take compilation on each grid, and so are compared just once.
        ratio = control_difference(stage.coarser, glimpse(stage.solution)) / (stage.differences[-1].policy + 1e-300)
        stage = replace(stage, amplification=float(np.clip(ratio, 1.0, _MOST_AMPLIFIED)))
        is_enough = lacked or stage.estimate + doubt <= budget.accuracy
        return (stage, lacked) if is_enough else refine(stage, next_ratio, self.finer)

    def finer(self, ratio: float, coarser: Stage) -> Stage:
        scales = (*coarser.scales, coarser.scales[-1] * ratio)
        stage = self.solve(coarser.grid.problem, coarser.base, scales[-1], coarser)
        if stage.failure:
            return stage
        differences = (*coarser.differences, difference(coarser.solution, stage.solution))
        stage = replace(stage, coarser=glimpse(coarser.solution), amplification=coarser.amplification)
        return replace(stage, scales=scales, differences=differences)

    def solve(
        self, problem: Problem, base: tuple[int, ...], scale: float, coarser: Stage | None, kept: Cells | None = None
    ) -> Stage:
        """On the cells that are `kept`, if any. New ones follow the features of the formulas, which may have moved."""
        counts = rules.scaled(base, scale, rules.orders(problem))
        steps = max(1, round(_STEPS_PER_CELL[len(counts)] * min(max(counts), _STEPPED * min(counts))))
        wanted = (
            _SHARE_OF_ERROR * coarser.differences[-1].fields / _FALL
            if coarser and coarser.differences
            else _FIRST_TOLERANCE
        )
        tolerance = self.job.settings.solver.tolerance or float(np.clip(wanted, *_TOLERANCES))
        if len(problem.markets) > 1:  # their Jacobian comes from differences between solves
            tolerance = min(tolerance, _TOLERANCES[0])
        stages: list[Stage] = []

        def at_prices(problem: Problem) -> Stage:
            """Where a market is cleared, each value starts from the last that was solved."""
            start = next((stage for stage in stages[::-1] if not stage.failure), coarser)
            cells, kind = (
                replace(kept, problem=problem) if kept else make_cells(problem, counts, steps),
                _KINDS.get(method_of(problem)),
            )
            grid = kind(cells) if kind else _on_cells(cells, coarser)
            guess = start.solution.on if start else self._first_guess(grid.cells)
            stages.append(Stage(grid, self._continued(grid, guess, tolerance), base, (scale,)))
            return stages[-1]

        step = NEXT_STEP if coarser and coarser.grid.problem.prices == problem.prices else FIRST_STEP
        stage, uncleared = self.cleared(problem, at_prices, step, _SHARE_OF_ERROR * tolerance)
        solves = max(len(stages), _SOLVES_TO_CLEAR * bool(problem.markets))
        stage.grid.work = solves * sum(other.grid.work for other in stages) / len(stages)
        return (
            replace(stage, solved=replace(stage.solved, failure=uncleared), is_uncleared=True) if uncleared else stage
        )

    def _first_guess(self, cells: Cells) -> Guess:
        """A guessed policy stands for the density that it brings about, unless that is guessed too."""
        problem, guesses = cells.problem, dict(self.job.guesses)
        if problem.crowd and (following := with_fixed_policy(problem, guesses)):
            solved = _on_cells(replace(cells, problem=following)).solve(lambda *_: None, 1.0, _FIRST_TOLERANCE, 1)
            if not solved.failure:
                guesses = fields_of(solved.solution, problem.names(Role.DENSITY)) | guesses

        def guess(name: str, nodes: list[Array]) -> Array | None:
            formula = guesses.get(name)
            return formula.on(problem.axes, nodes) if formula else None

        return guess

    def _continued(self, grid: Discretisation, guess: Guess, tolerance: float) -> Solved:
        journal, spent = self.job.journal, 0.0
        most = self.job.settings.solver.max_iterations + len(journal.history) * bool(grid.problem.markets)

        def solve(factor: float, start: Solved | None) -> Solved:
            def observe(solution: CellSolution, residual: float, length: float) -> None:
                is_quick = grid.cells.size * len(solution.cells.times) <= _QUICK_TO_SAVE or not journal.latest
                journal.latest = solution if is_quick else journal.latest
                journal.add(Iterate(residual, length, grid.cells.size, factor), f"{grid.cells} cells", "residual")

            nonlocal spent
            spent, limit, aim = grid.work, most - len(journal.history), _EASED_TOLERANCE if factor > 1 else tolerance
            solved = grid.solve(start.solution.on if start else guess, factor, aim, limit, observe)
            return replace(solved, failure=None) if solved.residual < _NEARLY and limit > 1 else solved

        def effort(_: Solved) -> float:
            return math.inf if len(journal.history) >= most else _FIXED_EFFORT + (grid.work - spent) / _UNIT_WORK

        if not isinstance(grid, GridProblem):  # only a chain can take more noise
            return solve(1.0, None)
        first, last = continuation(solve, effort)
        if not last.failure:
            grid.work -= spent  # a finer grid will start from this one, and need no continuation
            return last
        return replace(last, failure=OUT_OF_ITERATIONS) if len(journal.history) >= most else first


def on_coarse_grid(solution: Solution, steps: int, tolerance: float, limit: int) -> tuple[GridProblem, Solved]:
    """The problem of any engine's solution, solved again from there on few cells."""
    dimension = len(solution.problem.space)
    grid = _on_cells(make_cells(solution.problem, [_COARSE_CELLS[dimension]] * dimension, steps))
    return grid, grid.solve(solution.on, 1.0, tolerance, limit)


def _on_cells(cells: Cells, coarser: Stage | None = None) -> GridProblem:
    if not cells.problem.timed:
        return StationaryGrid(cells)
    return TimedGrid(cells, coarser.grid.stiffness if coarser and isinstance(coarser.grid, TimedGrid) else 0.0)
