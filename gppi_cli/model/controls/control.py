"""What an agent chooses, and how the best choice is found."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from gppi_cli.numerics.axes import Array


class Shape(Enum):
    """How the agent's objective depends on one control, whatever the derivatives of u are."""

    QUADRATIC = auto()
    CONVEX = auto()
    ANY = auto()


class Search(Enum):
    """The quickest method that finds the best control."""

    #: A strictly convex quadratic, which has a closed form.
    VERTEX = auto()
    #: The cost depends on |q| alone, so that only the length of q is searched for.
    RADIAL = auto()
    #: The controls do not interact, and each is found by itself.
    SEPARATE = auto()
    #: They interact smoothly, and are found in turn until none moves.
    CYCLIC = auto()
    #: The ellipsoid method.
    GENERAL = auto()


@dataclass(frozen=True)
class Control:
    """A number in [low, high]. `rest` is a value inside at which the cost is finite."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    rest: float = 0.0
    shape: Shape = Shape.ANY


@dataclass(frozen=True)
class Controls:
    """Either the user's named controls, or the components of the vector q, which `bound` may keep in a ball.

    `search`, `affine` (whether the drift and the viscosity are affine in the controls) and each member's rest and
    shape are found by `spec.structure`.
    """

    members: tuple[Control, ...]
    named: bool
    bound: float | None = None
    search: Search = Search.GENERAL
    affine: bool = True

    def __len__(self) -> int:
        return len(self.members)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(control.name for control in self.members)

    @property
    def rest(self) -> tuple[float, ...]:
        return tuple(control.rest for control in self.members)

    @property
    def limits(self) -> Array:
        """The ends (2, controls) of their intervals."""
        return np.transpose([(control.low, control.high) for control in self.members])

    def nearest(self, values: Any, xp: Any = np) -> Any:
        """The admissible controls nearest to `values` (count, controls). Rounding must not leave them past a bound."""
        if not self.bound:
            return xp.clip(values, *self.limits)
        return values * xp.minimum(
            1, self.bound * (1 - 1e-15) / (xp.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
        )

    @property
    def needs_iteration(self) -> bool:
        """Whether the best ones have no closed form."""
        is_parabola = all(control.shape is Shape.QUADRATIC for control in self.members)
        return not (self.search is Search.VERTEX or (self.search in (Search.SEPARATE, Search.RADIAL) and is_parabola))
