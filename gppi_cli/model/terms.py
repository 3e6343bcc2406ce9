"""The terms of the equations. An agent follows a Markov process with the generator

    A u = drift.grad u + sum_i viscosity_i u_ii + sum over transitions of rate (u_target - u),

whose adjoint moves the density. A term says what it does in those words, and the engines, the simulation and the
checks of a spec read only them. So a further `Transition` needs no line in any engine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from gppi_cli.model.formulas.formula import Formula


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


class Stopping(Term):
    """The agent may end its run at this cost, so that u never exceeds it."""

    key, is_signed, ends_run = "stopping_cost", True, True


class OpponentStopping(Term):
    """The opponent may end the run and charge this, so that u is never below it. It has the last word over `Stopping`
    and over a `Target`, as in the reach-avoid problems of Fisac, Chen, Tomlin and Sastry (2015)."""

    key, is_signed = "opponent_stopping_cost", True


class Target(Term):
    """On entering the region where the first part is positive, the agent ends and pays the second."""

    key, is_signed, ends_run = "target", True, True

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
    """At its `rate`, the agent's value becomes that of the population numbered `target`; or 0, if there is none."""

    target: int | None = None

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


class Switching(Transition):
    key = "switch"
