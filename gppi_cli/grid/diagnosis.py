"""What a solution on the grid shows to be wrong with its problem, as sentences that name a remedy."""

import math

import numpy as np

from gppi_cli.engine.diagnosis import crowd_advice
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.controls.line_search import FAR
from gppi_cli.model.controls.singular import gain_at_cap
from gppi_cli.model.distance import size_of_costs
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem

# A gain is endless if it is this share of what a singular control earns at its cap.
_OF_CAP = 1e-3
# It must also be this many times all costs, or a plain reward might explain it.
_OF_COSTS = 10.0


def runaway_controls(solution: CellSolution) -> list[str]:
    """On controls that have no finite optimum in the box shown. At the horizon, as for consumption, that is natural."""
    problem = solution.problem
    advice = []
    for one in problem.populations:
        if one.controls.are_bounded or not (one.controls.named or one.controls.opponent):
            continue
        values = np.abs(solution.extras[one.field("controls")])
        early = values[: len(values) // 2].max(axis=0) if problem.timed else values
        sizes = np.fmax.reduce(early[solution.cells.shown].reshape(-1, values.shape[-1]))
        for name in np.array(one.controls.names)[sizes > FAR / 2]:
            key = "opponent" if name in one.controls.opponent.names else "controls"
            advice.append(f"The control {name} has no finite optimum. Bound it in problem.{key}{_other_remedies(one)}.")
    return list(dict.fromkeys(advice))


def _other_remedies(one: Population) -> str:
    remedies = ""
    if any(side.boundary.order == 1 or side.boundary.where for side in one.sides):
        remedies += "; and where it runs into a reflecting end for free, use boundary: constrained"
    if one.usual_value:
        remedies += "; or, as a cost reads u, give a u in solver.initial"
    return remedies


def endless_gains(solution: CellSolution) -> list[str]:
    """A singular control that pays for ever, as round a loop or against a wall, earns in proportion to its cap."""
    problem = solution.problem
    advice = []
    for index, one in enumerate(problem.populations):
        level = problem.group_of(index).level
        duration = 1.0 if level else _lifetime(problem, one)
        gained = -float(np.min(solution.fields[level or one.u])) / (duration if math.isfinite(duration) else 1.0)
        for control in one.controls.singular.values():
            is_near_cap = gained > _OF_CAP * gain_at_cap(problem, one, control) > 0
            if is_near_cap and gained > _OF_COSTS * size_of_costs(problem, index, duration):
                advice.append(
                    f"The value is infinite, as {control.name} can earn without end. Bound it in problem.controls, or "
                    "end its axis with an exit or a constraint."
                )
    return list(dict.fromkeys(advice))


def _lifetime(problem: Problem, one: Population) -> float:
    horizon = problem.axes[0].length if problem.timed else math.inf
    return min(horizon, 1 / one.decay) if one.decay else horizon


def advice_on_failure(solution: CellSolution) -> str:
    problem = solution.problem
    advice = crowd_advice(problem) + runaway_controls(solution)
    if not all(one.controls.opponent.are_bounded for one in problem.populations):
        advice.append("The game may have no finite value; charge the opponent more, or bound it in problem.opponent.")
    if problem.has_terminal_density:
        advice.append(
            "Check that problem.terminal_density can be reached; a terminal_cost that rises with m asks less."
        )
    if not advice and problem.crowd:
        advice.append("A weaker dependence on the crowd, or a larger problem.viscosity, is easier to solve.")
    elif not advice and not problem.timed and not all(one.decay for one in problem.populations):
        advice.append(
            "Without problem.discount, agents must be able to reach an exit or a target, or each other's places."
        )
    return " ".join(advice)
