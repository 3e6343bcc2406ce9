"""One kind of agent: how it moves, what it pays, and where it starts and ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.model.boundaries import Side
from gppi_cli.model.controls.control import Controls
from gppi_cli.model.formulas.algebra import degree
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.terms import (
    Correlation,
    Death,
    Discount,
    Drift,
    Inflow,
    Jump,
    Noise,
    OpponentStopping,
    Recursion,
    Stopping,
    Target,
    Term,
    Transition,
)
from gppi_cli.numerics.axes import Array, Axes

# The keys that give m, at the start and at the horizon.
DENSITY_KEYS = "initial_density", "terminal_density"


def gain_name(number: int) -> str:
    """The variable that one of `Population.factors` multiplies: what a transition changes u by, or 2 u_ij."""
    return f"gain*{number}"


@dataclass(frozen=True)
class Population:
    """An agent moves as its `terms` say, and pays control_cost + coupling + cost.

    `name` is empty where the spec names no populations. `hamiltonian`, when given, replaces `drift` and
    `control_cost`. `cost` is None when unknown. `mass` is that at the start or, in a stationary game, at all times.
    Where a `terminal_density` is given, the terminal cost is unknown: it is the price that brings that density about.
    """

    name: str
    sides: tuple[Side, ...]
    controls: Controls
    terms: tuple[Term, ...]
    control_cost: Formula
    hamiltonian: Formula | None
    coupling: Formula
    cost: Formula | None
    terminal_cost: Formula
    obstacle: Formula | None
    initial_density: Formula
    mass: float = 1.0
    terminal_density: Formula | None = None

    def parts(self, kind: type[Term]) -> tuple[Formula, ...]:
        """The formulas of its terms of one kind."""
        return tuple(part for term in self.terms if isinstance(term, kind) for part in term.parts)

    def has_only(self, *kinds: type[Term]) -> bool:
        return all(isinstance(term, kinds) for term in self.terms)

    @property
    def motion(self) -> tuple[Term, ...]:
        """The terms that an action bears on. Of a transition that is only its rate."""
        kept = [term for term in self.terms if isinstance(term, Drift | Noise | Correlation)]
        return (*kept, *(Transition(term.parts, is_live=True) for term in self.live))

    @property
    def transitions(self) -> list[Transition]:
        return [term for term in self.terms if isinstance(term, Transition)]

    @property
    def live(self) -> list[Transition]:
        return [term for term in self.transitions if term.is_live]

    @property
    def given_transitions(self) -> list[Transition]:
        return [term for term in self.transitions if not term.is_live]

    @property
    def jumps(self) -> list[Jump]:
        return [term for term in self.terms if isinstance(term, Jump)]

    @property
    def correlations(self) -> dict[tuple[int, int], Formula]:
        """The a_ij by pair of axes."""
        own = (term for term in self.terms if isinstance(term, Correlation))
        return {pair: part for term in own for pair, part in zip(term.pairs, term.parts, strict=True)}

    @property
    def factors(self) -> tuple[Formula, ...]:
        """The rates of its live transitions, and then the a_ij. In the generator each multiplies a `gain`."""
        return (*(term.rate for term in self.live), *self.parts(Correlation))

    @property
    def chosen_factors(self) -> dict[int, Formula]:
        """By number, those that the controls set."""
        return {j: part for j, part in enumerate(self.factors) if part.names & set(self.controls.names)}

    @property
    def usual_value(self) -> dict[str, np.float64]:
        """A value of u for formulas that read it, by name."""
        parts = self.parts(Recursion)
        return {Recursion.key: np.float64(parts[0]({}))} if parts else {}

    @property
    def drift(self) -> tuple[Formula, ...]:
        return self.parts(Drift)

    @property
    def viscosity(self) -> tuple[Formula, ...]:
        return self.parts(Noise)

    @property
    def discount(self) -> float:
        """The constant one, or 0."""
        return float(sum(part({}) for part in self.parts(Discount)))

    @property
    def decay(self) -> float:
        """About the rate at which later costs count less, by any discount and by death."""
        return self.discount + sum(term.usual for term in self.transitions if term.ends_run)

    @property
    def stopping_cost(self) -> Formula | None:
        return next(iter(self.parts(Stopping)), None)

    @property
    def opponent_stopping_cost(self) -> Formula | None:
        return next(iter(self.parts(OpponentStopping)), None)

    @property
    def may_stop(self) -> bool:
        """Whether the agent or its opponent may choose to end the run."""
        return bool(self.stopping_cost or self.opponent_stopping_cost)

    @property
    def target(self) -> Target | None:
        return next((term for term in self.terms if isinstance(term, Target)), None)

    def limits(self, values: Mapping[str, Any], xp: Any = np, with_stopping: bool = True) -> tuple[Any, Any]:
        """The least and the most that u can be at places, given who may stop. In the target both are its cost."""
        least = self.opponent_stopping_cost(values, xp) if self.opponent_stopping_cost else -np.inf
        most = self.stopping_cost(values, xp) if self.stopping_cost and with_stopping else np.inf
        if self.target:
            is_inside = self.target.where(values, xp) > 0
            cost = xp.minimum(self.target.cost(values, xp), most)
            least, most = xp.where(is_inside, xp.maximum(cost, least), least), xp.where(is_inside, cost, most)
        if self.opponent_stopping_cost:
            most = xp.maximum(most, least)
        return least, most

    @property
    def inflow(self) -> Formula | None:
        return next(iter(self.parts(Inflow)), None)

    def field(self, symbol: str) -> str:
        """The name of its own u, m or control."""
        return f"{symbol}_{self.name}" if self.name else symbol

    @property
    def u(self) -> str:
        return self.field("u")

    @property
    def m(self) -> str:
        return self.field("m")

    def blocks(self, axes: Axes, points: Array) -> Array:
        """Which of `points` (..., axes) lie in its obstacle."""
        return self.obstacle.at(axes, points) > 0 if self.obstacle else np.zeros(points.shape[:-1], dtype=bool)

    def has_arrived(self, axes: Axes, points: Array) -> Array:
        """Which of `points` (..., axes) lie in its target."""
        return self.target.where.at(axes, points) > 0 if self.target else np.zeros(points.shape[:-1], dtype=bool)

    def has_no_run(self, axes: Axes, points: Array) -> Array:
        """Which of `points` (..., axes) lie in either. No agent stands in an obstacle, or goes on from its target."""
        return self.blocks(axes, points) | self.has_arrived(axes, points)

    @property
    def ending_costs(self) -> list[Formula | None]:
        """Those of stopping and of its target, or None for each that it lacks, and those of its exits."""
        exits = [side.boundary.value for side in self.sides if side.boundary.absorbs]
        return [self.stopping_cost, self.opponent_stopping_cost, self.target.cost if self.target else None, *exits]

    def exit_cost(self, side: Side) -> Formula:
        return self.on_ending(side.boundary.value)

    def on_ending(self, cost: Formula) -> Formula:
        """An agent who may stop does so just before an end that costs more, and an opponent before a cheaper one."""
        for choice, stopping in (("minimum", self.stopping_cost), ("maximum", self.opponent_stopping_cost)):
            if stopping:
                cost = Formula(cost.text, (choice, cost.tree, stopping.tree))
        return cost

    @property
    def has_exit(self) -> bool:
        return any(side.boundary.absorbs for side in self.sides)

    @property
    def ends_within(self) -> bool:
        """Whether its agents can end their run inside the domain, by stopping or at a target."""
        return bool(self.stopping_cost or self.target)

    @property
    def may_leave(self) -> bool:
        return self.has_exit or self.ends_within or bool(self.parts(Death))

    @property
    def has_plain_noise(self) -> bool:
        """Whether the viscosity depends on nothing but time."""
        return all(formula.names <= {"t"} for formula in self.viscosity)

    @property
    def controls_noise(self) -> bool:
        return any(formula.names & set(self.controls.names) for formula in self.viscosity)

    @property
    def derivative_orders(self) -> tuple[int, ...]:
        """Those of the derivatives of u, along each axis, on which the best action depends."""
        return (1, 2) if self.controls_noise else (1,)

    @property
    def jumping(self) -> dict[int, tuple[float, float]]:
        """By number, the controls in which all is linear, so that the best is always at an end; and those ends."""
        controls, formulas = self.controls, self.controlled
        if self.hamiltonian:
            return {}
        return {
            i: ends
            for i, control in enumerate(controls.members)
            if (ends := controls.interval(i)) and max(degree(f.tree, {control.name}) for f in formulas) == 1
        }

    @property
    def moving(self) -> tuple[Formula, ...]:
        """The formulas that say how an action moves the agent."""
        transport = (self.hamiltonian,) if self.hamiltonian else self.drift
        return (*transport, *self.viscosity, *self.factors)

    @property
    def controlled(self) -> tuple[Formula, ...]:
        """All the formulas that the controls may enter: those of `moving`, and the control cost."""
        return (*self.moving, self.control_cost)

    @property
    def formulas(self) -> list[tuple[str, Formula]]:
        """Every formula, with its key in a spec."""
        listed = [(term.key, part) for term in self.terms for part in term.parts]
        for key in ("control_cost", "hamiltonian", "coupling", "cost", "terminal_cost", "obstacle", *DENSITY_KEYS):
            listed.append((key, getattr(self, key)))
        listed += [("boundary", side.boundary.value) for side in self.sides]
        return [(key, formula) for key, formula in listed if formula]
