"""Where agents start, and where they arrive."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.formulas.tabulated import nodes_of
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, PerAxis, at_times, mesh, midpoints, product_weights
from gppi_cli.numerics.iteration.packing import concatenated
from gppi_cli.simulation.narrow_features import inflow_cuts

# Boxes along each axis, by dimension, in which a smooth density is taken as level.
_BOXES = PerAxis({1: 4096, 2: 256, 3: 48})
# A margin has this share as many, which grow with the distance.
_IN_MARGIN = 0.125
# An inflow that varies in time is taken as level over this share of the horizon, or less at a narrow feature.
_INFLOW_SPAN = 0.01


def edges_of(solution: Solution, with_margins: bool = False) -> list[Array]:
    """Along each space axis: those of the grid's own cells, which hold its atoms, or else even ones."""
    edges = list(solution.cells.edges) if isinstance(solution, CellSolution) else _even_edges(solution)
    space = solution.problem.shown[solution.problem.timed :]
    return edges if with_margins else [part[~axis.outside(part)] for axis, part in zip(space, edges, strict=True)]


def _even_edges(solution: Solution) -> list[Array]:
    problem = solution.problem
    edges = []
    space = problem.shown[problem.timed :]
    count = _BOXES[len(problem.space)]
    outward = np.linspace(0, 1, round(_IN_MARGIN * count) + 1) ** 2
    for axis, whole, inside in zip(space, problem.space, nodes_of(space, [count + 1] * len(space)), strict=True):
        margins = axis.low + (whole.low - axis.low) * outward, axis.high + (whole.high - axis.high) * outward
        edges.append(np.unique(np.concatenate([inside, *margins])))
    return edges


class Boxes:
    """Small boxes between `edges`, which by default fill the box shown."""

    def __init__(self, solution: Solution, edges: Sequence[Array] | None = None) -> None:
        self.solution, self.problem = solution, solution.problem
        edges = edges or edges_of(solution)
        self.nodes = [midpoints(part) for part in edges]
        self.centres, self.widths = mesh(self.nodes), mesh([np.diff(part) for part in edges])
        self.volumes = product_weights([np.diff(part) for part in edges])

    def points(self, time: float, places: Array) -> Array:
        return at_times(self.problem.timed, np.full(len(places), time), places)

    def _free(self, time: float) -> Array:
        points = self.points(time, self.centres)
        return self.volumes * ~np.array([one.has_no_run(self.problem.axes, points) for one in self.problem.populations])

    def masses(self, time: float = 0.0) -> Array:
        """(populations, boxes). Without a density, agents are spread evenly where their cost is finite."""
        problem = self.problem
        nodes = [np.array([time]), *self.nodes] if problem.timed else self.nodes
        if problem.game:
            densities = [self.solution.on(one.m, nodes).ravel() for one in problem.populations]
        else:
            values = [self.solution.on(one.u, nodes).ravel() for one in problem.populations]
            densities = [np.where(np.isposinf(u), 0.0, 1.0) for u in values]
        return np.array([np.maximum(m, 0) * free for m, free in zip(densities, self._free(time), strict=True)])

    def arrivals(self, time: float) -> Array:
        """The same, per unit of time."""
        problem = self.problem
        points = self.points(time, self.centres)
        rates = [one.inflow.at(problem.axes, points) if one.inflow else 0.0 for one in problem.populations]
        return np.array([np.fmax(rate, 0) * free for rate, free in zip(rates, self._free(time), strict=True)])

    def drawn(self, masses: Array, count: int, time: float, random: Generator) -> tuple[Array, Array]:
        """The populations and the points (count, all axes) of agents."""
        chosen = random.choice(masses.size, count, p=masses.ravel() / masses.sum()) if count else np.zeros(0, dtype=int)
        populations, boxes = np.unravel_index(chosen, masses.shape)
        centres = self.points(time, self.centres[boxes])
        offsets = self.widths[boxes] * (random.random(self.widths[boxes].shape) - 0.5)
        points = self.points(time, self.centres[boxes] + offsets)
        for index, one in enumerate(self.problem.populations):
            is_blocked = (populations == index) & one.blocks(self.problem.axes, points)
            points[is_blocked] = centres[is_blocked]
        return populations, points


class Arrivals:
    """The agents that an inflow brings. Its boxes are cut finer than `edges`, and at the narrow features."""

    def __init__(self, solution: Solution, edges: Sequence[Array]) -> None:
        problem = solution.problem
        narrow = inflow_cuts(solution.problem)
        parts = zip(edges, _even_edges(solution), narrow[problem.timed :], strict=True)
        cuts = [np.unique(np.clip(np.concatenate([own, even, at]), own[0], own[-1])) for own, even, at in parts]
        self.boxes = Boxes(solution, cuts)
        self.cuts = np.zeros(0)
        if any(one.inflow and "t" in one.inflow.names for one in problem.populations):
            self.cuts = np.union1d(problem.axes[0].uniform(round(1 / _INFLOW_SPAN) + 1), narrow[0])
        self._rates: dict[int, float] = {}

    def _spans(self, start: float, end: float) -> list[tuple[float, float, float, float]]:
        """The start and the end of each stretch of level inflow, the time at which it is read, and its mass."""
        spans = []
        cuts = self.cuts
        for low, high in itertools.pairwise([start, *cuts[(cuts > start) & (cuts < end)], end]):
            k = int(np.clip(np.searchsorted(cuts, low, side="right"), 1, max(len(cuts) - 1, 1)))
            time = (cuts[k - 1] + cuts[k]) / 2 if len(cuts) else 0.0
            if k not in self._rates:
                self._rates[k] = float(self.boxes.arrivals(time).sum())
            spans.append((low, high, time, self._rates[k] * (high - low)))
        return spans

    def mass(self, start: float, end: float) -> float:
        return sum(span[-1] for span in self._spans(start, end))

    def drawn(self, start: float, end: float, count: int, random: Generator) -> tuple[Array, Array, Array]:
        """The populations, points and clocks of at least one agent, in the order of their arrival."""
        spans = np.array(self._spans(start, end))
        parts = []
        counts = random.multinomial(count, spans[:, -1] / spans[:, -1].sum())
        for (low, high, time, _), own in zip(spans[counts > 0], counts[counts > 0], strict=True):
            populations, points = self.boxes.drawn(self.boxes.arrivals(time), own, time, random)
            clocks = np.sort(random.uniform(low, high, own))
            points[:, : self.boxes.problem.timed] = clocks[:, None]
            parts.append((populations, points, clocks))
        populations, points, clocks = concatenated(parts)
        return populations, points, clocks
