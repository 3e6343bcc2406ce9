"""The initial density of a game, from the rows that were observed at t = 0."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp import waves
from gppi_cli.inference.log_density import LogDensity, Tables
from gppi_cli.model.boundaries import Reflecting
from gppi_cli.model.controls import Control, Controls
from gppi_cli.model.domain import Array
from gppi_cli.model.family import Family, Start
from gppi_cli.model.formula import ZERO, Formula
from gppi_cli.model.problem import Problem
from gppi_cli.solver import machine
from gppi_cli.solver.log_engine import fit_logs
from gppi_cli.spec.schema import Settings

# The start is uncertain in as many directions as hold this share of its variance, up to a number by dimension. The
# others are fine, and diffusion soon forgets them.
_HELD, _MOST_DIRECTIONS = 0.99, {1: 16, 2: 32, 3: 32}


@dataclass(frozen=True, eq=False)
class _Exponential:
    """exp of a sum of waves, as an operation in a formula."""

    tables: Tables
    coefficients: Array
    offset: float

    def __call__(self, *coordinates: Any) -> Array:
        tables, parts = self.tables, np.broadcast_arrays(*coordinates)
        total = np.zeros(tables.waves.shape)
        total[tables.waves.index] = self.coefficients
        for i, (axis, count) in enumerate(zip(tables.axes, tables.waves.shape, strict=True)):
            levels, places = np.unique(parts[i], return_inverse=True)
            factor = waves.standing(axis, count, levels)
            if i:
                total = np.einsum("pi,pi...->p...", factor[places.ravel()], total)
            else:
                total = np.tensordot(factor, total, axes=1)[places.ravel()]
        return np.exp(total + self.offset).reshape(parts[0].shape)


def _at_rest(problem: Problem) -> Problem:
    """The plainest stationary game on the same space. Any density is that of some cost in it."""
    (one,), names = problem.populations, [f"q{axis.name}" for axis in problem.space]
    squares = ("/", reduce(lambda total, name: ("+", total, ("^", name, 2.0)), names, ZERO.tree), 2.0)
    one = replace(one, controls=Controls(tuple(map(Control, names)), named=False), hamiltonian=None, cost=None)
    one = replace(one, drift=tuple(Formula(name, name) for name in names), control_cost=Formula("", squares))
    one = replace(one, viscosity=(Formula("1", 1.0),) * len(names), coupling=ZERO, discount=0.0, inflow=None)
    one = replace(one, sides=tuple(replace(side, boundary=Reflecting()) for side in one.sides), terminal_cost=ZERO)
    return Problem("stationary_mfg", problem.space, problem.space, (one,), (), False)


def fitted_start(problem: Problem, settings: Settings, data: Mapping[str, Observed]) -> Start:
    """The posterior of log m under `data`, which are all at t = 0, becomes the prior of the start."""
    still = _at_rest(problem)
    data = {name: replace(one, points=one.points[:, 1:], widths=one.widths[:, 1:]) for name, one in data.items()}
    ending = fit_logs(
        machine.design_of(still, Settings(problem=settings.problem)), Family(still), data, lambda *_: None
    )
    model, root = ending.model, ending.conclusion.root
    changes = model.gains[:, None] * (model.tables.projection @ root)
    effects = (model.tables.on_grid(changes) - model.wave_means @ changes).T * model.density
    variances, turns = np.linalg.eigh(effects * model.tables.grid.shares @ effects.T)
    count = int(np.searchsorted(np.cumsum(variances[::-1]), _HELD * variances.sum())) + 1
    directions = root @ turns[:, ::-1][:, : min(count, _MOST_DIRECTIONS[len(problem.space)])]

    def density(parameters: Array) -> Formula:
        moved: LogDensity = model.moved(model.unknowns + directions @ parameters)
        operation = _Exponential(moved.tables, moved.coefficients, moved.mean_log)
        return Formula("that of the rows at t = 0", (operation, *(axis.name for axis in problem.space)))

    return Start(directions.shape[1], density)
