"""The problem whose agents choose nothing, but follow a given policy."""

from collections.abc import Mapping
from dataclasses import replace

from gppi_cli.model.controls import Control, Controls, Search, Shape
from gppi_cli.model.formula import ZERO, Formula, Node
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem


def steered(problem: Problem, guesses: Mapping[str, object]) -> Problem | None:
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

    def fixed(node: Node) -> Node:
        if isinstance(node, tuple):
            return (node[0], *map(fixed, node[1:]))
        return values.get(node, node) if isinstance(node, str) else node

    drift, viscosity = (
        tuple(Formula(part.text, fixed(part.tree)) for part in parts)
        for parts in (population.drift, population.viscosity)
    )
    idle = Controls((Control("idle", shape=Shape.QUADRATIC),), named=True, search=Search.VERTEX)
    population = replace(population, controls=idle, drift=drift, viscosity=viscosity, hamiltonian=None)
    return replace(population, control_cost=Formula("idle^2", ("^", "idle", 2.0)), coupling=ZERO, terminal_cost=ZERO)
