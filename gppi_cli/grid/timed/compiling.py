"""The sweeps as compiled code, which is kept for later grids, and for the many solves of a fit."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gppi_cli.grid.timed.padding import Capacity
from gppi_cli.grid.timed.sweeps import Crowd, Effort, Setting, Sweeps
from gppi_cli.numerics.axes import Array, ByDimension
from gppi_cli.numerics.compiled import compiled

# The latest compiled functions, and the capacities of their sweeps. Each has its most recently used entry last.
_COMPILED: dict[tuple[object, ...], Any] = {}
_CAPACITIES: dict[tuple[object, ...], list[Capacity]] = {}
_KEPT = 12
# With fewer cells times steps than this, hasty compilation saves more time than all sweeps lose by it.
_BRIEF = 3e6
# The same by dimension in a game, which makes many sweeps.
_BRIEF_GAME = ByDimension({1: 2e6, 2: 4e5})


def _recalled(cache: dict[tuple[object, ...], Any], key: tuple[object, ...], make: Callable[[], Any]) -> Any:
    """The entry of a cache, which is made if there is none. The least recently used one is dropped for it."""
    cache[key] = cache.pop(key) if key in cache else make()
    for stale in list(cache)[:-_KEPT]:
        del cache[stale]
    return cache[key]


def call(sweeps: Sweeps, name: str, setting: Setting, *others: Any) -> Any:
    """One of the functions of `Sweeps`, which is compiled on first use."""
    problem = sweeps.problem
    leaves, structure = jax.tree.flatten((setting, others))
    key = name, sweeps.signature, structure, tuple(map(np.shape, leaves))
    values = math.prod(setting.geometries[0].free.shape) * len(setting.times)
    hasty = values < (_BRIEF_GAME[len(problem.space)] if problem.crowd else _BRIEF) and not problem.is_fitted
    executable = _recalled(_COMPILED, key, lambda: compiled(getattr(sweeps, name), setting, *others, hasty=hasty))
    return executable(setting, *others)


def _capacity_for(sweeps: Sweeps, taken: Capacity) -> Capacity:
    """One that has been used and is large enough, or else a new one."""
    capacities: list[Capacity] = _recalled(_CAPACITIES, sweeps.signature, list)
    for capacity in capacities:
        if capacity.holds(taken, sweeps.problem.space):
            return capacity
    # A fit stays on a coarse grid for so many sweeps that capacity to spare would cost more than it saves.
    capacity = taken if sweeps.problem.is_fitted else taken.widened(sweeps.problem.space)
    if capacity != taken:
        capacities.append(capacity)
    return capacity


def backward(sweeps: Sweeps, setting: Setting, crowd: Crowd) -> tuple[Array, Effort]:
    """`Sweeps.backward`, on padded arrays."""
    taken = Capacity.taken_by(setting)
    capacity = _capacity_for(sweeps, taken)
    u, effort = call(sweeps, "backward", capacity.setting(setting), capacity.crowd(crowd))
    return taken.cut(u), effort


def forward(
    sweeps: Sweeps, setting: Setting, crowd: Crowd, u: Array, initial: Array
) -> tuple[Array, Crowd, Array, Effort]:
    """`Sweeps.forward`, on padded arrays."""
    taken = Capacity.taken_by(setting)
    capacity = _capacity_for(sweeps, taken)
    given = (
        capacity.setting(setting),
        capacity.crowd(crowd),
        capacity.in_time(capacity.fields(u)),
        capacity.fields(initial),
    )
    masses, tallies, outflows, effort = call(sweeps, "forward", *given)
    tallies = {name: taken.cut(values, values.ndim > 1) for name, values in tallies.items()}
    return taken.cut(masses), tallies, outflows[: taken.times - 1], effort
