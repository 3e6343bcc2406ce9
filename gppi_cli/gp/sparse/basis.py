"""Products of the axes' own functions, psi_k(x) = prod_i phi_(n_ki)(x_i), for any set of multi-indices n_k.

Most n_ki are 0, and phi_0 = 1, so a product has few factors. Each is found from a shorter one by one multiplication.
Tables are (functions, points), and `places` are (space axes, points).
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
    """u (points,), and u_i and u_ii (space axes, points)."""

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
    """`numbers` (size, space axes) says which function of each axis is in each product. On the box they are
    orthonormal.

    Beyond the ends `reach` (2, space axes), each function goes on as its Taylor polynomial of the second degree. That
    is the condition of an open side, u_iii = 0. It spares a rare path the growth of a polynomial that nothing holds.
    """

    def __init__(self, space: Axes, numbers: Array, reach: Array | None = None) -> None:
        self.space, self.numbers, self.size = space, numbers, len(numbers)
        self.reach = np.outer([-np.inf, np.inf], np.ones(len(space))) if reach is None else reach
        self._count = 2 * ((int(numbers.max()) + 1) // 2) + 1  # odd, so that each cosine has its sine
        self._factors = [tuple(i * self._count + n for i, n in enumerate(row) if n) for row in numbers.tolist()]

    def _along_axes(self, places: Array) -> Array:
        """Each function of each axis, and its first two derivatives: (3, space axes, functions, points)."""
        low, lengths, is_periodic = np.transpose([(axis.low, axis.length, axis.periodic) for axis in self.space])
        inside = np.clip(places, *self.reach[..., None])
        units = (inside - low[:, None]) / lengths[:, None]
        tables = np.empty((3, len(places), self._count, places.shape[1]))
        for periodic in np.unique(is_periodic):
            own, unit = is_periodic == periodic, Axis("", 0, 1, bool(periodic))
            values = functions.evaluate(unit, self._count, units[own].ravel())
            values = values.reshape(own.sum(), -1, self._count).transpose(0, 2, 1)
            for order in range(3):
                tables[order, own] = values
                values = _differentiation(unit, self._count) @ values / lengths[own, None, None]
        beyond = (places - inside)[:, None]
        tables[0] += beyond * (tables[1] + beyond * tables[2] / 2)
        tables[1] += beyond * tables[2]
        return tables

    @cached_property
    def _products(self) -> tuple[_Products, Array]:
        products = _Products(self._factors)
        return products, np.array([products.rows[factors] for factors in self._factors])

    def at(self, places: Array) -> Array:
        products, rows = self._products
        factors, table = _flat(self._along_axes(places)[0]), np.empty((self.size, places.shape[1]))
        for block in products.blocks(places.shape[1]):
            table[:, block] = products.values(np.ascontiguousarray(factors[:, block]))[rows]
        return table

    def generated(self, places: Array, drift: Array, viscosity: Array, discount: float) -> Array:
        """drift.grad psi + sum_i viscosity_i psi_ii - discount psi."""
        products, rows = self._products
        tables = self._along_axes(places)
        moved = drift[:, None] * tables[1] + viscosity[:, None] * tables[2]
        factors, table = _flat(tables[0]), np.empty((self.size, places.shape[1]))
        for block in products.blocks(places.shape[1]):
            own, of_own = (np.ascontiguousarray(part[:, block]) for part in (factors, _flat(moved)))
            values = products.values(own)
            table[:, block] = (products.derived(values, own, of_own) - discount * values)[rows]
        return table

    @cached_property
    def _cofactors(self) -> tuple[_Products, Array]:
        """The products less one factor. For each factor of each: its product, itself, the rest, and its share."""
        split = [(k, f, one[:j] + one[j + 1 :]) for k, one in enumerate(self._factors) for j, f in enumerate(one)]
        rests = _Products(rest for _, _, rest in split)
        entries = [(k, factor, rests.rows[rest], factor == self._factors[k][0]) for k, factor, rest in split]
        return rests, np.array(entries, dtype=int).T

    def jet(self, weights: Array, places: Array, mixing: Array | None = None) -> Jet:
        """Of sum_k w_k psi_k, where w is `weights`; or at each point `weights` @ its column of `mixing`.

        The sum is linear in each factor phi. With G its cofactor, u_i is the sum of phi' G over those of axis i.
        """
        rests, (terms, factors, others, is_first) = self._cofactors
        tables = self._along_axes(places)
        flat = _flat(tables[0])
        # A product counts toward u through its first factor alone, so those have rows of their own.
        rows, cofactors = factors + len(flat) * is_first, np.empty((2 * len(flat), places.shape[1]))
        entries = (weights[terms], others) if mixing is None else (np.ones(len(terms)), np.arange(len(terms)))
        width = len(rests.rows) if mixing is None else len(terms)
        summing = sparse.csr_array((entries[0], (rows, entries[1])), (len(cofactors), width))
        for block in rests.blocks(places.shape[1]):
            values = rests.values(np.ascontiguousarray(flat[:, block]))
            if mixing is not None:
                values = values[others] * (weights @ mixing[:, block])[terms]
            cofactors[:, block] = summing @ values
        later, first = cofactors.reshape(2, *tables[0].shape)
        constant = weights[0] if mixing is None else weights[0] @ mixing
        slopes, curvatures = (np.einsum("anp,anp->ap", table, first + later) for table in tables[1:])
        return Jet(constant + np.einsum("anp,anp->p", tables[0], first), slopes, curvatures)


def _flat(table: Array) -> Array:
    return table.reshape(-1, table.shape[-1])


@cache
def _differentiation(axis: Axis, count: int) -> Array:
    """D with phi' = D phi, by a rule that integrates their products exactly."""
    nodes, shares = functions.quadrature(axis, count + 1)
    return np.asarray(functions.evaluate(axis, count, nodes, 1).T * shares @ functions.evaluate(axis, count, nodes))
