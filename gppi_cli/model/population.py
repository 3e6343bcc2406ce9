"""One kind of agent: how it moves, what it pays, and where it starts and ends."""

from dataclasses import dataclass

import numpy as np

from gppi_cli.model.boundaries import Side
from gppi_cli.model.controls.control import Controls
from gppi_cli.model.formulas.algebra import degree
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.terms import Discount, Drift, Inflow, Noise, Stopping, Term, Transition
from gppi_cli.numerics.axes import Array, Axes


@dataclass(frozen=True)
class Population:
    """An agent moves as its `terms` say, and pays control_cost + coupling + cost.

    `name` is empty where the spec names no populations. `hamiltonian`, when given, replaces `drift` and
    `control_cost`. `cost` is None when unknown. `mass` is that at the start or, in a stationary game, at all times.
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

    def parts(self, kind: type[Term]) -> tuple[Formula, ...]:
        """The formulas of its terms of one kind."""
        return tuple(part for term in self.terms if isinstance(term, kind) for part in term.parts)

    def has_only(self, *kinds: type[Term]) -> bool:
        return all(isinstance(term, kinds) for term in self.terms)

    @property
    def motion(self) -> tuple[Term, ...]:
        """The terms that an action bears on."""
        return tuple(term for term in self.terms if isinstance(term, Drift | Noise))

    @property
    def transitions(self) -> list[Transition]:
        return [term for term in self.terms if isinstance(term, Transition)]

    @property
    def drift(self) -> tuple[Formula, ...]:
        return self.parts(Drift)

    @property
    def viscosity(self) -> tuple[Formula, ...]:
        return self.parts(Noise)

    @property
    def discount(self) -> float:
        return float(sum(part({}) for part in self.parts(Discount)))

    @property
    def stopping_cost(self) -> Formula | None:
        return next(iter(self.parts(Stopping)), None)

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

    @property
    def ending_costs(self) -> list[Formula | None]:
        """That of stopping, or None, and those of its exits."""
        return [self.stopping_cost, *(side.boundary.value for side in self.sides if side.boundary.absorbs)]

    def exit_cost(self, side: Side) -> Formula:
        """An agent who may stop does so just before an exit that costs more."""
        value, stopping = side.boundary.value, self.stopping_cost
        return Formula(value.text, ("minimum", value.tree, stopping.tree)) if stopping else value

    @property
    def has_exit(self) -> bool:
        return any(side.boundary.absorbs for side in self.sides)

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
        controls, formulas = self.controls, (*self.moving, self.control_cost)
        if self.hamiltonian or (controls.bound and len(controls) > 1):
            return {}
        return {
            i: (-controls.bound, controls.bound) if controls.bound else (control.low, control.high)
            for i, control in enumerate(controls.members)
            if max(degree(formula.tree, {control.name}) for formula in formulas) == 1
        }

    @property
    def moving(self) -> tuple[Formula, ...]:
        """The formulas that say how an action moves the agent."""
        return (*((self.hamiltonian,) if self.hamiltonian else self.drift), *self.viscosity)

    @property
    def formulas(self) -> list[tuple[str, Formula]]:
        """Every formula, with its key in a spec."""
        listed = [(term.key, part) for term in self.terms for part in term.parts]
        for key in ("control_cost", "hamiltonian", "coupling", "cost", "terminal_cost", "obstacle", "initial_density"):
            listed.append((key, getattr(self, key)))
        listed += [("boundary", side.boundary.value) for side in self.sides]
        return [(key, formula) for key, formula in listed if formula]
