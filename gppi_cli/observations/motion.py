"""The drift and the viscosity that tracks show, from the derivatives of u and the crowd at their places."""

from dataclasses import dataclass

import numpy as np

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.observed import Observed


@dataclass(frozen=True, eq=False)
class Motion(Observed):
    """Its `field` is the drift or the viscosity, along the space axis that `components` gives for each row.

    Drifts that are `relative_to` a viscosity show only their ratio to it, so the model's are scaled to the same one.
    """

    components: Array = None  # type: ignore[assignment]
    relative_to: Array | None = None

    def predict(self, problem: Problem, derivatives: Array, crowd: Array) -> tuple[Array, Array]:
        """What each row should be, and its gradient (rows, inputs) by [derivatives, crowd]."""
        values, gradient = self._of(self.field, problem, derivatives, crowd)
        if self.relative_to is None:
            return values, gradient
        viscosity, its_gradient = self._of("viscosity", problem, derivatives, crowd)
        factors = self.relative_to / viscosity
        return factors * values, factors[:, None] * (gradient - (values / viscosity)[:, None] * its_gradient)

    def _of(self, field: str, problem: Problem, derivatives: Array, crowd: Array) -> tuple[Array, Array]:
        from gppi_cli.model.pointwise import agent_functions

        (agent,), points, rows = agent_functions(problem), self.points, np.arange(len(self))
        outputs = agent.drift if field == "drift" else agent.viscosity
        if not outputs:  # a viscosity of time alone
            values = problem.typical_viscosity(points)[0, self.components, rows]
            return values, np.zeros((len(rows), derivatives.shape[1] + crowd.shape[1]))
        actions = agent.best_action(points, derivatives, crowd)
        if not np.isfinite(actions).all():
            raise FloatingPointError("the control has no finite optimum at the iterate")
        dynamics, own = agent.dynamics(points, actions, crowd), np.array(outputs)[self.components]
        by_action, by_crowd = np.hsplit(dynamics.jacobian[rows, own], [agent.width])
        gradient = np.einsum("ra,rai->ri", by_action, agent.sensitivity(points, derivatives, crowd))
        gradient[:, derivatives.shape[1] :] += by_crowd
        return dynamics.values[rows, own], gradient
