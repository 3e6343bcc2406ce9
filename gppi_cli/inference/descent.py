"""Gauss-Newton on the unknowns of a fit alone, for an engine that solves the equations at every iterate."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.data_rows import weighted_rows
from gppi_cli.inference.fit import Conclusion, Fit
from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.model.domain import Array
from gppi_cli.model.family import Family

# Steps are measured by how far they move the predictions, as a sum of squares in units of the noise. Below the first
# figure the hyperparameters are held, and below the second the fit has converged.
_SETTLED, _CONVERGED = 0.5, 0.02
# A step is taken if it achieves this share of the gain that the linear model promises, less a slack in the deviance
# that no data could tell from chance.
_SUFFICIENT, _SLACK = 0.25, 0.2
_HALVINGS = 12
# The places that a scan tries, which are about 2 and 5 times the guess either way, and the nats that it must gain.
_SCANNED, _CLEAR_GAIN = (-1.0, -0.5, 0.5, 1.0), 5.0


class Solved(Protocol):
    """The model at some `unknowns`."""

    @property
    def unknowns(self) -> Array: ...

    def moved(self, unknowns: Array) -> Self:
        """The model at others. Raises FloatingPointError if it cannot be solved there."""

    def predicted(self, name: str) -> Array: ...

    def tangent(self, name: str, rows: slice) -> Array:
        """The Jacobian (rows, unknowns) of a block of those predictions."""


Model = TypeVar("Model", bound=Solved)


@dataclass(frozen=True)
class _Tangent:
    here: Solved
    data: Mapping[str, Observed]

    @property
    def unknowns(self) -> Array:
        return self.here.unknowns

    def linear(self, name: str, outliers: Sequence[int]) -> Linear:
        here, predicted = self.here, self.here.predicted(name)

        def table(rows: slice) -> Array:
            return np.column_stack([here.tangent(name, rows), predicted[rows]])

        rows = weighted_rows(self.data[name], table, predicted, outliers)
        return Linear(rows[:, :-2], rows[:, -1] - rows[:, -2] + rows[:, :-2] @ here.unknowns)

    def predict(self, name: str, unknowns: Array) -> Array:
        changes = [self.here.tangent(name, rows) @ (unknowns - self.here.unknowns) for rows in self.data[name].blocks]
        return self.here.predicted(name) + np.concatenate(changes)


@dataclass(frozen=True)
class Descent(Generic[Model]):
    """Where it ended, and why that is no fit if it is none."""

    model: Model
    conclusion: Conclusion
    failure: str | None


def descend(
    here: Model, fit: Fit, tuning: Tuning, limit: int, observe: Callable[[Model, float, float], None]
) -> Descent[Model]:
    """`observe` is told each iterate, the size of its step in standard errors, and the share of it that was taken."""
    size, failure = np.inf, "the iterations ran out (raise solver.max_iterations)"
    for _ in range(max(limit, 1)):
        tangent = _Tangent(here, fit.data)
        regression = fit.regress(tangent, tuning, size < _SETTLED)
        tuning, step = regression.tuning, regression.mean() - here.unknowns
        size = float(np.sum((regression.matrix @ step) ** 2))
        if not (found := _line_search(here, step, regression, fit.data)):
            failure = "no step along the Gauss-Newton direction made progress"
            break
        here, length = found
        observe(here, size**0.5, length)
        if size < _CONVERGED and length == 1:
            return Descent(here, fit.conclusion(tangent, regression), None)
    return Descent(here, fit.conclusion(tangent, regression), failure)


def scanned(here: Model, family: Family, data: Mapping[str, Observed]) -> Model:
    """The model after each parameter in turn is tried well away from its guess.

    Where the data hardly feel a parameter near its guess, as when it drives all agents to a limit, no derivative
    would show the way.
    """

    def surprise(model: Solved) -> float:
        """Whatever the level of the noise."""
        sums = [(len(one), one.deviance(one.expected(model.predicted(name))).sum()) for name, one in data.items()]
        return sum(count * np.log(total + 1e-300) / 2 for count, total in sums)

    first = len(here.unknowns) - family.size
    for index in range(len(family.base.estimated)):
        best = here
        for place in np.unique(np.clip(_SCANNED, *family.limits[:, index])):
            with suppress(FloatingPointError):
                trial = here.moved(here.unknowns + place * np.eye(len(here.unknowns))[first + index])
                best = trial if surprise(trial) < min(surprise(best), surprise(here) - _CLEAR_GAIN) else best
        here = best
    return here


def _line_search(
    here: Model, step: Array, regression: Regression, data: Mapping[str, Observed]
) -> tuple[Model, float] | None:
    """The prior is exactly quadratic, so that only the data's deviance can fall short of the linear model's promise."""
    tuning, moved = regression.tuning, regression.matrix @ step
    residual = regression.stacked() - regression.matrix @ here.unknowns

    def deviance(model: Solved) -> float:
        parts = {name: one.deviance(one.expected(model.predicted(name))) for name, one in data.items()}
        return sum(np.delete(parts[n], list(tuning.outliers.get(n, ()))).sum() / regression.noise[n] ** 2 for n in data)

    before = deviance(here)
    for length in 0.5 ** np.arange(_HALVINGS):
        with suppress(FloatingPointError), np.errstate(all="ignore"):
            trial = here.moved(here.unknowns + length * step)
            shortfall = deviance(trial) - before - length * moved @ (length * moved - 2 * residual)
            if shortfall < (1 - _SUFFICIENT) * length * (2 - length) * moved @ moved + _SLACK:
                return trial, float(length)
    return None
