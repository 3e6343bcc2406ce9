"""Checks that a problem can have `planner: true`."""

from gppi_cli.model.crowd import Mean
from gppi_cli.model.games.planner import planned
from gppi_cli.model.problem import Problem
from gppi_cli.spec.document import Document


def with_planner(problem: Problem, document: Document) -> Problem:
    key = ("problem", "planner")
    if not problem.game:
        raise document.error(key, f"kind {problem.kind} has no crowd to plan for; remove it or change the kind")
    if problem.markets:
        raise document.error(key, "cannot be used together with clears, as a planner has no prices; remove one")
    for mean in problem.means:
        if _counts_controls(problem, mean) and any(problem.populations[k].hamiltonian for k in mean.members):
            raise document.error(key, "with a mean of q, needs drift and control_cost in place of hamiltonian")
    for one in problem.populations:
        if one.hamiltonian and one.controls.bound and one.hamiltonian.names & {v.name for v in problem.crowd}:
            raise document.error(key, "with control_bound, needs drift and control_cost in place of hamiltonian")
        if one.terminal_cost.names & {mean.name for mean in problem.means if _counts_controls(problem, mean)}:
            raise document.error(key, "has no optimum if terminal_cost holds the mean of a control; remove that")
    return planned(problem)


def _counts_controls(problem: Problem, mean: Mean) -> bool:
    pairs = zip(mean.members, mean.formulas, strict=True)
    return any(formula.names & set(problem.populations[k].controls.names) for k, formula in pairs)
