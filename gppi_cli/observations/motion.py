"""The drift and the viscosity that tracks show, from the derivatives of u and the crowd at their places."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.observed import Observed

# Each row is given this share of further, independent variance, so that no combination of rows is taken as exact.
_NUGGET = 1e-3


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


def correlated(points: Array, drift: Array, components: Array, covariance: Any, relative_to: Array | None) -> Motion:
    """Drifts whose noise has this sparse covariance, in the order of Cuthill and McKee, which makes that a band."""
    from scipy import linalg, sparse

    order = sparse.csgraph.reverse_cuthill_mckee(covariance, symmetric_mode=True)
    lower = sparse.tril(covariance[order][:, order]).tocoo()
    std, below = np.sqrt(lower.diagonal()), lower.row - lower.col
    band = np.zeros((below.max() + 1, len(order)))
    band[below, lower.col] = lower.data / (std[lower.row] * std[lower.col]) + _NUGGET * (below == 0)
    return Motion(
        *("drift", points[order], np.zeros(points.shape), drift[order], std, "stated", std),
        components=components[order],
        is_generous=True,
        correlation_root=linalg.cholesky_banded(band, lower=True),
        relative_to=None if relative_to is None else relative_to[order],
    )
