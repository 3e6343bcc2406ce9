"""The integral of K(x - x') f(x') over the space axes, as a linear map on series.

Along a periodic axis x - x' is the shortest offset; along an axis with walls x' runs between them.
K is split by singular values into a sum of products, each of which acts on one axis at a time.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gppi_cli.gp import functions
from gppi_cli.gp.basis import Basis
from gppi_cli.gp.series import Series, transform
from gppi_cli.spec.domain import Array, Axes, Axis, mesh


class Convolution:
    """Convolution with `kernel` (offsets (count, space axes) -> values) of series no larger than `shape`."""

    def __init__(self, axes: Axes, shape: Sequence[int], kernel: Callable[[Array], Array]) -> None:
        self.axes, self.shape = axes, tuple(shape)
        space = [(axis, count) for axis, count in zip(axes, shape, strict=True) if axis.name != "t"]
        rules = [_offsets(axis, count + {1: 200, 2: 48, 3: 16}[len(space)]) for axis, count in space]
        samples = kernel(mesh([nodes for nodes, _ in rules])).reshape([len(nodes) for nodes, _ in rules])
        products = list(_separate(samples, 1e-11 * float(np.linalg.norm(samples)))) or [[0 * n for n, _ in rules]]
        matrices = [
            _axis_matrices(axis, count, nodes, np.array([product[i] for product in products]) * weights)
            for i, ((axis, count), (nodes, weights)) in enumerate(zip(space, rules, strict=True))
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


def _offsets(axis: Axis, count: int) -> tuple[Array, Array]:
    """A Gauss rule on each side of offset 0, where kernels such as |x| have their kink."""
    nodes, weights = functions.gauss(count)
    reach = axis.length / (2 if axis.periodic else 1)
    return reach * np.concatenate([-nodes, nodes]), reach * np.tile(weights, 2)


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
        every, cosines = np.arange(count), np.arange(1, count - 1, 2)
        matrices[:, every, every] = masses @ np.cos(phases)
        matrices[:, cosines + 1, cosines] = masses @ np.sin(phases[:, cosines])
        matrices[:, cosines, cosines + 1] = -matrices[:, cosines + 1, cosines]
        return matrices
    nodes, weights = functions.gauss(count)
    for offset, mass in zip(offsets, masses.T, strict=True):
        width = axis.length - abs(offset)
        x = axis.low + max(offset, 0) + width * nodes
        overlap = functions.evaluate(axis, count, x).T * weights @ functions.evaluate(axis, count, x - offset)
        matrices += mass[:, None, None] * (overlap * width / axis.length)
    return matrices
