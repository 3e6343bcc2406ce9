"""The conditions at the horizon that depend on m, solved for at each cell.

Raising u(T) at a cell by one temperature, 2 viscosity / mobility, thins m(T) there by about the factor e. So a best
response overshoots a penalty g(m) by the factor m g'(m) / temperature, which is taken out of it here. For a
`terminal_density` the same rule gives Sinkhorn's update of the unknown price, temperature * log(m(T) / goal).
"""

import numpy as np

from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.mesh.geometry import given_masses
from gppi_cli.model.crowd import Density
from gppi_cli.model.formulas.calculus import derivative
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.games.classes import mobility_of
from gppi_cli.numerics.axes import Array

# Upwinding adds the viscosity speed * width / 2. Agents are taken to cross this share of an axis within the horizon.
_CROSSED = 0.3
# Masses below this share of the fullest cell's count as empty, or a price would move without end where both are.
EMPTY = 1e-6
# There the price fades by this share in each update, since nothing else would hold it.
_FADING = 0.02


class Horizon:
    """`goals` holds the masses that are wanted, by the number of the population. Prices are in temperatures."""

    def __init__(self, grid: GridProblem, factor: float) -> None:
        self.grid, problem = grid, grid.problem
        widths = np.array([np.median(own) for own in grid.cells.widths])
        upwinding = _CROSSED * grid.lengths / problem.axes[0].length * widths / 2
        noise = np.maximum(np.median(grid.viscosity, axis=2) + grid.added(factor), upwinding)
        mobilities = np.array([mobility_of(one, problem) for one in problem.populations])
        self.temperatures = 2 / (mobilities / noise).max(axis=1)
        ends = enumerate(problem.populations)
        self.goals = {k: given_masses(grid.cells, one.terminal_density, one) for k, one in ends if one.terminal_density}

    def overshoots(self, crowd: dict[str, Array]) -> dict[str, Array]:
        """For each density that a terminal cost holds, the factor at each cell. `crowd` is that at the horizon."""
        problem = self.grid.problem
        factors: dict[str, Array] = {}
        places = self.grid.places(crowd | {"t": np.float64(problem.axes[0].high)})
        for variable in (variable for variable in problem.crowd if isinstance(variable, Density)):
            name = variable.name
            for k in variable.members:
                slope = Formula("", derivative(problem.populations[k].terminal_cost.tree, name))
                if slope.tree == 0.0:
                    continue
                factor = self.grid.strength * crowd[name] * slope(places[k].everything) / self.temperatures[k]
                factors[name] = np.fmax(np.where(np.isfinite(factor), factor, 0.0), factors.get(name, 0.0))
        return factors

    def priced(self, index: int, price: Array, masses: Array) -> Array:
        """The next price, after one that led to these masses."""
        goal = self.goals[index]
        empty = EMPTY * goal.max()
        kept = 1 - _FADING * empty / (goal + empty)
        return self.centred(index, kept * price + np.log((masses + empty) / (goal + empty)))

    def centred(self, index: int, price: Array) -> Array:
        """With the mean 0 over those who pay it, so that u(0) is what moving there costs."""
        return np.asarray(price - np.average(price, weights=self.goals[index]))
