"""Tables of the density: counts and shares in its place, and whether it has the mass that the model has."""

from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.data import places
from gppi_cli.data.measured import Measured
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array

# A mass is wrong if it is off by this share, plus this many standard errors of its estimate.
_MASS_SLACK, _STANDARD_ERRORS = 0.02, 5.0
# Fewer points than this may have missed the crowd altogether, so that too little mass means nothing.
_ENOUGH_POINTS = 20
# Shares add up to 1, and boxes to the domain, within this much for rounding.
_ROUNDING = 0.02
# Values are taken for shares or counts only if, as a density, their mass is off by this factor.
_MISTAKEN = 1.5


@dataclass(frozen=True)
class Mass:
    """What a table's densities integrate to at one time. If not `is_whole`, more may lie where it has no rows."""

    value: float
    error: float
    is_whole: bool

    def contradicts(self, mass: float | None) -> bool:
        if mass is None:
            return False
        slack = _MASS_SLACK * mass + _STANDARD_ERRORS * self.error
        return self.value > mass + slack or (self.is_whole and self.value < mass - slack)


def snapshots(problem: Problem, data: Measured) -> Array:
    """For each row, the number of its time."""
    return np.unique(data.points[:, 0], return_inverse=True)[1] if problem.timed else np.zeros(len(data), dtype=int)


def volumes(problem: Problem, data: Measured) -> Array:
    return data.widths[:, problem.timed :].prod(axis=1)


def mass_of(problem: Problem, data: Measured) -> Mass:
    """Exactly, if the boxes fill the domain. Otherwise each place takes the value of its nearest row."""
    assert data.values is not None
    if data.widths.any():
        times, sizes = snapshots(problem, data), volumes(problem, data)
        if np.allclose(np.bincount(times, sizes), problem.volume, rtol=_ROUNDING):
            masses = np.bincount(times, sizes * data.values) * problem.volume / np.bincount(times, sizes)
            noise = 0.0 if data.std is None else float(np.linalg.norm(sizes * data.std)) / len(masses)
            scatter = _scatter(problem, data) * float(np.linalg.norm(sizes)) / len(masses)
            # A histogram has no error in its mass, and its steps are no noise, so only many boxes can show any.
            return Mass(float(masses.mean()), noise or scatter * (len(data) >= _ENOUGH_POINTS), True)
    data = data.only(places.thinned(len(data)))
    assert data.values is not None
    lattice, space = places.probes(problem.axes), slice(problem.timed, None)
    gaps = places.Gaps(problem.space, [(data.points[:, space], data.widths[:, space])])
    distances, nearest = places.tree_of(problem.axes, data.points).query(places.to_unit(problem.axes, lattice))
    is_watched = gaps.depth(lattice[:, space]) < np.exp(-4) if gaps.share else np.isfinite(distances)
    weights = problem.volume * np.bincount(nearest[is_watched], minlength=len(data)) / len(lattice)
    error = _scatter(problem, data) * float(np.linalg.norm(weights))
    return Mass(float(weights @ data.values), error, not gaps.share and len(data) >= _ENOUGH_POINTS)


def _scatter(problem: Problem, data: Measured) -> float:
    """How much neighbouring rows differ. One row alone could be anything."""
    assert data.values is not None
    if len(data) < 2:
        return float(np.abs(data.values[0]))
    rows = places.thinned(len(data))
    beside = places.neighbours(problem.axes, data.points, rows, 1)[:, 0]
    return float(np.sqrt(np.mean((data.values[rows] - data.values[beside]) ** 2) / 2))


def as_density(problem: Problem, table: Table, data: Measured, kind: str, warnings: list[str]) -> Measured:
    """`kind` is the spec's `values`. Counts stay counts, and get their boxes."""
    mass, values = problem.mass, np.asarray(data.values)
    if kind == "density":
        _check_mass(problem, table, data, mass, warnings)
        return data
    if (values < 0).any() or not values.any():
        row = table.rows[np.argmin(values)]
        raise InputError(f"{table.path}: row {row}: {kind} cannot be negative, or all 0 (found {values.min():g})")
    data = _in_boxes(problem, table, data, kind)
    if kind == "counts":
        if values.max() < 1:
            raise InputError(f"{table.path}: its values are below 1, and so no counts; use values: shares")
        if data.std is not None:
            warnings.append(f"{table.path}: the std column is not used, as counts have Poisson errors")
        return replace(data, std=None)
    factors = (mass or 1.0) / volumes(problem, data)
    data = replace(data, values=factors * values, std=None if data.std is None else factors * data.std)
    if (found := mass_of(problem, data)).contradicts(mass) and mass:
        warnings.append(_disagreement(table, f"its shares add up to {found.value / mass:.3g}, not 1"))
    return data


def _in_boxes(problem: Problem, table: Table, data: Measured, kind: str) -> Measured:
    """Points on a lattice are the centres of its boxes."""
    widths = data.widths.copy()
    for i, axis in list(enumerate(problem.axes))[problem.timed :]:
        if not widths[:, i].any():
            widths[:, i] = places.lattice_spacing(data.points[:, i])
        if not widths[:, i].all():
            remedy = f"give the columns {axis.name}_min and {axis.name}_max, or box: {{{axis.name}: WIDTH}}"
            raise InputError(
                f"{table.path}: {kind} need boxes, and row {table.rows[widths[:, i] == 0][0]} has none; {remedy}"
            )
    low, high = (np.array([getattr(axis, end) for axis in problem.axes]) for end in ("low", "high"))
    is_cut = [not axis.periodic for axis in problem.axes]
    ends = [
        np.where(is_cut, np.clip(edge, low, high), edge)
        for edge in (data.points - widths / 2, data.points + widths / 2)
    ]
    return replace(data, points=(ends[0] + ends[1]) / 2, widths=ends[1] - ends[0])


def _check_mass(problem: Problem, table: Table, data: Measured, mass: float | None, warnings: list[str]) -> None:
    assert data.values is not None
    if mass is None:
        return
    found = mass_of(problem, data)
    fault = f"its values integrate to {'about' if found.is_whole else 'at least'} {found.value:.3g}"
    fault += f", but the model's mass is {mass:.3g}"
    if not mass / _MISTAKEN < found.value < mass * _MISTAKEN and len(data) > 1 and (data.values >= 0).all():
        totals = np.bincount(snapshots(problem, data), data.values)
        if np.allclose(totals, 1, atol=_ROUNDING):
            raise InputError(f"{table.path}: {fault}. They add up to 1, so they are shares; set values: shares")
        if found.value > mass and (data.values == np.round(data.values)).all() and found.contradicts(mass):
            raise InputError(f"{table.path}: {fault}. They are whole numbers; if they are counts, set values: counts")
    if found.contradicts(mass):
        warnings.append(_disagreement(table, fault))


def _disagreement(table: Table, fault: str) -> str:
    return (
        f"the model and the data disagree: in {table.path}, {fault}. Only their shape is fitted; check their units "
        "(scale converts them) and the domain"
    )
