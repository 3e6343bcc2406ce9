"""How an unknown function departs from its guess: a table that a fit keeps changing.

Compiled code takes the table as an input, as it does a tunable number, and so is reused for every iterate.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np

from gppi_cli.model.formulas.formula import Adjustable, Formula, Node
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.numerics.axes import Array, Axes, Axis

if TYPE_CHECKING:
    from gppi_cli.model.problem import Problem

Held = TypeVar("Held")

# The names of those inputs begin so, which no user can write.
TABLE = "deviation*"


@dataclass(frozen=True)
class DensityAxis(Axis):
    """All densities from 0 on, laid out by their share m / (m + high). So `high` is at the middle."""

    def share(self, density: Any, xp: Any = np) -> Any:
        return 1 - self.high / (xp.maximum(density, 0.0) + self.high)

    def density(self, share: Array) -> Array:
        return self.high * share / (1 - share)


@dataclass(frozen=True, eq=False)
class Deviation(Tabulated, Adjustable):
    """That of the function `name`, or its derivative by the axes at the positions `along`."""

    name: str = ""
    along: tuple[int, ...] = ()

    @property
    def key(self) -> str:
        return "*".join([TABLE + self.name, *map(str, self.along)])

    def _place(self, position: int, coordinate: Any, xp: Any) -> Any:
        if isinstance(axis := self.axes[position], DensityAxis):
            return (self.values.shape[position] - 1) * axis.share(coordinate, xp)
        return super()._place(position, coordinate, xp)

    def slope(self, position: int) -> Self:
        values = super().slope(position).values
        if isinstance(self.axes[position], DensityAxis):
            shares = np.linspace(0, 1, values.shape[position])
            values = np.moveaxis(np.moveaxis(values, position, -1) * (1 - shares) ** 2, -1, position)
        return replace(self, values=values, along=(*self.along, position))

    def read(self, inputs: Mapping[str, Any], coordinates: list[Any], xp: Any) -> Any:
        table = replace(self, values=inputs[self.key]) if self.key in inputs else self
        return table.interpolated(coordinates, xp)

    def lifted(self, inputs: dict[str, Any]) -> "_Input":
        inputs[self.key] = self.values
        return _Input(self.key, self.axes, self.values.shape)


@dataclass(frozen=True)
class _Input(Adjustable):
    """It stands for every deviation of one function."""

    key: str
    axes: Axes
    shape: tuple[int, ...]

    def read(self, inputs: Mapping[str, Any], coordinates: list[Any], xp: Any) -> Any:
        return Deviation(self.axes, inputs[self.key]).interpolated(coordinates, xp)

    def lifted(self, inputs: dict[str, Any]) -> Self:
        return self


def no_deviation(name: str, arguments: Iterable[str]) -> Deviation:
    axes = tuple(Axis(argument, 0.0, 1.0, False) for argument in arguments)
    return Deviation(axes, np.zeros([2] * len(axes)), name=name)


def places_of(axes: Axes, counts: Iterable[int]) -> list[Array]:
    """Those of a table's nodes. The last density is infinite."""
    with np.errstate(divide="ignore"):
        pairs = zip(axes, nodes_of(axes, list(counts)), strict=True)
        return [axis.density(own / axis.high) if isinstance(axis, DensityAxis) else own for axis, own in pairs]


def _changed(held: Any, change: Callable[[Any], Any]) -> Any:
    """Nested tuples and dataclasses with each adjustable operation changed. What holds none stays the same object."""
    if isinstance(held, Adjustable):
        return change(held)
    if isinstance(held, tuple):
        parts = [_changed(part, change) for part in held]
        if all(new is old for new, old in zip(parts, held, strict=True)):
            return held
        return held._make(parts) if hasattr(held, "_make") else tuple(parts)
    if not is_dataclass(held) or isinstance(held, type | Axis | Tabulated):
        return held
    if isinstance(held, Formula) and not held.adjustables:
        return held
    olds = {part.name: getattr(held, part.name) for part in fields(held)}
    news = {name: new for name, old in olds.items() if (new := _changed(old, change)) is not old}
    return replace(held, **news) if news else held


def with_deviations(held: Held, deviations: Iterable[Deviation]) -> Held:
    """A problem, or any part of one, with these in place of the deviations of the same names."""
    named = {one.name: one for one in deviations}

    def change(old: Deviation) -> Deviation:
        return reduce(Deviation.slope, old.along, named[old.name]) if old.name in named else old

    return cast(Held, _changed(held, change))


def at_guesses(node: Node) -> Node:
    """The tree with 0 for each deviation."""
    if not isinstance(node, tuple):
        return node
    return 0.0 if isinstance(node[0], Deviation) else (node[0], *map(at_guesses, node[1:]))


def without_tables(held: Held) -> Held:
    """The same for any deviations, so that it can be the key of compiled code."""
    return cast(Held, _changed(held, lambda one: one.lifted({})))


def adjustables_in(held: object) -> list[Any]:
    found: list[Any] = []

    def note(one: Any) -> Any:
        found.append(one)
        return one

    _changed(held, note)
    return found


def tables_of(problem: "Problem") -> dict[str, Array]:
    """The inputs that compiled code needs for the deviations in a problem."""
    formulas = [formula for one in problem.populations for _, formula in one.formulas]
    return {table.key: table.values for formula in formulas for table in formula.adjustables}
