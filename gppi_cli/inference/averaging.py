"""The uncertainty of a fit, averaged over the priors that the data cannot rule out.

Weak data favour a small, smooth V without excluding a larger or rougher one. The band of the best prior alone would
then be too narrow.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gppi_cli.inference.evidence import Evidence
from gppi_cli.inference.regression import Regression
from gppi_cli.numerics.axes import Array

# The logarithms of the hyperparameters are moved by these steps from the best: all scales together, and the share of
# the rough part. For each pair the spread walks up, by the third step, until the evidence has fallen by the fourth.
_SCALE_STEPS, _ROUGH_STEPS, _SPREAD_STEP, _RULED_OUT = (0.0, -0.7), (0.0, -1.2, 1.2, 2.4), 0.7, 4.0
_LONGEST_WALK = 8
# A band should err on the wide side, so a larger V gains this many nats for each factor of e, up to a telling cost.
# So does another function, up to its unit or its trend: what has moved so far from its guess may also bend as much.
_CAUTION = 0.7
# Priors with less than this share of the whole weight are left out.
_NEGLIGIBLE = 0.02


def averaged_root(evidence: Evidence, best: Regression) -> tuple[Array, dict[str, float]]:
    """The root of the mean square distance of the unknowns from those of `best`, and the variances beyond them."""
    prior, mean = evidence.prior, best.mean()
    if not prior.automatic:
        unbounded = Regression(prior, best.linear, best.tuning, best.freedom) if prior.cost.floor else best
        return unbounded.covariance_root(), prior.omitted_variances(best.tuning)
    settings, penalties = zip(*_plausible(evidence, evidence.values(best.tuning)), strict=True)
    weights = np.exp(min(penalties) - np.array(penalties))
    weights *= weights >= min(_NEGLIGIBLE * weights.sum(), 1.0)
    roots, omitted = [], dict.fromkeys(prior.spans, 0.0)
    for values, weight in zip(settings, weights / weights.sum(), strict=True):
        if weight:
            other = Regression(prior, best.linear, evidence.tuning(values), best.freedom)
            roots.append(math.sqrt(weight) * np.column_stack([other.covariance_root(), other.mean() - mean]))
            for name, variance in prior.omitted_variances(other.tuning).items():
                omitted[name] += float(weight * variance)
    return np.asarray(np.linalg.qr(np.column_stack(roots).T, mode="r")).T, omitted


def _plausible(evidence: Evidence, best: Array) -> Iterator[tuple[Array, float]]:
    """Settings of the hyperparameters, each with its negative log evidence."""
    scales, rough, spread = (
        np.array([k.kind == kind for k in evidence.hyperparameters]) for kind in ("scale", "rough", "spread")
    )
    limits, least = np.transpose([one.limits for one in evidence.hyperparameters]), math.inf
    tuning, members = evidence.tuning(best), evidence.prior.members
    typical = np.log([max(one.typical, tuning.of(one.name).trend) for one in members if one.amplitude is None])
    for scale_step, rough_step in itertools.product(_SCALE_STEPS, _ROUGH_STEPS):
        for step in _SPREAD_STEP * np.arange(_LONGEST_WALK):
            values = np.clip(best + scale_step * scales + rough_step * rough + step * spread, *limits)
            size = float(np.minimum(values[spread], typical).sum())
            penalty = evidence.at(values).negative_log_evidence - _CAUTION * size
            least = min(least, penalty)
            if penalty > least + _RULED_OUT:
                break
            yield values, penalty
