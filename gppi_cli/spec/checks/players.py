"""The agent and its opponent: each is studied as a minimiser, with the other's controls among the data."""

import math
from dataclasses import replace

from gppi_cli.model.controls.control import Controls, Search, Shape
from gppi_cli.model.formulas.algebra import degree, summands
from gppi_cli.model.formulas.formula import Formula, names_in
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.spec.checks.probing import Prober
from gppi_cli.spec.checks.structure import Structure
from gppi_cli.spec.keys.population import key_of


def studied(problem: Problem, population: Population, prober: Prober) -> Controls:
    """The controls of both, with the searches that suit them; raises InputError if they can have no optimum."""
    controls, document = population.controls, prober.document
    _require_an_end(problem, population, prober)
    agent = Structure(problem, replace(population, controls=controls.own), document, controls.opponent.members)
    for control in filter(agent.curves_downward, controls.own.members if controls.named else ()):
        prober.warnings.append(
            f"{document.place(key_of(document, population.name, 'control_cost'))}: it curves downward in "
            f"{control.name}, which the agent chooses so as to pay least; if {control.name} is a disturbance that "
            "does its worst, move it from controls to opponent"
        )
    own = agent.studied()
    if not controls.opponent:
        return own
    theirs = _opponent(problem, population, prober)
    follows = _interact(population)
    if follows:
        own = _against_replies(own)
    members = (*own.members, *(replace(control, maximises=True) for control in theirs.members))
    return replace(own, members=members, reply=(theirs.search, theirs.affine), follows=follows)


def _opponent(problem: Problem, population: Population, prober: Prober) -> Controls:
    controls, cost, document = population.controls, population.control_cost, prober.document
    gaining = replace(population, controls=controls.opponent, control_cost=Formula(cost.text, ("neg", cost.tree)))
    structure = Structure(problem, gaining, document, controls.own.members)
    for control in controls.opponent.members:
        order = max(degree(formula.tree, {control.name}) for formula in population.controlled)
        if math.isinf(control.high - control.low) and (order == 1 or structure.curves_downward(control)):
            raise document.error(
                (*key_of(document, population.name, "opponent"), control.name),
                f"the game has no finite value, as a large enough {control.name} raises the cost without bound; give "
                f"it a finite interval, or charge for it in control_cost, as in - {control.name}^2",
            )
    return structure.studied()


def _interact(population: Population) -> bool:
    """Whether any term holds controls of both, so that the opponent's reply depends on the agent's choice."""
    controls = population.controls
    names = set(controls.names)
    own = set(controls.own.names)
    held = [names_in(term) & names for formula in population.controlled for term in summands(formula.tree, names)]
    return any(chosen & own and chosen - own for chosen in held)


def _against_replies(own: Controls) -> Controls:
    """The greatest of convex functions is convex, but keeps no other shape."""
    members = tuple(
        replace(control, shape=Shape.CONVEX if own.affine else Shape.ANY, kinks=()) for control in own.members
    )
    return replace(own, members=members, search=Search.SEPARATE if len(own) == 1 else Search.GENERAL)


def _require_an_end(problem: Problem, population: Population, prober: Prober) -> None:
    """An opponent who may wait for ever, at no loss, gives u no equation with a single solution."""
    group = problem.group_of([one.name for one in problem.populations].index(population.name))
    if population.opponent_stopping_cost and group.level:
        raise prober.document.error(
            key_of(prober.document, population.name, "opponent_stopping_cost"),
            "needs a run that ends even if the opponent never stops; add a discount, a target or a stopping_cost, or "
            "use kind: hjb with a long horizon",
        )
