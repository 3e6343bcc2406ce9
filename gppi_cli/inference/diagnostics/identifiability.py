"""Finds the combinations of parameters and functions that the data cannot tell.

A smooth prior of V would seem to fix such a parameter, at whichever value makes V simplest. So the question is asked
under a prior that lets V, and any other function, be nearly anything.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.least_squares import Factor
from gppi_cli.priors.function import COST, FunctionPrior, Tuning
from gppi_cli.priors.joint import JointPrior

# That prior is this many times as wide as the fitted one.
_WIDER = 30.0
# A combination, a constant or a wave is left to its prior if the data leave it this share of that prior's variance.
UNINFORMED = 0.25
# It involves functions if, with those known, the data would give it this many times the precision of its prior.
_TOLD = 3.0
# A function takes part if its effect on the data is this share of the greatest.
_PARTNER = 0.3
# It is confounded if freeing the others gives it back this share of its prior's variance. Directions count down to the
# second share of the largest.
_CONFOUNDED, _NEGLIGIBLE = 0.1, 0.03


@dataclass(frozen=True)
class Unidentified:
    """The data fit as well if the unknowns move by `change`, which moves the parameters by the unit `direction`."""

    direction: Array
    change: Array
    #: The functions that make up for it.
    partners: tuple[str, ...]


def _widened(priors: Iterable[FunctionPrior], linear: Mapping[str, Linear], tuning: Tuning) -> Tuning:
    """Values of V show how rough it is; without them a function may be as rough as any."""
    for prior in priors:
        own = tuning.of(prior.name)
        tuning = tuning.changed(
            prior.name, amplitude=_WIDER * own.amplitude, rough=_WIDER * own.rough, trend=_WIDER * own.trend
        )
        if not (prior.name == COST and "V" in linear):
            size = max(own.amplitude * prior.slow_share(own.scales), own.rough, prior.telling)
            tuning = tuning.changed(prior.name, rough=_WIDER * size, smoothness=Tuning().smoothness)
    return tuning


def unidentified(prior: JointPrior, linear: Mapping[str, Linear], tuning: Tuning, count: int) -> list[Unidentified]:
    """Among the first `count` parameters."""
    if not count:
        return []
    regression, size = Regression(prior, linear, _widened(prior.unknown, linear, tuning)), prior.size
    root = regression.covariance_root()
    own, found = root[size : size + count], []
    variances, vectors = np.linalg.eigh(own @ own.T)
    for variance, vector in zip(variances, vectors.T, strict=True):
        if variance > UNINFORMED:
            direction = np.pad(vector, (0, len(root) - size - count))
            is_felt = np.sum((regression.matrix[:, size:] @ direction) ** 2) > _TOLD
            change = root @ (own.T @ vector) / variance
            found.append(Unidentified(direction, change, _partners(prior, regression, change) if is_felt else ()))
    return found


def _partners(prior: JointPrior, regression: Regression, changes: Array, but: str | None = None) -> tuple[str, ...]:
    """The functions that take part in changes of the unknowns, by what their own part would do to the data."""
    spans = {one.name: prior.spans[one.name] for one in prior.unknown if one.name != but}
    effects = {name: np.linalg.norm(regression.matrix[:, span] @ changes[span]) for name, span in spans.items()}
    return tuple(name or "V" for name, effect in effects.items() if effect >= _PARTNER * max(effects.values()))


def confounded(prior: JointPrior, fitted: Regression, name: str, shape: Array) -> tuple[tuple[str, ...], Array]:
    """The functions that can stand in for one, and the changes (unknowns, directions) that the data then allow.

    `shape` takes its weights to the values that count. Its own prior is given at least a telling size, since the
    evidence may have left its part to the others. Or it may have given it theirs, so the last change hands that back.
    """
    own = next(one for one in prior.members if one.name == name)
    others, tuning, span = [one for one in prior.unknown if one is not own], fitted.tuning, prior.spans[name]
    nothing = (), np.zeros((len(fitted.root), 0))
    if not others:
        return nothing
    least = own.telling / own.slow_share(tuning.of(name).scales)
    tuning = tuning.changed(name, amplitude=max(tuning.of(name).amplitude, least))
    factor = own.factor(tuning.of(name))
    seen = fitted.matrix[:, span] @ factor
    alone = Factor(seen, np.ones(seen.shape[1])).whiten((shape @ factor).T)
    root = Regression(prior, fitted.linear, _widened(others, fitted.linear, tuning), fitted.freedom).covariance_root()
    _, sizes, turns = np.linalg.svd(shape @ root[span], full_matrices=False)
    if sizes @ sizes - np.sum(alone**2) < _CONFOUNDED * np.sum((shape @ factor) ** 2):
        return nothing
    changes = root @ turns[sizes > _NEGLIGIBLE * sizes[0]].T
    handed_over = changes @ np.linalg.lstsq(shape @ changes[span], shape @ fitted.mean()[span])[0]
    return _partners(prior, fitted, changes, but=name), np.column_stack([changes, handed_over])
