"""Observations, and their likelihoods."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array

# Rows that are tabulated at a time, which bounds the memory.
BLOCK = 8192
# From this many sightings in a typical box, counts are Gaussian enough for the evidence to widen their noise.
_DENSE = 3.0


@dataclass(frozen=True, eq=False)
class Observed:
    """Means of `field` over boxes (`points` and `widths`, (count, all axes)), with the Gaussian noise `std` to assume.

    `trust` says how that noise came about: `fixed`, `stated`, left to `auto`, or taken as `exact`. `stated` is the
    noise that a misfit is judged against. Rows with the same number in `groups` are known only up to a common factor.
    For the drift or the viscosity, `components` says along which space axis. `rows` are lines in a file.

    Rows whose noises go together have a `correlation_root`: the lower Cholesky factor of their correlations, as a band.
    They make a single block. A noise that `is_generous` is right for wide features, and too high for fine ones.
    """

    field: str
    points: Array
    widths: Array
    values: Array
    std: Array
    trust: Literal["fixed", "stated", "auto", "exact"]
    stated: Array | None = None
    groups: Array | None = None
    components: Array | None = None
    rows: Array | None = None
    correlation_root: Array | None = None
    is_generous: bool = False

    def __len__(self) -> int:
        return len(self.values)

    @property
    def size(self) -> float:
        """The root mean square of the values."""
        return root_mean_square(self.values)

    @property
    def is_linear(self) -> bool:
        """Whether its weights are the same whatever the fit predicts."""
        return self.groups is None

    @property
    def blocks(self) -> Iterator[slice]:
        return (slice(start, start + BLOCK) for start in range(0, len(self), BLOCK))

    def factors(self, predicted: Array) -> Array:
        """For each row, the factor that brings the predictions of its group to the level of the data."""
        if self.groups is None:
            return np.ones(len(self))
        found, expected = (
            np.bincount(self.groups, self._shares(predicted) * part) for part in (self.values, predicted)
        )
        return (found / np.where(expected > 0, expected, np.inf))[self.groups]

    def _shares(self, predicted: Array) -> Array:
        return predicted / self.std**2

    def expected(self, predicted: Array) -> Array:
        """What the data would be without noise, where the model's field gives `predicted`."""
        return self.factors(predicted) * predicted

    def noise(self, expected: Array) -> Array:
        return self.std

    def deviance(self, expected: Array) -> Array:
        """Twice the negative logarithm of each row's likelihood, less its least value."""
        return self.decorrelated((self.values - expected) / self.std) ** 2

    def decorrelated(self, scaled: Array) -> Array:
        """Rows (count, ...) that were divided by their noise, combined so that their noises are independent."""
        if self.correlation_root is None:
            return scaled
        from scipy.linalg import lapack

        return np.reshape(lapack.dtbtrs(self.correlation_root, scaled.reshape(len(self), -1), "L")[0], scaled.shape)


@dataclass(frozen=True, eq=False)
class Counted(Observed):
    """Poisson counts, which are `exposure` * `values`. The total of each group is not the model's to explain.

    No box is taken to vary less than one that expects `floor` times the mean count. A fit whose density can dip
    below 0 needs that, and it keeps a stray sighting from outweighing all others.

    Sightings that depend on each other also come `by_block`: as counts (blocks, rows) of long stretches of the record.
    """

    exposure: Array = None  # type: ignore[assignment]
    floor: float = 0.05
    by_block: Array | None = None

    @property
    def counts(self) -> Array:
        return self.exposure * self.values

    @property
    def _least(self) -> float:
        return min(0.5, self.floor * float(self.counts.mean()))

    def _shares(self, predicted: Array) -> Array:
        return self.exposure

    def noise(self, expected: Array) -> Array:
        """With these weights, Gauss-Newton is Fisher's scoring of the Poisson likelihood."""
        return np.sqrt(np.maximum(self.exposure * expected, self._least)) / self.exposure

    def deviance(self, expected: Array) -> Array:
        counts, means = self.counts, self.exposure * expected
        above = np.maximum(means, self._least)
        poisson = 2 * (above - counts + counts * np.log(np.maximum(counts, 1e-300) / above))
        return poisson + ((counts - means) ** 2 - (counts - above) ** 2) / self._least


def counted(problem: Problem, boxes: Measured, groups: Array, volumes: Array) -> Counted:
    """`boxes.values` are counts, and `volumes` how much of each box was watched."""
    assert boxes.values is not None
    kept = np.bincount(groups, boxes.values)[groups] > 0
    boxes, groups, volumes = boxes.only(kept), np.unique(groups[kept], return_inverse=True)[1], volumes[kept]
    counts, uniform = np.asarray(boxes.values), (problem.mass or 1.0) / problem.volume
    exposure = volumes * (np.bincount(groups, counts) / np.bincount(groups, volumes))[groups] / uniform
    std, is_dense = np.sqrt(counts + 1) / exposure, np.median(counts) >= _DENSE
    place = "m", boxes.points, boxes.widths, counts / exposure
    return Counted(*place, std, "stated" if is_dense else "fixed", std, groups, rows=boxes.rows, exposure=exposure)


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1.0
