"""The planner's problem, written as a game.

A planner who minimises the average cost has the conditions of a game in which every agent also pays a toll: its
effect on what all the others pay. For a variable z of the crowd, let

    g_k = d/dz of (drift.grad u + sum_i viscosity_i u_ii + control_cost + coupling) of population k.

The toll of an agent that counts toward z is then the sum of m_k g_k if z is a density; that sum's convolution with
the mirrored kernel if z is a convolution; and its integral, times (f - z) / mass, if z is mean(f). The terminal cost
gains the like. Both engines solve that game as they would any other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from gppi_cli.model.crowd import Convolved, CrowdVariable, Density, Mean, Weighted, derivative_name
from gppi_cli.model.formulas.calculus import derivative, plus, substituted, times
from gppi_cli.model.formulas.formula import Formula, Node, names_in
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem, Tolls


def planned(problem: Problem) -> Problem:
    """The game whose agents also pay their tolls, which is marginal-cost pricing."""
    planner = _Planner(problem)
    running = planner.tolls([_hamiltonian(problem, population) for population in problem.populations])
    final = planner.tolls([population.terminal_cost.tree for population in problem.populations])
    populations, records = [], []
    for k, one in enumerate(problem.populations):
        # A toll on the mean of a control bears on the choice of it. Any other is paid whatever the agent chooses.
        chosen = [toll for toll, is_chosen in running[k] if is_chosen]
        unchosen = [toll for toll, is_chosen in running[k] if not is_chosen]
        last = plus(*(toll for toll, _ in final[k]))
        charged = replace(
            one,
            control_cost=_with_toll(one.control_cost, plus(*chosen)),
            coupling=_with_toll(one.coupling, plus(*unchosen)),
            terminal_cost=_with_toll(one.terminal_cost, last),
        )
        populations.append(charged)
        records.append(Tolls(planner.recorded(k, plus(*chosen, *unchosen)), planner.recorded(k, last)))
    return replace(problem, populations=tuple(populations), crowd=tuple(planner.crowd), tolls=tuple(records))


def _hamiltonian(problem: Problem, population: Population) -> Node:
    """What the agent minimises, at its best action."""
    slopes, curvatures = ([derivative_name(axis.name, order) for axis in problem.space] for order in (1, 2))
    spread = plus(*(times(part.tree, name) for part, name in zip(population.viscosity, curvatures, strict=True)))
    if population.hamiltonian:
        names = {f"p{axis.name}": slope for axis, slope in zip(problem.space, slopes, strict=True)}
        return plus(("neg", substituted(population.hamiltonian.tree, names)), spread, population.coupling.tree)
    transport = plus(*(times(part.tree, name) for part, name in zip(population.drift, slopes, strict=True)))
    return plus(transport, spread, population.control_cost.tree, population.coupling.tree)


def _with_toll(formula: Formula, toll: Node) -> Formula:
    return formula if toll == 0.0 else Formula(f"{formula.text} + tolls", plus(formula.tree, toll))


class _Planner:
    """`crowd` grows by the variables that the tolls need."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.crowd = list(problem.crowd)
        self.everyone = tuple(range(len(problem.populations)))

    def _new(self, make: Callable[[str], CrowdVariable]) -> str:
        self.crowd.append(make(f"toll*{len(self.crowd)}"))
        return self.crowd[-1].name

    def _mean(self, members: tuple[int, ...], trees: Sequence[Node]) -> str:
        return self._new(lambda name: Mean(name, members, tuple(Formula("toll", tree) for tree in trees)))

    def _weighted(self, effects: Sequence[Node]) -> str:
        return self._new(lambda name: Weighted(name, self.everyone, tuple(Formula("toll", tree) for tree in effects)))

    def _density(self, index: int) -> str:
        known = [
            variable.name for variable in self.crowd if isinstance(variable, Density) and variable.members == (index,)
        ]
        return known[0] if known else self._new(lambda name: Density(name, (index,)))

    def recorded(self, index: int, toll: Node) -> str | None:
        """The mean of a population's toll, which its average cost must leave out."""
        return None if toll == 0.0 else self._mean((index,), [toll])

    def tolls(self, costs: Sequence[Node]) -> list[list[tuple[Node, bool]]]:
        """For each population its tolls on these costs of all, and whether each depends on its own choice."""
        tolls: list[list[tuple[Node, bool]]] = [[] for _ in costs]
        for variable in self.problem.crowd:
            effects = [derivative(cost, variable.name) for cost in costs]
            if any(effect != 0.0 for effect in effects):
                for index, toll in zip(variable.members, self._tolls_on(variable, effects), strict=True):
                    own = set(self.problem.populations[index].controls.names)
                    tolls[index].append((toll, isinstance(variable, Mean) and bool(names_in(toll) & own)))
        return tolls

    def _tolls_on(self, variable: CrowdVariable, effects: Sequence[Node]) -> list[Node]:
        """One for each of the variable's members."""
        if isinstance(variable, Mean):
            price: Node = self._mean(self.everyone, effects)
            if variable.members != self.everyone:
                price = ("/", price, self._mean(self.everyone, [float(k in variable.members) for k in self.everyone]))
            return [times(price, ("-", formula.tree, variable.name)) for formula in variable.formulas]
        if isinstance(variable, Convolved):
            mirror: dict[str, Node] = {axis.name: ("neg", axis.name) for axis in self.problem.space}
            kernel = Formula("mirrored", substituted(variable.kernel.tree, mirror))
            source = self._weighted(effects)
            return [self._new(lambda name: Convolved(name, self.everyone, kernel, source))] * len(variable.members)
        # An agent can work out the toll from what it sees, unless that depends on how other populations act.
        seen = {axis.name for axis in self.problem.axes} | {other.name for other in self.problem.crowd}
        hidden = {k for k, effect in enumerate(effects) if not names_in(effect) <= seen}
        if hidden and (len(hidden | set(variable.members)) > 1):
            return [self._weighted(effects)] * len(variable.members)
        return [plus(*(times(self._density(k), g) for k, g in enumerate(effects) if g != 0.0))] * len(variable.members)
