"""The strategy `joint` on an inverse problem.

The linearised equations leave the state affine in the weights v of V, so that all data, those on the density
included, become a linear regression on v.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.rows import State, Weights
from gppi_cli.gp.strategies.joint import Joint, Linearisation
from gppi_cli.gp.strategies.loop import Tolerance, relative_change
from gppi_cli.inference.posterior import Posterior
from gppi_cli.inference.regression import Evidence, Linear, Regression
from gppi_cli.model.domain import Array

# The hyperparameters are chosen again until the fields move by less than this, or for so many steps at most.
# After that they are held, so that the iteration can converge.
_SETTLED = 1e-3
_TUNING_STEPS = 15


class Response:
    """How the fields, and with them the data, respond to v at one iterate."""

    def __init__(self, d: Discretisation, here: Linearisation, state: State) -> None:
        self.matrices = here.response("V")
        self.observed = {name: data.observed.field for name, data in d.data.items()}
        self.data = {name: d.data[name].at(state.weights[field]) for name, field in self.observed.items()}

    def targets(self, balanced: Weights) -> dict[str, Array]:
        """The data, less what the linearised equations predict for V = 0."""
        origin = {name: balanced[name] - matrix @ balanced["V"] for name, matrix in self.matrices.items()}
        return {name: rows[:, -1] - rows[:, :-1] @ origin[self.observed[name]] for name, rows in self.data.items()}

    def linear(self, balanced: Weights) -> Linear:
        targets = self.targets(balanced)
        return {n: (rows[:, :-1] @ self.matrices[self.observed[n]], targets[n]) for n, rows in self.data.items()}

    def fitted(self, balanced: Weights, regression: Regression) -> Weights:
        """The weights at the V that the regression gives."""
        step = regression.mean(self.targets(balanced)) - balanced["V"]
        return {name: balanced[name] + matrix @ step for name, matrix in self.matrices.items()}


class JointInference(Joint):
    tunes = True

    def __init__(self, discretisation: Discretisation, tolerance: Tolerance) -> None:
        super().__init__(discretisation, tolerance)
        self.steps, self.last_change = 0, np.inf
        self.fit: tuple[Response, Regression, Tuning] | None = None

    def _regress(self, linear: Linear, tuning: Tuning) -> tuple[Regression, Tuning]:
        d = self.d
        assert d.cost_prior
        if self.last_change > _SETTLED and self.steps < _TUNING_STEPS:
            data = {name: rows.observed for name, rows in d.data.items()}
            # A cost of this size changes the density by about its own size.
            typical = d.rate * d.viscosity
            typical = (float(np.std(data["V"].values)) if "V" in data else 0.0) or typical
            evidence = Evidence(d.cost_prior, linear, data, typical)
            tuning = evidence.best(tuning if tuning.scales else None, survey=self.steps == 0)
        return Regression(d.cost_prior, linear, tuning), tuning

    def _correction(self, here: Linearisation, state: State) -> tuple[State, Callable[[State], Weights]]:
        response, balanced = Response(self.d, here, state), here.balanced(state)
        regression, tuning = self._regress(response.linear(balanced), state.tuning)
        full = replace(state, weights=response.fitted(balanced, regression), tuning=tuning)
        self.fit = response, regression, tuning
        self.steps, self.last_change = self.steps + 1, relative_change(self.d, state, full)
        return full, lambda trial: response.fitted(here.balanced(trial), regression)

    def posterior(self) -> Posterior | None:
        """The uncertainty at the last step."""
        if self.fit is None or self.d.cost_prior is None:
            return None
        response, regression, tuning = self.fit
        root = regression.covariance_root()
        roots = {name: matrix @ root for name, matrix in response.matrices.items()}
        return Posterior(self.d.bases, roots, self.d.cost_prior.omitted_variance(tuning))
