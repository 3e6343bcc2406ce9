"""The data of a run, each with its likelihood, and the initial density where rows at t = 0 give it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.engine.job import Job, Journal, Origin
from gppi_cli.gp.fits.log_density import LogDensity
from gppi_cli.gp.fits.log_fit import fit_logs
from gppi_cli.model.boundaries import Reflecting
from gppi_cli.model.controls.control import Control, Controls
from gppi_cli.model.family import Family, Start
from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Drift, Noise
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import unobserved
from gppi_cli.observations.findings import Findings
from gppi_cli.observations.observed import Observed
from gppi_cli.observations.pilot import Pilot
from gppi_cli.priors.design import design_of
from gppi_cli.priors.expansion import expansions_of
from gppi_cli.solver.spec import Spec
from gppi_cli.solver.truth import Truth
from gppi_cli.spec.schema import Settings
from gppi_cli.spec.statement import problem_with

# Rows within this share of the horizon are at the start.
_AT_START = 1e-6
# It takes this many of them to say what the start is.
_ENOUGH_ROWS = 2
# The start is uncertain in as many directions as hold this share of its variance, up to a number by dimension. The
# others are fine, and diffusion soon forgets them.
_HELD = 0.99
_MOST_DIRECTIONS = {1: 16, 2: 32, 3: 32}


@dataclass(frozen=True)
class Gathered:
    """The likelihood of each set of data, the problems among which a fit chooses, and where that fit may start."""

    data: dict[str, Observed]
    family: Family
    findings: Findings
    origin: Origin | None = None


def rows_of(spec: Spec, truth: Truth | None, warnings: list[str]) -> dict[str, Measured]:
    """Measured ones are as they were read, and synthetic ones are drawn from the reference."""
    rows = {}
    for name, entry in spec.observations.items():
        assert truth or name in spec.measured
        own = entry.drawn(truth) if truth and name not in spec.measured else spec.measured[name]
        rows[name] = _outside_obstacles(spec, name, own, warnings)
    return rows


def gather(spec: Spec, tables: Mapping[str, Measured], pilot: Pilot | None = None) -> Gathered:
    """`tables` has the rows of each entry."""
    problem = spec.problem
    findings = Findings()
    data: dict[str, Observed] = {}
    first: dict[str, Observed] = {}
    for name, entry in spec.observations.items():
        rows = tables[name]
        may_start = entry.shows_crowd and name in spec.measured
        if may_start and (is_first := _starting_rows(spec, rows)).sum() >= _ENOUGH_ROWS:
            first[name], rows = entry.at_start(rows, is_first)
            findings.warnings.append(
                f"{name}: the spec gives no initial_density, so the game starts from the {is_first.sum():,} rows at "
                "t = 0; the band includes their uncertainty"
            )
        if len(rows):
            data |= entry.likelihood(rows, findings, pilot or Pilot(problem))
    if first and not data:
        raise spec.document.error(("observations",), "all rows are at t = 0, where the cost has had no effect yet")
    start = fitted_start(problem, spec.settings, first) if first else None
    family = Family(problem, start, partial(problem_with, spec.document), expansions_of(problem, data))
    return Gathered(data, family, findings)


def job_for(spec: Spec, gathered: Gathered, journal: Journal) -> Job:
    settings = spec.settings.model_copy(update={"reference": False})
    rebuild = partial(problem_with, spec.document)
    family = gathered.family
    return Job(family.centre, settings, gathered.data, spec.initial, journal, rebuild, family, origin=gathered.origin)


def _outside_obstacles(spec: Spec, name: str, rows: Measured, warnings: list[str]) -> Measured:
    """A box may reach out of one, and stays."""
    problem = spec.problem
    space = slice(-len(spec.problem.space), None)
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


def _starting_rows(spec: Spec, rows: Measured) -> Array:
    """Those that show the density at t = 0, in a game whose spec leaves that open."""
    problem = spec.problem
    is_open = problem.timed and problem.game and not problem.populations[0].name
    is_first = rows.points[:, 0] + rows.widths[:, 0] / 2 <= _AT_START * problem.axes[0].length
    return is_first if is_open and spec.settings.problem.initial_density is None else np.zeros_like(is_first)


def _at_rest(problem: Problem) -> Problem:
    """The plainest stationary game on the same space. Any density is that of some cost in it."""
    (one,) = problem.populations
    names = [f"q{axis.name}" for axis in problem.space]
    squares = ("/", reduce(lambda total, name: ("+", total, ("^", name, 2.0)), names, ZERO.tree), 2.0)
    resting = replace(
        one,
        sides=tuple(replace(side, boundary=Reflecting()) for side in one.sides),
        controls=Controls(tuple(map(Control, names)), named=False),
        terms=(Drift(tuple(Formula(name, name) for name in names)), Noise((Formula("1", 1.0),) * len(names))),
        control_cost=Formula("", squares),
        hamiltonian=None,
        coupling=ZERO,
        cost=None,
        terminal_cost=ZERO,
    )
    return Problem("stationary_mfg", problem.space, problem.space, (resting,), crowd=(), cost_is_timed=False)


def fitted_start(problem: Problem, settings: Settings, data: Mapping[str, Observed]) -> Start:
    """The posterior of log m under `data`, which are all at t = 0, becomes the prior of the start."""
    still = _at_rest(problem)
    data = {name: replace(one, points=one.points[:, 1:], widths=one.widths[:, 1:]) for name, one in data.items()}
    ending = fit_logs(design_of(still, Settings(problem=settings.problem)), Family(still), data, unobserved)
    model, root = ending.model, ending.conclusion.root
    changes = model.gains[:, None] * (model.tables.projection @ root)
    effects = (model.tables.on_grid(changes) - model.wave_means @ changes).T * model.density
    variances, turns = np.linalg.eigh(effects * model.tables.grid.shares @ effects.T)
    count = int(np.searchsorted(np.cumsum(variances[::-1]), _HELD * variances.sum())) + 1
    directions = root @ turns[:, ::-1][:, : min(count, _MOST_DIRECTIONS[len(problem.space)])]

    def density(parameters: Array) -> Formula:
        moved: LogDensity = model.moved(model.unknowns + directions @ parameters)
        values = np.exp(moved.tables.on(moved.coefficients, nodes_of(problem.space)) + moved.mean_log)
        return Tabulated(problem.space, values).formula("that of the rows at t = 0")

    return Start(directions.shape[1], density)
