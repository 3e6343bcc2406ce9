"""Random problems whose answers are known in closed form, or from an ordinary differential equation."""

import numpy as np
from scipy.integrate import solve_ivp

from trust.cases import Answer, Case, Fields, Problem, Random, closed_form
from trust.formulas import Points, evaluate

# Far below the 1e-6 that every result is allowed.
_ODE_TOLERANCE = 1e-11
# The trapezoid rule then has 150 nodes across the narrowest drift.
_NODES = 500_001


def _line(kind: str, side: str, viscosity: float, **keys: object) -> Problem:
    sides = side if side == "periodic" else [side, side]
    return {"kind": kind, "domain": {"x": [0, 1]}, "boundary": {"x": sides}, "viscosity": {"x": viscosity}, **keys}


def regulator(random: Random) -> Case:
    """u = P (x - c)^2 / 2 + r, where -P' = (2 a - discount) P - P^2 + k and -r' = nu P - discount r (Riccati).

    The drift's own slope a has either sign. A steady P is the positive root, which alone stabilises.
    """
    a, k, centre = random.sign() * random.log_uniform(0.1, 3), random.log_uniform(0.3, 3), random.uniform(0, 1)
    nu, discount = random.log_uniform(0.01, 0.5), random.log_uniform(0.05, 2) * random.chance(0.75)
    x, growth = f"(x - {centre})", 2 * a - discount
    keys = {"drift": {"x": f"{a} * {x} + qx"}, "cost": f"{k} * {x}^2 / 2", "discount": discount}
    if random.chance(0.65):
        root = (growth + np.sqrt(growth**2 + 4 * k)) / 2
        forms = {"u": f"{root} * {x}^2 / 2 + {nu * root / discount if discount else 0}"}
        forms |= {} if discount else {"lambda": str(nu * root)}
        return Case(_line("stationary_hjb", "open", nu, **keys), closed_form([f"-{root} * {x}"], **forms))
    horizon, last = random.log_uniform(0.2, 5), random.uniform(0, 2)
    riccati = solve_ivp(
        lambda _, y: [growth * y[0] - y[0] ** 2 + k, nu * y[0] - discount * y[1]],
        (0, horizon),
        [last, 0],
        method="DOP853",
        dense_output=True,
        rtol=_ODE_TOLERANCE,
        atol=_ODE_TOLERANCE,
    ).sol

    def at(points: Points) -> Fields:
        (curvature, rest), offset = riccati(horizon - points["t"]), points["x"] - centre
        return {"u": curvature * offset**2 / 2 + rest, "policy": -(curvature * offset)[:, None]}

    return Case(_line("hjb", "open", nu, horizon=horizon, terminal_cost=f"{last} * {x}^2 / 2", **keys), Answer(at))


def hopf_cole(random: Random) -> Case:
    """exp(-u / (2 nu)) solves the heat equation, from 1 plus a Gaussian: a narrow reward, or a large one far away."""
    nu, horizon = random.log_uniform(0.1, 0.5), random.uniform(0.5, 1.5)
    if random.chance(0.5):
        width, centre = random.log_uniform(5e-4, 3e-2), random.uniform(0.1, 0.9)
        weight = random.uniform(0.1, 1) / width
    else:
        width, distance = random.uniform(0.05, 0.15), random.uniform(1.5, 3.5)
        centre = 0.5 + random.sign() * distance
        weight = np.exp(distance**2 / (2 * width**2 + 4 * nu * horizon)) / width
    variance = f"({width}^2 + {2 * nu} * ({horizon} - t))"
    bell = f"{weight} * {width} / sqrt{variance} * exp(-(x - {centre})^2 / (2 * {variance}))"
    last = f"-{2 * nu} * log(1 + {weight} * exp(-(x - {centre})^2 / (2 * {width}^2)))"
    policy = f"-{2 * nu} * (x - {centre}) / {variance} * {bell} / (1 + {bell})"
    truth = closed_form([policy], u=f"-{2 * nu} * log(1 + {bell})")
    return Case(_line("hjb", "open", nu, horizon=horizon, terminal_cost=last), truth)


def gibbs(random: Random) -> Case:
    """Between walls, the drift q - W' gives m = exp(-(u + W) / nu) / Z. Here W is a steep step, so W' is narrow."""
    nu, width, centre = random.log_uniform(0.05, 0.5), random.log_uniform(3e-4, 3e-2), random.uniform(0.1, 0.9)
    step, height = random.sign() * nu * random.uniform(0.3, 1.5), nu * random.uniform(0.2, 1)
    rate = random.uniform(0.2, 1)
    force = f"{2 * step / (width * np.sqrt(np.pi))} * exp(-((x - {centre}) / {width})^2)"
    u, slope = f"{height} * cos(pi * x)", f"(-{height} * pi * sin(pi * x))"
    weight = f"exp(-({u} + {step} * erf((x - {centre}) / {width})) / {nu})"
    nodes = np.linspace(0, 1, _NODES)
    mass = np.trapezoid(evaluate(weight, {"x": nodes}), nodes)
    cost = f"{rate} + {slope}^2 / 2 + {force} * {slope} + {nu} * pi^2 * {u}"
    problem = _line("stationary_mfg", "reflecting", nu, drift={"x": f"qx - {force}"}, cost=cost)
    return Case(problem, closed_form([f"-{slope}"], u=u, m=f"{weight} / {mass}", **{"lambda": str(rate)}))


def pulse(random: Random) -> Case:
    """A short pulse in the cost, across which u steps: by the same everywhere, or by a wave."""
    nu, width, moment = random.log_uniform(0.02, 0.3), random.log_uniform(3e-4, 3e-2), random.uniform(0.1, 0.9)
    lift, height, gain = random.uniform(0.1, 1), random.uniform(0.02, 0.1), random.uniform(0.3, 1) * random.chance(0.5)
    step = f"(1 - erf((t - {moment}) / {width})) / 2"
    spike = f"exp(-((t - {moment}) / {width})^2) / ({width} * sqrt(pi))"
    wave = f"{height} * cos(2 * pi * x)"
    size = f"(1 + {gain} * {step})" if gain else "1"
    slope = f"(-{2 * height} * pi * sin(2 * pi * x) * {size})"
    cost = f"({lift} + {gain} * {wave}) * {spike} + {slope}^2 / 2 + {4 * nu} * pi^2 * {wave} * {size}"
    u = f"{wave} * {size} + {lift} * {step}"
    problem = _line("hjb", "periodic", nu, horizon=1, cost=cost, terminal_cost=u.replace("(t -", "(1 -"))
    return Case(problem, closed_form([f"-{slope}"], u=u))


def option(random: Random) -> Case:
    """A perpetual call on a Brownian price, used at `strike + 1 / k` with k^2 = discount / nu, often beyond the box."""
    nu, k, strike = random.log_uniform(0.03, 0.5), random.log_uniform(0.5, 4), random.uniform(0, 2)
    idle = {"controls": {"cx": [0, 1]}, "drift": {"x": "0 * cx"}, "control_cost": "cx^2"}
    problem = _line("stationary_hjb", "open", nu, discount=nu * k**2, stopping_cost=f"-max(x - {strike}, 0)", **idle)
    beyond = f"x - {strike + 1 / k}"
    return Case(problem, closed_form(u=f"-exp({k} * min({beyond}, 0)) / {k} - max({beyond}, 0)"))


FAMILIES = (regulator, hopf_cole, gibbs, pulse, option)
