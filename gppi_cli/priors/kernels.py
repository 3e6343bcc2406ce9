"""Kernels of one axis with unit variance, in their Mercer expansion k(x, x') = sum of variance_j psi_j(x) psi_j(x')."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axis

# Eigenfunctions whose variance is below this share of the largest are left out.
CUTOFF = 1e-13


@dataclass(frozen=True, eq=False)
class Spectrum:
    """k(x, x') = sum_j variances[j] psi_j(x) psi_j(x'), with psi_j = sum_i mixing[i, j] phi_i.

    `mixing` is None where the axis's own functions phi are the eigenfunctions.
    """

    variances: Array
    mixing: Array | None = None

    @property
    def count(self) -> int:
        """How many of the axis's functions it draws on."""
        return len(self.variances if self.mixing is None else self.mixing)

    def mix(self, table: Array) -> Array:
        """From columns for the axis's functions to columns for the eigenfunctions."""
        return table if self.mixing is None else table @ self.mixing

    def marginal(self) -> "Spectrum":
        """The variance of each of the axis's own functions, without their correlations."""
        return self if self.mixing is None else Spectrum(self.mixing**2 @ self.variances)

    def triangle(self, count: int) -> Array:
        """Lower triangular L (count, count): L L' is the covariance of the axis's first functions."""
        root = np.zeros((count, max(count, len(self.variances))))
        root[: self.count, : len(self.variances)] = self.mix(np.eye(min(count, self.count), self.count)) * np.sqrt(
            self.variances
        )
        if self.mixing is None:
            return root[:, :count]
        lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
        return lower * np.where(lower.diagonal() < 0, -1, 1)  # which makes it a smooth function of the scale


CONSTANT = Spectrum(np.ones(1))
QUADRATIC = Spectrum(np.ones(3) / 3)


def paper_kernel(axis: Axis, scale: float, cutoff: float = CUTOFF) -> Spectrum:
    """The paper's kernel for this axis, rescaled to length 1.

    A wall axis gets the Gaussian that matches the periodic kernel at short range, so that a length
    scale means the same smoothness with either boundary.
    """
    if axis.periodic:
        return _periodic(scale, cutoff)
    return _gaussian(scale if axis.name == "t" else scale / (math.sqrt(2) * math.pi), cutoff)


def band_kernel(axis: Axis, order: int) -> Spectrum:
    """A kernel set by a resolution: its Gaussian spectrum falls to the cutoff just past `order`."""
    variances = CUTOFF ** ((functions.orders(axis, functions.count_for(axis, order)) / (order + 0.5)) ** 2)
    return Spectrum(variances / variances.sum())


@lru_cache(maxsize=256)
def _periodic(scale: float, cutoff: float) -> Spectrum:
    """exp((cos(2 pi r) - 1) / scale^2), whose Fourier weights are ive(k, 1 / scale^2)."""
    # Miller's backward recurrence for I_k / I_(k-1): `gppi check` would spend longer importing scipy.
    ratios = np.zeros(int(12 / scale) + 40)
    for k in range(len(ratios) - 2, 0, -1):
        ratios[k] = 1 / (2 * k * scale**2 + ratios[k + 1])
    weights = np.cumprod(ratios[1:])
    variances = np.concatenate([[1.0], np.repeat(weights[weights >= cutoff], 2)])
    return Spectrum(variances / (1 + 2 * weights.sum()))


@lru_cache(maxsize=256)
def _gaussian(scale: float, cutoff: float) -> Spectrum:
    """exp(-r^2 / scale^2) on [0, 1], by the eigenvectors of its matrix in the Legendre basis."""
    count = int(6.5 / scale) + 14
    nodes, weights = functions.gauss(count + 8)
    analysis = functions.evaluate(Axis("t", 0.0, 1.0, False), count, nodes).T * weights
    covariance = analysis @ np.exp(-(((nodes[:, None] - nodes) / scale) ** 2)) @ analysis.T
    count = int(np.flatnonzero(np.diag(covariance) > 1e-3 * CUTOFF * covariance[0, 0])[-1]) + 1
    variances, vectors = np.linalg.eigh(covariance[:count, :count])
    kept = np.flatnonzero(variances >= max(cutoff, 1e-15) * variances[-1])[::-1]
    return Spectrum(variances[kept], vectors[:, kept])
