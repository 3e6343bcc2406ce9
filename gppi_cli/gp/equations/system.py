"""Which equations each kind of problem solves in turn, and which rows each has."""

from collections.abc import Callable
from dataclasses import dataclass

from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.equations.conditions import spatial_mean
from gppi_cli.gp.equations.density_rows import fokker_planck, initial, mass
from gppi_cli.gp.equations.value_rows import bellman, terminal
from gppi_cli.gp.rows import Rows, State


@dataclass(frozen=True)
class Equation:
    """Rows that are linear in `fields` once the policy and the fields of earlier equations are frozen."""

    fields: tuple[str, ...]
    rows: Callable[[Discretisation, State], list[Rows]]

    def unknowns(self, d: Discretisation) -> list[str]:
        return [name for name in self.fields if name in d.problem.fields]


_VALUE_IN_TIME = Equation(("u", "V"), lambda d, state: [*bellman(d, state), terminal(d, state)])

EQUATIONS = {
    "hjb": (_VALUE_IN_TIME,),
    "stationary_mfg": (
        Equation(("m",), lambda d, state: [*fokker_planck(d, state), mass(d)]),
        Equation(("u", "lambda", "V"), lambda d, state: [*bellman(d, state), spatial_mean(d, "u", 0.0)]),
    ),
    "time_dependent_mfg": (
        Equation(("m",), lambda d, state: [*fokker_planck(d, state), initial(d), mass(d)]),
        _VALUE_IN_TIME,
    ),
}


def equations(d: Discretisation) -> tuple[Equation, ...]:
    return EQUATIONS[d.problem.kind]
