"""The integral of K(x - x') f(x') over the space axes, as a linear map on series.

Along a periodic axis x - x' is the shortest offset; along an axis with walls x' runs between them.
K is split by singular values into a sum of products, each of which acts on one axis at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from gppi_cli.model.features.panels import landmarks_of
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axes, Axis, PerAxis, composite_gauss
from gppi_cli.numerics.grading import Landmarks, gathered
from gppi_cli.numerics.series import Series, transform
from gppi_cli.priors.basis import Basis

# Values of functions that are tabulated at a time: enough to hide the loop over their degrees.
_BATCH = 4_000_000
# The least panels of the rule that samples a kernel on each side of 0, by dimension.
_PANELS = PerAxis({1: 2000, 2: 64, 3: 10})
# Products whose singular values are below this share of the kernel's norm are rounding.
_NEGLIGIBLE = 1e-11
# The nodes for the offsets are so many more than the overlaps' degree needs.
_SPARE_NODES = 16


class Convolution:
    """Convolution with `kernel`, a formula of the offsets, of series no larger than `shape`."""

    def __init__(self, axes: Axes, shape: Sequence[int], kernel: Formula) -> None:
        self.axes = axes
        self.shape = tuple(shape)
        space = [(axis, count) for axis, count in zip(axes, shape, strict=True) if axis.name != "t"]
        offsets = tuple(replace(axis, low=-axis.length, high=axis.length) for axis, _ in space)
        marks = zip(space, landmarks_of(kernel, offsets), strict=True)
        rules = [_Offsets(axis, count, _PANELS[len(space)], own) for (axis, count), own in marks]
        samples = kernel.on(offsets, [rule.fine for rule in rules])
        masses = transform(samples, [rule.gather for rule in rules])
        products = list(_separate(masses, _NEGLIGIBLE * float(np.linalg.norm(masses)))) or [
            [0 * r.nodes for r in rules]
        ]
        matrices = [
            _axis_matrices(axis, count, rule.nodes, np.array([product[i] for product in products]))
            for i, ((axis, count), rule) in enumerate(zip(space, rules, strict=True))
        ]
        time = [np.eye(shape[0])] * (len(axes) - len(space))
        self.terms = [time + list(term) for term in zip(*matrices, strict=True)]

    def __call__(self, series: Series) -> Series:
        coefficients = series.resized(self.shape).coefficients
        return Series(self.axes, np.sum([transform(coefficients, term) for term in self.terms], axis=0))

    def table(self, basis: Basis, points: Array) -> Array:
        """The convolution of every function of `basis` at `points`: (count, size)."""
        factors = basis.factors(points)
        return basis.table(*([f @ matrix for f, matrix in zip(factors, term, strict=True)] for term in self.terms))


@lru_cache(maxsize=4)
def convolution_with(kernel: Formula, axes: Axes, shape: tuple[int, ...]) -> Convolution:
    """A solution is checked, compared and stored at one shape, and each of those needs it."""
    return Convolution(axes, shape, kernel)


class _Offsets:
    """Offsets on each side of 0, where kernels such as |x| have their kink.

    The overlap of two functions is smooth in the offset, so it is needed only at a few `nodes`. The kernel may
    jump, so it is sampled on a `fine` composite rule, whose masses `gather` moves to those nodes.
    """

    def __init__(self, axis: Axis, count: int, panels: int, marks: Landmarks) -> None:
        side = Axis(axis.name, 0.0, axis.length / (2 if axis.periodic else 1), False)
        size = (count if axis.periodic else 2 * count) + _SPARE_NODES
        nodes, weights = functions.quadrature(side, size)
        even = np.linspace(0, side.high, max(panels, size // 5) + 1)
        fine, lengths = composite_gauss(gathered(even, marks.folded(), 1, even))
        cardinal = weights[:, None] * functions.evaluate(side, size, nodes) @ functions.evaluate(side, size, fine).T
        self.nodes, self.fine = np.concatenate([-nodes, nodes]), np.concatenate([-fine, fine])
        self.gather = block_diag(*[cardinal * lengths] * 2)


def _separate(samples: Array, tolerance: float) -> Iterator[list[Array]]:
    """One vector per axis for each term of a sum of outer products that equals `samples`."""
    if samples.ndim == 1:
        yield [samples]
        return
    left, sizes, right = np.linalg.svd(samples.reshape(len(samples), -1), full_matrices=False)
    for k in np.flatnonzero(sizes > tolerance):
        for rest in _separate(sizes[k] * right[k].reshape(samples.shape[1:]), tolerance):
            yield [left[:, k], *rest]


def _axis_matrices(axis: Axis, count: int, offsets: Array, masses: Array) -> Array:
    """C[r, i, j], the coefficient of phi_i in sum_s masses[r, s] phi_j(x - offsets[s])."""
    matrices = np.zeros((len(masses), count, count))
    if axis.periodic:
        phases = offsets[:, None] * functions.frequencies(axis, count)
        every = np.arange(count)
        cosines = np.arange(1, count - 1, 2)
        matrices[:, every, every] = masses @ np.cos(phases)
        matrices[:, cosines + 1, cosines] = masses @ np.sin(phases[:, cosines])
        matrices[:, cosines, cosines + 1] = -matrices[:, cosines + 1, cosines]
        return matrices
    nodes, weights = functions.gauss(count)
    # The offsets are the negative ones and then their opposites, whose overlaps are the transposes.
    half = len(offsets) // 2
    for batch in np.array_split(np.arange(half), 1 + half * count**2 // _BATCH):
        shifts = offsets[half + batch, None]
        x = axis.low + shifts + (axis.length - shifts) * nodes
        here, there = (functions.evaluate(axis, count, at.ravel()).reshape(-1, count, count) for at in (x, x - shifts))
        overlaps = np.swapaxes(here * (weights * (1 - shifts / axis.length))[:, :, None], 1, 2) @ there
        matrices += np.tensordot(masses[:, half + batch], overlaps, 1)
        matrices += np.tensordot(masses[:, batch], overlaps, 1).swapaxes(1, 2)
    return matrices
