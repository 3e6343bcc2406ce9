"""Minimises an objective over one control in an interval, at many points at once.

It solves objective'(a) = 0 by Newton's method within a bracket (`rtsafe` of Numerical Recipes). That loop is JAX code
that runs at every point inside a sweep, and so cannot be the one of `numerics.iteration.newton`.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gppi_cli.model.controls.control import Control, Shape

Function = Callable[[Array], Array]  # elementwise

# An infinite interval is searched this far. A control that ends there has no finite optimum.
FAR = 1e12
# Bisection alone shrinks any bracket to rounding in this many steps; Newton's method mostly needs a handful.
_MAX_STEPS = 120
_PRECISION = 1e-13
# An objective that may have several minima is first scanned at this many points.
_SCAN_POINTS = 129
# On the whole line the search is linear within this distance of 0, and logarithmic beyond.
_LINEAR_WITHIN = 1e-3


def slope_of(function: Function) -> Function:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@dataclass(frozen=True)
class _Chart:
    """An increasing map from [low, high] onto the interval less its very ends, where a cost may not be defined."""

    to_control: Function
    from_control: Function
    low: float
    high: float


def _chart(control: Control) -> _Chart:
    low, high = control.low, control.high
    reach = math.log(FAR)
    if math.isfinite(low) and math.isfinite(high):
        inset = _PRECISION * max(high - low, abs(low), abs(high))
        return _Chart(lambda s: s, lambda a: a, low + inset, high - inset)
    if math.isfinite(low):
        return _Chart(lambda s: low + jnp.exp(s), lambda a: jnp.log(a - low), math.log(max(1, abs(low)) / FAR), reach)
    if math.isfinite(high):
        nearest = math.log(max(1, abs(high)) / FAR)
        return _Chart(lambda s: high - jnp.exp(-s), lambda a: -jnp.log(high - a), -reach, -nearest)
    reach = math.asinh(FAR / _LINEAR_WITHIN)
    return _Chart(lambda s: _LINEAR_WITHIN * jnp.sinh(s), lambda a: jnp.arcsinh(a / _LINEAR_WITHIN), -reach, reach)


def line_minimum(objective: Function, control: Control, start: Array) -> Array:
    """The best value of the control, from a `start` at which the objective is finite."""
    if control.kinks:
        return _piecewise_minimum(objective, control, start)
    if control.shape is Shape.BENT_ONE_WAY:
        ends = [jnp.full_like(start, np.clip(end, -FAR, FAR)) for end in (control.low, control.high)]
        return _least_of(objective, [line_minimum(objective, replace(control, shape=Shape.CONVEX), start), *ends])
    if control.shape is Shape.QUADRATIC:
        return _parabola_minimum(objective, control, start)
    if control.shape is Shape.POWER_LAW:
        return _power_law_minimum(objective, control, start)
    if control.shape is Shape.HEADING:
        return _best_heading(objective, control, start)
    chart, slope = _chart(control), slope_of(objective)
    low, high = jnp.full_like(start, chart.low), jnp.full_like(start, chart.high)
    inside = guess = jnp.clip(chart.from_control(start), low, high)
    if control.shape is Shape.ANY:
        spacing = (chart.high - chart.low) / (_SCAN_POINTS - 1)
        inside = scan(lambda s: objective(chart.to_control(s)), lambda k: low + k * spacing, _SCAN_POINTS, inside)
        guess = inside
        low, high = jnp.maximum(low, inside - spacing), jnp.minimum(high, inside + spacing)
    elif math.isfinite(control.low):
        guess = chart.from_control(_power_law_root(slope, control.low, start))
        guess = jnp.where((guess > low) & (guess < high), guess, inside)
    found = _root(lambda s: slope(chart.to_control(s)), low, high, guess, inside)
    best = chart.to_control(found)
    for end, reached in ((control.low, found <= chart.low), (control.high, found >= chart.high)):
        if math.isfinite(end):
            best = jnp.where(reached & jnp.isfinite(objective(jnp.full_like(start, end))), end, best)
    return best


def _piecewise_minimum(objective: Function, control: Control, start: Array) -> Array:
    """The best of the minima between each two kinks. On a tie it is a kink, where the control is idle."""
    candidates = [jnp.full_like(start, kink) for kink in control.kinks]
    for low, high in itertools.pairwise([control.low, *control.kinks, control.high]):
        # A piece that is open below is searched as its mirror image, for which a power law has a closed form.
        way = -1.0 if math.isinf(low) else 1.0
        low, high = sorted((way * low, way * high))
        piece = replace(control, low=low, high=high, kinks=(), shape=control.piece)
        inside = jnp.full_like(start, low + min(1.0, (high - low) / 2))
        candidates.append(way * line_minimum(lambda a, way=way: objective(way * a), piece, inside))  # type: ignore[misc]
    return _least_of(objective, candidates)


def _least_of(objective: Function, candidates: list[Array]) -> Array:
    best = candidates[0]
    least = jnp.nan_to_num(objective(candidates[0]), nan=jnp.inf, posinf=jnp.inf)
    for candidate in candidates[1:]:
        value = objective(candidate)
        best, least = jnp.where(value < least, candidate, best), jnp.fmin(value, least)
    return best


def _parabola_minimum(objective: Function, control: Control, start: Array) -> Array:
    """The vertex if the parabola opens upward, and otherwise the better end. On a tie, the start."""
    slope, curvature = jax.jvp(slope_of(objective), (start,), (jnp.ones_like(start),))
    low, high = max(control.low, -FAR), min(control.high, FAR)
    at_low, at_high = ((end - start) * (slope + curvature * (end - start) / 2) for end in (low, high))
    end = jnp.where(jnp.minimum(at_low, at_high) < 0, jnp.where(at_low < at_high, low, high), start)
    vertex = start - slope / jnp.where(curvature > 0, curvature, 1.0)
    return jnp.where(curvature > 0, jnp.clip(vertex, low, high), end)


def _power_law_minimum(objective: Function, control: Control, start: Array) -> Array:
    """The slope's constant is read where its power has died away, so that no digits of it are lost."""
    slope = slope_of(objective)
    power = control.power
    distance = start - control.low
    at_start = slope_of(slope)(start) * distance / power
    far = FAR if power < 0 else 0.0
    constant = slope(jnp.full_like(start, control.low + far)) - at_start * (far / distance) ** power
    ratio = -constant / at_start
    reach = jnp.where(ratio > 0, distance * jnp.where(ratio > 0, ratio, 1.0) ** (1 / power), far)
    nearest = max(1, abs(control.low)) / FAR if power < 0 else 0.0
    return control.low + jnp.clip(reach, nearest, min(control.high - control.low, FAR))


def _best_heading(objective: Function, control: Control, start: Array) -> Array:
    """a + b cos + c sin is least in the direction (-b, -c), which three of its values give."""
    east, north, west = (objective(jnp.asarray(angle)) + 0 * start for angle in (0.0, math.pi / 2, math.pi))
    first = control.first_heading
    return first + jnp.mod(jnp.arctan2((east + west) / 2 - north, (west - east) / 2) - first, 2 * math.pi)


def _power_law_root(slope: Function, origin: float, start: Array) -> Array:
    """The root of the a + b (x - origin)^power that fits the slope at `start`.

    It is the exact optimum for costs such as 1/c, -log(c) and c^3, which leaves Newton's method nothing to do.
    """
    second = slope_of(slope)
    distance = start - origin
    curvature = second(start)
    power = 1 + distance * slope_of(second)(start) / curvature
    return origin + distance * (1 - power * slope(start) / (curvature * distance)) ** (1 / power)


def scan(objective: Function, candidate: Callable[[int], Array], count: int, start: Array) -> Array:
    """At each point, the best of `start` and of `count` candidates. They may have a last axis of controls."""

    def visit(k: int, best: tuple[Array, Array]) -> tuple[Array, Array]:
        value = objective(trial := candidate(k))
        is_better = jnp.expand_dims(value < best[1], tuple(range(value.ndim, start.ndim)))
        return jnp.where(is_better, trial, best[0]), jnp.fmin(value, best[1])

    return jax.lax.fori_loop(0, count, visit, (start, objective(start)))[0]


def _root(slope: Function, low: Array, high: Array, guess: Array, inside: Array) -> Array:
    """Where a rising `slope` crosses 0, or else the end nearest to that: Newton's method within a bracket.

    A step that leaves the bracket, or is not shorter than half the last, gives way to bisection, so that kinks do
    no harm. Where the slope is not defined, the root is taken to lie toward `inside`.
    """
    at_low = slope(low) > 0
    at_high = slope(high) < 0
    first = jnp.where(at_low, low, jnp.where(at_high, high, guess))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, point, low, high, last = state
        value, rise = jax.jvp(slope, (point,), (jnp.ones_like(point),))
        direction = jnp.where(jnp.isnan(value), point - inside, value)
        low, high = jnp.where(direction <= 0, point, low), jnp.where(direction >= 0, point, high)
        newton = point - value / rise
        trusted = jnp.isfinite(rise) & (newton >= low) & (newton <= high) & (2 * jnp.abs(newton - point) <= last)
        moved = jnp.where(last > 0, jnp.where(trusted, newton, (low + high) / 2), point)
        step = jnp.abs(moved - point)
        return count + 1, moved, low, high, jnp.where(step > _PRECISION * (jnp.abs(point) + _LINEAR_WITHIN), step, 0.0)

    state: tuple[Array, ...] = jnp.array(0), first, low, high, jnp.where(at_low | at_high, 0.0, 2 * (high - low))
    return jax.lax.while_loop(lambda state: (state[0] < _MAX_STEPS) & (state[-1] > 0).any(), advance, state)[1]
