"""A plain physics-informed network (Raissi, Perdikaris and Karniadakis, 2019) for the ring with a horizon.

u = (T - t) N(t, x), which meets the terminal cost of 0, where N has three layers of tanh.
Adam lowers the mean square of the HJB residual at fresh even points of the box.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

WIDTH, LAYERS, BATCH = 64, 3, 256
# The learning rate falls from the first of these to the second over the time that is given.
RATES = 3e-3, 1e-4
_STEPS_PER_CALL = 20


def _u(layers: Any, point: Any, horizon: float) -> Any:
    hidden = point
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return (horizon - point[0]) * (hidden @ layers[-1][0] + layers[-1][1])[0]


def _residual(layers: Any, point: Any, horizon: float) -> Any:
    x, slopes = point[1:], jax.grad(_u, argnums=1)(layers, point, horizon)
    drift = 0.2 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x) + x - x**3
    return slopes[0] + slopes[1:] @ drift - slopes[1:] @ slopes[1:] / 2 + x @ x / 2


def trained(count: int, horizon: float, seconds: float) -> Callable[[np.ndarray], np.ndarray]:
    """u(0) at states (points, count), after so many seconds of training. Compilation is not counted."""
    sizes, random = [count + 1, *[WIDTH] * LAYERS, 1], np.random.default_rng(0)
    layers = [
        (jnp.array(random.normal(size=(a, b)) / a**0.5), jnp.zeros(b)) for a, b in zip(sizes, sizes[1:], strict=False)
    ]
    low, high = jnp.array([0.0] + [-1.0] * count), jnp.array([horizon] + [1.0] * count)

    def loss(layers: Any, step: Any) -> Any:
        points = jax.random.uniform(jax.random.key(step), (BATCH, count + 1), minval=low, maxval=high)
        return jnp.mean(jax.vmap(_residual, (None, 0, None))(layers, points, horizon) ** 2)

    @jax.jit
    def advance(state: Any, first: int, rate: float) -> Any:
        def adam(step: Any, state: Any) -> Any:
            layers, mean, square = state
            slopes = jax.grad(loss)(layers, step)
            mean = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, mean, slopes)
            square = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g**2, square, slopes)
            size = rate * jnp.sqrt(1 - 0.999**step) / (1 - 0.9**step)
            return jax.tree.map(lambda w, m, v: w - size * m / (jnp.sqrt(v) + 1e-8), layers, mean, square), mean, square

        return jax.lax.fori_loop(first, first + _STEPS_PER_CALL, adam, state)

    zeros = jax.tree.map(jnp.zeros_like, layers)
    state, step = jax.block_until_ready(advance((layers, zeros, zeros), 1, RATES[0])), 1
    started = time.perf_counter()
    while (share := (time.perf_counter() - started) / seconds) < 1:
        step += _STEPS_PER_CALL
        state = jax.block_until_ready(advance(state, step, RATES[0] * (RATES[1] / RATES[0]) ** share))
    return lambda states: np.asarray(jax.vmap(_u, (None, 0, None))(state[0], np.pad(states, ((0, 0), (1, 0))), horizon))
