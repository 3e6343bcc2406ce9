"""Sightings of agents, and what they have in common with tracks."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from gppi_cli.data.columns import Wanted
from gppi_cli.data.measured import Measured, measured_sightings
from gppi_cli.data.table import Table
from gppi_cli.numerics.points import stream
from gppi_cli.observations.blocks import halves
from gppi_cli.observations.degrees import degrees_warnings
from gppi_cli.observations.dependence import lingers
from gppi_cli.observations.findings import Findings
from gppi_cli.observations.movement import net_flow, unlike_diffusion
from gppi_cli.observations.observation import Observation, World
from gppi_cli.observations.observed import Observed
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.sightings import Sightings, only_seen
from gppi_cli.observations.steps import MOSTLY, are_short, beyond_diffusion, steps_of
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import AgentsSection, PositionsSection

Section = TypeVar("Section", bound=PositionsSection)

# Synthetic agents are seen at this many times, unless the entry lists its own.
_DRAWN_TIMES = 10


class Positions(Observation[Section]):
    """Rows that say where an agent was. `seen` is the part of the domain that was watched."""

    def study(self, reader: Reader) -> None:
        text, names = self.source.seen, [axis.name for axis in self.axes]
        self.seen = None if text is None else reader.scalar((*self.key, "seen"), text, names)

    def halves(self, rows: Measured) -> tuple[Measured, Measured]:
        """The rows for a trial fit, and those that are held out from it."""
        watched = only_seen(self.problem, rows, self.seen, self.name, [])
        return halves(watched, stream(self.settings.seed, f"{self.name} held out"))


class Agents(Positions[AgentsSection]):
    field = "m"

    def study(self, reader: Reader) -> None:
        super().study(reader)
        problem, times = self.problem, self.source.times
        if self.seen or problem.mass is None:
            self.beyond_values = "seen" if self.seen else "agents where exits or inflow change the mass"
        if times is not None and (self.source.file or not problem.timed):
            raise self.error("is only for synthetic agents in a kind with time; remove it", "times")
        if times is not None and self.axes[0].outside(np.array(times)).any():
            raise self.error(f"must lie in the time interval [0, {self.axes[0].high:g}]", "times")

    @property
    def columns(self) -> Wanted:
        names = [axis.name for axis in self.axes]
        optional = [word for word in ("id", "count", "t") if word not in names]
        return Wanted([(name,) for name in names], optional, self.source.columns)

    def read(self, table: Table, warnings: list[str]) -> Measured:
        rows = measured_sightings(table, self.axes, warnings)
        if rows.ids is None and lingers(self.problem, rows):
            return replace(rows, ids=np.zeros(len(rows)))
        if rows.times is not None and rows.ids is None and not self.problem.timed:
            warnings.append(f"{table.path}: its column of times is not used; the sightings of all times are pooled")
        return rows

    def drawn(self, world: World) -> Measured:
        """They are shared evenly among the times."""
        later = list(np.linspace(0, self.axes[0].high, _DRAWN_TIMES + 1)[1:])
        times = (self.source.times or later) if self.problem.timed else [0.0]
        random = stream(self.settings.seed, "agents")
        shares = zip(times, np.array_split(np.arange(self.source.count or 0), len(times)), strict=True)
        points = np.concatenate([world.sightings(time, len(share), self.seen, random) for time, share in shares])
        return Measured(points, np.zeros(points.shape))

    def likelihood(self, rows: Measured, findings: Findings, pilot: Pilot) -> dict[str, Observed]:
        problem, warnings = self.problem, findings.warnings
        warnings += degrees_warnings(self, rows)
        if rows.ids is not None and (fault := net_flow(problem, steps_of(problem, rows))):
            warnings.append(f"{self.name}: {fault}")
        sightings = Sightings(problem, only_seen(problem, rows, self.seen, self.name, warnings), self.seen)
        if sightings.worth < 1:
            cause = "the same agents come again and again" if rows.ids is not None else "many agents share one place"
            total = sightings.data.weights.sum()
            warnings.append(
                f"{self.name}: {cause}, so for the widest features the {total:,.0f} sightings count as about "
                f"{sightings.worth * total:,.0f} independent ones{self._advice(rows)}"
            )
        return {self.name: sightings.counted()}

    def _advice(self, rows: Measured) -> str:
        """What would make more of sightings that depend on each other, as the end of a sentence."""
        if rows.ids is None or rows.times is None:
            return ""
        if not rows.ids.any() and len(np.unique(rows.times)) < len(rows):
            return ", or fewer; a column that tells the agents apart would settle that"
        return "; as tracks, their steps would tell more" if self._would_be_tracks(rows) else ""

    def _would_be_tracks(self, rows: Measured) -> bool:
        """Whether this spec would take the same rows as tracks, and their steps would then be used."""
        problem, named = self.problem, self.settings.solver.strategy or []
        is_split = {"gppi", "gppi-as"} & set([named] if isinstance(named, str) else named)
        if is_split or rows.values is not None or problem.populations[0].name or beyond_diffusion(problem):
            return False
        steps = steps_of(problem, rows)
        if len(steps) + len(np.unique(np.asarray(rows.ids))) < len(rows):  # some agent's times repeat
            return False
        return float(np.mean(are_short(problem, steps))) > MOSTLY and not unlike_diffusion(problem, rows, steps)
