"""A kind of observation is one class: it checks its entry, reads or draws its rows, and gives their likelihood.

Engines and fits see only that likelihood, an `Observed`, and a result's figure is drawn from its arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from gppi_cli.data.columns import Wanted
from gppi_cli.data.measured import Measured
from gppi_cli.data.region import cropped, projected
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.findings import Findings
from gppi_cli.observations.observed import Observed
from gppi_cli.observations.pilot import Pilot
from gppi_cli.spec.keys.observations import check_timezone, degree_axes, picked_values, read_scales
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import Settings, Source

Section = TypeVar("Section", bound=Source)

# The `field` of an entry that holds values of controls.
POLICY = "policy"


class World(Protocol):
    """The true solution, from which synthetic data are drawn."""

    def box_means(self, name: str, centres: Array, widths: Array) -> Array:
        """Those of a field over boxes that all have the same `widths`."""

    def controls(self, points: Array) -> Array:
        """The optimal ones (count, controls)."""

    def sightings(self, time: float, count: int, seen: Formula | None, random: np.random.Generator) -> Array:
        """Independent draws (count, axes) from the part of the density that was `seen`."""


class Observation(ABC, Generic[Section]):
    """The entry `name` of a spec's `observations`. Making one raises InputError if it does not suit the problem.

    `scales` has the factor on each column that has one.
    """

    #: The field that must be known for its rows to be drawn.
    field: str
    #: What it holds beyond plain values of that field, which is all that the paper's splitting can use.
    beyond_values: str | None = None
    #: Whether it tells only of the crowd: where it is, or how it moves.
    shows_crowd = True
    #: The names of the columns that hold values, which share one unit.
    value_columns: tuple[str, ...] = ()

    def __init__(self, name: str, source: Section, reader: Reader, settings: Settings, problem: Problem) -> None:
        self.name, self.source, self.settings, self.problem = name, source, settings, problem
        self.document, self.key, self.axes = reader.document, ("observations", name), problem.axes_of(name)
        self.study(reader)
        if self.field == "m" and not problem.game:
            raise self.error(f"kind {problem.kind} has no density; remove it or change the kind")
        if self.field != "m" and problem.populations[0].name:
            raise self.error("cannot be used together with populations; observe their total m, or agents")
        if (source.count is None) == (source.file is None):
            raise self.error("needs either count (synthetic data) or file (measured data)")
        for word in ("columns", "scale", "values", "matrix", "rows", "crop", "lonlat", "timezone"):
            if getattr(source, word, None) and source.file is None:
                raise self.error("is only for a file; remove it", word)
            if word in ("rows", "lonlat") and getattr(source, word) and getattr(source, "matrix", None):
                raise self.error("is not for a matrix, which has no columns; remove it", word)
        check_timezone(self.document, self.key, source.timezone)
        self.degrees = degree_axes(self.document, self.key, source.lonlat, problem.space)
        self.scales = read_scales(reader, self.key, source, self.wanted.names, self.axes, self.value_columns)

    def error(self, message: str, *key: str) -> InputError:
        return self.document.error((*self.key, *key), message)

    @abstractmethod
    def study(self, reader: Reader) -> None:
        """Check the keys that only this kind has, and read its formulas."""

    @property
    @abstractmethod
    def columns(self) -> Wanted:
        """Those of its table."""

    @property
    def wanted(self) -> Wanted:
        """Its columns, and how the entry says to read them."""
        return replace(
            self.columns, rows=picked_values(self.source), timezone=self.source.timezone, degrees=self.degrees
        )

    def placed(self, table: Table, origin: float) -> Table:
        """In the problem's coordinates, with dates counted from `origin`."""
        if centre := self.source.lonlat:
            table = projected(table, self.degrees, centre)
        table = table.converted(origin, self.scales)
        return cropped(table, self.axes, self.columns.tracked) if self.source.crop else table

    @property
    def reading_key(self) -> Hashable:
        """All that `read` takes from the entry, so that specs which agree in it can share the rows."""
        return repr(self.source.model_dump(exclude={"noise", "relative_noise", "weight", "seen"})), *self.scales.items()

    @abstractmethod
    def read(self, table: Table, warnings: list[str]) -> Measured: ...

    def drawn(self, world: World) -> Measured:
        raise self.error("cannot be synthetic; give a file")

    @abstractmethod
    def likelihood(self, rows: Measured, findings: Findings, pilot: Pilot) -> dict[str, Observed]:
        """One data set or several, by name."""

    def at_start(self, rows: Measured, is_first: Array) -> tuple[Observed, Measured]:
        """What the rows at t = 0 say of the initial density, and the rows that are left for the fit."""
        first = self.likelihood(replace(rows.only(is_first), ids=None), Findings(), Pilot(self.problem))
        return first[self.name], rows.only(~is_first)
