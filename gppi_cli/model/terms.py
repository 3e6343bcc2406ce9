"""The terms of the equations. An agent follows a Markov process with the generator

    A u = drift.grad u + sum_i viscosity_i u_ii + 2 sum_(i<j) a_ij u_ij + sum over transitions of rate (u_target - u),

whose adjoint moves the density. A term says what it does in those words, and the engines, the simulation and the
checks of a spec read only them. So a further `Transition` that leaves the agent in its place
needs no line in any engine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.sizes import SIZE, Law, Rule
from gppi_cli.numerics.axes import Array, Axes


@dataclass(frozen=True)
class Term:
    """`parts` are its formulas: one for each space axis, or as the term says."""

    parts: tuple[Formula, ...]

    #: Its key in a spec.
    key: ClassVar[str]
    #: Whether its formulas may be negative.
    is_signed: ClassVar[bool] = False
    #: Whether it keeps an agent's total cost finite without a horizon, so that there is no lambda.
    ends_run: ClassVar[bool] = False
    #: Whether it adds to the mass of all agents, or takes from it.
    changes_mass: ClassVar[bool] = False

    def mapped(self, change: Callable[[Formula], Formula]) -> Self:
        return replace(self, parts=tuple(map(change, self.parts)))


class Drift(Term):
    key, is_signed = "drift", True


class Noise(Term):
    """dX_i has the part sqrt(2 viscosity_i) dW_i."""

    key = "viscosity"


@dataclass(frozen=True)
class Correlation(Term):
    """dX_i dX_j = 2 a_ij dt. Its parts are the a_ij of these `pairs` of axes, and the viscosities are the a_ii."""

    pairs: tuple[tuple[int, int], ...] = ()

    key, is_signed = "noise", True


class Recursion(Term):
    """The running cost reads u itself, as in the recursive utility of Duffie and Epstein (1992).

    Its part is a number, a value of u at which the costs are finite.
    """

    key, is_signed, ends_run = "u", True, True


class Stopping(Term):
    """The agent may end its run at this cost, so that u never exceeds it."""

    key, is_signed, ends_run, changes_mass = "stopping_cost", True, True, True


class OpponentStopping(Term):
    """The opponent may end the run and charge this, so that u is never below it. It has the last word over `Stopping`
    and over a `Target`, as in the reach-avoid problems of Fisac, Chen, Tomlin and Sastry (2015)."""

    key, is_signed = "opponent_stopping_cost", True


class Target(Term):
    """On entering the region where the first part is positive, the agent ends and pays the second."""

    key, is_signed, ends_run, changes_mass = "target", True, True, True

    @property
    def where(self) -> Formula:
        return self.parts[0]

    @property
    def cost(self) -> Formula:
        return self.parts[1]


class Inflow(Term):
    """New agents arrive at this rate per unit of volume."""

    key, changes_mass = "inflow", True


@dataclass(frozen=True)
class Transition(Term):
    """At its `rate`, the agent's value becomes that of the population numbered `target`; or 0, if there is none.

    One that `is_live` has a rate that is known only with the policy, as it reads the controls or the crowd. `usual` is
    the size of a rate that is no constant.
    """

    target: int | None = None
    is_live: bool = False
    usual: float = 0.0

    #: Whether the agent really goes, so that the density feels it.
    moves_mass: ClassVar[bool] = True

    @property
    def rate(self) -> Formula:
        return self.parts[0]

    def written(self, values: Sequence[str]) -> str:
        """As on the left side of the HJB equation, where the populations' values have these names."""
        rate = f"({self.rate.text})" if self.rate.names else self.rate.text
        return f" + {rate} u" if self.target is None else f" + {rate} (u - {values[self.target]})"


class Discount(Transition):
    key, ends_run, moves_mass = "discount", True, False


class VaryingDiscount(Transition):
    """One that depends on the place or the time, and so has no closed form."""

    key, ends_run, moves_mass = "discount", True, False


class Death(Transition):
    key, ends_run, changes_mass = "death", True, True


class Switching(Transition):
    key = "switch"


@dataclass(frozen=True)
class Jump(Transition):
    """The agent stays in its population and moves at once. Its mean `cost` is a part of the running cost.

    `moves` has the new coordinate along each space axis that changes, by number. They may read a random `size`.
    """

    name: str = ""
    moves: tuple[tuple[int, Formula], ...] = ()
    size: Law | None = None
    cost: str = ""

    key = "jumps"

    def rule(self, count: int) -> Rule:
        """For means over its size, if it has one."""
        return self.size.rule(count) if self.size else Rule(np.zeros(2), np.zeros(1), np.ones(1))

    def landings(self, axes: Axes, points: Array, sizes: Array) -> Array:
        """Where it leads from `points` (..., axes), with `sizes` that broadcast against their other dimensions."""
        starts = np.broadcast_to(points, (*np.broadcast_shapes(points.shape[:-1], np.shape(sizes)), len(axes)))
        ends = starts.copy()
        first = 1 if axes[0].name == "t" else 0
        size = {SIZE: sizes} if self.size else {}
        for i, formula in self.moves:
            ends[..., first + i] = axes[first + i].wrap(formula.at(axes, starts, **size))
        return ends

    def written(self, values: Sequence[str]) -> str:
        after = f"E u(after {self.name})" if self.size else f"u(after {self.name})"
        return f" + rate_{self.name} (u - {after})"
