"""The agent's problem at single points: the best action, and what an action does and costs.

An action is the control q. Where a Hamiltonian is given it is instead the costate r at which H is
linearised, which moves the agent by -H_p(r) at the cost r.H_p(r) - H(r): no Legendre transform is needed.

Shapes: `points` (count, axes), `actions` and `gradient` (count, dimension), and `crowd`
(count, len(problem.crowd)) for m and its convolutions.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gppi_cli.model import optimum
from gppi_cli.model.compiled import Pointwise
from gppi_cli.model.domain import Array, coordinates
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem


def control_for(problem: Problem) -> "Control":
    """The control model, shared by all problems that differ only in what it does not read."""
    unread = Formula("", 0.0)
    return _control(replace(problem, viscosity=unread, cost=unread, initial_density=unread, cost_is_timed=False))


class Control:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.dimension = len(problem.space)
        moving = (problem.hamiltonian,) if problem.hamiltonian else problem.drift
        choosing = (*moving, problem.control_cost)
        self.drift_sees_crowd = any(formula.names & set(problem.crowd) for formula in moving)
        self.choice_sees_crowd = any(formula.names & set(problem.crowd) for formula in choosing)
        # m^3.5 is defined at 0 but not below it, where a truncated series dips in a region that is empty.
        self.floors_density = not self._finite_at(-0.01) and self._finite_at(0.0)
        self.best_action = Pointwise(self._best_action)
        self._dynamics = Pointwise(jax.vmap(self._dynamics_with_jacobian))
        self._terminal = Pointwise(jax.vmap(self._terminal_with_gradient))

    def dynamics(self, points: Array, actions: Array, crowd: Array) -> tuple[Array, Array]:
        """[drift, control_cost + coupling] (count, dimension + 1), and its Jacobian by [action, crowd]."""
        result = self._dynamics(points, actions, crowd)
        return result[:, :, 0], _finite_part(result[:, :, 1:])

    def terminal_cost(self, points: Array, crowd: Array) -> tuple[Array, Array]:
        """The terminal cost (count,), and its gradient by the crowd."""
        problem = self.problem
        if not problem.terminal_cost.names & set(problem.crowd):
            return problem.terminal_cost.at(problem.axes, points), np.zeros_like(crowd)
        result = self._terminal(points, crowd)
        return result[:, 0], _finite_part(result[:, 1:])

    def controls(self, points: Array, gradient: Array, crowd: Array) -> Array:
        """The optimal q."""
        q = self.best_action(points, gradient, crowd)
        if self.problem.hamiltonian:
            q = self.dynamics(points, q, crowd)[0][:, :-1]
        if bound := self.problem.control_bound:
            q = q * np.minimum(1, bound * (1 - 1e-15) / np.maximum(np.linalg.norm(q, axis=1, keepdims=True), 1e-300))
        return q

    def sensitivity(self, points: Array, gradient: Array, crowd: Array) -> Array:
        """The Jacobian (count, dimension, inputs) of the best action by [gradient, crowd].

        Central differences, since at a kink or a bound the first-order condition has no derivative to invert.
        """
        inputs = np.concatenate([gradient, crowd], axis=1)
        steps = 1e-5 * (np.abs(inputs) + 1e-12)
        steps[:, : self.dimension] = 1e-5 * (np.abs(gradient).max() or 1.0)
        count = inputs.shape[1] if self.choice_sees_crowd else self.dimension
        shifts = steps * np.eye(inputs.shape[1])[:count, None, :]
        moved = np.concatenate([inputs + shifts, inputs - shifts]).reshape(-1, inputs.shape[1])
        actions = self.best_action(np.tile(points, (2 * count, 1)), *np.hsplit(moved, [self.dimension]))
        ahead, behind = actions.reshape(2, count, len(points), self.dimension)
        jacobian = np.zeros((len(points), self.dimension, inputs.shape[1]))
        jacobian[:, :, :count] = (ahead - behind).transpose(1, 2, 0) / (2 * steps[:, None, :count])
        return _finite_part(jacobian)

    def _finite_at(self, density: float) -> bool:
        problem = self.problem
        values: dict[str, Any] = {axis.name: np.float64(axis.low + 0.37 * axis.length) for axis in problem.axes}
        values |= dict.fromkeys(problem.crowd, np.float64(1 / problem.volume))
        values["m"] = np.float64(density / problem.volume)
        vector = np.full(self.dimension, problem.rest or min(0.1, 0.1 * (problem.control_bound or 1)))
        values |= problem.vector("q", vector) | problem.vector("p", vector)
        formulas = (*problem.drift, problem.control_cost, problem.hamiltonian, problem.coupling, problem.terminal_cost)
        return all(np.isfinite(formula(values)) for formula in formulas if formula)

    def _variables(self, points: Any, crowd: Any) -> dict[str, Any]:
        values = coordinates(self.problem.axes, points)
        values |= {name: crowd[..., i] for i, name in enumerate(self.problem.crowd)}
        if self.floors_density:
            values["m"] = jnp.maximum(values["m"], 1e-12 / self.problem.volume)
        return values

    def _hamiltonian(self, values: dict[str, Any], costate: Any) -> Any:
        assert self.problem.hamiltonian
        return self.problem.hamiltonian(values | self.problem.vector("p", costate), jnp) + 0 * costate[..., 0]

    def _motion(self, values: dict[str, Any], action: Any) -> tuple[Any, Any]:
        """The drift (..., dimension) and the control cost (...)."""
        problem = self.problem
        if problem.hamiltonian:
            slope = jax.grad(lambda r: self._hamiltonian(values, r).sum())(action)
            return -slope, jnp.sum(action * slope, axis=-1) - self._hamiltonian(values, action)
        values = values | problem.vector("q", action)
        shape = action.shape[:-1]
        drift = jnp.stack([jnp.broadcast_to(part(values, jnp), shape) for part in problem.drift], axis=-1)
        return drift, jnp.broadcast_to(problem.control_cost(values, jnp), shape)

    def _best_action(self, points: Any, gradient: Any, crowd: Any) -> Any:
        """argmin of gradient.drift + control_cost over |q| <= control_bound."""
        problem, values, bound = self.problem, self._variables(points, crowd), self.problem.control_bound
        if problem.hamiltonian:
            return gradient if bound is None else self._bounded_costate(values, gradient, bound)

        def objective(q: Any) -> Any:
            drift, cost = self._motion(values, q)
            return jnp.sum(gradient * drift, axis=1) + cost

        if problem.closed_form:
            return optimum.quadratic_minimum(objective, jnp.zeros_like(gradient), bound)
        return optimum.general_minimum(objective, jnp.full_like(gradient, problem.rest), bound, problem.affine)

    def _bounded_costate(self, values: dict[str, Any], gradient: Any, bound: float) -> Any:
        """Bounding |q| turns H(p) into min over r of H(r) + bound |p - r|; this is that r."""

        def objective(r: Any) -> Any:
            return self._hamiltonian(values, r) + bound * jnp.sqrt(jnp.sum((gradient - r) ** 2, axis=1) + 1e-300)

        speed = jnp.linalg.norm(self._motion(values, gradient)[0], axis=1, keepdims=True)
        return jnp.where(speed <= bound, gradient, optimum.general_minimum(objective, gradient, None, True))

    def _dynamics_with_jacobian(self, point: Any, action: Any, crowd: Any) -> Any:
        def outputs(inputs: Any) -> tuple[Any, Any]:
            values = self._variables(point, inputs[self.dimension :])
            drift, cost = self._motion(values, inputs[: self.dimension])
            both = jnp.append(drift, cost + self.problem.coupling(values, jnp))
            return both, both

        jacobian, both = jax.jacfwd(outputs, has_aux=True)(jnp.concatenate([action, crowd]))
        return jnp.concatenate([both[:, None], jacobian], axis=1)

    def _terminal_with_gradient(self, point: Any, crowd: Any) -> Any:
        value, gradient = jax.value_and_grad(lambda c: self.problem.terminal_cost(self._variables(point, c), jnp))(
            crowd
        )
        return jnp.append(value, gradient)


_control = lru_cache(maxsize=32)(Control)


def _finite_part(jacobian: Array) -> Array:
    """An infinite slope, as at a cusp, only steers a Newton step, and step control checks where that leads."""
    return np.where(np.isfinite(jacobian), jacobian, 0.0)
