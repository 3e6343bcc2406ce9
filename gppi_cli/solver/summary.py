"""The figures that sum up a run: the object that `gppi run --json` prints."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.model.domain import product_weights
from gppi_cli.model.solution import Solution, average_costs


def of_agents(solution: Solution) -> dict[str, Any]:
    """lambda, `average_cost`, and the same with the mass for each named population."""
    problem, (nodes, lengths) = solution.problem, solution.rule()
    anywhere, duration = [part[:1] for part in nodes], problem.axes[0].length if problem.timed else 1.0
    costs = average_costs(solution) if problem.game else [(None, 0.0)] * len(problem.populations)
    each = {}
    for index, (population, (cost, _)) in enumerate(zip(problem.populations, costs, strict=True)):
        level = problem.group_of(index).level
        mass = (
            product_weights(lengths) @ (solution.on(population.m, nodes) * solution.room(index)).ravel() / duration
            if problem.game
            else None
        )
        each[population.name] = {"lambda": solution.on(level, anywhere).item() if level else None}
        if problem.tolls and len(problem.group_of(index).members) > 1:
            cost = None  # an agent's tolls are then spread over the populations that it passes through
        each[population.name] |= {"average_cost": cost, "mass": mass}
    counted = [(cost, mass) for cost, mass in costs if cost is not None and mass > 0]
    return {
        "lambda": solution.on("lambda", anywhere).item() if "lambda" in problem.unknowns else None,
        "average_cost": sum(c * mass for c, mass in counted) / sum(mass for _, mass in counted) if counted else None,
        "populations": each if problem.populations[0].name else None,
    }


def hyperparameters(tuning: Tuning, data: Mapping[str, Observed], has_cost: bool) -> dict[str, Any]:
    noise = {name: tuning.noise.get(name, 1.0) * float(np.sqrt(np.mean(one.std**2))) for name, one in data.items()}
    lengths = {name: scale for name, scale in tuning.scales.items() if name != "t"}
    prior: dict[str, Any] = {
        "length_scale": lengths,
        "time_scale": tuning.scales.get("t"),
        "amplitude": tuning.amplitude,
    }
    prior |= {"weight": 0.5 / tuning.amplitude**2, "rough_amplitude": tuning.rough or None}
    prior |= {"smoothness": tuning.smoothness if tuning.rough else None, "ripples": list(map(list, tuning.ripples))}
    return {"V": prior if has_cost else {}, "noise": noise}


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
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value
