"""The drawn problems. Each is written twice: as a spec, and as functions for Pontryagin's equations.

All rest at the centre of their box at no cost, so that u is least there.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from trust.cases import Random

from many_axes.pontryagin import Array, System

# The shares of the problems that have a horizon, and bounded controls.
_TIMED, _BOUNDED = 0.4, 0.35


@dataclass(frozen=True)
class Drawn:
    """A state of `system` lies within `widths` of 0. Times `unit` and plus `origin`, it is one of the spec's `axes`."""

    problem: dict[str, Any]
    system: System
    axes: list[str]
    widths: Array
    parameters: dict[str, Any]
    unit: float = 1.0
    origin: float = 0.0


def _vector(name: str, count: int) -> list[str]:
    return [f"{name}{k + 1}" for k in range(count)]


def _counted(width: float, count: int) -> dict[str, Any]:
    return {"range": [-width, width], "count": count}


def cells(random: Random) -> Drawn:
    """Reaction and diffusion on a ring, in odd units and far from 0."""
    count, link = random.choice(range(4, 13)), random.uniform(0.05, 0.4)
    growth, square, cube = random.uniform(0.2, 1.2), random.uniform(-0.4, 0.4), random.uniform(0.4, 1.2)
    unit = random.log_uniform(1e-3, 1e3)
    origin = float(f"{random.uniform(-20, 20) * unit:.3g}")
    reaction = f"{link} * (roll(s, 1) + roll(s, -1) - 2*s) + {growth}*s + {square}*s^2 - {cube}*s^3"
    problem = {"domain": {"x": {"range": [origin - unit, origin + unit], "count": count}}}
    problem |= {"drift": f"{unit} * ({reaction} + a)", "cost": "sum(s^2) / 2"}

    def drift(x: Array) -> Array:
        return link * (np.roll(x, 1, 0) + np.roll(x, -1, 0) - 2 * x) + growth * x + square * x**2 - cube * x**3

    system = System(drift, np.eye(count), lambda x: np.sum(x**2, axis=0) / 2)
    return Drawn(problem, system, _vector("x", count), np.ones(count), {"s": f"(x - {origin}) / {unit}"}, unit, origin)


def pendulums(random: Random) -> Drawn:
    """Upside down, in a ring of springs. Only their spins are driven."""
    count, fall = random.choice(range(2, 7)), random.uniform(0.5, 2)
    spring, drag, width = random.uniform(0.1, 0.6), random.uniform(0, 0.5), random.uniform(0.5, 0.9)
    problem = {"domain": {"angle": _counted(width, count), "spin": _counted(width, count)}}
    pull = f"{fall}*sin(angle) + {spring}*sin(roll(angle, 1) - angle) - {drag}*spin + 2*a"
    problem |= {"drift": {"angle": "spin", "spin": pull}, "cost": "(sum(angle^2) + sum(spin^2)) / 2"}

    def drift(x: Array) -> Array:
        angle, spin = np.split(x, 2)
        return np.vstack([spin, fall * np.sin(angle) + spring * np.sin(np.roll(angle, 1, 0) - angle) - drag * spin])

    system = System(drift, 2 * np.eye(2 * count)[:, count:], lambda x: np.sum(x**2, axis=0) / 2)
    return Drawn(problem, system, _vector("angle", count) + _vector("spin", count), np.full(2 * count, width), {})


def network(random: Random) -> Drawn:
    """Neurons that all feel each other, with fewer controls than neurons."""
    count = random.choice(range(4, 9))
    weights = np.round(random.uniform(0.6, 1.3) * random.generator.normal(size=(count, count)) / count**0.5, 3)
    gain = np.round(random.generator.normal(size=(count, (count + 1) // 2)) * 0.7, 3)
    problem = {"domain": {"x": _counted(1, count)}, "drift": "dot(W, tanh(x)) - x + dot(B, a)", "cost": "dot(x, x) / 2"}
    system = System(lambda x: weights @ np.tanh(x) - x, gain, lambda x: np.sum(x**2, axis=0) / 2)
    return Drawn(problem, system, _vector("x", count), np.ones(count), {"W": weights.tolist(), "B": gain.tolist()})


def oscillators(random: Random) -> Drawn:
    """A chain of van der Pol's, each of its own kind, on plain axes and with a quartic cost."""
    count, spring, quartic = random.choice(range(2, 6)), random.uniform(0.1, 0.5), random.uniform(0, 0.5)
    mu, stiffness = np.array([[random.uniform(0.2, 1), random.uniform(0.5, 2)] for _ in range(count)]).T
    places, speeds = list("bcdfg"[:count]), [f"d{name}" for name in "bcdfg"[:count]]
    drifts = dict(zip(places, speeds, strict=True))
    for k, (x, v, left) in enumerate(zip(places, speeds, ["0", *places], strict=False)):
        drifts[v] = f"{mu[k]} * (1 - {x}^2) * {v} - {stiffness[k]}*{x} + {spring}*({left} - {x}) + a{k + 1}"
    cost = " + ".join(f"({x}^2 + {v}^2) / 2 + {quartic}*{x}^4" for x, v in zip(places, speeds, strict=True))
    problem = {"domain": {name: [-0.8, 0.8] for name in places + speeds}, "drift": drifts, "cost": cost}

    def drift(state: Array) -> Array:
        x, v = np.split(state, 2)
        left = np.vstack([0 * x[:1], x[:-1]])
        return np.vstack([v, mu[:, None] * (1 - x**2) * v - stiffness[:, None] * x + spring * (left - x)])

    def paid(state: Array) -> Array:
        return np.sum(state**2, axis=0) / 2 + quartic * np.sum(state[:count] ** 4, axis=0)

    return Drawn(
        problem, System(drift, np.eye(2 * count)[:, count:], paid), places + speeds, np.full(2 * count, 0.8), {}
    )


def phases(random: Random) -> Drawn:
    """Kuramoto's, on periodic axes. The discount is high, so that u has no kink where they point the wrong way."""
    count, link, height = random.choice(range(4, 9)), random.uniform(0.05, 0.3), random.uniform(0.2, 0.6)
    problem = {"domain": {"x": _counted(np.pi, count)}, "boundary": "periodic", "discount": random.uniform(2, 3)}
    problem |= {"drift": f"{link} * sin(roll(x, 1) - x) + a", "cost": f"{height} * sum(1 - cos(x))"}
    system = System(
        lambda x: link * np.sin(np.roll(x, 1, 0) - x), np.eye(count), lambda x: height * np.sum(1 - np.cos(x), axis=0)
    )
    return Drawn(problem, system, _vector("x", count), np.full(count, np.pi), {})


FAMILIES = cells, pendulums, network, oscillators, phases


def draw(seed: int) -> Drawn:
    random = Random(seed)
    drawn = FAMILIES[seed % len(FAMILIES)](random)
    price, bound = random.log_uniform(0.5, 2), random.uniform(1, 2) if random.chance(_BOUNDED) else np.inf
    problem = {"kind": "stationary_hjb", "boundary": "open", "viscosity": 0, "discount": random.log_uniform(0.05, 0.5)}
    problem |= {
        "controls": {"a": _counted(bound, drawn.system.gain.shape[1])},
        "control_cost": f"{price} * sum(a^2) / 2",
    }
    problem |= drawn.problem
    system = replace(drawn.system, price=price, bound=bound, discount=problem["discount"])
    if random.chance(_TIMED):
        horizon, weight = random.uniform(0.5, 2), random.uniform(0, 0.7)
        problem |= {"kind": "hjb", "horizon": horizon, "terminal_cost": f"{weight} * ({problem['cost']})"}
        system = replace(system, horizon=horizon, terminal_cost=lambda x: weight * drawn.system.cost(x))
    return replace(drawn, problem=problem, system=system)
