"""Which functions to add to a sparse basis: those near the present ones that best explain the residual.

This is a greedy choice as in orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993), among neighbours
as in dimension-adaptive sparse grids (Gerstner and Griebel, 2003). A neighbour is up to two orders higher, since one
adds nothing to an even problem. It takes on a further axis only if the formulas link that to one which it has.
"""

import itertools
from collections.abc import Container, Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from gppi_cli.gp.sparse.agent import Equation
from gppi_cli.gp.sparse.basis import Jet, SparseBasis
from gppi_cli.gp.sparse.collocation import Collocation
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.formulas.algebra import summands
from gppi_cli.model.formulas.formula import names_in
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes
from gppi_cli.numerics.least_squares import Factor

# At most this many neighbours are weighed.
_MOST_CANDIDATES = 12_000
# So many sites are tabulated for them at a time, which bounds the memory.
_SITES = 512
# A product has at most this many periodic factors, each of which doubles the functions of its orders.
_MOST_WAVES = 4
# So many random vectors give the size of a column to a tenth.
_PROBES = 48
# A function joins if it explains so many standard deviations of chance. One that fits only a few sites would spoil the
# policy beyond them.
_BEYOND_CHANCE = 3.0
# The most rounds of growth at one set of sites.
_ROUNDS = 3

# Those of a product's function along each axis.
Numbers = tuple[int, ...]


def links(problem: Problem) -> Array:
    """Which two space axes share a term of a formula, or a control; or of which one moves the other."""
    one = problem.populations[0]
    space = [axis.name for axis in problem.space]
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
    """All of the second order in space, but that a periodic axis shares a term only with those linked to it."""
    space = problem.space
    linked = links(problem)
    units = np.eye(len(problem.axes), dtype=np.int16)[problem.timed :]
    pairs = itertools.combinations_with_replacement(range(len(space)), 2)
    second = [units[i] + units[j] for i, j in pairs if linked[i, j] or not (space[i].periodic or space[j].periodic)]
    return SparseBasis(problem.axes, _of_orders(problem.axes, np.array([0 * units[0], *units, *second]))[0])


def _of_orders(axes: Axes, orders: Array) -> tuple[Array, Array]:
    """The numbers of all functions that have these orders, and for each the row of its orders."""
    numbers = orders.copy()
    rows = np.arange(len(orders))
    for i in (i for i, axis in enumerate(axes) if axis.periodic):
        numbers[:, i] *= 2
        is_wave = numbers[:, i] > 0
        cosines = numbers[is_wave]
        cosines[:, i] -= 1
        numbers = np.concatenate([numbers, cosines])
        rows = np.concatenate([rows, rows[is_wave]])
    return numbers, rows


def _moves(orders: Array, linked: Array) -> Iterator[tuple[Array, Array]]:
    """Each change of the orders, and which rows may make it. One of its axes is a row's own, and any other near."""
    has = orders > 0
    units = np.eye(len(linked), dtype=orders.dtype)
    is_near = has @ linked
    for i, unit in enumerate(units):
        yield from ((unit, is_near[:, i]), (2 * unit, is_near[:, i]), (-unit, has[:, i]))
        for j in (j for j in range(len(units)) if j != i):
            yield from ((units[j] + sign * unit, has[:, i] & is_near[:, j]) for sign in (1, -1))


def candidates(solution: SparseSolution, random: Generator) -> Array:
    """The numbers of neighbours. Of too many, those beside large weights are the more likely to be drawn."""
    basis, axes = solution.basis, solution.problem.axes
    is_periodic = np.array([axis.periodic for axis in axes])
    orders = np.where(is_periodic, (basis.numbers + 1) // 2, basis.numbers)
    sizes = np.abs(solution.weights)
    # Time is near every axis, and brings none near.
    linked = np.pad(links(solution.problem), (int(solution.problem.timed), 0))
    linked[:, : solution.problem.timed] = True
    moves = list(_moves(orders, linked))
    reached = np.concatenate([orders[may] + change for change, may in moves])
    first, which = _distinct(reached)
    odds = np.bincount(which, np.concatenate([sizes[may] for _, may in moves])) / random.exponential(size=len(first))
    odds[np.count_nonzero(reached[first][:, is_periodic], axis=1) > _MOST_WAVES] = -1.0
    drawn = np.argsort(-odds)[: min(_MOST_CANDIDATES + basis.size, np.count_nonzero(odds >= 0))]
    numbers, rows = _of_orders(axes, reached[first[drawn]])
    numbers = numbers[np.argsort(rows, kind="stable")]
    new = np.sort(_distinct(np.concatenate([basis.numbers, numbers]))[0])[basis.size :] - basis.size
    return numbers[new[:_MOST_CANDIDATES]]


def _distinct(rows: Array) -> tuple[Array, Array]:
    """Where each distinct row first stands, and for every row which of those it is."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def grown(c: Collocation, solution: SparseSolution, size: int, random: Generator) -> SparseBasis:
    """The basis of `c`, grown to at most `size` functions. `solution` has the same functions, from other sites.

    Its policy stays frozen. While there is room, the neighbours of what was just added get a turn too.
    """
    room = size - c.basis.size
    for _ in range(_ROUNDS):
        residual, equation = c.residual(weights := c.weights_of(solution))
        factor = c.factor(equation)
        basis = c.basis
        step = factor.mean(-residual)
        others = SparseBasis(basis.axes, candidates(c.solution(weights + step), random), basis.reach)
        chosen = dict.fromkeys(map(tuple, basis.numbers.tolist()))
        for row in _significant(c, equation, factor, residual + factor.matrix.times(step), others, random).tolist():
            if len(chosen) + len(new := _with_lower(basis.axes, tuple(row), chosen)) <= size:
                chosen |= new
        c = replace(c, basis=SparseBasis(basis.axes, np.array(list(chosen), dtype=basis.numbers.dtype), basis.reach))
        if c.basis.size == basis.size or size - c.basis.size < room / 2:
            break
    return c.basis


def _with_lower(axes: Axes, row: Numbers, known: Container[Numbers]) -> dict[Numbers, None]:
    """A function and those that its u_t and u_ii hold, unless they are known. Time and noise then act exactly."""
    found: dict[Numbers, None] = {}
    waiting = [row]
    while waiting:
        if (row := waiting.pop()) not in known and row not in found:
            found[row] = None
            steps = ((i, 1 if axis.name == "t" else 2) for i, axis in enumerate(axes) if not axis.periodic)
            waiting += [(*row[:i], row[i] - step, *row[i + 1 :]) for i, step in steps if row[i] >= step]
    return found


def _significant(
    c: Collocation, equation: Equation, factor: Factor, residual: Array, others: SparseBasis, random: Generator
) -> Array:
    """The numbers of those `others` that explain the residual beyond chance, the best first.

    One with the column a, less what the basis fits of that, lowers the sum of squares by (a.r)^2 / |a|^2. By chance
    a.r would have the variance sum of (a_p r_p)^2 (White, 1980), which is large if a few far sites make it. Both sums
    are mean squares of products with random signs (Hutchinson, 1989).
    """
    signs = random.choice([-1.0, 1.0], (len(residual), _PROBES))
    probes = np.column_stack([signs, signs * residual[:, None]])
    left = c.row_weights[:, None] * np.column_stack([residual, probes - factor.matrix.times(factor.mean(probes))])
    products = np.zeros((others.size, left.shape[1]))
    for block in (slice(start, start + _SITES) for start in range(0, len(c.sites), _SITES)):
        operator = Jet(*(part[..., block] for part in equation.operator))
        products += others.table(c.points[:, block], operator) @ left[block]
    pulls = products[:, 0] ** 2
    squares, chances = np.mean(products[:, 1:].reshape(-1, 2, _PROBES) ** 2, axis=2).T
    order = np.argsort(-pulls / squares)
    return others.numbers[order[(pulls > _BEYOND_CHANCE**2 * chances)[order]]]
