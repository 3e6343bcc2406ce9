"""What an agent pays by the spec's own formulas, and the least that it can pay.

Where a Hamiltonian is given, the cost of the velocity q is its Legendre transform, the greatest -q.p - H(p).
"""

import numpy as np

from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.model.crowd import density_names, derivative_name
from gppi_cli.model.formulas.enclosure import enclose
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.model.terms import VaryingDiscount
from gppi_cli.numerics.axes import MESH_AXES, Array, PerAxis, clipping_ends, corners, lengths_of, mesh
from gppi_cli.numerics.intervals import EVERYTHING, Interval
from gppi_cli.numerics.rounding import TINY
from gppi_cli.simulation.events import value_after
from gppi_cli.simulation.motion import cell_widths, crowd_seen, events_of
from gppi_cli.simulation.walls import ARRIVES, STOPS

# Derivatives of u are differences over a cell, or over this share of an axis, which balances rounding in the second.
_DIFFERENCE = 1e-4
# Where q is above this share of its bound, the best p lies along q from grad u.
_BINDING = 0.9
# It is sought at these distances, and then _ZOOMS times at _PER_ZOOM more around the best.
_ALONG = np.append(0.0, np.geomspace(1e-9, 1e9, 31))
_ZOOMS = 4
_PER_ZOOM = 11
# The costs are bounded on so many boxes along each axis, and as many beyond each open side, out to so many lengths.
_BOXES = PerAxis({1: 64, 2: 16, 3: 6})
_FARTHEST = 1e4


class Costs:
    """Those of a solution whose relative error is `estimate`."""

    def __init__(self, solution: Solution, estimate: float) -> None:
        self.solution, self.problem, self.estimate = solution, solution.problem, estimate
        problem = self.problem
        anywhere = np.array([[axis.low for axis in solution.problem.shown]])
        levels = [problem.group_of(index).level for index in range(len(problem.populations))]
        self.levels = [float(solution.at(level, anywhere)[0]) if level else 0.0 for level in levels]
        self.lengths = lengths_of(problem.shown)
        self.ends = clipping_ends(problem.axes)

    def values(self, populations: Array, points: Array) -> Array:
        """The u of each agent, at `points` (..., agents, axes)."""
        values = np.zeros(points.shape[:-1])
        for index in np.unique(populations):
            own = points[..., populations == index, :]
            found = self.solution.at(self.problem.populations[index].u, own.reshape(-1, own.shape[-1]))
            values[..., populations == index] = found.reshape(own.shape[:-1])
        return values

    def differences(self, populations: Array, points: Array, u: Array, spacings: Array) -> tuple[Array, Array]:
        """The slopes and curvatures of u, from its values `spacings` (agents, axes) away along each of the last axes.

        Near an end of the box, the parabola is that through three points inside it. A sparse series gives its own.
        """
        if isinstance(self.solution, SparseSolution):
            jet = self.solution.jet(points)
            last = slice(-spacings.shape[1], None)
            return jet.slopes[last].T, jet.curvatures[last].T
        first = points.shape[1] - spacings.shape[1]
        middles, centres = points.copy(), u.copy()
        low, high = self.ends[:, first:]
        middles[:, first:] = np.clip(points[:, first:], low + spacings, high - spacings)
        is_moved = (middles != points).any(axis=1)
        centres[is_moved] = self.values(populations[is_moved], middles[is_moved])
        shifts = np.zeros((spacings.shape[1], *points.shape))
        shifts[..., first:] = spacings * np.eye(spacings.shape[1])[:, None, :]
        ahead, behind = self.values(populations, np.stack([middles + shifts, middles - shifts])).transpose(0, 2, 1)
        curvatures = (ahead + behind - 2 * centres[:, None]) / spacings**2
        return (ahead - behind) / (2 * spacings) + curvatures * (points - middles)[:, first:], curvatures

    def meter(self, index: int, points: Array, values: dict[str, Array], rates: Array) -> Array:
        """For each agent: u; what it pays per unit of time; and how much the error of the densities may change that.

        The payment is less lambda, and holds the mean gain from events in place of the jumps of u themselves.
        """
        problem = self.problem
        one = self.problem.populations[index]
        u = self.solution.at(one.u, points)
        values = values | self._derivatives(index, points, u) | dict.fromkeys(one.usual_value, u)
        paid = self._running(one, points, values)
        names = density_names(problem.crowd)
        denser = {name: values[name] + self.estimate * values[name].max() for name in names}
        uncertainty = np.abs(self._running(one, points, values | denser) - paid) if names else 0 * paid
        paid += one.cost.at(problem.axes, points) if one.cost else self.solution.at("V", points)
        for rate, term in zip(rates.T, events_of(problem, index), strict=False):
            paid += rate * (value_after(self.solution, index, term, points) - u)
        paid -= u * sum(part.at(problem.axes, points) for part in one.parts(VaryingDiscount))
        return np.column_stack([u, paid - self.levels[index], uncertainty])

    def _derivatives(self, index: int, points: Array, u: Array) -> dict[str, Array]:
        """Those that a Hamiltonian or a planner's tolls read."""
        problem = self.problem
        if not (problem.populations[index].hamiltonian or problem.tolls):
            return {}
        spacings = np.maximum(cell_widths(self.solution, points), _DIFFERENCE * self.lengths)[:, problem.timed :]
        slopes, curvatures = self.differences(np.full(len(points), index), points, u, spacings)
        found: dict[str, Array] = {}
        for i, axis in enumerate(problem.space):
            found |= {derivative_name(axis.name, 1): slopes[:, i], derivative_name(axis.name, 2): curvatures[:, i]}
        return found

    def _running(self, one: Population, points: Array, values: dict[str, Array]) -> Array:
        """coupling + control_cost (agents,). For a Hamiltonian the latter is the greatest -q.p - H(p)."""
        axes, space = self.problem.axes, self.problem.space
        coupling = one.coupling.at(axes, points, **values)
        if not one.hamiltonian:
            return coupling + one.control_cost.at(axes, points, **values)
        q = np.array([values[name] for name in one.controls.names])[:, None]
        p = np.array([values[derivative_name(axis.name, 1)] for axis in space])[:, None]
        hamiltonian = one.hamiltonian
        speeds = np.linalg.norm(q, axis=0)

        def gains(distances: Array) -> Array:
            costates = p + distances * q / (speeds + TINY)
            slopes = {f"p{axis.name}": part for axis, part in zip(space, costates, strict=True)}
            return -np.sum(q * costates, axis=0) - hamiltonian.at(axes, points, **values | slopes)

        distances = np.zeros((1, len(points)))
        if one.controls.bound:
            distances = _ALONG[:, None] * (speeds > _BINDING * one.controls.bound)
            for _ in range(_ZOOMS):
                best = np.nan_to_num(gains(distances), nan=-np.inf).argmax(axis=0) + np.array([[-1], [1]])
                low, high = np.take_along_axis(distances, np.clip(best, 0, len(distances) - 1), axis=0)
                distances = np.linspace(low, high, _PER_ZOOM)
        return coupling + gains(distances).max(axis=0)

    def final(self, index: int, fate: int, points: Array) -> Array:
        """What agents pay who exit, arrive, stop or else reach the horizon.

        A stopping region is known only to a cell, so its cost is the one within a cell that is nearest to u. So is a
        penalty on m within the error of m, which a stiff one magnifies.
        """
        problem = self.problem
        one = self.problem.populations[index]
        values = crowd_seen(self.solution, points)
        if fate == STOPS and one.may_stop:
            widths = cell_widths(self.solution, points)
            u = self.solution.at(one.u, points)
            boxes = Interval(points - widths, points + widths)
            costs = (one.stopping_cost, one.opponent_stopping_cost)
            nearest = np.array([np.clip(u, *enclose(cost, problem.axes, boxes, **values)) for cost in costs if cost])
            return np.choose(np.abs(nearest - u).argmin(axis=0), nearest)
        if fate == ARRIVES and one.target:
            return one.on_ending(one.target.cost).at(problem.axes, points)
        if one.terminal_density and fate < 0:  # its price is no formula of the spec
            return self.solution.at(one.u, points)
        formula = one.exit_cost(one.sides[fate]) if fate >= 0 else one.terminal_cost
        densities = formula.names.intersection(density_names(problem.crowd))
        if not densities:
            return formula.at(problem.axes, points, **values)
        crowds = [{name: values[name] * (1 + way * self.estimate) for name in densities} for way in (-1, 1)]
        ends = np.sort([formula.at(problem.axes, points, **values | crowd) for crowd in crowds], axis=0)
        return np.clip(self.solution.at(one.u, points), *ends)


def least_value(problem: Problem, index: int) -> float:
    """A sure lower bound on a population's lambda, if it has one, or else on its u, in a stationary problem."""
    group = problem.group_of(index)
    boxes = _everywhere(problem)
    bounds = []
    for one in (problem.populations[k] for k in group.members):
        if one.cost is None or one.decay != one.discount or one.usual_value:
            return -np.inf
        effort = Formula("-H(0)", ("neg", one.hamiltonian.tree)) if one.hamiltonian else one.control_cost
        rate = _least(problem, one, boxes, effort, one.coupling, one.cost)
        if not (group.level or one.discount or rate >= 0):
            return -np.inf
        if group.level:
            bounds.append(rate)
        elif one.discount:
            bounds.append(rate / one.discount)
        bounds += [_least(problem, one, boxes, formula) for formula in one.ending_costs if formula]
    return min(bounds, default=-np.inf)


def _least(problem: Problem, one: Population, boxes: Interval, *formulas: Formula) -> float:
    """Of their sum, whatever the controls and the crowd."""
    free: dict[str, Interval | float] = dict.fromkeys(problem.typical(one), EVERYTHING)
    free |= dict.fromkeys(density_names(problem.crowd), Interval(np.zeros(()), np.array(np.inf)))
    free |= {control.name: Interval(np.array(control.low), np.array(control.high)) for control in one.controls.members}
    free |= {f"p{axis.name}": 0.0 for axis in problem.space if one.hamiltonian}
    return float(np.min(sum(enclose(formula, problem.axes, boxes, **free).low for formula in formulas)))


def _everywhere(problem: Problem) -> Interval:
    """Boxes that cover where agents can go."""
    if len(problem.space) > MESH_AXES:
        low, high = corners(problem.shown)
        beyond = np.array([[_FARTHEST * axis.length if axis.is_wall else 0.0 for axis in problem.shown]])
        return Interval(low - beyond, high + beyond)
    count = _BOXES[len(problem.space)]
    edges = [np.linspace(axis.low, axis.high, count + 1) for axis in problem.shown]
    for side in (side for side in problem.sides if side.boundary.is_artificial):
        beyond = problem.shown[side.axis].length * np.geomspace(1 / count, _FARTHEST, count)
        edges[side.axis] = np.union1d(edges[side.axis], side.end(problem.shown) + side.outward * beyond)
    return Interval(mesh([part[:-1] for part in edges]), mesh([part[1:] for part in edges]))
