"""The drift that tracks show, from how the agents flowed and where they were.

The flux of the Fokker-Planck equation is J = drift m - grad(viscosity m). Against a hat function phi that reads

    sum of phi drift dt = sum of phi o dX - sum of viscosity grad(phi) dt,

over all steps, with Stratonovich's integral (Frishman and Ronceray, 2020). It has none of Euler's bias. In a steady
crowd the flux averages to 0 however long the steps are, and errors of position cancel along a track.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, mesh, wrapped
from gppi_cli.numerics.interpolation import hats
from gppi_cli.observations.motion import Motion, log_viscosity_slopes
from gppi_cli.observations.observed import BLOCK
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.steps import Steps, extents
from gppi_cli.observations.tracks.region import REACH, Region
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
# Each row is given this share of further, independent variance, so that no combination of rows is taken as exact.
_NUGGET = 1e-3


@dataclass(frozen=True)
class _Visits:
    """The ends of the steps, each with the time for which it stands in the trapezoidal rule.

    `weighted_times` have the steps' weights twice, and `squares` are what a position's times make when squared.
    """

    points: Array
    times: Array
    weighted_times: Array
    squares: Array
    is_end: Array


class _Flux:
    """The sums over some steps against the hats of a lattice."""

    def __init__(self, region: Region, steps: Steps, diffusion: Diffusion, pilot: Pilot) -> None:
        self.region, self.steps, self.diffusion, self.pilot = region, steps, diffusion, pilot
        problem, typical = region.problem, self.viscosity(steps.starts).mean(axis=0)
        longest = max(np.min((_LONG * extents(problem, steps)) ** 2 / (2 * typical)), steps.durations.min())
        self.weights = np.minimum(1, longest / steps.durations)
        duration = float(np.average(steps.durations, weights=self.weights * steps.durations))
        self.spreads, self.visits = np.sqrt(2 * typical * duration), _visits(problem, steps, self.weights)
        points = self.visits.points
        self.box = region.around(points, self.spreads)
        self.nodes = _lattice(self.box, points, np.append([duration] * problem.timed, _FINEST * self.spreads))
        self.widths = np.array([own[1] - own[0] for own in self.nodes[problem.timed :]])
        self.values, self.at_visits = hats(self.box, self.nodes, points), self.viscosity(points)
        self.slopes = [hats(self.box, self.nodes, points, problem.timed + c) for c in range(len(self.widths))]
        #: The time that agents spent under each hat.
        self.stays = self.visits.times @ self.values

    def viscosity(self, points: Array) -> Array:
        return np.asarray(self.diffusion.factors * self.pilot.viscosity(points))

    @cached_property
    def is_kept(self) -> Array:
        """(nodes, space axes)."""
        diffusion, times = self.diffusion, self.visits.times
        is_sure = np.abs(diffusion.smearing) > _SURE * diffusion.error_stds
        of_walls = is_sure * _SMEARED * np.sqrt(np.abs(diffusion.smearing)) + self.widths / 2
        is_clear = self.region.is_clear(mesh(self.nodes), REACH * self.spreads + self.widths, of_walls)
        return np.asarray(is_clear & (self.stays > _HARDLY * np.average(times, weights=times))[:, None])

    def _hats_along(self, share: float) -> Any:
        return hats(self.box, self.nodes, self.steps.along(share))

    def totals(self) -> Array:
        """(nodes, space axes): the sums of phi drift dt. Along a straight step, phi is taken by the midpoint rule."""
        count = min(math.ceil(2 * np.max(self.spreads / self.widths)), _MOST_POINTS)
        moves = self.weights[:, None] * self.steps.moves
        flows = np.mean([self._hats_along((k + 0.5) / count).T @ moves for k in range(count)], axis=0)
        diffused = [(self.visits.times * own) @ slope for own, slope in zip(self.at_visits.T, self.slopes, strict=True)]
        return np.asarray(flows - np.column_stack(diffused))

    def covariance(self, a: int) -> Any:
        """That of the mean drifts along the space axis a, at the nodes that are kept.

        Half of the noise of the steps is put at their ends, and half at their middles. The errors at a track's ends
        add to it, and so do seeing a path only now and then, and the areas that errors sweep out.
        """
        visits, steps, errors = self.visits, self.steps, np.maximum(self.diffusion.errors, 0)
        at_ends = self.at_visits[:, a] * visits.weighted_times
        at_middles = self.viscosity(steps.starts)[:, a] * self.weights**2 * steps.durations
        total = _gram(self.values, at_ends + errors[a] * visits.is_end) + _gram(self._hats_along(0.5), at_middles)
        for c, slope in enumerate(self.slopes):
            sampling = self.at_visits[:, a] * self.at_visits[:, c] * visits.squares
            total += _gram(slope, sampling + (c != a) * errors[c] * (2 * at_ends + errors[a]))
        kept = self.is_kept[:, a]
        per_stay = sparse.diags_array(1 / self.stays[kept])
        return per_stay @ total[kept][:, kept] @ per_stay


def drift_rows(region: Region, steps: Steps, diffusion: Diffusion, pilot: Pilot, is_stationary: bool) -> Motion | None:
    """The mean drift around each node of a lattice, or None if no node is clear of all edges.

    A crowd that `is_stationary` shows the drift only relative to the viscosity.
    """
    flux = _Flux(region, steps, diffusion, pilot)
    components, kept = np.nonzero(flux.is_kept.T)
    if not len(kept):
        return None
    points = wrapped(region.problem.axes, _centres(flux.box, flux.nodes, flux.visits, flux.values)[kept])
    drift, relative_to, log_slopes = flux.totals()[kept, components] / flux.stays[kept], None, None
    if is_stationary:
        own = np.arange(len(kept)), components
        relative_to, log_slopes = flux.viscosity(points)[own], log_viscosity_slopes(pilot.problem, points, components)
        drift -= relative_to * _smoothing(points, diffusion.smearing, flux.widths, pilot)[own]
    covariance = sparse.block_diag([flux.covariance(a) for a in np.unique(components)], "csr")
    std = np.sqrt(covariance.diagonal())
    rows = Motion("drift", points, 0 * points, drift, std, "stated", std, components=components)
    return _correlated(
        replace(
            rows,
            relative_to=relative_to,
            relative_log_slopes=log_slopes,
            nodes=mesh(flux.nodes)[kept],
            is_conservative=True,
        ),
        covariance,
    )


def _visits(problem: Problem, steps: Steps, weights: Array) -> _Visits:
    """With time, both ends of a step go with its middle, which makes the rule Crank and Nicolson's."""
    is_last, times = ~steps.is_followed, weights * steps.durations
    is_first, stands_alone = np.roll(is_last, 1), is_last | problem.timed

    def at_ends(values: Array) -> Array:
        return np.append(values + ~np.roll(stands_alone, 1) * np.roll(values, 1), values[stands_alone]) / 2

    points = wrapped(problem.axes, np.concatenate([steps.starts, steps.along(1)[stands_alone]]))
    is_end = np.append(is_first, is_last[stands_alone])
    squares = at_ends(times) ** 2 * (1 + (problem.timed & ~is_end))
    return _Visits(points, at_ends(times), at_ends(weights * times), squares, is_end)


def _lattice(box: Axes, points: Array, least_widths: Array) -> list[Array]:
    """The finest whose visited nodes can be afforded."""
    most = min(_MOST_NODES, BLOCK // sum(axis.name != "t" for axis in box), len(points) / _STEPS_PER_NODE)
    lengths = np.array([axis.length for axis in box])
    finest = np.round(lengths / least_widths)
    unit, side = (points - [axis.low for axis in box]) / lengths, float(_CELLS[1])
    while True:
        cells = np.clip(finest, _CELLS[0], side).astype(int)
        firsts = np.unique(np.ravel_multi_index((unit * cells).astype(int).T, cells, mode="clip"))
        corners = np.column_stack(np.unravel_index(firsts, cells))[:, None] + mesh([np.arange(2)] * len(box))
        visited = len(np.unique(np.ravel_multi_index(corners.reshape(-1, len(box)).T, cells + 1)))
        if visited <= most or side == _CELLS[0]:
            return [axis.uniform(count + (not axis.periodic)) for axis, count in zip(box, cells, strict=True)]
        side = max(_CELLS[0], min(side, cells.max()) * min(0.9, (most / visited) ** (1 / len(box))))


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


def _correlated(rows: Motion, covariance: Any) -> Motion:
    """With this sparse covariance, and in the order of Cuthill and McKee, which makes that a band."""
    order = sparse.csgraph.reverse_cuthill_mckee(covariance, symmetric_mode=True)
    rows = replace(rows, **{name: part[order] for name, part in vars(rows).items() if isinstance(part, np.ndarray)})
    lower = sparse.tril(covariance[order][:, order]).tocoo()
    below = lower.row - lower.col
    band = np.zeros((below.max() + 1, len(order)))
    band[below, lower.col] = lower.data / (rows.std[lower.row] * rows.std[lower.col]) + _NUGGET * (below == 0)
    return replace(rows, correlation_root=linalg.cholesky_banded(band, lower=True))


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
