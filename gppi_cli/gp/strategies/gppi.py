"""GPPI (Yang and Zhang): m = FP(Q), u = HJB(Q, m), Q <- Q + relaxation (argmin(u, m) - Q), each by conditioning."""

from dataclasses import replace

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import State
from gppi_cli.gp.equations.improvement import Improvement
from gppi_cli.gp.equations.system import equations
from gppi_cli.gp.strategies.half_step import HalfStep
from gppi_cli.gp.strategies.strategy import Strategy
from gppi_cli.numerics.iteration.newton import Damping, Direction, Trial


def sweep(d: Discretisation, state: State) -> State:
    """Steps 1 to 3 of the paper."""
    for equation in equations(d):
        state = replace(state, weights={**state.weights, **HalfStep(d, equation, state).weights})
    return replace(state, policy=Improvement(d, state.weights).policy)


class PolicyIteration(Strategy):
    """A step of the policy is halved if the next sweep leaves the formulas' domain, as for a negative density."""

    damping = Damping(halvings=9)
    is_newton = False
    _ahead: State | None = None

    def direction(self, state: State) -> Direction[State]:
        swept = self._ahead or sweep(self.d, state)
        increment = swept.policy - state.policy
        is_solved = self.tolerance.met(self.d, state, swept)

        def trial(length: float) -> Trial[State]:
            moved = replace(swept, policy=state.policy + length * increment)
            self._ahead = None if is_solved else sweep(self.d, moved)
            return Trial(moved, self.d.policy_norm(increment), is_solved)

        return Direction(trial, longest=self.d.design.solver.relaxation)
