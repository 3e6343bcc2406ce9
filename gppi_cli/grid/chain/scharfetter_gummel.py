"""The chain for games in which the tails of m count, as they do under log(m).

Upwinding lets nobody move against a strong drift, so that m is exactly 0 beyond it. The flux of Scharfetter and Gummel
(1969) is exact for a constant drift b, and so keeps m's exponential fall from cell to cell, however steep that is:

    behind = (nu / w) B(b w / nu),    ahead = behind + b,    with B(x) = x / (exp(x) - 1).
"""

import jax.numpy as jnp
from jax import Array

from gppi_cli.grid.chain.kushner_dupuis import KushnerDupuis
from gppi_cli.grid.chain.scheme import Pair
from gppi_cli.numerics.rounding import TINY

# Below this cell Peclet number B is its series.
_SMALL = 1e-6
# Above this one it is 0 to rounding.
_LARGE = 500.0


class ScharfetterGummel(KushnerDupuis):
    def flow_weights(self, drift: Array, conductance: Array) -> Pair:
        speed = jnp.abs(drift)
        is_small = speed <= _SMALL * conductance
        peclet = jnp.where(is_small, 1.0, speed / jnp.maximum(conductance, speed / _LARGE + TINY))
        against = jnp.where(is_small, conductance - speed / 2, speed / jnp.expm1(peclet))
        return against + jnp.maximum(-drift, 0.0), against + jnp.maximum(drift, 0.0)
