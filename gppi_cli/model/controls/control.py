"""What an agent chooses, and how the best choice is found."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.rounding import TINY

# A control is held this share inside its ball, so that rounding does not leave it outside.
_INSET = 1e-15


class Shape(Enum):
    """How the agent's objective depends on one control, whatever the derivatives of u are."""

    QUADRATIC = auto()
    #: Its slope is a + b (control - low)^power, with b power > 0, as for a utility of constant relative risk aversion.
    POWER_LAW = auto()
    CONVEX = auto()
    #: As a + b cos + c sin, over at least a full turn: the control is a heading.
    HEADING = auto()
    #: Convex or concave, as the sign of a slope of u has it.
    BENT_ONE_WAY = auto()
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
    """A number in [low, high]. `rest` is a value inside at which the cost is finite.

    One that `maximises` is the opponent's, and its shape is that of minus the objective. Where it has `kinks` that
    stand still, `piece` is the shape between them.

    A singular one has an infinite end, and all is linear in it. That end is moved to the rate `cap`, at which it acts
    all but at once. This is the penalty method for a constraint on the slope of u (Forsyth and Labahn, 2007).
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    rest: float = 0.0
    shape: Shape = Shape.ANY
    maximises: bool = False
    kinks: tuple[float, ...] = ()
    piece: Shape = Shape.ANY
    cap: float = math.inf
    power: float = 0.0

    @property
    def is_singular(self) -> bool:
        return self.cap < math.inf

    def acts(self, values: Array) -> Array:
        """Where a singular one is at its cap, or nearer to that than to rest."""
        return np.abs(values) > self.cap / 2

    @property
    def stated(self) -> tuple[float, float]:
        """Its ends, as the spec has them."""
        low = -math.inf if self.low == -self.cap else self.low
        high = math.inf if self.high == self.cap else self.high
        return low, high

    def idle(self, values: Array) -> Array:
        """The values of a singular one without their singular part."""
        stops = [*filter(math.isfinite, self.stated), *self.kinks]
        return np.clip(values, min(stops), max(stops))

    def uncapped(self, values: Array) -> Array:
        """As they are shown: infinite where a singular one acts."""
        if not self.is_singular:
            return values
        return np.where(self.acts(values), np.copysign(np.inf, values), self.idle(values))

    @property
    def first_heading(self) -> float:
        """The start of the one turn in which a heading is given."""
        return self.low if math.isfinite(self.low) else min(-math.pi, self.high - 2 * math.pi)


@dataclass(frozen=True)
class Controls:
    """Either the user's named controls, or the components of the vector q, which `bound` may keep in a ball.

    The opponent's follow the agent's own, and are always named.

    The rest is found by `spec.checks.structure`: each member's rest and shape; the `search` for the agent's own;
    whether the objective is convex in them, with an `affine` motion; the opponent's `reply`, which is the same two for
    its own; whether that reply `follows` the agent's choice; and whether a given Hamiltonian `is_convex`.
    """

    members: tuple[Control, ...]
    named: bool
    bound: float | None = None
    search: Search = Search.GENERAL
    affine: bool = True
    reply: tuple[Search, bool] = (Search.GENERAL, True)
    follows: bool = False
    is_convex: bool = True

    def __len__(self) -> int:
        return len(self.members)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(control.name for control in self.members)

    @property
    def own(self) -> "Controls":
        """The agent's alone."""
        return replace(self, members=tuple(one for one in self.members if not one.maximises), follows=False)

    @property
    def opponent(self) -> "Controls":
        """The opponent's alone, as those of an agent who minimises minus the objective. There may be none."""
        members = tuple(replace(one, maximises=False) for one in self.members if one.maximises)
        return Controls(members, True, None, *self.reply)

    @property
    def is_contested(self) -> bool:
        """Whether the equation is Isaacs's, so that the best action is a saddle point and no minimum."""
        return bool(self.opponent) or not self.is_convex

    def are_underactuated(self, axes: int) -> bool:
        """Whether they are bounded, and the agent has fewer than there are axes of space."""
        return len(self.own) < axes and self.are_bounded

    @property
    def singular(self) -> dict[int, Control]:
        return {i: control for i, control in enumerate(self.members) if control.is_singular}

    @property
    def are_bounded(self) -> bool:
        return all(math.isfinite(one.high - one.low) or (self.bound and not one.maximises) for one in self.members)

    def interval(self, index: int) -> tuple[float, float] | None:
        """The ends of one control; None if it shares a ball with others."""
        control = self.members[index]
        if not self.bound or control.maximises:
            return control.low, control.high
        return (-self.bound, self.bound) if len(self.own) == 1 else None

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
        if self.opponent:
            own, replies = xp.split(values, [len(self.own)], axis=1)
            return xp.concatenate([self.own.nearest(own, xp), self.opponent.nearest(replies, xp)], axis=1)
        sizes = xp.linalg.norm(values, axis=1, keepdims=True)
        return values * xp.minimum(1, self.bound * (1 - _INSET) / (sizes + TINY))

    @property
    def needs_iteration(self) -> bool:
        """Whether the best ones have no closed form."""
        if self.opponent:
            return self.follows or self.own.needs_iteration or self.opponent.needs_iteration
        shapes = [control.piece if control.kinks else control.shape for control in self.members]
        is_plain = all(shape in (Shape.QUADRATIC, Shape.POWER_LAW, Shape.HEADING) for shape in shapes)
        return not (self.search is Search.VERTEX or (self.search in (Search.SEPARATE, Search.RADIAL) and is_plain))
