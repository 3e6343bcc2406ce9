"""The problems among which a fit chooses, as a function of a few numbers whose prior is standard normal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.margins import widened
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array

# The name of those numbers among the unknowns of a fit.
PARAMETERS = "parameters*"
# The step of differences in them. They are scaled by their priors, so that one size suits all.
DIFFERENCE = 1e-5


@dataclass(frozen=True)
class Start:
    """An initial density that data give, with the `size` directions in which they leave it uncertain."""

    size: int
    density: Callable[[Array], Formula]


# The problem with these values of its parameters; raises InputError if it is unsound there.
Rebuild = Callable[[dict[str, float]], Problem]


@dataclass(frozen=True)
class Family:
    """The numbers are the places of the parameters that `base` estimates, and then those of any `start`."""

    base: Problem
    start: Start | None = None
    rebuild: Rebuild | None = None

    @property
    def size(self) -> int:
        return len(self.base.estimated) + (self.start.size if self.start else 0)

    @property
    def limits(self) -> Array:
        """(2, size)."""
        ends = [(one.place(one.low), one.place(one.high)) for one in self.base.estimated]
        return np.reshape(ends + [(-np.inf, np.inf)] * (self.size - len(ends)), (-1, 2)).T

    def values(self, parameters: Array) -> dict[str, float]:
        return {
            one.name: one.value(place) for one, place in zip(self.base.estimated, parameters.tolist(), strict=False)
        }

    def at(self, parameters: Array, prices: Mapping[str, float] | None = None) -> Problem:
        """Raises FloatingPointError where it is unsound, as a step that is too long may find."""
        problem = self.base
        if problem.estimated:
            assert self.rebuild
            try:
                problem = widened(self.rebuild({**self.values(parameters), **(prices or {})}), problem.margin)
            except InputError as error:
                raise FloatingPointError(str(error)) from None
            problem = replace(problem, estimated=self.base.estimated)
        if self.start is None:
            return problem
        density = self.start.density(parameters[len(self.base.estimated) :])
        return replace(problem, populations=(replace(problem.populations[0], initial_density=density),))

    @property
    def centre(self) -> Problem:
        return self.at(np.zeros(self.size))

    def nudged(self, parameters: Array, step: float = DIFFERENCE) -> list[Array]:
        """The parameters with each in turn raised by `step`."""
        return list(parameters + step * np.eye(self.size))
