"""Weights that balance the exact rows against each other, and the rows for integrals.

With more rows than weights a step is a least-squares fit. The weights make its objective the mean square
of the equation's residual, plus those on the faces in norms that scale alike with the box.
"""

import numpy as np

from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.points import Sites
from gppi_cli.gp.rows import Rows, Term
from gppi_cli.model.domain import Array


def interior_weight(d: Discretisation, sites: Sites) -> Array:
    return sites.weights(len(sites)) / d.design.nugget


def slice_weight(d: Discretisation, sites: Sites) -> Array:
    return sites.weights(len(d.interior) * 1000 * d.rate / d.problem.axes[0].length) / d.design.nugget


def wall_weight(d: Discretisation, sites: Sites, along: int) -> Array:
    """For a row that is a flux."""
    steepest = d.resolution.shape[along] / d.problem.axes[along].length
    return sites.weights(len(d.interior) * 4 * steepest**2) / d.design.nugget


def spatial_mean(d: Discretisation, field: str, value: float, scale: float = 1.0) -> Rows:
    """The mean of the field over space is `value`, at each of enough times to make it so at all."""
    sites, table = d.spatial_means(field)
    weight = 100 * scale * d.rate * sites.weights(len(d.interior)) / d.design.nugget
    return Rows([Term(field, table)], np.full(len(sites), value), weight)
