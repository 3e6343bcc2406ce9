"""One-sided slopes of u at a node, from the five differences around it. They are listed from the far upwind one on."""

import jax.numpy as jnp
from jax import Array

# A stencil counts as smooth where its indicator is below this share of the square of a usual slope.
_SMOOTH = 1e-5
# Weights are products of four indicators, which are capped at this power of the largest number so as not to overflow.
_CAP = 1 / 7


def weno5(unit: Array, a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """The weighted essentially non-oscillatory slope of Jiang and Peng (2000).

    It is of fifth order where u is smooth, and comes from the smooth side at a kink. The three weights are put over a
    common denominator, which leaves one division. `unit` is 1 / the square of a usual slope.
    """
    p = b - a
    q = c - b
    r = d - c
    s = e - d
    cap = float(jnp.finfo(c.dtype).max) ** _CAP
    first, second, third = (
        jnp.minimum(unit * (13 * change**2 + 3 * bend**2) + _SMOOTH, cap) ** 2
        for change, bend in ((p - q, p - 3 * q), (q - r, q + r), (r - s, 3 * r - s))
    )
    weights = second * third, 6 * first * third, 3 * first * second
    total = weights[0] * (5 * q - 2 * p) + weights[1] * (q + 2 * r) + weights[2] * (4 * r - s)
    return c + total / (6 * (weights[0] + weights[1] + weights[2]))


def minmod(unit: Array, a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    """The slope of second order with the lesser of two bends.

    Where a Hamiltonian is not convex, sharper slopes can converge to a solution that is not the viscosity one, and this
    one does not (Kurganov, Petrova and Popov, 2007).
    """
    behind, ahead = c - b, d - c
    return c + jnp.where(behind * ahead > 0, jnp.where(jnp.abs(behind) < jnp.abs(ahead), behind, ahead), 0.0) / 2
