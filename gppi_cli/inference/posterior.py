"""Posterior variances of fields, from a factor of the covariance of their weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.gp import functions
from gppi_cli.gp.basis import Basis
from gppi_cli.gp.series import Grid, Series, transform
from gppi_cli.inference.fit import Conclusion
from gppi_cli.model.domain import Array


@dataclass(frozen=True)
class Posterior:
    """The weights of each field change by `responses[field]` times the change of the unknowns of a fit."""

    bases: Mapping[str, Basis]
    responses: Mapping[str, Array]
    conclusion: Conclusion

    def variances(self) -> dict[str, Series]:
        root = self.conclusion.root
        variances = {name: _variance(self.bases[name], matrix @ root) for name, matrix in self.responses.items()}
        variances["V"].coefficients.flat[0] += self.conclusion.omitted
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
