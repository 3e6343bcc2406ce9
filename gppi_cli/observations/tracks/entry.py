"""The entry `tracks` of a spec: its keys and its table."""

from dataclasses import replace

import numpy as np

from gppi_cli.data.columns import Wanted
from gppi_cli.data.measured import Measured, measured_sightings
from gppi_cli.data.table import Table
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.agents import Positions
from gppi_cli.observations.degrees import degrees_warnings
from gppi_cli.observations.findings import Findings
from gppi_cli.observations.observed import Observed
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.sightings import Sightings, only_seen
from gppi_cli.observations.steps import beyond_diffusion
from gppi_cli.observations.tracks.identities import check_identities
from gppi_cli.observations.tracks.likelihood import TrackLikelihood
from gppi_cli.observations.tracks.region import Region
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import TracksSection

# The name under which the column of errors is read and scaled.
_ERRORS = "position_error"
# Receivers state their errors in metres, and `lonlat` gives km.
_KM_PER_METRE = 1e-3
# A pilot gains little from more rows than this.
_MOST_IN_TRIAL = 60_000


class Tracks(Positions[TracksSection]):
    field, beyond_values = "u", "tracks"

    def study(self, reader: Reader) -> None:
        super().study(reader)
        if self.source.file is None or self.source.count:
            raise self.error("needs a file, and takes no count")
        if term := beyond_diffusion(self.problem):
            remedy = "; give the rows as agents" * self.problem.game
            raise self.error(f"cannot be used together with {term}, which the likelihood of steps leaves out{remedy}")
        stated = self.source.position_error
        if stated == "":
            raise self.error("is empty; give a number, the name of a column, or auto", _ERRORS)
        self.error_column = stated if isinstance(stated, str) and stated != "auto" else None
        self.value_columns = (_ERRORS,) if self.error_column else ()

    @property
    def columns(self) -> Wanted:
        required = [("t",), *((axis.name,) for axis in self.problem.space), *((name,) for name in self.value_columns)]
        renamed = self.source.columns | ({_ERRORS: self.error_column} if self.error_column else {})
        return Wanted(required, ["id"], renamed, tracked=True)

    def read(self, table: Table, warnings: list[str]) -> Measured:
        rows = replace(measured_sightings(table, self.axes, warnings), std=self._errors(table))
        if rows.ids is None:
            rows = replace(rows, ids=np.zeros(len(rows)))
        check_identities(table, rows, self.problem.game, warnings)
        return rows

    def _errors(self, table: Table) -> Array | None:
        """Those of each row, unless they are to be estimated. A column has the unit of the first coordinate."""
        if not self.error_column:
            stated = self.source.position_error
            return None if stated == "auto" else np.full(len(table.rows), stated)
        if (is_negative := table.columns[_ERRORS] < 0).any():
            raise table.error(is_negative, _ERRORS, "is no standard deviation")
        unit = self.scales.get(self.problem.space[0].name, 1.0) * (_KM_PER_METRE if self.source.lonlat else 1.0)
        return table.columns[_ERRORS] * (1.0 if _ERRORS in self.scales else unit)

    def likelihood(self, rows: Measured, findings: Findings, pilot: Pilot) -> dict[str, Observed]:
        region = Region(self.problem, self.seen, self.source.crop)
        rows = only_seen(self.problem, rows, self.seen, self.name, findings.warnings)
        likelihood = TrackLikelihood(region, rows, self.source.exposure, pilot, findings)
        data = likelihood.data()
        findings.warnings += degrees_warnings(self, rows, likelihood.factors)
        return data

    def halves(self, rows: Measured) -> tuple[Measured, Measured]:
        """Of very many rows, the trial takes only some whole tracks, from all over the table."""
        first, second = super().halves(rows)
        tracks, lengths = np.unique(np.asarray(first.ids), return_inverse=True, return_counts=True)[1:]
        every = 1 + len(first) // _MOST_IN_TRIAL
        return first.only(tracks % every == 0) if len(lengths) > every else first, second

    def at_start(self, rows: Measured, is_first: Array) -> tuple[Observed, Measured]:
        """Those rows are sightings, and they still start steps."""
        first = only_seen(self.problem, replace(rows.only(is_first), ids=None), self.seen, self.name, [])
        return Sightings(self.problem, first, self.seen).counted(), rows
