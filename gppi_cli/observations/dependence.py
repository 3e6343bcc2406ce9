"""How far sightings depend on each other: what they are worth, and how to cut them into blocks that do not."""

from dataclasses import replace

import numpy as np
from scipy import special

from gppi_cli.data.measured import Measured
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axis
from gppi_cli.observations.steps import in_order

# The worth of repeated sightings is judged on this many of the slowest waves along each axis. With fewer agents than
# the second figure, their tracks are also cut into stretches, to have that many.
_WAVES, ENOUGH_AGENTS = 4, 10
# Blocks are few enough to be long, and enough to show how they scatter.
BLOCKS = 16
# Rows follow one path if each lies this much nearer to the next than to the one that is so many further on.
_NEARER, _FURTHER_ON = 0.5, 25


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
        units.append(_stretches(data, ENOUGH_AGENTS))
    inflation = 1.0
    for wave in slow_waves(problem, data.points).T:
        wave = data.weights * (wave - (np.bincount(groups, wave) / np.bincount(groups))[groups])
        for unit in units if wave.any() else ():
            sums = np.bincount(unit, wave)
            inflation = max(inflation, np.var(sums, ddof=1) * len(sums) / (wave @ wave))
    return 1 / inflation


def _stretches(data: Measured, count: int) -> Array:
    """The number of each row's, when the tracks are laid end to end and cut into so many equal parts."""
    return np.argsort(in_order(data)) * count // len(data)


def blocks_of(data: Measured) -> Array:
    """The number of each row's block. A block holds whole tracks, where there are enough of them."""
    stretches, agents = _stretches(data, BLOCKS), np.unique(np.asarray(data.ids), return_inverse=True)[1]
    if np.bincount(agents).max() > len(data) / BLOCKS:
        return stretches
    return (np.bincount(agents, stretches) / np.bincount(agents)).round().astype(int)[agents]


def halves(data: Measured, random: np.random.Generator) -> tuple[Measured, Measured]:
    """Every other block; or, of sightings without ids, each by the toss of a coin."""
    if data.ids is not None:
        blocks = blocks_of(data)
        data = replace(data, ids=BLOCKS * np.unique(data.ids, return_inverse=True)[1] + blocks)
        return data.only(blocks % 2 == 0), data.only(blocks % 2 == 1)
    if data.values is None:
        is_first = random.random(len(data)) < 0.5
        return data.only(is_first), data.only(~is_first)
    whole = np.ceil(data.values).astype(np.int64)
    first = data.values * random.binomial(whole, 0.5) / np.maximum(whole, 1)
    return replace(data, values=first).only(first > 0), replace(data, values=data.values - first).only(
        first < data.values
    )


def is_one_path(problem: Problem, data: Measured) -> bool:
    """Whether rows without ids follow one agent, by their times or else in their order. Sorted rows do not."""
    if problem.timed or data.values is not None or len(data) < 4 * _FURTHER_ON:
        return False
    points = data.points[in_order(replace(data, ids=np.zeros(len(data))))]
    if any(min(np.mean(rises > 0), np.mean(rises < 0)) < 0.2 * np.mean(rises != 0) for rises in np.diff(points.T)):
        return False

    def distance(lag: int) -> float:
        offsets = map(Axis.shortest, problem.space, (points[lag:] - points[:-lag]).T)
        return float(
            np.mean(np.linalg.norm([x / a.length for x, a in zip(offsets, problem.space, strict=True)], axis=0))
        )

    return distance(1) < _NEARER * distance(_FURTHER_ON)


def chance_of_drifting(problem: Problem, earlier: Array, later: Array) -> float:
    """That of so large a change in the crowd, between two sightings of each agent, if it were at rest.

    It is McNemar's test on the slow waves: at rest, the two sightings of an agent could as well be swapped.
    """
    changes = slow_waves(problem, later) - slow_waves(problem, earlier)
    signs, _, rank, _ = np.linalg.lstsq(changes, np.ones(len(changes)), rcond=1e-3)
    return float(special.chdtrc(max(rank, 1), np.sum(changes @ signs)))
