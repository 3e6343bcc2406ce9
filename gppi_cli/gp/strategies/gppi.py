"""GPPI: solve each equation in turn for a frozen policy, then improve the policy."""

from dataclasses import replace

from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.equations.system import equations
from gppi_cli.gp.improvement import Improvement
from gppi_cli.gp.rows import State
from gppi_cli.gp.strategies.half_step import HalfStep
from gppi_cli.gp.strategies.loop import Step, Strategy
from gppi_cli.model.domain import Array


def sweep(d: Discretisation, state: State, relaxation: float) -> Step:
    """Steps 1 to 3 of the paper, moving the policy by the share `relaxation` of its increment."""
    for equation in equations(d):
        state = replace(state, weights={**state.weights, **HalfStep(d, equation, state).weights})
    increment = Improvement(d, state.weights).policy - state.policy
    return Step(replace(state, policy=state.policy + relaxation * increment), d.policy_norm(increment), relaxation)


class PolicyIteration(Strategy):
    is_newton = False
    _safe_policy: Array | None = None

    def step(self, state: State) -> Step:
        for _ in range(10):
            try:
                step = sweep(self.d, state, self.d.design.solver.relaxation)
            except FloatingPointError:
                if self._safe_policy is None:
                    raise
                # The last policy step led out of the formulas' domain, as to a negative density: shorten it.
                state = replace(state, policy=(state.policy + self._safe_policy) / 2)
            else:
                self._safe_policy = state.policy
                return step
        raise FloatingPointError("every step led to a density or policy at which a formula is not finite")
