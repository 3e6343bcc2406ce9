"""The one fit: Gauss-Newton on the unknowns z, which are the weights of V and of other functions, and any parameters.

An engine gives the `Response` of the data to z at an iterate, data ~ J z. With the prior z ~ N(0, S S') that is a
Bayesian linear regression, whose mean is the next z and whose covariance is Laplace's approximation of the posterior.
The hyperparameters of S and the noise maximise its evidence (MacKay, 1992), until the iteration has settled.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from gppi_cli.inference.averaging import averaged_root
from gppi_cli.inference.diagnostics.identifiability import Unidentified, unidentified
from gppi_cli.inference.diagnostics.residuals import Residuals
from gppi_cli.inference.evidence import Evidence
from gppi_cli.inference.regression import Freedom, Linear, Regression
from gppi_cli.inference.search import best_tuning
from gppi_cli.model.family import Family
from gppi_cli.numerics.axes import Array, PerAxis, mesh
from gppi_cli.numerics.iteration.newton import Damping, Direction, Observer, Root, X, newton
from gppi_cli.observations.observed import Observed
from gppi_cli.priors import waves
from gppi_cli.priors.cost import CostPrior, Tuning
from gppi_cli.priors.design import Orders
from gppi_cli.priors.function import COST, FunctionPrior
from gppi_cli.priors.joint import JointPrior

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
# A floor of V is looked at on so many nodes along each axis, and the lowest are held in each of so many passes. V may
# sag by this share of it.
_PROBES, _FLOOR_PASSES, _SAGGING = PerAxis({1: 257, 2: 41, 3: 13}), 12, 0.1
# The basis of V is too small if this share of its uncertainty lies beyond it: in the smooth part, or in all, since a
# rough part always has a long tail.
_SMOOTH_SHARE, _ROUGH_SHARE = 0.3, 0.6
# Structure in the residuals asks for more functions if its wave has this share of the cycles that the basis holds, or
# if the basis has so few functions that it costs nothing to try.
_NEAR_THE_EDGE, _FEW_FUNCTIONS = 0.5, 100
# The basis of V grows for the sake of its band below the first size, and for detail that the residuals show below the
# second; but not past this order along an axis.
_CHEAP_SIZE, _DETAIL_SIZE, _FINEST_COST = 700, 1200, 150


class Response(Protocol[X]):
    """How each data set depends on the unknowns, to first order about an iterate of the type X."""

    @property
    def unknowns(self) -> Array: ...

    def linear(self, name: str, outliers: Sequence[int]) -> Linear:
        """A data set as a regression on the unknowns, without some of its rows."""

    def predict(self, name: str, unknowns: Array) -> Array: ...

    def toward(self, regression: Regression) -> tuple[Direction[X], bool]:
        """The step to the regression's mean, and whether it is so short that the hyperparameters can be held."""


@dataclass(frozen=True)
class Conclusion:
    """`regression` is the last one, with no parameter held at a limit.

    `is_cut` and `misses_detail` say that the basis of V should grow: to hold the prior, or what the residuals show.
    `truncated` names the other functions whose bases should.
    """

    family: Family
    evidence: Evidence
    regression: Regression
    residuals: Mapping[str, Residuals]
    unidentified: list[Unidentified]
    is_cut: bool
    misses_detail: bool
    truncated: tuple[str, ...]
    #: The unknowns about which the data were linearised.
    about: Array
    #: Errors of the unknowns that come from the solver and not from the data.
    doubts: tuple[Array, ...] = ()
    #: If the fit stalled, the standard errors that it may be from its end.
    distance_left: float = 0.0

    @property
    def tuning(self) -> Tuning:
        return self.regression.tuning

    def distance(self, change: Array) -> float:
        """That of a change of the unknowns, in standard errors."""
        return float(np.linalg.norm(self.regression.matrix @ change))

    def wants_finer_cost(self, size: int, orders: Orders) -> bool:
        """Whether a fit with `size` functions asks for more, and they can be afforded."""
        limit = _DETAIL_SIZE if self.misses_detail else _CHEAP_SIZE if self.is_cut else 0
        return size < limit and max(orders) < _FINEST_COST

    @cached_property
    def _uncertainty(self) -> tuple[Array, dict[str, float]]:
        return averaged_root(self.evidence, self.regression)

    def doubting(self, *doubts: Array) -> "Conclusion":
        """With further errors of the unknowns."""
        other = replace(self, doubts=(*self.doubts, *doubts))
        other.__dict__["_uncertainty"] = self._uncertainty  # it is dear, and the same
        return other

    @cached_property
    def root(self) -> Array:
        """The unknowns are their mean plus this @ standard normals."""
        return np.column_stack(
            [self._uncertainty[0], *(combination.change for combination in self.unidentified), *self.doubts]
        )

    @property
    def omitted(self) -> float:
        return self.omitted_from(COST)

    def omitted_from(self, name: str) -> float:
        """The variance of a function beyond its basis, about which nothing was learnt."""
        return self._uncertainty[1][name]


class Fit:
    """A combination of parameters that the data cannot tell stays at its guess."""

    def __init__(self, prior: CostPrior, data: Mapping[str, Observed], family: Family, is_tuned: bool = False) -> None:
        """One that `is_tuned` already goes on from an earlier fit, and needs no survey."""
        self.prior, self.data, self.family = JointPrior(prior, family, data), data, family
        self.steps = max(_SURVEYS) + 1 if is_tuned else 0
        self.unidentified: list[Unidentified] = []
        self.freedom = Freedom.without(np.zeros((family.places, 0)))

    def run(
        self,
        respond: Callable[[X], Response[X]],
        start: X,
        tuning: Tuning,
        damping: Damping,
        limit: int,
        observe: Observer[X],
    ) -> tuple[Root[X], Conclusion | None]:
        """Where it ends, and what the last step shows, if any could be taken."""
        last: tuple[Response[X], Regression] | None = None
        is_settled = False

        def direction(iterate: X) -> Direction[X]:
            nonlocal last, is_settled
            response = respond(iterate)
            last = response, self._regress(response, last[1].tuning if last else tuning, is_settled)
            step, is_settled = response.toward(last[1])
            return step

        root = newton(direction, start, damping, limit, observe)
        return root, last and self._conclusion(*last)

    def _regress(self, model: Response, tuning: Tuning, is_settled: bool) -> Regression:
        """One step. Once the iteration `is_settled`, `tuning` is held."""
        is_over, survey = self.steps >= _TUNING_STEPS, self.steps in _SURVEYS
        self.steps += 1
        for remaining in reversed(range(_PASSES)):
            linear = {name: model.linear(name, tuning.outliers.get(name, ())) for name in self.data}
            if not (is_settled or is_over):
                tuning = best_tuning(self._evidence(linear, tuning), tuning, survey)
            if not is_over:
                # A poor guess widens the noise, which must not be the reason to keep that guess.
                noise = {name: one for name, one in tuning.noise.items() if not self.data[name].is_conservative}
                count = len(self.family.base.estimated)
                self.unidentified = unidentified(self.prior, linear, replace(tuning, noise=noise), count)
                held = np.reshape(
                    [combination.direction for combination in self.unidentified],
                    (len(self.unidentified), self.family.places),
                )
                self.freedom = Freedom.without(held.T)
            regression = Regression(self.prior, linear, tuning, self.freedom)
            if is_settled or is_over or not remaining:
                break
            found = {name: one.outliers() for name, one in self._residuals(model, regression).items()}
            outliers = {name: rows for name, rows in found.items() if rows}
            if outliers == tuning.outliers:
                break
            tuning, survey = replace(tuning, outliers=outliers), survey or not tuning.outliers
        return self._above_floor(self._within_limits(regression, model.unknowns[self.prior.size :]))

    def _evidence(self, linear: Mapping[str, Linear], like: Tuning) -> Evidence:
        return Evidence(self.prior, {name: self.freedom.reduced(one) for name, one in linear.items()}, self.data, like)

    def _within_limits(self, regression: Regression, places: Array) -> Regression:
        """Each parameter that would leave its range, or move too far at once, is pinned in turn, the worst first."""
        count = len(self.family.base.estimated)
        reach = np.where(np.arange(len(places)) < count, _LONGEST_MOVE, np.inf)
        low, high = np.maximum(self.family.limits[0], places - reach), np.minimum(self.family.limits[1], places + reach)
        for _ in range(count):
            wanted = regression.mean()[self.prior.size :]
            is_free = np.linalg.norm(regression.freedom.directions, axis=1) > _FIXED
            excess = is_free * np.abs(wanted - np.clip(wanted, low, high))
            if not excess.any():
                break
            worst = int(np.argmax(excess))
            freedom = regression.freedom.pinned(worst, float(np.clip(wanted, low, high)[worst]))
            regression = Regression(self.prior, regression.linear, regression.tuning, freedom)
        return regression

    def _above_floor(self, regression: Regression) -> Regression:
        """Where V must be positive and would not be, it is held at its floor: an active set, by a stiff penalty."""
        cost = self.prior.cost
        if not cost.floor:
            return regression
        table = np.pad(self._at_probes, ((0, 0), (0, regression.matrix.shape[1] - cost.basis.size))) / cost.floor
        is_held = np.zeros(len(table), dtype=bool)
        for _ in range(_FLOOR_PASSES):
            heights = table @ regression.mean()
            if not (is_low := ~is_held & (heights < heights[~is_held].min(initial=0.0) / 2)).any():
                break
            is_held |= is_low
            limits = Linear(table[is_held] / _SAGGING, np.ones(is_held.sum()) / _SAGGING)
            regression = Regression(self.prior, regression.linear, regression.tuning, regression.freedom, limits)
        return regression

    @cached_property
    def _at_probes(self) -> Array:
        axes = self.prior.cost.basis.axes
        return self.prior.cost.basis.at(mesh([np.linspace(axis.low, axis.high, _PROBES[len(axes)]) for axis in axes]))

    def _residuals(self, model: Response, regression: Regression) -> dict[str, Residuals]:
        axes, mean, outliers = self.prior.problem.axes, regression.mean(), regression.tuning.outliers
        return {n: Residuals(axes, one, model.predict(n, mean), outliers.get(n, ())) for n, one in self.data.items()}

    def _conclusion(self, model: Response, regression: Regression) -> Conclusion:
        residuals = self._residuals(model, regression)
        if regression.freedom is not self.freedom:
            regression = Regression(self.prior, regression.linear, regression.tuning, self.freedom, regression.limits)
        cost, variances = self.prior.cost, np.sum(regression.covariance_root() ** 2, axis=1)

        def shares(prior: FunctionPrior) -> tuple[float, float]:
            """Those of its uncertainty that lie beyond its basis: in the smooth part, and in all."""
            smooth, rough = prior.omitted_variances(regression.tuning.of(prior.name))
            total = variances[self.prior.spans[prior.name]][prior is not cost :].sum() + smooth + rough + 1e-300
            return smooth / total, (smooth + rough) / total

        structures = [one.structure for one in residuals.values() if one.structure]
        held = [
            waves.most_cycles(a, n) for a, n in zip(cost.basis.axes, cost.basis.shape, strict=True) if a.name != "t"
        ]
        misses_detail = cost.is_automatic and any(
            cost.basis.size < _FEW_FUNCTIONS or np.any(np.divide(one.cycles, held) > _NEAR_THE_EDGE)
            for one in structures
        )
        is_cut = bool(np.any(np.greater(shares(cost), (_SMOOTH_SHARE, _ROUGH_SHARE))))
        truncated = tuple(one.name for one in self.prior.members[1:] if structures or shares(one)[0] > _SMOOTH_SHARE)
        found = self._evidence(regression.linear, regression.tuning), regression, residuals, self.unidentified
        return Conclusion(self.family, *found, is_cut, bool(misses_detail), truncated, model.unknowns)
