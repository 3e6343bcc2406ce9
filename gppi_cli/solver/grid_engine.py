"""The grid engine on one problem: the solve, and whether to trust it."""

import numpy as np

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.problem import Problem
from gppi_cli.solver import machine
from gppi_cli.solver.answer import Answer, Job, Verdict
from gppi_cli.solver.diagnosis import grid_advice, runaway_advice
from gppi_cli.solver.grid_ladder import GridLadder, Rung
from gppi_cli.solver.grid_rules import Budget
from gppi_cli.solver.margins import Attempt, with_margins
from gppi_cli.solver.verdict import uncleared_verdict

# Margins are compared on a coarse grid, and agree within this share of the accuracy. On a line, cells are so cheap
# that the answer will be far more accurate than was asked, and so must the margins be.
_MARGIN_SHARE = {1: 3e-3, 2: 5e-2, 3: 1e-1}


def solve_with_grid(job: Job, frugal: bool = False) -> Answer:
    ladder, budget = GridLadder(job), Budget(job.settings.solver.accuracy, frugal)
    firsts: list[Rung] = []

    def attempt(problem: Problem) -> Attempt[Rung]:
        firsts.append(ladder.first(problem, firsts[-1] if firsts else None))
        rung, tolerance = firsts[-1], _MARGIN_SHARE[len(problem.space)] * budget.accuracy
        return Attempt(rung, None if rung.outcome.failure else rung.solution, tolerance)

    with machine.threads_for(0), np.errstate(all="ignore"):
        rung, doubt = with_margins(job.problem, attempt, exact=False)
        rung, missed, lacked = ladder.climb(rung, budget)
        mass, mass_error, least = _masses(rung.solution)
        solution = rung.solution.thinned()
        verdict = _judge(rung, solution, doubt, missed, lacked, budget)
    return Answer(
        solution=solution,
        verdict=verdict,
        estimate=rung.estimate + doubt,
        residual=rung.outcome.residual,
        size=rung.level.cells.size,
        mass=mass,
        mass_error=mass_error,
        least_density=least,
        mass_on_limits=_mass_on_limits(rung.solution),
    )


def _judge(
    rung: Rung, solution: CellSolution, doubt: float, missed: list[str], lacked: str | None, budget: Budget
) -> Verdict:
    cells = " x ".join(map(str, rung.level.cells.shape))
    if failure := rung.outcome.failure:
        if rung.is_uncleared:
            return uncleared_verdict(failure)
        return Verdict(
            "not_converged", f"grid did not converge on {cells} cells: {failure}. {grid_advice(solution)}".strip()
        )
    if runaway := runaway_advice(solution):
        return Verdict("not_converged", " ".join(runaway))
    if missed:
        fault = f"{' and '.join(missed)} has a feature finer than the {cells} cells that can be afforded"
        remedy = "Widen it, or narrow problem.domain."
    elif rung.outcome.split:
        fault = (
            "the density falls apart into crowds that exchange no agents, so that nothing says how they share the mass"
        )
        remedy = "Raise problem.viscosity, or give a horizon and an initial density."
    elif doubt > max(rung.estimate, budget.accuracy / 2):
        fault = f"it still changes by {doubt:.1e} as the open sides are moved outward"
        remedy = "The problem may have no solution on the whole axis; end that with another boundary."
    elif not rung.estimate + doubt <= budget.accuracy:
        fault = f"on {cells} cells the relative error may be {rung.estimate + doubt:.1e}, above {budget.accuracy:g}"
        patience = "Raise solver.accuracy." if budget.requested else "Set solver.accuracy, which allows longer runs."
        remedy = f"It lacked {lacked}." if lacked else patience
    else:
        return Verdict("converged")
    return Verdict("under_resolved", f"The solution is not resolved: {fault}. {remedy}")


def _masses(solution: CellSolution) -> tuple[float | None, float | None, float | None]:
    """The mean mass, its largest error at any time where it is conserved, and the least density."""
    problem, cells = solution.problem, solution.cells
    if not problem.game:
        return None, None, None
    densities = [solution.fields[population.m] for population in problem.populations]
    masses = [
        (cells.volumes * solution.room(k) * m).reshape(-1, cells.size).sum(axis=1) for k, m in enumerate(densities)
    ]
    errors = [np.abs(sum(masses[k] for k in g.members) - g.mass).max() for g in problem.groups if g.mass is not None]
    mass = np.average(np.sum(masses, axis=0), weights=solution.rule()[1][0] if problem.timed else None)
    return float(mass), float(max(errors)) if errors else None, float(min(m.min() for m in densities))


def _mass_on_limits(solution: CellSolution) -> dict[str, dict[str, float]] | None:
    """By axis and end, the share of all agents in the cells at each constraint; with time, at the horizon."""
    problem, last = solution.problem, (-1,) * solution.problem.timed
    held: dict[str, dict[str, float]] = {}
    populations = problem.populations if problem.game else ()
    masses = [
        solution.cells.volumes * solution.room(k) * solution.fields[one.m][last] for k, one in enumerate(populations)
    ]
    for population, own in zip(populations, masses, strict=True):
        for side in filter(lambda side: side.boundary.confines, population.sides):
            ends = held.setdefault(problem.space[side.axis].name, {})
            share = own.take(-(side.outward > 0), side.axis).sum() / np.sum(masses)
            ends[side.which] = ends.get(side.which, 0.0) + float(share)
    return held or None
