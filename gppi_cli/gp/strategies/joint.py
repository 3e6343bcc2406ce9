"""Gauss-Newton on all unknowns together, with the policy always the best one for u and m.

Each step linearises every equation and solves them for the state z = (m, u, lambda). An unknown cost is
held; `gp.fits.joint` moves it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, Rows, State, Weights, assemble, spans
from gppi_cli.gp.equations.improvement import Improvement
from gppi_cli.gp.equations.system import equations
from gppi_cli.gp.strategies.strategy import PATIENCE, Strategy, blend, change_size
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import Damping, Direction, Trial
from gppi_cli.numerics.iteration.packing import layout
from gppi_cli.numerics.least_squares import Factor

_SOLVED = (Role.DENSITY, Role.TALLY, Role.VALUE, Role.LEVEL)


def _rows(d: Discretisation, state: State) -> list[Rows]:
    return [rows for equation in equations(d) for rows in equation.rows(d.at(state), state)]


class Linearisation:
    """The equations' Jacobian by z, factorised."""

    def __init__(self, d: Discretisation, state: State) -> None:
        self.d = d
        self.columns = layout({name: d.bases[name].size for name in d.problem.names(*_SOLVED)})
        blocks = _rows(d, state)
        improvement = Improvement(d.at(state), state.weights)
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

    damping = Damping(halvings=7, patience=PATIENCE)
    is_coupled = True

    def consistent(self, state: State) -> State:
        return replace(state, policy=Improvement(self.d.at(state), state.weights).policy)

    def direction(self, state: State) -> Direction[State]:
        state = self.consistent(state)
        here = Linearisation(self.d, state)
        return self.toward(
            state, replace(state, weights=here.balanced(state)), here.balanced, partial(change_size, self.d)
        )

    def toward(
        self, state: State, full: State, corrected: Callable[[State], Weights], size: Callable[[Weights], float]
    ) -> Direction[State]:
        """`full` has the whole step taken, `corrected` takes one with the same factors, and `size` measures a step."""
        d = self.d

        def trial(length: float) -> Trial[State]:
            there = self.consistent(blend(state, full, length))
            increment = d.policy_norm(there.policy - state.policy) / length
            if self.tolerance.met(d, state, blend(state, there, 1 / length)):
                return Trial(there, increment, True)
            return Trial(there, increment, False, size(_change(there.weights, corrected(there))))

        return Direction(trial, size(_change(state.weights, full.weights)))


def _change(start: Weights, end: Weights) -> Weights:
    return {name: end[name] - weights for name, weights in start.items()}
