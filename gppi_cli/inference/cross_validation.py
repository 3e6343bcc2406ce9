"""The prior of log m, and the weight of sightings that depend on each other, chosen on held-out blocks.

The most probable map depends only on the product of the weight and the prior's variance. Cross-validation
chooses that product, and the prior's shape. The weight is then that at which the blocks scatter as the likelihood says.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use
from scipy import linalg

from gppi_cli.numerics.axes import Array
from gppi_cli.observations.observed import Counted
from gppi_cli.priors import waves
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.density import Matern

# With fewer folds, each fit has so few visits that the choice swings between the extremes.
_FOLDS = 4
# The shapes that are tried, smoothest first: Matern's index, and the corner in cycles along the longest axis.
_SMOOTHNESS, _CORNERS = (4.0, 2.5, 1.0), (1.5, 4.0)
# For each, the spread doubles from the first figure, at most so often, until the score falls.
_FIRST_SPREAD, _DOUBLINGS = 4.0, 9
# A rougher prior makes V far less certain, so it must gain this many nats for each sighting.
_WORTH_ROUGHNESS = 0.01
# A map must beat the flat one by this many nats for the blocks to tell priors apart. The evidence serves an evener
# crowd better.
_CLUSTERED = 0.25
_OPTIONS = {"ftol": 1e-5, "maxiter": 300}


@dataclass(frozen=True)
class Validated:
    """The map of all blocks has the `coefficients`. It would move by each column of `scatter` with one block's luck."""

    prior: Matern
    worth: float
    coefficients: Array
    scatter: Array


class _Maps:
    """Densities exp(sum of waves) on the boxes of some counts, which lie on a tensor grid."""

    def __init__(self, counts: Counted, basis: Basis) -> None:
        self.basis, self.waves, self.points = basis, waves.Waves(basis, resolved=False), counts.points
        nodes, self.index = zip(*(np.unique(x, return_inverse=True) for x in counts.points.T), strict=True)
        self.factors = self.waves.factors(nodes)
        self.flat = np.log(counts.exposure / counts.exposure.sum())

    def logs(self, coefficients: Array) -> Array:
        """Those of each box's share of all agents."""
        return np.asarray(
            scipy.special.log_softmax(self.waves.summed(coefficients, self.factors)[self.index] + self.flat)
        )

    def pulled(self, values: Array) -> Array:
        """For each wave, its sum over the boxes times these."""
        tensor = np.zeros([len(factor) for factor in self.factors])
        tensor[self.index] = values
        return self.waves.pulled(tensor, self.factors)

    def fitted(self, counts: Array, prior: Matern, start: Array) -> Array:
        """The most probable coefficients, if the counts weigh 1 in all."""
        shares, stds = counts / counts.sum(), prior.stds(self.basis)
        units = stds / np.hypot(1, stds)  # which make the Hessian of an even crowd the identity
        precisions = 1 / (1 + stds**2)

        def objective(scaled: Array) -> tuple[float, Array]:
            logs = self.logs(units * scaled)
            gradient = units * self.pulled(np.exp(logs) - shares) + precisions * scaled
            return float(precisions @ scaled**2 / 2 - shares @ logs), gradient

        first = np.divide(start, units, np.zeros_like(start), where=units > 0)
        return np.asarray(
            units * scipy.optimize.minimize(objective, first, jac=True, method="L-BFGS-B", options=_OPTIONS).x
        )


def validated(counts: Counted, basis: Basis) -> Validated | None:
    """None for a crowd that is nearly even."""
    assert counts.by_block is not None
    maps, blocks = _Maps(counts, basis), counts.by_block[counts.by_block.any(axis=1)]
    if len(blocks) < 2 * _FOLDS:
        return None
    # Blocks go in pairs, so that one long rest seldom lies in two folds, where it would flatter a rough prior.
    folds = np.eye(_FOLDS)[np.arange(len(blocks)) // 2 % _FOLDS].T @ blocks
    best, gain = Matern(_CORNERS[0], _SMOOTHNESS[0], _FIRST_SPREAD), -np.inf
    for smoothness, corner in itertools.product(_SMOOTHNESS, _CORNERS):
        prior, own = _best_spread(maps, folds, Matern(corner, smoothness, _FIRST_SPREAD))
        best, gain = (prior, own) if own > gain + _WORTH_ROUGHNESS else (best, gain)
    if gain < _CLUSTERED:
        return None
    return _weighed(maps, blocks, best)


def _best_spread(maps: _Maps, folds: Array, prior: Matern) -> tuple[Matern, float]:
    """That prior with its best spread, and the nats by which it then beats a flat map at a held-out sighting."""
    fits, best = [np.zeros(maps.basis.size)] * len(folds), (prior, -np.inf)
    for _ in range(_DOUBLINGS):
        fits = [maps.fitted(folds.sum(axis=0) - fold, prior, start) for fold, start in zip(folds, fits, strict=True)]
        gain = sum(other @ (maps.logs(fit) - maps.flat) for fit, other in zip(fits, folds, strict=True))
        if (gain := gain / np.sum(folds)) < best[1]:
            break
        best, prior = (prior, gain), replace(prior, spread=2 * prior.spread)
    return best


def _weighed(maps: _Maps, blocks: Array, prior: Matern) -> Validated:
    """With the information F and the Hessian H, the scores g of independent blocks have sum g'H^-1 g = tr(H^-1 F) / N.

    That gives the number N of independent sightings that they are worth (Takeuchi, 1976).
    """
    total = blocks.sum(axis=0)
    coefficients, stds = maps.fitted(total, prior, np.zeros(maps.basis.size)), prior.stds(maps.basis)
    shares, table = np.exp(maps.logs(coefficients)), maps.waves.at(maps.points) * stds
    table -= shares @ table
    information = table.T * shares @ table
    factor = linalg.cho_factor(information + np.eye(len(stds)))
    scores = ((blocks - np.outer(blocks.sum(axis=1), total / total.sum())) @ table).T / total.sum()
    scores *= np.sqrt(len(blocks) / (len(blocks) - 1))
    moves = linalg.cho_solve(factor, scores)
    count = min(np.trace(linalg.cho_solve(factor, information)) / np.sum(scores * moves), total.sum())
    prior = replace(prior, spread=prior.spread / np.sqrt(count))
    return Validated(prior, float(count / total.sum()), coefficients, stds[:, None] * moves)
