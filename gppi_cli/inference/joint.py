"""The strategy `joint` on an inverse problem.

The linearised equations leave the state affine in the unknowns z, which are the weights of V and any parameters, so
that all data, those on the density included, become a linear regression on z.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.data_rows import weighted_rows
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.rows import Change, State, Weights, chain
from gppi_cli.gp.solution import columns
from gppi_cli.gp.strategies.joint import Joint, Linearisation
from gppi_cli.gp.strategies.loop import Tolerance, relative_change, state_scales
from gppi_cli.inference.fit import Fit
from gppi_cli.inference.motion import motion
from gppi_cli.inference.posterior import Posterior
from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.model.domain import Array
from gppi_cli.model.family import DIFFERENCE, PARAMETERS

# The hyperparameters are chosen again until the fields move by less than this.
_SETTLED = 1e-3


def _unknowns(weights: Weights) -> Array:
    return np.concatenate([weights.get("V", np.zeros(1)), weights.get(PARAMETERS, np.zeros(0))])


class Response:
    """How the fields, and with them the data, respond to z at one iterate. `balanced` is where they are at its z."""

    def __init__(self, d: Discretisation, here: Linearisation, state: State, nudged: Sequence[State]) -> None:
        self.d, self.state, self.nudged, self.balanced = d, state, nudged, here.balanced(state)
        self.unknowns = _unknowns(state.weights)
        self.size = len(self.unknowns) - len(nudged)
        by_cost, moved = here.response("V") if d.problem.inverse else {}, [here.balanced(other) for other in nudged]
        self.matrices = {
            name: np.column_stack(
                [by_cost.get(name, np.zeros((len(weights), self.size)))]
                + [(other[name] - weights) / DIFFERENCE for other in moved]
            )
            for name, weights in self.balanced.items()
        }
        self._origin = self._at(self.balanced, 0 * self.unknowns)
        self._motions = {name: self._motion(one) for name, one in d.observed.items() if name not in d.data}
        self._rows: dict[str, Array] = {}

    def _at(self, balanced: Weights, unknowns: Array) -> dict[str, Array]:
        step = unknowns - _unknowns(balanced)
        return {name: balanced[name] + matrix @ step for name, matrix in self.matrices.items()}

    def _motion(self, observed: Observed) -> Array:
        """[Jacobian by z, the rows' values at z = 0]."""
        d, weights, sites = self.d.at(self.state), self.state.weights, self.d.sites_of(observed)
        (population,), (response,) = d.problem.populations, d.responses
        tables = [d.table(population.u, sites, along, order) for order in response.orders for along in d.space]
        inputs = columns([table @ weights[population.u] for table in tables], len(sites)), d.crowd(sites, weights)
        values, gradient = motion(d.problem, observed, *inputs)
        change = Change({n: np.column_stack([m, self._origin[n] - weights[n]]) for n, m in self.matrices.items()})
        parts = [(0, change.through(population.u, tables)), *d.crowd_change(sites, change, len(tables))]
        table = np.asarray(chain(gradient[:, None], parts))[:, 0]
        for j, other in enumerate(self.nudged):
            direct = (motion(self.d.at(other).problem, observed, *inputs)[0] - values) / DIFFERENCE
            table[:, self.size + j] += direct
            table[:, -1] -= direct * weights[PARAMETERS][j]
        table[:, -1] += values
        return table

    def linear(self, name: str, outliers: Sequence[int]) -> Linear:
        observed = self.d.observed[name]
        if name in self._motions:
            rows = weighted_rows(observed, self._motions[name].__getitem__, None, outliers)
            return Linear(rows[:, :-2], rows[:, -1] - rows[:, -2])
        self._rows[name] = rows = self.d.data[name].at(self.state.weights[observed.field], outliers)
        return Linear(rows[:, :-1] @ self.matrices[observed.field], self._targets(self._origin)[name])

    def _targets(self, origin: Weights) -> dict[str, Array]:
        """The data on fields, less what the linearised equations predict for z = 0."""
        return {n: rows[:, -1] - rows[:, :-1] @ origin[self.d.observed[n].field] for n, rows in self._rows.items()}

    def predict(self, name: str, unknowns: Array) -> Array:
        if name in self._motions:
            return self._motions[name] @ np.append(unknowns, 1.0)
        return self.d.data[name].predict(self._at(self.balanced, unknowns)[self.d.observed[name].field])

    def fitted(self, balanced: Weights, regression: Regression) -> Weights:
        """The weights at the z that the regression gives, where the equations alone would give `balanced`."""
        origin = self._at(balanced, 0 * self.unknowns)
        return self._at(balanced, regression.mean(self._targets(origin)))


class JointInference(Joint):
    tunes = True

    def __init__(self, discretisation: Discretisation, tolerance: Tolerance) -> None:
        super().__init__(discretisation, tolerance)
        assert discretisation.cost_prior
        self.fit, self.last_change = (
            Fit(discretisation.cost_prior, discretisation.observed, discretisation.family),
            np.inf,
        )
        self.latest: tuple[Response, Regression] | None = None

    def _correction(self, here: Linearisation, state: State) -> tuple[State, Callable[[State], Weights]]:
        moved = self.d.family.nudged(state.weights[PARAMETERS]) if PARAMETERS in state.weights else []
        nudged = [self._consistent(replace(state, weights={**state.weights, PARAMETERS: one})) for one in moved]
        response = Response(self.d, here, state, nudged)
        regression = self.fit.regress(response, state.tuning, self.last_change <= _SETTLED)
        full = replace(state, weights=response.fitted(response.balanced, regression), tuning=regression.tuning)
        self.latest, self.last_change = (response, regression), relative_change(self.d, state, full)
        return full, lambda trial: response.fitted(here.balanced(trial), regression)

    def _distance(self, start: Weights, end: Weights) -> float:
        """Each parameter counts by the change that it alone causes, which the fields' own step may happen to cancel."""
        if self.latest is None or PARAMETERS not in start:
            return super()._distance(start, end)
        response, scales = self.latest[0], state_scales(self.d).items()
        effects = np.vstack([scale * response.matrices[name][:, response.size :] for name, scale in scales])
        by_parameters = np.linalg.norm(effects * (end[PARAMETERS] - start[PARAMETERS]))
        return float(np.hypot(super()._distance(start, end), by_parameters))

    def posterior(self) -> Posterior | None:
        """The uncertainty at the last step."""
        if self.latest is None:
            return None
        conclusion = self.fit.conclusion(*self.latest)
        responses = {name: matrix for name, matrix in self.latest[0].matrices.items() if name != PARAMETERS}
        return Posterior(self.d.bases, responses, conclusion)
