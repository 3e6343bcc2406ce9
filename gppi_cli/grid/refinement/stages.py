"""Solving from coarse grids to fine ones."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gppi_cli.engine.job import Job
from gppi_cli.engine.prices import FIRST_STEP, NEXT_STEP, Clearing
from gppi_cli.grid.arcs.solver import ArcGrid
from gppi_cli.grid.discretisation import Discretisation, GridProblem, Guess, Solved
from gppi_cli.grid.hopf_cole.solver import HopfColeGrid
from gppi_cli.grid.mesh.cells import Cells, make_cells
from gppi_cli.grid.mesh.geometry import sampling_error
from gppi_cli.grid.methods import Method
from gppi_cli.grid.refinement import rules
from gppi_cli.grid.refinement.approaches import Approaches
from gppi_cli.grid.refinement.comparison import at_few_times, control_difference, difference
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.grid.weno.solver import WenoGrid
from gppi_cli.model.distance import Distance, tails_set_value
from gppi_cli.model.features.search import Feature, features_of
from gppi_cli.model.fixed_policy import with_fixed_policy
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, fields_of
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import Array, PerAxis
from gppi_cli.numerics.iteration.refinement import refine
from gppi_cli.numerics.rounding import TINY

# A grid is iterated to this share of the error that it is expected to have, within limits.
_SHARE_OF_ERROR = 0.1
# At second order, that is this many times below the last difference.
_FALL = 4
# The least and the greatest tolerance.
_TOLERANCES = (1e-8, 1e-3)
# The first two grids are cheap, and nothing is known of their error.
_FIRST_TOLERANCE = 3e-5
# The next grid may have to search for a price afresh, so its work is foreseen as at least this many solves.
_SOLVES_TO_CLEAR = 4
# No finer grid will clear a market whose path of prices leaves this relative excess.
_FAR_FROM_CLEARED = 0.1

# Controls that differ by more than this many times their slopes are all but 0, and have no relative error.
_MOST_AMPLIFIED = 100.0

# What a few slow modes decide needs only this many cells along each axis.
_COARSE_CELLS = PerAxis({1: 256, 2: 32, 3: 12})
# The schemes other than the chain.
_KINDS: dict[Method, type[Discretisation]] = {
    Method.WENO: WenoGrid,
    Method.ARCS: ArcGrid,
    Method.HOPF_COLE: HopfColeGrid,
}


@dataclass(frozen=True)
class Stage:
    """The solve of one grid, with all that coarser ones have shown.

    `scales` are the resolutions so far, as multiples of the cells `base`, and `differences` those between them.
    `thinning` is the error of keeping fewer of its times. `coarser` is the solution before, at a few times, and
    `amplification` says how many times as far apart their controls are as their slopes. Where the tails of m set u,
    the grids are refined by their differences `over_crowd`.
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
    over_crowd: tuple[Distance, ...] = ()

    @property
    def solution(self) -> CellSolution:
        return self.solved.solution

    @property
    def failure(self) -> str | None:
        return self.solved.failure

    def failed(self, reason: str) -> "Stage":
        return replace(self, solved=replace(self.solved, failure=reason))

    @property
    def estimate(self) -> float:
        return float(np.max(self.errors)) + self.thinning

    @property
    def errors(self) -> Distance:
        """The fields and the policy each converge at an order of their own."""
        return self._errors(self.over_crowd or self.differences)

    @property
    def estimate_everywhere(self) -> float:
        return float(np.max(self._errors(self.differences))) + self.thinning

    def _errors(self, differences: tuple[Distance, ...]) -> Distance:
        of_fields = rules.estimate(self.scales, [one.fields for one in differences], self.grid.order)
        of_policy = rules.estimate(self.scales, [one.policy for one in differences], self.grid.order)
        if self.solved.imbalance:
            of_fields += self.solved.imbalance.share
        least = sampling_error(self.grid.problem)
        errors = of_fields, of_policy * self.amplification
        return Distance(*(max(error + self.solved.residual, least) for error in errors))

    @property
    def missed(self) -> list[Feature]:
        """The features of the formulas that are finer than its cells or its steps."""
        cells = self.grid.cells
        return features_of(cells.problem).missed(cells.problem.by_axis(cells.times, cells.edges))

    def foreseen(self, ratio: float) -> tuple[float, float]:
        """The work and the bytes of the grid whose resolution is `ratio` times this one's."""
        cells = self.grid.cells
        problem = self.grid.problem
        orders = rules.orders(self.grid.problem)
        mean = float(ratio ** np.mean(min(orders) / np.array(orders)))
        values = cells.size * max(len(cells.times), 1) * len(problem.populations) * mean ** len(problem.axes)
        work = self.grid.work * self.grid.growth(mean) + self.grid.overhead
        return work, values * self.grid.bytes_per_value


class Grids:
    """The solves of one job, by one method."""

    def __init__(self, job: Job, method: Method = Method.CHAIN) -> None:
        self.job = job
        self.cleared = Clearing(job.rebuild)
        self.kind = _KINDS.get(method, TimedGrid if job.problem.timed else StationaryGrid)

    def first(self, problem: Problem, start: Stage | None = None) -> Stage:
        """The coarsest grid, with its cells and steps arranged as its solution asks; or as those of `start`."""
        base = start.base if start else self.kind.first_counts(problem)
        stage = self.solve(problem, base, 1.0, start)
        before = None
        for _ in range(0 if start else self.kind.rearrangements):
            if stage.failure or not (better := stage.grid.rearranged(stage.solution, base, before)):
                break
            before = stage.solution
            stage = self.solve(problem, better, 1.0, stage)
            base = better
        return stage

    def refined(self, first: Stage, budget: rules.Budget, doubt: float = 0.0) -> tuple[Stage, str | None]:
        """The finest grid worth solving, and what ended refinement early. The margins leave the error `doubt`."""

        def next_ratio(stage: Stage) -> tuple[float | None, str | None]:
            if stage.failure:
                return None, None
            # Any number of grids may agree to miss a feature.
            error = math.inf if stage.missed or len(stage.scales) < rules.FEWEST_GRIDS else stage.estimate + doubt
            allows = partial(budget.allows, error, of_fields=stage.errors.fields, share=stage.grid.optional_share)
            needs = {ratio: stage.foreseen(ratio) for ratio in stage.grid.ratios}
            wanted = {ratio: work for ratio, (work, _) in needs.items() if allows(work)}
            fitting = {ratio: work for ratio, work in wanted.items() if needs[ratio][1] < machine.memory()}
            if fitting:
                return budget.enough(error, fitting), None
            return None, "more memory" if wanted else None

        stage, lacked = refine(first, next_ratio, self.finer, lambda stage: len(stage.scales) > 1)
        if stage.coarser is None:
            return stage, lacked
        # The controls take compilation on each grid, and so are compared just once.
        ratio = control_difference(stage.coarser, at_few_times(stage.solution)) / (stage.differences[-1].policy + TINY)
        stage = replace(stage, amplification=float(np.clip(ratio, 1.0, _MOST_AMPLIFIED)))
        is_enough = lacked or stage.estimate + doubt <= budget.accuracy
        return (stage, lacked) if is_enough else refine(stage, next_ratio, self.finer)

    def finer(self, ratio: float, coarser: Stage) -> Stage:
        """The grid with `ratio` times the resolution of `coarser`, compared with that."""
        scales = (*coarser.scales, coarser.scales[-1] * ratio)
        stage = self.solve(coarser.grid.problem, coarser.base, scales[-1], coarser)
        if stage.failure:
            return stage
        if rules.has_stalled_short(stage.solved.residual, coarser.estimate, len(coarser.scales)):
            return stage.failed("the iteration stalled short of the coarser grid")
        if stage.solved.split is None:
            stage = replace(stage, solved=replace(stage.solved, split=coarser.solved.split))
        differences = (*coarser.differences, difference(coarser.solution, stage.solution))
        if tails_set_value(stage.grid.problem):
            stage = replace(stage, over_crowd=(*coarser.over_crowd, difference(coarser.solution, stage.solution, True)))
        stage = replace(stage, coarser=at_few_times(coarser.solution), amplification=coarser.amplification)
        return replace(stage, scales=scales, differences=differences)

    def solve(
        self, problem: Problem, base: tuple[int, ...], scale: float, coarser: Stage | None, kept: Cells | None = None
    ) -> Stage:
        """On the cells that are `kept`, if any. New ones follow the features of the formulas, which may have moved."""
        counts = rules.scaled(base, scale, rules.orders(problem))
        tolerance = self._tolerance(problem, coarser)
        stages: list[Stage] = []

        def at_prices(problem: Problem) -> Stage:
            """Where a market is cleared, each value starts from the last that was solved."""
            start = next((stage for stage in stages[::-1] if not stage.failure), coarser)
            if kept:
                grid = self.kind(replace(kept, problem=problem))
            else:
                grid = self.kind.on(problem, counts, coarser.solved if coarser else None)
            if coarser:
                grid.learn_from(coarser.grid)
            guess = start.solution.guess if start else self._first_guess(grid.cells)
            stages.append(Stage(grid, Approaches(self.job, grid, guess, tolerance).solved(), base, (scale,)))
            return stages[-1]

        step = NEXT_STEP if coarser and coarser.grid.problem.prices == problem.prices else FIRST_STEP
        stage, uncleared = self.cleared(problem, at_prices, step, _SHARE_OF_ERROR * tolerance)
        bearable = 0.0 if stage.failure else _FAR_FROM_CLEARED
        if (imbalance := stage.solved.imbalance) and imbalance.share > bearable:
            uncleared = imbalance.words
        solves = max(len(stages), _SOLVES_TO_CLEAR) if problem.markets else len(stages)
        stage.grid.work = solves * sum(other.grid.work for other in stages) / len(stages)
        return replace(stage.failed(uncleared), is_uncleared=True) if uncleared else stage

    def _tolerance(self, problem: Problem, coarser: Stage | None) -> float:
        """That of the iteration on the grid after `coarser`."""
        wanted = _FIRST_TOLERANCE
        if coarser and coarser.differences:
            wanted = _SHARE_OF_ERROR * (coarser.over_crowd or coarser.differences)[-1].fields / _FALL
        tolerance = self.job.settings.solver.tolerance or float(np.clip(wanted, *_TOLERANCES))
        if len(problem.markets) > 1:  # their Jacobian comes from differences between solves
            return min(tolerance, _TOLERANCES[0])
        return tolerance

    def _first_guess(self, cells: Cells) -> Guess:
        """A guessed policy stands for the density that it brings about, unless that is guessed too."""
        problem = cells.problem
        guesses = dict(self.job.guesses)
        if problem.crowd and (following := with_fixed_policy(problem, guesses)):
            solved = _on_cells(replace(cells, problem=following)).solve(lambda *_: None, 1.0, _FIRST_TOLERANCE, 1)
            if not solved.failure:
                guesses = fields_of(solved.solution, problem.names(Role.DENSITY)) | guesses

        def guess(name: str, nodes: list[Array]) -> Array | None:
            formula = guesses.get(name)
            return formula.on(problem.axes, nodes) if formula else None

        return guess


def on_coarse_grid(solution: Solution, steps: int, tolerance: float, limit: int) -> tuple[GridProblem, Solved]:
    """The problem of any engine's solution, solved again from there on few cells."""
    dimension = len(solution.problem.space)
    grid = _on_cells(make_cells(solution.problem, [_COARSE_CELLS[dimension]] * dimension, steps))
    return grid, grid.solve(solution.on, 1.0, tolerance, limit)


def _on_cells(cells: Cells) -> GridProblem:
    return TimedGrid(cells) if cells.problem.timed else StationaryGrid(cells)
