"""The generator A of the Markov chain on the cells, for any number of axes:

    (A u)_i = sum over j of rate_ij (u_j - u_i) - (the rate of leaving) u_i.

u solves -u' = A u + costs, and the masses of the cells solve m' = A^T m + inflow. The sweeps multiply by A in JAX
and the stationary solver factorises it as a sparse matrix, both from this one definition.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gppi_cli.grid.chain.local import Local, Rates
from gppi_cli.grid.chain.nonlocal_terms import Link, NonlocalTerms, together
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import NOT_FINITE

# A factorisation takes _PER_ENTRY * (entries of its factors)^_POWER + _PER_ROW * rows nominal seconds.
_PER_ENTRY = 4e-10
_POWER = 1.33
_PER_ROW = 1.5e-6
# Matrices this sparse have few dense blocks, and SuperLU's usual search for them takes up to half of its time.
_OPTIONS = {"panel_size": 2, "relax": 1, "options": {"SymmetricMode": True}}
# In the order of minimum degree, the factors of a plane grid have about this many entries in a row.
_FILL_PER_ROW = 30


class Numbering:
    """The row of each cell of each population."""

    def __init__(self, shape: tuple[int, ...], populations: int) -> None:
        self.rows = np.arange(populations * np.prod(shape)).reshape(populations, *shape)
        self.size = self.rows.size

    def neighbours(self, index: int, axis: int, way: int) -> Array:
        return np.roll(self.rows[index], -way, axis)

    def matrix(self, entries: Sequence[tuple[Array, Array, Any]]) -> Any:
        """The sum of entries (rows, columns, values), each over the cells."""
        rows, columns, values = (
            np.concatenate([np.zeros(0), *parts]) for parts in zip(*map(_nonzero, entries), strict=True)
        )
        return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=(self.size, self.size))


def _nonzero(entry: tuple[Array, Array, Any]) -> tuple[Array, Array, Array]:
    rows, columns, values = np.broadcast_arrays(*entry)
    return rows[values != 0], columns[values != 0], values[values != 0]


class Factors(NamedTuple):
    """The LU factors of a matrix whose rows and columns were taken in this `order`."""

    lu: Any
    order: Array | slice

    def solve(self, target: Array) -> Array:
        solution = np.empty(target.shape)
        solution[self.order] = self.lu.solve(target[self.order])
        return solution


def _causal_order(matrix: Any) -> Array | None:
    """Without noise an agent seldom returns to a cell, and in the order of its visits the matrix is all but triangular.

    That is the order of the strong components (Tarjan, 1972). There is none if they are so large that, filled in,
    they would hold more than the factors in the usual order.
    """
    labels = connected_components(matrix, connection="strong")[1]
    is_sparse = np.sum(np.bincount(labels) ** 2.0) <= _FILL_PER_ROW * len(labels)
    return np.argsort(labels, kind="stable") if is_sparse else None


def factorised(matrix: Any) -> tuple[Factors, float]:
    """Its LU factors, and the nominal seconds that they took.

    The pivots are the diagonal's, which suits a generator: the solutions of an M-matrix then keep their signs.
    """
    if not np.isfinite(matrix.data).all():
        raise FloatingPointError(NOT_FINITE)
    matrix = sparse.csc_array(matrix)
    order = _causal_order(matrix.T)
    ordered, method = (matrix, "MMD_AT_PLUS_A") if order is None else (matrix[order][:, order], "NATURAL")
    try:
        lu = splu(ordered, method, diag_pivot_thresh=0.0, **_OPTIONS)
    except RuntimeError:
        raise FloatingPointError("the linear system is singular") from None
    seconds = _PER_ENTRY * lu.nnz**_POWER + _PER_ROW * matrix.shape[0]
    return Factors(lu, slice(None) if order is None else order), seconds


class Generator(NamedTuple):
    """A x = sum over axes of (behind x[i - 1] + ahead x[i + 1] - loss x) + exchange x + links x.

    x, and each array in the lists by axis, is (populations, *cells). `exchange[k, j]` is the factor on x[j] in the
    row of the population k, and indices wrap. Each link comes with the number of its population. `xp` is numpy or
    jax.numpy.
    """

    behind: list[Any]
    ahead: list[Any]
    loss: list[Any]
    exchange: dict[tuple[int, int], Any]
    xp: Any
    links: Sequence[tuple[int, Link]] = ()
    links_are_transposed: bool = False

    def transposed(self) -> "Generator":
        behind = [self.xp.roll(part, 1, axis) for axis, part in enumerate(self.ahead, start=1)]
        ahead = [self.xp.roll(part, -1, axis) for axis, part in enumerate(self.behind, start=1)]
        exchange = {(j, k): factor for (k, j), factor in self.exchange.items()}
        return Generator(behind, ahead, self.loss, exchange, self.xp, self.links, not self.links_are_transposed)

    def by_population(self, like: Any, part: Callable[[int, Link], Any]) -> Any:
        """The sum of a part for each link, (populations, *cells)."""
        sums = [sum((part(k, link) for k, link in self.links if k == row), 0 * own) for row, own in enumerate(like)]
        return self.xp.stack(sums)

    def link_loss(self, like: Any) -> Any:
        """The rate at which the links take an agent away."""
        return self.by_population(like, lambda _, link: link.rates.sum(axis=0))

    def link_gain(self, x: Any) -> Any:
        """links x is this, less `link_loss` x."""
        if self.links_are_transposed:
            return self.by_population(x, lambda k, link: link.arrivals(x[k], self.xp))
        return self.by_population(x, lambda k, link: link.reached(x[k]))

    def exchanged(self, x: Any) -> Any:
        """exchange x."""
        rows = [[f * x[j] for (row, j), f in self.exchange.items() if row == k] for k in range(len(x))]
        return self.xp.stack([sum(row, 0 * x[0]) for row in rows])

    def times(self, x: Any) -> Any:
        """A x."""
        total = self.exchanged(x) + (self.link_gain(x) - self.link_loss(x) * x if self.links else 0.0)
        for axis, (behind, ahead, loss) in enumerate(zip(self.behind, self.ahead, self.loss, strict=True), start=1):
            total = total + behind * self.xp.roll(x, 1, axis) + ahead * self.xp.roll(x, -1, axis) - loss * x
        return total

    def matrix(self, numbering: Numbering) -> Any:
        """A as a sparse matrix, for numpy."""
        rows = numbering.rows
        entries = [(rows[k], rows[j], factor) for (k, j), factor in self.exchange.items()]
        for axis, (behind, ahead) in enumerate(zip(self.behind, self.ahead, strict=True), start=1):
            entries += [(rows, np.roll(rows, 1, axis), behind), (rows, np.roll(rows, -1, axis), ahead)]
        for k, (columns, rates) in self.links:
            starts = rows[k]
            ends = rows[k].ravel()[columns]
            entries.append((ends, starts, rates) if self.links_are_transposed else (starts, ends, rates))
            entries.append((starts, starts, -rates.sum(0)))
        return numbering.matrix([*entries, (rows, rows, -sum(self.loss))])


def value_generator(places: Sequence[Local], rates: Sequence[Rates], for_mass: bool = False) -> Generator:
    """From each population's rates of moving, and its transitions; `for_mass`, only those that move the agent."""
    xp = places[0].xp
    axes = range(len(places[0].problem.space))
    behind, ahead = ([stacked(places, [own.moves[axis][i] for own in rates]) for axis in axes] for i in (0, 1))
    loss = [behind[axis] + ahead[axis] + stacked(places, [own.exits[axis] for own in rates]) for axis in axes]
    terms = {k: together([own.nonlocal_terms, *_given_transitions(places[k], for_mass)]) for k, own in enumerate(rates)}
    return nonlocal_generator(terms, xp)._replace(behind=behind, ahead=ahead, loss=loss)


def nonlocal_generator(terms: Mapping[int, NonlocalTerms], xp: Any = np) -> Generator:
    """That of nonlocal terms alone, given by the number of their population."""
    exchange = {(k, j): factor for k, own in terms.items() for j, factor in own.exchange.items()}
    return Generator([], [], [], exchange, xp, [(k, link) for k, own in terms.items() for link in own.links])


def mass_generator(places: Sequence[Local], rates: Sequence[Rates]) -> Generator:
    """It takes the cells' masses forward in time, and keeps their sum but for exits."""
    return value_generator(places, rates, for_mass=True).transposed()


def _given_transitions(place: Local, for_mass: bool) -> list[NonlocalTerms]:
    """Those whose rates do not depend on the policy."""
    found = []
    for term, means in zip(place.population.given_transitions, place.geometry.rates, strict=True):
        if term.moves_mass or not for_mass:
            rate = place.given(term.rate, means)
            found.append(place.transition(term).at_rate(rate if term.target is None else place.masked(rate)))
    return found


def stacked(places: Sequence[Local], parts: Sequence[Any]) -> Any:
    """(populations, *cells), from a part for each population that broadcasts over the cells."""
    xp = places[0].xp
    shape = places[0].geometry.free.shape
    return xp.stack([xp.broadcast_to(part, shape) for part in parts])
