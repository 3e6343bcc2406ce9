"""The equations that a problem solves in turn, and the rows of each."""

from collections.abc import Callable
from dataclasses import dataclass

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Rows, State
from gppi_cli.gp.equations.density_rows import density_rows
from gppi_cli.gp.equations.mean_rows import mean_rows
from gppi_cli.gp.equations.value_rows import value_rows
from gppi_cli.model.unknowns import Role


@dataclass(frozen=True)
class Equation:
    """Rows that are linear in the unknowns of `roles`, once the policy and those of earlier equations are frozen."""

    roles: tuple[Role, ...]
    rows: Callable[[Discretisation, State], list[Rows]]

    def unknowns(self, d: Discretisation) -> list[str]:
        return d.problem.names(*self.roles)


# Step 1 of the paper, the means over the density that it gives, and step 2.
DENSITY = Equation((Role.DENSITY,), density_rows)
TALLIES = Equation((Role.TALLY,), mean_rows)
VALUE = Equation((Role.VALUE, Role.LEVEL, Role.COST), value_rows)


def equations(d: Discretisation) -> list[Equation]:
    return [equation for equation in (DENSITY, TALLIES, VALUE) if equation.unknowns(d)]
