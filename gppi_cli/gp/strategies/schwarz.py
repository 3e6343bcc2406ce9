"""GPPI-AS, the paper's Algorithm 1: Newton's method on Phi(w) = w - L(w), where L is the half steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, State
from gppi_cli.gp.equations.improvement import Improvement
from gppi_cli.gp.equations.system import equations
from gppi_cli.gp.strategies.gppi import PolicyIteration
from gppi_cli.gp.strategies.half_step import HalfStep
from gppi_cli.gp.strategies.strategy import PATIENCE, Strategy, Tolerance, blend, change_size
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.krylov import minimal_residual
from gppi_cli.numerics.iteration.newton import Damping, Direction, Trial
from gppi_cli.numerics.least_squares import Factor

# After a step that moves the policy by less than this share, the factors of the last one may still serve.
_SHORT_STEP = 0.03
# GMRES keeps a vector for each product, and takes at most so many.
_MAX_PRODUCTS = 150
# It reduces the residual by this factor.
_FORCING = 1e-3
# A first step is too far off to use more than this.
_FIRST_FORCING = 1e-2
# It goes no further than to this share of a tolerance that the spec sets.
_OF_TOLERANCE = 1e-3
# If no step makes progress, a sweep of GPPI with this relaxation takes its place, up to this many times.
_RELAXATION = 0.5
_MAX_SWEEPS = 2


class Linearisation:
    """L and its derivative at one iterate. `gaps` and `policy_gap` are the parts of -Phi."""

    def __init__(self, d: Discretisation, state: State, earlier: Sequence[Factor] = ()) -> None:
        self.d, self.state = d, state
        self.improvement = Improvement(d, state.weights)
        self.half_steps = [
            HalfStep(d, equation, state, factor) for equation, factor in zip_longest(equations(d), earlier)
        ]
        self.gaps = {name: w - state.weights[name] for half in self.half_steps for name, w in half.weights.items()}
        self.policy_gap = self.improvement.policy - state.policy

    def merit(self) -> float:
        """|Phi|, with u and the policy scaled to the change of log m that they cause."""
        d = self.d
        speed = d.policy_norm(self.policy_gap) / math.sqrt(math.prod(axis.length for axis in d.problem.axes))
        return math.hypot(change_size(d, self.gaps), speed / math.sqrt(d.viscosity * d.rate))

    def _respond(self, policy: Array | None, with_gaps: bool) -> tuple[dict[str, Array], Array]:
        """Eliminate the fields: their Newton increments for a policy increment, and the policy's response."""
        moved: dict[str, Array] = {}
        for half in self.half_steps:
            for name, change in half.tangent(Change(dict(moved), policy)).items():
                moved[name] = change + self.gaps[name][:, None] if with_gaps else change
        response = self.improvement.tangent(Change(moved))
        assert response is not None
        return moved, response

    def newton(self, accuracy: float, enough: float = 0.0) -> State:
        """w + dw with Phi'(w) dw = -Phi(w), by GMRES on the policy alone.

        It stops at the relative residual `accuracy`, or at a residual whose L2 norm is about `enough`.
        """
        shape = (*self.policy_gap.shape, 1)

        def product(vector: Array) -> Array:
            return vector - self._respond(vector.reshape(shape), with_gaps=False)[1].ravel()

        target = self.policy_gap.ravel() + self._respond(None, with_gaps=True)[1].ravel()
        if not np.isfinite(target @ target):
            raise FloatingPointError("the iterates grew without bound")
        enough *= math.sqrt(target.size) / self.d.policy_norm(np.ones_like(self.policy_gap))
        increment = minimal_residual(product, target, accuracy, _MAX_PRODUCTS, enough)
        increment = (increment if increment.any() else target).reshape(shape)  # below `enough`, GMRES returns 0
        moved = self._respond(increment, with_gaps=True)[0]
        weights = {name: w + moved[name][:, 0] for name, w in self.state.weights.items()}
        return State(weights, self.state.policy + increment[:, :, 0], self.state.tuning)


class SchwarzNewton(Strategy):
    """The step is halved until |Phi| falls below its recent values; failing that, one GPPI sweep is taken."""

    damping = Damping(halvings=5, sufficient=0.1, patience=PATIENCE)

    def __init__(self, discretisation: Discretisation, tolerance: Tolerance) -> None:
        super().__init__(discretisation, tolerance)
        self.ahead: Linearisation | None = None
        self.merits: list[float] = []
        self.sweeps = 0

    def direction(self, state: State) -> Direction[State]:
        d = self.d
        here = self.ahead or Linearisation(d, state)
        self.ahead = None
        self.merits.append(here.merit())
        forcing = _FORCING if self.merits[1:] else _FIRST_FORCING
        target = here.newton(forcing, _OF_TOLERANCE * (self.tolerance.absolute or 0.0))
        increment = d.policy_norm(target.policy - state.policy)
        is_short = increment < _SHORT_STEP * d.policy_norm(target.policy)
        factors = [half.factor for half in here.half_steps if is_short]
        is_solved = self.tolerance.met(d, state, target)

        def trial(length: float) -> Trial[State]:
            self.ahead = None  # its factors are as large as those about to be made
            if is_solved:
                return Trial(target, increment, True)
            self.ahead = Linearisation(d, blend(state, target, length), factors)
            return Trial(self.ahead.state, increment, False, self.ahead.merit())

        otherwise = partial(self._sweep, state) if self.sweeps < _MAX_SWEEPS else None
        return Direction(trial, max(self.merits[-2:]), otherwise=otherwise)

    def _sweep(self, state: State) -> Direction[State]:
        self.ahead = None
        self.merits = []
        self.sweeps = self.sweeps + 1
        return replace(PolicyIteration(self.d, self.tolerance).direction(state), longest=_RELAXATION)
