"""A finer, shifted grid on which solved fields are checked, and the analysis of residuals on it."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.model.boundaries import Side
from gppi_cli.model.features.panels import projected
from gppi_cli.model.features.search import Feature, features_of
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, columns
from gppi_cli.numerics.rounding import TINY
from gppi_cli.numerics.series import FIRST_SAMPLES, GOLDEN_SHIFT, Grid, transform

# Points for each function along an axis, by the number of axes, and a few more for axes that have hardly any.
_OVERSAMPLING = {1: 3.0, 2: 1.7, 3: 1.4, 4: 1.4}
_EXTRA_POINTS = 4
# A function lies far out in the basis if its squared orders, as shares of the basis's, sum to more than this.
_FAR_OUT = 0.6
# The keys whose formulas are projected on the basis. All others are read at the collocation points alone.
PROJECTED = ("cost", "inflow", "initial_density")
# No affordable basis follows a feature that is narrower than this share of its axis.
_TOO_NARROW = 1 / 100


def is_too_narrow(feature: Feature, problem: Problem) -> bool:
    """For a smooth basis. So is a jump, unless it is in space and projected."""
    if feature.is_jump:
        return "t" in feature.widths or feature.key not in PROJECTED
    return any(feature.widths.get(axis.name, np.inf) < _TOO_NARROW * axis.length for axis in problem.axes)


class CheckGrid(Grid):
    """`nodes` arguments are those of this grid or of one of its faces, and values are flat."""

    def __init__(self, solution: SeriesSolution, viscosity_factor: float) -> None:
        self.solution, self.problem, self.viscosity_factor = solution, solution.problem, viscosity_factor
        axes = self.problem.axes
        self.space = range(self.problem.timed, len(axes))
        self.fitted = np.max([series.coefficients.shape for series in solution.fields.values()], axis=0)
        shape = [int(_OVERSAMPLING[len(axes)] * count + _EXTRA_POINTS) | 1 for count in self.fitted]
        super().__init__(axes, shape, GOLDEN_SHIFT)

    def missed(self) -> list[Feature]:
        """The features of the formulas that lie between its nodes; or between the finer ones that project them."""
        features = features_of(self.problem)
        if not features.found:
            return []
        edges = [np.union1d(nodes, [axis.low, axis.high]) for axis, nodes in zip(self.axes, self.nodes, strict=True)]

        def is_projected(one: Feature) -> bool:
            # Gauss's nodes are sparsest in the middle, by a factor of pi / 2.
            spacing = np.pi / 2 / FIRST_SAMPLES[len(one.formula_axes)]
            return one.key in PROJECTED and all(one.widths.get(a.name, np.inf) > spacing * a.length for a in self.axes)

        return [one for one in features.missed(edges) if not is_projected(one)]

    def on(self, name: str, nodes: list[Array], along: int = 0, order: int = 0) -> Array:
        return self.solution.fields[name].on(nodes, {along: order}).ravel()

    def known(self, formula: Formula, nodes: list[Array]) -> Array:
        """A given function, projected so that a jump in it does not alias onto the grid's smooth functions."""
        return projected(formula, self.axes, self.shape).on(nodes).ravel()

    def crowd(self, nodes: list[Array]) -> Array:
        return columns([series.on(nodes) for series in self.solution.crowd], math.prod(map(len, nodes)))

    def face(self, position: int, value: float) -> list[Array]:
        return [np.array([value]) if i == position else nodes for i, nodes in enumerate(self.nodes)]

    def side(self, side: Side) -> list[Array]:
        return self.face(self.space[side.axis], side.end(self.problem.space))

    def source(self, position: int, value: float, mismatch: Array) -> Array:
        """The coefficients of `mismatch` times a Dirac delta on a face."""
        axis = self.axes[position]
        matrices = [self.analysis(i, count) for i, count in enumerate(self.shape)]
        matrices[position] = functions.evaluate(axis, self.shape[position], np.array([value])).T / axis.length
        return transform(mismatch.reshape([matrix.shape[1] for matrix in matrices]), matrices)

    def side_source(self, side: Side, mismatch: Array) -> Array:
        return self.source(self.space[side.axis], side.end(self.problem.space), mismatch)

    def rms(self, values: Array) -> float:
        return math.sqrt(self.shares @ values**2)

    def damping(self, viscosities: Sequence[float]) -> Array:
        """About |d/dt - nu Laplacian| on each function of the grid, and no less than its slowest rate."""
        rates = [functions.frequencies(axis, count) for axis, count in zip(self.axes, self.shape, strict=True)]
        in_space = [nu * rates[i] ** 2 for nu, i in zip(viscosities, self.space, strict=True)]
        total = reduce(np.add.outer, self.problem.by_axis(rates[0] + 1 / self.axes[0].length, in_space))
        return np.maximum(total, total[total > 0].min(initial=np.inf))

    def by_axis(self, energy: Array) -> Array:
        """The root of the energy, shared among the axes by how far out along each its functions lie.

        Functions well inside the basis get no say: their error is caused by what is missing further out.
        """
        reach = [(np.arange(count) / fitted) ** 2 for count, fitted in zip(self.shape, self.fitted, strict=True)]
        parts = np.meshgrid(*reach, indexing="ij", sparse=True)
        outer = np.where(sum(parts) > _FAR_OUT, energy + TINY, 0.0) / (sum(part**2 for part in parts) + 1e-9)
        shares = np.array([np.sum(outer * part**2) for part in parts])
        return np.sqrt(shares / shares.sum() * energy.sum())
