"""An agent's problem at single points, as JAX functions: the best action, and what an action does and costs.

An action holds the controls. Where a Hamiltonian is given it is instead the costate r at which H is
linearised, which moves the agent by -H_p(r) at the cost r.H_p(r) - H(r): no Legendre transform is needed.

`values` maps the names of the axes and of the crowd's variables to arrays. Vectors are lists of arrays.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gppi_cli.model.controls import optimum
from gppi_cli.model.controls.control import Control, Controls
from gppi_cli.model.controls.line_search import slope_of
from gppi_cli.model.controls.optimum import Action
from gppi_cli.model.crowd import density_names, derivative_name
from gppi_cli.model.formulas.algebra import set_apart
from gppi_cli.model.formulas.formula import ZERO, Formula, lifted
from gppi_cli.model.population import Population, gain_name
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Recursion
from gppi_cli.numerics.rounding import TINY

Values = Mapping[str, Any]

# A density that is floored is read as at least this share of its typical size.
_FLOOR = 1e-12
# A truncated series dips below 0 by up to about this share of the typical density.
_DIP = 0.01
# An ordinary place lies at this share of each axis, where no symmetry makes a formula vanish.
_ORDINARY = 0.37
_COSTS = "control_cost", "hamiltonian", "coupling", "terminal_cost"


class Motion(NamedTuple):
    """What an action does along each axis, and its control cost."""

    drift: list[Array]
    viscosity: list[Array]
    cost: Array


@dataclass(frozen=True)
class Agent:
    """It holds only what these functions read, so that problems which differ in the rest share compiled code.

    `floors` has the least value to read for each density, and `averaged` the formula of each tally that the
    population counts toward. `usual_value` stands for u where a caller gives none.
    """

    population: Population
    axes: tuple[str, ...]
    crowd: tuple[str, ...]
    floors: tuple[tuple[str, float], ...]
    averaged: tuple[tuple[str, Formula], ...]
    usual_value: float | None = None

    @property
    def usual(self) -> dict[str, np.float64]:
        return {} if self.usual_value is None else {Recursion.key: np.float64(self.usual_value)}

    @property
    def space(self) -> tuple[str, ...]:
        return self.axes[1:] if self.axes[0] == "t" else self.axes

    @property
    def motion_sees_crowd(self) -> bool:
        return any(formula.names & set(self.crowd) for formula in self.population.moving)

    @property
    def tallies_see_crowd(self) -> bool:
        return any(formula.names & set(self.crowd) for _, formula in self.averaged)

    @property
    def derivatives(self) -> list[tuple[int, int]]:
        """The derivatives of u, as (space axis, order), that its tolls or tallies read from `values`."""
        used = self.population.coupling.names.union(*(formula.names for _, formula in self.averaged))
        return [
            (i, order) for order in (1, 2) for i, axis in enumerate(self.space) if derivative_name(axis, order) in used
        ]

    @property
    def choice_sees_crowd(self) -> bool:
        return self.motion_sees_crowd or bool(self.population.control_cost.names & set(self.crowd))

    def with_inputs(self, peers: Sequence["Agent"] = ()) -> tuple["Agent", dict[str, float]]:
        """The agent that takes its tunable numbers among its `values`, and those numbers by name.

        So it takes those in which it differs from `peers`. Populations that differ in no more are then one agent.
        """
        inputs: dict[str, float] = {}
        forms = [peer._formulas for peer in peers if len(peer._formulas) == len(self._formulas)]
        rows = iter(zip(self._formulas, *forms, strict=True))

        def lift(formula: Formula) -> Formula:
            return lifted(Formula("", set_apart(formula.tree, [other.tree for other in next(rows)])), inputs)

        one = self.population
        changed: dict[str, Any] = {"terms": tuple(term.mapped(lift) for term in one.terms)}
        changed |= {key: lift(getattr(one, key)) for key in _COSTS if getattr(one, key)}
        averaged = tuple((name, lift(formula)) for name, formula in self.averaged)
        return replace(self, population=replace(one, **changed), averaged=averaged), inputs

    @property
    def _formulas(self) -> list[Formula]:
        one = self.population
        costs = filter(None, (getattr(one, key) for key in _COSTS))
        return [*(part for term in one.terms for part in term.parts), *costs, *dict(self.averaged).values()]

    def evaluate(self, formula: Formula, values: Values, xp: Any = jnp) -> Array:
        floored = {name: xp.maximum(values[name], least) for name, least in self.floors}
        return formula({**self.usual, **values, **floored}, xp)

    def motion(self, values: Values, action: Action) -> Motion:
        population = self.population
        shape = action[0].shape
        values = self._with(values, action)

        def filled(formula: Formula) -> Array:
            return jnp.broadcast_to(self.evaluate(formula, values), shape)

        viscosity = [filled(part) for part in population.viscosity]
        if not population.hamiltonian:
            return Motion([filled(part) for part in population.drift], viscosity, filled(population.control_cost))
        slopes = optimum.gradient(lambda costate: self._hamiltonian(values, costate), action)
        return Motion([-slope for slope in slopes], viscosity, _dot(action, slopes) - self._hamiltonian(values, action))

    def best(
        self, values: Values, slopes: Sequence[Array], curvatures: Sequence[Array], softness: Sequence[Array] = ()
    ) -> Action:
        """argmin of slopes.drift + curvatures.viscosity + control_cost. Only a controlled noise needs curvatures.

        With a `softness` for each axis, a control that would jump does so over a change of the slope of that size.
        """
        population = self.population
        if population.hamiltonian:
            return self._bounded_costate(values, list(slopes)) if population.controls.bound else list(slopes)

        def objective(action: Action) -> Array:
            motion = self.motion(values, action)
            spread = _dot(curvatures, motion.viscosity) if population.controls_noise else 0.0
            paid = motion.cost + self.stake(values, action) + self._resistance(values, action, softness)
            return _dot(slopes, motion.drift) + spread + paid

        return optimum.best_action(objective, population.controls, slopes[0].shape)

    def factors(self, values: Values, action: Action) -> list[Array]:
        """Those of `Population.factors`."""
        values = self._with(values, action)
        return [jnp.broadcast_to(self.evaluate(part, values), action[0].shape) for part in self.population.factors]

    def stake(self, values: Values, action: Action) -> Array | float:
        """The factors that the action sets, times their gains. A gain that `values` lacks is 0."""
        values = self._with(values, action)
        chosen = self.population.chosen_factors.items()
        return sum((self.evaluate(part, values) * values.get(gain_name(j), 0.0) for j, part in chosen), 0.0)

    def feedback(self, values: Values, action: Action) -> list[Array]:
        """The derivative of the running cost by u, if it reads u."""

        def running(u: Array) -> Array:
            own = {**values, Recursion.key: u}
            return self.motion(own, action).cost + self.coupling(own, action)

        return [slope_of(running)(values[name]) for name in self.usual]

    def _resistance(self, values: Values, action: Action, softness: Sequence[Array]) -> Array | float:
        """A small cost for each jumping control that is away from the middle of its interval."""
        total: Array | float = 0.0
        rest = [jnp.full_like(part, value) for part, value in zip(action, self.population.controls.rest, strict=True)]
        for i, (low, high) in self.population.jumping.items() if softness else ():
            if self.population.controls.members[i].is_singular:
                continue
            least, most = (
                self.motion(values, [*rest[:i], jnp.full_like(rest[i], end), *rest[i + 1 :]]).drift
                for end in (low, high)
            )
            swing = _dot(softness, [jnp.abs(a - b) for a, b in zip(most, least, strict=True)])
            total += swing * ((action[i] - (low + high) / 2) / (high - low)) ** 2
        return total

    def controls(self, values: Values, action: Action) -> Action:
        """The controls that an action stands for."""
        return self.motion(values, action).drift if self.population.hamiltonian else action

    def coupling(self, values: Values, action: Action) -> Array:
        """It depends on the action only through a planner's toll, which the agent takes as given."""
        return self.evaluate(self.population.coupling, self._with(values, self.controls(values, action)))

    def integrands(self, values: Values, action: Action) -> list[Array]:
        """What the agent adds to each tally of `averaged`."""
        values = self._with(values, self.controls(values, action))
        return [jnp.broadcast_to(self.evaluate(formula, values), action[0].shape) for _, formula in self.averaged]

    def _with(self, values: Values, controls: Action) -> Values:
        return {**values, **dict(zip(self.population.controls.names, controls, strict=True))}

    def _hamiltonian(self, values: Values, costate: Action) -> Array:
        assert self.population.hamiltonian
        slopes = {f"p{axis}": part for axis, part in zip(self.space, costate, strict=True)}
        return self.evaluate(self.population.hamiltonian, {**values, **slopes}) + 0 * costate[0]

    def _bounded_costate(self, values: Values, slopes: Action) -> Action:
        """Bounding |q| turns H(p) into min over r of H(r) + bound |p - r|; this is that r."""
        bound = self.population.controls.bound
        assert bound

        def objective(shift: Action) -> Array:
            costate = [slope + part for slope, part in zip(slopes, shift, strict=True)]
            return self._hamiltonian(values, costate) + bound * jnp.sqrt(_dot(shift, shift) + TINY)

        free = Controls(tuple(map(Control, self.space)), named=False)
        shift = optimum.best_action(objective, free, slopes[0].shape)
        drift = self.motion(values, slopes).drift
        allowed = jnp.sqrt(_dot(drift, drift)) <= bound
        return [jnp.where(allowed, slope, slope + part) for slope, part in zip(slopes, shift, strict=True)]


@lru_cache(maxsize=32)
def agent_of(problem: Problem, index: int) -> Agent:
    """That of the population with this number."""
    population = problem.populations[index]
    averaged = [
        (mean.name, mean.formulas[mean.members.index(index)]) for mean in problem.tallies if index in mean.members
    ]
    # m^3.5 is defined at 0 but not below it, where a truncated series dips in a region that is empty.
    floors = [
        (name, _FLOOR / math.prod(axis.length for axis in problem.shown[problem.timed :]))
        for name in density_names(problem.crowd)
        if not _is_finite(problem, population, {name: -_DIP}) and _is_finite(problem, population, {name: 0.0})
    ]
    only_what_is_read = replace(
        population,
        name="",
        sides=(),
        terms=population.motion,
        cost=ZERO,
        obstacle=None,
        initial_density=ZERO,
        mass=1.0,
        terminal_density=None,
    )
    return Agent(
        only_what_is_read,
        axes=tuple(axis.name for axis in problem.axes),
        crowd=tuple(variable.name for variable in problem.crowd),
        floors=tuple(floors),
        averaged=tuple(averaged),
        usual_value=population.usual_value.get(Recursion.key),
    )


@lru_cache(maxsize=64)
def agent_with_inputs(problem: Problem, index: int) -> tuple[Agent, dict[str, float]]:
    return agent_of(problem, index).with_inputs([agent_of(problem, k) for k in range(len(problem.populations))])


def _is_finite(problem: Problem, population: Population, densities: Mapping[str, float]) -> bool:
    """At an ordinary place, with an ordinary control, and with these multiples of the typical density."""
    values = problem.typical(population) | {a.name: np.float64(a.low + _ORDINARY * a.length) for a in problem.shown}
    values |= {name: np.float64(share / problem.volume) for name, share in densities.items()}
    return all(np.isfinite(formula(values)) for _, formula in population.formulas if formula.names & densities.keys())


def _dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    first, *others = (a * b for a, b in zip(left, right, strict=True))
    return sum(others, first)
