"""What happens to an agent at the end of an axis.

A boundary says so in terms that any discretisation can use, and the engines read only those terms. A further
kind of boundary is one class here and its entry in `BOUNDARIES`.
"""

from dataclasses import dataclass
from typing import ClassVar

from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.numerics.axes import Axes


@dataclass(frozen=True)
class Boundary:
    """The normal derivative of u of order `order` equals `value`. Outside `where`, if given, the side reflects."""

    value: Formula = ZERO
    where: Formula | None = None

    #: Its name in a spec.
    word: ClassVar[str]
    #: None where u has no condition, and the control has one in its place.
    order: ClassVar[int | None]
    #: Whether a spec gives `value`, as in {word: formula}.
    takes_value: ClassVar[bool] = False
    #: Whether agents leave through it, so that m = 0 there. Otherwise no mass crosses it.
    absorbs: ClassVar[bool] = False
    #: Whether it is only the end of what is shown, so that an engine may move it outward.
    is_artificial: ClassVar[bool] = False

    @property
    def confines(self) -> bool:
        """Whether the control must keep the agent inside."""
        return self.order is None

    def __str__(self) -> str:
        cost = f" at the cost {self.value.text}" if self.takes_value else ""
        return self.word + cost + (f" where {self.where.text}" if self.where else "")


class Reflecting(Boundary):
    word, order = "reflecting", 1


class Exit(Boundary):
    word, order, takes_value, absorbs = "exit", 0, True, True


class Constrained(Boundary):
    word, order = "constrained", None


class Open(Boundary):
    """A quadratic u meets this condition, so a linear-quadratic problem is exact. Others need a margin."""

    word, order, is_artificial = "open", 3, True


BOUNDARIES: dict[str, type[Boundary]] = {kind.word: kind for kind in (Reflecting, Exit, Constrained, Open)}
# A periodic axis has no ends, and so no boundary.
PERIODIC = "periodic"


@dataclass(frozen=True)
class Side:
    """One end of the space axis number `axis`. `outward` is -1 at its low end and 1 at its high end."""

    axis: int
    outward: int
    boundary: Boundary

    @property
    def which(self) -> str:
        return "high" if self.outward > 0 else "low"

    def end(self, space: Axes) -> float:
        return space[self.axis].high if self.outward > 0 else space[self.axis].low

    def label(self, space: Axes) -> str:
        return f"{space[self.axis].name} = {self.end(space):g}"
