"""Values of u, m or V at points, or their means over boxes, with Gaussian noise. Those of m may be counts."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from gppi_cli.data.columns import Wanted
from gppi_cli.data.measured import Measured, measured_values, value_names, wanted_values
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.points import chosen_sites, stream
from gppi_cli.observations import densities
from gppi_cli.observations.findings import Findings
from gppi_cli.observations.observation import Observation, World
from gppi_cli.observations.observed import Observed, counted, root_mean_square
from gppi_cli.observations.pilot import Pilot
from gppi_cli.spec.keys.observations import check_matrix
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import ValuesSection

# Shares of the data's size: where the search for an unstated noise starts; the noise that stands for exact data, and
# the misfit that is still fine for those; and the least noise that rounding allows.
_FIRST_NOISE, _EXACT_NOISE, _EXACT_MISFIT, _LEAST_NOISE = 1e-2, 1e-7, 1e-3, 1e-9


class FieldValues(Observation[ValuesSection]):
    def study(self, reader: Reader) -> None:
        name, source, interior = self.name, self.source, self.settings.collocation.interior
        self.field, self.shows_crowd = name, name == "m"
        self.beyond_values = "values: counts" if source.values == "counts" else None
        self.value_columns = (*self._value_names, name)
        self.widths = np.array([(source.box or {}).get(axis.name, 0.0) for axis in self.problem.axes])
        if name == "V" and not self.problem.inverse:
            raise self.error("needs cost: unknown; set that, or remove it")
        if source.relative_noise is not None and source.noise not in (None, "auto"):
            raise self.error("cannot be given together with noise; keep one", "relative_noise")
        if source.weight is not None and source.noise == "auto":
            raise self.error("fixes the noise that noise: auto would choose; keep one", "weight")
        if source.at is not None and source.file is not None:
            raise self.error("is only for synthetic data, as a file has its own points; remove it", "at")
        if source.at == "collocation" and (source.count or 0) > (interior or np.inf):
            raise self.error(f"exceeds the {interior} collocation points; lower it or remove 'at'", "count")
        if source.values and name != "m":
            raise self.error("is only for m; remove it", "values")
        for word in ("noise", "relative_noise", "weight"):
            if source.values == "counts" and getattr(source, word) not in (None, "auto"):
                raise self.error("is not for counts, which have Poisson errors; remove it", word)
        lengths = {axis.name: axis.length for axis in self.axes}
        for axis_name, width in (source.box or {}).items():
            if width > lengths.get(axis_name, 0):
                raise self.error(f"must be an axis of {name}, and no wider than that axis", "box", axis_name)
        check_matrix(self.document, self.key, source.matrix, self.axes)

    @property
    def _value_names(self) -> tuple[str, ...]:
        own = [self.name, *{"counts": ["count"], "shares": ["share"]}.get(self.source.values or "", [])]
        return value_names(own, self.axes, self.source.columns)

    @property
    def columns(self) -> Wanted:
        return wanted_values(self._value_names, self.axes, ["std"], self.source.columns, self.source.matrix)

    @property
    def _states_noise(self) -> bool:
        return self.source.noise not in (None, "auto") or self.source.relative_noise is not None

    @property
    def reading_key(self) -> Hashable:
        return super().reading_key, self._states_noise

    def read(self, table: Table, warnings: list[str]) -> Measured:
        data = measured_values(table, self._value_names, self.axes, warnings)
        if self.source.box and data.widths.any():
            raise InputError(f"{table.path}: already gives the ends of its boxes; remove box")
        data = replace(data, widths=data.widths + self.widths[-len(self.axes) :])
        if data.std is not None and self._states_noise:
            warnings.append(f"{table.path}: the table's std column is used in place of the stated noise")
        if self.name != "m":
            return data
        return densities.as_density(self.problem, table, data, self.source.values or "density", warnings)

    def _drawn_points(self) -> Array:
        axes, seed, chosen, count = self.problem.axes, self.settings.seed, self.settings.collocation, self.source.count
        assert count
        if self.source.at != "collocation":
            points = chosen_sites(axes, count, "random", stream(seed, f"{self.name} points")).points
        elif chosen.layout == "grid" and chosen.interior:
            grid = chosen_sites(axes, chosen.interior, "grid", stream(seed, "collocation")).points
            points = stream(seed, f"{self.name} points").permutation(grid)[:count]
        else:
            points = chosen_sites(axes, count, chosen.layout, stream(seed, "collocation")).points
        return points

    def _with_noise(self, values: Array, name: str) -> Array:
        draws = stream(self.settings.seed, f"{name} noise").standard_normal(len(values))
        return values + self._noise(float(np.sqrt(np.mean(values**2)))) * draws

    def drawn(self, world: World) -> Measured:
        points, own = self._drawn_points(), slice(-len(self.axes), None)
        values = self._with_noise(world.box_means(self.name, points, self.widths), self.name)
        return Measured(points[:, own], np.tile(self.widths[own], (len(points), 1)), values)

    def _noise(self, size: float) -> float:
        """As the entry states it, for values of this size; 0 if it does not."""
        return self.source.noise if isinstance(self.source.noise, float) else size * (self.source.relative_noise or 0.0)

    def likelihood(self, rows: Measured, findings: Findings, pilot: Pilot) -> dict[str, Observed]:
        """Of a table whose mass contradicts the model's, only the shape is believed."""
        problem, name = self.problem, self.name
        if self.source.values == "counts":
            return {name: counted(problem, rows, densities.snapshots(problem, rows), densities.volumes(problem, rows))}
        found = densities.mass_of(problem, rows) if name == "m" and self.source.file else None
        if not (found and problem.mass and found.contradicts(problem.mass)):
            return {name: self._gaussian(rows, 1.0, None)}
        factor = problem.mass / found.value if found.value > 0 else 1.0
        return {name: self._gaussian(rows, factor, np.zeros(len(rows), dtype=int))}

    def _gaussian(self, rows: Measured, factor: float, groups: Array | None) -> Observed:
        """With the values and their noise multiplied by `factor`."""
        source, values, ones = self.source, factor * np.asarray(rows.values), np.ones(len(rows))
        missing = ((0, 0), (len(self.problem.axes) - len(self.axes), 0))  # V(x) is seen at no particular time
        size = root_mean_square(values)
        noise = factor * self._noise(size / factor)
        stated = factor * rows.std if rows.std is not None else noise * ones if noise else None
        place = self.name, np.pad(rows.points, missing), np.pad(rows.widths, missing), values
        observed = partial(Observed, *place, groups=groups, rows=rows.rows)
        if source.weight:
            std = ones / math.sqrt(2 * source.weight)
            return observed(std, "fixed", std if stated is None else np.maximum(std, stated))
        if source.noise == "auto" or (source.file and not self._states_noise and rows.std is None):
            shape = ones if rows.std is None else rows.std / root_mean_square(rows.std)
            return observed(_FIRST_NOISE * size * shape, "auto")
        if stated is None:
            return observed(_EXACT_NOISE * size * ones, "exact", _EXACT_MISFIT * size * ones)
        return observed(np.maximum(stated, _LEAST_NOISE * size), "stated", stated)
