"""The formulas of a problem as functions of the place alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.model.formulas.calculus import substituted
from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem

# Controls and the crowd are moved off their typical values, at which a term often vanishes, each by another share
# in this range, so that no difference of two vanishes either.
_OFF = (0.23, 0.47)


@dataclass(frozen=True)
class PlacedFormula:
    """A formula, its `key` in a spec, and plausible values of the `others` of its variables."""

    key: str
    tree: Node
    others: Mapping[str, Node]

    def placed(self, node: Node) -> Node:
        """A part of it, with those values filled in."""
        return substituted(node, self.others)


def placed_formulas(problem: Problem) -> Iterator[PlacedFormula]:
    """Each formula of a problem. Of an obstacle, a target or a door only the region matters."""
    times = {"initial_density": 0.0} | dict.fromkeys(("terminal_cost", "terminal_density"), problem.axes[0].high)
    for index, population in enumerate(problem.populations):
        others = _plausible(problem, population)
        for key, formula in population.formulas:
            if key == "obstacle" or (population.target and formula is population.target.where):
                yield PlacedFormula(key, region(formula).tree, others)
            elif population.target and key == "target":
                yield PlacedFormula(key, ("where", region(population.target.where).tree, formula.tree, 0.0), others)
            elif key in times and problem.timed and (problem.game or key == "terminal_cost"):
                yield PlacedFormula(key, substituted(formula.tree, {"t": times[key]}), others)
            elif key not in (*times, "boundary"):
                yield PlacedFormula(key, formula.tree, others)
        for side in population.sides:
            end = {problem.space[side.axis].name: side.end(problem.space)}
            yield PlacedFormula("boundary", substituted(side.boundary.value.tree, end), others)
            if side.boundary.where:
                yield PlacedFormula("boundary (its door)", substituted(region(side.boundary.where).tree, end), others)
        for price in problem.paths if index == 0 else ():
            yield PlacedFormula("clears", price.excess.tree, others)
        for mean in problem.means:
            if index in mean.members:
                yield PlacedFormula(
                    "coupling (what it averages)", mean.formulas[mean.members.index(index)].tree, others
                )


def region(formula: Formula) -> Formula:
    """1 where it is positive, and 0 elsewhere."""
    return Formula(formula.text, (">", formula.tree, 0.0))


def _plausible(problem: Problem, population: Population) -> dict[str, Node]:
    typical = problem.typical(population)
    highs = {one.name: one.high for one in population.controls.members}
    shares = dict(zip(typical, np.linspace(*_OFF, len(typical)), strict=True))
    return {
        name: float(value + shares[name] * min(abs(value) or 1.0, highs.get(name, np.inf) - value))
        for name, value in typical.items()
    }
