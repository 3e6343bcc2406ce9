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
        variances = {name: variance_of(self.bases[name], matrix @ root) for name, matrix in self.responses.items()}
        if "V" in variances:
            variances["V"].coefficients.flat[0] += self.conclusion.omitted
        return variances

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        return sampled(self.bases[name], self.responses[name] @ columns, nodes)


def sampled(basis: Basis, weights: Array, nodes: list[Array]) -> Array:
    """The functions of the columns of `weights` on a tensor grid: (*nodes, columns)."""
    values = [functions.evaluate(*parts) for parts in zip(basis.axes, basis.shape, nodes, strict=True)]
    return transform(basis.tensor(weights), values)


def variance_of(basis: Basis, root: Array) -> Series:
    """The sum of the squares of the root's columns as functions, which is a series of twice their order."""
    grid = Grid(basis.axes, [2 * count - 1 for count in basis.shape])
    sizes = np.sum(root**2, axis=0)
    root = root[:, sizes >= 1e-12 * sizes.max()]
    total = np.zeros(grid.shape)
    for start in range(0, root.shape[1], 32):
        total += np.sum(sampled(basis, root[:, start : start + 32], grid.nodes) ** 2, axis=-1)
    return grid.fit(total)
