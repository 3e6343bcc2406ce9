"""An agent's functions and their derivatives at any number of points, compiled once, for numpy code.

Shapes: `points` (count, axes), `actions` (count, controls), `crowd` (count, variables of the crowd), and
`derivatives` (count, dimension) for the gradient of u, followed by each u_ii if `orders` has 2.
An action ends in any derivatives of u that a planner's tolls read, so that they are frozen with it.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gppi_cli.model.agent import Agent, agent_of
from gppi_cli.model.controls.line_search import FAR
from gppi_cli.model.crowd import derivative_name
from gppi_cli.model.formulas.formula import ZERO
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Noise
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.compiled import Pointwise

# The relative step of central differences, which balances their truncation against rounding.
_DIFFERENCE = 1e-5
# For that step, a variable of the crowd counts as at least _LEAST_CROWD, and a slope as _LEAST_SLOPE of the largest.
_LEAST_CROWD = 1e-12
_LEAST_SLOPE = 1e-3
# Gauss-Newton steps toward a wanted drift, each of which goes at most this share of the way to an interval's end.
_DRIFT_STEPS = 12
_TOWARD_END = 0.5


def agent_functions(problem: Problem) -> list["AgentFunctions"]:
    """One for each population."""
    agents = [agent_of(problem, index) for index in range(len(problem.populations))]
    lifted = [_without_plain_noise(agent).with_inputs() for agent in agents]
    return [_shared(agent).given(jax.tree.map(np.float64, inputs)) for agent, inputs in lifted]


def _without_plain_noise(agent: Agent) -> Agent:
    """A viscosity of time alone is not asked of these functions, so that a sweep over it compiles only once."""
    population = agent.population
    none = Noise((ZERO,) * len(agent.space))
    if not population.has_plain_noise:
        return agent
    terms = tuple(none if isinstance(term, Noise) else term for term in population.terms)
    return replace(agent, population=replace(population, terms=terms))


@dataclass(frozen=True)
class Dynamics:
    """`values` (count, outputs), and their `jacobian` (count, outputs, inputs) by [action, crowd]."""

    values: Array
    jacobian: Array


class AgentFunctions:
    """`drift`, `viscosity`, `running` and `integrand` say which outputs of `dynamics` are which.

    The running cost is control_cost + coupling. A viscosity of time alone has no outputs. The model's tunable
    numbers and tables are `inputs`, so that the iterates of a fit share the compiled code.
    """

    def __init__(self, agent: Agent) -> None:
        self.model = agent
        self.dimension = len(agent.space)
        self.running = self.dimension * (1 if agent.population.has_plain_noise else 2)
        self.drift = range(self.dimension)
        self.viscosity = range(self.dimension, self.running)
        self.integrand = {name: self.running + 1 + i for i, (name, _) in enumerate(agent.averaged)}
        self.orders = sorted({*agent.population.derivative_orders, *(order for _, order in agent.derivatives)})
        self.width = len(agent.population.controls) + len(agent.derivatives)
        self.inputs: dict[str, Any] = {}
        self._best = self._compiled(lambda one: one._best_action)
        self._dynamics = self._compiled(lambda one: jax.vmap(one._dynamics_with_jacobian))
        self._terminal = self._compiled(lambda one: jax.vmap(one._terminal_with_gradient))

    def given(self, inputs: dict[str, Any]) -> Self:
        other = copy(self)
        other.inputs = inputs
        return other

    def _compiled(self, method: Callable[[Self], Callable[..., Any]]) -> Pointwise:
        return Pointwise(lambda *arguments: method(self.given(arguments[-1]))(*arguments[:-1]))

    def best_action(self, points: Array, derivatives: Array, crowd: Array) -> Array:
        """NaN where there is no finite optimum."""
        actions = self._best(points, derivatives, crowd, shared=self.inputs)
        return np.where(np.abs(actions) < FAR / 2, actions, np.nan)

    def dynamics(self, points: Array, actions: Array, crowd: Array) -> Dynamics:
        result = self._dynamics(points, actions, crowd, shared=self.inputs)
        return Dynamics(result[:, :, 0], _finite_part(result[:, :, 1:]))

    def terminal_cost(self, points: Array, crowd: Array) -> tuple[Array, Array]:
        """The terminal cost (count,), and its gradient by the crowd."""
        formula = self.model.population.terminal_cost
        if not formula.names & set(self.model.crowd):
            return formula(self._values(points, crowd)) + np.zeros(len(points)), np.zeros_like(crowd)
        result = self._terminal(points, crowd, shared=self.inputs)
        return result[:, 0], _finite_part(result[:, 1:])

    def controls(self, points: Array, derivatives: Array, crowd: Array) -> Array:
        """The optimal controls."""
        population = self.model.population
        best = self.best_action(points, derivatives, crowd)
        if population.hamiltonian:
            best = self.dynamics(points, best, crowd).values[:, self.drift]
        return population.controls.nearest(best[:, : len(population.controls)])

    def sensitivity(self, points: Array, derivatives: Array, crowd: Array) -> Array:
        """The Jacobian (count, controls, inputs) of the best action by [derivatives, crowd].

        Central differences, since at a kink or a bound the first-order condition has no derivative to invert.
        """
        inputs = np.concatenate([derivatives, crowd], axis=1)
        own = derivatives.shape[1]
        steps = _DIFFERENCE * (np.abs(inputs) + _LEAST_CROWD)
        for first in range(0, own, self.dimension):
            order = slice(first, first + self.dimension)
            largest = np.abs(inputs[:, order]).max() or 1.0
            # A named control may be as singular as 1 / sqrt(slope), so that a step must not cross 0.
            local = np.abs(inputs[:, order]) + _LEAST_SLOPE * largest
            steps[:, order] = _DIFFERENCE * (local if self.model.population.controls.named else largest)
        count = inputs.shape[1] if self.model.choice_sees_crowd else own
        shifts = steps * np.eye(inputs.shape[1])[:count, None, :]
        moved = np.concatenate([inputs + shifts, inputs - shifts]).reshape(-1, inputs.shape[1])
        actions = self.best_action(np.tile(points, (2 * count, 1)), *np.hsplit(moved, [own]))
        ahead, behind = actions.reshape(2, count, len(points), -1)
        jacobian = np.zeros((len(points), actions.shape[1], inputs.shape[1]))
        jacobian[:, :, :count] = (ahead - behind).transpose(1, 2, 0) / (2 * steps[:, None, :count])
        return _finite_part(jacobian)

    def first_action(self, points: Array, crowd: Array, wanted: Array | None) -> Array:
        """A policy to start from: one whose drift is near `wanted` if that is given, and otherwise rest.

        Where a flat u has no best control, as for consumption at the cost 1/c, the value of resting may be flat
        too. Agents then start by staying where they are, which is to consume their income.
        """
        population = self.model.population
        if wanted is None and population.controls.named:
            flat = np.zeros((len(points), self.dimension * len(self.orders)))
            if not np.isfinite(self.best_action(points, flat, crowd)).all():
                wanted = flat[:, : self.dimension]
        if wanted is None:
            return self._at_rest(len(points))
        return self._toward_drift(points, crowd, wanted)

    def _at_rest(self, count: int) -> Array:
        return np.tile([*self.model.population.controls.rest, *(0.0 for _ in self.model.derivatives)], (count, 1))

    def _toward_drift(self, points: Array, crowd: Array, wanted: Array) -> Array:
        controls = self.model.population.controls
        low, high = controls.limits
        if controls.bound:
            low, high = (np.full(len(controls), side * controls.bound / len(controls) ** 0.5) for side in (-1, 1))
        actions = self._at_rest(len(points))
        chosen = actions[:, : len(controls)]
        for _ in range(_DRIFT_STEPS):
            dynamics = self.dynamics(points, actions, crowd)
            gain = np.linalg.pinv(dynamics.jacobian[:, self.drift, : len(controls)])
            step = np.einsum("pcd,pd->pc", gain, np.nan_to_num(wanted - dynamics.values[:, self.drift]))
            chosen += np.clip(step, _TOWARD_END * (low - chosen), _TOWARD_END * (high - chosen))
        return actions

    def _values(self, points: Any, crowd: Any) -> dict[str, Any]:
        values = self.inputs | {name: points[..., i] for i, name in enumerate(self.model.axes)}
        return values | {name: crowd[..., i] for i, name in enumerate(self.model.crowd)}

    def _best_action(self, points: Any, derivatives: Any, crowd: Any) -> Any:
        parts = list(derivatives.T)
        best = self.model.best(self._values(points, crowd), parts[: self.dimension], parts[self.dimension :])
        tolled = [parts[(order - 1) * self.dimension + i] for i, order in self.model.derivatives]
        return jnp.stack(best + tolled, axis=1)

    def _dynamics_with_jacobian(self, point: Any, action: Any, crowd: Any) -> Any:
        agent = self.model

        def outputs(inputs: Any) -> tuple[Any, Any]:
            count = len(agent.population.controls)
            values = self._values(point, inputs[self.width :])
            chosen = list(inputs[:count])
            names = [derivative_name(agent.space[i], order) for i, order in agent.derivatives]
            values |= dict(zip(names, inputs[count : self.width], strict=True))
            motion = agent.motion(values, chosen)
            running = motion.cost + agent.coupling(values, chosen)
            viscosity = motion.viscosity[: len(self.viscosity)]
            stacked = jnp.stack([*motion.drift, *viscosity, running, *agent.integrands(values, chosen)])
            return stacked, stacked

        jacobian, stacked = jax.jacfwd(outputs, has_aux=True)(jnp.concatenate([action, crowd]))
        return jnp.concatenate([stacked[:, None], jacobian], axis=1)

    def _terminal_with_gradient(self, point: Any, crowd: Any) -> Any:
        def cost(crowd: Any) -> Any:
            return self.model.evaluate(self.model.population.terminal_cost, self._values(point, crowd))

        return jnp.append(*jax.value_and_grad(cost)(crowd))


_shared = lru_cache(maxsize=32)(AgentFunctions)


def _finite_part(jacobian: Array) -> Array:
    """An infinite slope, as at a cusp, only steers a Newton step, and step control checks where that leads."""
    return np.where(np.isfinite(jacobian), jacobian, 0.0)
