"""A fit in terms of h = log m, for the games of `model.games.classes`, in which u = -inertia viscosity h.

Every h is then the solution for some V, which the HJB equation gives. The density cannot go negative, the likelihood of
counts is convex, and h is smooth where m is all but 0. The unknowns are the V that would cause h if the crowd were
nearly even, so that for such a crowd their prior is exactly that of V.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gppi_cli.inference.descent import Model
from gppi_cli.model.family import DIFFERENCE
from gppi_cli.model.games.classes import inertia_of
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.points import box_rule
from gppi_cli.numerics.series import Grid
from gppi_cli.observations.motion import Motion
from gppi_cli.observations.observed import Observed
from gppi_cli.priors import waves
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.cost import repulsion

# Nodes along an axis that integrate exp(h) and hold it as a series: so many for each wave, within limits by dimension.
_NODES_PER_WAVE, _NODES = 4, {1: (256, 1024), 2: (96, 160), 3: (32, 48)}
# A box is averaged at one Gauss node along an axis, and one more for each so many radians of the finest wave across it.
_RADIANS_PER_NODE, _MOST_NODES = 2.5, 24
# Tables of the waves at the data are kept up to this many entries.
_KEPT_ENTRIES = 40_000_000
# A density is held above exp(-this) times its peak, so that log(m) stays finite.
_EMPTIEST = 600.0


class Tables:
    """All that stays the same from one iterate to the next. `basis` is that of V."""

    def __init__(self, basis: Basis, data: Mapping[str, Observed]) -> None:
        self.data, self.axes = data, basis.axes
        self.waves = waves.Waves(basis, resolved=False)
        self.projection = self.waves.weights().T
        pairs = list(zip(self.axes, self.waves.shape, self.waves.index, strict=True))
        #: -Laplacian h / h, for each wave.
        self.curvatures = np.sum([functions.frequencies(a, count)[index] ** 2 for a, count, index in pairs], axis=0)
        self.grid = Grid(self.axes, np.clip(_NODES_PER_WAVE * np.array(self.waves.shape), *_NODES[len(self.axes)]))
        self._kept: dict[tuple[str, int], tuple[Array, Array]] = {}

    def on(self, coefficients: Array, nodes: list[Array], along: int | None = None) -> Array:
        """Sums of waves, or their derivatives along an axis, on a tensor grid, from `coefficients` (waves, ...)."""
        return self.waves.summed(coefficients, self.waves.factors(nodes, along))

    def on_grid(self, coefficients: Array, along: int | None = None) -> Array:
        """The same on its own grid, as (points, ...)."""
        return self.on(coefficients, self.grid.nodes, along).reshape(-1, *coefficients.shape[1:])

    def means(self, shares: Array) -> Array:
        """That of each wave, under weights on the grid."""
        return self.waves.pulled(shares.reshape(self.grid.shape), self.waves.factors(self.grid.nodes))

    def of_block(self, name: str, rows: slice) -> tuple[Array, Array]:
        """The waves (rows, nodes, waves) at the nodes of some boxes, and their weights; for a drift, the slopes."""
        if (name, rows.start) in self._kept:
            return self._kept[name, rows.start]
        observed = self.data[name]
        made = self._slopes(observed, rows) if isinstance(observed, Motion) else self._in_boxes(observed, rows)
        if sum(table.size for table, _ in (made, *self._kept.values())) <= _KEPT_ENTRIES:
            self._kept[name, rows.start] = made
        return made

    def _slopes(self, observed: Motion, rows: slice) -> tuple[Array, Array]:
        points, components = observed.points[rows], observed.components[rows]
        table = np.empty((len(points), len(self.curvatures)))
        for along in range(len(self.axes)):
            table[components == along] = self.waves.at(points[components == along], along)
        return table[:, None], np.ones(1)

    def _in_boxes(self, observed: Observed, rows: slice) -> tuple[Array, Array]:
        centres, widths = observed.points[rows], observed.widths[rows]
        finest = [
            functions.frequencies(axis, count)[-1] for axis, count in zip(self.axes, self.waves.shape, strict=True)
        ]
        counts = np.minimum(1 + np.round(widths.max(axis=0) * finest / _RADIANS_PER_NODE), _MOST_NODES).astype(int)
        points, weights = box_rule(self.axes, centres, widths, counts)
        return self.waves.at(points.reshape(-1, len(self.axes))).reshape(*points.shape[:2], -1), weights


@dataclass(frozen=True)
class LogDensity(Model):
    tables: Tables

    def moved(self, unknowns: Array) -> Self:
        return replace(self, unknowns=unknowns)

    def on_basis(self, basis: Basis) -> Self:
        return replace(super().on_basis(basis), tables=Tables(basis, self.data))

    @cached_property
    def problem(self) -> Problem:
        return self.family.at(self.parameters)

    @cached_property
    def viscosity(self) -> float:
        return float(self.problem.populations[0].viscosity[0]({}))

    @cached_property
    def temperature(self) -> float:
        """-u / h."""
        return self.viscosity * (inertia_of(self.problem.populations[0], self.problem) or np.nan)

    @cached_property
    def gains(self) -> Array:
        """The h of each wave, per unit of V, in an even crowd."""
        curvatures = self.tables.curvatures
        stiffness = self.temperature * (self.viscosity * curvatures + self.problem.populations[0].discount)
        return np.divide(-1, stiffness + repulsion(self.problem), np.zeros_like(curvatures), where=curvatures > 0)

    @cached_property
    def coefficients(self) -> Array:
        """Those of h, less its mean."""
        return self.gains * (self.tables.projection @ self.weights)

    @cached_property
    def _normalised(self) -> tuple[Array, float]:
        """m on the grid, and the mean of h."""
        problem, h = self.problem, self.tables.on_grid(self.coefficients)
        heights = np.exp(np.maximum(h - h.max(), -_EMPTIEST))
        factor = problem.populations[0].mass / problem.volume / (self.tables.grid.shares @ heights)
        return factor * heights, float(np.log(factor) - h.max())

    @property
    def density(self) -> Array:
        return self._normalised[0]

    @property
    def mean_log(self) -> float:
        return self._normalised[1]

    @cached_property
    def wave_means(self) -> Array:
        """Over the agents. A change of h changes its mean by minus its own mean over them."""
        shares = self.tables.grid.shares * self.density
        return self.tables.means(shares / shares.sum())

    def _per_slope(self, observed: Observed, rows: slice) -> Array:
        """(rows, 1): the drift for each unit of grad h."""
        assert isinstance(observed, Motion)
        return np.atleast_1d(self.viscosity if observed.relative_to is None else observed.relative_to[rows])[:, None]

    def _block(self, name: str, rows: slice) -> Array:
        """The predictions, as the part (rows, nodes) that each node of a box adds."""
        observed = self.data[name]
        if observed.field == "viscosity":
            return np.full((len(observed.values[rows]), 1), self.viscosity)
        table, weights = self.tables.of_block(name, rows)
        if observed.field == "drift":
            return self._per_slope(observed, rows) * (table @ self.coefficients)
        return weights * np.exp(table @ self.coefficients + self.mean_log)

    def predicted(self, name: str) -> Array:
        return np.concatenate([self._block(name, rows).sum(axis=1) for rows in self.data[name].blocks])

    def tangent(self, name: str, rows: slice) -> Array:
        field, parts = self.data[name].field, self._block(name, rows)
        by_wave = np.zeros((len(parts), len(self.gains)))
        if field == "drift":
            by_wave = self._per_slope(self.data[name], rows) * self.tables.of_block(name, rows)[0][:, 0]
        elif field == "m":
            by_wave = (parts[:, None] @ self.tables.of_block(name, rows)[0])[:, 0]
            by_wave -= np.outer(parts.sum(axis=1), self.wave_means)
        by_parameter = [(other._block(name, rows) - parts).sum(axis=1) / DIFFERENCE for other in self.nudged]
        return np.column_stack([(by_wave * self.gains) @ self.tables.projection, *by_parameter])
