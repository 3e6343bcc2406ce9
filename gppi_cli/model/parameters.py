"""Parameters that data are to fix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from gppi_cli.model.formulas.deviation import DensityAxis, Deviation, adjustables_in
from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.numerics.axes import Array, Axes

if TYPE_CHECKING:
    from gppi_cli.model.problem import Problem

# Among the keys in which a function stands, this is for the kernel of a convolution.
KERNEL = "kernel"

# A parameter's prior is log-normal around the guess, with this standard deviation of the logarithm.
_WIDTH = 1.5
# Below this share of the guess it turns linear, so that the parameter can still reach 0 or change its sign.
_LINEAR_BELOW = 0.2
# A place this near that of the guess, or of an end of the range, gives exactly that value.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Estimated:
    """A fit moves its `place`, which is 0 at the guess and has a standard normal prior."""

    name: str
    guess: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def _unit(self) -> float:
        if self.guess:
            return _LINEAR_BELOW * abs(self.guess)
        return min(1.0, _LINEAR_BELOW * (self.high - self.low))

    def value(self, place: float) -> float:
        for end in (self.guess, self.low, self.high):
            if math.isclose(place, self.place(end), abs_tol=_ROUNDING):
                return end
        return self._unit * math.sinh(math.asinh(self.guess / self._unit) + _WIDTH * place)

    def place(self, value: float) -> float:
        return (math.asinh(value / self._unit) - math.asinh(self.guess / self._unit)) / _WIDTH


@dataclass(frozen=True)
class UnknownFunction:
    """A function of `arguments`, which are among the axes, t and the densities. It stands in the spec's `keys`.

    It is its guess plus the `deviation`. In a range, that is added to the logarithm of the distance from its one end,
    or to the logarithm of the ratio of the distances from both.
    """

    name: str
    arguments: tuple[str, ...]
    guess: Formula
    low: float
    high: float
    deviation: Deviation
    keys: tuple[str, ...] = ()

    def __str__(self) -> str:
        what = f"an unknown function of {', '.join(self.arguments)}"
        ends = f", in [{self.low:g}, {self.high:g}]" if self.is_bounded else ""
        return f"{self.name} is {what}{ends}, from the guess {self.guess.text}"

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def is_kernel(self) -> bool:
        """Whether its arguments are offsets between two agents."""
        return KERNEL in self.keys

    @property
    def formula(self) -> Formula:
        return self.departing((self.deviation, *self.arguments))

    def departing(self, deviation: Node) -> Formula:
        """The function that has this deviation."""
        guess, low, high = self.guess.tree, self.low, self.high
        above, below = ("*", ("-", guess, low), ("exp", deviation)), ("-", high, guess)
        if math.isfinite(high - low):
            return Formula(self.name, ("+", low, ("/", ("*", high - low, above), ("+", above, below))))
        if math.isfinite(high):
            return Formula(self.name, ("-", high, ("/", below, ("exp", deviation))))
        return Formula(self.name, ("+", low, above) if math.isfinite(low) else ("+", guess, deviation))

    def is_in(self, held: object) -> bool:
        """Whether a formula, or anything that holds some, reads it."""
        return any(one.name == self.name for one in adjustables_in(held))

    def axes_in(self, problem: "Problem", density: float) -> Axes:
        """Those of its arguments, where densities are of about this size. Offsets reach across the box either way."""
        axes = {axis.name: axis for axis in problem.shown}
        for axis in (axis for axis in problem.shown[problem.timed :] if self.is_kernel and not axis.periodic):
            ends = [-axis.length, axis.length]
            if len(self.keys) > 1:  # it is also read at the agent's own place
                ends += [axis.low, axis.high]
            axes[axis.name] = replace(axis, low=min(ends), high=max(ends))
        return tuple(axes.get(name, DensityAxis(name, 0.0, density, False)) for name in self.arguments)

    def coordinates(self, axes: Axes, places: Sequence[Array]) -> dict[str, Array]:
        """Its arguments by name. Around a ring, a kernel is read at the shortest offset."""
        return {axis.name: axis.shortest(x) if self.is_kernel else x for axis, x in zip(axes, places, strict=True)}
