"""The car of configs/car.yaml: its exact value, and its solution by hj-reachability."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from bench.measure import side_by_side, timed

REACH = 3.0
# hj-reachability's names of its orders 2, 3 and 5, and the nodes along each axis that are tried with each.
ORDERS, NODES = ("medium", "high", "very_high"), (24, 28, 32, 36, 40, 46, 52, 60, 68, 78, 90, 104, 120)
PLACES = np.random.default_rng(0).uniform([-REACH, -REACH, 0], [REACH, REACH, 2 * np.pi], (20_000, 3))


@cache
def _exact() -> np.ndarray:
    """u(0) at PLACES. A full turn followed by any steady one takes the car wherever it can be at time 1."""
    switch, rate = np.meshgrid(np.linspace(0, 1, 601), np.linspace(-1, 1, 201))
    rest = 1 - switch
    ends = -1j * (np.exp(1j * switch) - 1)
    ends += np.exp(1j * (switch + rate * rest / 2)) * rest * np.sinc(rate * rest / (2 * np.pi))
    origin = -(PLACES[:, 0] + 1j * PLACES[:, 1]) * np.exp(-1j * PLACES[:, 2])
    ends = np.append(ends, ends.conj())
    return KDTree(np.column_stack([ends.real, ends.imag])).query(np.column_stack([origin.real, origin.imag]))[0]


def error_of(values: np.ndarray) -> float:
    """The relative L2 error of u(0) at PLACES."""
    return float(np.linalg.norm(values - _exact()) / np.linalg.norm(_exact()))


def _peer(order: str, count: int) -> tuple[Callable[[], object], float]:
    """A compiled solve, in the peer's own single precision, and its error."""
    import hj_reachability as hj
    import jax.numpy as jnp

    class Car(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
            return jnp.array([jnp.cos(state[2]), jnp.sin(state[2]), 0.0])

        def control_jacobian(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
            return jnp.array([[0.0], [0.0], [1.0]])

        def disturbance_jacobian(self, state: jnp.ndarray, time: float) -> jnp.ndarray:
            return jnp.zeros((3, 1))

    car = Car("min", "max", hj.sets.Box(-jnp.ones(1), jnp.ones(1)), hj.sets.Box(jnp.zeros(1), jnp.zeros(1)))
    box = hj.sets.Box(np.array([-REACH, -REACH, 0]), np.array([REACH, REACH, 2 * np.pi]))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (count,) * 3, periodic_dims=2)
    settings, last = hj.SolverSettings.with_accuracy(order), jnp.linalg.norm(grid.states[..., :2], axis=-1)

    def solve() -> np.ndarray:
        return np.asarray(hj.step(settings, car, grid, 0.0, last, -1.0, progress_bar=False))

    nodes = [np.linspace(-REACH, REACH, count)] * 2 + [np.linspace(0, 2 * np.pi, count + 1)]
    return solve, error_of(RegularGridInterpolator(nodes, np.pad(solve(), [(0, 0), (0, 0), (0, 1)], "wrap"))(PLACES))


def best_peer(error: float) -> tuple[float, str]:
    """The seconds of the quickest order and grid that are as accurate as `error`, and a name for them."""
    found = []
    for order in ORDERS:
        for count in NODES:
            solve, reached = _peer(order, count)
            if reached <= error:
                (seconds,) = side_by_side([lambda solve=solve: timed(solve)], rounds=3)
                found.append((seconds, f"`{order}` on {count} nodes an axis, u to {reached:.1e}"))
                break
    return min(found)
