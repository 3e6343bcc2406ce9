"""A fit in log m to the positions of agents that rest and return, with the prior that held-out blocks choose."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from gppi_cli.gp.fits.log_density import LogDensity, Tables
from gppi_cli.inference.cross_validation import validated
from gppi_cli.inference.descent import Descent, Fitted
from gppi_cli.model.family import Family
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import Array, PerAxis
from gppi_cli.observations.observed import Counted, Observed
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.density import DensityPrior

# The half waves along each axis of a square domain, which make about a thousand functions in the plane. Each needs
# this many boxes.
_HALF_WAVES, _BOXES_PER_HALF_WAVE = PerAxis({1: 48, 2: 32, 3: 11}), 1.5
# exp(h) is positive, so that a count need hardly have a least variance.
_FLOOR = 1e-4


class WaveDensity(LogDensity):
    """Its unknowns are the waves of h themselves."""

    @cached_property
    def gains(self) -> Array:
        return 1.0 * (self.tables.curvatures > 0)


def fit_clustered(
    descent: Descent[LogDensity], family: Family, data: Mapping[str, Observed]
) -> Fitted[LogDensity] | None:
    """None unless the map rests on one set of dependent sightings, and those are clustered."""
    (name, counts), *others = [pair for pair in data.items() if pair[1].field != "viscosity"]
    if others or not isinstance(counts, Counted) or counts.by_block is None:
        return None
    axes = descent.design.problem.axes
    lengths = np.array([axis.length for axis in axes])
    wanted = _HALF_WAVES[len(axes)] * np.sqrt(lengths / np.exp(np.log(lengths).mean()))
    resolved = np.minimum(wanted, lengths / np.median(counts.widths, axis=0) / _BOXES_PER_HALF_WAVE)
    orders = tuple(max(1, int(count) // (1 + axis.periodic)) for axis, count in zip(axes, resolved, strict=True))
    basis = descent.basis(orders)
    with machine.threads_for(0):
        chosen = validated(counts, basis)
    if chosen is None:
        return None
    exposure = counts.exposure * chosen.worth * counts.by_block.sum() / counts.counts.sum()
    std = np.sqrt(exposure * counts.values + 1) / exposure
    data = {**data, name: replace(counts, exposure=exposure, std=std, stated=std, trust="fixed", floor=_FLOOR)}
    tables = Tables(basis, data)
    tables.projection = sparse.eye_array(basis.size, format="csr")
    start = WaveDensity(family, basis, data, np.pad(chosen.coefficients, (0, family.size)), tables)
    fitted = replace(descent, prior_of=partial(DensityPrior, chosen.prior)).fit(start, orders, Tuning())
    # One weight cannot suit all scales: wide features rest on fewer visits than fine ones. The blocks' scatter tells.
    doubts = tuple(np.pad(chosen.scatter, ((0, family.size), (0, 0))).T)
    return replace(fitted, conclusion=replace(fitted.conclusion, doubts=doubts))
