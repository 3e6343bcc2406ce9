"""The Markov chain approximation of Kushner and Dupuis (2001), central where it can be and upwind where it must.

Along an axis with the cell width w, an action with drift b and viscosity nu gives the slopes behind and ahead
the weights

    behind = max(nu / w - b / 2, -b, 0),    ahead = max(nu / w + b / 2, b, 0),

so that b u' + nu u'' becomes ahead * (slope ahead) - behind * (slope behind). That is central, and second order,
where the cell resolves the drift, and upwind where it does not. No weight is negative, so the scheme is monotone.

The model gives the best action for any slopes. The scheme asks it about the one-sided ones, forms a few mixtures
of the answers, and takes whichever of these actions costs least under its own weights.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gppi_cli.grid.chain.scheme import Flow, Pair, Policy, Scheme, Stencil
from gppi_cli.model.agent import Motion, Values
from gppi_cli.model.controls.optimum import Action, within_bound
from gppi_cli.model.crowd import derivative_name
from gppi_cli.model.formulas.algebra import degree, is_separable
from gppi_cli.numerics.compiled import computed_once

# Beyond a constraint u is taken to rise this many times as steeply as inside, which no action finds worth it.
_STEEP = 1e8
# Where the action that just keeps to a constraint has no closed form, its slope is found by this many bisections.
_BISECTIONS = 32
# They are of the power of `_STEEP` that scales the steep slope, between this and 0. The least is lost in rounding.
_LEAST_POWER = -3.0
# Beside 0 for the slope behind and 1 for that ahead, this stands for one between them.
_BETWEEN = 2


def weights_of(drift: Any, conductance: Any, xp: Any = jnp) -> Pair:
    """`conductance` is the viscosity over the cell's width."""
    behind, ahead = (xp.maximum(xp.maximum(conductance + toward / 2, toward), 0.0) for toward in (-drift, drift))
    return behind, ahead


def cut_weights(drift: Array, conductance: Array, apertures: Pair) -> Pair:
    """In a cut cell each face diffuses as far as it is open, and the central slope leans on the more open one."""
    total = apertures[0] + apertures[1] + 1e-30
    behind, ahead = apertures[0] * (conductance - drift / total), apertures[1] * (conductance + drift / total)
    lacking = jnp.maximum(-jnp.minimum(behind, ahead), 0.0)
    return behind + lacking, ahead + lacking


def upwind_excess(drift: Any, conductance: Any, xp: Any = jnp) -> Any:
    """What upwinding adds to the weight of the face that this drift points to: max(b / 2 - nu / w, 0)."""
    return xp.maximum(drift / 2 - conductance, 0.0)


def upwind_viscosity(drift: Any, conductance: Any, inverse_width: Any, xp: Any = jnp) -> Any:
    """The viscosity that it adds, max(|b| w / 2 - nu, 0), with the sign of the drift."""
    return xp.sign(drift) * upwind_excess(xp.abs(drift), conductance, xp) / inverse_width


def van_albada(one: Any, other: Any, xp: Any) -> Any:
    """The mean of two estimates that are alike, and 0 if their signs differ (van Albada and others, 1982)."""
    return xp.maximum(one * other, 0.0) * (one + other) / (one**2 + other**2 + 1e-100)


def _choose(condition: Array, one: Action, other: Action) -> Action:
    return [jnp.where(condition, a, b) for a, b in zip(one, other, strict=True)]


class KushnerDupuis(Scheme):
    @cached_property
    def controls_along(self) -> list[list[int]]:
        """For each axis, the controls that its motion depends on."""
        population, names = self.agent.population, self.agent.population.controls.names
        if population.hamiltonian:
            return [[axis] for axis in range(len(names))]
        pairs = zip(population.drift, population.viscosity, strict=True)
        return [[i for i, name in enumerate(names) if name in drift.names | noise.names] for drift, noise in pairs]

    @cached_property
    def steered(self) -> list[int]:
        """The axes that any control moves."""
        return [axis for axis, controls in enumerate(self.controls_along) if controls]

    @cached_property
    def is_entangled(self) -> bool:
        """Whether the best action along one axis depends on the slope along another."""
        population = self.agent.population
        steered = [controls for controls in self.controls_along if controls]
        if len(steered) < 2:
            return False
        if population.hamiltonian:
            apart = is_separable(population.hamiltonian.tree, {f"p{axis}" for axis in self.agent.space})
        else:
            formulas = population.control_cost, *population.factors
            apart = all(is_separable(formula.tree, set(population.controls.names)) for formula in formulas)
        shared = sum(map(len, steered)) > len(set().union(*steered))
        return shared or not apart or bool(population.controls.bound)

    def has_one_lever(self, axis: int) -> bool:
        """Whether a single control moves the drift along an axis, in proportion. A secant then finds its zero."""
        population = self.agent.population
        linear = degree(population.drift[axis].tree, set(population.controls.names)) <= 1
        return linear and len(self.controls_along[axis]) <= 1 and not population.hamiltonian

    @cached_property
    def shares_budget(self) -> bool:
        """Whether several named controls move the drift of one axis, and the best along another depends on them."""
        population = self.agent.population
        is_shared = any(len(controls) > 1 for controls in self.controls_along)
        return is_shared and self.is_entangled and population.controls.named and not population.controls_noise

    @property
    def searches_at_limits(self) -> bool:
        return any(self.controls_along[axis] and not self.has_one_lever(axis) for axis in self.constrained)

    def policy(self, values: Values, stencil: Stencil) -> Policy:
        values = {**values, **stencil.readings}
        cell = _Cell(self, values, stencil)
        best = computed_once(cell.best())
        motion = self.agent.motion(values, best)
        excess = list(map(upwind_viscosity, motion.drift, cell.conductances(motion), stencil.inverse_width))
        running = motion.cost + self.agent.coupling(cell.with_derivatives(), cell.smoothed(best))
        return Policy(cell.weights(motion), running, excess, self.further(values, best))

    def flow(self, values: Values, stencil: Stencil) -> Flow:
        """Each face takes the drift that its own slope calls for, so that mass on a ridge splits continuously."""
        values = {**values, **stencil.readings}
        cell = _Cell(self, values, stencil)
        behind, ahead = (
            [self.flow_weights(*pair) for pair in zip(motion.drift, cell.conductances(motion), strict=True)]
            for motion in cell.motions
        )
        best = cell.best()
        on_ridge = jnp.array(False)
        for axis in self.steered:
            on_ridge |= (cell.motions[0].drift[axis] < 0) & (cell.motions[1].drift[axis] > 0)
        smooth = cell.smoothed(best)
        weights = [(one[0], other[1]) for one, other in zip(behind, ahead, strict=True)]
        for axis, apertures in enumerate(stencil.apertures):
            weights[axis] = weights[axis][0] * apertures[0], weights[axis][1] * apertures[1]
        shown = self.agent.controls(values, _choose(on_ridge, best, smooth))
        integrands = self.agent.integrands(cell.with_derivatives(), smooth)
        further = self.further(values, smooth)._replace(feedback=())
        if not self.antidiffuses:
            return Flow(weights, integrands, shown, [], further, [])
        drifts = list(zip(*(motion.drift for motion in cell.motions), strict=True))
        return Flow(weights, integrands, shown, cell.excess_by_face(), further, drifts)

    def flow_weights(self, drift: Array, conductance: Array) -> Pair:
        return weights_of(drift, conductance)

    def correction(self, stencil: Stencil, policy: Policy) -> Array:
        """Limited antidiffusion: it takes back the diffusion that upwinding adds, where u is smooth.

        The limiter is van Albada's mean of the curvatures here and upwind. It is 0 at a kink, and so adds no
        wiggle.
        """
        total = jnp.zeros(())
        for axis, (behind, ahead) in enumerate(stencil.slopes):
            here = computed_once(stencil.inner[axis] * (ahead - behind) * stencil.inverse_width[axis])
            ahead, behind = computed_once([jnp.roll(here, way, axis) for way in (-1, 1)])
            there = jnp.where(policy.excess[axis] > 0, ahead, behind)
            total = total - jnp.abs(policy.excess[axis]) * van_albada(here, there, jnp)
        return total


class _Cell:
    """`sided` holds the best actions for all the slopes behind and for all those ahead, and `motions` theirs."""

    def __init__(self, scheme: KushnerDupuis, values: Values, stencil: Stencil) -> None:
        self.scheme, self.agent, self.values, self.stencil = scheme, scheme.agent, values, stencil
        self.slopes = list(stencil.slopes)
        parts = zip(stencil.slopes, stencil.inverse_width, stencil.noise, strict=True)
        self.curvatures = [noise * (ahead - behind) * inverse_width for (behind, ahead), inverse_width, noise in parts]
        asked = list(stencil.slopes)
        held = []
        for axis in filter(scheme.controls_along.__getitem__, scheme.constrained):
            behind, ahead = stencil.slopes[axis]
            low, high = (mark > 0 for mark in stencil.confined[axis])
            steep = _STEEP * (1 + jnp.abs(behind) + jnp.abs(ahead))
            self.slopes[axis] = jnp.where(low, -steep, behind), jnp.where(high, steep, ahead)
            # An agent who controls the noise must make it as small as can be.
            self.curvatures[axis] = jnp.where(low | high, steep * stencil.inverse_width[axis], self.curvatures[axis])
            if scheme.has_one_lever(axis):
                asked[axis] = self.slopes[axis]
            else:
                held.append((axis, (low, high), steep))
        steered = scheme.steered
        mixed = list(itertools.product((0, 1), repeat=len(steered)))[1:-1] if scheme.is_entangled else []
        ways = [(0,) * len(steered), (1,) * len(steered), *mixed]
        sides = [dict.fromkeys(range(len(asked)), 0) | dict(zip(steered, way, strict=True)) for way in ways]
        questions = [[pair[side[i]] for i, pair in enumerate(asked)] for side in sides]
        for axis, at_ends, steep in held:
            questions = self._holding(questions, axis, [side[axis] for side in sides], at_ends, steep)
        self.answers = self._ask(questions)
        self.by_sides = dict(zip(ways, self.answers, strict=True))
        self.sided = self.answers[:2]
        self.motions = [self.agent.motion(values, action) for action in self.sided]

    def _ask(self, questions: Sequence[Sequence[Array]]) -> list[Action]:
        """The best action for each set of slopes. They go as one batch where the search has loops to compile."""
        softness = self.stencil.softness
        if self.agent.population.hamiltonian or not self.agent.population.controls.needs_iteration:
            return [self.agent.best(self.values, slopes, self.curvatures, softness) for slopes in questions]
        batch = self.agent.best(
            self.values, [jnp.stack(parts) for parts in zip(*questions, strict=True)], self.curvatures, softness
        )
        return [[part[k] for part in batch] for k in range(len(questions))]

    def _holding(
        self, questions: list[list[Array]], axis: int, sides: list[int], at_ends: Pair, steep: Array
    ) -> list[list[Array]]:
        """The sets of slopes, with each that looks beyond a constraint just steep enough to keep the agent inside.

        `sides` says for each set whether its slope along the axis is that behind or that ahead.
        """
        slopes = [jnp.stack(jnp.broadcast_arrays(*parts)) for parts in zip(*questions, strict=True)]
        is_beyond = jnp.stack([jnp.broadcast_to(at_ends[side], steep.shape) for side in sides])
        outward = jnp.stack([jnp.full_like(steep, 2 * side - 1) for side in sides])
        inside = jnp.stack([self.stencil.slopes[axis][1 - side] for side in sides])

        def at(power: Array) -> list[Array]:
            held = jnp.where(is_beyond, inside + outward * steep * _STEEP**power, slopes[axis])
            return [*slopes[:axis], held, *slopes[axis + 1 :]]

        def bisect(_: int, bracket: Pair) -> Pair:
            middle = (bracket[0] + bracket[1]) / 2
            action = self.agent.best(self.values, at(middle), self.curvatures)
            leaves = outward * self.agent.motion(self.values, action).drift[axis] > 0
            return jnp.where(leaves, middle, bracket[0]), jnp.where(leaves, bracket[1], middle)

        # Most chunks of a large grid hold no cell at a constraint.
        count = _BISECTIONS * is_beyond.any()
        bracket = jnp.full_like(inside, _LEAST_POWER), jnp.zeros_like(inside)
        found = at(jax.lax.fori_loop(0, count, bisect, bracket)[1])
        return [[part[k] for part in found] for k in range(len(questions))]

    def smoothed(self, best: Action) -> Action:
        """Between cells, the mean of the two one-sided actions: unlike `best`, it is of second order and continuous."""
        inner = jnp.array(True)
        for axis in self.scheme.steered:
            inner &= self.stencil.inner[axis] > 0
        return _choose(inner, [(behind + ahead) / 2 for behind, ahead in zip(*self.sided, strict=True)], best)

    def with_derivatives(self) -> Values:
        """The values, with the central derivatives of u that a planner's tolls read."""
        values = dict(self.values)
        for axis, order in self.agent.derivatives:
            behind, ahead = self.stencil.slopes[axis]
            central = (behind + ahead) / 2 if order == 1 else (ahead - behind) * self.stencil.inverse_width[axis]
            values[derivative_name(self.agent.space[axis], order)] = central
        return values

    def conductances(self, motion: Motion) -> list[Array]:
        parts = zip(motion.viscosity, self.stencil.noise, self.stencil.added, self.stencil.inverse_width, strict=True)
        return [(viscosity + added) * noise * inverse_width for viscosity, noise, added, inverse_width in parts]

    def excess_by_face(self) -> list[Pair]:
        """What upwinding adds to the weights behind and ahead, each under the action for its own slope."""
        behind, ahead = self.motions
        toward_behind = map(upwind_excess, (-drift for drift in behind.drift), self.conductances(behind))
        toward_ahead = map(upwind_excess, ahead.drift, self.conductances(ahead))
        return list(zip(toward_behind, toward_ahead, strict=True))

    def weights(self, motion: Motion) -> list[Pair]:
        parts = [motion.drift, self.conductances(motion)]
        if self.scheme.is_cut:
            return [cut_weights(*own) for own in zip(*parts, self.stencil.apertures, strict=True)]
        return [weights_of(*own) for own in zip(*parts, strict=True)]

    def _cost(self, action: Action) -> Array:
        """What the agent minimises, under the scheme's own weights."""
        motion = self.agent.motion(self.values, action)
        total = motion.cost + self.agent.stake(self.values, action)
        for (behind, ahead), slopes in zip(self.weights(motion), self.slopes, strict=True):
            total = total + ahead * slopes[1] - behind * slopes[0]
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    def _central_shares(self, axis: int, motions: Sequence[Motion], is_free: Array | bool = False) -> Pair:
        """Those of two actions with these motions, for the slopes behind and ahead, that suit the central slope.

        The drift is held to what the cell resolves. Without noise that leaves only the mixture which stands still.
        Where it `is_free`, that may lie beyond the two.
        """
        behind, ahead = (motion.drift[axis] for motion in motions)
        apertures = self.stencil.apertures[axis] if self.scheme.is_cut else (1.0, 1.0)
        total = apertures[0] + apertures[1] + 1e-30
        central = (apertures[0] * behind + apertures[1] * ahead) / total
        resolved = total * sum(self.conductances(motion)[axis] for motion in motions) / 2
        is_held = (jnp.abs(central) > resolved) & (behind != ahead)
        held = jnp.sign(central) * resolved
        gap = jnp.where(is_held, behind - ahead, 1.0)
        shares = [
            jnp.where(is_free, part, jnp.clip(part, 0.0, 1.0)) for part in ((held - ahead) / gap, (behind - held) / gap)
        ]
        of_behind = apertures[0] / total
        return jnp.where(is_held, shares[0], of_behind), jnp.where(is_held, shares[1], 1 - of_behind)

    def _mixtures(self, axis: int, action: Action) -> list[Action]:
        """`action` with the controls of one axis set for the central slope, for that behind and for that ahead."""
        population = self.agent.population
        mixtures = []
        for behind, ahead in (self._central_shares(axis, self.motions), (1.0, 0.0), (0.0, 1.0)):
            mixture = list(action)
            for i in self.scheme.controls_along[axis]:
                mixture[i] = behind * self.sided[0][i] + ahead * self.sided[1][i]
            mixtures.append(mixture if population.hamiltonian else within_bound(mixture, population.controls.bound))
        return mixtures

    def _cheapest(self, actions: Sequence[Action]) -> Action:
        best = actions[0]
        least = self._cost(actions[0])
        for action in actions[1:]:
            cost = self._cost(action)
            best = _choose(cost < least, action, best)
            least = jnp.minimum(cost, least)
        return best

    def _sharing(self) -> list[Action]:
        """Where controls share the drift of an axis, all are mixed, between two answers that differ in one slope.

        Axes with one lever go first: their drift then stays 0 as the others are mixed.
        """
        scheme, actions = self.scheme, self.by_sides
        steered = scheme.steered
        low, high = self.agent.population.controls.limits
        for axis in sorted(steered, key=lambda axis: not scheme.has_one_lever(axis)):
            k = steered.index(axis)
            is_confined = sum(self.stencil.confined[axis]) > 0
            for sides in [sides for sides in actions if sides[k] == 0]:
                pair = actions[sides], actions[*sides[:k], 1, *sides[k + 1 :]]
                motions = [self.agent.motion(self.values, action) for action in pair]
                behind, ahead = self._central_shares(axis, motions, is_confined)
                mixture = [
                    jnp.clip(behind * a + ahead * b, *ends) for a, b, *ends in zip(*pair, low, high, strict=True)
                ]
                actions = actions | {(*sides[:k], _BETWEEN, *sides[k + 1 :]): mixture}
        return list(actions.values())

    def best(self) -> Action:
        """The action that costs least under the scheme's weights, sought along one axis after another."""
        if self.scheme.shares_budget:
            return self._cheapest(self._sharing())
        # The comparisons along one axis must not be drowned by the steep slope along another.
        best = self._cheapest(self.answers) if self.scheme.is_entangled or self.scheme.constrained else self.sided[0]
        for axis in self.scheme.steered:
            mixtures = self._mixtures(axis, best)
            best = self._cheapest([best, *mixtures] if self.scheme.is_entangled else mixtures)
        return best
