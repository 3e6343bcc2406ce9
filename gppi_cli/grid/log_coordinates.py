"""A density as part of the vector of a fixed point, where formulas read log(m) and its tails therefore count."""

import numpy as np

from gppi_cli.model.crowd import log_density
from gppi_cli.numerics.axes import Array

# The empty cells together have this weight beside the crowd.
_TAILS = 1e-3


class LogCoordinates:
    """z = 1 + log(m / start). Under `log_weights` the start then has the norm 1, as it has without logarithms."""

    def __init__(self, start: Array) -> None:
        self._origin = log_density(start) - 1

    def of(self, m: Array) -> Array:
        return np.asarray(log_density(m) - self._origin)

    def density(self, z: Array) -> Array:
        return np.asarray(np.exp(z + self._origin))


def log_weights(masses: Array) -> Array:
    """Those of a vector of log m, whose norm is then the relative change of m, with some regard for its tails."""
    return np.asarray(np.sqrt(masses / masses.sum() + _TAILS / masses.size))
