"""The drift that tracks show, from how the agents flowed and where they were.

The flux of the Fokker-Planck equation is J = drift m - grad(viscosity m). Against a hat function phi that reads

    sum of phi drift dt = sum of phi o dX - sum of viscosity grad(phi) dt,

over all steps, with Stratonovich's integral (Frishman and Ronceray, 2020). It has none of Euler's bias. In a steady
crowd the flux averages to 0 however long the steps are, and errors of position cancel along a track.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.numerics.axes import Array, Axes, mesh, wrapped
from gppi_cli.numerics.interpolation import hats
from gppi_cli.observations.motion import Motion, correlated
from gppi_cli.observations.observed import BLOCK
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.steps import Steps, extents
from gppi_cli.observations.tracks.ground import REACH, Ground
from gppi_cli.observations.tracks.viscosity import Diffusion

# The lattice has at most this many nodes where agents were, with this many steps to each on average. Along an axis
# its cells number between the next two figures, and none is finer than the last share of a step.
_MOST_NODES, _STEPS_PER_NODE, _CELLS, _FINEST = 2048, 8, (4, 192), 1 / 3
# A step that spans more than this share of the crowd's extent counts for less, or a few long gaps would drown the rest.
_LONG = 0.5
# A step is followed across the lattice at this many points at most.
_MOST_POINTS = 6
# A node is left out if agents spent less than this share of a step there.
_HARDLY = 0.05
# Errors and blur distort the crowd up to this many of their standard deviations from a wall, if they are this many
# standard errors from 0.
_SMEARED, _SURE = 4.0, 2.0


@dataclass(frozen=True)
class _Visits:
    """The ends of the steps, each once, with the time for which it stands, and that time's weighted square."""

    points: Array
    times: Array
    weighted_times: Array
    is_end: Array


def drift_rows(ground: Ground, steps: Steps, diffusion: Diffusion, pilot: Pilot, keeps_density: bool) -> Motion | None:
    """The mean drift around each node of a lattice, or None if no node is clear of all edges.

    A crowd that `keeps_density` shows the drift only relative to the viscosity.
    """
    problem, timed = ground.problem, int(ground.problem.timed)

    def viscosity(points: Array) -> Array:
        return diffusion.factors * pilot.viscosity(points)

    typical = viscosity(steps.starts).mean(axis=0)
    weights = np.minimum(1, np.min((_LONG * extents(problem, steps)) ** 2 / (2 * typical)) / steps.durations)
    weights /= weights.max()
    duration = float(np.average(steps.durations, weights=weights * steps.durations))
    spreads, visits = np.sqrt(2 * typical * duration), _visits(problem.axes, steps, weights)
    box = ground.around(visits.points, spreads)
    nodes = _lattice(box, visits.points, spreads)
    widths = np.array([own[1] - own[0] for own in nodes[timed:]])
    values, at_visits = hats(box, nodes, visits.points), viscosity(visits.points)
    slopes = [hats(box, nodes, visits.points, timed + c) for c in range(len(widths))]
    stays, flows = visits.times @ values, _flows(box, nodes, steps, weights, float(np.max(spreads / widths)))

    is_sure = np.abs(diffusion.smearing) > _SURE * diffusion.error_stds
    of_walls = is_sure * _SMEARED * np.sqrt(np.abs(diffusion.smearing)) + widths / 2
    is_kept = ground.is_clear(mesh(nodes), REACH * spreads + widths, of_walls)
    is_kept &= (stays > _HARDLY * np.average(visits.times, weights=visits.times))[:, None]
    if not is_kept.any():
        return None
    centres = wrapped(problem.axes, _centres(box, nodes, visits, values))
    errors, parts, covariances = np.maximum(diffusion.errors, 0), [], []
    for a, kept in enumerate(is_kept.T):
        total = flows[:, a] - (visits.times * at_visits[:, a]) @ slopes[a]
        parts.append(np.column_stack([centres[kept], total[kept] / stays[kept], np.full(kept.sum(), a)]))
        # The noise of the steps, and of the errors at a track's ends; then that of seeing a path only now and then,
        # and of the areas that errors sweep out.
        covariance = _gram(values, 2 * at_visits[:, a] * visits.weighted_times + errors[a] * visits.is_end)
        for c, slope in enumerate(slopes):
            sampling = at_visits[:, a] * at_visits[:, c] * visits.times**2
            areas = (c != a) * errors[c] * (2 * at_visits[:, a] * visits.weighted_times + errors[a])
            covariance += _gram(slope, sampling + areas)
        per_stay = sparse.diags_array(1 / stays[kept])
        covariances.append(per_stay @ covariance[kept][:, kept] @ per_stay)
    *coordinates, drift, components = np.concatenate(parts).T
    points, components = np.column_stack(coordinates), components.astype(int)
    own = np.arange(len(points)), components
    if keeps_density:
        drift -= _smoothing(points, diffusion.smearing, widths, pilot)[own] * viscosity(points)[own]
    relative_to = viscosity(points)[own] if keeps_density else None
    return correlated(points, drift, components, sparse.block_diag(covariances, "csr"), relative_to)


def _visits(axes: Axes, steps: Steps, weights: Array) -> _Visits:
    """The trapezoidal rule."""
    is_last = ~steps.is_followed
    is_first = np.roll(is_last, 1)

    def at_ends(values: Array) -> Array:
        return np.append(values + ~is_first * np.roll(values, 1), values[is_last]) / 2

    points = wrapped(axes, np.concatenate([steps.along(0), steps.along(1)[is_last]]))
    times = weights * steps.durations
    return _Visits(points, at_ends(times), at_ends(weights * times), np.append(is_first, is_last[is_last]))


def _lattice(box: Axes, points: Array, spreads: Array) -> list[Array]:
    """The finest whose visited nodes can be afforded."""
    most = min(_MOST_NODES, BLOCK // len(spreads), len(points) / _STEPS_PER_NODE)
    lengths, timed = np.array([axis.length for axis in box]), len(box) - len(spreads)
    finest = np.append([np.inf] * timed, lengths[timed:] / (_FINEST * spreads))
    unit, side = (points - [axis.low for axis in box]) / lengths, float(_CELLS[1])
    while True:
        cells = np.clip(finest, _CELLS[0], side).astype(int)
        nearest = np.ravel_multi_index(np.round(unit * cells).astype(int).T, cells + 1, mode="clip")
        # Each visit also touches nodes that are not its nearest, which makes up to twice as many.
        visited = min(2 * len(np.unique(nearest)), math.prod(cells + 1))
        if visited <= most or side == _CELLS[0]:
            return [axis.uniform(count + (not axis.periodic)) for axis, count in zip(box, cells, strict=True)]
        side = max(_CELLS[0], min(side, cells.max()) * min(0.9, (most / visited) ** (1 / len(box))))


def _flows(box: Axes, nodes: list[Array], steps: Steps, weights: Array, cells_crossed: float) -> Array:
    """(nodes, space axes): the integral of each hat along the straight steps, by the midpoint rule."""
    count = min(math.ceil(2 * cells_crossed), _MOST_POINTS)
    moves = weights[:, None] * steps.moves / count
    return np.sum([hats(box, nodes, steps.along((k + 0.5) / count)).T @ moves for k in range(count)], axis=0)


def _centres(box: Axes, nodes: list[Array], visits: _Visits, values: Any) -> Array:
    """Those of the time spent under each hat, where a linear drift has its mean."""
    entries, at_nodes = values.tocoo(), mesh(nodes)
    weights = entries.data * visits.times[entries.row]
    totals = np.maximum(np.bincount(entries.col, weights, len(at_nodes)), np.finfo(float).tiny)
    for i, axis in enumerate(box):
        offsets = axis.shortest(visits.points[entries.row, i] - at_nodes[entries.col, i])
        at_nodes[:, i] += np.bincount(entries.col, weights * offsets, len(at_nodes)) / totals
    return at_nodes


def _gram(matrix: Any, weights: Array) -> Any:
    return (matrix.T @ matrix.multiply(weights[:, None]).tocsr()).tocsr()


def _smoothing(points: Array, variances: Array, widths: Array, pilot: Pilot) -> Array:
    """What errors of these variances add to g = grad log m, to first order: sum_c e_c (g_c dg/dx_c + d2g/dx_c2 / 2)."""

    def slopes(offset: Array) -> Array:
        return pilot.drift(points + offset) / pilot.viscosity(points + offset)

    here, total = slopes(0 * widths), np.zeros(points.shape)
    for c, (variance, offset) in enumerate(zip(variances, np.diag(widths), strict=True)):
        behind, ahead = slopes(-offset), slopes(offset)
        first, second = (ahead - behind) / (2 * widths[c]), (ahead - 2 * here + behind) / widths[c] ** 2
        total += variance * (here[:, [c]] * first + second / 2)
    return total
