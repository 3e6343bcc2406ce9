"""A Gaussian prior on the box, as independent weights on products of the axes' eigenfunctions."""

import copy
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axes
from gppi_cli.numerics.series import Grid, Series, transform
from gppi_cli.priors.kernels import CONSTANT, CUTOFF, Spectrum

_BLOCK = 2**15  # entries computed at a time, so that temporaries stay in the cache
# Columns of a covariance's root that are taken to a grid at a time, and the share of the largest that counts.
_COLUMNS, _NEGLIGIBLE = 32, 1e-12


class Basis:
    """f = sum_k w_k psi_k with w_k ~ N(0, std_k^2); the psi_k are orthonormal unless `recombined`.

    `index` (axes, size) says which eigenfunction of each axis is in each product, and `shape` how many
    of each axis's own functions they draw on.
    """

    def __init__(self, axes: Axes, spectra: Sequence[Spectrum], amplitude: float, cutoff: float = CUTOFF) -> None:
        self.axes, self.spectra = axes, tuple(spectra)
        variances = reduce(np.multiply.outer, [spectrum.variances for spectrum in spectra])
        self.index = np.nonzero(variances >= cutoff * variances.max())
        self.std = amplitude * np.sqrt(variances[self.index])
        self.shape = tuple(spectrum.count for spectrum in spectra)
        self._combination: Array | None = None

    @property
    def size(self) -> int:
        return len(self.std)

    @property
    def is_recombined(self) -> bool:
        return self._combination is not None

    def recombined(self, factor: Array) -> "Basis":
        """The basis of the columns of `factor` (size, new size), with standard normal weights."""
        other = copy.copy(self)
        other._combination, other.std = factor, np.ones(factor.shape[1])
        return other

    def same_functions(self, other: "Basis") -> bool:
        pairs = zip(self.spectra, other.spectra, strict=True)
        plain = not (self.is_recombined or other.is_recombined)
        return plain and all(a.mixing is b.mixing for a, b in pairs) and np.array_equal(self.index, other.index)

    def table(self, *terms: Sequence[Array]) -> Array:
        """A sum of separable linear functionals on every function: (rows, size).

        `term[a]` (rows, shape[a]) is the action of one of them on the functions of axis a.
        """
        mixed = ([spectrum.mix(factor) for spectrum, factor in zip(self.spectra, term, strict=True)] for term in terms)
        table = self.products(*mixed)
        return table if self._combination is None else table @ self._combination

    def products(self, *terms: Sequence[Array]) -> Array:
        """The same from their action on each axis's eigenfunctions, before any recombination."""
        table = np.zeros((len(terms[0][0]), len(self.index[0])))
        step = max(1, _BLOCK // table.shape[1])
        for parts in terms:
            for start in range(0, len(table), step):
                first, *others = (part[start : start + step] for part in parts)
                product = first.take(self.index[0], axis=1, mode="clip")
                for part, index in zip(others, self.index[1:], strict=True):
                    product *= part.take(index, axis=1, mode="clip")
                table[start : start + step] += product
        return table

    def factors(self, points: Array, derivative: Mapping[int, int] | None = None) -> list[Array]:
        orders = derivative or {}
        return [functions.evaluate(a, self.shape[i], points[:, i], orders.get(i, 0)) for i, a in enumerate(self.axes)]

    def at(self, points: Array, derivative: Mapping[int, int] | None = None) -> Array:
        """Every function, or a derivative of it, at `points`: (count, size)."""
        return self.table(self.factors(points, derivative))

    def averages(self, centres: Array, widths: Array) -> Array:
        """The mean of every function over each box: (count, size)."""
        return self.table(
            [functions.average(a, self.shape[i], centres[:, i], widths[:, i]) for i, a in enumerate(self.axes)]
        )

    def tensor(self, weights: Array) -> Array:
        """Series coefficients (*shape, ...) of `weights` (size, ...)."""
        weights = weights if self._combination is None else self._combination @ weights
        tensor = np.zeros([len(spectrum.variances) for spectrum in self.spectra] + list(weights.shape[1:]))
        tensor[self.index] = weights
        if all(spectrum.mixing is None for spectrum in self.spectra):
            return tensor
        return transform(tensor, [spectrum.mix(np.eye(spectrum.count)) for spectrum in self.spectra])

    def series(self, weights: Array) -> Series:
        return Series(self.axes, self.tensor(weights))

    def on(self, weights: Array, nodes: Sequence[Array]) -> Array:
        """The functions of the columns of `weights` on a tensor grid: (*nodes, columns)."""
        values = [functions.evaluate(*parts) for parts in zip(self.axes, self.shape, nodes, strict=True)]
        return transform(self.tensor(weights), values)

    def variance(self, root: Array, beyond: float = 0.0) -> Series:
        """The sum of the squares of the root's columns as functions, which has twice their order; and a constant."""
        grid, sizes = Grid(self.axes, [2 * count - 1 for count in self.shape]), np.sum(root**2, axis=0)
        kept = root[:, sizes >= _NEGLIGIBLE * sizes.max()]
        batches = np.array_split(kept, 1 + kept.shape[1] // _COLUMNS, axis=1)
        return grid.fit(sum((np.sum(self.on(batch, grid.nodes) ** 2, axis=-1) for batch in batches), np.array(beyond)))

    def project(self, series: Series) -> Array:
        """The weights of the function nearest to `series`."""
        unmix = [spectrum.mix(np.eye(spectrum.count)).T for spectrum in self.spectra]
        weights = transform(series.resized(self.shape).coefficients, unmix)[self.index]
        if self._combination is None or not weights.any():
            return weights if self._combination is None else np.zeros(self.size)
        return np.linalg.lstsq(self._combination, weights, rcond=1e-8)[0]


def constant_basis(axes: Axes) -> Basis:
    return Basis(axes, [CONSTANT] * len(axes), 1.0)
