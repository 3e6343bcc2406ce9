"""Products of the axes' own functions, psi_k(x) = prod_i phi_(n_ki)(x_i), for any set of multi-indices n_k.

Most n_ki are 0, and phi_0 = 1, so a product has few factors. Each is found from a shorter one by one multiplication.
Tables are (functions, points), and `points` are (axes, points). Time is an axis like any other.
"""

from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axes, Axis

# Entries of a table that are computed at a time, so that temporaries stay in the cache.
_BLOCK = 2**17
# A block has at least this many points, or Python's own time would outweigh that of the arithmetic.
_FEWEST_POINTS = 32

# The factors of a product, as rows of the table of all the axes' functions.
Factors = tuple[int, ...]


class Jet(NamedTuple):
    """u (points,), and u_i and u_ii (axes, points)."""

    value: Array
    slopes: Array
    curvatures: Array


class _Products:
    """Those that are wanted, and all that they begin with. `rows` has the place of each in a table."""

    def __init__(self, wanted: Iterable[Factors]) -> None:
        ordered = sorted({factors[:k] for factors in wanted for k in range(len(factors) + 1)} | {()}, key=len)
        self.rows = {factors: row for row, factors in enumerate(ordered)}
        self._layers = []
        for length in range(1, len(ordered[-1]) + 1):
            own = [factors for factors in ordered if len(factors) == length]
            rows = slice(self.rows[own[0]], self.rows[own[-1]] + 1)
            self._layers.append((rows, np.array([self.rows[one[:-1]] for one in own]), np.array(own)[:, -1]))

    def values(self, factors: Array) -> Array:
        table = np.empty((len(self.rows), factors.shape[1]))
        table[0] = 1.0
        for rows, shorter, last in self._layers:
            np.multiply(table[shorter], factors[last], out=table[rows])
        return table

    def derived(self, values: Array, factors: Array, of_factors: Array) -> Array:
        """By the product rule, for an operator that is a sum of one along each axis."""
        table = np.zeros_like(values)
        for rows, shorter, last in self._layers:
            table[rows] = table[shorter] * factors[last] + values[shorter] * of_factors[last]
        return table

    def blocks(self, count: int) -> Iterator[slice]:
        step = max(_BLOCK // len(self.rows), _FEWEST_POINTS)
        return (slice(start, start + step) for start in range(0, count, step))


class SparseBasis:
    """`numbers` (size, axes) says which function of each axis is in each product. On the box they are orthonormal.

    Beyond the ends `reach` (2, axes), each function of more than the second degree goes on along its tangent. A
    polynomial that no site holds would carry a rare path off to infinity.
    """

    def __init__(self, axes: Axes, numbers: Array, reach: Array | None = None) -> None:
        self.axes = axes
        self.numbers = numbers
        self.size = len(numbers)
        self.reach = np.outer([-np.inf, np.inf], np.ones(len(axes))) if reach is None else reach
        # Axes of one kind are tabulated together, with an odd count of functions so that each cosine has its sine.
        kinds = np.array([-1 if axis.name == "t" else axis.periodic for axis in axes])
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        self._groups = [(own, 2 * ((int(numbers[:, own].max()) + 1) // 2) + 1) for own in groups]
        #: The axis of each row in the table of all the axes' functions.
        self._owners = np.concatenate([own.repeat(count) for own, count in self._groups])
        self._is_quadratic = np.concatenate([np.tile(np.arange(count), len(own)) for own, count in self._groups]) <= 2
        firsts = [int(np.argmax(self._owners == i)) for i in range(len(axes))]
        self._factors = [tuple(firsts[i] + n for i, n in enumerate(row) if n) for row in numbers.tolist()]

    def _along_axes(self, points: Array) -> Array:
        """Each function of each axis, and its first two derivatives: (3, functions, points)."""
        low, lengths = np.transpose([(axis.low, axis.length) for axis in self.axes])[..., None]
        inside = np.clip(points, *self.reach[..., None])
        parts = []
        for own, count in self._groups:
            unit = Axis("", 0, 1, self.axes[own[0]].periodic)
            values = functions.evaluate(unit, count, ((inside - low) / lengths)[own].ravel())
            orders = [values.reshape(len(own), -1, count).transpose(0, 2, 1)]
            for _ in range(2):
                orders.append(_differentiation(unit, count) @ orders[-1] / lengths[own, None])
            parts.append(np.reshape(orders, (3, len(own) * count, -1)))
        tables = np.concatenate(parts, axis=1)
        beyond = (points - inside)[self._owners]
        tables[2] *= (beyond == 0) | self._is_quadratic[:, None]
        tables[0] += beyond * (tables[1] + beyond * tables[2] / 2)
        tables[1] += beyond * tables[2]
        return tables

    @cached_property
    def _products(self) -> tuple[_Products, Array]:
        products = _Products(self._factors)
        return products, np.array([products.rows[factors] for factors in self._factors])

    def table(self, points: Array, operator: Jet) -> Array:
        """c psi + sum_i (b_i psi_i + a_i psi_ii), where the `operator` holds c, b and a at each point."""
        products, rows = self._products
        factors, slopes, curvatures = self._along_axes(points)
        moved = operator.slopes[self._owners] * slopes + operator.curvatures[self._owners] * curvatures
        table = np.empty((self.size, points.shape[1]))
        for block in products.blocks(points.shape[1]):
            own, of_own = (np.ascontiguousarray(part[:, block]) for part in (factors, moved))
            values = products.values(own)
            table[:, block] = (products.derived(values, own, of_own) + operator.value[block] * values)[rows]
        return table

    @cached_property
    def _cofactors(self) -> tuple[_Products, Array]:
        """The products less one factor. For each factor of each: its product, itself, the rest, and if it is first."""
        split = [(k, f, one[:j] + one[j + 1 :]) for k, one in enumerate(self._factors) for j, f in enumerate(one)]
        rests = _Products(rest for _, _, rest in split)
        entries = [(k, factor, rests.rows[rest], factor == self._factors[k][0]) for k, factor, rest in split]
        return rests, np.array(entries, dtype=int).T

    def jet(self, weights: Array, points: Array) -> Jet:
        """Of sum_k w_k psi_k, where psi_0 is the constant.

        The sum is linear in each factor phi. With G its cofactor, u_i is the sum of phi' G over those of axis i.
        """
        rests, (terms, factors, others, is_first) = self._cofactors
        tables = self._along_axes(points)
        count = len(self._owners)
        # A product counts toward u through its first factor alone, so those have rows of their own.
        summing = sparse.csr_array((weights[terms], (factors + count * is_first, others)), (2 * count, len(rests.rows)))
        cofactors = np.empty((2 * count, points.shape[1]))
        for block in rests.blocks(points.shape[1]):
            cofactors[:, block] = summing @ rests.values(np.ascontiguousarray(tables[0][:, block]))
        later, first = np.split(cofactors, 2)
        by_axis = (self._owners == np.arange(len(self.axes))[:, None]).astype(float)
        return Jet(weights[0] + np.sum(tables[0] * first, axis=0), *(by_axis @ (tables[1:] * (first + later))))


@cache
def _differentiation(axis: Axis, count: int) -> Array:
    """D with phi' = D phi, by a rule that integrates their products exactly."""
    nodes, shares = functions.quadrature(axis, count + 1)
    return np.asarray(functions.evaluate(axis, count, nodes, 1).T * shares @ functions.evaluate(axis, count, nodes))
