"""A forward problem on the grid engine: its margins, its grids, and whether to trust the last."""

from dataclasses import replace

import numpy as np

from gppi_cli.engine.job import Answer, Job, Verdict
from gppi_cli.engine.margins import with_margins
from gppi_cli.engine.riccati import quadratic_values
from gppi_cli.grid.diagnosis import advice_on_failure, endless_gains, runaway_controls
from gppi_cli.grid.methods import Method
from gppi_cli.grid.refinement.rules import Budget
from gppi_cli.grid.refinement.stages import Grids, Stage
from gppi_cli.grid.refinement.tails import with_empty_places
from gppi_cli.grid.refinement.thinning import thinned
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.features.search import described
from gppi_cli.model.margins import known_share
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import Array, ByDimension

# Margins are compared on a coarse grid, and agree within this share of the accuracy. On a line, cells are so cheap
# that the answer will be far more accurate than was asked, and so must the margins be.
_MARGIN_SHARE = ByDimension({1: 3e-3, 2: 5e-2, 3: 1e-1})
# Without noise, what a side does stays near it, and mostly shrinks with the cells. Margins then get this share.
_WITHOUT_NOISE = 0.3
# From this margin on, the coarse cells and steps change with the margin too.
_FAR_MARGIN = 4.0
# The share is then this many times larger. Far wider cells would misjudge a value that grows exponentially, as that
# of an option does.
_WHEN_FAR = 3.0
# The widest margin, in lengths of its axis, that even cells can cover, by dimension.
_WIDEST_EVEN = ByDimension({1: 8.0, 2: 1.0, 3: 0.5})


def solve_on_grids(job: Job, method: Method, budget: Budget | None = None) -> Answer:
    grids = Grids(job, method)
    budget = budget or Budget(job.settings.solver.accuracy)
    is_noiseless = method in (Method.WENO, Method.ARCS)
    share = _WITHOUT_NOISE if is_noiseless else _MARGIN_SHARE[len(job.problem.space)]

    def tolerance(stage: Stage) -> float:
        is_far = stage.solution.problem.margin >= _FAR_MARGIN
        return min(share * (_WHEN_FAR if is_far else 1.0), _WITHOUT_NOISE) * budget.accuracy

    # A margin also shortens the steps of an explicit sweep, wherever the drift grows outward.
    is_thrifty = method is Method.WENO
    widest = _WIDEST_EVEN[len(job.problem.space)] if method is Method.HOPF_COLE else np.inf
    with machine.threads_for(0), np.errstate(all="ignore"):
        quadratic_values(job.problem)  # it refuses a value that is infinite
        stage, doubt = with_margins(
            job.problem, grids.first, tolerance, exact=False, widest=widest, is_thrifty=is_thrifty
        )
        # No finer grid mends what the margins leave open.
        counted = min(doubt, budget.accuracy / 2)
        stage, lacked = grids.refined(stage, budget, counted) if doubt <= budget.accuracy else (stage, None)
        spare = budget.accuracy - stage.estimate - doubt
        solution, lost = thinned(stage.solution, stage.estimate, spare if spare > 0 else np.inf)
        stage = replace(stage, thinning=lost)
        verdict = _judge(stage, solution, doubt, lacked, budget)
    densities = job.problem.names(Role.DENSITY)
    least = min((float(stage.solution.fields[name].min()) for name in densities), default=None)
    estimate, warning = with_empty_places(stage, doubt, budget.accuracy)
    warnings = (warning,) if warning and verdict.status == "converged" else ()
    return Answer(solution, verdict, estimate, stage.solved.residual, stage.grid.cells.size, least, warnings)


def _judge(stage: Stage, solution: CellSolution, doubt: float, lacked: str | None, budget: Budget) -> Verdict:
    cells = stage.grid.cells
    if stage.failure and stage.is_uncleared:
        return Verdict.uncleared(stage.failure)
    if stage.failure:
        return Verdict.failed(f"grid did not converge on {cells} cells: {stage.failure}.", advice_on_failure(solution))
    if runaway := runaway_controls(solution) + endless_gains(solution):
        return Verdict.failed(*runaway)
    if any(_is_all_infinite(solution.fields[one.u]) for one in solution.problem.populations):
        return Verdict.failed(
            "The value is infinite everywhere: from no state can the agent keep to the constraints, or end its run.",
            "Check problem.boundary, and widen problem.controls.",
        )
    if (imbalance := stage.solved.imbalance) and imbalance.share > budget.accuracy:
        return Verdict.uncleared(imbalance.words)
    if stage.missed and doubt <= budget.accuracy:
        fault = f"{described(stage.missed)} has a feature finer than the {cells} cells that can be afforded"
        remedy = "Widen it, or narrow problem.domain."
    elif stage.solved.split:
        fault = (
            "the density falls apart into crowds that exchange no agents, so that nothing says how they share the mass"
        )
        remedy = "Raise problem.viscosity, or give a horizon and an initial density."
    elif doubt > np.clip(stage.estimate, budget.accuracy / 2, budget.accuracy):
        fault = f"it still changes by {doubt:.1e} as the open sides are moved outward"
        fault = fault if doubt < np.inf else "it could not be solved on a margin that is wide enough for its formulas"
        remedy = "The value may be infinite on the whole axis; end that with another boundary."
        if known_share(stage.solution.problem) < np.inf:
            remedy = "The result that it draws on ends too soon; solve that one, and this, on a wider domain."
    elif not stage.estimate + doubt <= budget.accuracy:
        fault = f"on {cells} cells the relative error may be {stage.estimate + doubt:.1e}, above {budget.accuracy:g}"
        patience = "Raise solver.accuracy." if budget.requested else "Set solver.accuracy, which allows longer runs."
        remedy = f"It lacked {lacked}." if lacked else patience
    else:
        return Verdict("converged")
    return Verdict.unresolved(fault, remedy)


def _is_all_infinite(u: Array) -> bool:
    return bool(np.isposinf(u).any() and not np.isfinite(u).any())
