"""The general search for the best controls: the ellipsoid method (Shor; Yudin and Nemirovski, 1977), at many points.

Each cut keeps the half of the ellipsoid in which subgradient . (a - centre) <= 0, and encloses it in a smaller one.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gppi_cli.model.controls.control import Controls
from gppi_cli.model.controls.line_search import scan
from gppi_cli.numerics.rounding import TINY

Objective = Callable[[Array], Array]  # (points, controls) -> (points,)

# Enough cuts to shrink the search region by 1e-15: this many times the square of the number of controls.
_CUTS = 70
# A narrow valley can pass between the directions that were tried, so the search reaches this much further.
_OVERREACH = 30
# An objective that may not be convex is first scanned on a lattice of about this side, by the number of controls.
_SCAN_SIDES = {1: 129, 2: 25, 3: 11}
# The reach grows fourfold this often; one that gets as far as _ENDLESS marks an objective that falls without end.
_GROWTHS = 26
_ENDLESS = 1e14
# A width below this share of its terms is rounding.
_ROUNDING = 1e-13
# An optimum on the edge of the cost's domain is moved this share of the way back, to end on its finite side.
_RETREAT = 1e-11


def general_minimum(objective: Objective, start: Array, controls: Controls) -> Array:
    """The ellipsoid method (bisection in 1D), from a `start` at which the objective is finite.

    It uses only the direction of a subgradient, so kinks, infinite curvature and an active bound do
    it no harm. The result is NaN where the objective falls without end.
    """
    count, size = start.shape
    extent = 2 * controls.bound if controls.bound else math.hypot(*(c.high - c.low for c in controls.members))
    radius = jnp.full(count, extent)
    if math.isinf(extent):
        radius = _reach(lambda q: objective(controls.nearest(q, jnp)), start)
    inside = start
    if not controls.affine:
        inside, radius = _scan(objective, start, controls, radius)
    elif math.isinf(extent):
        radius = _OVERREACH * radius
    stretch = size / np.sqrt(max(size**2 - 1, 1))

    def cut(_: int, ellipsoid: tuple[Array, Array]) -> tuple[Array, Array]:
        """The ellipsoid {c + B z : |z| <= 1} in n dimensions, cut by the normal g. With w = B'g / |B'g|,

        c <- c - B w / (n + 1),    B <- s B + (n / (n + 1) - s) B w w',    s = n / sqrt(n^2 - 1).
        """
        centre, shape = ellipsoid
        values, pull_back = jax.vjp(objective, centre)
        normal = pull_back(jnp.ones(count))[0]
        normal = jnp.where(jnp.isfinite(values + normal.sum(axis=1))[:, None], normal, centre - inside)
        if controls.bound:
            normal = jnp.where(jnp.sum(centre**2, axis=1, keepdims=True) > controls.bound**2, centre, normal)
        elif controls.named:
            excess = centre - controls.nearest(centre, jnp)
            normal = jnp.where((excess != 0).any(axis=1, keepdims=True), excess, normal)
        normal = normal / jnp.maximum(jnp.abs(normal).max(axis=1, keepdims=True), TINY)
        products = shape * normal[:, :, None]
        width = jnp.linalg.norm(products.sum(axis=1), axis=1, keepdims=True)
        # Once the width across the cut is lost in rounding, the centre is as good as it can get.
        moving = width > _ROUNDING * jnp.abs(products).sum(axis=(1, 2))[:, None]
        unit = jnp.where(moving, products.sum(axis=1) / width, 0.0)
        step = jnp.sum(shape * unit[:, None, :], axis=2)
        smaller = stretch * shape + (size / (size + 1) - stretch) * step[:, :, None] * unit[:, None, :]
        return centre - step / (size + 1), jnp.where(moving[:, :, None], smaller, shape)

    centre, _ = jax.lax.fori_loop(0, _CUTS * size**2, cut, (inside, radius[:, None, None] * jnp.eye(size)))
    centre = jnp.where(jnp.isfinite(objective(centre))[:, None], centre, centre + _RETREAT * (inside - centre))
    return jnp.where(radius[:, None] < _ENDLESS, controls.nearest(centre, jnp), jnp.nan)


def _lattice(size: int, side: int) -> Array:
    return jnp.array(list(itertools.product(np.linspace(-1, 1, side), repeat=size)))


def _reach(objective: Objective, start: Array) -> Array:
    """A distance from `start` at which the objective is no lower in any lattice direction."""
    base = objective(start)
    directions = _lattice(start.shape[1], 3)

    def grow(_: int, radius: Array) -> Array:
        values = jax.vmap(lambda direction: objective(start + radius[:, None] * direction))(directions)
        # Staying put is no descent, even if the compiler rounds that value differently from `base`.
        values = jnp.where(directions.any(axis=1)[:, None], values, jnp.inf)
        return jnp.where((values < base).any(axis=0), 4 * radius, radius)

    return 2 * jax.lax.fori_loop(0, _GROWTHS, grow, jnp.ones(len(start)))


def _scan(objective: Objective, start: Array, controls: Controls, radius: Array) -> tuple[Array, Array]:
    """The best lattice point, and a radius that covers its neighbours."""
    side = _SCAN_SIDES.get(start.shape[1], 3)
    lattice = _lattice(start.shape[1], side)
    best = scan(objective, lambda k: controls.nearest(start + radius[:, None] * lattice[k], jnp), len(lattice), start)
    return best, 2 * start.shape[1] * radius / (side - 1)
