"""Evaluates the formulas of a problem, to find those that are not finite or that jump across a periodic boundary."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gppi_cli.errors import excerpt
from gppi_cli.model.boundaries import Side
from gppi_cli.model.crowd import Convolved
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import MESH_AXES, Array, PerAxis, coordinates, mesh, scattered
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.keys.population import key_of

# Points along each axis of the lattice, by the number of axes.
_SIDES = PerAxis({1: 1025, 2: 65, 3: 17, 4: 9})
# Where that lattice is too large, this many of its points stand for it.
_SCATTERED = 2048
# And so many are tried around a peak.
_AROUND = 256
# A jump across a periodic boundary counts from this share of the formula's range, and above rounding.
_JUMP = 1e-4
_ROUNDING = 1e-12
# At rest, a jump in the factor of a control would not show, so controls are moved by this much.
_OFF_REST = 0.1
# Past this, squares overflow.
_LARGEST = 1e100
# The search for a pole zooms in threefold this often.
_ZOOMS = 21
# A peak that has grown by no more than _LEVEL after _EARLY zooms is no pole.
_EARLY = 4
_LEVEL = 1.01
# A pole grows by this factor over the second half of the zooms.
_POLE_GROWTH = 100
# A pole that rounding keeps finite, as tan(pi/2) is, exceeds this.
_ROUNDED_POLE = 1e13
# It falls to _ROUNDED_DROP of itself within _CLOSE of a cell.
_ROUNDED_DROP = 1e-9
_CLOSE = 1e-3


class Prober:
    """Evaluates formulas on a lattice that holds the ends and middle of every axis, at plausible m and controls."""

    def __init__(self, problem: Problem, document: Document) -> None:
        self.problem, self.document = problem, document
        self.warnings: list[str] = []
        count = len(problem.axes)
        if len(problem.space) > MESH_AXES:
            self.side = _SIDES[MESH_AXES]
            around = np.random.default_rng(0).integers(-3, 4, (_AROUND, count)) / 3
            self.lattice = scattered(problem.axes, self.side, _SCATTERED)
            around = np.vstack([-np.ones(count), np.zeros(count), around, np.ones(count)])
        else:
            self.side = _SIDES[count]
            around = mesh([np.linspace(-1, 1, 7)] * count)
            nodes = [np.linspace(axis.low, axis.high, self.side) for axis in problem.axes]
            self.lattice = mesh(nodes).reshape(*[self.side] * count, count)
        self._around = around / (self.side - 1)

    def on_side(self, side: Side) -> Array:
        """The lattice, pressed flat onto a side."""
        return self._pressed(self.problem.timed + side.axis, side.end(self.problem.space))

    def _pressed(self, position: int, value: float) -> Array:
        lattice = self.lattice.copy()
        lattice[..., position] = value
        return lattice

    def check_population(self, population: Population) -> None:
        for name, formula in population.formulas:
            key = key_of(self.document, population.name, name)
            if name == "terminal_cost" and self.problem.timed:
                self.check(key, formula, population, self._pressed(0, self.problem.axes[0].high))
            elif name != "boundary":
                values = self.check(key, formula, population, is_periodic=name != "obstacle")
                if values.min() < 0 and any(term.key == name and not term.is_signed for term in population.terms):
                    at = self._at(formula, self.lattice.reshape(values.size, -1)[values.argmin()])
                    # These keys hold several rates, so the message says which.
                    is_one_of_several = name == "jumps" or (name == "switch" and formula.names)
                    which = f"'{excerpt(formula.text)}' " if is_one_of_several else ""
                    raise self.document.error(key, f"{which}must not be negative (found {values.min():g}{at})")
        for side in population.sides:
            key = key_of(self.document, population.name, "boundary")
            self.check(key, side.boundary.value, population, self.on_side(side))

    def check(
        self,
        key: Key,
        formula: Formula,
        population: Population | None = None,
        lattice: Array | None = None,
        is_periodic: bool = True,
    ) -> Array:
        """The formula on the lattice: an error where it is not finite, a warning if it is not periodic."""
        axes = self.problem.axes
        lattice = self.lattice if lattice is None else lattice
        others = self.problem.typical(population) if population else {}
        values = formula.at(axes, lattice, **others)
        point = _singularity(lambda points: formula.at(axes, points, **others), lattice, values, self._around)
        if point is not None:
            at = self._at(formula, point)
            raise self.document.error(key, f"'{excerpt(formula.text)}' is not finite{at}; change it or the domain")
        if is_periodic:
            moved = {name: others[name] + _OFF_REST for name in population.controls.names} if population else {}
            self._check_periodic_jumps(key, formula, lattice, others | moved)
        return values

    def _at(self, formula: Formula, point: Array) -> str:
        """The place, along the axes that a formula reads."""
        pairs = zip(self.problem.axes, point, strict=True)
        where = [f"{axis.name} = {round(value, 6):g}" for axis, value in pairs if axis.name in formula.names]
        return " at " + ", ".join(where) if where else ""

    def _check_periodic_jumps(self, key: Key, formula: Formula, lattice: Array, others: dict[str, Any]) -> None:
        axes = self.problem.axes
        periodic = [axis for axis in axes if axis.periodic and axis.name in formula.names]
        values = formula.at(axes, lattice, **others)
        place = coordinates(axes, lattice) | others
        for axis in periodic:
            low, high = (formula(place | {axis.name: np.float64(end)}) for end in (axis.low, axis.high))
            if (jump := np.abs(high - low).max()) > _JUMP * np.ptp(values) + _ROUNDING * np.abs(values).max():
                self.warnings.append(
                    f"{self.document.place(key)}: '{excerpt(formula.text)}' jumps by {jump:.3g} across the periodic "
                    f"boundary in {axis.name}, which costs accuracy; make it periodic or set boundary: reflecting"
                )

    def check_crowd(self) -> None:
        """Kernels and the formulas inside means must be finite too."""
        problem = self.problem
        if not problem.crowd:
            return
        formulas = [formula for one in problem.populations for _, formula in one.formulas]
        formulas += [*(f for mean in problem.means for f in mean.formulas), *(price.excess for price in problem.paths)]
        for price in problem.paths:
            if not any(price.name in formula.names for formula in formulas):
                key = ("parameters", price.label)
                raise self.document.error(key, "is used by no formula, so that nothing can fix it")
        reach = [axis.length / (2 if axis.periodic else 1) for axis in problem.space]
        offsets = mesh([np.linspace(-r, r, self.side) for r in reach])
        for variable in problem.crowd:
            if isinstance(variable, Convolved) and not np.isfinite(variable.kernel.at(problem.space, offsets)).all():
                message = f"the kernel '{variable.kernel.text}' is not finite; smooth it"
                raise self.document.error(self._user_of(variable.name), message)
        for mean in problem.means:
            for member, formula in zip(mean.members, mean.formulas, strict=True):
                self.check(self._user_of(mean.name), formula, problem.populations[member], is_periodic=False)

    def _user_of(self, variable: str) -> Key:
        users = [(one, key) for one in self.problem.populations for key, f in one.formulas if variable in f.names]
        return key_of(self.document, users[0][0].name, users[0][1]) if users else ("parameters",)


def _singularity(function: Callable[[Array], Array], lattice: Array, values: Array, around: Array) -> Array | None:
    """A point at which the function is not finite. A pole between lattice points is found by zooming in on the peak.

    `around` has the offsets to try, as shares of each axis. The first and the last are opposite corners.
    """
    points = lattice.reshape(-1, lattice.shape[-1])
    sizes = np.abs(values).ravel()
    low, high = points.min(axis=0), points.max(axis=0)
    cell = around * (high - low)
    peaks = []
    for zoom in 3.0 ** -np.arange(_ZOOMS):
        usable = sizes < _LARGEST
        if not usable.all():
            return points[~usable][0]
        peak = points[np.argmax(sizes)]
        points = np.clip(peak + zoom * cell, low, high)
        sizes = np.abs(function(points))
        peaks.append(sizes.max())
        if len(peaks) == _EARLY and max(peaks) <= _LEVEL * min(peaks):
            aside = np.abs(function(np.clip(peak + _CLOSE * cell[[0, -1]], low, high)))
            return peak if aside.min() < _ROUNDED_DROP * peaks[0] and peaks[0] > _ROUNDED_POLE else None
    return peak if peaks[-1] > _POLE_GROWTH * peaks[_ZOOMS // 2] else None
