"""Gauss-Newton on all unknowns together, with the policy always the best one for u and m.

Each step linearises every equation. Solving them for the state z = (m, u, lambda) leaves z affine in
the weights v of V, so that all data, those on the density included, become a linear regression on v.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gppi_cli.gp.conditioning import Factor
from gppi_cli.problems.cost import Tuning
from gppi_cli.problems.discretisation import Discretisation
from gppi_cli.problems.kinds import equations
from gppi_cli.problems.rows import Change, Rows, State, Weights, assemble, layout, spans
from gppi_cli.spec.domain import Array
from gppi_cli.strategies.loop import Step, Strategy, Tolerance, blend, relative_change
from gppi_cli.strategies.posterior import Posterior
from gppi_cli.strategies.regression import Evidence, Linear, Regression


def _rows(d: Discretisation, state: State) -> list[Rows]:
    return [rows for equation in equations(d) for rows in equation.rows(d, state)]


class Linearisation:
    """The equations' Jacobian by z, factorised, and `response` = dz/dv for each field."""

    def __init__(self, d: Discretisation, state: State) -> None:
        self.d = d
        self.columns = layout({name: d.bases[name].size for name in d.problem.fields if name != "V"})
        blocks, improvement = _rows(d, state), d.improve(state.weights)
        jacobian = assemble(blocks, self.columns)
        for name in self.columns.keys() & {"u", "m"}:
            change = Change({name: None})
            change = replace(change, policy=improvement.tangent(change))
            for rows, span in zip(blocks, spans(blocks), strict=True):
                moved = rows.residual_change(rows.tangent(change), rows.moving_values(state.weights))
                if moved is not None:
                    jacobian[span, self.columns[name]] -= moved
        self.factor = Factor(jacobian, np.concatenate([d.bases[name].std for name in self.columns]))
        self.response: dict[str, Array] = {}
        if d.problem.inverse:
            size = d.bases["V"].size
            response = self.factor.mean(-assemble(blocks, {"V": slice(0, size)}), rough=True)
            self.response = {name: response[span] for name, span in self.columns.items()} | {"V": np.eye(size)}
        self.data = {name: data.at(state.weights[data.observed.field]) for name, data in d.data.items()}

    def balanced(self, state: State) -> dict[str, Array]:
        """The weights after a Newton step on the equations alone, with V held."""
        z = np.concatenate([state.weights[name] for name in self.columns])
        z = z + self.factor.mean(np.concatenate([rows.residual(state.weights) for rows in _rows(self.d, state)]), -z)
        return {**state.weights, **{name: z[span] for name, span in self.columns.items()}}

    def targets(self, balanced: Weights) -> dict[str, Array]:
        """The data, less what the linearised equations predict for V = 0."""
        origin = {name: balanced[name] - response @ balanced["V"] for name, response in self.response.items()}
        return {name: rows[:, -1] - rows[:, :-1] @ origin[self._field(name)] for name, rows in self.data.items()}

    def linear(self, balanced: Weights) -> Linear:
        targets = self.targets(balanced)
        return {n: (rows[:, :-1] @ self.response[self._field(n)], targets[n]) for n, rows in self.data.items()}

    def _field(self, name: str) -> str:
        return self.d.data[name].observed.field

    def fitted(self, balanced: Weights, regression: Regression | None) -> Weights:
        """The weights at the V that the regression gives."""
        if regression is None:
            return balanced
        step = regression.mean(self.targets(balanced)) - balanced["V"]
        return {name: balanced[name] + response @ step for name, response in self.response.items()}


class Joint(Strategy):
    """The step is halved until the next correction, from the same factors, is shorter (Deuflhard's test)."""

    tunes = True

    def __init__(self, discretisation: Discretisation, tolerance: Tolerance) -> None:
        super().__init__(discretisation, tolerance)
        self.steps, self.last_change = 0, np.inf
        self.fit: tuple[Mapping[str, Array], Regression, Tuning] | None = None

    def _consistent(self, state: State) -> State:
        return replace(state, policy=self.d.improve(state.weights).policy)

    def _regress(self, linear: Linear, tuning: Tuning) -> tuple[Regression, Tuning]:
        d = self.d
        assert d.cost_prior
        if self.last_change > 1e-3 and self.steps < 15:
            data = {name: rows.observed for name, rows in d.data.items()}
            # A cost of this size changes the density by about its own size.
            typical = d.rate * float(d.viscosity(d.interior.points).mean())
            typical = (float(np.std(data["V"].values)) if "V" in data else 0.0) or typical
            evidence = Evidence(d.cost_prior, linear, data, typical)
            tuning = evidence.best(tuning if tuning.scales else None, survey=self.steps == 0)
        return Regression(d.cost_prior, linear, tuning), tuning

    def step(self, state: State) -> Step:
        d, state = self.d, self._consistent(state)
        here = Linearisation(d, state)
        balanced, regression = here.balanced(state), None
        if d.problem.inverse:
            regression, tuning = self._regress(here.linear(balanced), state.tuning)
            state, self.fit = replace(state, tuning=tuning), (here.response, regression, tuning)
        full = replace(state, weights=here.fitted(balanced, regression))
        self.steps, self.last_change = self.steps + 1, relative_change(d, state, full)
        for length in 0.5 ** np.arange(8):
            with suppress(FloatingPointError):
                trial = self._consistent(blend(state, full, length))
                step = Step(trial, d.policy_norm(trial.policy - state.policy) / length, float(length))
                if length == 1 and self.tolerance.met(d, state, trial):
                    return step
                after = here.fitted(here.balanced(trial), regression)
                correction = {name: w + after[name] - trial.weights[name] for name, w in full.weights.items()}
                if self._distance(full.weights, correction) < (1 - length / 4) * self._distance(
                    state.weights, full.weights
                ):
                    return step
        raise FloatingPointError("no step along the Gauss-Newton direction made progress")

    def _distance(self, start: Weights, end: Weights) -> float:
        """In units of the change of log m."""
        scales = {"m": self.d.problem.volume, "u": 1 / float(self.d.viscosity(self.d.interior.points).mean())}
        return float(np.linalg.norm([scales[n] * np.linalg.norm(end[n] - start[n]) for n in scales if n in start]))

    def posterior(self) -> Posterior | None:
        if self.fit is None or self.d.cost_prior is None:
            return None
        response, regression, tuning = self.fit
        root = regression.covariance_root()
        roots = {name: matrix @ root for name, matrix in response.items()}
        return Posterior(self.d.bases, roots, self.d.cost_prior.omitted_variance(tuning))
