"""Observations as linear rows on a field's weights."""

import numpy as np

from gppi_cli.data.observed import Observed, counting_noise
from gppi_cli.gp.basis import Basis
from gppi_cli.gp.conditioning import compress
from gppi_cli.model.domain import Array

_BLOCK = 8192  # rows tabulated at a time, which bounds the memory


class DataRows:
    """[matrix, target] / std for one data set on a basis, compressed once to no more rows than columns."""

    def __init__(self, observed: Observed, basis: Basis) -> None:
        self.observed = observed
        self.table = basis.averages(observed.points, observed.widths) if observed.exposure is not None else None
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(observed.values), _BLOCK))
        self.rows = compress(
            np.column_stack([basis.averages(observed.points[b], observed.widths[b]), observed.values[b]])
            / observed.std[b, None]
            for b in blocks
        )

    def at(self, weights: Array) -> Array:
        """The rows, with the noise of counts taken at the density that `weights` give."""
        if self.table is None:
            return self.rows
        std = counting_noise(self.observed, self.table @ weights)
        return compress([np.column_stack([self.table, self.observed.values]) / std[:, None]])
