"""The fields that a fit of log m stands for, and their variances, as series."""

from functools import cached_property

import numpy as np

from gppi_cli.gp import functions
from gppi_cli.gp.series import Series, transform
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.log_density import LogDensity
from gppi_cli.model.domain import Array, mesh
from gppi_cli.model.family import DIFFERENCE

# Columns of a covariance's root that are taken to the grid at a time, and the share of the largest that counts.
_BATCH, _NEGLIGIBLE = 64, 1e-12
# The error of a series is judged by this share of its functions, the last along each axis.
_TAIL = 0.15


class LogFields:
    def __init__(self, model: LogDensity) -> None:
        self.model, self.tables, self.problem, self.grid = model, model.tables, model.problem, model.tables.grid
        self.slopes = [self.tables.on_grid(model.coefficients, along) for along in range(len(self.grid.shape))]

    def _coupling(self, density: Array) -> Array:
        crowd = {variable.name: density for variable in self.problem.crowd}
        return self.problem.populations[0].coupling.at(self.problem.axes, mesh(self.grid.nodes), **crowd)

    def _levelled(self, h: Array, bare: Array) -> dict[str, Array]:
        """u, V and any lambda, from h and the terms of V that have no u itself in them, such that V has mean 0."""
        discount, u = self.problem.populations[0].discount, -self.model.temperature * h
        level = -self.grid.shares @ bare
        others = {"u": u + level / discount} if discount else {"u": u, "lambda": level + 0 * u}
        return others | {"V": bare + discount * u + level}

    @cached_property
    def values(self) -> dict[str, Array]:
        """On the grid. By the HJB equation, V = discount u - nu Lap u + |grad u|^2 / (2 inertia) - coupling."""
        model, tables = self.model, self.tables
        bending = sum(slope**2 for slope in self.slopes) / 2 - tables.on_grid(tables.curvatures * model.coefficients)
        bare = model.temperature * model.viscosity * bending - self._coupling(model.density)
        return {"m": model.density} | self._levelled(tables.on_grid(model.coefficients), bare)

    def _series(self, name: str, values: Array) -> Series:
        return self.grid.fit(values, [1] * len(self.grid.shape) if name == "lambda" else None)

    @cached_property
    def solution(self) -> SeriesSolution:
        return SeriesSolution(self.problem, {name: self._series(name, one) for name, one in self.values.items()})

    @property
    def error(self) -> float:
        """The equations hold exactly, so that only writing the fields as series leaves one."""
        errors = []
        for series in (self.solution.fields[name] for name in "muV"):
            head = series.resized([round((1 - _TAIL) * count) for count in series.coefficients.shape])
            errors.append(series.distance(head) / (series.norm() + 1e-300))
        return float(np.max(errors))

    @cached_property
    def _by_parameter(self) -> dict[str, Array]:
        """The derivatives (points, parameters) of each field on the grid."""
        others = [LogFields(other).values for other in self.model.nudged]
        return {
            name: np.reshape([other[name] - values for other in others], (len(others), len(values))).T / DIFFERENCE
            for name, values in self.values.items()
        }

    def _changes(self, columns: Array) -> tuple[dict[str, Array], list[Array]]:
        """Those of each field on the grid (points, columns), and of the slopes of h, for changes of the unknowns."""
        model, tables, density = self.model, self.tables, self.model.density
        of_cost, of_parameters = np.split(columns, [tables.basis.size])
        waves = model.gains[:, None] * (tables.projection @ of_cost)
        h, slopes = tables.on_grid(waves), [tables.on_grid(waves, along) for along in range(len(self.slopes))]
        log_m = h - model.wave_means @ waves
        bending = sum(own[:, None] * change for own, change in zip(self.slopes, slopes, strict=True))
        bending -= tables.on_grid(tables.curvatures[:, None] * waves)
        stiffness = (self._coupling(density * (1 + DIFFERENCE)) - self._coupling(density)) / DIFFERENCE
        bare = model.temperature * model.viscosity * bending - stiffness[:, None] * log_m
        changes = {"m": density[:, None] * log_m} | self._levelled(h, bare)
        return {name: one + self._by_parameter[name] @ of_parameters for name, one in changes.items()}, slopes

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        axes = enumerate(zip(self.grid.axes, self.grid.shape, strict=True))
        matrices = [
            functions.evaluate(axis, count, nodes[i]) @ self.grid.analysis(i, count) for i, (axis, count) in axes
        ]
        return transform(self._changes(columns)[0][name].reshape(*self.grid.shape, -1), matrices)

    def variances(self, conclusion: Conclusion) -> dict[str, Series]:
        sizes = np.sum(conclusion.root**2, axis=0)
        kept = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())
        totals, wobble = {name: 0 * values for name, values in self.values.items()}, 0 * self.model.density
        for batch in np.array_split(kept, 1 + len(kept) // _BATCH):
            changes, slopes = self._changes(conclusion.root[:, batch])
            for name, change in changes.items():
                totals[name] += np.einsum("pc,pc->p", change, change)
            wobble += sum(np.einsum("pc,pc->p", change, change) for change in slopes)
        # V holds the square of the slope of h, which matters where that slope is unknown, as in empty regions.
        wobble *= self.model.temperature * self.model.viscosity
        totals["V"] += conclusion.omitted + wobble**2 / 2 + (self.grid.shares @ wobble / 2) ** 2
        return {name: self._series(name, total) for name, total in totals.items()}
