"""Limited antidiffusion for the masses, which raises an upwinded flux to the second order (van Leer, 1979).

Upwinding lets a cell lose its own density at its own drift. Here it loses those at its face. The change is a factor on
what upwinding has added to each weight, and is limited so that no weight turns negative.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from gppi_cli.grid.chain.kushner_dupuis import van_albada
from gppi_cli.grid.chain.scheme import Flow, Pair
from gppi_cli.grid.mesh.geometry import DIRECTIONS, Geometry

# It fades below this share of the highest density.
_EMPTY = 1e-12
# The most relative rise of the density over a cell. On even cells the limiter alone keeps it below 1.21.
_MOST_RISE = 1.5
# The same for the drift and the widths together. If the two added up to more than 2, a weight could turn negative.
_MOST_SHIFT = 0.5


def antidiffused_weights(geometry: Geometry, flow: Flow, masses: Any, axes: Sequence[int], xp: Any) -> list[Pair]:
    """Along `axes`, each weight gains its excess times the relative change of density and drift across the cell."""
    weights = list(flow.weights)
    density = masses / geometry.volume
    for axis in axes if flow.excess else ():
        reaches = geometry.reach[axis]
        drifts = flow.drifts[axis]
        inverse_width = geometry.inverse_width[axis]
        per_slope = 1 / ((density + _EMPTY * density.max() + 1e-100) * inverse_width)
        faces = list(zip(DIRECTIONS, reaches, strict=True))
        rises = [way * reach * (xp.roll(density, -way, axis) - density) * per_slope for way, reach in faces]
        rise = xp.clip(van_albada(rises[0], rises[1], xp), -_MOST_RISE, _MOST_RISE)
        # The two cells at a face each have a drift for it, taken at their own centres.
        gaps = [
            xp.where(reach > 0, way * (xp.roll(drifts[way < 0], -way, axis) - drifts[way > 0]), 0.0)
            for way, reach in faces
        ]
        # A cut cell has weights of its own.
        is_whole = xp.minimum(*(part == 1 for part in geometry.apertures[axis])) if geometry.apertures else True
        changed = []
        for i, (way, reach) in enumerate(faces):
            # A weight becomes a rate over the distance to the next centre, and a flux is one over the width.
            stretch = xp.where(reach > 0, 2 * (inverse_width / (reach + 1e-100) - 1), 0.0)
            shift = way * van_albada(gaps[0], gaps[1], xp) / xp.where(drifts[i] == 0, 1.0, drifts[i]) + stretch
            factor = way * rise + xp.clip(xp.nan_to_num(shift), -_MOST_SHIFT, _MOST_SHIFT)
            changed.append(weights[axis][i] + is_whole * factor * flow.excess[axis][i])
        weights[axis] = changed[0], changed[1]
    return weights


def crowd_pace(geometry: Geometry, flow: Flow, shares: Any) -> Any:
    """The cells per unit of time that upwinding moves agents across, weighed by these shares of the crowd."""
    pace = sum(
        2 * (behind + ahead) * inverse
        for (behind, ahead), inverse in zip(flow.excess, geometry.inverse_width, strict=True)
    )
    return jnp.where(shares > 0, shares * pace, 0.0).sum()
