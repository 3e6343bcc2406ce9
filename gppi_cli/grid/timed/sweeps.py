"""The two sweeps of a problem with time, as compiled JAX: u backward under a given crowd, and the masses forward.

Within a step the policy is frozen. It is the best one at the step's start, and an error in a best policy costs
only its square, so that the step is still of second order.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gppi_cli.grid.chain.antidiffusion import antidiffused_weights, crowd_pace
from gppi_cli.grid.chain.generator import Generator, stacked, value_generator
from gppi_cli.grid.chain.local import Local, Rates, tallied
from gppi_cli.grid.chain.moves import correlated, rates_under
from gppi_cli.grid.chain.scheme import Flow, Policy, Scheme, Stencil
from gppi_cli.grid.mesh.geometry import Geometry
from gppi_cli.grid.methods import antidiffused_axes
from gppi_cli.grid.timed.propagation import (
    Equation,
    drift_number,
    explicit_step,
    implicit_step,
    most_stages,
    needs_monotone_stages,
    stiffness,
)
from gppi_cli.grid.timed.runge_kutta import monotone_method, quickest_method
from gppi_cli.model.crowd import Mean
from gppi_cli.model.distance import tails_set_value
from gppi_cli.model.formulas.deviation import without_tables
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Death, Discount
from gppi_cli.numerics.rounding import TINY, TINY_DIVISOR

# Where the drift is upwinded, a step should carry an agent across at most this share of a cell. An HJB equation is
# stepped as often as that takes, up to a limit, between two kept times. A game takes single steps.
_COURANT = 0.8
_MAX_UPDATES = 256
# The antidiffusion of u lags by a step. That is stable at any length, but says nothing beyond so many cells.
_MOST_CROSSED = 200.0
# That of the masses is renewed when a usual agent has crossed this share of a cell.
_CROWD_COURANT = 0.8
# Each renewal builds the rates anew, so a step has at most so many.
_MOST_PARTS = 8

# The crowd's variables by name, each (slots, *cells), or (slots,) for a mean.
Crowd = dict[str, Any]
# From an equation, x, the length of a step and whether x are masses, to x after that step.
Step = Callable[[Equation, Array, Array, bool], Array]


class Setting(NamedTuple):
    """What the sweeps read besides the iterate. `added` is the viscosity that continuation adds along each axis.

    Each population has its tunable `inputs`. Only so many `steps` are taken, and any further times are the horizon.
    """

    geometries: list[Geometry]
    times: Any
    steps: Any
    added: list[Any]
    inputs: list[dict[str, Any]]


class Shift(NamedTuple):
    """Changes of what the sweeps are given. The first three are (populations, *cells), and the third is of masses."""

    cost: Any
    terminal: Any
    initial: Any
    crowd: Crowd


class Effort(NamedTuple):
    """How many steps were taken, and the sum and the most of the stages that they take if they are explicit."""

    steps: Any
    stages: Any
    most_stages: Any

    def after(self, other: "Effort") -> "Effort":
        most = jnp.maximum(self.most_stages, other.most_stages)
        return Effort(self.steps + other.steps, self.stages + other.stages, most)


_NO_EFFORT = Effort(0.0, 0.0, 0.0)


class Sweeps:
    """Its public methods are JAX code, which `grid.timed.compiling` compiles. Each population has its own scheme."""

    def __init__(self, problem: Problem, schemes: Sequence[Scheme], implicit: bool) -> None:
        self.problem, self.schemes, self.implicit = problem, schemes, implicit
        self.periodic = [axis.periodic for axis in problem.space]

    def _stepper(self, places: Sequence[Local], generator: Generator, step: Array) -> tuple[Step, Effort]:
        """The method for one step, and its effort. `generator` is that of u, or that of the masses transposed."""
        problem = self.problem
        stiff = stiffness(generator, step)
        if needs_monotone_stages(problem):
            method = monotone_method(stiff, most_stages(problem))
        else:
            volumes = stacked(places, [place.geometry.volume for place in places])
            method = quickest_method(stiff, drift_number(generator, volumes, step), most_stages(problem))
        effort = Effort(1.0, method.stages.astype(float), method.stages.astype(float))
        if self.implicit:
            return partial(implicit_step, periodic=self.periodic, keeps_tails=tails_set_value(problem)), effort
        return partial(explicit_step, periodic=self.periodic, method=method), effort

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """All that compiled sweeps hold of the problem. Two problems that agree in it can share them."""
        problem = self.problem
        space = {axis.name for axis in self.problem.space}

        def held(one: Population) -> tuple[object, ...]:
            """Steady functions come with the geometry, as their cell means."""
            rates = [term.rate for term in one.given_transitions]
            moving = [f if f and f.names - space else None for f in (one.cost, one.terminal_cost, one.inflow, *rates)]
            endings = one.sides, *one.ending_costs, one.target
            return without_tables((*endings, *moving, *((type(term), term.target) for term in one.transitions)))

        crowd = tuple((one.name, one.members, isinstance(one, Mean) and one.is_total) for one in problem.crowd)
        return self.implicit, problem.kind, problem.shown, crowd, *self.schemes, *map(held, problem.populations)

    def _locals(self, setting: Setting, time: Array, crowd: Crowd) -> list[Local]:
        values = {"t": time, **crowd}
        return [Local(self.problem, k, setting.geometries, values, jnp, own) for k, own in enumerate(setting.inputs)]

    def _stopped(self, places: Sequence[Local], u: Sequence[Array]) -> Array:
        """u within its limits."""
        return jnp.stack([place.masked(jnp.clip(own, *place.limits)) for place, own in zip(places, u, strict=True)])

    def _chosen(self, what: str, places: Sequence[Local], stencils: Sequence[Stencil]) -> list[Any]:
        """Each population's policy or flow. Those that have the same scheme go as one batch, which compiles once."""
        cells = [(place.everything, stencil) for place, stencil in zip(places, stencils, strict=True)]
        found: dict[int, Any] = {}
        for scheme in dict.fromkeys(self.schemes):
            members = [k for k, own in enumerate(self.schemes) if own == scheme]
            if len(members) == 1 or len({jax.tree.structure(cells[k]) for k in members}) > 1:
                found |= {k: getattr(scheme, what)(*cells[k]) for k in members}
                continue
            batch = jax.tree.map(lambda *parts: jnp.stack(jnp.broadcast_arrays(*parts)), *(cells[k] for k in members))
            chosen = jax.vmap(getattr(scheme, what))(*batch)
            found |= {k: jax.tree.map(operator.itemgetter(i), chosen) for i, k in enumerate(members)}
        return [correlated(place, found[k], stencils[k]) for k, place in enumerate(places)]

    def backward(self, setting: Setting, crowd: Crowd) -> tuple[Array, Effort]:
        """u (times, populations, *cells)."""
        places = self._locals(setting, setting.times[-1], {name: values[-1] for name, values in crowd.items()})
        final = [place.given(place.population.terminal_cost, place.geometry.terminal) for place in places]
        last = self._stopped(places, final)
        count = setting.steps

        def stretch(done: Array, carry: tuple[Array, Array, Array, Effort]) -> tuple[Array, Array, Array, Effort]:
            k = count - 1 - done
            start = setting.times[k]
            end = setting.times[k + 1]
            held = {name: v[k] for name, v in crowd.items()}

            def update(state: tuple[Array, Array, Array, Effort]) -> tuple[Array, Array, Array, Effort]:
                left, u, allowed, effort = state
                u, step, allowed, spent = self._update(setting, held, u, start, left, allowed, end - start)
                return left - step, u, allowed, effort.after(spent)

            state = (end - start, *carry[1:])
            state = update(state) if self.problem.game else jax.lax.while_loop(lambda s: s[0] > 0, update, state)
            return carry[0].at[k].set(state[1]), *state[1:]

        first = _held(last, setting), last, setting.times[-1], _NO_EFFORT
        kept, _, _, effort = jax.lax.fori_loop(0, count, stretch, first)
        return kept, effort

    def _update(
        self, setting: Setting, crowd: Crowd, u: Array, start: Array, left: Array, allowed: Array, whole: Array
    ) -> tuple[Array, Array, Array, Effort]:
        """One step back from the time start + left: u, the step, the longest that the drift allows, its effort.

        `allowed` is that longest step as last found, and `whole` the time between the two kept times.
        """
        places = self._locals(setting, start + left - jnp.minimum(left, allowed) / 2, crowd)
        stencils = [place.stencil(u, setting.added) for place in places]
        policies = self._chosen("policy", places, stencils)
        speeds = [
            place.masked(policy.speed(own)) for place, policy, own in zip(places, policies, stencils, strict=True)
        ]
        if not self.problem.game:
            allowed = self._courant_step(jnp.stack(speeds), whole)
        step = jnp.minimum(left, allowed)
        rates = list(map(rates_under, places, policies, stencils))
        crossed = [step * speed for speed in speeds]
        sources = list(map(self._source, places, policies, stencils, rates, crossed))
        equation = Equation(value_generator(places, rates), stacked(places, sources))
        later, earlier = (self._locals(setting, start + left - back, crowd) for back in (0.0, step))
        equation = equation._replace(
            trend=self._trend_of_exits(policies, later, earlier), ceilings=self._ceilings(later, earlier)
        )
        stepper, effort = self._stepper(places, equation.generator, step)
        u = self._stepped(stepper, equation, u, step, stacked(places, [place.geometry.free for place in places]))
        return self._stopped(earlier, list(u)), step, allowed, effort

    def _courant_step(self, speeds: Array, whole: Array) -> Array:
        """The longest step under the CFL condition, for `speeds` in cells per unit of time."""
        if self.problem.has_singular_control:  # no step follows one that acts at once
            speeds = jnp.where(speeds * whole > _MAX_UPDATES, 0.0, speeds)
        return jnp.fmax(_COURANT / (jnp.max(speeds) + TINY), whole / _MAX_UPDATES)

    def _source(self, place: Local, policy: Policy, stencil: Stencil, rates: Rates, crossed: Array) -> Array:
        """All that a population pays per unit of time, with the antidiffusion of a step over `crossed` cells."""
        correction = self.schemes[place.index].correction(stencil, policy)
        correction *= crossed < _MOST_CROSSED
        of_choice = place.masked(policy.running + correction + rates.nonlocal_terms.paid)
        return place.going_on(of_choice + place.cost + rates.paid)

    def _trend_of_exits(
        self, policies: Sequence[Policy], later: Sequence[Local], earlier: Sequence[Local]
    ) -> Array | None:
        """How much more the exits cost per unit of time after a step back, if their costs depend on time.

        The cells at an exit follow its cost within a step, so that holding it would be of first order there.
        """
        populations = self.problem.populations
        costs = [one.exit_cost(side) for one in populations for side in one.sides if side.boundary.absorbs]
        if not any("t" in cost.names for cost in costs):
            return None
        trends = [
            last.rates(policy.weights).paid - first.rates(policy.weights).paid
            for policy, first, last in zip(policies, later, earlier, strict=True)
        ]
        return stacked(later, trends)

    def _ceilings(self, later: Sequence[Local], earlier: Sequence[Local]) -> Array | None:
        """The costs of stopping at the two ends of a step. In a game, stopping has a rate in their place."""
        if self.problem.game or not any(one.stopping_cost for one in self.problem.populations):
            return None
        return jnp.stack([stacked(places, [place.limits[1] for place in places]) for places in (later, earlier)])

    def _stepped(self, stepper: Step, equation: Equation, u: Array, step: Array, free: Array) -> Array:
        """Under a discount, the mean of u is carried exactly, or a large constant cost would leave a large error.

        With exits or a target there is no need, as they hold u to their own costs.
        """
        populations, generator = self.problem.populations, equation.generator
        is_held = any(one.has_exit or one.target or one.usual_value for one in populations)
        is_held |= self.problem.game and any(one.stopping_cost for one in populations)
        if is_held or not any(one.parts(Discount) or one.parts(Death) for one in populations):
            return stepper(equation, u, step, False)
        decay = -free * generator.exchanged(jnp.ones_like(u))
        level, income, rate = (jnp.sum(free * part) / jnp.sum(free) for part in (u, equation.source, decay))

        def after(time: Array) -> Array:
            """The solution of level' = income - rate * level."""
            discounted_time = jnp.where(rate > 0, -jnp.expm1(-rate * time) / (rate + TINY_DIVISOR), time)
            return level + (income - rate * level) * discounted_time

        source = equation.source - free * (income + (decay - rate) * after(step / 2))
        if (ceilings := equation.ceilings) is not None:
            equation = equation._replace(ceilings=jnp.stack([ceilings[0] - level, ceilings[1] - after(step)]))
        return stepper(equation._replace(source=source), u - free * level, step, False) + free * after(step)

    def forward(self, setting: Setting, crowd: Crowd, u: Array, initial: Array) -> tuple[Array, Crowd, Array, Effort]:
        """The masses (times, populations, *cells), the tallies at the slots, and each population's outflow by step."""
        problem = self.problem
        volumes = [geometry.volume for geometry in setting.geometries]

        def advance(k: Array, carry: tuple[Array, Array, Crowd, Array, Effort]) -> tuple[Any, ...]:
            kept, before, tallies, outflows, effort = carry
            step = setting.times[k + 1] - setting.times[k]
            middle = (u[k] + u[k + 1]) / 2
            places = self._locals(setting, setting.times[k] + step / 2, {name: v[k] for name, v in crowd.items()})
            stencils = [place.stencil(middle, setting.added) for place in places]
            flows = self._chosen("flow", places, stencils)
            after, outflow, spent = self._carried(places, flows, stencils, before, step)
            integrands = [list(map(place.masked, flow.integrands)) for place, flow in zip(places, flows, strict=True)]
            during, last = (tallied(problem, integrands, masses, volumes) for masses in ((before + after) / 2, after))
            # The next step writes over the tallies at the end of this one, so that only those at the horizon stay.
            tallies = {name: own.at[k].set(during[name]).at[k + 1].set(last[name]) for name, own in tallies.items()}
            return kept.at[k + 1].set(after), after, tallies, outflows.at[k].set(outflow), effort.after(spent)

        zeros = {tally.name: jnp.zeros_like(crowd[tally.name]) for tally in problem.tallies}
        first = _held(initial, setting), initial, zeros, jnp.zeros((len(setting.times), len(initial))), _NO_EFFORT
        kept, _, tallies, outflows, effort = jax.lax.fori_loop(0, setting.steps, advance, first)
        return kept, tallies, outflows, effort

    def _carried(
        self, places: Sequence[Local], flows: Sequence[Flow], stencils: Sequence[Stencil], masses: Array, step: Array
    ) -> tuple[Array, Array, Effort]:
        """The masses after a step, the mean outflow of each population, and the step's effort.

        Antidiffusion follows the density, and so is renewed whenever the crowd has crossed about a cell. That adds no
        explicit stages. An implicit step is taken whole.
        """
        axes = antidiffused_axes(self.problem)
        parts = jnp.array(1)
        if axes and not self.implicit:
            crossed = step * sum(map(crowd_pace, (place.geometry for place in places), flows, masses / masses.sum()))
            parts = jnp.clip(jnp.ceil(jnp.nan_to_num(crossed) / _CROWD_COURANT), 1, _MOST_PARTS).astype(int)
        length = step / parts
        arrivals = jnp.stack([place.arrivals for place in places])

        def part(_: int, carry: tuple[Array, Array, Effort]) -> tuple[Array, Array, Effort]:
            before = carry[0]
            rates = []
            for place, flow, stencil, own in zip(places, flows, stencils, before, strict=True):
                weights = antidiffused_weights(place.geometry, flow, own, axes, jnp)
                rates.append(rates_under(place, flow._replace(weights=weights), stencil))
            generator = value_generator(places, rates, for_mass=True)
            stepper, effort = self._stepper(places, generator, length)
            reached = stepper(Equation(generator.transposed(), arrivals), before, length, True)
            after = jnp.stack([place.going_on(own) for place, own in zip(places, reached, strict=True)])
            left = length * jnp.stack([own.outflow(m) for own, m in zip(rates, (before + after) / 2, strict=True)])
            left += (reached - after).reshape(len(after), -1).sum(axis=1)
            return after, carry[1] + left / step, carry[2].after(effort)

        first = masses, jnp.zeros(len(masses)), _NO_EFFORT
        after, outflow, effort = part(0, first) if self.implicit else jax.lax.fori_loop(0, parts, part, first)
        return after, outflow, effort._replace(steps=1.0)

    def shifted(self, setting: Setting, crowd: Crowd, initial: Array, shift: Shift) -> tuple[Array, Array, Crowd]:
        """u, the masses and the tallies from both sweeps, with all that is given shifted."""
        geometries = [
            geometry._replace(cost=geometry.cost + cost, terminal=geometry.terminal + terminal)
            for geometry, cost, terminal in zip(setting.geometries, shift.cost, shift.terminal, strict=True)
        ]
        setting = setting._replace(geometries=geometries)
        crowd = {name: crowd[name] + shift.crowd[name] for name in crowd}
        u = self.backward(setting, crowd)[0]
        if not self.problem.game:
            return u, u[:0], {}
        masses, tallies, _, _ = self.forward(setting, crowd, u, initial + shift.initial)
        return u, masses, tallies

    def tangents(self, setting: Setting, crowd: Crowd, initial: Array, shifts: Shift) -> tuple[Array, Array, Crowd]:
        """The derivatives of those along each of a batch of shifts."""
        nothing = jax.tree.map(lambda part: jnp.zeros_like(part[0]), shifts)
        function = partial(self.shifted, setting, crowd, initial)
        return jax.vmap(lambda shift: jax.jvp(function, (nothing,), (shift,))[1])(shifts)


def _held(field: Array, setting: Setting) -> Array:
    """The field at every time, for a sweep to write over. Joining its results to the given end would copy them all."""
    return jnp.broadcast_to(field, (len(setting.times), *field.shape))
