"""The part of a fit that no engine has a say in: from a linearised model to the next unknowns, and the conclusion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp import waves
from gppi_cli.gp.cost_prior import CostPrior, Tuning
from gppi_cli.inference.averaging import averaged_root
from gppi_cli.inference.evidence import Evidence
from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.inference.residuals import Residuals
from gppi_cli.inference.search import best_tuning
from gppi_cli.model.domain import Array

# The hyperparameters and the outliers are chosen again for so many steps at most. After that they are held, so that
# the iteration can converge.
_TUNING_STEPS = 15
# The steps at which the search starts afresh: at the first guess, and once the model has moved near the data.
_SURVEYS = (0, 2)
# Outliers hide each other, so they are looked for up to this many times in a step.
_PASSES = 4
# The basis of V is too small if this share of its uncertainty lies beyond it: in the smooth part, or in all, since a
# rough part always has a long tail.
_SMOOTH_SHARE, _ROUGH_SHARE = 0.3, 0.6
# Structure in the residuals asks for more functions if its wave has this share of the cycles that the basis holds, or
# if the basis has so few functions that it costs nothing to try.
_NEAR_THE_EDGE, _FEW_FUNCTIONS = 0.5, 100


class Linearised(Protocol):
    """What an engine tells a fit: how each data set depends on the unknowns z, to first order about an iterate.

    z holds the weights of V, and then the parameters of `model.family`.
    """

    def linear(self, name: str, outliers: Sequence[int]) -> Linear: ...

    def predict(self, name: str, unknowns: Array) -> Array: ...


@dataclass(frozen=True)
class Conclusion:
    """`is_cut` and `misses_detail` say that the basis should grow: to hold the prior, or what the residuals show."""

    evidence: Evidence
    regression: Regression
    residuals: Mapping[str, Residuals]
    is_cut: bool
    misses_detail: bool

    @property
    def tuning(self) -> Tuning:
        return self.regression.tuning

    @cached_property
    def _uncertainty(self) -> tuple[Array, float]:
        return averaged_root(self.evidence, self.regression)

    @property
    def root(self) -> Array:
        """The unknowns are their mean plus this @ standard normals."""
        return self._uncertainty[0]

    @property
    def omitted(self) -> float:
        """The variance of V beyond its basis, about which nothing was learnt."""
        return self._uncertainty[1]


class Fit:
    def __init__(self, prior: CostPrior, data: Mapping[str, Observed]) -> None:
        self.prior, self.data, self.steps = prior, data, 0

    def regress(self, model: Linearised, tuning: Tuning, is_settled: bool) -> Regression:
        """One step. Once the iteration `is_settled`, `tuning` is held."""
        is_held, survey = is_settled or self.steps >= _TUNING_STEPS, self.steps in _SURVEYS
        self.steps += 1
        for remaining in reversed(range(_PASSES)):
            linear = {name: model.linear(name, tuning.outliers.get(name, ())) for name in self.data}
            if not is_held:
                tuning = best_tuning(Evidence(self.prior, linear, self.data, tuning), tuning, survey)
            regression = Regression(self.prior, linear, tuning)
            if is_held or not remaining:
                break
            found = {name: one.outliers() for name, one in self._residuals(model, regression).items()}
            outliers = {name: rows for name, rows in found.items() if rows}
            if outliers == tuning.outliers:
                break
            tuning, survey = replace(tuning, outliers=outliers), survey or not tuning.outliers
        return regression

    def _residuals(self, model: Linearised, regression: Regression) -> dict[str, Residuals]:
        axes, mean, outliers = self.prior.problem.axes, regression.mean(), regression.tuning.outliers
        return {n: Residuals(axes, one, model.predict(n, mean), outliers.get(n, ())) for n, one in self.data.items()}

    def conclusion(self, model: Linearised, regression: Regression) -> Conclusion:
        basis, root, residuals = self.prior.basis, regression.covariance_root(), self._residuals(model, regression)
        smooth, rough = self.prior.omitted_variances(regression.tuning)
        total = float(np.sum(root[: basis.size] ** 2)) + smooth + rough
        held = [waves.most_cycles(a, count) for a, count in zip(basis.axes, basis.shape, strict=True) if a.name != "t"]
        misses_detail = self.prior.is_automatic and any(
            basis.size < _FEW_FUNCTIONS or np.any(np.divide(one.structure.cycles, held) > _NEAR_THE_EDGE)
            for one in residuals.values()
            if one.structure
        )
        is_cut = smooth > _SMOOTH_SHARE * total or smooth + rough > _ROUGH_SHARE * total
        evidence = Evidence(self.prior, regression.linear, self.data, regression.tuning)
        return Conclusion(evidence, regression, residuals, is_cut, bool(misses_detail))
