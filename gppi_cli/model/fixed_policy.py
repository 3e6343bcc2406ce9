"""The problem whose agents choose nothing, but follow a given policy."""

from collections.abc import Mapping
from dataclasses import replace

from gppi_cli.model.controls.control import Control, Controls, Search, Shape
from gppi_cli.model.formulas.calculus import substituted
from gppi_cli.model.formulas.formula import ZERO, Formula, Node
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem


def with_fixed_policy(problem: Problem, guesses: Mapping[str, object]) -> Problem | None:
    """Under the controls among `guesses`, with any others at rest and a typical crowd. None if there are none."""
    policies = [
        {name: guess.tree for name in one.controls.names if isinstance(guess := guesses.get(one.field(name)), Formula)}
        for one in problem.populations
    ]
    if not any(policies):
        return None
    populations = [_following(problem, *pair) for pair in zip(problem.populations, policies, strict=True)]
    return replace(problem, populations=tuple(populations), crowd=(), markets=(), tolls=())


def _following(problem: Problem, population: Population, policy: Mapping[str, Node]) -> Population:
    values: dict[str, Node] = {name: float(value) for name, value in problem.typical(population).items()}
    values |= policy

    def fixed(part: Formula) -> Formula:
        return Formula(part.text, substituted(part.tree, values))

    terms = tuple(term.mapped(fixed) for term in population.terms)
    idle = Controls((Control("idle", shape=Shape.QUADRATIC),), named=True, search=Search.VERTEX)
    population = replace(population, controls=idle, terms=terms, hamiltonian=None)
    return replace(population, control_cost=Formula("idle^2", ("^", "idle", 2.0)), coupling=ZERO, terminal_cost=ZERO)
