"""The value at one state, from Pontryagin's equations. It shares no code with gppi.

For x' = f(x) + B a and the cost V(x) + price |a|^2 / 2 with |a_j| <= bound, the best a is -B'p / price, clipped, and

    p' = discount p - grad(p.f + V),  p(T) = grad terminal_cost.

Gradients are complex steps (Squire and Trapp, 1998). The start is moved out from the centre in steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import simpson, solve_bvp

Array = np.ndarray
Field = Callable[[Array], Array]  # of states (axes, count)

_STEP = 1e-30
# Without a horizon, paths have come to rest by this time.
_LONG = 30.0
# The shares of the way from the centre at which it is solved in turn, and the tolerances before the last and at it.
_SHARES, _ROUGH, _FINE = (0.25, 0.5, 0.75, 1.0), 1e-2, 1e-4


@dataclass(frozen=True)
class System:
    drift: Field
    gain: Array
    cost: Field
    price: float = 1.0
    bound: float = np.inf
    discount: float = 0.0
    horizon: float | None = None
    terminal_cost: Field = lambda x: 0 * x[0]

    def control(self, p: Array) -> Array:
        return np.clip(-self.gain.T @ p / self.price, -self.bound, self.bound)


def _gradient(function: Field, x: Array) -> Array:
    return np.array([function(x + 1j * _STEP * unit[:, None]).imag / _STEP for unit in np.eye(len(x))])


def value(system: System, start: Array) -> float:
    """At time 0. NaN if the equations cannot be solved."""
    count, end = len(start), system.horizon or _LONG

    def rates(_: Array, y: Array) -> Array:
        x, p = y[:count], y[count:]
        pull = _gradient(lambda x: np.sum(p * system.drift(x), axis=0) + system.cost(x), x)
        return np.vstack([system.drift(x) + system.gain @ system.control(p), system.discount * p - pull])

    times = end * np.linspace(0, 1, 41) ** (1 if system.horizon else 2)
    y = np.zeros((2 * count, len(times)))
    for share in _SHARES:

        def ends(first: Array, last: Array, share: float = share) -> Array:
            slopes = _gradient(system.terminal_cost, last[:count, None])[:, 0]
            return np.append(first[:count] - share * start, last[count:] - slopes)

        path = solve_bvp(rates, ends, times, y, tol=_FINE if share == 1 else _ROUGH, max_nodes=2000)
        if not path.success:
            return np.nan
        times, y = path.x, path.y
    times = end * np.linspace(0, 1, 4001) ** 2
    x, p = np.split(path.sol(times), 2)
    paid = system.cost(x) + system.price * np.sum(system.control(p) ** 2, axis=0) / 2
    discounts = np.exp(-system.discount * times)
    return float(simpson(discounts * paid, x=times) + discounts[-1] * system.terminal_cost(x[:, -1:])[0])
