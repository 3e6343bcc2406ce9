"""What a problem is solved for."""

from dataclasses import dataclass
from enum import Enum

from gppi_cli.numerics.axes import Axes


class Role(Enum):
    """The part that an unknown plays. The value is its symbol in specs and results."""

    DENSITY = "m"
    TALLY = "tally"
    VALUE = "u"
    LEVEL = "lambda"
    COST = "V"


@dataclass(frozen=True)
class Unknown:
    """A function of `axes`, which are some of the problem's."""

    name: str
    role: Role
    axes: Axes
