"""The ways to a solution on one grid, which are tried in turn where Newton's method fails from its start.

Continuation in the viscosity suits a sharp solution. Continuation in the coupling suits a strong one, be that a
running cost, congestion or a penalty at the horizon. Fictitious play needs no path of solutions at all, and so suits a
game whose equilibria branch.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from gppi_cli.engine.job import OUT_OF_ITERATIONS, Iterate, Job
from gppi_cli.grid.discretisation import Discretisation, GridProblem, Guess, Solved
from gppi_cli.grid.fictitious_play import fictitious_play
from gppi_cli.grid.refinement.rules import is_nearly_solved
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.games.monotonicity import is_monotone
from gppi_cli.numerics.iteration.continuation import continuation

# A step of continuation only starts the next, and is iterated this far.
_EASED_TOLERANCE = 1e-2
# A failed solve counts this effort toward giving up.
_FIXED_EFFORT = 0.15
# It counts one more unit for this much work.
_UNIT_WORK = 8.0
# Fictitious play ends after this much work.
_PLAY_WORK = 8.0
# No further approach is begun after this much.
_MOST_WORK = 25.0
# A run that is interrupted saves the last iterate with at most so many values, since more would take seconds.
_QUICK_TO_SAVE = 2_000_000


@dataclass
class Approaches:
    job: Job
    grid: Discretisation
    guess: Guess
    tolerance: float

    def __post_init__(self) -> None:
        #: The length that the journal's history may reach. Each price that a market tries gets its own iterations.
        self.most = self.job.settings.solver.max_iterations
        if self.grid.problem.markets:
            self.most += len(self.job.journal.history)
        #: The work of the latest solve.
        self.latest = 0.0

    def solved(self) -> Solved:
        """The first solution that is found; or else the failure from the start itself."""
        first = self._solve(self.grid, self.guess)
        grid = self.grid
        if not (first.failure and isinstance(grid, GridProblem)):  # only a chain can be eased
            return first
        approaches = {"a larger viscosity": self._by_viscosity}
        if grid.problem.crowd:
            of_games = [("a weaker coupling", self._by_coupling), ("fictitious play", self._by_play)]
            approaches |= of_games if is_monotone(grid.problem) else reversed(of_games)
        for name, approach in approaches.items():
            if self._is_spent:
                return replace(first, failure=OUT_OF_ITERATIONS)
            if not (last := approach(grid, first)).failure:
                self.job.journal.detour = name
                grid.work = self.latest  # a finer grid will start from this one, and need no such approach
                return last
            if grid.work > _MOST_WORK:
                break
        return replace(first, failure=OUT_OF_ITERATIONS) if self._is_spent else first

    @property
    def _is_spent(self) -> bool:
        return len(self.job.journal.history) >= self.most

    def _solve(self, grid: Discretisation, guess: Guess, factor: float = 1.0, is_eased: bool = False) -> Solved:
        journal, before = self.job.journal, grid.work

        def observe(solution: CellSolution, residual: float, length: float) -> None:
            if grid.cells.size * len(solution.cells.times) <= _QUICK_TO_SAVE or not journal.latest:
                journal.latest = solution
            journal.add(Iterate(residual, length, grid.cells.size, factor), f"{grid.cells} cells", "residual")

        limit = self.most - len(journal.history)
        solved = grid.solve(guess, factor, _EASED_TOLERANCE if is_eased else self.tolerance, limit, observe)
        self.latest = grid.work - before
        has_stepped = self.most - len(journal.history) < limit
        if limit > 1 and is_nearly_solved(solved.residual, self.tolerance, has_stepped):
            return replace(solved, failure=None)
        return solved

    def _continued(self, first: Solved, solve: Callable[[float, Guess], Solved]) -> Solved:
        def step(factor: float, start: Solved | None) -> Solved:
            return first if factor == 1 and not start else solve(factor, start.solution.guess if start else self.guess)

        def effort(_: Solved) -> float:
            return math.inf if self._is_spent else _FIXED_EFFORT + self.latest / _UNIT_WORK

        return continuation(step, effort)[1]

    def _by_viscosity(self, grid: GridProblem, first: Solved) -> Solved:
        return self._continued(first, lambda factor, guess: self._solve(grid, guess, factor, factor > 1))

    def _by_coupling(self, grid: GridProblem, first: Solved) -> Solved:
        def solve(factor: float, guess: Guess) -> Solved:
            solved = self._solve(grid.weakened(factor), guess, is_eased=factor > 1)
            grid.work += self.latest
            return solved

        return self._continued(first, solve)

    def _by_play(self, grid: GridProblem, first: Solved) -> Solved:
        self.job.journal.progress(f"fictitious play on {grid.cells} cells")
        enough = grid.work + _PLAY_WORK
        try:
            responses = grid.best_responses(self.guess)
            rest = fictitious_play(responses, responses.start, is_spent=lambda: grid.work > enough)
        except FloatingPointError:
            return first
        return self._solve(grid, rest.guess)
