"""Random problems with manufactured answers: each picks u, and m in a game, and works out the cost that they need."""

import numpy as np
from scipy.special import i0

from trust.cases import Case, Problem, Random, closed_form


def _box(axes: str, viscosity: float) -> Problem:
    return {"domain": {axis: [0, 1] for axis in axes}, "viscosity": dict.fromkeys(axes, float(viscosity))}


def _wave(random: np.random.Generator, axis: str, height: float, speed: float = 0.0) -> tuple[str, str, str]:
    """A cosine that travels at `speed`, and its first two derivatives."""
    k = 2 * np.pi * random.integers(1, 4)
    phase = f"({k} * ({axis} - {speed} * t) + {random.uniform(0, 6)})".replace(" - 0.0 * t", "")
    return f"({height} * cos{phase})", f"({-height * k} * sin{phase})", f"({-height * k**2} * cos{phase})"


def front(source: Random) -> Case:
    """A steep front travels through an HJB equation with little or no noise."""
    random = source.generator
    nu, speed, discount = random.choice([0, 0, 1e-3, 0.03]), random.uniform(-1, 1), random.choice([0, 1.5])
    (wave, slope, curvature), height = _wave(random, "x", random.uniform(1, 8), speed), random.uniform(0.01, 0.08)
    u, gain = f"({height} * tanh{wave})", f"({height} / cosh{wave}^2)"
    u_x, u_xx = f"({gain} * {slope})", f"({gain} * ({curvature} - 2 * tanh{wave} * {slope}^2))"
    cost = f"{speed} * {u_x} + {discount} * {u} - {nu} * {u_xx} + {u_x}^2 / 2"
    problem = {"kind": "hjb", "horizon": 0.5, "discount": float(discount), "cost": cost, "terminal_cost": u}
    return Case(problem | _box("x", nu), closed_form([f"-{u_x}"], u=u), has_jumps=not nu)


def ridges(source: Random) -> Case:
    """Without noise, u has kinks, which lie askew to the cells in two dimensions."""
    random = source.generator
    axes, discount, height = "xy"[: random.integers(1, 3)], random.uniform(0.5, 3), random.uniform(0.05, 1)
    phase = f"(pi * ({' + '.join(axes)}) + {random.uniform(0, 3)})"
    u = f"(-{height} * abs(sin{phase}))"
    cost = f"{discount} * {u} + {len(axes)} * ({height} * pi * cos{phase})^2 / 2"
    problem = {"kind": "stationary_hjb", "discount": discount, "cost": cost}
    policy = [f"{height} * pi * cos{phase} * sign(sin{phase})"] * len(axes)
    return Case(problem | _box(axes, 0), closed_form(policy, u=u), has_jumps=True)


def jump(source: Random) -> Case:
    """The cost jumps, at a place that no cell's edge knows, and so does the curvature of u."""
    random = source.generator
    nu, place, size = 10 ** random.uniform(-2.5, 0), random.uniform(0.2, 0.8), random.uniform(-2, 2)
    u = f"({size} * max(x - {place}, 0)^2)"
    cost = f"{u} - {2 * nu * size} * (x > {place}) + 2 * ({size} * max(x - {place}, 0))^2"
    problem = {"kind": "stationary_hjb", "discount": 1, "cost": cost, "boundary": {"x": ["reflecting", {"exit": u}]}}
    return Case(problem | _box("x", nu), closed_form([f"-2 * {size} * max(x - {place}, 0)"], u=u))


def _gibbs(random: np.random.Generator, axes: str, speed: float) -> tuple[Case, str, str]:
    """With no flux, m is exp(-u / nu), which has tight crowds and nearly empty gaps. Also gives u and m."""
    nu, strength = 10 ** random.uniform(-2, -0.5), random.uniform(0.05, 1)
    heights = nu * random.uniform(0.5, 6 / len(axes), len(axes))
    waves = [_wave(random, axis, height, speed) for axis, height in zip(axes, heights, strict=True)]
    u = "(" + " + ".join(wave for wave, _, _ in waves) + ")"
    m = f"(exp(-{u} / {nu}) / {i0(heights / nu).prod()})"
    cost = " + ".join(f"{slope}^2 / 2 - {nu} * {curvature}" for _, slope, curvature in waves) + f" - {strength} * {m}"
    problem = _box(axes, nu) | {"coupling": f"{strength} * m", "cost": cost}
    return Case(problem, closed_form([f"-{slope}" for _, slope, _ in waves], u=u, m=m)), u, m


def crowds(source: Random) -> Case:
    case, _, _ = _gibbs(source.generator, "xy"[: source.generator.integers(1, 3)], 0.0)
    case.problem["kind"] = "stationary_mfg"
    return case


def march(source: Random) -> Case:
    """The same crowds, carried along by a current."""
    random = source.generator
    speed = random.uniform(-1, 1)
    case, u, m = _gibbs(random, "x", speed)
    case.problem |= {"kind": "time_dependent_mfg", "horizon": 1, "drift": {"x": f"qx + {speed}"}, "terminal_cost": u}
    case.problem["initial_density"] = m.replace("* t)", "* 0)")
    return case


FAMILIES = (front, ridges, jump, crowds, march)
