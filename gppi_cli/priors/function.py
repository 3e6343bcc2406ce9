"""The prior of an unknown function, such as the cost V, and the hyperparameters that the data choose.

It is a sum of independent parts. The smooth one has the paper's kernel, and is the only one if the spec says anything
of the prior. Otherwise there are also a rough part with a Matern spectrum, for kinks and steps; a ripple for each
single wave that stands out; and a part that lives only where there are no data.

All of those are stationary, so that where the data thin out they bend a function back to its guess. One that keeps
growing, as the pull of a trap does, needs a linear trend beside them (universal kriging; Rasmussen and Williams, 2.7).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gppi_cli.data.places import Gaps
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, PerAxis, mesh
from gppi_cli.numerics.series import Grid, transform
from gppi_cli.priors import waves
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.kernels import CONSTANT, paper_kernel

# The spectrum of the rough part is level below this many cycles along the longest axis.
_CORNER = 1.5
# Its variance is summed over this many waves along each axis, by dimension.
_ALL_WAVES = PerAxis({1: 4096, 2: 192, 3: 40})
# Where there are no data, it may have features of this length scale, as high as this share of a telling size.
_UNWATCHED_SCALE, UNWATCHED_SHARE = 0.5, 0.8

# The name of the cost among the functions of a fit, which no parameter can have.
COST = ""

# The cycles of a wave along each axis.
Ripple = tuple[float, ...]


@dataclass(frozen=True)
class Tuning:
    """The smooth part's scale by axis and its amplitude, and a factor on the assumed noise of each data set.

    `rough` is the standard deviation of the rough part, and `smoothness` its Matern index. `ripples` has the
    amplitude of each, `trend` is that of the linear part, and `outliers` has the numbers of the rows that each data set
    leaves out. The prior is that of the cost, and `others` has that of each unknown function.
    """

    scales: Mapping[str, float] = field(default_factory=dict)
    amplitude: float = 1.0
    noise: Mapping[str, float] = field(default_factory=dict)
    rough: float = 0.0
    smoothness: float = 0.5
    ripples: Mapping[Ripple, float] = field(default_factory=dict)
    outliers: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    others: Mapping[str, "Tuning"] = field(default_factory=dict)
    trend: float = 0.0

    def of(self, name: str) -> "Tuning":
        return self if name == COST else self.others.get(name, Tuning())

    def changed(self, name: str, **changes: Any) -> "Tuning":
        """With other hyperparameters for one function."""
        own = replace(self.of(name), **changes)
        return own if name == COST else replace(self, others={**self.others, name: own})


@dataclass(frozen=True)
class Part:
    """The factor `columns * weights` of a part's covariance. The columns are the same object while the scales are.

    Their rows are the unknowns from the number `first` on.
    """

    columns: Array
    weights: Array | float
    first: int = 0

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.columns))


class FunctionPrior:
    """f = S xi with xi standard normal, as weights of `basis`, which holds the axes' own functions.

    A slow variation of the size `telling` would change the crowd by about its own size. `offset` is the width of the
    prior of its mean. A spec may fix the scales that are `given`, and the `amplitude`.
    """

    def __init__(
        self, name: str, basis: Basis, telling: float, offset: float, gaps: Gaps | None = None, may_ripple: bool = True
    ) -> None:
        self.name, self.basis, self.telling, self.offset = name, basis, telling, offset
        self.gaps, self.may_ripple, self.timed = gaps, may_ripple, basis.axes[0].name == "t"
        #: The axes along which it varies, and the size around which its spread is sought.
        self.axes, self.typical = list(basis.axes), telling
        self.given: Mapping[str, float] = {}
        self.amplitude: float | None = None
        self.gauged = False
        self._smooth = lru_cache(maxsize=2 * len(basis.axes) + 2)(self._smooth_columns)
        self._rough = lru_cache(maxsize=4)(self._rough_columns)
        self.ripple = lru_cache(maxsize=32)(self._ripple_columns)

    @property
    def is_automatic(self) -> bool:
        return not self.given and self.amplitude is None

    def _centred(self, columns: Array) -> Array:
        """With mean 0 over space, where the data cannot tell that mean."""
        if self.gauged:
            spatial = [i for axis, i in zip(self.basis.axes, self.basis.index, strict=True) if axis.name != "t"]
            columns[~np.any(spatial, axis=0)] = 0.0
        return columns

    def _kernel_root(self, scales: Mapping[str, float]) -> Array:
        spectra = [paper_kernel(a, scales[a.name], 1e-24) if a.name in scales else CONSTANT for a in self.basis.axes]
        factors = [spectrum.triangle(count) for spectrum, count in zip(spectra, self.basis.shape, strict=True)]
        return waves.products(self.basis, factors, self.basis.index)

    def _smooth_columns(self, scales: tuple[tuple[str, float], ...]) -> tuple[Array, float, float]:
        """For amplitude 1: the columns, the variance of the slowest functions but the constant, and that of all."""
        root = self._kernel_root(dict(scales))
        pairs = zip(self.basis.axes, self.basis.shape, self.basis.index, strict=True)
        order = sum(functions.orders(axis, count)[index] for axis, count, index in pairs)
        variances = np.einsum("ij,ij->i", root, root)
        return self._centred(root), float(variances[order == 1].sum()), float(variances.sum())

    def slow_share(self, scales: Mapping[str, float]) -> float:
        """The standard deviation of the smooth part's slowest variation, which the data see best, per amplitude."""
        return math.sqrt(self._smooth(tuple(scales.items()))[1])

    @cached_property
    def _waves(self) -> waves.Waves:
        return waves.Waves(self.basis, resolved=True)

    def _rough_columns(self, time_scale: float | None) -> Array:
        in_time = time_scale and paper_kernel(self.basis.axes[0], time_scale, 1e-24).triangle(self.basis.shape[0])
        return self._centred(self._waves.weights(None if time_scale is None else np.asarray(in_time)))

    @cached_property
    def _all_wavenumbers(self) -> tuple[Array, Array]:
        """The distinct ones, rounded, and how many waves have each."""
        space = self.basis.axes[self.timed :]
        return np.unique(waves.wavenumbers(space, [_ALL_WAVES[len(space)]] * len(space)).round(1), return_counts=True)

    def _matern(self, smoothness: float) -> Array:
        """The standard deviation of each of the rough part's waves, such that all waves together have variance 1."""

        def spectrum(wavenumbers: Array) -> Array:
            return waves.matern(wavenumbers / _CORNER, smoothness, len(self.basis.axes) - self.timed)

        distinct, counts = self._all_wavenumbers
        return np.sqrt(spectrum(self._waves.wavenumbers) / (counts @ spectrum(distinct)))

    def _ripple_columns(self, ripple: Ripple) -> Array:
        factors = []
        for axis, count, cycles in zip(self.basis.axes, self.basis.shape, ripple, strict=True):
            candidates, weights = waves.ripples(axis, count)
            factors.append(weights[:, np.argmin(np.abs(candidates - cycles))])
        return self._centred(waves.products(self.basis, factors, mesh([np.arange(2)] * len(factors)).T))

    @cached_property
    def _unwatched_columns(self) -> Array:
        """A kernel's own columns, times the depth of the gaps."""
        assert self.gaps
        basis, timed = self.basis, self.timed
        root = self._kernel_root({axis.name: _UNWATCHED_SCALE for axis in self.axes})
        sizes = np.linalg.norm(root, axis=0)
        grid = Grid(basis.axes, [2 * count - 1 for count in basis.shape])
        fields = basis.on(root[:, sizes > 1e-2 * sizes.max()], grid.nodes)
        fields *= self.gaps.depth(mesh(grid.nodes)[:, timed:]).reshape(*grid.shape, 1)
        analysis = [grid.analysis(i, count) for i, count in enumerate(basis.shape)]
        return self._centred(transform(fields, analysis)[basis.index])

    @cached_property
    def _constant(self) -> Array:
        return np.eye(self.basis.size, 1)

    @cached_property
    def _linear(self) -> Array:
        """A column for each axis that has ends."""
        index, has_ends = np.array(self.basis.index), [not axis.periodic for axis in self.basis.axes]
        return np.eye(self.basis.size)[:, (index.sum(axis=0) == 1) & index[has_ends].any(axis=0)]

    @property
    def has_trend(self) -> bool:
        return self.name != COST and self._linear.size > 0

    def parts(self, tuning: Tuning) -> list[Part]:
        parts = [Part(self._smooth(tuple(tuning.scales.items()))[0], tuning.amplitude)]
        if not self.gauged and self.amplitude is None:
            # A wide prior on the mean, so that a large offset is not taken for a large amplitude.
            parts.append(Part(self._constant, self.offset))
        if tuning.trend:
            parts.append(Part(self._linear, tuning.trend))
        if tuning.rough:
            parts.append(Part(self._rough(tuning.scales.get("t")), tuning.rough * self._matern(tuning.smoothness)))
        parts += [Part(self.ripple(ripple), amplitude) for ripple, amplitude in tuning.ripples.items()]
        if self.gaps and self.gaps.share:
            seen = tuning.amplitude * self.slow_share(tuning.scales)
            parts.append(Part(self._unwatched_columns, math.hypot(seen, UNWATCHED_SHARE * self.telling)))
        return parts

    def factor(self, tuning: Tuning) -> Array:
        """S, with no more columns than rows."""
        root = np.column_stack([part.columns * part.weights for part in self.parts(tuning)])
        return root if root.shape[1] <= len(root) + 1 else np.asarray(np.linalg.qr(root.T, mode="r")).T

    def omitted_variances(self, tuning: Tuning) -> tuple[float, float]:
        """The prior variance of the functions that the basis leaves out: of the smooth part, and of the rough one."""
        smooth = tuning.amplitude**2 * max(0.0, 1 - self._smooth(tuple(tuning.scales.items()))[2] - 1e-14)
        if not tuning.rough:
            return smooth, 0.0
        is_first = self._waves.index[0] == 0 if self.timed else slice(None)
        return smooth, tuning.rough**2 * max(0.0, 1 - float(np.sum(self._matern(tuning.smoothness)[is_first] ** 2)))
