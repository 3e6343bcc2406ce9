"""An unknown function as weights of a basis, in units of the change that would matter to the agents."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gppi_cli.model.family import Family
from gppi_cli.model.formulas.deviation import DensityAxis, Deviation, with_deviations
from gppi_cli.model.formulas.tabulated import nodes_of
from gppi_cli.model.parameters import UnknownFunction
from gppi_cli.model.population import DENSITY_KEYS
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, Axis, lattice
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.cost import repulsion, slowest_rate, telling_cost
from gppi_cli.priors.design import Orders
from gppi_cli.priors.kernels import band_kernel

# By the number of arguments: the nodes of its table along each, between which it is taken as linear; its first degree
# along an axis with ends, of which a periodic one has half as many cycles; that in time; and its most weights.
_NODES, _FIRST_DEGREE, _IN_TIME = {1: 4097, 2: 257, 3: 49}, {1: 20, 2: 10, 3: 6}, {1: 12, 2: 6, 3: 4}
_MOST_WEIGHTS = {1: 120, 2: 400, 3: 400}
# A function of the density alone starts with this degree, as the densities that occur take only a part of its axis.
_OF_DENSITY = 60
# A finer basis has this many times the degree along each axis.
_GROWTH = 1.5
# The unit of a function with a range, whose deviation is a logarithm: about a factor of 2.
_OF_LOGARITHM = 0.75
# Formulas are sampled at about this many points. The densest crowd that data show is taken at this quantile.
_SAMPLES, _DENSEST = 512, 0.99
# The weight of the linear term at which a coupling starts: about 3 units for each factor of e in the density.
_FIRST_SLOPE = 4.0
# The keys whose formulas are paid once, and not for each unit of time.
_LUMP_SUMS = "terminal_cost", "stopping_cost", "boundary"


@dataclass(frozen=True, eq=False)
class Expansion:
    """The deviation of a function is `unit` times the sum of the weighted functions of `basis`, on these `axes`."""

    function: UnknownFunction
    axes: Axes
    unit: float
    orders: Orders

    @property
    def name(self) -> str:
        return self.function.name

    @cached_property
    def basis(self) -> Basis:
        """A density counts by its share. Time alone is an axis like any other, and may have kinks."""
        longest = max([axis.length for axis in self.axes if type(axis) is Axis and axis.name != "t"], default=1.0)
        axes = tuple(Axis(a.name, 0.0, longest, False) if isinstance(a, DensityAxis) else a for a in self.axes)
        axes = (replace(axes[0], name="time"),) if self.function.arguments == ("t",) else axes
        return Basis(axes, list(map(band_kernel, axes, self.orders)), 1.0)

    @property
    def size(self) -> int:
        return self.basis.size

    def on(self, weights: Array, counts: list[int]) -> Array:
        """Deviations (*counts, ...) at the nodes of a table, for `weights` (size, ...)."""
        return self.basis.on(self.unit * weights, nodes_of(self.basis.axes, counts))

    def table(self, values: Array) -> Deviation:
        return Deviation(self.axes, values, name=self.name)

    def deviation(self, weights: Array) -> Deviation:
        return self.table(self.on(weights, [_NODES[len(self.axes)]] * len(self.axes)))

    def finer(self) -> "Expansion":
        """Itself, if more weights cannot be afforded."""
        other = replace(self, orders=tuple(math.ceil(_GROWTH * order) for order in self.orders))
        return other if other.size <= _MOST_WEIGHTS[len(self.axes)] else self

    def taken_from(self, other: "Expansion", weights: Array) -> Array:
        return self.basis.project(other.basis.series(weights))


def expansions_of(problem: Problem, data: Mapping[str, Observed]) -> tuple[Expansion, ...]:
    found = []
    for function in problem.functions:
        axes, count = function.axes_in(problem, _densest(problem, data)), len(function.arguments)
        orders = [_IN_TIME[count] if a.name == "t" else _FIRST_DEGREE[count] // (1 + a.periodic) for a in axes]
        if count == 1 and isinstance(axes[0], DensityAxis):
            orders = [_OF_DENSITY]
        found.append(Expansion(function, axes, _unit(problem, function, axes), tuple(orders)))
    return tuple(found)


def first_weights(family: Family) -> Array:
    """The numbers at which a fit starts: 0, but for a coupling whose guess leaves the agents blind to each other.

    They would then crowd far more tightly than any data show, where Gauss-Newton loses its way. So it starts as a
    repulsion. Its prior stays centred on the guess.
    """
    numbers = np.zeros(family.size)
    for one, own in family.split(numbers):
        is_coupling = one.function.keys == ("coupling",) and [type(axis) for axis in one.axes] == [DensityAxis]
        if is_coupling and not repulsion(family.at(numbers)):
            own[1] = _FIRST_SLOPE
            own[1] *= repulsion(family.at(numbers)) > 0
    return numbers


def _densest(problem: Problem, data: Mapping[str, Observed]) -> float:
    """About the highest density that occurs, from the data and from the start."""
    seen = [float(np.quantile(one.values, _DENSEST)) for one in data.values() if one.field == "m"]
    points = lattice(problem.shown, _SAMPLES)
    start = sum(one.initial_density.at(problem.shown, points) for one in problem.populations) * problem.timed
    return max(*seen, float(np.max(start)), 2 * (problem.mass or 1.0) / problem.volume)


def _unit(problem: Problem, function: UnknownFunction, axes: Axes) -> float:
    """The size of its guess; or if that is 0, the least change of it that tells in a formula where it stands."""
    if function.is_bounded:
        return _OF_LOGARITHM
    guesses = function.guess(function.coordinates(axes, list(lattice(axes, _SAMPLES).T)))
    if 0 < (size := float(np.sqrt(np.mean(guesses**2)))) < np.inf:
        return size
    points, units = lattice(problem.shown, _SAMPLES), []
    raised = [replace(function.deviation, values=function.deviation.values + 1)]
    for one in problem.populations:
        values = problem.typical(one)
        values |= {name: values[name] + _telling(problem, "drift") for name in one.controls.names}
        for key, formula in (pair for pair in one.formulas if function.is_in(pair[1])):
            after, before = (f.at(problem.shown, points, **values) for f in (with_deviations(formula, raised), formula))
            if 0 < (change := float(np.sqrt(np.mean((after - before) ** 2)))) < np.inf:
                units.append(_telling(problem, key) / change)
    even = (problem.mass or 1.0) if function.is_kernel else 1.0
    return min(units, default=telling_cost(problem) / even)


def _telling(problem: Problem, key: str) -> float:
    """The size of a slow variation of the formula under a key that changes the density by about its own size."""
    rate, length = slowest_rate(problem) or 1.0, max(axis.length for axis in problem.shown[problem.timed :]) / math.pi
    sizes = {"drift": rate * length, "viscosity": rate * length**2, "inflow": rate / problem.volume}
    sizes |= dict.fromkeys(DENSITY_KEYS, 1 / problem.volume) | dict.fromkeys(_LUMP_SUMS, telling_cost(problem) / rate)
    sizes |= {term.key: rate for one in problem.populations for term in one.transitions}
    return sizes.get(key, telling_cost(problem))
