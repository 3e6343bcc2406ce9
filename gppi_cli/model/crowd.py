"""The variables through which formulas see the other agents."""

from dataclasses import dataclass

from gppi_cli.model.formula import Formula


@dataclass(frozen=True)
class Density:
    """The summed density of the populations numbered `members`, at the agent's own place."""

    name: str
    members: tuple[int, ...]


@dataclass(frozen=True)
class Convolved:
    """The integral of kernel(x - x') against their summed density."""

    name: str
    members: tuple[int, ...]
    kernel: Formula


@dataclass(frozen=True)
class Mean:
    """The average over their agents of a formula, which `formulas` holds as each member reads it."""

    name: str
    members: tuple[int, ...]
    formulas: tuple[Formula, ...]


CrowdVariable = Density | Convolved | Mean
