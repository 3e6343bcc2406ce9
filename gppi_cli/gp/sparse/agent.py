"""The agent's best action, and what it does and costs, for all axes at once.

Where all is at most quadratic in the controls, the best action is the vertex of a parabola, whose coefficients are
derivatives of the formulas' trees. Nothing is then compiled. Controls that do not interact share one compiled line
search. Any others are found by the general searches of `model.controls`. Arrays are (variables, points).
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gppi_cli.gp.sparse.basis import Jet
from gppi_cli.model.controls.control import Search
from gppi_cli.model.crowd import derivative_name
from gppi_cli.model.formulas.algebra import degree, summands
from gppi_cli.model.formulas.calculus import derivative, plus, times
from gppi_cli.model.formulas.formula import Node, interpret, names_in
from gppi_cli.model.formulas.stacked import Stacked
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array

# A matrix of curvatures is taken to be singular below this ratio of its least eigenvalue to its greatest.
_SINGULAR = 1e-12
# The relative step of a difference in a control.
_DIFFERENCE = 1e-6


class Motion(NamedTuple):
    """`cost` is all that is paid per unit of time."""

    controls: Array
    drift: Array
    viscosity: Array
    cost: Array


class Equation(NamedTuple):
    """With a frozen policy, the residual is `operator` u + `source`. The operator has the factors on a jet of u."""

    operator: Jet
    source: Array
    motion: Motion

    def residual(self, jet: Jet) -> Array:
        factors = self.operator
        derivatives = np.sum(factors.slopes * jet.slopes + factors.curvatures * jet.curvatures, axis=0)
        return factors.value * jet.value + derivatives + self.source


class StackedAgent:
    """With a `hamiltonian`, an action is the costate at which it is linearised, as in `model.agent`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        (self.population,) = problem.populations
        one = self.population
        place = [axis.name for axis in problem.axes]
        assert one.cost
        actions = list(one.controls.names)
        drift = [part.tree for part in one.drift]
        effort = one.control_cost.tree
        if one.hamiltonian:
            actions = [f"p{axis.name}" for axis in problem.space]
            slopes = [derivative(one.hamiltonian.tree, name) for name in actions]
            drift = [("neg", slope) for slope in slopes]
            effort = ("-", plus(*map(times, actions, slopes)), one.hamiltonian.tree)
        moving = [*drift, *(part.tree for part in one.viscosity)]
        self._motion = Stacked([*moving, ("+", effort, one.cost.tree)], [*place, *actions])
        self._search = None
        if not one.hamiltonian:
            self._search = _Parabola.of(problem, moving, effort) or _Separate.of(problem, moving, effort)

    def best(self, points: Array, jet: Jet) -> Motion:
        """It is NaN where there is no finite optimum."""
        timed = self.problem.timed
        action = self._action(points, Jet(jet.value, jet.slopes[timed:], jet.curvatures[timed:]))
        values = self._motion(np.concatenate([points, action]))
        drift, viscosity = np.split(values[:-1], 2)
        return Motion(drift if self.population.hamiltonian else action, drift, viscosity, values[-1])

    def equation(self, points: Array, jet: Jet, level: float) -> Equation:
        """u_t + generator u - discount u + cost - lambda, under the policy that is best for this jet."""
        motion = self.best(points, jet)
        clock = np.ones((int(self.problem.timed), points.shape[1]))
        decay = np.full(points.shape[1], -self.population.discount)
        operator = Jet(decay, np.concatenate([clock, motion.drift]), np.concatenate([0 * clock, motion.viscosity]))
        return Equation(operator, motion.cost - level, motion)

    def slopes_at_rest(self, point: Array) -> Array:
        """The slopes of u under which the controls' `rest` is best at a point (axes,), by least squares."""
        rest = np.array(self.population.controls.rest)
        steps = _DIFFERENCE * np.maximum(np.abs(rest), 1.0)
        actions = rest[:, None] + np.column_stack([0 * rest, np.diag(steps)])
        values = self._motion(np.vstack([np.tile(point[:, None], len(rest) + 1), actions]))
        changes = (values[:, 1:] - values[:, :1]) / steps
        return np.linalg.lstsq(changes[: len(self.problem.space)].T, -changes[-1])[0]

    def _action(self, points: Array, jet: Jet) -> Array:
        one = self.population
        if one.hamiltonian and not one.controls.bound:
            return jet.slopes
        if self._search:
            return self._search.least(points, jet)
        from gppi_cli.model.pointwise import agent_functions

        derivatives = np.concatenate(jet[1 : 1 + len(one.derivative_orders)]).T
        return agent_functions(self.problem)[0].best_action(points.T, derivatives, np.zeros((len(derivatives), 0))).T


class _Parabola:
    """slope.a + a' curvature a / 2, where the curvature is diagonal, or else constant and has this `inverse`."""

    def __init__(self, problem: Problem, slopes: list[Node], diagonal: list[Node], inverse: Array | None) -> None:
        self.controls = problem.populations[0].controls
        self.inverse = inverse
        names = [*(axis.name for axis in problem.axes), *_derivatives(problem), *self.controls.names]
        self._coefficients = Stacked([*slopes, *diagonal], names)

    @classmethod
    def of(cls, problem: Problem, moving: list[Node], effort: Node) -> "_Parabola | None":
        """None unless its least value over the admissible controls has a closed form."""
        controls = problem.populations[0].controls
        names = controls.names
        trees = [*moving, effort]
        if max(degree(tree, set(names)) for tree in trees) > 2:
            return None
        if controls.bound and controls.search is not Search.VERTEX:
            return None
        factors = _factors(problem)
        slopes = [plus(*map(times, factors, (derivative(tree, name) for tree in trees))) for name in names]
        rows = [[derivative(slope, name) for name in names] for slope in slopes]
        diagonal = [row[j] for j, row in enumerate(rows)]
        if all(entry == 0.0 for j, row in enumerate(rows) for entry in row[:j]):
            return cls(problem, slopes, diagonal, None)
        if np.isfinite(controls.limits).any() or any(names_in(entry) for row in rows for entry in row):
            return None
        curvature = np.array([[interpret(entry, {}, np) for entry in row] for row in rows])
        least, *_, greatest = np.linalg.eigvalsh(curvature)
        return cls(problem, slopes, diagonal, np.linalg.inv(curvature)) if least > _SINGULAR * greatest else None

    @np.errstate(divide="ignore", invalid="ignore")
    def least(self, points: Array, jet: Jet) -> Array:
        origin = np.zeros((len(self.controls), points.shape[1]))
        slope, curvature = np.split(self._coefficients(np.concatenate([points, jet.slopes, jet.curvatures, origin])), 2)
        vertex = -slope / curvature if self.inverse is None else -self.inverse @ slope
        if not (curvature > 0).all():  # the better end, and on a tie the rest
            low, high = self.controls.limits[..., None]
            end = np.where(slope + curvature * (low + high) / 2 > 0, low, high)
            end = np.where((slope == 0) & (curvature == 0), np.array(self.controls.rest)[:, None], end)
            vertex = np.where(curvature > 0, vertex, np.where(np.isfinite(end), end, np.nan))
        return np.asarray(self.controls.nearest(vertex.T).T)


class _Separate:
    """Controls that do not interact. Those with the same interval and shape share one line search."""

    def __init__(self, problem: Problem, objectives: dict[str, Node]) -> None:
        from gppi_cli.numerics.compiled import Pointwise

        self.controls = problem.populations[0].controls
        self._groups = []
        given = [*(axis.name for axis in problem.axes), *_derivatives(problem)]
        for kind in dict.fromkeys(replace(one, name="") for one in self.controls.members):
            names = [one.name for one in self.controls.members if replace(one, name="") == kind]
            self._groups.append((kind, names, Stacked([objectives[name] for name in names], [*given, *names])))
        self._found = Pointwise(self._find)

    @classmethod
    def of(cls, problem: Problem, moving: list[Node], effort: Node) -> "_Separate | None":
        controls = problem.populations[0].controls
        names = set(controls.names)
        factors = _factors(problem)
        terms = [
            times(f, term) for f, tree in zip(factors, [*moving, effort], strict=True) for term in summands(tree, names)
        ]
        held = [names_in(term) & names for term in terms]
        if controls.bound or not (controls.named or controls.affine) or max(map(len, held)) > 1:
            return None
        objectives = {
            name: plus(*(term for term, own in zip(terms, held, strict=True) if name in own)) for name in names
        }
        return cls(problem, objectives)

    def _find(self, given: Any) -> Any:
        import jax.numpy as jnp

        from gppi_cli.model.controls.line_search import FAR, line_minimum

        def objective(stacked: Stacked, chosen: Any) -> Any:
            return stacked(jnp.concatenate([given.T, chosen + jnp.zeros(shape)]), jnp)

        found = []
        for kind, names, stacked in self._groups:
            shape = len(names), len(given)
            found.append(line_minimum(partial(objective, stacked), kind, jnp.full(shape, kind.rest)))
        order = [name for _, names, _ in self._groups for name in names]
        best = jnp.concatenate(found)[np.array([order.index(name) for name in self.controls.names])]
        return jnp.where(jnp.abs(best) < FAR / 2, best, jnp.nan).T

    def least(self, points: Array, jet: Jet) -> Array:
        return self._found(np.concatenate([points, jet.slopes, jet.curvatures]).T).T


def _derivatives(problem: Problem) -> list[str]:
    return [derivative_name(axis.name, order) for order in (1, 2) for axis in problem.space]


def _factors(problem: Problem) -> list[Node]:
    """Those on the drift, the viscosity and the control cost in what the agent minimises."""
    return [*_derivatives(problem), 1.0]


stacked_agent = lru_cache(maxsize=8)(StackedAgent)
