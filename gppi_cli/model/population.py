"""One kind of agent: how it moves, what it pays, and where it starts and ends."""

from dataclasses import dataclass

import numpy as np

from gppi_cli.model.algebra import degree
from gppi_cli.model.boundaries import Side
from gppi_cli.model.controls import Controls
from gppi_cli.model.domain import Array, Axes
from gppi_cli.model.formula import Formula


@dataclass(frozen=True)
class Switch:
    """A jump to the population numbered `target`, at a rate that may depend on the place."""

    target: int
    rate: Formula


@dataclass(frozen=True)
class Population:
    """An agent moves by dX_i = drift_i dt + sqrt(2 viscosity_i) dW_i and pays control_cost + coupling + cost.

    `name` is empty where the spec names no populations. `hamiltonian`, when given, replaces `drift` and
    `control_cost`. `cost` is None when unknown. `mass` is that at the start or, in a stationary game, at all times.
    """

    name: str
    sides: tuple[Side, ...]
    controls: Controls
    drift: tuple[Formula, ...]
    viscosity: tuple[Formula, ...]
    control_cost: Formula
    hamiltonian: Formula | None
    coupling: Formula
    cost: Formula | None
    discount: float
    terminal_cost: Formula
    stopping_cost: Formula | None
    obstacle: Formula | None
    initial_density: Formula
    inflow: Formula | None
    mass: float = 1.0
    switches: tuple[Switch, ...] = ()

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
        listed = [("drift", part) for part in self.drift] + [("viscosity", part) for part in self.viscosity]
        for key in ("control_cost", "hamiltonian", "coupling", "cost", "terminal_cost", "stopping_cost"):
            listed.append((key, getattr(self, key)))
        listed += [(key, getattr(self, key)) for key in ("obstacle", "initial_density", "inflow")]
        listed += [("switch", switch.rate) for switch in self.switches]
        listed += [("boundary", side.boundary.value) for side in self.sides]
        return [(key, formula) for key, formula in listed if formula]
