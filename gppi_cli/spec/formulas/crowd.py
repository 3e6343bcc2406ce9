"""The crowd's variables, collected as the formulas of a spec ask for them."""

from collections.abc import Sequence

from gppi_cli.model.crowd import Convolved, CrowdVariable, Density, Mean, Price
from gppi_cli.model.formulas.formula import Formula


class CrowdVariables:
    """Each distinct convolution or mean becomes a variable, whose name no user can write."""

    def __init__(self, populations: Sequence[str] = ("",)) -> None:
        self.populations = tuple(populations)
        self.densities = {"m": tuple(range(len(populations)))}
        self.densities |= {f"m_{name}": (k,) for k, name in enumerate(populations) if name}
        self._variables: dict[object, CrowdVariable] = {}

    @property
    def variables(self) -> tuple[CrowdVariable, ...]:
        """Each may read those before it."""
        order = (Density, Convolved, Price, Mean)
        return tuple(sorted(self._variables.values(), key=lambda variable: order.index(type(variable))))

    def density(self, name: str) -> str:
        return self._variables.setdefault(name, Density(name, self.densities[name])).name

    def convolved(self, density: str, kernel: Formula) -> str:
        variable = Convolved(f"m*{len(self._variables)}", self.densities[density], kernel)
        return self._variables.setdefault((density, kernel.tree), variable).name

    def add(self, price: Price) -> None:
        self._variables[price.name] = price

    def mean(self, members: tuple[int, ...], formulas: tuple[Formula, ...], is_total: bool = False) -> str:
        variable = Mean(f"mean*{len(self._variables)}", members, formulas, is_total)
        return self._variables.setdefault((members, is_total, *(formula.tree for formula in formulas)), variable).name
