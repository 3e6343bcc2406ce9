"""Checks that a problem can have `planner: true`."""

from gppi_cli.model.crowd import Mean
from gppi_cli.model.games.planner import planned
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Discount, Drift, Inflow, Noise, Switching
from gppi_cli.spec.document import Document

# The terms for which the tolls are known, and words for the keys that may have either kind.
_PLANNED = Drift, Noise, Discount, Inflow, Switching
_WORDS = {"discount": "a discount that varies", "noise": "correlated noise", "u": "u in a formula"}


def with_planner(problem: Problem, document: Document) -> Problem:
    key = ("problem", "planner")
    if not problem.game:
        raise document.error(key, f"kind {problem.kind} has no crowd to plan for; remove it or change the kind")
    if problem.markets or problem.paths:
        raise document.error(key, "cannot be used together with clears, as a planner has no prices; remove one")
    for term in (term for one in problem.populations for term in one.terms):
        if not isinstance(term, _PLANNED) or (isinstance(term, Switching) and term.is_live):
            what = "a rate of switch that reads the controls or the crowd" if term.key == "switch" else term.key
            raise document.error(key, f"is not supported together with {_WORDS.get(what, what)}; remove one")
    if any(one.controls.singular for one in problem.populations):
        raise document.error(key, "is not supported together with a singular control; bound that")
    for mean in problem.means:
        if mean.is_total:
            raise document.error(key, "is not supported together with total(...); use mean(...)")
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
