"""Which functions to add to a sparse basis: those near the present ones that best explain the residual.

This is a greedy choice as in orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993), among neighbours
as in dimension-adaptive sparse grids (Gerstner and Griebel, 2003). A neighbour is up to two orders higher, since one
adds nothing to an even problem. It takes on a further axis only if the formulas link that to one which it has.
"""

import itertools
from collections.abc import Container, Iterator

import numpy as np
from numpy.random import Generator

from gppi_cli.gp.sparse.basis import SparseBasis
from gppi_cli.gp.sparse.collocation import Collocation
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.formulas.algebra import summands
from gppi_cli.model.formulas.formula import names_in
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, Axes

# At most this many neighbours are weighed, and so many sites are tabulated for them at a time.
_MOST_CANDIDATES, _SITES = 12_000, 512
# A product has at most this many periodic factors, each of which doubles the functions of its orders.
_MOST_WAVES = 4
# So many random vectors give the size of a column to a tenth.
_PROBES = 48
# With time, the residual is taken at so many Gauss nodes.
_TIMES = 3


def links(problem: Problem) -> Array:
    """Which two space axes share a term of a formula, or a control; or of which one moves the other."""
    one, space = problem.populations[0], [axis.name for axis in problem.space]
    moved = {prefix + name: {name} for name in space for prefix in ("", "p")}
    for control in one.controls.names:
        moved[control] = {
            name for name, part in zip(space * 2, (*one.drift, *one.viscosity), strict=True) if control in part.names
        }
    owned = [(part, {name}) for name, part in zip(space * 2, (*one.drift, *one.viscosity), strict=True)]
    owned += [(part, set()) for part in (one.hamiltonian or one.control_cost, one.cost, one.terminal_cost) if part]
    linked = np.eye(len(space), dtype=bool)
    for formula, owner in owned:
        for names in {names_in(term) for term in summands(formula.tree, moved.keys())}:
            shares = np.isin(space, list(owner.union(*(moved.get(name, ()) for name in names))))
            linked |= np.outer(shares, shares)
    return linked


def first_basis(problem: Problem) -> SparseBasis:
    """All of the second order, but that a periodic axis shares a term only with those to which it is linked."""
    space, linked, units = problem.space, links(problem), np.eye(len(problem.space), dtype=np.int16)
    pairs = itertools.combinations_with_replacement(range(len(space)), 2)
    second = [units[i] + units[j] for i, j in pairs if linked[i, j] or not (space[i].periodic or space[j].periodic)]
    return SparseBasis(space, _of_orders(space, np.array([0 * units[0], *units, *second]))[0])


def _of_orders(space: Axes, orders: Array) -> tuple[Array, Array]:
    """The numbers of all functions that have these orders, and for each the row of its orders."""
    numbers, rows = orders.copy(), np.arange(len(orders))
    for i in (i for i, axis in enumerate(space) if axis.periodic):
        numbers[:, i] *= 2
        is_wave = numbers[:, i] > 0
        cosines = numbers[is_wave]
        cosines[:, i] -= 1
        numbers, rows = np.concatenate([numbers, cosines]), np.concatenate([rows, rows[is_wave]])
    return numbers, rows


def _moves(orders: Array, linked: Array) -> Iterator[tuple[Array, Array]]:
    """Each change of the orders, and which rows may make it. One of its axes is a row's own, and any other near."""
    has, units = orders > 0, np.eye(len(linked), dtype=orders.dtype)
    is_near = has @ linked
    for i, unit in enumerate(units):
        yield from ((unit, is_near[:, i]), (2 * unit, is_near[:, i]), (-unit, has[:, i]))
        for j in (j for j in range(len(units)) if j != i):
            yield from ((units[j] + sign * unit, has[:, i] & is_near[:, j]) for sign in (1, -1))


def candidates(solution: SparseSolution, random: Generator) -> Array:
    """The numbers of neighbours. Of too many, those beside large weights are the more likely to be drawn."""
    basis, space = solution.basis, solution.problem.space
    is_periodic = np.array([axis.periodic for axis in space])
    orders = np.where(is_periodic, (basis.numbers + 1) // 2, basis.numbers)
    sizes = np.linalg.norm(solution.coefficients, axis=1)
    moves = list(_moves(orders, links(solution.problem)))
    reached = np.concatenate([orders[may] + change for change, may in moves])
    first, which = _distinct(reached)
    odds = np.bincount(which, np.concatenate([sizes[may] for _, may in moves])) / random.exponential(size=len(first))
    odds[np.count_nonzero(reached[first][:, is_periodic], axis=1) > _MOST_WAVES] = -1.0
    drawn = np.argsort(-odds)[: min(_MOST_CANDIDATES + basis.size, np.count_nonzero(odds >= 0))]
    numbers, rows = _of_orders(space, reached[first[drawn]])
    numbers = numbers[np.argsort(rows, kind="stable")]
    new = np.sort(_distinct(np.concatenate([basis.numbers, numbers]))[0])[basis.size :] - basis.size
    return numbers[new[:_MOST_CANDIDATES]]


def _distinct(rows: Array) -> tuple[Array, Array]:
    """Where each distinct row first stands, and for every row which of those it is."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def grown(c: Collocation, solution: SparseSolution, size: int, random: Generator) -> SparseBasis:
    """The basis of `c`, grown to at most `size` functions. `solution` has the same functions, from other sites."""
    basis, numbers, reach = solution.basis, candidates(solution, random), c.basis.reach
    if basis.size + len(numbers) > size:
        gains = _gains(c, solution, SparseBasis(basis.space, numbers, reach), random)
        numbers = numbers[np.argsort(-gains)]
    chosen = dict.fromkeys(map(tuple, basis.numbers.tolist()))
    for row in map(tuple, numbers.tolist()):
        if len(chosen) + len(new := _with_lower(basis.space, row, chosen)) <= size:
            chosen |= new
        if len(chosen) == size:
            break
    return SparseBasis(basis.space, np.array(list(chosen), dtype=numbers.dtype), reach)


def _with_lower(space: Axes, row: tuple[int, ...], known: Container[tuple[int, ...]]) -> dict[tuple[int, ...], None]:
    """A function and those that its second derivatives hold, unless they are known. Noise then acts exactly."""
    if row in known:
        return {}
    found: dict[tuple[int, ...], None] = {}
    for i in (i for i, number in enumerate(row) if number >= 2 and not space[i].periodic):
        found |= _with_lower(space, (*row[:i], row[i] - 2, *row[i + 1 :]), known)
    return found | {row: None}


def _gains(c: Collocation, solution: SparseSolution, others: SparseBasis, random: Generator) -> Array:
    """By how much each would lower the sum of squares at the sites, if it alone joined the basis.

    That is (a.r)^2 / |a|^2, with the column a and the residual r both less what the basis fits of them. |a|^2 is the
    mean square of its products with random vectors that are treated alike (Hutchinson, 1989).
    """
    if c.problem.timed:
        factor, targets, motion = c.projection, _fitted_in_time(c, solution), None
    else:
        factor, residual, motion = c.frozen(c.weights_of(solution))
        targets = residual[:, None]
    targets = np.column_stack([random.standard_normal((len(targets), _PROBES)), targets])
    left = c.row_weights[:, None] * (targets - factor.matrix.times(factor.mean(targets)))
    products = np.zeros((others.size, left.shape[1]))
    for block in (slice(start, start + _SITES) for start in range(0, len(c.sites), _SITES)):
        places, discount = c.places[:, block], c.problem.populations[0].discount
        if motion is None:
            products += others.at(places) @ left[block]
        else:
            table = others.generated(places, motion.drift[:, block], motion.viscosity[:, block], discount)
            products += table @ left[block]
    return np.nan_to_num(np.sum(products[:, _PROBES:] ** 2, axis=1) / np.mean(products[:, :_PROBES] ** 2, axis=1))


def _fitted_in_time(c: Collocation, solution: SparseSolution) -> Array:
    """What the basis must fit, weighted (sites, columns): the terminal cost, and u_t over parts of the horizon."""
    time, in_time = c.problem.axes[0], solution.coefficients.shape[1]
    nodes, shares = functions.quadrature(time, _TIMES)
    weights = functions.evaluate(time, in_time, nodes) @ solution.coefficients.T
    columns = [time.length * s * c.residual(w, t)[0] for t, s, w in zip(nodes, shares, weights, strict=True)]
    return c.row_weights[:, None] * np.column_stack([c.terminal_cost, *columns])
