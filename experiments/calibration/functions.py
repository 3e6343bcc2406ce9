"""Unknown functions other than a steady cost, and the coefficients of known fields.

The truth is the spectral solver's, the GP engine's for a fit on the grid, the ground state's, or simulated agents'.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from calibration.draws import Draw, Row, table
from calibration.world import World

_RING = {"domain": {"x": [0, 1]}}
_STATIONARY, _IN_TIME = _RING | {"kind": "stationary_mfg"}, _RING | {"kind": "time_dependent_mfg"}
# Simulated agents take this many steps between two rows.
_SUBSTEPS = 10


def _wave(random: Generator, low: float, high: float, cycles: int = 1) -> str:
    return f"{random.uniform(low, high):.3f} * sin({2 * cycles}*pi*x + {random.uniform(0, 6):.3f})"


def _draw(random: Generator, problem: dict, observations: dict, **functions: tuple[dict, str]) -> Draw:
    """Each function comes with its section and its truth."""
    parameters, reference = ({name: pair[i] for name, pair in functions.items()} for i in range(2))
    sections = {"seed": int(random.integers(10**6)), "parameters": parameters, "reference": reference}
    return Draw(problem, observations, sections=sections, functions=tuple(functions))


def _coupling(random: Generator) -> Draw:
    problem = _STATIONARY | {
        "viscosity": 0.1,
        "coupling": "F",
        "cost": f"{_wave(random, 0.8, 1.5)} + {_wave(random, 0, 0.4, 2)}",
    }
    bend = f"{random.uniform(0.1, 0.4):.3f} * tanh({random.uniform(2, 5):.3f} * (m - {random.uniform(0.8, 1.2):.3f}))"
    truth = {"unknown": ["m"], "guess": "m"}, f"m^{random.uniform(1, 2):.3f} + {bend}"
    return _draw(random, problem, {"m": {"count": 200, "noise": 5e-3}}, F=truth)


def _kernel(random: Generator) -> Draw:
    problem = _IN_TIME | {"horizon": 0.5, "viscosity": 0.1, "coupling": "convolve(m, K)", "normalize_density": True}
    problem |= {"initial_density": f"exp({_wave(random, 1.5, 2.5)})"}
    truth = f"{random.uniform(0.5, 1.5):.3f} * exp({random.uniform(1, 2.5):.3f} * (cos(2*pi*x) - 1))"
    return _draw(random, problem, {"m": {"count": 400, "noise": 1e-2}}, K=({"unknown": ["x"]}, truth))


def _terrain(random: Generator) -> Draw:
    problem = _IN_TIME | {"horizon": 1, "viscosity": 0.1, "control_cost": "effort * q^2 / 2", "coupling": "0.2 * m"}
    problem |= {"terminal_cost": _wave(random, 0.15, 0.25), "initial_density": f"1 + {_wave(random, 0.4, 0.8)}"}
    truth = (
        {"unknown": ["x"], "guess": 1, "range": [0, "inf"]},
        f"1 + {_wave(random, 0.2, 0.5)} + {_wave(random, 0, 0.15, 2)}",
    )
    return _draw(random, problem, {"m": {"count": 200, "noise": 1e-2}, "q": {"count": 80, "noise": 1e-2}}, effort=truth)


def _of_one_population(random: Generator) -> Draw:
    populations = {"a": {"cost": "W"}, "b": {"cost": _wave(random, 0.2, 0.5), "viscosity": 0.2}}
    problem = _STATIONARY | {"viscosity": 0.1, "coupling": "m", "populations": populations}
    truth = {"unknown": ["x"]}, f"{_wave(random, 0.1, 0.3)} + {_wave(random, 0, 0.2, 2)}"
    return _draw(random, problem, {"m": {"count": 200, "noise": 5e-3}}, W=truth)


def _beside_a_price(random: Generator) -> Draw:
    problem = _STATIONARY | {
        "viscosity": 0.1,
        "coupling": "F",
        "cost": f"r * cos(2*pi*x) + {_wave(random, 0.3, 0.6, 2)}",
    }
    truth = {"unknown": ["m"], "guess": "m"}, f"{random.uniform(0.5, 1.5):.3f} * m^{random.uniform(1, 2):.3f}"
    draw = _draw(random, problem, {"m": {"count": 200, "noise": 5e-3}}, F=truth)
    price = {"guess": 0.5, "clears": f"mean(cos(2*pi*x)) + {random.uniform(0.1, 0.2):.3f}"}
    return replace(draw, sections=draw.sections | {"parameters": draw.sections["parameters"] | {"r": price}})


def _moving_cost(random: Generator) -> Draw:
    problem = _IN_TIME | {"horizon": 1, "viscosity": 0.1, "coupling": "0.5 * m", "cost": "unknown(x, t)"}
    cost = (
        f"{random.uniform(0.3, 0.6):.3f} * sin(2*pi*x + {random.uniform(-4, 4):.3f} * t + {random.uniform(0, 6):.3f})"
    )
    sections = {"seed": int(random.integers(10**6)), "reference": {"cost": cost}, "solver": {"strategy": "grid"}}
    return Draw(problem, {"m": {"count": 500, "noise": 5e-3}}, sections=sections, functions=("V",))


def _tracks(path: np.ndarray, duration: float) -> dict:
    """`path` is (frames, agents, dimension)."""
    frames, agents = np.indices(path.shape[:2])
    columns = agents.ravel(), duration * frames.ravel(), path.reshape(-1, path.shape[-1])
    return {"tracks": table("paths.csv", ",".join(["id", "t", *"xy"[: path.shape[-1]]]), *columns)}


def viscosity(random: Generator) -> Draw:
    """Agents on a ring with no drift. The cost is fitted too, though it is 0."""
    height, phase, duration = random.uniform(0.3, 0.7), random.uniform(0, 6), 4e-3
    place, path = random.random(100), []
    for _ in range(1000 * _SUBSTEPS):
        path.append(place % 1)
        noise = 0.05 * (1 + height * np.sin(2 * np.pi * place + phase))
        place = place + random.normal(0, np.sqrt(2 * noise * duration / _SUBSTEPS))
    problem = _STATIONARY | {"viscosity": "nu", "cost": "unknown"}
    truth = {"unknown": ["x"], "guess": 0.1, "range": [0, "inf"]}, f"0.05 * (1 + {height} * sin(2*pi*x + {phase}))"
    draw = _draw(random, problem, _tracks(np.array(path)[700 * _SUBSTEPS :: _SUBSTEPS, :, None], duration), nu=truth)
    return replace(draw, sections=draw.sections | {"reference": draw.sections["reference"] | {"cost": 0}})


def drift(random: Generator) -> Draw:
    """Beads in a trap that turns them, with the viscosity 0.5."""
    pull, turn, duration = random.uniform(1.5, 2.5), random.choice([-1, 1]) * random.uniform(0.7, 1.5), 0.01
    rate = (-pull + 1j * turn) * duration
    place, path = random.normal(0, np.sqrt(0.5 / pull), (40, 2)) @ [1, 1j], []
    for _ in range(1000):
        path.append(np.column_stack([place.real, place.imag]))
        place = place * np.exp(rate) + random.normal(0, np.sqrt(-0.5 * np.expm1(2 * rate.real) / pull), (40, 2)) @ [
            1,
            1j,
        ]
    problem = {"kind": "stationary_mfg", "domain": {"x": [-3, 3], "y": [-3, 3]}, "boundary": "reflecting"}
    problem |= {"viscosity": 0.5, "drift": ["qx + bx", "qy + by"]}
    truths = {"bx": f"{-pull} * x - {turn} * y", "by": f"{turn} * x - {pull} * y"}
    functions = {name: ({"unknown": ["x", "y"]}, truth) for name, truth in truths.items()}
    return _draw(random, problem, _tracks(np.array(path), duration), **functions)


def covariates(random: Generator) -> Draw:
    """Two maps that overlap, and 5,000 sightings."""
    x, (forest_at, road_at) = (np.arange(400) + 0.5) / 400, random.uniform(0.25, 0.75, 2)
    maps = {"forest": np.tanh(3 * np.cos(2 * np.pi * (x - forest_at))), "road": np.exp(-(((x - road_at) / 0.08) ** 2))}
    truth = {"b1": random.uniform(-0.6, -0.2), "b2": random.uniform(0.4, 1.2)}
    cost = truth["b1"] * maps["forest"] + truth["b2"] * maps["road"]
    world = World(lambda points: np.interp(points[..., 0], x, cost, period=1))
    parameters = {name: table(f"{name}.csv", f"x,{name}", x, values) for name, values in maps.items()}
    problem = _STATIONARY | {"viscosity": world.viscosity, "coupling": "m", "cost": "b1*forest + b2*road"}
    sections = {"parameters": parameters | {name: {"guess": 0} for name in truth}}
    return Draw(problem, {"agents": table("agents.csv", "x", world.agents(random, 5000))}, None, truth, sections)


ROWS = {
    "a coupling F(m)": Row(_coupling, 10, coverage=0.9),
    "a kernel K(x), with time": Row(_kernel, 6, coverage=0.9),
    "a cost of moving, from m and q with time": Row(_terrain, 6, coverage=0.9),
    "a viscosity nu(x), from 100 tracks of 300 steps": Row(viscosity, 8, coverage=0.9),
    "a drift, from 40 tracks of 1,000 steps, 2D": Row(drift, 6, coverage=0.9),
    "two coefficients of known fields, from 5,000 agents": Row(covariates, 20, clean=True, coverage=0.9),
    "the cost of one of two populations": Row(_of_one_population, 6, coverage=0.9),
    "a coupling beside a price that clears": Row(_beside_a_price, 6, coverage=0.9),
    "a cost V(x, t), on the grid": Row(_moving_cost, 3, clean=True, coverage=0.9),
}
