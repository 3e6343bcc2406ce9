"""The fit for an engine that solves the equations at every iterate, so that only the unknowns are left to move.

This is the reduced-space form of Gauss-Newton. A step must lower the deviance of the data plus that of the prior.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from gppi_cli.inference.data_rows import weighted_rows
from gppi_cli.inference.fit import Conclusion, Fit, Response
from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.model.family import DIFFERENCE, Family
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import Damping, Direction, Observer, Trial
from gppi_cli.numerics.iteration.refinement import refine
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.basis import Basis, constant_basis
from gppi_cli.priors.cost import CostPrior, Tuning
from gppi_cli.priors.design import Design, Orders

# Steps are measured by how far they move the predictions, as a sum of squares in units of the noise. Below the first
# figure the hyperparameters are held, and below the second the fit has converged.
_SETTLED, _CONVERGED = 0.5, 0.02
# A step may fall short by this much deviance, which no data could tell from chance.
_SLACK = 0.2
# It is halved at most this often.
_HALVINGS = 11
# A fit has stalled if its steps have not halved in so many, and may then be this many times its last step from its end.
_PATIENCE, _STEPS_LEFT = 2, 3.0
# It has not converged if that is more than this many standard errors, as its last step then exceeds one.
_FAR = 3.0
# The places that a scan tries, which are about 2 and 5 times the guess either way, and the nats that it must gain.
_SCANNED, _CLEAR_GAIN = (-1.0, -0.5, 0.5, 1.0), 5.0


@dataclass(frozen=True)
class Model(ABC):
    """The solution at some `unknowns`, of which the first are the weights of V in `basis`. It is its own response."""

    family: Family
    basis: Basis
    data: Mapping[str, Observed]
    unknowns: Array

    @abstractmethod
    def moved(self, unknowns: Array) -> Self:
        """The model at others. Raises FloatingPointError if it cannot be solved there."""

    @abstractmethod
    def predicted(self, name: str) -> Array: ...

    @abstractmethod
    def tangent(self, name: str, rows: slice) -> Array:
        """The Jacobian (rows, unknowns) of a block of those predictions."""

    #: The step of differences in the parameters' places.
    step: ClassVar[float] = DIFFERENCE

    @property
    def weights(self) -> Array:
        return self.unknowns[: self.basis.size]

    @property
    def parameters(self) -> Array:
        return self.unknowns[self.basis.size :]

    @cached_property
    def nudged(self) -> list[Self]:
        """With each place of a parameter in turn raised."""
        others = self.family.nudged(self.parameters, self.step)[self.family.weights :]
        return [self.moved(np.append(self.weights, other)) for other in others]

    def on_basis(self, basis: Basis) -> Self:
        """With the same V in a larger basis."""
        weights = basis.project(self.basis.series(self.weights))
        return replace(self, basis=basis, unknowns=np.append(weights, self.parameters))

    def in_family(self, family: Family) -> Self:
        """With the same functions in larger bases."""
        parameters = family.taken_from(self.family, self.parameters)
        return replace(self, family=family, unknowns=np.append(self.weights, parameters))

    def linear(self, name: str, outliers: Sequence[int]) -> Linear:
        predicted = self.predicted(name)

        def table(rows: slice) -> Array:
            return np.column_stack([self.tangent(name, rows), predicted[rows]])

        rows = weighted_rows(self.data[name], table, predicted, outliers)
        return Linear(rows[:, :-2], rows[:, -1] - rows[:, -2] + rows[:, :-2] @ self.unknowns)

    def predict(self, name: str, unknowns: Array) -> Array:
        changes = [self.tangent(name, rows) @ (unknowns - self.unknowns) for rows in self.data[name].blocks]
        return self.predicted(name) + np.concatenate(changes)

    def deviances(self) -> dict[str, Array]:
        return {name: one.deviance(one.expected(self.predicted(name))) for name, one in self.data.items()}

    def toward(self, regression: Regression) -> tuple[Direction[Self], bool]:
        """The prior is exactly quadratic, so that only the data can fall short of the linear model's promise."""
        step, outliers = regression.mean() - self.unknowns, regression.tuning.outliers
        moved, residual = regression.matrix @ step, regression.stacked() - regression.matrix @ self.unknowns

        def deviance(model: Model) -> float:
            parts = model.deviances().items()
            return sum(np.delete(own, list(outliers.get(n, ()))).sum() / regression.noise[n] ** 2 for n, own in parts)

        def trial(length: float) -> Trial[Self]:
            there = self.moved(self.unknowns + length * step)
            shortfall = deviance(there) - before - length * moved @ (length * moved - 2 * residual)
            left = (1 - length) ** 2 * size + shortfall - _SLACK
            return Trial(there, size**0.5, size < _CONVERGED and length == 1 and left < size, left)

        size, before = float(moved @ moved), deviance(self)
        return Direction(trial, size, self.family.longest(self.parameters, step[self.basis.size :])), size < _SETTLED


M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class Fitted(Generic[M]):
    """Where a fit with V at these `orders` ended, and why that is no fit if it is none."""

    model: M
    orders: Orders
    conclusion: Conclusion
    failure: str | None

    @property
    def fault(self) -> str | None:
        """Why it is no final answer. One that has stalled far from its end may still serve as a start."""
        if self.failure or self.conclusion.distance_left <= _FAR:
            return self.failure
        return (
            "it stalled, as when the model cannot explain the data or they leave an unknown nearly free, and may be "
            f"{self.conclusion.distance_left:.0f} standard errors from its end"
        )


class _Patient(Damping):
    """A step is short while a poor guess widens the noise, so one that halves the last is progress all the same."""

    def has_stalled(self, errors: Sequence[float]) -> bool:
        return super().has_stalled(errors) and errors[-1] > errors[-2] / 2


@dataclass(frozen=True)
class Descent(Generic[M]):
    """`observe` is told each iterate, the size of its step in standard errors, and the share of it that was taken.

    Where the model cannot fit the data, Gauss-Newton converges only slowly. A fit that stalls within
    `near_enough` standard errors for each root of the number of unknowns ends, with the way left added to its band.
    """

    design: Design
    most_steps: int
    observe: Observer[M]
    prior_of: Callable[[Design, Any, Mapping[str, Observed]], CostPrior] = CostPrior
    near_enough: float = 0.0

    def basis(self, orders: Orders) -> Basis:
        """That of V. Where the cost is known one function stands in for it, whose prior is 0."""
        axes = self.design.problem.axes
        return self.design.basis("V", orders) if self.design.problem.inverse else constant_basis(axes)

    def fit(self, start: M, orders: Orders, tuning: Tuning, is_tuned: bool = False) -> Fitted[M]:
        """Raises FloatingPointError if not even a first step can be found."""
        prior = self.prior_of(self.design, start.basis if self.design.problem.inverse else None, start.data)
        fit = Fit(prior, start.data, start.family, is_tuned)
        limit = min(self.most_steps, self.design.solver.max_iterations)
        near = self.near_enough * math.sqrt(len(start.unknowns))
        damping = _Patient(_HALVINGS, patience=_PATIENCE if near else None, stalls_below=near)
        with machine.threads_for(4 * start.basis.size**2), np.errstate(all="ignore"):
            root, conclusion = fit.run(
                lambda model: cast(Response[M], model), start, tuning, damping, limit, self.observe
            )
        if conclusion is None:
            raise FloatingPointError(root.failure)
        left = conclusion.regression.mean() - conclusion.about
        if root.failure and math.isfinite(root.error) and conclusion.distance(left) < near:
            return Fitted(
                root.iterate,
                orders,
                replace(
                    conclusion, doubts=(_STEPS_LEFT * left,), distance_left=_STEPS_LEFT * conclusion.distance(left)
                ),
                None,
            )
        return Fitted(root.iterate, orders, conclusion, root.failure)

    def refined(self, first: Fitted[M], growth: float, allows: Callable[[Fitted[M], Orders], bool]) -> Fitted[M]:
        """The orders of V grow by this factor for as long as the fit asks for that, and the engine `allows` it.

        Other functions grow as their family lets them.
        """

        def finer(last: Fitted[M]) -> tuple[tuple[Orders, Family] | None, None]:
            orders = tuple(math.ceil(growth * order) for order in last.orders)
            is_wanted = self.design.problem.inverse and last.conclusion.wants_finer_cost(last.model.basis.size, orders)
            grows = is_wanted and allows(last, orders)
            family = None if last.failure else last.model.family.finer(last.conclusion.truncated)
            return (orders if grows else last.orders, family or last.model.family) if grows or family else None, None

        def solve(resolution: tuple[Orders, Family], last: Fitted[M]) -> Fitted[M]:
            orders, family = resolution
            return self.fit(last.model.on_basis(self.basis(orders)).in_family(family), orders, last.conclusion.tuning)

        return refine(first, finer, solve)[0]


def scanned(here: M) -> M:
    """The model after each parameter in turn is tried well away from its guess.

    Where the data hardly feel a parameter near its guess, as when it drives all agents to a limit, no derivative
    would show the way.
    """

    def misfit(model: Model) -> float:
        """Whatever the level of the noise."""
        return sum(len(own) * np.log(own.sum() + 1e-300) / 2 for own in model.deviances().values())

    first, family = here.basis.size + here.family.weights, here.family
    for index in range(len(family.base.estimated)):
        best = here
        for place in np.unique(np.clip(_SCANNED, *family.limits[:, index])):
            with suppress(FloatingPointError):
                trial = here.moved(here.unknowns + place * np.eye(len(here.unknowns))[first + index])
                best = trial if misfit(trial) < min(misfit(best), misfit(here) - _CLEAR_GAIN) else best
        here = best
    return here
