"""The fields that a fit of log m stands for, and their variances, as series."""

from functools import cached_property

import numpy as np

from gppi_cli.gp.series import Series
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

    def variances(self, conclusion: Conclusion) -> dict[str, Series]:
        model, tables, density = self.model, self.tables, self.model.density[:, None]
        of_cost, of_parameters = np.split(conclusion.root, [tables.basis.size])
        root = model.gains[:, None] * (tables.projection @ of_cost)
        by_parameter = [LogFields(other).values for other in model.nudged]
        stiffness = (self._coupling(model.density * (1 + DIFFERENCE)) - self._coupling(model.density)) / DIFFERENCE
        weight, sizes = model.temperature * model.viscosity, np.sum(conclusion.root**2, axis=0)
        kept = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())
        totals, wobble = {name: np.zeros(len(density)) for name in self.values}, np.zeros(len(density))
        for batch in np.array_split(kept, 1 + len(kept) // _BATCH):
            h, slopes = (
                tables.on_grid(root[:, batch]),
                [tables.on_grid(root[:, batch], i) for i in range(len(self.slopes))],
            )
            log_m = h - model.wave_means @ root[:, batch]
            bending = sum(own[:, None] * change for own, change in zip(self.slopes, slopes, strict=True))
            bending -= tables.on_grid(tables.curvatures[:, None] * root[:, batch])
            changes = {"m": density * log_m} | self._levelled(h, weight * bending - stiffness[:, None] * log_m)
            for name, change in changes.items():
                for moved, shares in zip(by_parameter, of_parameters[:, batch], strict=True):
                    change = change + np.outer((moved[name] - self.values[name]) / DIFFERENCE, shares)
                totals[name] += np.einsum("pc,pc->p", change, change)
            wobble += sum(np.einsum("pc,pc->p", change, change) for change in slopes)
        # V holds the square of the slope of h, which matters where that slope is unknown, as in empty regions.
        totals["V"] += conclusion.omitted + (weight * wobble) ** 2 / 2 + (weight * self.grid.shares @ wobble / 2) ** 2
        return {name: self._series(name, total) for name, total in totals.items()}
