"""The Jacobian of the stationary equations through the scheme, (F(x + h) - F(x)) / h at all cells at once.

The scheme reads one cell alone, so that one difference for each slope and each variable of the crowd gives all of it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.grid.chain.generator import mass_generator, nonlocal_generator
from gppi_cli.grid.chain.local import Local
from gppi_cli.grid.chain.moves import nonlocal_under
from gppi_cli.grid.chain.nonlocal_terms import together
from gppi_cli.grid.chain.scheme import Stencil
from gppi_cli.grid.mesh.geometry import DIRECTIONS
from gppi_cli.grid.steady.equations import Choices, hamiltonian
from gppi_cli.model.crowd import LEAST_DENSITY
from gppi_cli.numerics.axes import Array

# The relative step of a difference.
_DIFFERENCE = 1e-7
# Where an input is near 0, the step is taken of this share of its mean size.
_OF_SLOPES = 1e-2
_OF_CROWD = 1e-4


@dataclass(frozen=True)
class Derivatives:
    """Sparse matrices, from the change of some input to those of three things on the cells of every population.

    They are the Hamiltonian, the mass that arrives per unit of time, and by tally the mass times its formula.
    """

    value: Any
    arrivals: Any
    products: dict[str, Any]

    def __add__(self, other: "Derivatives") -> "Derivatives":
        products = {name: matrix + other.products[name] for name, matrix in self.products.items()}
        return Derivatives(self.value + other.value, self.arrivals + other.arrivals, products)

    def __matmul__(self, right: Any) -> "Derivatives":
        products = {name: matrix @ right for name, matrix in self.products.items()}
        return Derivatives(self.value @ right, self.arrivals @ right, products)


def by_u(choices: Choices) -> Derivatives:
    """Through each slope of each population, and all else that it reads of u."""
    numbering = choices.equations.numbering
    parts = []
    for index, (place, stencil, rows) in enumerate(zip(choices.places, choices.stencils, numbering.rows, strict=True)):
        for axis, pair in enumerate(stencil.slopes):
            for i, way in enumerate(DIRECTIONS):
                step = _step(pair[i], _OF_SLOPES)
                slopes = list(stencil.slopes)
                slopes[axis] = (pair[0] + step, pair[1]) if way < 0 else (pair[0], pair[1] + step)
                reach, leave = place.geometry.reach[axis][i], place.geometry.leave[axis][i]
                entries = [
                    (rows, numbering.neighbours(index, axis, way), way * reach),
                    (rows, rows, -way * (reach + leave)),
                ]
                by_slope = _differences(choices, place, stencil._replace(slopes=slopes), step)
                parts.append(by_slope @ numbering.matrix(entries))
        for name, reading in place.readings.items():
            step = _step(stencil.readings[name], _OF_SLOPES)
            moved = stencil._replace(readings=stencil.readings | {name: stencil.readings[name] + step})
            parts.append(
                _differences(choices, place, moved, step) @ nonlocal_generator({index: reading}).matrix(numbering)
            )
    return sum(parts[1:], parts[0])


def by_crowd(choices: Choices, name: str) -> Derivatives:
    """By the change, at each cell, of a variable of the crowd."""
    steady = choices.equations
    values = choices.crowd[name]
    if name in steady.problem.logged:
        values = np.maximum(values, LEAST_DENSITY)
    step = _step(values, 0.0 if name in steady.problem.logged else _OF_CROWD)
    moved = steady.readable({name: values + step})
    pairs = zip(choices.places, choices.stencils, strict=True)
    parts = [_differences(choices, replace(place, values=place.values | moved), own, step) for place, own in pairs]
    return sum(parts[1:], parts[0]) @ sparse.vstack([sparse.eye_array(choices.equations.cells.size)] * len(parts))


def _step(values: Any, share: float) -> Array:
    return np.asarray(_DIFFERENCE * (np.abs(values) + share * (np.abs(values).mean() or 1.0)))


def _differences(choices: Choices, place: Local, stencil: Stencil, step: Array) -> Derivatives:
    """For a place or a stencil in which one input has moved by `step` at each cell."""
    steady, index = choices.equations, place.index
    numbering = steady.numbering
    policy, flow = steady.ask(place, stencil)
    rows = numbering.rows[index]
    per_step = choices.state.masses[index] / step

    def diagonal(values: Array) -> Any:
        return numbering.matrix([(rows, rows, place.masked(values))])

    pairs = zip(flow.weights, choices.flows[index].weights, strict=True)
    rates = place.rates([((new[0] - old[0]) * per_step, (new[1] - old[1]) * per_step) for new, old in pairs])
    still = place.rates([(0.0, 0.0)] * len(flow.weights))
    changed = mass_generator(choices.places, [rates if other.index == index else still for other in choices.places])
    products = {tally.name: diagonal(np.zeros(1)) for tally in steady.problem.tallies}
    for name, new, old in zip(choices.tallied_by(index), flow.integrands, choices.integrands[index], strict=True):
        products[name] = diagonal((new - old) * per_step)
    nonlocal_gain = nonlocal_under(place, policy, stencil).of(choices.state.u, index)
    gain = hamiltonian(policy, stencil) - hamiltonian(choices.policies[index], choices.stencils[index])
    gain += nonlocal_gain - choices.rates[index].nonlocal_terms.of(choices.state.u, index)
    after = nonlocal_under(place, flow, stencil)
    before = choices.flow_rates[index].nonlocal_terms
    nonlocal_change = nonlocal_generator(
        {index: together([after.at_rate(per_step), before.at_rate(-per_step)])}
    ).transposed()
    arrivals = changed._replace(exchange={}).matrix(numbering) + nonlocal_change.matrix(numbering)
    return Derivatives(diagonal(gain / step), arrivals, products)
