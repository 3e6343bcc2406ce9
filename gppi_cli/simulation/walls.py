"""What the sides of the domain, obstacles, targets and stopping regions do to an agent's step.

Between the ends of a step the path is a Brownian bridge. One that goes a distance d toward a side, with variance v,
gets as far as (d + sqrt(d^2 + 2 v E)) / 2 on the way, where E is exponential. An exit takes the agent if that is beyond
it (Gobet, 2000), and a wall pushes it back by the excess (Lepingle, 1995). Both are exact for constant coefficients.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gppi_cli.model.boundaries import Side
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, lattice, lengths_of, mesh, wrapped
from gppi_cli.numerics.rounding import TINY
from gppi_cli.simulation.motion import cell_widths, motion_at
from gppi_cli.simulation.pushes import Pushes
from gppi_cli.simulation.regions import Positive, Region, first_meeting, stopped

# What becomes of an agent in a step. One that exits has the number of its side instead, and one that
# vanishes does so by an event.
GOES_ON, STOPS, ARRIVES, VANISHES = -1, -2, -3, -4
# The normal of an obstacle is found from its formula within this share of each axis, on a ball of lattice points of
# this radius. That is exact for a smooth formula, and good to a few degrees for one that jumps.
_NEAR = 1e-5
_RADIUS = 4
# A step is mirrored at an obstacle at most this often, as in a corner. Then it ends where it meets it.
_BOUNCES = 2
# An agent that slides along an obstacle is lifted off it by this share of the push, so as not to meet it again.
_LIFT = 0.05
# A drift below this share of an axis in a unit of time is the rounding of none.
_STILL = 1e-9
# A side is sampled where a lattice of so many points falls on it.
_FACE_POINTS = 32
# Beyond this, the law of the time of an exit is as good as its limit, and a draw from it loses its digits.
_EXTREME = 1e6
# Keeps a distance from 0, and its square from underflow.
_LEAST_DISTANCE = 1e-150


class Landing(NamedTuple):
    """Where steps really end, the share of their time that passes until then, and what becomes of the agents.

    `paid` is the cost of the pushes of singular controls.
    """

    points: Array
    shares: Array
    fates: Array
    paid: Array


class Walls:
    """Those of one population."""

    def __init__(self, solution: Solution, index: int) -> None:
        problem = solution.problem
        population = solution.problem.populations[index]
        self.solution, self.index, self.has_plain_noise = solution, index, population.has_plain_noise
        self.axes, self.timed = problem.axes, problem.timed
        self.sides = {k: side for k, side in enumerate(population.sides) if not side.boundary.is_artificial}
        self.edges = {k: side.end(problem.shown[problem.timed :]) for k, side in self.sides.items()}
        self.doors = {k: Positive(s.boundary.where, self.axes) for k, s in self.sides.items() if s.boundary.where}
        self.obstacle = Positive(population.obstacle, self.axes) if population.obstacle else None
        #: The regions in which a run ends, by the fate of those who enter them.
        self.endings: dict[int, Region] = {}
        if population.may_stop:
            self.endings[STOPS] = stopped(solution, index)
        if population.target:
            self.endings[ARRIVES] = Positive(population.target.where, self.axes)
        self.pushes = Pushes(solution, index) if population.controls.singular else None
        self.lengths = lengths_of(problem.shown)

    def landing(self, starts: Array, ends: Array, variances: Array, random: Generator) -> Landing:
        """All are (agents, all axes); `variances` are those of the steps."""
        points = ends.copy()
        shares = np.ones(len(ends))
        fates = np.full(len(ends), GOES_ON)
        for k, side in self.sides.items():
            column = self.timed + side.axis
            room = np.maximum(side.outward * (self.edges[k] - starts[:, column]), 0)
            move = side.outward * (ends - starts)[:, column]
            variance = variances[:, column]
            excess = (move + np.sqrt(move**2 + 2 * variance * random.exponential(size=len(move)))) / 2 - room
            points[:, column] -= side.outward * np.maximum(excess, 0) * (fates == GOES_ON)
            if side.boundary.absorbs and len(met := np.flatnonzero(excess > 0)):
                share, place = self._touch(k, side, starts[met], ends[met], variances[met], random)
                leaves = share <= shares[met]
                if k in self.doors:
                    leaves &= self.doors[k].holds(place)
                if not (self.has_plain_noise and variance.all()):
                    leaves &= ~self._holds_back(side, place)
                met = met[leaves]
                points[met] = place[leaves]
                shares[met] = share[leaves]
                fates[met] = k
        points = self._inside(points)
        turns = starts
        if self.obstacle:
            met, turns = self._around(self.obstacle, starts, points, variances)
            points[met, : self.timed] = ends[met, : self.timed]
            shares[met] = 1.0
            fates[met] = GOES_ON
        landing = Landing(points, shares, fates, np.zeros(len(ends)))
        for fate, region in self.endings.items():
            self._end(region, fate, starts, turns, landing)
        if self.pushes and len(own := np.flatnonzero(fates == GOES_ON)):
            points[own], landing.paid[own] = self.pushes.pushed(points[own], ~self.pushes.acting.holds(starts[own]))
            for k in (k for k, side in self.sides.items() if side.boundary.absorbs and k not in self.doors):
                fates[own[points[own, self.timed + self.sides[k].axis] == self.edges[k]]] = k
        return landing._replace(points=wrapped(self.axes, points))

    def _touch(
        self, k: int, side: Side, starts: Array, ends: Array, variances: Array, random: Generator
    ) -> tuple[Array, Array]:
        """When and where bridges that touch a side first do. The odds share / (1 - share) are inverse Gaussian."""
        column = self.timed + side.axis
        before, after = (np.abs(self.edges[k] - points[:, column]) + _LEAST_DISTANCE for points in (starts, ends))
        mean = before / after
        shape = before**2 / (variances[:, column] + _LEAST_DISTANCE)
        odds = random.wald(np.clip(mean, 1 / _EXTREME, _EXTREME), np.clip(shape, 1 / _EXTREME, _EXTREME))
        share = np.clip(odds / (1 + odds), 0, 1)[:, None]
        aside = np.sqrt(share * (1 - share) * variances) * random.standard_normal(starts.shape)
        places = starts + share * (ends - starts) + aside
        places[:, column] = self.edges[k]
        return share[:, 0], self._inside(places)

    def _holds_back(self, side: Side, places: Array) -> Array:
        """Without noise, an agent may stand at an exit and not take it. The last cell's policy says whether it does."""
        column = self.timed + side.axis
        centres = places.copy()
        centres[:, column] -= side.outward * cell_widths(self.solution, places)[:, column] / 2
        motion = motion_at(self.solution, np.full(len(places), self.index), wrapped(self.axes, centres))
        is_still = side.outward * motion.drift[:, side.axis] <= _STILL * self.lengths[column]
        return is_still & (motion.viscosity[:, side.axis] == 0)

    def _inside(self, points: Array) -> Array:
        for k, side in self.sides.items():
            column = points[:, self.timed + side.axis]
            column[side.outward * (column - self.edges[k]) > 0] = self.edges[k]
        return points

    def _around(self, obstacle: Positive, starts: Array, points: Array, variances: Array) -> tuple[Array, Array]:
        """Mirrors `points` where the way to them meets it. Returns which ways did, and where each last turned."""
        turns = starts.copy()
        going = np.arange(len(starts))
        times = points[:, : self.timed].copy()
        first = going[:0]
        for bounce in range(_BOUNCES + 1):
            met, shares = first_meeting(obstacle, turns[going], points[going])
            going = going[met]
            if not len(going):
                break
            if bounce == 0:
                first = going
            turns[going] += shares[:, None] * (points[going] - turns[going])
            rest = self._mirrored(obstacle, turns[going], points[going] - turns[going], variances[going])
            points[going] = self._inside(turns[going] + rest if bounce < _BOUNCES else turns[going])
        points[:, : self.timed] = times
        return first, turns

    def _mirrored(self, obstacle: Positive, places: Array, rest: Array, variances: Array) -> Array:
        """Noise is mirrored along the conormal, so that no mass crosses. Without noise, the agent slides."""
        offsets = np.pad(_ball(len(self.axes) - self.timed), ((0, 0), (self.timed, 0)))
        around = (places[:, None] + _NEAR * self.lengths * offsets).reshape(-1, len(self.axes))
        normals = np.nan_to_num(obstacle.values(around)).reshape(len(places), -1) @ offsets / self.lengths
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + TINY
        depths = np.maximum(np.sum(normals * rest, axis=1, keepdims=True), 0)
        across = np.sum(variances * normals**2, axis=1, keepdims=True)
        is_noisy = across > (_LIFT * depths) ** 2
        return rest - depths * np.where(is_noisy, 2 * variances * normals / (across + TINY), (1 + _LIFT) * normals)

    def _end(self, region: Region, fate: int, starts: Array, turns: Array, landing: Landing) -> None:
        """Ends each step where its last straight part first meets the region."""
        met, shares = first_meeting(region, turns, landing.points)
        landing.points[met] = turns[met] + shares[:, None] * (landing.points[met] - turns[met])
        landing.shares[met] *= np.where((turns[met] == starts[met]).all(axis=1), shares, 1.0)
        landing.fates[met] = fate


def face_of(problem: Problem, side: Side) -> Array:
    """A few points (count, all axes) spread over a side."""
    face = lattice(problem.shown, _FACE_POINTS)
    face[:, problem.timed + side.axis] = side.end(problem.shown[problem.timed :])
    return np.unique(face, axis=0)


def sticky_sides(problem: Problem) -> list[Side]:
    """The constraints that noise reaches. The grid switches it off in their last cell, which no formula tells of."""
    sticky = []
    for index, one in enumerate(problem.populations):
        for side in (side for side in one.sides if side.boundary.confines):
            is_chosen = one.viscosity[side.axis].names & {*one.controls.names}
            if is_chosen or problem.typical_viscosity(face_of(problem, side))[index, side.axis].any():
                sticky.append(side)
    return sticky


@cache
def _ball(dimension: int) -> Array:
    points = mesh([np.linspace(-1, 1, 2 * _RADIUS + 1)] * dimension)
    return points[np.linalg.norm(points, axis=1) <= 1]
