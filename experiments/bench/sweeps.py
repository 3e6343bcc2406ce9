"""One compiled sweep of the grid engine, and the least that a step on the same cells could do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bench.measure import spec_of
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.grid.timed.sweeps import Sweeps
from gppi_cli.numerics.compiled import compiled


@dataclass(frozen=True)
class Sweep:
    """`memory` is the bytes of its inputs, its output and its temporaries, as the compiler lays them out."""

    run: Callable[[], object]
    steps: int
    updates: int
    memory: int
    method: str


def sweep_of(name: str, cells: Sequence[int], steps: int) -> Sweep:
    """Of u, backward, under an even crowd."""
    level = TimedGrid(make_cells(spec_of(name).problem, cells, steps))
    arguments = level.setting(1.0), level.first_crowd(lambda *_: None)
    run = partial(level.call, "backward", *arguments)
    effort = run()[1]
    with jax.enable_x64(True):
        sizes = (
            jax.jit(Sweeps(level.problem, level.schemes, level.implicit).backward)
            .lower(*arguments)
            .compile()
            .memory_analysis()
        )
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    method = "implicit" if level.implicit else f"{effort.stages / effort.steps:.0f} explicit stages a step"
    return Sweep(run, int(effort.steps), int(effort.steps) * level.cells.size, memory, method)


def bare_stencil(cells: Sequence[int], steps: int) -> Callable[[], object]:
    """Euler steps of the heat equation, with a constant coefficient and in double precision, keeping only the last."""

    def step(_: int, u: jax.Array) -> jax.Array:
        return u + 0.1 * sum(jnp.roll(u, 1, axis) + jnp.roll(u, -1, axis) - 2 * u for axis in range(u.ndim))

    first = np.random.default_rng(0).random(cells)
    return partial(compiled(lambda u: jax.lax.fori_loop(0, steps, step, u), first), first)
