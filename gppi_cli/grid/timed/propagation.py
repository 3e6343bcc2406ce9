"""One time step of dx/dt = A x + source, the linear equation that a frozen policy leaves for u or for the masses.

Both methods are of second order. The explicit one takes more stages the stiffer the step is; `grid.timed.runge_kutta`
has its coefficients. The implicit one, extrapolated backward Euler split by axis (Lawson and Morris, 1978), costs the
same whatever the stiffness.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gppi_cli.grid.chain.generator import Generator
from gppi_cli.grid.mesh.geometry import DIRECTIONS
from gppi_cli.grid.timed.runge_kutta import RungeKutta
from gppi_cli.model.controls.optimum import eliminated
from gppi_cli.model.distance import tails_set_value
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.compiled import computed_once
from gppi_cli.numerics.rounding import TINY_DIVISOR

# A step that would need more explicit stages than this is cut short, and its sweep is done again implicitly.
MAX_STAGES = 1000
# Correlated noise cannot be split by axis, and so is always explicit. This figure only ends a sweep gone wrong.
_MAX_CORRELATED_STAGES = 100_000


class Equation(NamedTuple):
    """dx/dt = generator x + source, for x (populations, *cells).

    The source is that at the middle of a step, and `trend` is how much it rises over the step, if it does.
    `ceilings` (2, populations, *cells) are the costs of stopping at its start and its end, for an explicit step.
    """

    generator: Generator
    source: Array
    trend: Array | None = None
    ceilings: Array | None = None


def most_stages(problem: Problem) -> int:
    return _MAX_CORRELATED_STAGES if any(one.correlations for one in problem.populations) else MAX_STAGES


def needs_monotone_stages(problem: Problem) -> bool:
    """Stopping, targets and the tails of m need them, and `drift_number` knows nothing of steps beyond the next cell.

    On a line, a stiff step is cheaper still if it is implicit.
    """
    for one in problem.populations:
        if one.stopping_cost or one.target or one.jumps or one.correlations:
            return True
    return len(problem.space) == 1 or tails_set_value(problem)


def stiffness(generator: Generator, step: Array) -> Array:
    """The step, times the greatest rate at which a cell loses what it holds."""
    own = [jnp.min(factor) for (k, j), factor in generator.exchange.items() if k == j]
    return step * (jnp.max(_loss(generator)) - sum(jnp.minimum(factor, 0.0) for factor in own))


def _loss(generator: Generator) -> Array:
    along_axes = sum(generator.loss[1:], generator.loss[0])
    return along_axes + generator.link_loss(along_axes) if generator.links else along_axes


def drift_number(generator: Generator, volumes: Array, step: Array) -> Array:
    """The greatest step drift^2 / viscosity, from the two fluxes at each face, where `generator` is that of u.

    It bounds Im^2 / |Re| over the numerical range of step A. Switching counts as a drift with no noise.
    """
    total = jnp.zeros_like(volumes)
    for axis, (behind, ahead) in enumerate(zip(generator.behind, generator.ahead, strict=True), start=1):
        forth = volumes * ahead
        back = jnp.roll(volumes * behind, -1, axis)
        at_face = computed_once((forth - back) ** 2 / (forth + back + TINY_DIVISOR))
        total = total + at_face + jnp.roll(at_face, 1, axis)
    switching = sum(jnp.max(rate) for (k, j), rate in generator.exchange.items() if k != j)
    return step * (jnp.max(computed_once(total / (volumes + TINY_DIVISOR))) + 2 * switching)


def explicit_step(
    equation: Equation, x: Array, step: Array, is_mass: bool, periodic: Sequence[bool], method: RungeKutta
) -> Array:
    """Euler stages, each of which is monotone; their last is averaged with the start.

    Agents may stop after each. Stopping only after the whole step errs by its root where they stop at a wall or a kink.
    """
    generator, source, trend, ceilings = equation
    length = step * method.length
    kept = 1 - length * _loss(generator)
    source = length * source
    factors = [[length * part for part in pair] for pair in zip(generator.behind, generator.ahead, strict=True)]

    def euler(stage: int, padded: Array) -> Array:
        y = _interior(padded)
        total = kept * y + source + (length * generator.exchanged(y) if generator.exchange else 0.0)
        if generator.links:
            total = total + length * generator.link_gain(y)
        if trend is not None:
            total = total + length * trend * (method.time(stage) - 0.5)
        for axis, pair in enumerate(factors):
            for way, factor in zip(DIRECTIONS, pair, strict=True):
                total = total + factor * _neighbours(padded, axis, way)
        if ceilings is None:
            return total
        ceiling = ceilings[0] + (ceilings[1] - ceilings[0]) * method.time(stage + 1)
        return jnp.where(ceiling < total, ceiling, total)  # an infinite one has become NaN

    def plain(stage: int, padded: Array) -> Array:
        return _refilled(padded, computed_once(euler(stage, padded)), periodic)

    def with_momentum(stage: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        padded, change = carry
        momentum = method.momentum(stage)
        change = (1 + momentum) * (euler(stage, padded) - _interior(padded)) + momentum * change
        padded, change = computed_once((padded, change))
        return _refilled(padded, change, periodic, adds=True), change

    # Slices of one padded array run twice as fast as rolls, and faster still if it is written over in place.
    padded = _refilled(jnp.zeros((len(x), *(count + 2 for count in x.shape[1:]))), x, periodic)
    if method.boost is None:
        padded = jax.lax.fori_loop(0, method.stages, plain, padded)
    else:
        padded = jax.lax.fori_loop(0, method.stages, with_momentum, (padded, jnp.zeros_like(x)))[0]
    y = (1 - method.share) * x + method.share * _interior(padded)
    return _without_negatives(y) if is_mass and method.boost is not None else y


def _interior(padded: Array) -> Array:
    return padded[:, *[slice(1, -1)] * (padded.ndim - 1)]


def _neighbours(padded: Array, axis: int, way: int) -> Array:
    """For each cell of the interior, the value of the next one along a space axis."""
    window = [slice(1, -1)] * (padded.ndim - 1)
    window[axis] = slice(1 + way, padded.shape[axis + 1] - 1 + way)
    return padded[:, *window]


def _refilled(padded: Array, y: Array, periodic: Sequence[bool], adds: bool = False) -> Array:
    """With y in the interior, and its opposite cells beyond the ends of a periodic axis; or with those added."""
    origin = (0, *[1] * len(periodic))
    pieces = {origin: y}
    for axis in (axis for axis, wraps in enumerate(periodic, start=1) if wraps):
        for beyond, opposite in ((0, y.shape[axis] - 1), (y.shape[axis] + 1, 0)):
            start = (*origin[:axis], beyond, *origin[axis + 1 :])
            pieces[start] = jax.lax.slice_in_dim(y, opposite, opposite + 1, axis=axis)
    for start, piece in pieces.items():
        values = piece + jax.lax.dynamic_slice(padded, start, piece.shape) if adds else piece
        padded = jax.lax.dynamic_update_slice(padded, values, start)
    return padded


def _without_negatives(masses: Array) -> Array:
    """Cut off at 0, and scaled so that each population keeps its sum."""
    cells = tuple(range(1, masses.ndim))
    kept = jnp.maximum(masses, 0.0)
    return kept * (jnp.maximum(masses.sum(cells, keepdims=True), 0.0) / (kept.sum(cells, keepdims=True) + TINY_DIVISOR))


def implicit_step(
    equation: Equation, x: Array, step: Array, is_mass: bool, periodic: Sequence[bool], keeps_tails: bool = False
) -> Array:
    """Two half steps of backward Euler, one axis at a time, extrapolated against one whole step.

    For masses each of those is monotone; where their extrapolation falls below 0 it is cut off, and the rest scaled
    to keep the sum. One that `keeps_tails` turns geometric before that, and stays positive. For u the
    axes act on the increment, as splitting them from the costs would bias a steady state.
    """
    generator, source, trend, _ = equation

    def after_nonlocal(y: Array, length: Array) -> Array:
        """The links get one step of Jacobi's method, and for masses one that keeps their sum."""
        if generator.links:
            y = y / (1 + length * generator.link_loss(y))
            y = y + length * generator.link_gain(y) if is_mass else y
        return _solve_exchange(generator.exchange, y, length)

    def euler(k: int, ends: Array) -> Array:
        """Pass 0 takes the whole step, and passes 1 and 2 the halves. A loop compiles faster than three copies."""
        length = jnp.where(k == 0, step, step / 2)
        start = jnp.where(k == 2, ends[1], x)
        y = start + length * source if is_mass else length * (generator.times(start) + source)
        if trend is not None:
            y = y + length * trend * jnp.where(k == 1, 0.0, 0.5)
        # The masses take the factors in the other order, so that the finest cells end in balance.
        if is_mass:
            y = after_nonlocal(y, length)
        for axis, wraps in enumerate(periodic):
            behind, ahead = -length * generator.behind[axis], -length * generator.ahead[axis]
            parts = behind, 1 + length * generator.loss[axis], ahead, y
            y = jnp.moveaxis(_solve_lines(wraps, *(jnp.moveaxis(p, axis + 1, -1) for p in parts)), -1, axis + 1)
        if not is_mass:
            y = start + after_nonlocal(y, length)
        return ends.at[jnp.minimum(k, 1)].set(y)

    whole, halves = jax.lax.fori_loop(0, 3, euler, jnp.stack([x, x]))
    y = 2 * halves - whole
    if not is_mass:
        return y
    if keeps_tails:  # the two meet where the whole step leaves half as much again as the halves
        y = jnp.where(y > halves / 2, y, 0.75 * halves * (halves / (whole + TINY_DIVISOR)))
    return _without_negatives(y)


def _solve_lines(wraps: bool, lower: Array, middle: Array, upper: Array, target: Array) -> Array:
    """Tridiagonal systems along the last axis. If it wraps, the last unknown is eliminated by hand."""
    size = target.shape[-1] - 1 if wraps else target.shape[-1]
    columns = [target[..., :size]]
    if wraps:
        columns.append(jnp.zeros_like(columns[0]).at[..., 0].set(-lower[..., 0]).at[..., -1].add(-upper[..., -2]))
    lines = math.prod(target.shape[:-1])
    # All the lines go as one system, whose entries between them are 0.
    solved = jax.lax.linalg.tridiagonal_solve(
        lower[..., :size].at[..., 0].set(0.0).ravel(),
        middle[..., :size].ravel(),
        upper[..., :size].at[..., -1].set(0.0).ravel(),
        jnp.stack(columns, axis=-1).reshape(lines * size, -1),
    ).reshape(*target.shape[:-1], size, -1)
    if not wraps:
        return solved[..., 0]
    touching = lower[..., -1:] * solved[..., -1, :] + upper[..., -1:] * solved[..., 0, :]
    last = (target[..., -1:] - touching[..., :1]) / (middle[..., -1:] + touching[..., 1:])
    return jnp.concatenate([solved[..., 0] + last * solved[..., 1], last], axis=-1)


def _solve_exchange(exchange: dict[tuple[int, int], Array], x: Array, length: Array) -> Array:
    """(1 - length exchange)^-1 x at each cell, by Gauss-Jordan; the matrix is diagonally dominant."""
    if not exchange:
        return x
    members = range(len(x))
    rows = [[float(k == j) - length * exchange.get((k, j), 0.0) for j in members] + [x[k]] for k in members]
    return jnp.stack(eliminated(rows))
