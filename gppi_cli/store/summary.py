"""The figures that sum up a run: the object that `gppi run --json` prints."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gppi_cli.model.solution import Solution, average_costs, masses_of
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import Tuning


def of_agents(solution: Solution) -> dict[str, Any]:
    """lambda, `average_cost` and the mass, in all and for each named population. Mass on a limit is that at the end."""
    problem = solution.problem
    nodes, lengths = solution.rule()
    anywhere = [part[:1] for part in nodes]
    masses = masses_of(solution) if problem.game else []
    totals = [own.reshape(len(own), -1).sum(axis=1) for own in masses]
    means: list[Any] = [np.average(total, weights=lengths[0] if problem.timed else None) for total in totals]
    errors = [
        np.abs(sum(totals[k] for k in group.members) - group.mass).max()
        for group in problem.groups
        if problem.game and group.mass
    ]
    costs = average_costs(solution) if problem.game else [(None, 0.0)] * len(problem.populations)
    each = {}
    for index, (population, (cost, _)) in enumerate(zip(problem.populations, costs, strict=True)):
        group = problem.group_of(index)
        if problem.tolls and len(group.members) > 1:
            cost = None  # an agent's tolls are then spread over the populations that it passes through
        each[population.name] = {
            "lambda": solution.on(group.level, anywhere).item() if group.level else None,
            "average_cost": cost,
            "mass": means[index] if means else None,
        }
    counted = [(cost, mass) for cost, mass in costs if cost is not None and mass > 0]
    return {
        "lambda": solution.on("lambda", anywhere).item() if "lambda" in problem.unknowns else None,
        "average_cost": sum(c * mass for c, mass in counted) / sum(mass for _, mass in counted) if counted else None,
        "populations": each if problem.populations[0].name else None,
        "mass": sum(means) if means else None,
        "mass_error": max(errors, default=None),
        "mass_on_limits": _mass_on_limits(solution, [own[-1] for own in masses]) or None,
    }


def _mass_on_limits(solution: Solution, masses: list[Array]) -> dict[str, dict[str, float]]:
    """By axis and end, the share of agents on a constraint: what its cells hold beyond the density beside them."""
    problem = solution.problem
    lengths = solution.rule()[1][problem.timed :]
    held: dict[str, dict[str, float]] = {}
    for population, own in zip(problem.populations, masses, strict=False):
        for side in filter(lambda side: side.boundary.confines, population.sides):
            ends = held.setdefault(problem.space[side.axis].name, {})
            last, beside = (-1, -2) if side.outward > 0 else (0, 1)
            spread = own.take(beside, side.axis) * lengths[side.axis][last] / lengths[side.axis][beside]
            share = np.maximum(own.take(last, side.axis) - spread, 0.0).sum() / np.sum(masses)
            ends[side.which] = ends.get(side.which, 0.0) + float(share)
    return held


def hyperparameters(
    tuning: Tuning, data: Mapping[str, Observed], has_cost: bool, position_error: float | None
) -> dict[str, Any]:
    noise = {name: tuning.noise.get(name, 1.0) * float(np.sqrt(np.mean(one.std**2))) for name, one in data.items()}
    lengths = {name: scale for name, scale in tuning.scales.items() if name != "t"}
    prior: dict[str, Any] = {
        "length_scale": lengths,
        "time_scale": tuning.scales.get("t"),
        "amplitude": tuning.amplitude,
        "weight": 0.5 / tuning.amplitude**2,
        "rough_amplitude": tuning.rough or None,
        "smoothness": tuning.smoothness if tuning.rough else None,
        "ripples": list(map(list, tuning.ripples)),
    }
    return {"V": prior if has_cost else {}, "noise": noise, "position_error": position_error}


def normalisation(timed: bool) -> str:
    if timed:
        return "these data fix V only up to a function of time; it is normalised to mean 0 over space at each time"
    return "these data fix V only up to a constant; it is normalised to mean 0"


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null. Bytes of a path that are not UTF-8 are written as escapes."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, list):
        return list(map(json_safe, value))
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
