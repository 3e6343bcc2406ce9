"""Weights that balance the exact rows against each other, and the rows for integrals.

With more rows than weights a step is a least-squares fit. The weights make its objective the mean square
of the equation's residual, plus those on the faces in norms that scale alike with the box.
"""

import math
from collections.abc import Sequence

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Rows, Summand
from gppi_cli.model.boundaries import Side
from gppi_cli.model.population import Population
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.points import Sites

# Squared weights, beside those that make each condition count as much as the equation. The conditions in time and
# on values hold the solution in place, and are cheap to meet, so that they are made to count for more.
_SLICE = 1000
_FLUX = 4
_VALUE = 100
_INTEGRAL = 100**2
# Met in full, the condition of an open side raises a layer in u_ii. An agent who controls the noise would play on
# that, so for such a one it only chooses among the solutions.
_FAINT = 1e-8


def interior_weight(d: Discretisation, sites: Sites) -> Array:
    return sites.weights(len(sites)) / d.design.nugget


def slice_weight(d: Discretisation, sites: Sites) -> Array:
    return sites.weights(len(d.interior) * _SLICE * d.rate / d.problem.axes[0].length) / d.design.nugget


def flux_weight(d: Discretisation, side: Side) -> Array:
    """For a row that is a flux through a side."""
    return d.side(side).weights(len(d.interior) * _FLUX * _steepest(d, side) ** 2) / d.design.nugget


def derivative_weight(d: Discretisation, population: Population, side: Side, order: int) -> Array:
    """For a row that is a derivative across a side: that of the flux which its finest function would carry."""
    emphasis = 1.0
    if order == 0:
        emphasis = _VALUE
    elif side.boundary.is_artificial and population.controls_noise:
        emphasis = _FAINT
    return math.sqrt(emphasis) * d.viscosity * _steepest(d, side) ** (1 - order) * flux_weight(d, side)


def integral_weight(d: Discretisation, times: Sites) -> Array:
    return d.rate * times.weights(_INTEGRAL * len(d.interior)) / d.design.nugget


def _steepest(d: Discretisation, side: Side) -> float:
    return d.resolution.shape[d.space[side.axis]] / d.problem.space[side.axis].length


def spatial_mean(d: Discretisation, fields: Sequence[str], value: float, scale: float = 1.0) -> Rows:
    """The mean over space of the fields' sum is `value`, at each of enough times to make it so at all."""
    times = d.spatial_means(fields[0])[0]
    terms = [Summand(field, d.spatial_means(field)[1]) for field in fields]
    return Rows(terms, np.full(len(times), value), scale * integral_weight(d, times))
