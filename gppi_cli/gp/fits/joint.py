"""The strategy `joint` on an inverse problem.

The linearised equations leave the state affine in the unknowns z, which are the weights of V and of other
functions and any parameters, so that all data, those on the density included, become a linear regression on z.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gppi_cli.gp.collocation.rows import Change, State, Weights, chain
from gppi_cli.gp.strategies.joint import Joint, Linearisation
from gppi_cli.gp.strategies.strategy import change_size, relative_change, state_scales
from gppi_cli.inference.data_rows import weighted_rows
from gppi_cli.inference.fit import Conclusion, Fit
from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.inference.uncertainty import slopes_of
from gppi_cli.model.family import DIFFERENCE, PARAMETERS
from gppi_cli.numerics.axes import Array, columns
from gppi_cli.numerics.iteration.newton import Direction, Observer, Root, Trial
from gppi_cli.numerics.series import Series
from gppi_cli.observations.motion import Motion
from gppi_cli.priors.expansion import first_weights

# The hyperparameters are chosen again until the fields, and the places of the parameters, move by less than this.
_SETTLED = 1e-3


def _unknowns(weights: Weights) -> Array:
    return np.concatenate([weights.get("V", np.zeros(1)), weights.get(PARAMETERS, np.zeros(0))])


class JointResponse:
    """How the fields, and with them the data, respond to z at one iterate. `balanced` is where they are at its z."""

    def __init__(self, strategy: Joint, state: State) -> None:
        d, state = strategy.d, strategy.consistent(state)
        places = d.family.nudged(state.weights[PARAMETERS]) if PARAMETERS in state.weights else []
        nudged = [strategy.consistent(replace(state, weights={**state.weights, PARAMETERS: one})) for one in places]
        self.strategy, self.d, self.state, self.nudged = strategy, d, state, nudged
        self._here = here = Linearisation(d, state)
        self.balanced = here.balanced(state)
        self.unknowns = _unknowns(state.weights)
        self.size = len(self.unknowns) - len(nudged)
        by_cost, moved = here.response("V") if d.problem.inverse else {}, [here.balanced(other) for other in nudged]
        self.matrices = {}
        for name, weights in self.balanced.items():
            by_parameter = [(other[name] - weights) / DIFFERENCE for other in moved]
            self.matrices[name] = np.column_stack(
                [by_cost.get(name, np.zeros((len(weights), self.size))), *by_parameter]
            )
        self._origin = self._at(self.balanced, 0 * self.unknowns)
        self._motions = {name: self._motion(one) for name, one in d.observed.items() if isinstance(one, Motion)}
        self._rows: dict[str, Array] = {}

    def _at(self, balanced: Weights, unknowns: Array) -> dict[str, Array]:
        step = unknowns - _unknowns(balanced)
        return {name: balanced[name] + matrix @ step for name, matrix in self.matrices.items()}

    def _motion(self, observed: Motion) -> Array:
        """[Jacobian by z, the rows' values at z = 0]."""
        d, weights, sites = self.d.at(self.state), self.state.weights, self.d.sites_of(observed)
        (population,), (agent,) = d.problem.populations, d.agents
        tables = [d.table(population.u, sites, along, order) for order in agent.orders for along in d.space]
        inputs = columns([table @ weights[population.u] for table in tables], len(sites)), d.crowd(sites, weights)
        values, gradient = observed.predict(d.problem, *inputs)
        change = Change({n: np.column_stack([m, self._origin[n] - weights[n]]) for n, m in self.matrices.items()})
        parts = [(0, change.through(population.u, tables)), *d.crowd_change(sites, change, len(tables))]
        table = np.asarray(chain(gradient[:, None], parts))[:, 0]
        for j, other in enumerate(self.nudged):
            direct = (observed.values_of(self.d.family.at(other.weights[PARAMETERS]), *inputs) - values) / DIFFERENCE
            table[:, self.size + j] += direct
            table[:, -1] -= direct * weights[PARAMETERS][j]
        table[:, -1] += values
        return table

    def jacobian(self, observed: Motion) -> Array:
        return self._motion(observed)[:, :-1]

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

    def _fitted(self, balanced: Weights, regression: Regression) -> Weights:
        """The weights at the z that the regression gives, where the equations alone would give `balanced`."""
        origin = self._at(balanced, 0 * self.unknowns)
        return self._at(balanced, regression.mean(self._targets(origin)))

    def toward(self, regression: Regression) -> tuple[Direction[State], bool]:
        here, state = self._here, self.state
        del self._here  # its factors are large, and only this step needs them
        full = replace(state, weights=self._fitted(self.balanced, regression), tuning=regression.tuning)
        step = self.strategy.toward(
            state, full, lambda trial: self._fitted(here.balanced(trial), regression), self._size
        )
        # A parameter of the drift or the viscosity may move what tracks see, and yet leave every field as it is.
        shift = np.abs(_unknowns(full.weights) - self.unknowns)[self.size :].max(initial=0) * bool(self._motions)

        def trial(length: float) -> Trial[State]:
            found = step.trial(length)
            return replace(found, is_solved=found.is_solved and shift <= _SETTLED)

        longest = self.d.family.longest(
            self.unknowns[self.size :], (_unknowns(full.weights) - self.unknowns)[self.size :]
        )
        return replace(step, trial=trial, longest=longest), max(relative_change(self.d, state, full), shift) <= _SETTLED

    def _size(self, change: Weights) -> float:
        """Each parameter counts by the change that it alone causes, which the fields' own step may happen to cancel."""
        effects = [scale * self.matrices[name][:, self.size :] for name, scale in state_scales(self.d).items()]
        effects += [np.eye(len(self.nudged))] * bool(self._motions)
        return math.hypot(change_size(self.d, change), np.linalg.norm(np.vstack(effects) * change.get(PARAMETERS, 0.0)))

    def slopes(self) -> dict[str, Array]:
        return slopes_of(self.d.at(self.state).problem, [self.d.at(one).problem for one in self.nudged], DIFFERENCE)

    def variances(self, conclusion: Conclusion) -> dict[str, Series]:
        return {
            name: basis.variance(self.matrices[name] @ conclusion.root, conclusion.omitted * (name == "V"))
            for name, basis in self.d.bases.items()
            if name in self.matrices
        }

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        return self.d.bases[name].on(self.matrices[name] @ columns, nodes)


class JointFit(Joint):
    """`conclusion` and `response` are those of its last step."""

    tunes = True
    conclusion: Conclusion | None = None
    response: JointResponse | None = None

    def iterate(self, state: State, limit: int, observe: Observer[State]) -> Root[State]:
        def respond(state: State) -> JointResponse:
            self.response = JointResponse(self, state)
            return self.response

        assert self.d.cost_prior
        if self.d.family.weights and not state.weights[PARAMETERS].any():
            state = self.consistent(replace(state, weights={**state.weights, PARAMETERS: first_weights(self.d.family)}))
        fit = Fit(self.d.cost_prior, self.d.observed, self.d.family)
        root, self.conclusion = fit.run(respond, state, state.tuning, self.damping, limit, observe)
        return root
