"""Unknown functions to and from a result: as datasets of the root, and whole in the group `model`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np

from gppi_cli.inference.estimate import Estimate
from gppi_cli.inference.experiment import Candidates
from gppi_cli.model.formulas.deviation import DensityAxis, Deviation, places_of
from gppi_cli.model.parameters import UnknownFunction
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, Axis, coordinates
from gppi_cli.store.container import Group

# The names of their groups, which stored files fix.
_FUNCTIONS, _CANDIDATES = "functions", "outlook"
# The tables of an `Estimate`, which an interrupted fit lacks.
_OF_ESTIMATE = "variance", "shape_variance", "coverage"
# An argument that is no axis of the result is shown on so many nodes, and a density up to this multiple of the highest.
_NODES, _BEYOND = {1: 257, 2: 65, 3: 33}, 1.5


def shown_nodes(estimate: Estimate, problem: Problem, nodes: Sequence[Array]) -> dict[str, Array]:
    """Along each argument, by the name of its dimension: the output grid's own `nodes` where they serve."""
    found, axes = {}, estimate.axes
    covered = np.nonzero(estimate.coverage.values)
    for axis, places, index in zip(axes, places_of(axes, estimate.coverage.values.shape), covered, strict=True):
        if axis in problem.shown and len(own := nodes[problem.shown.index(axis)]) > 1:
            found[axis.name] = own
            continue
        highest = min(places[index.max() if len(index) else len(places) // 2], places[-2])
        low, high = (0.0, _BEYOND * highest) if isinstance(axis, DensityAxis) else (axis.low, axis.high)
        found[f"{estimate.function.name}_{axis.name}"] = np.linspace(low, high, _NODES[len(axes)])
    return found


def put_function(model: Group, function: UnknownFunction, estimate: Estimate | None) -> None:
    group, axes = model.group(_FUNCTIONS).group(function.name), function.deviation.axes
    group.attributes["axes"] = json.dumps([asdict(a) | {"is_density": isinstance(a, DensityAxis)} for a in axes])
    group.put("deviation", function.deviation.values, *(f"{axis.name}_place" for axis in axes))
    for name in _OF_ESTIMATE:
        if table := getattr(estimate, name, None):
            group.put(name, table.values.astype(np.float32), *(f"{axis.name}_node" for axis in axes))


def tables_by_function(model: Group) -> dict[str, dict[str, Deviation]]:
    found = {}
    for name, group in model.groups.get(_FUNCTIONS, Group()).groups.items():
        listed = json.loads(group.attributes["axes"])
        axes = tuple((DensityAxis if axis.pop("is_density") else Axis)(**axis) for axis in listed)
        found[name] = {key: Deviation(axes, values.astype(float), name=name) for key, values in group.arrays.items()}
    return found


def estimates_in(model: Group, problem: Problem) -> dict[str, Estimate]:
    tables = tables_by_function(model)
    return {
        one.name: Estimate(one, own["variance"], own.get("shape_variance"), own["coverage"])
        for one in problem.functions
        if "variance" in (own := tables[one.name])
    }


def density_arguments(estimate: Estimate) -> list[str]:
    return [axis.name for axis in estimate.axes if isinstance(axis, DensityAxis)]


def functions_at(
    estimates: Mapping[str, Estimate], solution: Solution, points: Array, densities: Mapping[str, Array] | None = None
) -> dict[str, Array]:
    """Each with its standard deviation. One of m is taken at the `densities`, or else at the solved ones, and a kernel
    at that offset."""
    values, found = coordinates(solution.problem.axes, points), dict[str, Array]()
    if any(map(density_arguments, estimates.values())):
        values |= {**solution.crowd_at(points), **(densities or {})}
    for name, one in estimates.items():
        places = [values[argument] for argument in one.function.arguments]
        found |= {name: one.value(places), f"{name}_std": one.std(places)}
    return found


def put_candidates(model: Group, candidates: Candidates) -> None:
    group = model.group(_CANDIDATES)
    group.put("points", candidates.points, "candidate", "coordinate")
    group.put("shares", candidates.shares, "direction")
    for name, changes in candidates.changes.items():
        own = group.group("unobserved" if name in candidates.unobserved else "changes")
        own.put(name, changes.astype(np.float32), "candidate", "direction")


def candidates_in(model: Group) -> Candidates | None:
    if not (group := model.groups.get(_CANDIDATES)):
        return None
    observed, others = (group.groups.get(name, Group()).arrays for name in ("changes", "unobserved"))
    return Candidates(group.arrays["points"], {**observed, **others}, group.arrays["shares"], tuple(others))
