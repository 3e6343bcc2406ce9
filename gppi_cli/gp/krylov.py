"""GMRES, for the Newton steps of both engines."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gppi_cli.model.domain import Array

# Keeps rounding from making this module think that GMRES has finished before it has.
_SURELY = 1 - 1e-9


def minimal_residual(
    product: Callable[[Array], Array], target: Array, forcing: float, limit: int, enough: float = 0.0
) -> Array:
    """At most `limit` products from 0, until the residual is `forcing` times the target, or its norm is `enough`.

    scipy ends by checking its answer with one more product, which is dear here and changes nothing. It is spared.
    """
    aim, residuals = max(forcing, enough / (float(np.linalg.norm(target)) + 1e-300)), [np.inf]

    def unless_finished(vector: Array) -> Array:
        return target if residuals[-1] < _SURELY * aim or len(residuals) > limit else product(vector)

    operator = LinearOperator((len(target),) * 2, unless_finished, dtype=float)
    options = {"restart": limit, "maxiter": 1, "callback": residuals.append, "callback_type": "pr_norm"}
    return gmres(operator, target, rtol=forcing, atol=enough, **options)[0]
