"""The numerical Hamiltonian: min over controls of max over the opponent's of { drift.grad u + control_cost }, from
the slopes behind and ahead. Each form is monotone in them, and so keeps the viscosity solution at kinks.

Where the best controls are among a few candidates, each is upwinded: b u' is max(b, 0) u'+ + min(b, 0) u'-. With the
control that stands still among them, that is Godunov's form. Elsewhere it is the local Lax-Friedrichs form
(Osher and Shu, 1991).
"""

import itertools
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gppi_cli.grid.weno.slopes import minmod, weno5
from gppi_cli.grid.weno.structure import Form, Part, parts_of
from gppi_cli.model.agent import Agent, Values
from gppi_cli.model.controls.optimum import Action

# The dissipation is the greatest speed at these shares of the way from the slopes behind to those ahead, of which the
# first is the middle. The speeds of a convex Hamiltonian are greatest at the ends.
_SHARES = {True: (0.5, 0.0, 1.0), False: (0.5, 0.0, 1.0, 0.125, 0.25, 0.375, 0.625, 0.75, 0.875)}


class Choice(NamedTuple):
    """The `value` of a part, its `controls` by number, and by axis the greatest of the `speeds` that were weighed."""

    value: Any
    controls: dict[int, Any]
    speeds: dict[int, Any]


class Hamiltonian:
    """At a set of nodes. `differences` are, for each axis, the six around a node. For `units`, see `weno5`."""

    def __init__(self, agent: Agent, values: Values, differences: Sequence[Sequence[Array]], units: Array) -> None:
        self.agent, self.population, self.values, self.differences = agent, agent.population, values, differences
        self.controls = self.population.controls
        slope = weno5 if self.controls.is_convex else minmod
        self.slopes = [partial(slope, units[axis]) for axis in range(len(differences))]

    def choices(self) -> list[Choice]:
        """One for each part. Their values add up to the Hamiltonian."""
        return [
            self._lax_friedrichs(part) if part.form is Form.SEARCH else self._best_candidate(part)
            for part in parts_of(self.population)
        ]

    @cached_property
    def _sided(self) -> list[tuple[Array, Array]]:
        """The slopes behind and ahead. The compiler drops those of an axis that never asks for both."""
        return [(slope(*six[:5]), slope(*six[:0:-1])) for slope, six in zip(self.slopes, self.differences, strict=True)]

    def _between(self, shares: Any) -> list[Array]:
        """The slopes at one share of the way, or at one for each axis."""
        pairs = zip(np.broadcast_to(shares, len(self._sided)).tolist(), self._sided, strict=True)
        return [(1 - share) * behind + share * ahead for share, (behind, ahead) in pairs]

    def _asked(self, shares: Sequence[Any]) -> list[Action]:
        """The model's best action at each share. They go as one batch where its search has loops to compile."""
        if not self.controls.needs_iteration:
            return [self.agent.best(self.values, self._between(share), ()) for share in shares]
        slopes = [jnp.stack(parts) for parts in zip(*map(self._between, shares), strict=True)]
        batch = self.agent.best(self.values, slopes, ())
        return [[part[k] for part in batch] for k in range(len(shares))]

    @cached_property
    def _answers(self) -> list[Action]:
        """Where a search links several axes, the greatest speed may lie at any corner of the box of slopes."""
        is_linked = any(part.form is Form.SEARCH and len(part.axes) > 1 for part in parts_of(self.population))
        corners = list(itertools.product((0.0, 1.0), repeat=len(self.differences)))[1:-1] if is_linked else []
        return self._asked([*_SHARES[self.controls.is_convex], *corners])

    def _with(self, chosen: dict[int, Any]) -> Values:
        return {**self.values, **{self.controls.names[i]: value for i, value in chosen.items()}}

    def _upwinded(self, part: Part, chosen: dict[int, Any]) -> Choice:
        values = self._with(chosen)
        total = part.cost(values, jnp)
        drifts = {axis: self.population.drift[axis](values, jnp) for axis in part.axes}
        for axis, drift in drifts.items():
            if part.controls:
                slope = jnp.where(drift > 0, self._sided[axis][1], self._sided[axis][0])
            else:  # the wind is known, so that only one slope is built
                six = self.differences[axis]
                slope = self.slopes[axis](*(jnp.where(drift > 0, six[5 - k], six[k]) for k in range(5)))
            total = total + drift * slope
        return Choice(total, chosen, {axis: jnp.abs(drift) for axis, drift in drifts.items()})

    def _candidates(self, part: Part, index: int) -> list[Any]:
        ends = self.controls.interval(index)
        assert ends
        is_lever = part.form is Form.LEVER
        found: list[Any] = [action[index] for action in self._answers[1:3]] if is_lever else list(map(np.float64, ends))
        if len(part.axes) == len(part.controls) == 1:
            # A secant finds the control that stands still. It is the best one only if it lies between the other two.
            one, other = (self.population.drift[part.axes[0]](self._with({index: a}), jnp) for a in found)
            share = jnp.where(one * other < 0, one, 0.0) / jnp.where(one * other < 0, one - other, 1.0)
            found.insert(0, found[0] + share * (found[1] - found[0]))
        return found

    def _best_candidate(self, part: Part) -> Choice:
        def combinations(maximises: bool) -> list[dict[int, Any]]:
            team = [i for i in part.controls if self.controls.members[i].maximises == maximises]
            options = [self._candidates(part, i) for i in team]
            return [dict(zip(team, values, strict=True)) for values in itertools.product(*options)]

        replies = combinations(True)
        worst = [_extreme([self._upwinded(part, own | w) for w in replies], -1) for own in combinations(False)]
        return _extreme(worst, 1)

    def _lax_friedrichs(self, part: Part) -> Choice:
        motions = [self.agent.motion(self.values, action) for action in self._answers]
        central = self._between(0.5)
        controls = self.agent.controls(self.values, self._answers[0])
        chosen = {i: controls[i] for i in part.controls}
        total = motions[0].cost if self.population.hamiltonian else part.cost(self._with(chosen), jnp)
        speeds = {axis: reduce(jnp.fmax, [jnp.abs(motion.drift[axis]) for motion in motions]) for axis in part.axes}
        for axis in part.axes:
            behind, ahead = self._sided[axis]
            total = total + motions[0].drift[axis] * central[axis] + speeds[axis] * (ahead - behind) / 2
        return Choice(total, chosen, speeds)


def _extreme(choices: Sequence[Choice], sign: int) -> Choice:
    """The least of them, or for the sign -1 the greatest. On a tie, the first."""

    def better(one: Choice, other: Choice) -> Choice:
        wins = other.value < one.value if sign > 0 else other.value > one.value
        return Choice(
            jnp.where(wins, other.value, one.value),
            {i: jnp.where(wins, other.controls[i], value) for i, value in one.controls.items()},
            {axis: jnp.maximum(speed, other.speeds[axis]) for axis, speed in one.speeds.items()},
        )

    return reduce(better, choices)
