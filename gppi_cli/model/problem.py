"""The equations, with every formula parsed."""

import math
from dataclasses import dataclass
from typing import Any

from gppi_cli.model.domain import Axes
from gppi_cli.model.formula import Formula


@dataclass(frozen=True)
class Kind:
    """What a kind solves for, and which of the optional problem keys it reads."""

    fields: tuple[str, ...]
    keys: tuple[str, ...]


KINDS = {
    "hjb": Kind(("u",), ("horizon", "terminal_cost")),
    "stationary_mfg": Kind(("m", "u", "lambda"), ("coupling",)),
    "time_dependent_mfg": Kind(
        ("m", "u"), ("horizon", "terminal_cost", "coupling", "initial_density", "normalize_density")
    ),
}


@dataclass(frozen=True)
class Problem:
    """An agent moves by dX = drift dt + sqrt(2 viscosity) dW and pays control_cost + coupling + cost.

    `hamiltonian`, when given, replaces `drift` and `control_cost`. `cost` is None when unknown. The last
    four fields are found by `spec.probing`: the mass of m; whether the minimisation over q has a closed
    form; whether the drift is affine in q; and a control whose cost is finite.
    """

    kind: str
    axes: Axes
    viscosity: Formula
    drift: tuple[Formula, ...]
    control_cost: Formula
    hamiltonian: Formula | None
    control_bound: float | None
    coupling: Formula
    cost: Formula | None
    cost_is_timed: bool
    terminal_cost: Formula
    initial_density: Formula
    kernels: tuple[Formula, ...]
    mass: float = 1.0
    closed_form: bool = False
    affine: bool = True
    rest: float = 0.0

    @property
    def timed(self) -> bool:
        return self.axes[0].name == "t"

    @property
    def space(self) -> Axes:
        return self.axes[self.timed :]

    @property
    def volume(self) -> float:
        return math.prod(axis.length for axis in self.space)

    @property
    def inverse(self) -> bool:
        return self.cost is None

    @property
    def fields(self) -> tuple[str, ...]:
        """The unknowns."""
        return KINDS[self.kind].fields + ("V",) * self.inverse

    @property
    def crowd(self) -> tuple[str, ...]:
        """The variables through which formulas see the population: m and each of its convolutions."""
        return ("m", *(f"m*{i}" for i in range(len(self.kernels)))) if "m" in self.fields else ()

    def vector(self, name: str, values: Any) -> dict[str, Any]:
        """The components of `q` or `p` (..., dimension) by name, as formulas take them."""
        return {name + axis.name: values[..., i] for i, axis in enumerate(self.space)}
