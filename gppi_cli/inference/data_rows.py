"""Observations as weighted linear rows, (table w - values) / noise, compressed by QR to one for each unknown."""

from collections.abc import Callable, Sequence

import numpy as np

from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.least_squares import compress
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.basis import Basis

# A table of up to this many entries is kept, and a larger one is made again, a block at a time, when it is needed.
_KEPT_ENTRIES = 30_000_000


def weighted_rows(
    observed: Observed, table: Callable[[slice], Array], predicted: Array | None, outliers: Sequence[int] = ()
) -> Array:
    """[matrix, target] with unit noise and no more rows than columns, for data whose model is `table` @ unknowns.

    `table` gives a block of rows. The noise, and any factor that a group shares, are taken at `predicted` if that is
    given. Those factors are unknowns too, and are eliminated.
    """
    factors, weights, shared = np.ones(len(observed)), 1 / observed.std, np.zeros((len(observed), 0))
    if predicted is not None and observed.groups is not None:
        factors = observed.factors(predicted)
        weights = 1 / observed.noise(factors * predicted)
        shared = predicted[:, None] * (observed.groups[:, None] == np.unique(observed.groups))
    weights[list(outliers)] = 0.0

    def block(rows: slice) -> Array:
        parts = shared[rows], factors[rows, None] * table(rows), observed.values[rows]
        return observed.decorrelated(weights[rows, None] * np.column_stack(parts))

    count = shared.shape[1]
    return np.ascontiguousarray(compress(map(block, observed.blocks), always=count > 0)[count:, count:])


class DataRows:
    """One data set on the basis of its field. Linear ones are compressed once, whatever their number of rows."""

    def __init__(self, observed: Observed, basis: Basis) -> None:
        self.observed, self.basis = observed, basis
        is_small = len(observed) * basis.size <= _KEPT_ENTRIES
        self._table = basis.averages(observed.points, observed.widths) if is_small else None
        self._latest: tuple[Sequence[int], Array] | None = None

    def _block(self, rows: slice) -> Array:
        if self._table is not None:
            return self._table[rows]
        return self.basis.averages(self.observed.points[rows], self.observed.widths[rows])

    def predict(self, weights: Array) -> Array:
        if self._table is None and not self.observed.widths.any():
            return self.basis.series(weights).at(self.observed.points)
        return np.concatenate([self._block(rows) @ weights for rows in self.observed.blocks])

    def at(self, weights: Array | None, outliers: Sequence[int] = ()) -> Array:
        """The rows, with the noise taken at the field that `weights` give, if they are given."""
        if weights is not None and not self.observed.is_linear:
            return weighted_rows(self.observed, self._block, self.predict(weights), outliers)
        if self._latest is None or self._latest[0] != outliers:
            self._latest = outliers, weighted_rows(self.observed, self._block, None, outliers)
        return self._latest[1]
