"""Sightings of agents as Poisson counts in a grid of boxes, at each time or in groups of nearby times."""

import math
from dataclasses import replace

import numpy as np

from gppi_cli.data import places
from gppi_cli.data.measured import Measured
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis, mesh, midpoints
from gppi_cli.observations.dependence import BLOCKS, blocks_of, worth_in_clumps, worth_in_tracks
from gppi_cli.observations.observed import Counted, counted

# The most groups of times, and boxes: in all, for each sighting, and (with the least) along an axis.
_MAX_TIMES, _MAX_BOXES, _BOXES_PER_SIGHTING, _SIDES = 32, 4096, 4, (4, 128)
# Positions that are rounded more finely than this share of a box are as good as exact.
_FINE_ROUNDING = 0.02
# A box counts if this share of it was watched, which is judged at this many points along each axis.
_WATCHED, _SAMPLES = 0.5, 4
# Above this worth, which chance alone can take from independent sightings, they count in full.
_AS_GOOD = 0.8


class Sightings:
    """Rows that were all `seen`, and at most `most` boxes for them."""

    def __init__(self, problem: Problem, data: Measured, seen: Formula | None, most: int = _MAX_BOXES) -> None:
        self.problem, self.data, self.seen, self.groups = problem, data, seen, by_time(problem, data)
        budget = min(most, _BOXES_PER_SIGHTING * data.weights.sum()) / (self.groups.max() + 1)
        side = int(np.clip(budget ** (1 / len(problem.space)) + 1e-9, *_SIDES))
        positions = list(zip(problem.space, data.points[:, problem.timed :].T, strict=True))
        self.edges, on_lattice = zip(*(_edges(axis, own, side) for axis, own in positions), strict=True)
        self.inside = [_within(axis, edges, own) for (axis, own), edges in zip(positions, self.edges, strict=True)]
        worth = worth_in_tracks(problem, data, self.groups)
        worth = worth if all(on_lattice) else min(worth, worth_in_clumps(data.weights))
        #: What one sighting tells of the widest features, beside an independent one.
        self.worth = 1.0 if worth > _AS_GOOD else worth

    def _histogram(self, numbers: Array, count: int, weights: Array) -> Array:
        """(count, boxes): that of the rows with each number."""
        edges = [np.arange(count + 1), *self.edges]
        return np.histogramdd(np.column_stack([numbers, *self.inside]), edges, weights=weights)[0].reshape(count, -1)

    def counted(self, weights: Array | None = None) -> Counted:
        """Each row counts for its worth, unless it is given another weight."""
        problem, data, groups = self.problem, self.data, self.groups
        counts = self._histogram(groups, groups.max() + 1, self.worth * data.weights if weights is None else weights)
        centres, widths = mesh(list(map(midpoints, self.edges))), mesh(list(map(np.diff, self.edges)))
        numbers = np.repeat(np.arange(len(counts)), len(centres))
        boxes = Measured(np.tile(centres, (len(counts), 1)), np.tile(widths, (len(counts), 1)), counts.ravel())
        if problem.timed:
            times = (np.bincount(groups, data.points[:, 0]) / np.bincount(groups))[numbers]
            points = np.column_stack([times, boxes.points])
            boxes = replace(boxes, points=points, widths=np.pad(boxes.widths, ((0, 0), (1, 0))))
        shares = _watched_shares(problem, boxes, self.seen)
        kept, volumes = shares >= _WATCHED, shares * np.tile(widths.prod(axis=1), len(counts))
        if not boxes.weights[kept].any():
            raise InputError("observations: seen: the part that was watched is too small to show anything")
        found = counted(problem, boxes.only(kept), numbers[kept], volumes[kept])
        if data.ids is None or self.worth == 1:
            return found
        is_blocked = weights is None and not problem.timed
        by_block = self._histogram(blocks_of(data), BLOCKS, data.weights)[:, kept] if is_blocked else None
        return replace(found, is_generous=True, by_block=by_block)


def only_seen(problem: Problem, data: Measured, seen: Formula | None, name: str, warnings: list[str]) -> Measured:
    if seen is None or (is_seen := seen.at(problem.axes, data.points) > 0).all():
        return data
    if not is_seen.any():
        raise InputError(f"observations.{name}.seen: '{seen.text}' holds at none of the rows; correct it")
    warnings.append(f"{name}: {(~is_seen).sum():,} of {len(data):,} rows lie outside seen, and are left out")
    return data.only(is_seen)


def by_time(problem: Problem, data: Measured) -> Array:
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
