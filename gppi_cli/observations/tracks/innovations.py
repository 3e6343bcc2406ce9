"""The likelihood of steps along one axis whose positions have errors (Berglund, 2010).

A step less its mean is normal. An error of variance e in each position adds 2 e to its variance, and -e to its
covariance with the next. A mean over an exposure T acts as the error e = -viscosity T / 3. So the covariance is
tridiagonal, and its factors L D L' are Kalman's filter: L^-1 gives the innovations, and D their variances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gppi_cli.numerics.axes import Array
from gppi_cli.observations.steps import Steps

# No exposure is longer than its frame, but an estimate must be free to scatter around that.
LONGEST_EXPOSURE = 1.3


@dataclass(frozen=True)
class Innovations:
    """What each step adds to those before it, and the variance of that. They are independent."""

    values: Array
    variances: Array

    def only(self, kept: Array) -> "Innovations":
        return Innovations(self.values[kept], self.variances[kept])

    @property
    def standardised(self) -> Array:
        return np.asarray(self.values / np.sqrt(self.variances))

    @property
    def deviance(self) -> float:
        return float(np.sum(self.values**2 / self.variances + np.log(self.variances)))

    def rows(self, others: "list[Innovations]", differences: Array) -> tuple[Array, Array]:
        """The matrix and the target of Fisher's scoring, for parameters whose `differences` lead to `others`.

        The first half of the rows is for the means of the innovations, and the second for their variances.
        """
        by_mean = np.column_stack([(self.values - one.values) / np.sqrt(self.variances) for one in others])
        by_variance = np.column_stack([np.log(one.variances / self.variances) for one in others])
        target = np.append(self.standardised, (self.standardised**2 - 1) / np.sqrt(2))
        return np.vstack([by_mean, by_variance / np.sqrt(2)]) / differences, target


def innovations(
    steps: Steps, residuals: Array, variances: Array, gains: Array, errors: Array, exposure: float
) -> Innovations:
    """`variances` and `gains` are those of the true steps, and `errors` the variances (2, steps) at both their ends.

    Raises FloatingPointError if these make no covariance.
    """
    is_followed = steps.is_followed
    # In a burst of frames, the exposure is no longer than the steps beside it. A step's variance must not depend on
    # where it ends, so the blur at its end goes by its own viscosity.
    waits = np.where(is_followed, np.minimum(steps.durations, np.roll(steps.durations, -1)), steps.durations)
    at_ends = variances / steps.durations * np.minimum(exposure, LONGEST_EXPOSURE * waits) / 6
    at_starts = errors[0] - np.where(np.roll(is_followed, 1), np.roll(at_ends, 1), at_ends)
    at_ends = errors[1] - at_ends
    beside = -at_ends * is_followed * np.roll(gains, -1)
    pivots, multipliers, failed = lapack.dpttrf(variances + at_ends + gains**2 * at_starts, beside[:-1])
    if failed or not np.isfinite(pivots).all():
        raise FloatingPointError("the covariance of the steps is not positive")
    pulls = lapack.dpttrs(pivots, multipliers, residuals)[0]
    return Innovations(pivots * (pulls + np.append(multipliers * pulls[1:], 0)), pivots)
