"""`make trust`: is the grid engine's error estimate honest on seeded random problems with manufactured answers?

Each family picks u, and m in a game, and works out the cost that makes them the solution.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import yaml
from scipy.special import i0

import gppi_cli

# A result that exits 0 must be within this multiple of its estimate, and within this error.
SLACK, LIMIT = 3.0, 0.03
Case = tuple[dict[str, object], dict[str, str]]


def _wave(random: np.random.Generator, axis: str, height: float, speed: float = 0.0) -> tuple[str, str, str]:
    """A cosine that travels at `speed`, and its first two derivatives."""
    k = 2 * np.pi * random.integers(1, 4)
    phase = f"({k} * ({axis} - {speed} * t) + {random.uniform(0, 6)})".replace(" - 0.0 * t", "")
    return f"({height} * cos{phase})", f"({-height * k} * sin{phase})", f"({-height * k**2} * cos{phase})"


def front(random: np.random.Generator) -> Case:
    """A steep front travels through an HJB equation with little or no noise."""
    nu, speed, discount = random.choice([0, 0, 1e-3, 0.03]), random.uniform(-1, 1), random.choice([0, 1.5])
    (wave, slope, curvature), height = _wave(random, "x", random.uniform(1, 8), speed), random.uniform(0.01, 0.08)
    u, gain = f"({height} * tanh{wave})", f"({height} / cosh{wave}^2)"
    u_x, u_xx = f"({gain} * {slope})", f"({gain} * ({curvature} - 2 * tanh{wave} * {slope}^2))"
    cost = f"{speed} * {u_x} + {discount} * {u} - {nu} * {u_xx} + {u_x}^2 / 2"
    problem = {"kind": "hjb", "horizon": 0.5, "viscosity": nu, "discount": discount, "cost": cost, "terminal_cost": u}
    return problem | {"domain": {"x": [0, 1]}}, {"u": u}


def ridges(random: np.random.Generator) -> Case:
    """Without noise, u has kinks, which lie askew to the cells in two dimensions."""
    axes, discount, height = "xy"[: random.integers(1, 3)], random.uniform(0.5, 3), random.uniform(0.05, 1)
    phase = f"(pi * ({' + '.join(axes)}) + {random.uniform(0, 3)})"
    u = f"(-{height} * abs(sin{phase}))"
    cost = f"{discount} * {u} + {len(axes)} * ({height} * pi * cos{phase})^2 / 2"
    problem = {"kind": "stationary_hjb", "viscosity": 0, "discount": discount, "cost": cost}
    return problem | {"domain": {axis: [0, 1] for axis in axes}}, {"u": u}


def jump(random: np.random.Generator) -> Case:
    """The cost jumps, at a place that no cell's edge knows, and so does the curvature of u."""
    nu, place, size = 10 ** random.uniform(-2.5, 0), random.uniform(0.2, 0.8), random.uniform(-2, 2)
    u = f"({size} * max(x - {place}, 0)^2)"
    cost = f"{u} - {2 * nu * size} * (x > {place}) + 2 * ({size} * max(x - {place}, 0))^2"
    problem = {"kind": "stationary_hjb", "viscosity": nu, "discount": 1, "cost": cost}
    return problem | {"domain": {"x": [0, 1]}, "boundary": {"x": ["reflecting", {"exit": u}]}}, {"u": u}


def _gibbs(random: np.random.Generator, axes: str, speed: float) -> Case:
    """With no flux, m is exp(-u / nu), which has tight crowds and nearly empty gaps."""
    nu, strength = 10 ** random.uniform(-2, -0.5), random.uniform(0.05, 1)
    heights = nu * random.uniform(0.5, 6 / len(axes), len(axes))
    waves = [_wave(random, axis, height, speed) for axis, height in zip(axes, heights, strict=True)]
    u = "(" + " + ".join(wave for wave, _, _ in waves) + ")"
    m = f"(exp(-{u} / {nu}) / {i0(heights / nu).prod()})"
    cost = " + ".join(f"{slope}^2 / 2 - {nu} * {curvature}" for _, slope, curvature in waves) + f" - {strength} * {m}"
    problem = {"domain": {axis: [0, 1] for axis in axes}, "viscosity": nu, "coupling": f"{strength} * m", "cost": cost}
    return problem, {"u": u, "m": m}


def crowds(random: np.random.Generator) -> Case:
    problem, forms = _gibbs(random, "xy"[: random.integers(1, 3)], 0.0)
    return problem | {"kind": "stationary_mfg"}, forms


def march(random: np.random.Generator) -> Case:
    """The same crowds, carried along by a current."""
    speed = random.uniform(-1, 1)
    problem, forms = _gibbs(random, "x", speed)
    problem |= {"kind": "time_dependent_mfg", "horizon": 1, "drift": f"q + {speed}", "terminal_cost": forms["u"]}
    return problem | {"initial_density": forms["m"].replace("* t)", "* 0)")}, forms


FAMILIES = (front, ridges, jump, crowds, march)


def trial(seed: int) -> tuple[str, str, float, float]:
    """The family, the status, the estimate and the largest true error of one problem."""
    family = FAMILIES[seed % len(FAMILIES)]
    problem, forms = family(np.random.default_rng(seed))
    plain = {key: float(value) if isinstance(value, np.generic) else value for key, value in problem.items()}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder) / "random.yaml"
        path.write_text(yaml.safe_dump({"problem": plain, "reference": forms}))
        summary = gppi_cli.solve(gppi_cli.load_spec(path), "grid", folder).summary
    error = max(errors["l2"] for errors in summary["errors"].values())
    return family.__name__, summary["status"], summary["error_estimate"], error


def main() -> None:
    rows = [trial(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100)]
    print("| family | problems | exit 0 | largest error | largest error / estimate |\n| --- | --- | --- | --- | --- |")
    is_honest = True
    for family in FAMILIES:
        own = [row for row in rows if row[0] == family.__name__]
        trusted = np.array([(error, error / estimate) for _, status, estimate, error in own if status == "converged"])
        error, ratio = trusted.max(axis=0) if len(trusted) else (0.0, 0.0)
        print(f"| {family.__name__} | {len(own)} | {len(trusted)} | {error:.1e} | {ratio:.2f} |")
        is_honest &= error <= LIMIT and ratio <= SLACK
    sys.exit(0 if is_honest else "FAILED")


if __name__ == "__main__":
    main()
