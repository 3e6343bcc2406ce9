"""Correlated noise on the cells, by Selling's decomposition (1874) of the matrix a in the units of the cells:

    a = sum over k of rho_k e_k e_k',  with rho_k >= 0 and whole vectors e_k.

The chain steps by +-e_k at the rate rho_k, and so is monotone at any correlation (Bonnans, Ottenwaelter and Zidani,
2004). Each step carries its share of the drift, which keeps the second order (Bonnans, Bonnet and Mirebeau, 2021).
Steps that are oblique to the axes become a link, and the axes keep what is left of the drift and of the viscosity.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gppi_cli.grid.chain.nonlocal_terms import Link
from gppi_cli.grid.mesh.geometry import DIRECTIONS, Geometry
from gppi_cli.model.controls.optimum import eliminated
from gppi_cli.numerics.axes import Axes

# A singular a would need endless steps. Each viscosity is raised by this much over the cells along its axis, for the
# decomposition alone, which keeps the steps near the root of that number. The error is of first order, and only there.
_RAISED = 0.5
# The least ratio of two viscosities in the units of the cells, which keeps the matrix positive.
_LEAST_RATIO = 1e-6
# The most changes of the superbase.
_MOST_CHANGES = 64
# Products that are within this share of the viscosities are rounding.
_ROUNDING = 1e-12

Matrix = list[list[Any]]


class ObliqueSteps(NamedTuple):
    """The steps that follow no axis, and the drift and the viscosity along each axis that they bring about."""

    link: Link
    drift: list[Any]
    viscosity: list[Any]


def _product(matrix: Matrix, one: Sequence[Any], other: Sequence[Any]) -> Any:
    return sum(matrix[i][j] * one[i] * other[j] for i in range(len(one)) for j in range(len(one)))


def decomposed(matrix: Matrix, xp: Any) -> list[tuple[Any, list[Any]]]:
    """The pairs (rho, e) at each cell, for a positive matrix of two or three rows."""
    size = len(matrix)
    zero = xp.zeros_like(sum(map(sum, matrix)))
    pairs = list(itertools.combinations(range(size + 1), 2))
    least = _ROUNDING * sum(matrix[i][i] for i in range(size))

    def changed(state: tuple[Any, Matrix, Any]) -> tuple[Any, Matrix, Any]:
        """Toward an obtuse superbase, in which no two vectors have a positive product."""
        count = state[0]
        base = list(state[1])
        has_moved = xp.array(False)
        for i, j in pairs:
            acute = _product(matrix, base[i], base[j]) > least
            shift = base[i]
            for k in set(range(size + 1)) - {j}:
                times = -2 if k == i else 2 / (size - 1)
                base[k] = [old + xp.where(acute, times * part, 0.0) for old, part in zip(base[k], shift, strict=True)]
            has_moved |= acute.any()
        return count + 1, base, has_moved

    def goes_on(state: tuple[Any, Matrix, Any]) -> Any:
        return (state[0] < _MOST_CHANGES) & state[2]

    first = [[zero + entry for entry in row] for row in (*np.eye(size), -np.ones(size))]
    state = xp.array(0), first, xp.array(True)
    if xp is np:
        while goes_on(state):
            state = changed(state)
    else:
        state = jax.lax.while_loop(goes_on, changed, state)
    base = state[1]
    steps = []
    for i, j in pairs:
        rho = xp.maximum(-_product(matrix, base[i], base[j]), 0.0)
        steps.append((rho, _normal([vector for k, vector in enumerate(base) if k not in (i, j)])))
    return steps


def _normal(vectors: Matrix) -> list[Any]:
    """To one vector in the plane, or to two in space."""
    if len(vectors) == 1:
        return [-vectors[0][1], vectors[0][0]]
    one, other = vectors
    return [one[(i + 1) % 3] * other[(i + 2) % 3] - one[(i + 2) % 3] * other[(i + 1) % 3] for i in range(3)]


def oblique_steps(
    geometry: Geometry, space: Axes, axes: Sequence[int], noise: Matrix, drift: Sequence[Any], xp: Any
) -> ObliqueSteps:
    """For the matrix `noise` and the `drift` along these two or three `axes`.

    A step that would pass an end, an obstacle or a target is left out. That loses the correlation in a layer, which
    shrinks with the cells.
    """
    shape = geometry.free.shape
    inverse = [geometry.inverse_width[axis] for axis in axes]
    scaled = [
        [noise[i][j] * inverse[i] * inverse[j] + xp.zeros(shape) for j in range(len(axes))] for i in range(len(axes))
    ]
    scaled = _regular(scaled, [geometry.free.sum(axis=axis).max() for axis in axes], xp)
    steps = [(rho, e, *_ends(geometry, space, axes, e, xp)) for rho, e in decomposed(scaled, xp)]
    rates = [xp.where(is_kept & (sum(part != 0 for part in e) > 1), rho, 0.0) for rho, e, is_kept, _, _ in steps]
    # On uneven cells the two steps differ in length, and so bring about a drift of their own.
    uneven = [
        sum(rate * (moves[0][i] + moves[1][i]) for rate, (*_, moves) in zip(rates, steps, strict=True))
        for i in range(len(axes))
    ]
    # With a v = drift / 2, steps by +-e at the rates rho (1 +- e.v) bring about that drift. No rate may be negative.
    v = eliminated([[*scaled[i], (drift[i] - uneven[i]) * inverse[i] / 2] for i in range(len(axes))])
    columns: list[Any] = []
    biased: list[Any] = []
    moved: Matrix = []
    for rate, (_, e, _, ends, moves) in zip(rates, steps, strict=True):
        bias = xp.clip(xp.nan_to_num(sum(part * own for part, own in zip(e, v, strict=True))), -1.0, 1.0)
        columns += ends
        biased += [rate * (1 + way * bias) for way in DIRECTIONS]
        moved += moves

    def moment(power: int) -> list[Any]:
        return [
            sum(r * move[i] ** power for r, move in zip(biased, moved, strict=True)) / power for i in range(len(axes))
        ]

    return ObliqueSteps(Link(xp.stack(columns), xp.stack(biased)), moment(1), moment(2))


def _regular(matrix: Matrix, counts: Sequence[Any], xp: Any) -> Matrix:
    """With its diagonal raised where it is nearly singular."""
    size = len(matrix)
    trace = sum(matrix[i][i] for i in range(size)) + 1e-100
    own = [xp.maximum(matrix[i][i], _LEAST_RATIO * trace) for i in range(size)]
    rho = [matrix[i][j] / xp.sqrt(own[i] * own[j]) for i, j in itertools.combinations(range(size), 2)]
    determinant = 1 - sum(part**2 for part in rho) + (2 * math.prod(rho) if size == 3 else 0.0)
    raised = 1 + xp.maximum(_RAISED / xp.array(counts).min() - determinant / 2, 0.0)
    return [[raised * own[i] if i == j else matrix[i][j] for j in range(size)] for i in range(size)]


def _ends(
    geometry: Geometry, space: Axes, axes: Sequence[int], step: Sequence[Any], xp: Any
) -> tuple[Any, list[Any], Matrix]:
    """Where the step can be taken both ways; and for each way its columns, and how far it goes along each axis."""
    shape = geometry.free.shape
    here = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    is_kept = xp.array(True)
    columns = [here, here]
    moves: Matrix = [[], []]
    for axis, part in zip(axes, step, strict=True):
        count = shape[axis]
        centres = geometry.place[axis]
        own = np.arange(count, dtype=np.int32).reshape(centres.shape)
        is_kept = is_kept & (xp.abs(part) < geometry.clearance)
        for i, way in enumerate(DIRECTIONS):
            there = own + way * part.astype(np.int32)
            turns = there // count if space[axis].periodic else 0
            is_kept = is_kept & (space[axis].periodic | ((there >= 0) & (there < count)))
            there = xp.clip(there - turns * count, 0, count - 1)
            columns[i] = columns[i] + (there - own) * math.prod(shape[axis + 1 :])
            moves[i].append(centres.ravel()[there] - centres + turns * space[axis].length)
    is_open = geometry.free.ravel() > 0
    return is_kept & is_open[columns[0]] & is_open[columns[1]], columns, moves
