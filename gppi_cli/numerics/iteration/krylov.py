"""Krylov methods, which need a matrix A only through its products.

GMRES (Saad and Schultz, 1986) solves A x = b for a Newton step. Block GCR (Eisenstat, Elman and Schultz, 1983) solves
for many b in one growing space. Arnoldi's method (1951) finds the eigenvalue with the greatest real part.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.rounding import TINY

# Keeps rounding from making this module think that GMRES has finished before it has.
_SURELY = 1 - 1e-9
# An eigenvalue is believed if its residual is below this share of it.
_BELIEVED = 0.05
# Directions whose squared size is below this share of the largest are rounding.
_ROUNDING = 1e-14


def minimal_residual(
    product: Callable[[Array], Array], target: Array, forcing: float, limit: int, enough: float = 0.0
) -> Array:
    """At most `limit` products from 0, until the residual is `forcing` times the target, or its norm is `enough`.

    scipy ends by checking its answer with one more product, which is dear here and changes nothing. It is spared.
    """
    aim = max(forcing, enough / (float(np.linalg.norm(target)) + TINY))
    residuals = [np.inf]

    def unless_finished(vector: Array) -> Array:
        return target if residuals[-1] < _SURELY * aim or len(residuals) > limit else product(vector)

    operator = LinearOperator((len(target),) * 2, unless_finished, dtype=float)
    options = {"restart": limit, "maxiter": 1, "callback": residuals.append, "callback_type": "pr_norm"}
    return gmres(operator, target, rtol=forcing, atol=enough, **options)[0]


def block_minimal_residual(
    product: Callable[[Array], tuple[Array, Array]], targets: Array, forcing: float, batch: int, limit: int
) -> Array | float:
    """B x for the solution of A x = b, for each row b of `targets`, without ever holding x.

    `product` takes up to `batch` rows v to the rows A v and B v. It is given about `limit` rows in all at most.
    """
    sizes = np.linalg.norm(targets, axis=1, keepdims=True) + TINY
    known: list[tuple[Array, Array]] = []
    total: Array | float = 0.0
    while len(known) * batch < limit and np.linalg.norm(targets / sizes, axis=1).max() > forcing:
        images, effects = product(_whitening(targets / sizes, forcing / 2)[:batch] @ (targets / sizes))
        for earlier, theirs in known:
            shares = images @ earlier.T
            images, effects = images - shares @ earlier, effects - shares @ theirs
        turn = _whitening(images)
        known.append((turn @ images, turn @ effects))
        shares = targets @ known[-1][0].T
        targets, total = targets - shares @ known[-1][0], total + shares @ known[-1][1]
    return total


def _whitening(rows: Array, least: float = 0.0) -> Array:
    """The matrix that turns `rows` into their leading orthonormal directions, down to the size `least`."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(squares > max(least**2, _ROUNDING * squares[-1]))[::-1]
    return np.asarray((vectors[:, kept] / np.sqrt(squares[kept])).T)


def leading_eigenpair(
    product: Callable[[Array], Array], first: Array, steps: int, noise: float
) -> tuple[float, Array, float]:
    """The greatest real part of an eigenvalue, its unit direction, and the largest size of any eigenvalue.

    It takes at most `steps` products from `first`, and ends when what is new in one is below their relative `noise`.
    """
    basis = [first / (np.linalg.norm(first) + TINY)]
    hessenberg = np.zeros((steps + 1, steps))
    for k in range(min(steps, len(first))):
        vector = product(basis[k])
        for i, known in enumerate(basis):
            hessenberg[i, k] = known @ vector
            vector = vector - hessenberg[i, k] * known
        hessenberg[k + 1, k] = np.linalg.norm(vector)
        basis.append(vector / (hessenberg[k + 1, k] + TINY))
        if hessenberg[k + 1, k] < noise * np.abs(hessenberg).max():
            break
    size = len(basis) - 1
    values, vectors = np.linalg.eig(np.nan_to_num(hessenberg[:size, :size]))
    is_believed = hessenberg[size, size - 1] * np.abs(vectors[-1]) <= _BELIEVED * np.abs(values)
    best = int(np.argmax(np.where(is_believed, values.real, -np.inf)))
    direction = np.real(vectors[:, best] @ np.array(basis[:size]))
    growth = float(values[best].real) if is_believed.any() else 0.0
    return growth, direction / (np.linalg.norm(direction) + TINY), float(np.abs(values).max())
