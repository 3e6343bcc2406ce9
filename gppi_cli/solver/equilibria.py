"""The choice among equilibria: telling of one that is unstable, and moving on from it if the spec asks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gppi_cli.engine.job import Answer, Job, Verdict
from gppi_cli.grid.discretisation import BestResponses
from gppi_cli.grid.refinement.stages import on_coarse_grid
from gppi_cli.grid.stability import UNSTABLE, Mode, followed, leading_mode
from gppi_cli.model.games.monotonicity import is_monotone
from gppi_cli.model.solution import Solution, fields_of
from gppi_cli.numerics import machine

# Stability is judged on a coarse grid, whichever engine solved, which is iterated this far.
_TOLERANCE = 1e-6
_MAX_ITERATIONS = 12
# The most equilibria that are left in turn.
_MAX_MOVES = 3


def choose_equilibrium(job: Job, solve: Callable[[Job], Answer]) -> Answer:
    """A planner always moves on, since an unstable solution of its conditions is a saddle and no minimum."""
    wants_stable = job.settings.solver.equilibrium == "stable" or bool(job.problem.tolls)
    answer = solve(job)
    was_eased = any(step.viscosity_factor > 1 for step in job.journal.history)
    detour = job.journal.detour or ("a larger viscosity" if was_eased else None)
    if job.guesses and detour and not is_monotone(job.problem):
        note = f"the solve failed from solver.initial and went by way of {detour}, so it may have left that guess"
        answer = answer.with_warning(note)
    for moves in range(_MAX_MOVES + 1):
        problem = answer.solution.problem
        if answer.verdict.status != "converged" or not problem.crowd or is_monotone(problem):
            return answer
        if problem.paths:  # prices clear at once, so that there is no best response to a disturbed path
            return answer
        if problem.has_terminal_density:  # a best response to a given price need not reach it
            return answer.with_warning("it may have other equilibria, and was not tested for stability")
        job.journal.progress("testing whether the equilibrium is stable")
        try:
            with machine.threads_for(0), np.errstate(all="ignore"):
                responses = _best_responses(answer.solution)
                mode = leading_mode(responses)
                if mode.growth < UNSTABLE:
                    return answer
                if not wants_stable or moves == _MAX_MOVES:
                    break
                rest = followed(responses, mode)
        except FloatingPointError as error:
            return answer.with_warning(f"its stability could not be tested, as {error}")
        moved = solve(replace(job, guesses=fields_of(rest, problem.unknowns)))
        if moved.verdict.status != "converged":
            return moved
        answer = moved
    return _marked(answer, mode, wants_stable)


def _best_responses(solution: Solution) -> BestResponses:
    """Near the equilibrium of a coarse grid that stands for `solution`."""
    grid, solved = on_coarse_grid(solution, 1, _TOLERANCE, _MAX_ITERATIONS)
    return grid.best_responses(solution.on if solved.failure else solved.solution.on)


def _marked(answer: Answer, mode: Mode, wanted_stable: bool) -> Answer:
    fault = f"is unstable: best responses multiply a small disturbance by {mode.growth:.3g}"
    if wanted_stable:
        message = f"No stable equilibrium was found, and the last {fault}. Start near another with solver.initial."
        return replace(answer, verdict=Verdict.failed(message))
    remedy = "set solver.equilibrium: stable to move on from it, or start near another with solver.initial"
    return answer.with_warning(f"this equilibrium {fault}; {remedy}")
