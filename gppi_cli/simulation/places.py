"""Where agents start, and where they arrive."""

import numpy as np
from numpy.random import Generator

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.formulas.tabulated import nodes_of
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, PerAxis, mesh, product_weights

# Boxes along each axis, by dimension, in which a smooth density is taken as level.
_BOXES = PerAxis({1: 4096, 2: 256, 3: 48})


class Boxes:
    """Small boxes that fill the box shown: the grid's own cells, which hold its atoms, or else even ones."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem = solution, solution.problem
        space = self.problem.shown[self.problem.timed :]
        edges = nodes_of(space, [_BOXES[len(space)] + 1] * len(space))
        if isinstance(solution, CellSolution):
            edges = [part[~axis.outside(part)] for axis, part in zip(space, solution.cells.edges, strict=True)]
        self.nodes = [(part[1:] + part[:-1]) / 2 for part in edges]
        self.centres, self.widths = mesh(self.nodes), mesh([np.diff(part) for part in edges])
        self.volumes = product_weights([np.diff(part) for part in edges])

    def points(self, time: float, places: Array) -> Array:
        return np.column_stack([np.full(len(places), time)] * self.problem.timed + [places])

    def _free(self, time: float) -> Array:
        points = self.points(time, self.centres)
        return self.volumes * ~np.array([one.blocks(self.problem.axes, points) for one in self.problem.populations])

    def masses(self, time: float = 0.0) -> Array:
        """(populations, boxes). Without a density, agents are spread evenly."""
        problem, nodes = self.problem, [np.array([time])] * self.problem.timed + self.nodes
        densities = [self.solution.on(one.m, nodes).ravel() if problem.game else 1.0 for one in problem.populations]
        return np.array([np.maximum(m, 0) * free for m, free in zip(densities, self._free(time), strict=True)])

    def arrivals(self, time: float) -> Array:
        """The same, per unit of time."""
        problem, points = self.problem, self.points(time, self.centres)
        rates = [one.inflow.at(problem.axes, points) if one.inflow else 0.0 for one in problem.populations]
        return np.array([rate * free for rate, free in zip(rates, self._free(time), strict=True)])

    def drawn(self, masses: Array, count: int, time: float, random: Generator) -> tuple[Array, Array]:
        """The populations and the points (count, all axes) of agents."""
        chosen = random.choice(masses.size, count, p=masses.ravel() / masses.sum()) if count else np.zeros(0, dtype=int)
        populations, boxes = np.unravel_index(chosen, masses.shape)
        centres = self.points(time, self.centres[boxes])
        points = self.points(
            time, self.centres[boxes] + self.widths[boxes] * (random.random(self.widths[boxes].shape) - 0.5)
        )
        for index, one in enumerate(self.problem.populations):
            is_blocked = (populations == index) & one.blocks(self.problem.axes, points)
            points[is_blocked] = centres[is_blocked]
        return populations, points
