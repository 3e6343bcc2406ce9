"""Minimises an objective over a control of up to three components, at many points at once."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Objective = Callable[[Array], Array]  # (points, dimension) -> (points,)

# Enough cuts to shrink the search region by 1e-15, by dimension.
_CUTS = {1: 60, 2: 280, 3: 620}


def project(controls: Array, bound: float | None) -> Array:
    """The nearest controls with |q| <= bound."""
    if bound is None:
        return controls
    return controls * (bound / jnp.maximum(jnp.linalg.norm(controls, axis=1, keepdims=True), bound))


def quadratic_minimum(objective: Objective, origin: Array, bound: float | None) -> Array:
    """q = -Hessian^-1 gradient. Projecting it is exact for a bound, as the Hessian is then isotropic."""
    gradient, hessian_times = jax.linearize(jax.grad(lambda q: objective(q).sum()), origin)
    size = origin.shape[1]
    rows = [jnp.concatenate([hessian_times(origin + e), -gradient[:, [i]]], axis=1) for i, e in enumerate(np.eye(size))]
    for i in range(size):  # Gauss-Jordan; the Hessian is positive definite
        pivot = rows[i] / rows[i][:, i : i + 1]
        rows = [pivot if j == i else row - row[:, i : i + 1] * pivot for j, row in enumerate(rows)]
    return project(jnp.stack([row[:, -1] for row in rows], axis=1), bound)


def general_minimum(objective: Objective, start: Array, bound: float | None, convex: bool) -> Array:
    """The ellipsoid method (bisection in 1D), from a `start` at which the objective is finite.

    It uses only the direction of a subgradient, so kinks, infinite curvature and an active bound do
    it no harm. An objective that may not be convex is first scanned on a lattice. The result is NaN
    where the objective falls without end.
    """
    count, size = start.shape
    radius = _reach(objective, start) if bound is None else jnp.full(count, 2 * bound)
    inside = start
    if not convex:
        inside, radius = _scan(objective, start, bound, radius)
    elif bound is None:
        radius = 30 * radius  # a narrow valley can pass between the directions that were tried
    stretch = size / np.sqrt(max(size**2 - 1, 1))

    def cut(_: int, ellipsoid: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, shape = ellipsoid
        values, pull_back = jax.vjp(objective, centre)
        normal = pull_back(jnp.ones(count))[0]
        normal = jnp.where(jnp.isfinite(values + normal.sum(axis=1))[:, None], normal, centre - inside)
        if bound is not None:
            normal = jnp.where(jnp.sum(centre**2, axis=1, keepdims=True) > bound**2, centre, normal)
        normal = normal / jnp.maximum(jnp.abs(normal).max(axis=1, keepdims=True), 1e-300)
        products = shape * normal[:, :, None]
        width = jnp.linalg.norm(products.sum(axis=1), axis=1, keepdims=True)
        # Once the width across the cut is lost in rounding, the centre is as good as it can get.
        moving = width > 1e-13 * jnp.abs(products).sum(axis=(1, 2))[:, None]
        unit = jnp.where(moving, products.sum(axis=1) / width, 0.0)
        step = jnp.sum(shape * unit[:, None, :], axis=2)
        smaller = stretch * shape + (size / (size + 1) - stretch) * step[:, :, None] * unit[:, None, :]
        return centre - step / (size + 1), jnp.where(moving[:, :, None], smaller, shape)

    centre, _ = jax.lax.fori_loop(0, _CUTS[size], cut, (inside, radius[:, None, None] * jnp.eye(size)))
    # An optimum on the edge of the cost's domain must end on its finite side.
    centre = jnp.where(jnp.isfinite(objective(centre))[:, None], centre, centre + 1e-11 * (inside - centre))
    return jnp.where(radius[:, None] < 1e14, project(centre, bound), jnp.nan)


def _lattice(size: int, side: int) -> Array:
    return jnp.array(list(itertools.product(np.linspace(-1, 1, side), repeat=size)))


def _reach(objective: Objective, start: Array) -> Array:
    """A distance from `start` at which the objective is no lower in any lattice direction."""
    base, directions = objective(start), _lattice(start.shape[1], 3)

    def grow(_: int, radius: Array) -> Array:
        values = jax.vmap(lambda direction: objective(start + radius[:, None] * direction))(directions)
        # Staying put is no descent, even if the compiler rounds that value differently from `base`.
        values = jnp.where(directions.any(axis=1)[:, None], values, jnp.inf)
        return jnp.where((values < base).any(axis=0), 4 * radius, radius)

    return 2 * jax.lax.fori_loop(0, 26, grow, jnp.ones(len(start)))


def _scan(objective: Objective, start: Array, bound: float | None, radius: Array) -> tuple[Array, Array]:
    """The best lattice point, and a radius that covers its neighbours."""
    side = {1: 129, 2: 25, 3: 11}[start.shape[1]]
    lattice = _lattice(start.shape[1], side)

    def visit(k: int, best: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = project(start + radius[:, None] * lattice[k], bound)
        value = objective(trial)
        return jnp.where((value < best[1])[:, None], trial, best[0]), jnp.fmin(value, best[1])

    best, _ = jax.lax.fori_loop(0, len(lattice), visit, (start, objective(start)))
    return best, 2 * start.shape[1] * radius / (side - 1)
