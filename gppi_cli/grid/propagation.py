"""One time step of the linear equation that a frozen policy leaves, for the value or for the masses.

Both methods are of second order. The explicit one keeps signs exactly, and takes more stages the stiffer the step
is. The implicit one costs the same whatever the stiffness.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gppi_cli.grid.local import Rates
from gppi_cli.grid.terrain import DIRECTIONS
from gppi_cli.model.compiled import computed_once
from gppi_cli.model.optimum import eliminated

# A step that would need more explicit stages than this is cut short, and its sweep is done again implicitly.
MAX_STAGES = 1000


class Operator(NamedTuple):
    """dx/dt = sum over axes of (behind x[i - 1] + ahead x[i + 1] - loss x + gain) + exchange x + source.

    x and every array are (populations, *cells). `exchange[k][j]` is the factor on x[j] in dx[k]/dt, or None.
    The gains are those at the middle of a step, and `trend` is how much their sum rises over it, if it does.
    """

    behind: list[Array]
    ahead: list[Array]
    loss: list[Array]
    gain: list[Array]
    exchange: list[list[Array | None]]
    source: Array
    trend: Array | None = None


def value_operator(
    rates: Sequence[Rates], switches: Sequence[Mapping[int, Array]], discounts: Sequence[Array | None], source: Array
) -> Operator:
    """The chain's generator, with the discount and the costs: it takes u backward in time."""
    axes = range(source.ndim - 1)

    def stacked(parts: Sequence[Array]) -> Array:
        return jnp.stack([jnp.broadcast_to(part, source.shape[1:]) for part in parts])

    behind, ahead = ([stacked([own.moves[axis][i] for own in rates]) for axis in axes] for i in (0, 1))
    loss = [behind[axis] + ahead[axis] + stacked([own.exits[axis] for own in rates]) for axis in axes]
    exchange: list[list[Array | None]] = [[own.get(j) for j in range(len(rates))] for own in switches]
    for k, (own, discount) in enumerate(zip(switches, discounts, strict=True)):
        exchange[k][k] = (
            -sum(own.values(), jnp.zeros(()) if discount is None else discount) if own or discount is not None else None
        )
    return Operator(
        behind, ahead, loss, [stacked([own.paid[axis] for own in rates]) for axis in axes], exchange, source
    )


def mass_operator(rates: Sequence[Rates], switches: Sequence[Mapping[int, Array]], inflow: Array) -> Operator:
    """The transpose of the generator: it takes the cells' masses forward in time, and keeps their sum."""
    generator = value_operator(rates, switches, [None] * len(rates), inflow)
    behind = [jnp.roll(part, 1, axis + 1) for axis, part in enumerate(generator.ahead)]
    ahead = [jnp.roll(part, -1, axis + 1) for axis, part in enumerate(generator.behind)]
    exchange = [list(column) for column in zip(*generator.exchange, strict=True)]
    return Operator(behind, ahead, generator.loss, [jnp.zeros(())] * len(behind), exchange, inflow)


def stiffness(operator: Operator, step: Array) -> Array:
    """The step, times the greatest rate at which a cell loses what it holds."""
    own = [row[k] for k, row in enumerate(operator.exchange)]
    return step * (sum(operator.loss).max() - sum(jnp.min(part) for part in own if part is not None))  # type: ignore[union-attr]


def _exchanged(exchange: list[list[Array | None]], x: Array) -> Array:
    return jnp.stack([sum((f * x[j] for j, f in enumerate(row) if f is not None), 0 * x[0]) for row in exchange])


def explicit_step(operator: Operator, x: Array, step: Array, is_mass: bool) -> Array:
    """The strong-stability-preserving Runge-Kutta method of order two, with s stages.

    It takes s Euler steps of the length step / (s - 1), each of which is monotone, and averages with the start.
    """
    stages = jnp.clip(jnp.ceil(stiffness(operator, step) * (1 + 1e-12)), 1, MAX_STAGES).astype(int) + 1
    length = step / (stages - 1)
    kept, source = 1 - length * sum(operator.loss), length * (operator.source + sum(operator.gain))
    factors = [[length * part for part in pair] for pair in zip(operator.behind, operator.ahead, strict=True)]
    exchanges = any(factor is not None for row in operator.exchange for factor in row)

    def euler(stage: int, y: Array) -> Array:
        # Slices of one padded copy run twice as fast as rolls.
        padded = computed_once(jnp.pad(y, [(0, 0)] + [(1, 1)] * len(factors), mode="wrap"))
        total = kept * y + source + (length * _exchanged(operator.exchange, y) if exchanges else 0.0)
        if operator.trend is not None:
            total = total + length * operator.trend * (stage / (stages - 1) - 0.5)
        for axis, pair in enumerate(factors):
            for way, factor in zip(DIRECTIONS, pair, strict=True):
                window = [slice(1 + way * (i == axis), 1 + way * (i == axis) + n) for i, n in enumerate(y.shape[1:])]
                total = total + factor * padded[(slice(None), *window)]
        return total

    return (x + (stages - 1) * jax.lax.fori_loop(0, stages, euler, x)) / stages


def implicit_step(operator: Operator, x: Array, step: Array, is_mass: bool, periodic: Sequence[bool]) -> Array:
    """Two half steps of backward Euler, one axis at a time, extrapolated against one whole step.

    For masses each of those is monotone; where their extrapolation falls below 0 it is cut off, and the rest scaled
    to keep the sum. For u the axes act on the increment, as splitting them from the costs would bias a steady state.
    """

    def rate(y: Array) -> Array:
        total = operator.source + _exchanged(operator.exchange, y)
        for axis, (behind, ahead, loss, gain) in enumerate(zip(*operator[:4], strict=True), start=1):
            total = total + behind * jnp.roll(y, 1, axis) + ahead * jnp.roll(y, -1, axis) - loss * y + gain
        return total

    def euler(k: int, ends: Array) -> Array:
        """Pass 0 takes the whole step, and passes 1 and 2 the halves. A loop compiles faster than three copies."""
        length, start = jnp.where(k == 0, step, step / 2), jnp.where(k == 2, ends[1], x)
        y = start + length * operator.source if is_mass else length * rate(start)
        if operator.trend is not None:
            y = y + length * operator.trend * jnp.where(k == 1, 0.0, 0.5)
        for axis, wraps in enumerate(periodic):
            parts = -length * operator.behind[axis], 1 + length * operator.loss[axis], -length * operator.ahead[axis], y
            y = jnp.moveaxis(_solve_lines(wraps, *(jnp.moveaxis(p, axis + 1, -1) for p in parts)), -1, axis + 1)
        y = _solve_exchange(operator.exchange, y, length)
        return ends.at[jnp.minimum(k, 1)].set(y if is_mass else start + y)

    whole, halves = jax.lax.fori_loop(0, 3, euler, jnp.stack([x, x]))
    y = 2 * halves - whole
    if not is_mass:
        return y
    cells, kept = tuple(range(1, y.ndim)), jnp.maximum(y, 0.0)
    return kept * jnp.maximum(y.sum(cells, keepdims=True), 0.0) / (kept.sum(cells, keepdims=True) + 1e-300)


def _solve_lines(wraps: bool, lower: Array, middle: Array, upper: Array, target: Array) -> Array:
    """Tridiagonal systems along the last axis. If it wraps, the last unknown is eliminated by hand."""
    size = target.shape[-1] - wraps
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


def _solve_exchange(exchange: list[list[Array | None]], x: Array, length: Array) -> Array:
    """(1 - length exchange)^-1 x at each cell, by Gauss-Jordan; the matrix is diagonally dominant."""
    if all(factor is None for row in exchange for factor in row):
        return x
    rows = [
        [(k == j) - (0.0 if f is None else length * f) for j, f in enumerate(row)] + [x[k]]
        for k, row in enumerate(exchange)
    ]
    return jnp.stack(eliminated(rows))
