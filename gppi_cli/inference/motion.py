"""The drift and the viscosity that tracks show, from the derivatives of u and the crowd at their places."""

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.model.domain import Array
from gppi_cli.model.problem import Problem
from gppi_cli.model.response import responses


def motion(problem: Problem, observed: Observed, derivatives: Array, crowd: Array) -> tuple[Array, Array]:
    """What each row should be, and its gradient (rows, inputs) by [derivatives, crowd]."""
    (response,), points, rows = responses(problem), observed.points, np.arange(len(observed))
    outputs = response.drift if observed.field == "drift" else response.viscosity
    if not outputs:  # a viscosity of time alone
        values = problem.typical_viscosity(points)[0, observed.components, rows]
        return values, np.zeros((len(rows), derivatives.shape[1] + crowd.shape[1]))
    actions = response.best_action(points, derivatives, crowd)
    if not np.isfinite(actions).all():
        raise FloatingPointError("the control has no finite optimum at the iterate")
    dynamics, own = response.dynamics(points, actions, crowd), np.array(outputs)[observed.components]
    by_action, by_crowd = np.hsplit(dynamics.jacobian[rows, own], [response.width])
    gradient = np.einsum("ra,rai->ri", by_action, response.sensitivity(points, derivatives, crowd))
    gradient[:, derivatives.shape[1] :] += by_crowd
    return dynamics.values[rows, own], gradient
