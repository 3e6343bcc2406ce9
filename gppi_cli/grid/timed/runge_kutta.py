"""The explicit Runge-Kutta methods of second order by which a step is taken, as one family.

With E an Euler stage of the length w step, and s stages in all,

    y_j+1 = E(y_j) + momentum_j (E(y_j) - y_j-1),    and the step ends at x + share (y_s - x).

Without momentum this is Spiteri and Ruuth's SSP method (2002). It keeps signs exactly, and needs as many stages as the
step is stiff. With momentum, y_j is a Gegenbauer polynomial in E, of the index (1 / boost - 1) / 2 (O'Sullivan, 2019),
and the stages go as the root of the stiffness. Its region of stability is then an ellipse, which narrows as the boost
grows, so that a strong drift allows little of it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gppi_cli.numerics.rounding import TINY_DIVISOR

# The index is at least this. A step then damps the stiffest modes to a third, where Legendre's 1/2 would leave half.
_LEAST_INDEX = 1.5
# Each unit of the index keeps a drift number of this much stable. The true limit is near 2.
_DRIFT_PER_INDEX = 1.5
# Signs are given up only where that saves this share of the stages.
_LEAST_SAVING = 0.5
# Under pure upwinding no share of the stiffness is diffusive. It counts as this much, which leaves all but no boost.
_LEAST_DIFFUSIVE = 1e-9
# The stiffness is raised by this share, so that rounding leaves no Euler stage with a negative weight.
_ROUNDING = 1e-12


class RungeKutta(NamedTuple):
    """A `boost` of None is 0, and known to be when the sweep is compiled."""

    stages: Array
    boost: Array | None = None

    @property
    def _boost(self) -> Any:
        return 0.0 if self.boost is None else self.boost

    @property
    def length(self) -> Any:
        """w, which makes the method of second order."""
        return (1 + 2 * self._boost) / ((self.stages - 1) * (1 + self.stages * self._boost))

    @property
    def share(self) -> Any:
        return 1 / self.time(self.stages)

    def time(self, j: Any) -> Any:
        """That of y_j, as a share of the step."""
        return self.length * j * (1 + (j - 1) * self._boost)

    def momentum(self, j: Any) -> Any:
        return j * self._boost / (1 + (j - 1) * self._boost)


def monotone_method(stiffness: Array, most_stages: int) -> RungeKutta:
    """The SSP method, with the fewest stages that keep signs. `stiffness` is the step times the greatest rate."""
    return RungeKutta(_stages(stiffness, 0.0, most_stages))


def quickest_method(stiffness: Array, drift_number: Array, most_stages: int) -> RungeKutta:
    """The stable one with the fewest stages. A drift number of twice the stiffness is that of pure upwinding."""
    diffusive = jnp.clip(1 - drift_number / (2 * stiffness + TINY_DIVISOR), _LEAST_DIFFUSIVE, 1.0)
    index = _LEAST_INDEX + drift_number / (_DRIFT_PER_INDEX * diffusive)
    boost = jax.lax.stop_gradient(jnp.nan_to_num(1 / (2 * index + 1)))
    is_worth_it = _stages(stiffness, boost, most_stages) <= (1 - _LEAST_SAVING) * stiffness
    boost = jnp.where(is_worth_it, boost, 0.0)
    return RungeKutta(_stages(stiffness, boost, most_stages), boost)


def stages_without_drift(stiffness: float) -> float:
    """About as many as `quickest_method` then takes."""
    return min(stiffness, math.sqrt((2 * _LEAST_INDEX + 3) * stiffness))


def _stages(stiffness: Array, boost: Any, most: int) -> Array:
    """The fewest whose Euler stages are monotone: the root of (s - 1) (1 + s boost) = stiffness (1 + 2 boost).

    It is `most` + 1 wherever more than `most` are needed, which tells the caller that the step has failed.
    """
    constant = 1 + stiffness * (1 + _ROUNDING) * (1 + 2 * boost)
    root = 2 * constant / (1 - boost + jnp.sqrt((1 - boost) ** 2 + 4 * boost * constant))
    return jnp.clip(jnp.ceil(root), 2, most + 1).astype(int)
