"""The rows of the Fokker-Planck equation with the policy frozen.

Each is weighted by the volume, so that it is on the scale of a density of mean 1.
"""

import numpy as np

from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.equations import conditions
from gppi_cli.gp.points import Sites
from gppi_cli.gp.rows import Change, Rows, State, Tangent, Term, chain
from gppi_cli.model.domain import Array


class Drift:
    """The GP interpolant b of the drift under a policy, which has a divergence and values anywhere."""

    def __init__(self, d: Discretisation, state: State) -> None:
        self.d = d
        actions, crowd = np.hsplit(state.policy, [len(d.space)])
        if not d.control.drift_sees_crowd:
            crowd = np.full((len(actions), len(d.problem.crowd)), 1 / d.problem.volume)
        values, jacobian = d.control.dynamics(d.interior.points, actions, crowd)
        self.weights, self.jacobian = d.interpolate(values[:, :-1]), jacobian[:, :-1]
        self._last: tuple[Change | None, Array | None] = None, None

    def moved(self, change: Change) -> Array | None:
        """The change (size, dimension, batch) of the weights; the interior and the walls share it."""
        if change is not self._last[0]:
            moved = chain(self.jacobian, [(0, change.policy)])
            if moved is not None:
                moved = self.d.interpolate(moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
            self._last = change, moved
        return self._last[1]


def fokker_planck(d: Discretisation, state: State) -> list[Rows]:
    """m_t - nu Lap m + b.grad m + m div b = 0, with no flux through walls."""
    drift, sites = Drift(d, state), d.density_interior

    def coefficients(weights: Array) -> list[Array]:
        parts = [np.ascontiguousarray(weights[:, i]) for i in range(len(d.space))]
        divergence = sum(d.table("q", sites, along) @ part for along, part in zip(d.space, parts, strict=True))
        return [*(d.table("q", sites) @ part for part in parts), np.asarray(divergence)]

    def tangent(change: Change) -> Tangent:
        moved = drift.moved(change)
        return () if moved is None else coefficients(moved), None

    tables = [d.table("m", sites, along) for along in (*d.space, None)]
    transport = [Term("m", table, c) for table, c in zip(tables, coefficients(drift.weights), strict=True)]
    weight = d.problem.volume * conditions.interior_weight(d, sites)
    interior = Rows([Term("m", d.heat("m", sites, 1))], np.zeros(len(sites)), weight, transport, tangent)
    return [interior] + [_no_flux(d, drift, wall, along) for along, wall in d.walls()]


def _no_flux(d: Discretisation, drift: Drift, wall: Sites, along: int) -> Rows:
    """m b.n - nu dm/dn = 0."""
    table, component = d.table("q", wall), d.space.index(along)

    def tangent(change: Change) -> Tangent:
        moved = drift.moved(change)
        return () if moved is None else [table @ moved[:, component]], None

    return Rows(
        [Term("m", d.table("m", wall, along), -d.viscosity(wall.points))],
        np.zeros(len(wall)),
        d.problem.volume * conditions.wall_weight(d, wall, along),
        [Term("m", d.table("m", wall), table @ drift.weights[:, component])],
        tangent,
    )


def initial(d: Discretisation) -> Rows:
    """m(0, x) = initial_density(x)."""
    sites = d.face(0, 0.0)
    target = d.known(d.problem.initial_density, "m", sites)
    return Rows([Term("m", d.table("m", sites))], target, d.problem.volume * conditions.slice_weight(d, sites))


def mass(d: Discretisation) -> Rows:
    """The integral of m is the mass, at all times. The equation implies it only where it holds exactly."""
    return conditions.spatial_mean(d, "m", d.problem.mass / d.problem.volume, d.problem.volume)
