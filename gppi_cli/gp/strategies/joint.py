"""Gauss-Newton on all unknowns together, with the policy always the best one for u and m.

Each step linearises every equation and solves them for the state z = (m, u, lambda). An unknown cost is
held; `inference.joint` moves it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gppi_cli.gp.conditioning import Factor
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.equations.system import equations
from gppi_cli.gp.improvement import Improvement
from gppi_cli.gp.rows import Change, Rows, State, Weights, assemble, layout, spans
from gppi_cli.gp.strategies.loop import Step, Strategy, blend, state_scales
from gppi_cli.model.domain import Array
from gppi_cli.model.unknowns import Role

_SOLVED = (Role.DENSITY, Role.TALLY, Role.VALUE, Role.LEVEL)


def _rows(d: Discretisation, state: State) -> list[Rows]:
    return [rows for equation in equations(d) for rows in equation.rows(d.at(state), state)]


class Linearisation:
    """The equations' Jacobian by z, factorised."""

    def __init__(self, d: Discretisation, state: State) -> None:
        self.d = d
        self.columns = layout({name: d.bases[name].size for name in d.problem.names(*_SOLVED)})
        blocks, improvement = _rows(d, state), Improvement(d.at(state), state.weights)
        jacobian = assemble(blocks, self.columns)
        for name in d.problem.names(Role.DENSITY, Role.TALLY, Role.VALUE):
            change = Change({name: None})
            change = replace(change, policy=improvement.tangent(change))
            for rows, span in zip(blocks, spans(blocks), strict=True):
                moved = rows.residual_change(rows.tangent(change), rows.moving_values(state.weights))
                if moved is not None:
                    jacobian[span, self.columns[name]] -= moved
        self.factor = Factor(jacobian, np.concatenate([d.bases[name].std for name in self.columns]))
        self.blocks = blocks

    def balanced(self, state: State) -> dict[str, Array]:
        """The weights after a Newton step on the equations alone, with V held."""
        z = np.concatenate([state.weights[name] for name in self.columns])
        z = z + self.factor.mean(np.concatenate([rows.residual(state.weights) for rows in _rows(self.d, state)]), -z)
        return {**state.weights, **{name: z[span] for name, span in self.columns.items()}}

    def response(self, name: str) -> dict[str, Array]:
        """dz/dv for each field of z, where v are the weights of the field `name` that is held."""
        size = self.d.bases[name].size
        response = self.factor.mean(-assemble(self.blocks, {name: slice(0, size)}), rough=True)
        return {field: response[span] for field, span in self.columns.items()} | {name: np.eye(size)}


class Joint(Strategy):
    """The step is halved until the next correction, from the same factors, is shorter (Deuflhard's test)."""

    is_coupled = True

    def _consistent(self, state: State) -> State:
        return replace(state, policy=Improvement(self.d.at(state), state.weights).policy)

    def _correction(self, here: Linearisation, state: State) -> tuple[State, Callable[[State], Weights]]:
        """The state with the whole step taken, and the function that takes a step with the same factors."""
        return replace(state, weights=here.balanced(state)), here.balanced

    def step(self, state: State) -> Step:
        d, state = self.d, self._consistent(state)
        full, corrected = self._correction(Linearisation(d, state), state)
        for length in 0.5 ** np.arange(8):
            with suppress(FloatingPointError):
                trial = self._consistent(blend(state, full, length))
                step = Step(trial, d.policy_norm(trial.policy - state.policy) / length, float(length))
                if length == 1 and self.tolerance.met(d, state, trial):
                    return step
                after = corrected(trial)
                correction = {name: w + after[name] - trial.weights[name] for name, w in full.weights.items()}
                if self._distance(full.weights, correction) < (1 - length / 4) * self._distance(
                    state.weights, full.weights
                ):
                    return step
        raise FloatingPointError("no step along the Gauss-Newton direction made progress")

    def _distance(self, start: Weights, end: Weights) -> float:
        changes = [scale * np.linalg.norm(end[name] - start[name]) for name, scale in state_scales(self.d).items()]
        return float(np.linalg.norm(changes))
