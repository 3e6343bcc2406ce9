"""What agents are charged at each kept time, in units of their temperature: Sinkhorn's dual potentials.

The charge at a time holds the running costs of the half steps on both sides of it, which is Strang's splitting (1968),
and at the horizon the terminal cost. With the potentials of all other times held, m = exp(free - charge) there. A
charge that depends on m is solved for together with that, cell by cell, so that no stiffness of the formula hurts.
"""

from typing import Any

import numpy as np

from gppi_cli.grid.hopf_cole.costs import Costs, given_logs
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.crowd import LEAST_DENSITY
from gppi_cli.model.games.classes import inertia_of
from gppi_cli.numerics.axes import Array

# Newton's method at the cell ends when a step changes log m by less than this, or after so many steps.
_SETTLED = 0.3
_MOST_STEPS = 30
# The change counts only in cells whose log m is within this of the highest.
_FELT = 8.0
# No step raises a cell's log m above the highest by more than this.
_MOST_RISE = 1.0
# A charge that falls with log m is taken to do so no faster than this, short of where the cell has no solution.
_LEAST_STIFFNESS = -0.6
_LEAST_LOG = float(np.log(LEAST_DENSITY))


class Charges:
    """Arrays are (populations, *cells). `added` is the viscosity that each population is given beyond its own.

    Its effect is taken back to first order, as in a debiased Sinkhorn divergence (Feydy and others, 2019): with
    u + inertia added log m for u, the equations are those of the true viscosity but for a term in its square.
    """

    def __init__(self, cells: Cells, added: Array) -> None:
        problem = cells.problem
        steps = np.diff(cells.times)
        self.space = tuple(range(1, len(cells.shape) + 1))
        self.last = len(steps)
        self.volume = float(cells.volumes.flat[0])
        self.durations = cells.durations
        self.masses = self._column([one.mass for one in problem.populations])
        self.inertia = self._column([inertia_of(one, problem) for one in problem.populations])
        self.osmotic = self.inertia * self._column(added)
        viscosity = added + [one.viscosity[0]({}) for one in problem.populations]
        #: exp(-u / temperature) solves a heat equation.
        self.temperature = 2 * self.inertia * self._column(viscosity)
        #: Those of the noise in each step (steps, populations, axes), in cells.
        self.deviations = np.sqrt(2 * np.outer(steps, viscosity))[..., None] / [widths[0] for widths in cells.widths]
        self.costs = Costs(cells, self.deviations)
        self.start = np.stack([given_logs(cells, one.initial_density, one) for one in problem.populations])
        ends = enumerate(problem.populations)
        self.goals = {k: given_logs(cells, one.terminal_density, one) for k, one in ends if one.terminal_density}
        #: The first of the times whose charges depend on the crowd. That of the horizon always may.
        self.first_varying = 1 if self.costs.run_with_crowd else self.last
        #: At each time before the horizon, the crowd's mean of the derivative of its charge by log m, as last seen.
        self.stiffness = np.zeros(len(cells.times))

    def _column(self, values: Any) -> Array:
        return np.reshape(np.asarray(values, float), (-1, *[1] * len(self.space)))

    def normalised(self, logs: Array) -> tuple[Array, Array]:
        """log m and m, scaled to the populations' masses. That they keep those is known, and speeds the iteration."""
        logs = logs - logs.max(axis=self.space, keepdims=True)
        m = np.exp(np.maximum(logs, _LEAST_LOG))
        factor = self.masses / (m.sum(axis=self.space, keepdims=True) * self.volume)
        return logs + np.log(factor), m * factor

    def updated(self, k: int, free: Array, charge: Array) -> Array:
        """The charge at the time numbered k that agrees with the density which it brings about, from one near it."""
        is_local = self.costs.are_local(k == self.last)
        for _ in range(_MOST_STEPS):
            logs, m = self.normalised(free - charge)
            wanted, stiffness = self._wanted(k, logs, m)
            gap = wanted - charge
            yielding = 1 / (1 + np.maximum(stiffness, _LEAST_STIFFNESS))
            # The mean of the step changes no density.
            mean = self.mean(gap * yielding, m) / self.mean(yielding, m)
            step = (gap - mean) * yielding
            # A charge that is convex in log m is all but flat in an empty cell, which a whole step would overfill.
            below = logs - logs.max(axis=self.space, keepdims=True)
            moved = 0.0
            if is_local:
                step = np.maximum(step, below - _MOST_RISE)
                moved = np.abs(step * (np.maximum(below, below - step) > -_FELT)).max()
            for index, goal in self.goals.items() if k == self.last else ():
                price = charge[index] + logs[index] - goal
                step[index] = price - np.average(price, weights=np.exp(goal)) - charge[index]
                mean[index] = 0.0
            charge = charge + step + mean
            if k < self.last:
                self.stiffness[k] = self.mean(stiffness, m).max()
            if not moved > _SETTLED:
                break
        return charge

    def mean(self, values: Array, m: Array) -> Array:
        """Over the agents of each population, whose density is m."""
        return np.asarray((values * m).sum(axis=self.space, keepdims=True) * self.volume / self.masses)

    def _wanted(self, k: int, logs: Array, m: Array) -> tuple[Array, Array]:
        """The charge that the formulas ask for, and its derivative by log m."""
        costs = self.costs
        duration = self.durations[k]
        values = costs.values(k, m)
        cost = duration * costs.each(costs.running, values) + costs.halves[k - 1] + costs.halves[k]
        slope = duration * costs.each(costs.running_slopes, values) * m
        if k == self.last:
            cost += costs.each(costs.terminal, values) - self.osmotic * logs
            slope += costs.each(costs.terminal_slopes, values) * m - self.osmotic
        return cost / self.temperature, np.where(np.isfinite(slope), slope, 0.0) / self.temperature
