"""Arcs: the paths of agents who leave the nodes and hold one action, by the midpoint rule in steps of a cell.

An arc meets targets, exits, walls and obstacles where they are, and not where the cells put them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.boundaries import Side
from gppi_cli.model.features.extent import first_inside
from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.numerics.axes import Array, Axis
from gppi_cli.numerics.rounding import TINY

# Agents are moved this many at a time, so that their arrays stay in the processor's cache.
_BATCH = 16384
# An outward drift below this share of a cell in a step is the rounding of none.
_ROUNDING = 1e-9
# A drift is steady if it changes by less than this share of itself in half a cell.
_STEADY = 0.25
# One below this share of the pace at rest is rounding.
_STILL = 1e-11
# The normal of an obstacle comes from differences over this share of a cell.
_NEAR = 1e-3
# An agent is put back on its surface, and further by this share of the way.
_LIFT = 0.05


class Arcs(NamedTuple):
    """For each start, the value of its arc is paid + decay * sum of weights * u[nodes], over the corners of a cell.

    The weights of one that has ended are 0. One that breaks a constraint has paid infinitely much.
    """

    paid: Array
    decay: Array
    nodes: Array
    weights: Array

    def matrix(self, size: int) -> sparse.csr_array:
        """That of the weights, with a column for each of `size` nodes."""
        starts = np.arange(0, self.nodes.size + 1, self.nodes.shape[-1], dtype=self.nodes.dtype)
        return sparse.csr_array((self.weights.ravel(), self.nodes.ravel(), starts), shape=(self.paid.size, size))

    def values(self, u: Array) -> Array:
        return np.asarray(self.paid + self.decay * (self.matrix(len(u)) @ u).reshape(self.paid.shape))


@dataclass
class _Agents:
    """`points` are (axes, agents), and `controls` (controls, agents)."""

    points: Array
    controls: Array
    paid: Array
    decay: Array
    is_going: Array


def _wrapped(axis: Axis, x: Array) -> Array:
    """As `Axis.wrap`, whose remainder is slow, though exact at the seam."""
    return x - axis.length * np.floor((x - axis.low) / axis.length) if axis.periodic else x


class Paths:
    """`idle_pace` is in cells per unit of time, and sets how long a step at rest lasts."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.space = cells.problem.space
        self.population = cells.problem.populations[0]
        points = cells.points.reshape(cells.size, -1)
        self.points = np.ascontiguousarray(points.T)
        self.idle_pace = 0.0
        self._is_even = [cells.is_even(axis) for axis in range(len(self.space))]
        self.is_shown = ~np.any([a.outside(x) for a, x in zip(cells.problem.shown, self.points, strict=True)], axis=0)
        self.is_blocked = self.population.blocks(self.space, points)
        #: u may jump at a target, so that only the nodes outside it are interpolated.
        self.is_free = ~self.is_blocked & ~self.population.has_arrived(self.space, points)

    def named(self, points: Array, controls: Sequence[Array] | Array = ()) -> dict[str, Array]:
        values = {axis.name: _wrapped(axis, x) for axis, x in zip(self.space, points, strict=True)}
        return values | dict(zip(self.population.controls.names, controls, strict=False))

    def _of(self, formula: Formula, points: Array, controls: Sequence[Array] | Array = ()) -> Array:
        return np.broadcast_to(formula(self.named(points, controls)), points.shape[1:])

    def drift(self, points: Array, controls: Array) -> Array:
        values = self.named(points, controls)
        drift = np.empty(points.shape)
        for axis, formula in enumerate(self.population.drift):
            drift[axis] = formula(values)
        return drift

    def running(self, points: Array, controls: Array) -> Array:
        values = self.named(points, controls)
        one = self.population
        return one.control_cost(values) + (one.cost or ZERO)(values) + np.zeros(points.shape[1:])

    def widths(self, points: Array) -> Array:
        """Those of the cells at points."""
        widths = np.empty(points.shape)
        for i, (axis, centres, own) in enumerate(zip(self.space, self.cells.centres, self.cells.widths, strict=True)):
            widths[i] = own[0] if self._is_even[i] else np.interp(_wrapped(axis, points[i]), centres, own)
        return widths

    def arcs(self, nodes: Array, controls: Array, lengths: Sequence[int]) -> Iterator[tuple[slice, int, Arcs]]:
        """From `nodes`, with `controls` (controls, nodes): for each batch of them and each length, by number."""
        for first in range(0, len(nodes), _BATCH):
            rows = slice(first, first + _BATCH)
            count = len(nodes[rows])
            agents = _Agents(
                self.points.take(nodes[rows], axis=1),
                controls[:, rows],
                np.zeros(count),
                np.ones(count),
                np.ones(count, bool),
            )
            for steps in range(1, max(lengths) + 1):
                if agents.is_going.any():
                    self._step(agents)
                if steps in lengths:
                    yield rows, lengths.index(steps), self._interpolated(agents)

    def _step(self, agents: _Agents) -> None:
        points = agents.points
        controls = agents.controls
        widths = self.widths(agents.points)
        time, middles, drift = self._midpoint_rule(points, controls, widths)
        ends = points + time * drift
        rates = self.running(middles, controls)
        is_refused = ~np.isfinite(rates + ends.sum(axis=0))
        ends = np.where(is_refused | ~agents.is_going, points, ends)
        shares = np.ones(len(time))
        final = np.full(len(time), np.nan)
        for side in self.population.sides:
            if side.boundary.confines:
                is_refused |= self._breaks(side, ends, controls, time)
            elif side.boundary.absorbs:
                self._exit(side, points, ends, shares, final)
        ends = self._around_obstacle(points, self._inside(ends), widths)
        self._arrive(points, ends, shares, final)
        self._pay(agents, rates, shares * time, np.where(is_refused & np.isnan(final), np.inf, final))
        agents.points = np.where(agents.is_going, ends, points)

    def _midpoint_rule(self, points: Array, controls: Array, widths: Array) -> tuple[Array, Array, Array]:
        """The time of a step, its middle, and the drift there.

        An agent who has an end to reach crosses a whole cell however slow it is, or it would never get there from the
        last node. `idle_pace` cuts the step short for any other, and where the drift changes, as near a point of rest.
        """
        one = self.population
        first = self.drift(points, controls)
        pace = (np.abs(first) / widths).max(axis=0)
        least_pace = max(_STILL * self.idle_pace, one.discount) if one.target or one.has_exit else self.idle_pace
        time = 1 / (pace + least_pace)
        middles = self._inside(points + time / 2 * first)
        drift = self.drift(middles, controls)
        change = (np.abs(drift - first) / widths).max(axis=0)
        if len(cut := np.flatnonzero(~(change < _STEADY * pace))):
            time[cut] = 1 / (pace[cut] + self.idle_pace)
            middles[:, cut] = self._inside(points[:, cut] + time[cut] / 2 * first[:, cut])
            drift[:, cut] = self.drift(middles[:, cut], controls[:, cut])
            # An agent who speeds up would otherwise pass over cells.
            time[cut] = np.minimum(time, 2 / ((np.abs(drift) / widths).max(axis=0) + self.idle_pace))[cut]
        return time, middles, drift

    def _pay(self, agents: _Agents, rates: Array, time: Array, final: Array) -> None:
        """`final` is the cost of ending, and NaN for those who go on."""
        discount = self.population.discount
        has_ended = ~np.isnan(final)
        decay = np.exp(-discount * time) if discount else 1.0
        paid = rates * (-np.expm1(-discount * time) / discount if discount else time)
        paid = paid + np.where(has_ended, decay * final, 0.0)
        agents.paid = agents.paid + np.where(agents.is_going, agents.decay * paid, 0.0)
        agents.decay = agents.decay * decay
        agents.is_going = agents.is_going & ~has_ended

    def _inside(self, points: Array) -> Array:
        """Agents slide along the sides. So they do at the far end of a margin, which a wider one then shows."""
        for i, axis in enumerate(self.space):
            if not axis.periodic:
                np.clip(points[i], axis.low, axis.high, out=points[i])
        return points

    def _breaks(self, side: Side, ends: Array, controls: Array, time: Array) -> Array:
        """Which steps end beyond the last node with a drift that, on the constraint, points out."""
        axis = side.axis
        last = -1 if side.outward > 0 else 0
        breaks = side.outward * (ends[axis] - self.cells.centres[axis][last]) > 0
        on_side = ends[:, breaks]
        on_side[axis] = side.end(self.space)
        outward = side.outward * self._of(self.population.drift[axis], on_side, controls[:, breaks])
        breaks[breaks] = outward * time[breaks] > _ROUNDING * self.cells.widths[axis][last]
        return breaks

    def _exit(self, side: Side, points: Array, ends: Array, shares: Array, final: Array) -> None:
        axis = side.axis
        edge = side.end(self.space)
        met = np.flatnonzero(side.outward * (ends[axis] - edge) > 0)
        share = (edge - points[axis, met]) / (ends[axis, met] - points[axis, met])
        places = points[:, met] + share * (ends[:, met] - points[:, met])
        leaves = (share <= shares[met]) & (self._of(side.boundary.where, places) > 0 if side.boundary.where else True)
        shares[met[leaves]] = share[leaves]
        final[met[leaves]] = self._of(self.population.exit_cost(side), places[:, leaves])

    def _around_obstacle(self, points: Array, ends: Array, widths: Array) -> Array:
        """One who runs into it slides along it; or stays, where its formula has no slope to say how."""
        obstacle = self.population.obstacle
        if not obstacle or not len(met := np.flatnonzero(self._of(obstacle, ends) > 0)):
            return ends
        places = ends[:, met]
        near = _NEAR * widths[:, met]
        depths = self._of(obstacle, places)
        units = np.eye(len(places))[:, :, None]
        normals = np.array([self._of(obstacle, places + unit * near) - depths for unit in units]) / near
        slid = self._inside(places - (1 + _LIFT) * depths * normals / np.sum(normals**2, axis=0))
        is_near = np.linalg.norm(slid - places, axis=0) <= 2 * np.linalg.norm(places - points[:, met], axis=0)
        ends[:, met] = np.where(is_near & (self._of(obstacle, slid) <= 0), slid, points[:, met])
        return ends

    def _arrive(self, points: Array, ends: Array, shares: Array, final: Array) -> None:
        target = self.population.target
        if not target or not len(met := np.flatnonzero(self._of(target.where, ends) > 0)):
            return
        starts = points[:, met]
        moves = ends[:, met] - points[:, met]
        inside = first_inside(lambda share: self._of(target.where, starts + share * moves) > 0, len(met))
        is_first = inside <= shares[met]
        costs = self.population.on_ending(target.cost)
        shares[met[is_first]] = inside[is_first]
        final[met[is_first]] = self._of(costs, starts + inside * moves)[is_first]

    def _interpolated(self, agents: _Agents) -> Arcs:
        """Multilinear among the free nodes, and level beyond the last."""
        shape = self.cells.shape
        sides = []
        for i, (axis, centres) in enumerate(zip(self.space, self.cells.centres, strict=True)):
            ring = np.append(centres, centres[0] + axis.length) if axis.periodic else centres
            x = centres[0] + (agents.points[i] - centres[0]) % axis.length if axis.periodic else agents.points[i]
            place = np.interp(x, ring, np.arange(len(ring)))
            left = np.minimum(place.astype(np.int32), len(ring) - 2)
            stride = math.prod(shape[i + 1 :])
            sides.append([(left * stride, left + 1 - place), ((left + 1) % shape[i] * stride, place - left)])
        corners = list(itertools.product(*sides))
        nodes = np.array([sum(node for node, _ in corner) for corner in corners], dtype=np.int32)
        weights = np.array([math.prod(share for _, share in corner) for corner in corners]) * self.is_free[nodes]
        totals = weights.sum(axis=0)
        paid = np.where(np.isnan(agents.paid) | (agents.is_going & (totals == 0)), np.inf, agents.paid)
        weights *= agents.is_going / (totals + TINY)
        return Arcs(paid, agents.decay, nodes.T, weights.T)
