"""The problems among which a fit chooses, as a function of numbers that are scaled by their priors."""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.model.formulas.deviation import Deviation, with_deviations
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.margins import widened
from gppi_cli.model.population import DENSITY_KEYS
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.rounding import TINY

if TYPE_CHECKING:
    from gppi_cli.priors.expansion import Expansion

# The name of those numbers among the unknowns of a fit.
PARAMETERS = "parameters*"
# The step of differences in them. They are scaled by their priors, so that one size suits all.
DIFFERENCE = 1e-5
# Weights that differ by no more than this are those of a difference.
_NUDGE = 2e-4
# So many problems are kept to take a difference from.
_KEPT = 4
# In a step, a function moves by at most this many of its units, in the mean square, beyond what it has moved so far.
_LONGEST_MOVE = 2.0


@dataclass(frozen=True)
class Start:
    """An initial density that data give, with the `size` directions in which they leave it uncertain."""

    size: int
    density: Callable[[Array], Formula]


# The problem with these values of its parameters; raises InputError if it is unsound there. That of an unknown
# function is its deviation, or a formula.
Rebuild = Callable[[dict[str, Any]], Problem]


@dataclass(frozen=True)
class Family:
    """The numbers are the weights of the `expansions` of unknown functions, the places of the parameters that `base`
    estimates, and then those of any `start`."""

    base: Problem
    start: Start | None = None
    rebuild: Rebuild | None = None
    expansions: tuple["Expansion", ...] = ()
    _checked: deque[tuple[Array, dict[str, float], Problem]] = field(
        default_factory=lambda: deque(maxlen=_KEPT), init=False, compare=False, repr=False
    )

    @property
    def weights(self) -> int:
        """How many of the numbers are those of functions."""
        return sum(one.size for one in self.expansions)

    @property
    def places(self) -> int:
        """How many are not. Their prior is standard normal."""
        return len(self.base.estimated) + (self.start.size if self.start else 0)

    @property
    def size(self) -> int:
        return self.weights + self.places

    @property
    def limits(self) -> Array:
        """(2, places)."""
        ends = [(one.place(one.low), one.place(one.high)) for one in self.base.estimated]
        return np.reshape(ends + [(-np.inf, np.inf)] * (self.places - len(ends)), (-1, 2)).T

    def values(self, parameters: Array) -> dict[str, float]:
        places = parameters[self.weights :].tolist()
        return {one.name: one.value(place) for one, place in zip(self.base.estimated, places, strict=False)}

    def split(self, parameters: Array) -> list[tuple["Expansion", Array]]:
        """Each function with its weights."""
        ends = np.cumsum([one.size for one in self.expansions], dtype=int)
        return list(zip(self.expansions, np.split(parameters, ends), strict=False))

    def deviations(self, parameters: Array) -> list[Deviation]:
        return [one.deviation(weights) for one, weights in self.split(parameters)]

    def at(self, parameters: Array, prices: Mapping[str, float] | None = None) -> Problem:
        """Raises FloatingPointError where it is unsound, as a step that is too long may find."""
        problem = self.base
        values = {**self.values(parameters), **(prices or {})}
        if values or self.expansions:
            problem = replace(self._rebuilt(parameters, values), estimated=self.base.estimated)
        if self.start is None:
            return problem
        density = self.start.density(parameters[self.size - self.start.size :])
        return replace(problem, populations=(replace(problem.populations[0], initial_density=density),))

    def _rebuilt(self, parameters: Array, values: dict[str, float]) -> Problem:
        """Reading the spec again checks it, and weighs its densities. A mere nudge of other functions needs neither."""
        assert self.rebuild
        weights = parameters[: self.weights]
        weighs = any(set(DENSITY_KEYS) & set(one.keys) for one in self.base.functions)
        for earlier, theirs, problem in () if weighs else self._checked:
            if theirs == values and np.abs(weights - earlier).max(initial=0.0) <= _NUDGE:
                moved = zip(self.split(weights), self.split(earlier), strict=True)
                deviations = [one.deviation(new) for (one, new), (_, old) in moved if (new != old).any()]
                return with_deviations(problem, deviations)
        functions = {one.name: one for one in self.deviations(weights)}
        try:
            problem = widened(self.rebuild(values | functions), self.base.margin)
        except InputError as error:
            raise FloatingPointError(str(error)) from None
        self._checked.appendleft((weights.copy(), values, problem))
        return problem

    @property
    def centre(self) -> Problem:
        return self.at(np.zeros(self.size))

    def nudged(self, parameters: Array, step: float = DIFFERENCE) -> list[Array]:
        """The parameters with each in turn raised by `step`."""
        return list(parameters + step * np.eye(self.size))

    def longest(self, parameters: Array, step: Array) -> float:
        """The share of a step that may be tried. No function moves by much more than its unit, or than it has moved."""
        share = 1.0
        for (one, own), (_, move) in zip(self.split(parameters), self.split(step), strict=True):
            reach = _LONGEST_MOVE if one.function.is_bounded else _LONGEST_MOVE + float(np.linalg.norm(own))
            share = min(share, reach / (float(np.linalg.norm(move)) + TINY))
        return share

    def finer(self, names: Collection[str]) -> "Family | None":
        """With larger bases for these functions; None if none can be afforded."""
        expansions = tuple(one.finer() if one.name in names else one for one in self.expansions)
        return None if expansions == self.expansions else replace(self, expansions=expansions)

    def taken_from(self, other: "Family", parameters: Array) -> Array:
        """Its own numbers for the problem that those of another stand for. Any start is as its own data give it."""
        pairs = zip(self.expansions, other.split(parameters), strict=True)
        places = parameters[other.weights :][: self.places if self.start is other.start else len(self.base.estimated)]
        numbers = np.concatenate([*(one.taken_from(*theirs) for one, theirs in pairs), places])
        return np.pad(numbers, (0, self.size - len(numbers)))
