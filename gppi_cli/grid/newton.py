"""The paper's idea on the grid: Newton-GMRES on z - L(z), where L takes a crowd z to the one that it brings about."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gppi_cli.gp.krylov import minimal_residual
from gppi_cli.model.domain import Array

# Products with the Jacobian are differences over this relative step. The sweeps are smooth only between kinks, and
# their rounding is far above the machine's, so that it is long.
_DIFFERENCE = 1e-6
# GMRES reduces the residual by this factor at most in one Newton step, which is about all that it can then use.
_FORCING = 0.02
# GMRES keeps a vector for each product. Games without noise need hundreds, and get them as far as this many values go.
_PRODUCTS, _KEPT_VALUES = (30, 600), 6e7
# A step is halved at most this often, and must gain this share of what it promises.
_HALVINGS = 5
_SUFFICIENT = 0.1
# It has stalled if the residual has not halved in this many steps.
_PATIENCE = 6


@dataclass(frozen=True)
class Root:
    """`residual` is |z - L(z)| / |z| at the last z, which is also the last that L was given."""

    residual: float
    failure: str | None


def fixed_point(
    mapping: Callable[[Array], Array], z: Array, tolerance: float, limit: int, observe: Callable[[float, float], None]
) -> Root:
    """`observe` is told the relative residual and the step's length, right after L was given each iterate."""

    def gap_at(z: Array) -> tuple[Array, float]:
        gap = mapping(z) - z
        return gap, float(np.nan_to_num(np.linalg.norm(gap), nan=np.inf, posinf=np.inf))

    (gap, size), length, sizes = gap_at(z), 1.0, []
    while np.isfinite(size):
        scale = float(max(np.linalg.norm(z), np.linalg.norm(z + gap))) + 1e-300
        observe(size / scale, length)
        sizes.append(size)
        if size <= tolerance * scale:
            return Root(size / scale, None)
        if len(sizes) >= limit:
            return Root(size / scale, "the iterations ran out")
        if len(sizes) > _PATIENCE and size > sizes[-1 - _PATIENCE] / 2:
            return Root(size / scale, "Newton's method stalled")
        step = _newton_step(mapping, z, gap, scale, max(_FORCING, tolerance * scale / size / 2))
        for length in 0.5 ** np.arange(_HALVINGS + 1):
            trial_gap, trial_size = gap_at(z + length * step)
            if trial_size < (1 - _SUFFICIENT * length) * size:
                break
        else:
            gap_at(z)
            return Root(size / scale, "no step along the Newton direction made progress")
        z, gap, size = z + length * step, trial_gap, trial_size
    return Root(np.inf, "a formula is not finite at the iterate")


def _newton_step(mapping: Callable[[Array], Array], z: Array, gap: Array, scale: float, forcing: float) -> Array:
    def product(vector: Array) -> Array:
        shift = _DIFFERENCE * scale / (np.linalg.norm(vector) + 1e-300)
        return vector - np.nan_to_num(mapping(z + shift * vector) - z - gap, posinf=0.0, neginf=0.0) / shift

    return minimal_residual(product, gap, forcing, int(np.clip(_KEPT_VALUES / len(z), *_PRODUCTS)))
