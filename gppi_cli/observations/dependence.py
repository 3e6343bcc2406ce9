"""How far sightings depend on each other: what one is worth beside an independent one."""

from dataclasses import replace

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis
from gppi_cli.observations.steps import in_order

# The worth of repeated sightings is judged on this many of the slowest waves along each axis. With fewer agents than
# the second figure, their tracks are also cut into stretches, to have that many.
_WAVES, ENOUGH_AGENTS = 4, 10
# Stretches of independent sightings seem to be worth less than this once in some thousands of tables.
_BEYOND_CHANCE = 0.25
# Rows follow one path if the next lies this much nearer than the one that is so many further on, where a diffusion has
# a half. The distances are taken at this quantile: above those of rests, and below the leaps between groups of rows.
_NEARER, _FURTHER_ON, _QUANTILE = 0.7, 4, 0.75
# It takes this many rows to tell. They are sorted if under this share of their changes along an axis go one way.
_ENOUGH_ROWS, _SORTED = 100, 0.2


def slow_waves(problem: Problem, points: Array) -> Array:
    """(points, waves): the slowest along each space axis."""
    found = []
    for axis, positions in zip(problem.space, points[:, problem.timed :].T, strict=True):
        angles = np.pi * (positions - axis.low) / axis.length
        for k in range(1, _WAVES + 1):
            found.append(np.cos(2 * ((k + 1) // 2) * angles - k % 2 * np.pi / 2 if axis.periodic else k * angles))
    return np.column_stack(found)


def worth_in_clumps(weights: Array) -> float:
    """That of one sighting, where each row is a clump of agents at a place of its own."""
    return min(1.0, float(weights.sum() / np.sum(weights**2)))


def worth_in_tracks(problem: Problem, data: Measured, groups: Array) -> float:
    """That of one sighting: how much less the agents' sums of a slow wave would scatter if all were independent."""
    if data.ids is None or len(np.unique(data.ids)) == len(data):
        return 1.0
    agents = np.unique(data.ids, return_inverse=True)[1]
    units = [agents] if agents.max() else []
    if agents.max() + 1 < ENOUGH_AGENTS:
        units.append(stretches_of(data, ENOUGH_AGENTS))
    inflation = 1.0
    for wave in slow_waves(problem, data.points).T:
        wave = data.weights * (wave - (np.bincount(groups, wave) / np.bincount(groups))[groups])
        for unit in units if wave.any() else ():
            sums = np.bincount(unit, wave)
            inflation = max(inflation, np.var(sums, ddof=1) * len(sums) / (wave @ wave))
    return 1 / inflation


def stretches_of(data: Measured, count: int) -> Array:
    """The number of each row's, when the tracks are laid end to end and cut into so many equal parts."""
    return np.argsort(in_order(data)) * count // len(data)


def lingers(problem: Problem, data: Measured) -> bool:
    """Whether rows without ids show the same agents again and again, so that they must be taken as one record."""
    if problem.timed or data.values is not None or len(data) < _ENOUGH_ROWS:
        return False
    record = replace(data, ids=np.zeros(len(data)))
    is_slow = (
        data.times is not None and worth_in_tracks(problem, record, np.zeros(len(data), dtype=int)) < _BEYOND_CHANCE
    )
    return is_slow or _is_one_path(problem, data.points[in_order(record)])


def _is_one_path(problem: Problem, points: Array) -> bool:
    """Sorted rows are none."""
    if any(min(np.mean(rises > 0), np.mean(rises < 0)) < _SORTED * np.mean(rises != 0) for rises in np.diff(points.T)):
        return False

    def distance(lag: int) -> float:
        offsets = map(Axis.shortest, problem.space, (points[lag:] - points[:-lag]).T)
        shares = [offset / axis.length for offset, axis in zip(offsets, problem.space, strict=True)]
        return float(np.quantile(np.linalg.norm(shares, axis=0), _QUANTILE))

    return distance(1) < _NEARER * distance(_FURTHER_ON)
