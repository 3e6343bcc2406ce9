"""Solving with the grid engine from coarse to fine, and from a larger viscosity where the first guess fails."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.grid.cells import Cells, make_cells
from gppi_cli.grid.comparison import difference, sharpness
from gppi_cli.grid.features import missed_features
from gppi_cli.grid.level import Guess, Level, Outcome
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.stationary import StationaryLevel
from gppi_cli.grid.terrain import sampling_error
from gppi_cli.grid.timed import TimedLevel
from gppi_cli.model.domain import Array, mesh
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import SolvedField
from gppi_cli.model.steering import steered
from gppi_cli.solver import grid_rules, machine
from gppi_cli.solver.answer import Job
from gppi_cli.solver.clearing import FIRST_STEP, NEXT_STEP, Clearing
from gppi_cli.solver.continuation import Continuation

# A grid is iterated to this share of the error that it is expected to have, within limits.
_SHARE_OF_ERROR = 0.1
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
_STEPS_PER_CELL = {1: 1 / 128, 2: 1 / 20, 3: 1 / 24}
# An axis counts for the steps as having at most this many times the cells of the coarsest.
_STEPPED = 4
# Bytes for each value of a field on the cells and the kept times: with time (most are GMRES's), and without.
_BYTES = {True: 500, False: 6000}


@dataclass(frozen=True)
class Rung:
    """The solve of one grid, with all that coarser ones have shown.

    `scales` are the resolutions so far, as multiples of the cells `base`, and `differences` those between them.
    """

    level: Level
    outcome: Outcome
    base: tuple[int, ...]
    scales: tuple[float, ...]
    differences: tuple[float, ...] = ()
    is_uncleared: bool = False

    @property
    def solution(self) -> CellSolution:
        return self.outcome.solution

    @property
    def estimate(self) -> float:
        error = grid_rules.estimate(self.scales, self.differences) + self.outcome.residual
        return max(error, sampling_error(self.level.problem))


class GridLadder:
    def __init__(self, job: Job) -> None:
        self.job, self.cleared = job, Clearing(job.rebuild)

    def first(self, problem: Problem, start: Rung | None = None) -> Rung:
        """The coarsest grid, with its cells shared among the axes as the solution asks; or as those of `start`."""
        orders = grid_rules.orders(problem)
        base = start.base if start else grid_rules.first_cells(orders)
        rung = self.solved(problem, base, 1.0, start)
        is_settled = start or rung.outcome.failure or len(set(orders)) > 1
        better = base if is_settled else grid_rules.balanced(base, sharpness(rung.solution))
        return rung if better == base else self.solved(problem, better, 1.0, rung)

    def finer(self, rung: Rung, ratio: float) -> Rung:
        scales = (*rung.scales, rung.scales[-1] * ratio)
        new = self.solved(rung.level.problem, rung.base, scales[-1], rung)
        if new.outcome.failure:
            return new
        return replace(new, scales=scales, differences=(*rung.differences, difference(rung.solution, new.solution)))

    def climb(self, rung: Rung, budget: grid_rules.Budget) -> tuple[Rung, list[str], str | None]:
        """The finest grid worth solving, the features that it still misses, and what ended refinement early."""
        missed: list[str] | None = None
        while not rung.outcome.failure:
            missed = missed_features(rung.level.cells) if missed is None or missed else missed
            # Two grids may agree by chance, and any number may agree to miss a feature.
            error = math.inf if missed or len(rung.scales) < 3 else rung.estimate
            ratios = [ratio for ratio in grid_rules.RATIOS if budget.allows(error, self._work(rung, ratio))]
            fitting = [ratio for ratio in ratios if self._memory(rung, ratio) < machine.memory()]
            if not fitting:
                return rung, missed, "more memory" if ratios else None
            finer = self.finer(rung, budget.enough(error, {ratio: self._work(rung, ratio) for ratio in fitting}))
            if finer.outcome.failure and len(rung.scales) > 1:
                return rung, missed, f"convergence on a finer grid, where {finer.outcome.failure}"
            rung = finer
        return rung, [], None

    def _work(self, rung: Rung, ratio: float) -> float:
        return rung.level.work * rung.level.growth(_mean_ratio(rung, ratio)) + rung.level.overhead

    def _memory(self, rung: Rung, ratio: float) -> float:
        cells, problem = rung.level.cells, rung.level.problem
        values = (
            cells.size
            * max(len(cells.times), 1)
            * len(problem.populations)
            * _mean_ratio(rung, ratio) ** len(problem.axes)
        )
        return values * _BYTES[problem.timed] / (1 if problem.crowd else 4)

    def solved(self, problem: Problem, base: tuple[int, ...], scale: float, coarser: Rung | None) -> Rung:
        counts = grid_rules.scaled(base, scale, grid_rules.orders(problem))
        steps = max(1, round(_STEPS_PER_CELL[len(counts)] * min(max(counts), _STEPPED * min(counts))))
        wanted = _SHARE_OF_ERROR * coarser.differences[-1] / 4 if coarser and coarser.differences else _FIRST_TOLERANCE
        tolerance = self.job.settings.solver.tolerance or float(np.clip(wanted, *_TOLERANCES))
        if len(problem.markets) > 1:  # their Jacobian comes from differences between solves
            tolerance = min(tolerance, _TOLERANCES[0])
        rungs: list[Rung] = []

        def solve(problem: Problem) -> tuple[Rung, CellSolution | None]:
            """Where a market is cleared, each value starts from the last that was solved."""
            start = next((rung for rung in rungs[::-1] if not rung.outcome.failure), coarser)
            level = _level(make_cells(problem, counts, steps), coarser)
            guess = start.solution.on if start else self._first_guess(level.cells)
            rungs.append(Rung(level, self._continued(level, guess, tolerance), base, (scale,)))
            return rungs[-1], None if rungs[-1].outcome.failure else rungs[-1].solution

        step = NEXT_STEP if coarser and _prices(coarser.level.problem) == _prices(problem) else FIRST_STEP
        rung, uncleared = self.cleared(problem, solve, step, _SHARE_OF_ERROR * tolerance)
        solves = max(len(rungs), _SOLVES_TO_CLEAR * bool(problem.markets))
        rung.level.work = solves * sum(other.level.work for other in rungs) / len(rungs)
        return replace(rung, outcome=replace(rung.outcome, failure=uncleared), is_uncleared=True) if uncleared else rung

    def _first_guess(self, cells: Cells) -> Guess:
        """A guessed policy stands for the density that it brings about, unless that is guessed too."""
        problem, guesses = cells.problem, dict(self.job.guesses)
        if problem.crowd and (following := steered(problem, guesses)):
            level = _level(replace(cells, problem=following), None)
            outcome = level.solve(lambda *_: None, 1.0, _FIRST_TOLERANCE, 1, lambda *_: None)
            if not outcome.failure:
                guesses = {one.m: SolvedField(outcome.solution, one.m) for one in problem.populations} | guesses

        def guess(name: str, nodes: list[Array]) -> Array | None:
            formula = guesses.get(name)
            return formula.at(problem.axes, mesh(nodes)).reshape([len(part) for part in nodes]) if formula else None

        return guess

    def _continued(self, level: Level, guess: Guess, tolerance: float) -> Outcome:
        path: Continuation[CellSolution] = Continuation()
        journal, first, before = self.job.journal, None, len(self.job.journal.history)
        most = self.job.settings.solver.max_iterations + before * bool(level.problem.markets)
        shape = " x ".join(map(str, level.cells.shape))

        def observe(solution: CellSolution, residual: float, length: float) -> None:
            journal.add(None, residual, length, level.cells.size, path.stiffening)
            journal.latest = solution
            eased = f", viscosity x{path.stiffening:.3g}" * (path.stiffening > 1)
            journal.progress(f"iteration {len(journal.history)}, {shape} cells{eased}, residual {residual:.1e}")

        while True:
            start, spent = path.anchor.on if path.anchor else guess, level.work
            limit, is_eased = most - len(journal.history), path.stiffening > 1
            outcome = level.solve(start, path.stiffening, _EASED_TOLERANCE if is_eased else tolerance, limit, observe)
            if not outcome.failure or (outcome.residual < _NEARLY and limit > 1):
                if not is_eased:
                    level.work -= spent  # a finer grid will start from this one, and need no continuation
                    return replace(outcome, failure=None)
                path.hold(outcome.solution)
                path.advance()
                continue
            first = first or outcome
            if len(journal.history) >= most:
                return replace(outcome, failure="the iterations ran out (raise solver.max_iterations)")
            if not path.retreat(_FIXED_EFFORT + (level.work - spent) / _UNIT_WORK):
                return first


def _mean_ratio(rung: Rung, ratio: float) -> float:
    """The geometric mean over the axes of the factor on their cells."""
    orders = grid_rules.orders(rung.level.problem)
    return float(ratio ** np.mean(min(orders) / np.array(orders)))


def _level(cells: Cells, coarser: Rung | None) -> Level:
    if not cells.problem.timed:
        return StationaryLevel(cells)
    return TimedLevel(cells, coarser.level.stiffness if coarser and isinstance(coarser.level, TimedLevel) else 0.0)


def _prices(problem: Problem) -> list[float]:
    return [market.value for market in problem.markets]
