"""The observations of a run, each with its likelihood, and what they show before any fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gppi_cli.data import densities
from gppi_cli.data.measured import Measured
from gppi_cli.data.movement import movement_warnings
from gppi_cli.data.observed import Observed, counted, observe_values
from gppi_cli.data.sightings import observe_agents, only_seen
from gppi_cli.data.tracks import observe_tracks, steps_of
from gppi_cli.model.family import Family
from gppi_cli.solver import synthetic
from gppi_cli.solver.spec import Spec
from gppi_cli.solver.start import fitted_start
from gppi_cli.solver.truth import Truth
from gppi_cli.spec.observations import sources
from gppi_cli.spec.schema import ValuesSection
from gppi_cli.spec.statement import problem_with

# Rows within this share of the horizon are at the start, and it takes this many of them to say what it is.
_AT_START, _ENOUGH_ROWS = 1e-6, 2


@dataclass(frozen=True)
class Gathered:
    data: dict[str, Observed]
    family: Family
    warnings: list[str]


def gather(spec: Spec, truth: Truth | None) -> Gathered:
    """Measured ones are as they were read, and synthetic ones are drawn from the reference."""
    problem, warnings = spec.problem, list[str]()
    data, first = dict[str, Observed](), dict[str, Observed]()
    for name in sources(spec.settings):
        rows = spec.measured[name] if name in spec.measured else synthetic.drawn(spec, name, truth)
        rows = _outside_obstacles(spec, name, rows, warnings)
        if rows.ids is not None:
            warnings += movement_warnings(problem, name, steps_of(problem, rows))
        if (is_first := _starting_rows(spec, name, rows)).sum() >= _ENOUGH_ROWS:
            kind = "agents" if name == "tracks" else name
            first[name] = _observed(spec, name, kind, replace(rows.only(is_first), ids=None), [])[name]
            warnings.append(
                f"{name}: the spec gives no initial_density, so the game starts from the {is_first.sum():,} rows at "
                "t = 0; the band includes their uncertainty"
            )
            rows = rows if name == "tracks" else rows.only(~is_first)
        if len(rows):
            data |= _observed(spec, name, name, rows, warnings)
    if first and not data:
        raise spec.document.error(("observations",), "all rows are at t = 0, where the cost has had no effect yet")
    start = fitted_start(problem, spec.settings, first) if first else None
    return Gathered(data, Family(problem, start, partial(problem_with, spec.document)), warnings)


def _outside_obstacles(spec: Spec, name: str, rows: Measured, warnings: list[str]) -> Measured:
    """A box may reach out of one, and stays."""
    problem, space = spec.problem, slice(-len(spec.problem.space), None)
    if not all(one.obstacle for one in problem.populations):
        return rows
    blocked = [one.blocks(problem.space, rows.points[:, space]) for one in problem.populations]
    is_inside = np.all(blocked, axis=0) & ~rows.widths[:, space].any(axis=1)
    if is_inside.all():
        raise spec.document.error(("observations", name), "every row lies in the obstacle; check the units")
    if is_inside.any() and rows.rows is not None:
        first = rows.rows[is_inside][0]
        warnings.append(f"{name}: {is_inside.sum():,} row(s) lie in the obstacle and are left out, first row {first}")
    return rows.only(~is_inside)


def _starting_rows(spec: Spec, name: str, rows: Measured) -> np.ndarray:
    """Those of a file that show the density at t = 0, in a game whose spec leaves that open."""
    problem = spec.problem
    is_open = problem.timed and problem.game and not problem.populations[0].name
    is_open = is_open and spec.settings.problem.initial_density is None
    if not is_open or name not in spec.measured or name in ("u", "V"):
        return np.zeros(len(rows), dtype=bool)
    return rows.points[:, 0] + rows.widths[:, 0] / 2 <= _AT_START * problem.axes[0].length


def _observed(spec: Spec, name: str, kind: str, rows: Measured, warnings: list[str]) -> dict[str, Observed]:
    """The rows of the entry `name`, taken as data of `kind`."""
    problem, source, seen = spec.problem, sources(spec.settings)[name], spec.recipes[name].seen
    if kind == "tracks":
        return observe_tracks(
            problem, steps_of(problem, only_seen(problem, rows, seen, name, warnings)), seen, warnings
        )
    if not isinstance(source, ValuesSection):
        return {name: observe_agents(problem, rows, seen, warnings)}
    if source.values == "counts":
        return {name: counted(problem, rows, densities.snapshots(problem, rows), densities.volumes(problem, rows))}
    mass = problem.mass
    found = densities.mass_of(problem, spec.measured[name]) if name == "m" and name in spec.measured else None
    if not (found and mass and found.contradicts(mass)):
        return {name: observe_values(problem, name, rows, source, is_relative=False)}
    factor = mass / found.value if found.value > 0 else 1.0
    rows = replace(rows, values=factor * np.asarray(rows.values), std=None if rows.std is None else factor * rows.std)
    if isinstance(source.noise, float):
        source = source.model_copy(update={"noise": factor * source.noise})
    return {name: observe_values(problem, name, rows, source, is_relative=True)}
