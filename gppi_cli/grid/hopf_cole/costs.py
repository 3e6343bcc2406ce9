"""The given densities and the costs of a game on even cells, as arrays (populations, *cells)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gppi_cli.grid.crowd import CrowdOnCells
from gppi_cli.grid.hopf_cole.kernel import trapezoid_rates
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.geometry import given_masses, is_steady
from gppi_cli.model.crowd import LEAST_DENSITY, Density, log_density
from gppi_cli.model.features.panels import steps_of
from gppi_cli.model.formulas.algebra import is_continuous
from gppi_cli.model.formulas.calculus import derivative, plus
from gppi_cli.model.formulas.formula import ZERO, Formula, Node, hoisted
from gppi_cli.model.population import Population
from gppi_cli.numerics.axes import Array


def given_logs(cells: Cells, density: Formula, population: Population) -> Array:
    """Values at the centres suit the midpoint rule. Those of a density that jumps are its means over the cells."""
    if is_continuous(density.tree) and not steps_of(density):
        values = np.maximum(density.at(cells.problem.space, cells.points), LEAST_DENSITY)
    else:
        values = given_masses(cells, density, population)
    return log_density(values * (population.mass / np.sum(values * cells.volumes)))


class Costs:
    """`deviations` are those of the noise in each step (steps, populations, axes), in cells.

    Whatever in the formulas depends on the place alone is worked out once.
    """

    def __init__(self, cells: Cells, deviations: Array) -> None:
        self.cells, self.problem, populations = cells, cells.problem, cells.problem.populations
        self.crowd_from = CrowdOnCells(cells)
        space = self.problem.space
        self.place: dict[str, Any] = {axis.name: cells.along(i, cells.centres[i]) for i, axis in enumerate(space)}
        tables: dict[Node, str] = {}

        def prepared(*formulas: Formula) -> Formula:
            return Formula("", hoisted(plus(*(formula.tree for formula in formulas)), self.place.keys(), tables))

        moving = [ZERO if is_steady(one.cost, cells) else one.cost or ZERO for one in populations]
        self.running = [prepared(one.coupling, cost) for one, cost in zip(populations, moving, strict=True)]
        self.terminal = [prepared(one.terminal_cost) for one in populations]
        self.place |= {name: Formula("", tree)(self.place) for tree, name in tables.items()}
        self.running_slopes, self.terminal_slopes = map(self._by_own_density, (self.running, self.terminal))
        #: What the steady costs come to in half of each step, and one more row of 0.
        self.halves = np.stack([self._halves(one, deviations[:, k]) for k, one in enumerate(populations)], axis=1)

    def _halves(self, population: Population, deviations: Array) -> Array:
        cells = self.cells
        space = self.problem.space
        halves = np.zeros((len(self.cells.times), *self.cells.shape))
        if (cost := population.cost) and cost.tree != 0.0 and is_steady(cost, cells):
            rates = trapezoid_rates(cost.at(space, cells.points), [axis.periodic for axis in space], deviations)
            for k, (step, rate) in enumerate(zip(np.diff(cells.times), rates, strict=True)):
                halves[k] = step / 2 * rate
        return halves

    def _by_own_density(self, formulas: Sequence[Formula]) -> list[Formula]:
        local = [variable for variable in self.problem.crowd if isinstance(variable, Density)]
        return [
            Formula("", plus(*(derivative(formula.tree, v.name) for v in local if k in v.members)))
            for k, formula in enumerate(formulas)
        ]

    @property
    def run_with_crowd(self) -> bool:
        """Whether the running costs depend on the crowd."""
        return any(variable.name in formula.names for formula in self.running for variable in self.problem.crowd)

    def are_local(self, is_last: bool) -> bool:
        """Whether those of a time depend on the density at the same cell."""
        slopes = self.running_slopes + self.terminal_slopes if is_last else self.running_slopes
        return any(slope.tree != 0.0 for slope in slopes)

    def means(self, k: int, m: Array) -> dict[str, Any]:
        """The crowd's means and totals at the time numbered k, by the midpoint rule."""
        values = self.place | {"t": self.cells.times[k]}
        means = {}
        for mean in self.problem.means:
            summed = sum(np.sum(f(values) * m[j]) for j, f in zip(mean.members, mean.formulas, strict=True))
            if mean.is_total:
                means[mean.name] = summed * self.cells.volumes.flat[0]
            else:
                means[mean.name] = summed / m[list(mean.members)].sum()
        return means

    def values(self, k: int, m: Array) -> dict[str, Any]:
        """All that formulas read at that time."""
        densities = {one.m: own for one, own in zip(self.problem.populations, m, strict=True)}
        return self.place | {"t": self.cells.times[k]} | self.crowd_from(densities | self.means(k, m))

    def each(self, formulas: Sequence[Formula], values: dict[str, Any]) -> Array:
        return np.stack([np.broadcast_to(formula(values), self.cells.shape) for formula in formulas])

    def paid(self, k: int, m: Array) -> tuple[Array, Array]:
        """The running costs of the half steps before and after that time."""
        rate = self.each(self.running, self.values(k, m))
        times = self.cells.times
        before, after = times[k] - times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)] - times[k]
        return self.halves[k - 1] + before / 2 * rate, self.halves[k] + after / 2 * rate

    def final(self, m: Array) -> Array:
        return self.each(self.terminal, self.values(-1, m))
