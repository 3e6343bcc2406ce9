"""The prior of an unknown cost V, and the hyperparameters that the data choose.

V is a sum of independent parts. The smooth one has the paper's kernel, and is the only one if the spec says anything
of the prior. Otherwise there are also a rough part with a Matern spectrum, for kinks and steps; a ripple for each
single wave that stands out; and a part that lives only where there are no data.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from gppi_cli.data.places import Gaps
from gppi_cli.model.crowd import Density
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, PerAxis, mesh
from gppi_cli.numerics.series import Grid, transform
from gppi_cli.observations.observed import Observed
from gppi_cli.priors import waves
from gppi_cli.priors.basis import Basis, constant_basis
from gppi_cli.priors.design import Design
from gppi_cli.priors.kernels import CONSTANT, paper_kernel

# The spectrum of the rough part is level below this many cycles along the longest axis.
_CORNER = 1.5
# Its variance is summed over this many waves along each axis, by dimension.
_ALL_WAVES = PerAxis({1: 4096, 2: 192, 3: 40})
# Where there are no data, V may have features of this length scale, as high as this share of a telling cost.
_UNWATCHED_SCALE, _UNWATCHED_SHARE = 0.5, 0.8
# An offset of V is given a prior this many times as wide as the data that show it, or else as a telling cost.
_WIDE = 10

# The cycles of a wave along each axis.
Ripple = tuple[float, ...]


@dataclass(frozen=True)
class Tuning:
    """The smooth part's scale by axis and its amplitude, and a factor on the assumed noise of each data set.

    `rough` is the standard deviation of the rough part, and `smoothness` its Matern index. `ripples` has the
    amplitude of each, and `outliers` the numbers of the rows that each data set leaves out.
    """

    scales: Mapping[str, float] = field(default_factory=dict)
    amplitude: float = 1.0
    noise: Mapping[str, float] = field(default_factory=dict)
    rough: float = 0.0
    smoothness: float = 0.5
    ripples: Mapping[Ripple, float] = field(default_factory=dict)
    outliers: Mapping[str, tuple[int, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Part:
    """The factor `columns * weights` of a part's covariance. The columns are the same object while the scales are."""

    columns: Array
    weights: Array | float


class CostPrior:
    """V = S xi with xi standard normal, as weights of `basis`, which holds the axes' own functions.

    Where the cost is known there is no basis. One function then stands in for it, whose prior is 0.
    """

    def __init__(self, design: Design, basis: Basis | None, data: Mapping[str, Observed]) -> None:
        self.problem = design.problem
        self.basis = basis or constant_basis(self.problem.axes)
        self.axes = [axis for axis in self.problem.axes if basis and design.varies("V", axis)]
        self.given = {axis.name: scale for axis in self.axes if (scale := design.scale("V", axis))}
        self.amplitude = design.amplitude("V") if basis else 1.0
        self.is_automatic = not self.given and self.amplitude is None
        self.gauged = basis is None or is_gauged(self.problem, data)
        sizes = {"V": 1.0, "u": 1 / self.problem.axes[0].length}
        shown = [sizes[name] * observed.size for name, observed in data.items() if name in sizes]
        self.offset = _WIDE * max(shown, default=telling_cost(self.problem))
        self.gaps = gaps_of(self.problem, tuple(data.values())) if self.is_automatic else None
        self._smooth = lru_cache(maxsize=2 * len(self.axes) + 2)(self._smooth_columns)
        self._rough = lru_cache(maxsize=4)(self._rough_columns)
        self.ripple = lru_cache(maxsize=32)(self._ripple_columns)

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
        space = self.problem.space
        return np.unique(waves.wavenumbers(space, [_ALL_WAVES[len(space)]] * len(space)).round(1), return_counts=True)

    def _matern(self, smoothness: float) -> Array:
        """The standard deviation of each of the rough part's waves, such that all waves together have variance 1."""

        def spectrum(wavenumbers: Array) -> Array:
            return waves.matern(wavenumbers / _CORNER, smoothness, len(self.problem.space))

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
        basis, timed = self.basis, self.problem.timed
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

    def parts(self, tuning: Tuning) -> list[Part]:
        parts = [Part(self._smooth(tuple(tuning.scales.items()))[0], tuning.amplitude)]
        if not self.gauged and self.amplitude is None:
            # A wide prior on the mean, so that a large offset is not taken for a large amplitude.
            parts.append(Part(self._constant, self.offset))
        if tuning.rough:
            parts.append(Part(self._rough(tuning.scales.get("t")), tuning.rough * self._matern(tuning.smoothness)))
        parts += [Part(self.ripple(ripple), amplitude) for ripple, amplitude in tuning.ripples.items()]
        if self.gaps and self.gaps.share:
            seen = tuning.amplitude * self.slow_share(tuning.scales)
            parts.append(Part(self._unwatched_columns, math.hypot(seen, _UNWATCHED_SHARE * telling_cost(self.problem))))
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
        is_first = self._waves.index[0] == 0 if self.problem.timed else slice(None)
        return smooth, tuning.rough**2 * max(0.0, 1 - float(np.sum(self._matern(tuning.smoothness)[is_first] ** 2)))


@lru_cache(maxsize=2)
def gaps_of(problem: Problem, data: tuple[Observed, ...]) -> Gaps:
    space = slice(problem.timed, None)
    return Gaps(problem.space, [(observed.points[:, space], observed.widths[:, space]) for observed in data])


def repulsion(problem: Problem) -> float:
    """How much the coupling rises in an even crowd, for each factor of e in the density; 0 if it falls."""
    one = problem.populations[0]
    values = problem.typical(one) | {axis.name: np.float64(axis.low + axis.length / 2) for axis in problem.shown}
    denser = values | {v.name: 1.01 * values[v.name] for v in problem.crowd if isinstance(v, Density)}
    return float(np.fmax(100 * (one.coupling(denser) - one.coupling(values)), 0.0))


def telling_cost(problem: Problem) -> float:
    """The size of a slow variation of the cost that changes the density by about its own size."""
    middle = np.array([[axis.low + axis.length / 2 for axis in problem.shown]])
    viscosity = float(problem.typical_viscosity(middle).mean())
    slowest = min((2 if axis.periodic else 1) * math.pi / axis.length for axis in problem.shown[problem.timed :])
    rate = viscosity * slowest**2 + problem.timed / problem.axes[0].length + problem.populations[0].discount
    # With neither noise nor a crowd to stir them, it is the cost that carries agents across the domain in their time.
    return viscosity * rate + repulsion(problem) or ((rate or 1.0) / slowest) ** 2


def is_gauged(problem: Problem, data: Mapping[str, Observed]) -> bool:
    """Whether the data fix V only up to a constant, or to a function of time. Its mean over space is then 0."""
    # Where agents can end the game, a constant cost hurries them, which their density shows.
    can_end = any(any(population.ending_costs) for population in problem.populations)
    return "V" not in data and not can_end and not ("u" in data and not problem.names(Role.LEVEL))
