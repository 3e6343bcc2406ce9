"""Whether a game is monotone in the sense of Lasry and Lions: crowds deter, so that its equilibrium is the only one."""

from functools import lru_cache
from typing import Any

import numpy as np

from gppi_cli.model.crowd import Convolved, CrowdVariable, Mean, density_names
from gppi_cli.model.formulas.calculus import derivative
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, PerAxis, coordinates, mesh

# The test is made at this many points along each axis, by dimension, at these multiples of the typical density,
# and at these shares of the horizon.
_POINTS = PerAxis({1: 48, 2: 12, 3: 5})
_DENSITIES = (0.05, 1.0, 20.0)
_TIMES = (0.0, 0.5, 1.0)
# An eigenvalue above minus this share of the largest is rounding, or the error of so few points.
_ROUNDING = 1e-6
# Congestion costs nothing at rest, so controls are moved by this much.
_OFF_REST = 0.1


@lru_cache(maxsize=8)
def is_monotone(problem: Problem) -> bool:
    """False also where that cannot be told from the costs alone."""
    names = {variable.name for variable in problem.crowd}
    local = set(density_names(problem.crowd))
    for one in problem.populations:
        moved_by_crowd = any(formula.names & names for formula in one.moving if formula is not one.hamiltonian)
        # Congestion by one's own kind only slows agents down.
        congestion = (one.hamiltonian or one.control_cost).names & names
        is_by_own_kind = congestion <= local and len(problem.populations) == 1
        if one.usual_value or moved_by_crowd or (congestion and not is_by_own_kind):
            return False
    place = {axis.name for axis in problem.axes}
    averaged = [formula for tally in problem.tallies for formula in tally.formulas]
    if problem.tallies != problem.means or any(not formula.names <= place for formula in averaged):
        return False
    points = mesh([axis.centres(_POINTS[len(problem.space)]) for axis in problem.space])
    for key, times in (("coupling", _TIMES), ("terminal_cost", _TIMES[-1:])):
        formulas = [getattr(one, key) for one in problem.populations]
        for share in times if any("t" in formula.names for formula in formulas) else times[:1]:
            if not all(_deters(problem, formulas, points, share, density) for density in _DENSITIES):
                return False
    return _congestion_deters(problem, points)


def _deters(problem: Problem, costs: list[Formula], points: Array, share: float, density: float) -> bool:
    """Whether the costs' derivative by the masses at `points` has no negative direction that keeps each mass."""
    values = coordinates(problem.space, points) | problem.typical_crowd
    values["t"] = np.float64(share * problem.axes[0].high)
    values |= {v.name: density * values[v.name] for v in problem.crowd if not isinstance(v, Mean)}
    count = len(points)
    populations = range(len(costs))
    jacobian = np.zeros((len(costs), count, len(costs), count))
    for variable in problem.crowd:
        for k in populations:
            if variable.name in costs[k].names:
                slope = Formula("", derivative(costs[k].tree, variable.name))(values) + np.zeros(count)
                for j in variable.members:
                    jacobian[k, :, j] += slope[:, None] * _response(problem, variable, j, points, values)
    feels_mass = problem.mass is None and any(mean.is_total for mean in problem.means)
    if not feels_mass:
        for axis in (1, 3):
            jacobian -= jacobian.mean(axis=axis, keepdims=True)
    matrix = jacobian.reshape(len(costs) * count, -1)
    if not matrix.any():
        return True
    if not np.isfinite(matrix).all():
        return False
    sizes = np.linalg.eigvalsh(matrix + matrix.T)
    return bool(sizes[0] >= -_ROUNDING * np.abs(sizes).max())


def _response(problem: Problem, variable: CrowdVariable, member: int, points: Array, values: dict[str, Any]) -> Array:
    """How a variable at each point changes with a member's mass at each: (points, points)."""
    if isinstance(variable, Convolved):
        offsets = {axis.name: axis.shortest(x[:, None] - x) for axis, x in zip(problem.space, points.T, strict=True)}
        return variable.kernel(offsets) + np.zeros((len(points),) * 2)
    if isinstance(variable, Mean):
        return variable.formulas[variable.members.index(member)](values) + np.zeros((len(points),) * 2)
    return np.eye(len(points)) * len(points) / problem.volume


def _congestion_deters(problem: Problem, points: Array) -> bool:
    """Whether moving is no cheaper in a denser crowd."""
    one = problem.populations[0]
    values = coordinates(problem.space, points) | {"t": np.float64(0.0)} | problem.typical(one)
    values |= {name: values[name] + _OFF_REST for name in one.controls.names}
    cost, sign = (one.hamiltonian, -1) if one.hamiltonian else (one.control_cost, 1)
    slopes = [Formula("", derivative(cost.tree, variable.name))(values) for variable in problem.crowd]
    return all(np.all(sign * slope >= 0) for slope in slopes)
