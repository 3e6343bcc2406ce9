"""Longitudes and latitudes that are taken for distances."""

import math
from typing import Any

from gppi_cli.data.columns import are_degrees
from gppi_cli.data.measured import Measured
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.observation import Observation

# Nearer the equator than where a degree of longitude has this share of its length, it hardly matters.
_SHORTENED = 0.95
# Steps give degrees away if they are longer eastward by at least the first figure, which chance does
# not do, and by what the latitude implies within the second.
_STRETCHED, _WITHIN = 1.1, 1.15


def degrees_warnings(entry: Observation[Any], rows: Measured, factors: Array | None = None) -> list[str]:
    """By the names of the columns; or by the `factors` on the spec's viscosity that steps show along each axis."""
    source, space = entry.source, entry.problem.space
    if source.lonlat or not source.file or len(space) < 2 or source.scale.keys() & {axis.name for axis in space}:
        return []
    names = [str(source.columns.get(axis.name, axis.name)) for axis in space[:2]]
    east, north = (1, 0) if are_degrees(*reversed(names)) else (0, 1)
    longitude, latitude = rows.points[:, entry.problem.timed :].mean(axis=0)[[east, north]]
    share, viscosity = math.cos(math.radians(latitude)), entry.problem.populations[0].viscosity
    if abs(latitude) > 90 or abs(longitude) > 360 or share > _SHORTENED or viscosity[0].tree != viscosity[1].tree:
        return []
    stretch = 1.0 if factors is None else math.sqrt(factors[east] / factors[north])
    if not (
        are_degrees(names[east], names[north]) or (stretch > _STRETCHED and 1 / _WITHIN < stretch * share < _WITHIN)
    ):
        return []
    return [
        f"{entry.name}: {space[east].name} and {space[north].name} seem to be degrees of longitude and latitude, which "
        f"are taken for distances, though a degree east is only {share:.2f} of one north there; project them with "
        f"lonlat: [{longitude:.4g}, {latitude:.4g}], and give the domain in km"
    ]
