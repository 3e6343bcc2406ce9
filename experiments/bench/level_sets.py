"""The car, Air3D and the car with a speed in hj-reachability, in its own single precision.

As a script, `level_sets.py NAME ORDER NODES` is a user's whole run: it solves and saves u(0).
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np


class Car(hj.ControlAndDisturbanceAffineDynamics):
    """With a fourth state, that is its speed, and a second control changes it."""

    def __init__(self, bounds: list[float]) -> None:
        still = hj.sets.Box(jnp.zeros(1), jnp.zeros(1))
        super().__init__("min", "max", hj.sets.Box(-jnp.array(bounds), jnp.array(bounds)), still)

    def open_loop_dynamics(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
        speed = state[3] if len(state) > 3 else 1.0
        return jnp.array([speed * jnp.cos(state[2]), speed * jnp.sin(state[2]), *[0.0] * (len(state) - 2)])

    def control_jacobian(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
        return jnp.eye(len(state))[:, 2:]

    def disturbance_jacobian(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
        return jnp.zeros((len(state), 1))


class Case(NamedTuple):
    """The third axis is the heading. The terminal cost is norm(x, y) - `radius`; with one, so is stopping's."""

    dynamics: hj.Dynamics
    low: list[float]
    high: list[float]
    horizon: float
    radius: float = 0.0


CASES = {
    "car": Case(Car([1.0]), [-3, -3, 0], [3, 3, 2 * np.pi], 1.0),
    "air3d": Case(hj.systems.Air3d(), [-6, -10, 0], [20, 10, 2 * np.pi], 2.8, 5.0),
    "car_with_speed": Case(Car([1.0, 0.5]), [-3, -3, 0, 0.5], [3, 3, 2 * np.pi, 1.5], 1.0),
}


def solver(name: str, order: str, count: int) -> Callable[[], np.ndarray]:
    """It gives u(0) on `count` nodes an axis, and is compiled by its first call."""
    case = CASES[name]
    box = hj.sets.Box(np.array(case.low), np.array(case.high))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (count,) * len(case.low), periodic_dims=2)
    tube = {"hamiltonian_postprocessor": hj.solver.backwards_reachable_tube} if case.radius else {}
    settings = hj.SolverSettings.with_accuracy(order, **tube)
    last = jnp.linalg.norm(grid.states[..., :2], axis=-1) - case.radius
    return lambda: np.asarray(hj.step(settings, case.dynamics, grid, 0.0, last, -case.horizon, progress_bar=False))


if __name__ == "__main__":
    np.save("u.npy", solver(sys.argv[1], sys.argv[2], int(sys.argv[3]))())
