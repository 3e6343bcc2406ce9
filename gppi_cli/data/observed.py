"""Observations as means of a field over boxes, with the noise to assume."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.model.domain import Array, mesh
from gppi_cli.model.problem import Problem
from gppi_cli.spec.schema import ValuesSection

_MAX_TIMES = 32
_MAX_BINS = 4096


@dataclass(frozen=True, eq=False)
class Observed:
    """Means of `field` over boxes (`points` and `widths`, (count, all axes)), with the noise `std` to assume.

    `trust` says how that noise came about: `fixed` by a weight, `stated`, left to `auto`, or taken as
    `exact`. `stated` is the noise that a misfit is judged against. For binned agents, a box expects
    `exposure` * (mean density) sightings.
    """

    field: str
    points: Array
    widths: Array
    values: Array
    std: Array
    trust: Literal["fixed", "stated", "auto", "exact"]
    stated: Array | None = None
    exposure: Array | None = None

    @property
    def size(self) -> float:
        """The root mean square of the values."""
        return _rms(self.values)


def observe_values(problem: Problem, name: str, data: Measured, source: ValuesSection) -> Observed:
    assert data.values is not None
    missing = ((0, 0), (len(problem.axes) - data.points.shape[1], 0))  # V(x) is seen at no particular time
    size, ones = _rms(data.values), np.ones(len(data.values))
    noise = source.noise if isinstance(source.noise, float) else size * (source.relative_noise or 0.0)
    stated = data.std if data.std is not None else noise * ones if noise else None
    unstated = source.file is not None and (source.noise, source.relative_noise, data.std is None) == (None, None, True)
    place = name, np.pad(data.points, missing), np.pad(data.widths, missing), data.values
    if source.weight:
        std = ones / math.sqrt(2 * source.weight)
        return Observed(*place, std, "fixed", std if stated is None else np.maximum(std, stated))
    if source.noise == "auto" or unstated:
        return Observed(*place, 1e-2 * size * (ones if data.std is None else data.std / _rms(data.std)), "auto")
    if stated is None:
        return Observed(*place, 1e-7 * size * ones, "exact", 1e-3 * size * ones)
    return Observed(*place, np.maximum(stated, 1e-9 * size), "stated", stated)


def observe_agents(problem: Problem, sightings: Array) -> Observed:
    """Sightings (count, axes) as counts in a grid of boxes, at each time or in groups of nearby times."""
    space = problem.space
    groups = _by_time(sightings) if problem.timed else [sightings]
    side = min(128, max(4, int((min(_MAX_BINS, 4 * len(sightings)) / len(groups)) ** (1 / len(space)) + 1e-9)))
    edges = [np.linspace(axis.low, axis.high, side + 1) for axis in space]
    centres = mesh([(edge[1:] + edge[:-1]) / 2 for edge in edges])
    widths = [0.0] * problem.timed + [axis.length / side for axis in space]
    points, counts, exposure = [], [], []
    for group in groups:
        inside = np.clip(group[:, problem.timed :], [e[0] for e in edges], [e[-1] for e in edges])
        counts.append(np.histogramdd(inside, edges)[0].ravel())
        points.append(np.column_stack([np.full(len(centres), group[:, 0].mean())] * problem.timed + [centres]))
        exposure.append(np.full(len(centres), len(group) * problem.volume / len(centres) / problem.populations[0].mass))
    seen, expected, where = np.concatenate(counts), np.concatenate(exposure), np.concatenate(points)
    std = np.sqrt(seen + 1) / expected
    return Observed("m", where, np.tile(widths, (len(where), 1)), seen / expected, std, "stated", std, expected)


def _by_time(sightings: Array) -> list[Array]:
    times, group = np.unique(sightings[:, 0], return_inverse=True)
    if len(times) > _MAX_TIMES:
        group = np.minimum((sightings[:, 0] - times[0]) / np.ptp(times) * _MAX_TIMES, _MAX_TIMES - 1).astype(int)
    return [sightings[group == g] for g in np.unique(group)]


def counting_noise(observed: Observed, density: Array) -> Array:
    """The sampling error of each box at a density. With it the fit is Poisson maximum likelihood."""
    assert observed.exposure is not None
    expected = observed.exposure * density
    return np.sqrt(np.maximum(expected, min(0.5, 0.05 * float(np.abs(expected).mean())))) / observed.exposure


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1.0
