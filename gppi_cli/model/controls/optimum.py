"""The best controls at many points at once, by the quickest method that their structure allows.

An action is a list with one array for each control, all of one shape.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gppi_cli.model.controls.control import Control, Controls, Search
from gppi_cli.model.controls.ellipsoid import general_minimum
from gppi_cli.model.controls.line_search import Function, line_minimum, slope_of

Action = list[Array]
Objective = Callable[[Action], Array]

# Controls that interact are found in turn until none moves by this share, which gains a fixed factor each cycle.
_SETTLED = 1e-12
_MAX_CYCLES = 2000


def best_action(objective: Objective, controls: Controls, shape: tuple[int, ...]) -> Action:
    """The minimiser, with the opponent's reply. One with no finite optimum is NaN, or as large as `line_search.FAR`."""
    if controls.opponent:
        return _minimax(objective, controls, shape)
    return _SEARCHES[controls.search](objective, controls, [jnp.full(shape, rest) for rest in controls.rest])


def _minimax(objective: Objective, controls: Controls, shape: tuple[int, ...]) -> Action:
    """The least, over the agent's own controls, of the greatest over the opponent's.

    The slope of that greatest value is the objective's at the reply (Danskin, 1966), so no search is differentiated.
    """

    def reply(own: Action) -> Action:
        own = jax.lax.stop_gradient(own)
        return best_action(lambda theirs: -objective(own + theirs), controls.opponent, shape)

    if controls.follows:
        best = best_action(lambda own: objective(own + reply(own)), controls.own, shape)
        return best + reply(best)
    at_rest = [jnp.full(shape, rest) for rest in controls.rest]
    count = len(controls.own)
    return best_action(lambda own: objective(own + at_rest[count:]), controls.own, shape) + reply(at_rest[:count])


def within_bound(action: Action, bound: float | None) -> Action:
    """The nearest action with |q| <= bound."""
    if bound is None:
        return action
    share = bound / jnp.maximum(jnp.sqrt(sum(part**2 for part in action)), bound)
    return [share * part for part in action]


def along(objective: Objective, action: Action, index: int) -> Function:
    """The objective as a function of one control."""
    return lambda value: objective([*action[:index], value, *action[index + 1 :]])


def gradient(objective: Objective, action: Action) -> Action:
    return [slope_of(along(objective, action, i))(part) for i, part in enumerate(action)]


def _vertex(objective: Objective, controls: Controls, start: Action) -> Action:
    """q = -Hessian^-1 gradient. Projecting it is exact for a bound, as the Hessian is then isotropic."""
    slopes, hessian_times = jax.linearize(lambda action: gradient(objective, action), start)
    units = [[jnp.full_like(part, i == j) for j, part in enumerate(start)] for i in range(len(start))]
    rows = [[*hessian_times(unit), -slope] for unit, slope in zip(units, slopes, strict=True)]
    return within_bound([part + step for part, step in zip(start, eliminated(rows), strict=True)], controls.bound)


def eliminated(rows: list[list[Any]]) -> list[Array]:
    """Solves small systems at many points at once, by Gauss-Jordan without pivoting. Each row ends in its target."""
    for i in range(len(rows)):
        pivot = [entry / rows[i][i] for entry in rows[i]]
        rows = [
            pivot if j == i else [entry - row[i] * known for entry, known in zip(row, pivot, strict=True)]
            for j, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def _radial(objective: Objective, controls: Controls, start: Action) -> Action:
    """The cost is even, so the odd part of the objective is the drift's, which points the way."""
    unit = min(1.0, controls.bound or 1.0) / 2
    slopes = [along(objective, start, i)(q - unit) - along(objective, start, i)(q + unit) for i, q in enumerate(start)]
    size = jnp.sqrt(sum(part**2 for part in slopes))
    direction = [part / jnp.where(size > 0, size, 1.0) for part in slopes]
    length = Control("length", 0.0, controls.bound or math.inf, shape=controls.members[0].shape)
    best = line_minimum(lambda r: objective([r * part for part in direction]), length, jnp.full_like(size, unit))
    return [best * part for part in direction]


def _separate(objective: Objective, controls: Controls, start: Action) -> Action:
    action = list(start)
    for i, control in enumerate(controls.members):
        if controls.bound:  # a ball has this search only in one dimension
            control = replace(control, low=-controls.bound, high=controls.bound)
        others = action if controls.search is Search.CYCLIC else start
        action[i] = line_minimum(along(objective, others, i), control, start[i])
    return action


def _cyclic(objective: Objective, controls: Controls, start: Action) -> Action:
    def cycle(state: tuple[Array, Action, Array]) -> tuple[Array, Action, Array]:
        count, before, _ = state
        after = _separate(objective, controls, before)
        moved = [jnp.abs(a - b) > _SETTLED * (1 + jnp.abs(a)) for a, b in zip(after, before, strict=True)]
        return count + 1, after, jnp.any(jnp.stack(moved))

    first = jnp.array(0), start, jnp.array(True)
    return jax.lax.while_loop(lambda state: (state[0] < _MAX_CYCLES) & state[2], cycle, first)[1]


def _general(objective: Objective, controls: Controls, start: Action) -> Action:
    shape = start[0].shape

    def unpacked(flat: Array) -> Action:
        return [column.reshape(shape) for column in flat.T]

    packed = jnp.stack([part.ravel() for part in start], axis=1)
    return unpacked(general_minimum(lambda flat: objective(unpacked(flat)).ravel(), packed, controls))


_SEARCHES = {
    Search.VERTEX: _vertex,
    Search.RADIAL: _radial,
    Search.SEPARATE: _separate,
    Search.CYCLIC: _cyclic,
    Search.GENERAL: _general,
}
