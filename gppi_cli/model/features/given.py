"""The formulas of a problem as functions of the place alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.model.formulas.calculus import substituted
from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem

# Controls and the crowd are moved this far off their typical values, at which a term often vanishes.
_OFF = 0.37


@dataclass(frozen=True)
class Given:
    """A formula, its `key` in a spec, and plausible values of the `others` of its variables."""

    key: str
    tree: Node
    others: Mapping[str, Node]

    def placed(self, node: Node) -> Node:
        """A part of it, with those values filled in."""
        return substituted(node, self.others)


def given_formulas(problem: Problem) -> Iterator[Given]:
    """Of an obstacle or a door only the region matters."""
    times = {"initial_density": 0.0, "terminal_cost": problem.axes[0].high}
    for index, population in enumerate(problem.populations):
        others = _plausible(problem, population)
        for key, formula in population.formulas:
            if key == "obstacle":
                yield Given(key, region(formula).tree, others)
            elif key in times and problem.timed and (problem.game or key == "terminal_cost"):
                yield Given(key, substituted(formula.tree, {"t": times[key]}), others)
            elif key not in (*times, "boundary"):
                yield Given(key, formula.tree, others)
        for side in population.sides:
            end = {problem.space[side.axis].name: side.end(problem.space)}
            yield Given("boundary", substituted(side.boundary.value.tree, end), others)
            if side.boundary.where:
                yield Given("boundary (its door)", substituted(region(side.boundary.where).tree, end), others)
        for mean in problem.means:
            if index in mean.members:
                yield Given("coupling (what it averages)", mean.formulas[mean.members.index(index)].tree, others)


def region(formula: Formula) -> Formula:
    """1 where it is positive, and 0 elsewhere."""
    return Formula(formula.text, (">", formula.tree, 0.0))


def _plausible(problem: Problem, population: Population) -> dict[str, Node]:
    values = {name: float(value + _OFF * (value or 1.0)) for name, value in problem.typical(population).items()}
    for control in population.controls.members:
        values[control.name] = float(
            np.minimum(control.rest + _OFF, control.rest + _OFF * (control.high - control.rest))
        )
    return dict(values)
