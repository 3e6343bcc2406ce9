"""Points in a box: grids, random and Sobol points, Gauss rules, and the seeded random streams."""

import math
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axes, clipping_ends, from_unit, mesh, product_weights

# A whole root may come out too large by this much.
_ROUNDING = 1e-9


def stream(seed: int, purpose: str) -> np.random.Generator:
    """A stream of its own for each purpose, so that changing one draw leaves the others as they were."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


@dataclass(frozen=True, eq=False)
class Sites:
    """`points` (count, axes), and the share of the whole for which each stands. A tensor grid has its `nodes`."""

    points: Array
    shares: Array
    nodes: Sequence[Array] | None = None

    def __len__(self) -> int:
        return len(self.points)

    def weights(self, total: float) -> Array:
        """Row weights whose squares sum to `total`."""
        return np.sqrt(total * self.shares)


def grid_sites(axes: Axes, counts: Sequence[int], fixed: tuple[int, float] | None = None) -> Sites:
    """A quadrature grid; `fixed` = (position of an axis, value) makes it a face of the box."""
    rules = [functions.quadrature(axis, count, shift=0.0) for axis, count in zip(axes, counts, strict=True)]
    if fixed:
        rules[fixed[0]] = np.array([fixed[1]]), np.ones(1)
    nodes, weights = zip(*rules, strict=True)
    return Sites(mesh(nodes), product_weights(weights), nodes)


def grid_side(count: int, dimension: int) -> int:
    """The side of the smallest square grid that has `count` points."""
    return math.ceil(count ** (1 / max(dimension, 1)) - _ROUNDING)


def chosen_sites(axes: Axes, count: int, layout: str | None, random: np.random.Generator) -> Sites:
    """Points as a spec's `collocation` asks. A longer random or Sobol draw begins with the shorter one."""
    if layout == "grid":
        return grid_sites(axes, [grid_side(count, len(axes))] * len(axes))
    if layout == "sobol":
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="The balance properties")
            unit = qmc.Sobol(len(axes), seed=random).random(count)
    else:
        unit = random.random((count, len(axes)))
    return Sites(from_unit(axes, unit), np.full(count, 1 / count))


def box_rule(axes: Axes, centres: Array, widths: Array, counts: Sequence[int]) -> tuple[Array, Array]:
    """Gauss nodes (boxes, nodes, axes) in boxes that are cut at the ends of the axes, and the weights of their mean."""
    nodes, weights = zip(*map(functions.gauss, counts), strict=True)
    ends = clipping_ends(axes)
    low, high = (np.clip(centres + side * widths / 2, *ends) for side in (-1, 1))
    return low[:, None] + (high - low)[:, None] * mesh(nodes), product_weights(weights)
