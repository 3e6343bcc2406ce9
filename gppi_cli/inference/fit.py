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
from gppi_cli.inference.regression import Freedom, Linear, Regression
from gppi_cli.inference.residuals import Residuals
from gppi_cli.inference.ridges import Ridge, ridges
from gppi_cli.inference.search import best_tuning
from gppi_cli.model.domain import Array
from gppi_cli.model.family import Family

# The hyperparameters and the outliers are chosen again for so many steps at most. After that they are held, so that
# the iteration can converge.
_TUNING_STEPS = 15
# The steps at which the search starts afresh: at the first guess, and once the model has moved near the data.
_SURVEYS = (0, 2)
# Outliers hide each other, so they are looked for up to this many times in a step.
_PASSES = 4
# A parameter moves by at most this share of its prior's width in a step.
_LONGEST_MOVE = 0.5
# It is fixed already if less than this share of it lies in the free directions.
_FIXED = 1e-6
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

    @property
    def unknowns(self) -> Array: ...

    def linear(self, name: str, outliers: Sequence[int]) -> Linear: ...

    def predict(self, name: str, unknowns: Array) -> Array: ...


@dataclass(frozen=True)
class Conclusion:
    """`regression` is the last one, with no parameter held at a limit.

    `is_cut` and `misses_detail` say that the basis should grow: to hold the prior, or what the residuals show.
    """

    evidence: Evidence
    regression: Regression
    residuals: Mapping[str, Residuals]
    ridges: list[Ridge]
    is_cut: bool
    misses_detail: bool
    #: Errors of the unknowns that come from the solver and not from the data.
    doubts: tuple[Array, ...] = ()

    @property
    def tuning(self) -> Tuning:
        return self.regression.tuning

    @cached_property
    def _uncertainty(self) -> tuple[Array, float]:
        return averaged_root(self.evidence, self.regression)

    @cached_property
    def root(self) -> Array:
        """The unknowns are their mean plus this @ standard normals."""
        return np.column_stack([self._uncertainty[0], *(ridge.change for ridge in self.ridges), *self.doubts])

    @property
    def omitted(self) -> float:
        """The variance of V beyond its basis, about which nothing was learnt."""
        return self._uncertainty[1]


class Fit:
    """A combination of parameters that the data cannot tell stays at its guess."""

    def __init__(self, prior: CostPrior, data: Mapping[str, Observed], family: Family, is_tuned: bool = False) -> None:
        """One that `is_tuned` already goes on from an earlier fit, and needs no survey."""
        self.prior, self.data, self.family = prior, data, family
        self.steps = max(_SURVEYS) + 1 if is_tuned else 0
        self.ridges: list[Ridge] = []
        self.freedom = Freedom.without(np.zeros((family.size, 0)))

    def regress(self, model: Linearised, tuning: Tuning, is_settled: bool) -> Regression:
        """One step. Once the iteration `is_settled`, `tuning` is held."""
        is_over, survey = self.steps >= _TUNING_STEPS, self.steps in _SURVEYS
        self.steps += 1
        for remaining in reversed(range(_PASSES)):
            linear = {name: model.linear(name, tuning.outliers.get(name, ())) for name in self.data}
            if not (is_settled or is_over):
                tuning = best_tuning(self._evidence(linear, tuning), tuning, survey)
            if not is_over:
                self.ridges = ridges(self.prior, linear, tuning, len(self.family.base.estimated))
                held = np.reshape([ridge.direction for ridge in self.ridges], (len(self.ridges), self.family.size))
                self.freedom = Freedom.without(held.T)
            regression = Regression(self.prior, linear, tuning, self.freedom)
            if is_settled or is_over or not remaining:
                break
            found = {name: one.outliers() for name, one in self._residuals(model, regression).items()}
            outliers = {name: rows for name, rows in found.items() if rows}
            if outliers == tuning.outliers:
                break
            tuning, survey = replace(tuning, outliers=outliers), survey or not tuning.outliers
        return self._within_limits(regression, model.unknowns[self.prior.basis.size :])

    def _evidence(self, linear: Mapping[str, Linear], like: Tuning) -> Evidence:
        return Evidence(self.prior, {name: self.freedom.reduced(one) for name, one in linear.items()}, self.data, like)

    def _within_limits(self, regression: Regression, places: Array) -> Regression:
        """Each parameter that would leave its range, or move too far at once, is pinned in turn, the worst first."""
        count = len(self.family.base.estimated)
        reach = np.where(np.arange(len(places)) < count, _LONGEST_MOVE, np.inf)
        low, high = np.maximum(self.family.limits[0], places - reach), np.minimum(self.family.limits[1], places + reach)
        for _ in range(count):
            wanted = regression.mean()[self.prior.basis.size :]
            is_free = np.linalg.norm(regression.freedom.directions, axis=1) > _FIXED
            excess = is_free * np.abs(wanted - np.clip(wanted, low, high))
            if not excess.any():
                break
            worst = int(np.argmax(excess))
            freedom = regression.freedom.pinned(worst, float(np.clip(wanted, low, high)[worst]))
            regression = Regression(self.prior, regression.linear, regression.tuning, freedom)
        return regression

    def _residuals(self, model: Linearised, regression: Regression) -> dict[str, Residuals]:
        axes, mean, outliers = self.prior.problem.axes, regression.mean(), regression.tuning.outliers
        return {n: Residuals(axes, one, model.predict(n, mean), outliers.get(n, ())) for n, one in self.data.items()}

    def conclusion(self, model: Linearised, regression: Regression) -> Conclusion:
        residuals = self._residuals(model, regression)
        if regression.freedom is not self.freedom:
            regression = Regression(self.prior, regression.linear, regression.tuning, self.freedom)
        basis, root = self.prior.basis, regression.covariance_root()
        smooth, rough = self.prior.omitted_variances(regression.tuning)
        total = float(np.sum(root[: basis.size] ** 2)) + smooth + rough
        held = [waves.most_cycles(a, count) for a, count in zip(basis.axes, basis.shape, strict=True) if a.name != "t"]
        misses_detail = self.prior.is_automatic and any(
            basis.size < _FEW_FUNCTIONS or np.any(np.divide(one.structure.cycles, held) > _NEAR_THE_EDGE)
            for one in residuals.values()
            if one.structure
        )
        is_cut = smooth > _SMOOTH_SHARE * total or smooth + rough > _ROUGH_SHARE * total
        evidence = self._evidence(regression.linear, regression.tuning)
        return Conclusion(evidence, regression, residuals, self.ridges, is_cut, bool(misses_detail))
