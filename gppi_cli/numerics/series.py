"""A function on the box, as coefficients of products of the axes' functions. This is what a result stores."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axes, Axis, PerAxis, composite_gauss, mesh, product_weights
from gppi_cli.numerics.grading import Landmarks, gathered

# Points that are evaluated at a time, which bounds the memory.
_CHUNK = 4096
# A grid moved by this share of a cell shares no point with those that a user's round numbers lie on.
GOLDEN_SHIFT = 0.381966
# The points along each axis of the rule that projects a function, by its number of axes; and if that shows it rough.
FIRST_SAMPLES = PerAxis({1: 1025, 2: 97, 3: 33, 4: 13})
_ROUGH_SAMPLES = PerAxis({1: 16385, 2: 769, 3: 101, 4: 31})
# Gauss-Legendre nodes come from an eigenproblem, which is too slow for more than so many.
_MOST_GAUSS_NODES = 1025
# A function is rough if its series misses this share of its variance, beyond the rounding of its mean square.
_MISSED = 1e-4
_ROUNDING = 1e-13
# A panel of eight nodes integrates a wave of any basis that has this many functions to a panel; and it gets some more.
_FUNCTIONS_PER_PANEL = 2
_MORE_PANELS = 8


def transform(tensor: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each leading axis of `tensor` by its matrix."""
    for i, matrix in enumerate(matrices):
        before, (count, *after) = tensor.shape[:i], tensor.shape[i:]
        stack = tensor.reshape(math.prod(before), count, math.prod(after))
        product = stack[:, :, 0] @ matrix.T if stack.shape[2] == 1 else matrix @ stack
        tensor = product.reshape(*before, len(matrix), *after)
    return tensor


def contracted(tensor: Array, factors: Callable[[list[Array]], list[Array]], points: Array) -> Array:
    """The same at scattered points (count, axes), for whose coordinates `factors` gives the matrices."""
    parts = []
    for chunk in np.array_split(points, 1 + len(points) // _CHUNK):
        first, *others = factors(list(chunk.T))
        part = np.tensordot(first, tensor, axes=1)
        for factor in others:
            part = np.einsum("pi,pi...->p...", factor, part)
        parts.append(part)
    return np.concatenate(parts)


@dataclass(frozen=True)
class Series:
    """f(x) = sum over (i, j, ...) of coefficients[i, j, ...] phi_i(x_0) phi_j(x_1) ..."""

    axes: Axes
    coefficients: Array

    def on(self, nodes: Sequence[Array], derivative: Mapping[int, int] | None = None) -> Array:
        """Values on a tensor grid. `derivative` gives the order by the axis's position."""
        return transform(self.coefficients, self._factors(nodes, derivative or {}))

    def at(self, points: Array, derivative: Mapping[int, int] | None = None) -> Array:
        """Values at `points` (count, axes)."""
        return contracted(self.coefficients, lambda nodes: self._factors(nodes, derivative or {}), points)

    def _factors(self, nodes: Sequence[Array], derivative: Mapping[int, int]) -> list[Array]:
        shape = self.coefficients.shape
        return [functions.evaluate(axis, shape[i], nodes[i], derivative.get(i, 0)) for i, axis in enumerate(self.axes)]

    def resized(self, shape: Sequence[int]) -> "Series":
        """The series cut or padded to `shape`, which is its L2 projection."""
        common = tuple(slice(min(old, new)) for old, new in zip(self.coefficients.shape, shape, strict=True))
        coefficients = np.zeros(tuple(shape))
        coefficients[common] = self.coefficients[common]
        return Series(self.axes, coefficients)

    def spatial_mean(self) -> "Series":
        return Series(self.axes, self.coefficients[tuple(slice(None if a.name == "t" else 1) for a in self.axes)])

    def norm(self) -> float:
        """The root mean square over the box."""
        return float(np.linalg.norm(self.coefficients))

    def distance(self, other: "Series") -> float:
        shape = np.maximum(self.coefficients.shape, other.coefficients.shape).tolist()
        return float(np.linalg.norm(self.resized(shape).coefficients - other.resized(shape).coefficients))


# Nodes along an axis, and the share of it for which each stands.
Rule = tuple[Array, Array]


class Grid:
    """A tensor quadrature rule, which turns values at its nodes into a series."""

    def __init__(
        self, axes: Axes, shape: Sequence[int], shift: float = 0.5, own: Mapping[int, Rule] | None = None
    ) -> None:
        """The axes at the positions in `own` have those rules."""
        rules = [(own or {}).get(i) or functions.quadrature(axis, shape[i], shift) for i, axis in enumerate(axes)]
        self.axes = axes
        self.shape = tuple(len(nodes) for nodes, _ in rules)
        self.nodes = [nodes for nodes, _ in rules]
        self.weights = [weights for _, weights in rules]
        self.shares = product_weights(self.weights)

    def analysis(self, position: int, count: int) -> Array:
        """The matrix from values along one axis to its first `count` coefficients."""
        return functions.evaluate(self.axes[position], count, self.nodes[position]).T * self.weights[position]

    def fit(self, values: Array, shape: Sequence[int] | None = None) -> Series:
        matrices = [self.analysis(i, count) for i, count in enumerate(shape or self.shape)]
        return Series(self.axes, transform(values.reshape(self.shape), matrices))


def expand(axes: Axes, function: Any, shape: Sequence[int], marks: Sequence[Landmarks] = ()) -> Series:
    """The L2 projection of a function that has the `names` of its axes, and values `at` points, as a formula has.

    The rule is fine enough to notice a narrow spike. Where the function's tail shows a jump or a kink, a far
    finer one is used, as the error of the rule then falls only with its spacing. Along an axis with
    `marks`, the rule has panels that end at its jumps and gather at its peaks.
    """
    names = function.names
    own = {i: _panelled(axes[i], shape[i], one) for i, one in enumerate(marks) if one}
    varying = sum(axis.name in names for axis in axes)
    for fine in (FIRST_SAMPLES[max(varying, 1)], _ROUGH_SAMPLES[max(varying, 1)]):
        sizes = [_nodes_for(a, count, fine) if a.name in names else 1 for a, count in zip(axes, shape, strict=True)]
        grid = Grid(axes, sizes, GOLDEN_SHIFT, own)
        values = function.at(axes, mesh(grid.nodes))
        series = grid.fit(values, np.minimum(shape, grid.shape).tolist())
        square = grid.shares @ values**2
        variance = square - series.coefficients.flat[0] ** 2
        if square - series.norm() ** 2 <= _MISSED * variance + _ROUNDING * square:
            break
    return series


def _nodes_for(axis: Axis, count: int, samples: int) -> int:
    """Of a rule that has about so many samples, and integrates the products of `count` functions exactly."""
    return samples + 2 * count if axis.periodic else max(min(samples, _MOST_GAUSS_NODES), 2 * count + 1)


def _panelled(axis: Axis, count: int, marks: Landmarks) -> Rule:
    """Between walls the panels shrink toward the ends, as the waves of a polynomial do."""
    unit = np.linspace(0, 1, count // _FUNCTIONS_PER_PANEL + _MORE_PANELS)
    edges = axis.low + axis.length * (unit if axis.periodic else np.sin(np.pi * unit / 2) ** 2)
    nodes, lengths = composite_gauss(gathered(edges, marks, 1, edges))
    return nodes, lengths / axis.length
