"""The problems among which a fit chooses, as a function of a few numbers whose prior is standard normal."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.model.domain import Array
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem

# The name of those numbers among the unknowns of a fit.
PARAMETERS = "parameters*"
# The step of differences in them. They are scaled by their priors, so that one size suits all.
DIFFERENCE = 1e-5


@dataclass(frozen=True)
class Start:
    """An initial density that data give, with the `size` directions in which they leave it uncertain."""

    size: int
    density: Callable[[Array], Formula]


@dataclass(frozen=True)
class Family:
    base: Problem
    start: Start | None = None

    @property
    def size(self) -> int:
        return self.start.size if self.start else 0

    def at(self, parameters: Array) -> Problem:
        if self.start is None:
            return self.base
        (population,) = self.base.populations
        return replace(self.base, populations=(replace(population, initial_density=self.start.density(parameters)),))

    @property
    def centre(self) -> Problem:
        return self.at(np.zeros(self.size))

    def nudged(self, parameters: Array) -> list[Array]:
        """The parameters with each in turn raised by DIFFERENCE."""
        return list(parameters + DIFFERENCE * np.eye(self.size))
