"""Finds the combinations of parameters, and of them and V, that the data cannot tell.

A smooth prior of V would seem to fix such a parameter, at whichever value makes V simplest. So the question is asked
under a prior that lets V be nearly anything.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.numerics.axes import Array
from gppi_cli.priors.cost import CostPrior, Tuning, telling_cost

# That prior is this many times as wide as the fitted one.
_WIDER = 30.0
# A combination is left to its prior if the data leave it this share of that prior's variance.
_UNTOLD = 0.25
# It involves V if, with V known, the data would give it this many times the precision of its prior.
_TOLD = 3.0


@dataclass(frozen=True)
class Unidentified:
    """The data fit as well if the unknowns move by `change`, which moves the parameters by the unit `direction`."""

    direction: Array
    change: Array
    involves_cost: bool


def unidentified(prior: CostPrior, linear: Mapping[str, Linear], tuning: Tuning, count: int) -> list[Unidentified]:
    """Among the first `count` parameters. Values of V show how rough it is; without them it may be as rough as any."""
    if not count:
        return []
    wide = replace(tuning, amplitude=_WIDER * tuning.amplitude, rough=_WIDER * tuning.rough)
    if prior.problem.inverse and "V" not in linear:
        size = max(tuning.amplitude * prior.slow_share(tuning.scales), tuning.rough, telling_cost(prior.problem))
        wide = replace(wide, rough=_WIDER * size, smoothness=Tuning().smoothness)
    regression, size = Regression(prior, linear, wide), prior.basis.size
    root = regression.covariance_root()
    own, found = root[size : size + count], []
    variances, vectors = np.linalg.eigh(own @ own.T)
    for variance, vector in zip(variances, vectors.T, strict=True):
        if variance > _UNTOLD:
            direction = np.pad(vector, (0, len(root) - size - count))
            is_felt = np.sum((regression.matrix[:, size:] @ direction) ** 2) > _TOLD
            found.append(
                Unidentified(direction, root @ (own.T @ vector) / variance, bool(is_felt and prior.problem.inverse))
            )
    return found
