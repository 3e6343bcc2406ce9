"""The equation -u_t = Hamiltonian + viscosity u_ii + cost - discount u on one chunk of nodes, as compiled JAX.

Whatever in the formulas depends on the place alone is worked out beforehand, and read from tables.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gppi_cli.grid.weno.hamiltonian import Choice, Hamiltonian
from gppi_cli.grid.weno.layout import GHOSTS
from gppi_cli.model.agent import Agent, agent_of
from gppi_cli.model.formulas.formula import ZERO, Formula, Node, hoisted
from gppi_cli.model.problem import Problem


class Chunk(NamedTuple):
    """`inverse_gaps` are windows, by axis. The `tables` are those of the formulas, and then 1 / the cells' widths."""

    inverse_gaps: list[Any]
    tables: Any
    strides: Any


class Clock(NamedTuple):
    """The numbers of a stage: an Euler `step` back from `time`, which is mixed by `weight` with the u before it.

    The mixture holds at the time `reached`. What is stepped is u less the value of paying `flat_cost`, which is then
    `flat_value`, so that a large constant in a cost leaves no error.
    """

    time: Any
    step: Any
    weight: Any
    reached: Any
    flat_cost: Any
    flat_value: Any


@dataclass(frozen=True)
class Stage:
    """The formulas of `agent` read the tables by `names`. `length` is that of a chunk."""

    agent: Agent
    names: tuple[str, ...]
    length: int

    @cached_property
    def executables(self) -> dict[tuple[object, ...], Any]:
        """Its methods as they have been compiled, by name, precision and the length of a window."""
        return {}

    def _shifted(self, window: Array, strides: Array, axis: int = 0, nodes: int = 0) -> Array:
        first = GHOSTS * strides[0] + nodes * strides[axis]
        return jax.lax.dynamic_slice(window, [first], [self.length], allow_negative_indices=False)

    def _differences(self, u: Array, chunk: Chunk, axis: int) -> list[Array]:
        values = [self._shifted(u, chunk.strides, axis, k) for k in range(-GHOSTS, GHOSTS + 1)]
        gaps = [self._shifted(chunk.inverse_gaps[axis], chunk.strides, axis, k) for k in range(-GHOSTS, GHOSTS)]
        return [(after - before) * gap for before, after, gap in zip(values, values[1:], gaps, strict=False)]

    def _values(self, chunk: Chunk, time: Array) -> dict[str, Array]:
        return {name: chunk.tables[k] for k, name in enumerate(self.names)} | {"t": time}

    def _hamiltonian(self, u: Array, chunk: Chunk, numbers: Array) -> Hamiltonian:
        differences = [self._differences(u, chunk, axis) for axis in range(len(self.agent.space))]
        return Hamiltonian(self.agent, self._values(chunk, numbers[0]), differences, numbers[-len(differences) :])

    def _conductances(self, chunk: Chunk, time: Array) -> dict[int, Array]:
        """The viscosity over the cell's width, along the axes that have any."""
        noisy = [(axis, part) for axis, part in enumerate(self.agent.population.viscosity) if part.tree != 0.0]
        return {i: part(self._values(chunk, time), jnp) * chunk.tables[len(self.names) + i] for i, part in noisy}

    def advanced(self, u: Array, before: Array, chunk: Chunk, numbers: Array) -> Array:
        """One stage of a Runge-Kutta step. `u` and `before` are windows.

        `numbers` are those of a `Clock`, and then the unit of `weno5` along each axis.
        """
        one = self.agent.population
        clock = Clock(*numbers[: len(Clock._fields)])
        hamiltonian = self._hamiltonian(u, chunk, numbers)
        here = self._shifted(u, chunk.strides)
        rate = sum(choice.value for choice in hamiltonian.choices()) - one.discount * here
        rate += (one.cost or ZERO)(hamiltonian.values, jnp) - clock.flat_cost
        for axis, conductance in self._conductances(chunk, clock.time).items():
            rate += conductance * (hamiltonian.differences[axis][GHOSTS] - hamiltonian.differences[axis][GHOSTS - 1])
        mixed = (1 - clock.weight) * self._shifted(before, chunk.strides) + clock.weight * (here + clock.step * rate)
        if not (one.may_stop or one.target):
            return mixed
        least, most = one.limits(self._values(chunk, clock.reached), jnp)
        return jnp.clip(mixed, least - clock.flat_value, most - clock.flat_value)

    def policy(self, u: Array, chunk: Chunk, numbers: Array) -> list[Array]:
        """The cells that drift and noise may cross in a unit of time, and then each of the best controls.

        `numbers` are the time and the units.
        """
        choices: list[Choice] = self._hamiltonian(u, chunk, numbers).choices()
        inverse_widths = chunk.tables[len(self.names) :]
        pace = sum(speed * inverse_widths[axis] for choice in choices for axis, speed in choice.speeds.items())
        pace += sum(2 * part * inverse_widths[axis] for axis, part in self._conductances(chunk, numbers[0]).items())
        chosen = dict(enumerate(self.agent.population.controls.rest))
        chosen |= {i: value for choice in choices for i, value in choice.controls.items()}
        return [jnp.broadcast_to(part, self.length) for part in (pace, *chosen.values())]


_shared = lru_cache(maxsize=16)(Stage)


def stage_of(problem: Problem, length: int) -> tuple[Stage, list[Node]]:
    """With the tree of each of its tables. Problems that differ only in those share a stage and its compiled code."""
    one = problem.populations[0]
    space = {axis.name for axis in problem.space}
    tables: dict[Node, str] = {}

    def hoist(formula: Formula) -> Formula:
        return Formula("", hoisted(formula.tree, space, tables))

    changed: dict[str, Any] = {key: getattr(one, key) for key in ("control_cost", "hamiltonian", "cost")}
    changed = {key: formula and hoist(formula) for key, formula in changed.items()}
    changed |= {"terms": tuple(term.mapped(hoist) for term in one.terms), "terminal_cost": ZERO}
    agent = agent_of(problem, 0)
    agent = replace(agent, population=replace(agent.population, **changed))
    return _shared(agent, tuple(tables.values()), length), list(tables)
