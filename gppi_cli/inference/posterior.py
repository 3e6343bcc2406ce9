"""Posterior variances of fields, from a factor of the covariance of their weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.gp import functions
from gppi_cli.gp.basis import Basis
from gppi_cli.gp.series import Grid, Series, transform
from gppi_cli.model.domain import Array


@dataclass(frozen=True)
class Posterior:
    """The weights of each field are their mean plus `roots[field]` @ standard normals.

    `omitted` is the prior variance of V in functions beyond its basis, about which nothing was learnt.
    """

    bases: Mapping[str, Basis]
    roots: Mapping[str, Array]
    omitted: float

    @property
    def omitted_share(self) -> float:
        return self.omitted / (self.omitted + float(np.sum(self.roots["V"] ** 2)) + 1e-300)

    def variances(self) -> dict[str, Series]:
        variances = {name: _variance(self.bases[name], root) for name, root in self.roots.items()}
        variances["V"].coefficients.flat[0] += self.omitted
        return variances


def _variance(basis: Basis, root: Array) -> Series:
    """The sum of the squares of the root's columns as functions, which is a series of twice their order."""
    grid = Grid(basis.axes, [2 * count - 1 for count in basis.shape])
    values = [functions.evaluate(*parts) for parts in zip(basis.axes, basis.shape, grid.nodes, strict=True)]
    sizes = np.sum(root**2, axis=0)
    root = root[:, sizes >= 1e-12 * sizes.max()]
    total = np.zeros(grid.shape)
    for start in range(0, root.shape[1], 32):
        total += np.sum(transform(basis.tensor(root[:, start : start + 32]), values) ** 2, axis=-1)
    return grid.fit(total)
