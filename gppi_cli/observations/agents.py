"""Sightings of agents, as counts in boxes, and how many independent sightings they are worth."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gppi_cli.data import places
from gppi_cli.data.columns import Wanted
from gppi_cli.data.measured import Measured, measured_sightings
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis, mesh
from gppi_cli.numerics.points import stream
from gppi_cli.observations.movement import movement_warnings, steps_of
from gppi_cli.observations.observation import Observation, World
from gppi_cli.observations.observed import Counted, Observed, counted
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import AgentsSection

# The most groups of times, and boxes: in all, for each sighting, and (with the least) along an axis.
_MAX_TIMES, _MAX_BOXES, _BOXES_PER_SIGHTING, _SIDES = 32, 4096, 4, (4, 128)
# Positions that are rounded more finely than this share of a box are as good as exact.
_FINE_ROUNDING = 0.02
# A box counts if this share of it was watched, which is judged at this many points along each axis.
_WATCHED, _SAMPLES = 0.5, 4
# The worth of repeated sightings is judged on this many of the slowest waves along each axis. With fewer agents than
# the second figure, their tracks are also cut into stretches, to have that many.
_WAVES, _ENOUGH_AGENTS = 4, 10
# Above this worth, which chance alone can take from independent sightings, they count in full.
_AS_GOOD = 0.8
# Synthetic agents are seen at this many times, unless the entry lists its own.
_DRAWN_TIMES = 10


class Agents(Observation[AgentsSection]):
    field = "m"

    def study(self, reader: Reader) -> None:
        problem, times = self.problem, self.source.times
        self.seen = read_seen(reader, self)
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
        if "t" in table.columns and "id" not in table.columns and not self.problem.timed:
            warnings.append(f"{table.path}: its column of times is not used; the sightings of all times are pooled")
        return measured_sightings(table, self.axes, warnings)

    def drawn(self, world: World) -> Measured:
        """They are shared evenly among the times."""
        later = list(np.linspace(0, self.axes[0].high, _DRAWN_TIMES + 1)[1:])
        times = (self.source.times or later) if self.problem.timed else [0.0]
        random = stream(self.settings.seed, "agents")
        shares = zip(times, np.array_split(np.arange(self.source.count or 0), len(times)), strict=True)
        points = np.concatenate([world.sightings(time, len(share), self.seen, random) for time, share in shares])
        return Measured(points, np.zeros(points.shape))

    def likelihood(self, rows: Measured, warnings: list[str]) -> dict[str, Observed]:
        if rows.ids is not None:
            warnings += movement_warnings(self.problem, self.name, steps_of(self.problem, rows))
        return {self.name: observe_agents(self.problem, rows, self.seen, warnings)}


def read_seen(reader: Reader, entry: Observation[Any]) -> Formula | None:
    """The part of the domain that was watched."""
    text = entry.source.seen
    return None if text is None else reader.scalar((*entry.key, "seen"), text, [axis.name for axis in entry.axes])


def observe_agents(problem: Problem, data: Measured, seen: Formula | None, warnings: list[str]) -> Counted:
    """Counts in a grid of boxes, at each time or in groups of nearby times."""
    data = replace(data, values=np.ones(len(data))) if data.values is None else data
    data = only_seen(problem, data, seen, "agents", warnings)
    weights, groups = np.asarray(data.values), _by_time(problem, data)
    budget = min(_MAX_BOXES, _BOXES_PER_SIGHTING * weights.sum()) / (groups.max() + 1)
    side = int(np.clip(budget ** (1 / len(problem.space)) + 1e-9, *_SIDES))
    positions = data.points[:, problem.timed :]
    edges, on_lattice = zip(*(_edges(axis, positions[:, i], side) for i, axis in enumerate(problem.space)), strict=True)
    worth = _worth(problem, data, groups) if all(on_lattice) else min(_worth(problem, data, groups), _clumped(weights))
    if worth > _AS_GOOD:
        worth = 1.0
    else:
        cause = "the same ids come again and again" if data.ids is not None else "many agents share one place"
        advice = "; as tracks, their steps would tell more" * (data.ids is not None)
        warnings.append(
            f"agents: {cause}, so the {weights.sum():,.0f} sightings count as about {worth * weights.sum():,.0f} "
            f"independent ones{advice}"
        )
    centres, widths = mesh([(edge[1:] + edge[:-1]) / 2 for edge in edges]), mesh([np.diff(edge) for edge in edges])
    inside = np.column_stack([_within(*pair) for pair in zip(problem.space, edges, positions.T, strict=True)])
    counts = np.histogramdd(np.column_stack([groups, inside]), [np.arange(groups.max() + 2), *edges], weights=weights)[
        0
    ]
    numbers = np.repeat(np.arange(len(counts)), len(centres))
    boxes = Measured(np.tile(centres, (len(counts), 1)), np.tile(widths, (len(counts), 1)), worth * counts.ravel())
    if problem.timed:
        times = (np.bincount(groups, data.points[:, 0]) / np.bincount(groups))[numbers]
        boxes = replace(
            boxes, points=np.column_stack([times, boxes.points]), widths=np.pad(boxes.widths, ((0, 0), (1, 0)))
        )
    shares = _watched_shares(problem, boxes, seen)
    kept = shares >= _WATCHED
    if not np.asarray(boxes.values)[kept].any():
        raise InputError("observations.agents.seen: the part that was watched is too small to show anything")
    return counted(problem, boxes.only(kept), numbers[kept], (shares * np.tile(widths.prod(axis=1), len(counts)))[kept])


def only_seen(problem: Problem, data: Measured, seen: Formula | None, name: str, warnings: list[str]) -> Measured:
    if seen is None or (is_seen := seen.at(problem.axes, data.points) > 0).all():
        return data
    if not is_seen.any():
        raise InputError(f"observations.{name}.seen: '{seen.text}' holds at none of the rows; correct it")
    warnings.append(f"{name}: {(~is_seen).sum():,} of {len(data):,} rows lie outside seen, and are left out")
    return data.only(is_seen)


def _by_time(problem: Problem, data: Measured) -> Array:
    """The number of each row's group."""
    if not problem.timed:
        return np.zeros(len(data), dtype=int)
    times, groups = np.unique(data.points[:, 0], return_inverse=True)
    if len(times) > _MAX_TIMES:
        parts = np.minimum((times - times[0]) / np.ptp(times) * _MAX_TIMES, _MAX_TIMES - 1).astype(int)
        groups = np.unique(parts, return_inverse=True)[1][groups]
    return groups


def _edges(axis: Axis, positions: Array, side: int) -> tuple[Array, bool]:
    """Those of about `side` boxes, and whether the positions lie on a lattice.

    Each box then holds a whole number of its cells, as rounded positions would otherwise look like a comb.
    """
    spacing, width = places.lattice_spacing(positions), axis.length / side
    if not _FINE_ROUNDING * width < spacing < axis.length / 2 * (1 + 1e-9):
        return np.linspace(axis.low, axis.high, side + 1), False
    width = spacing * math.ceil(width / spacing - 1e-6)
    first = axis.low + (positions.min() + spacing / 2 - axis.low + spacing / 4) % spacing - spacing / 4
    edges = first + width * np.arange(math.ceil(axis.length / width) + 1)
    low, high = (first, first + axis.length) if axis.periodic else (axis.low, axis.high)
    return np.concatenate([[low], edges[(edges > low + spacing / 4) & (edges < high - spacing / 4)], [high]]), True


def _within(axis: Axis, edges: Array, positions: Array) -> Array:
    wrapped = edges[0] + (positions - edges[0]) % axis.length if axis.periodic else positions
    return np.clip(wrapped, edges[0], edges[-1])


def _watched_shares(problem: Problem, boxes: Measured, seen: Formula | None) -> Array:
    if seen is None:
        return np.ones(len(boxes))
    offsets = mesh([(np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5] * len(problem.axes))
    return np.mean(seen.at(problem.axes, boxes.points[:, None] + boxes.widths[:, None] * offsets) > 0, axis=1)


def _clumped(weights: Array) -> float:
    """The worth of one sighting, where each row is a clump of agents at a place of its own."""
    return min(1.0, float(weights.sum() / np.sum(weights**2)))


def _worth(problem: Problem, data: Measured, groups: Array) -> float:
    """That of one sighting: how much less the agents' sums of a slow wave would scatter if all were independent."""
    if data.ids is None or len(np.unique(data.ids)) == len(data):
        return 1.0
    agents = np.unique(data.ids, return_inverse=True)[1]
    units = [agents] if agents.max() else []
    if agents.max() + 1 < _ENOUGH_AGENTS:
        place_in_line = np.argsort(np.lexsort([agents] if data.times is None else [data.times, agents]))
        units.append(place_in_line * _ENOUGH_AGENTS // len(data))
    weights, inflation = np.asarray(data.values), 1.0
    for axis, positions in zip(problem.space, data.points[:, problem.timed :].T, strict=True):
        angles = np.pi * (positions - axis.low) / axis.length
        for k in range(1, _WAVES + 1):
            wave = np.cos(2 * ((k + 1) // 2) * angles - k % 2 * np.pi / 2) if axis.periodic else np.cos(k * angles)
            wave = weights * (wave - (np.bincount(groups, wave) / np.bincount(groups))[groups])
            for unit in units:
                sums = np.bincount(unit, wave)
                inflation = max(inflation, np.var(sums, ddof=1) * len(sums) / (wave @ wave + 1e-300))
    return 1 / inflation
