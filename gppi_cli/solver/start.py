"""The initial density of a game, from the rows that were observed at t = 0."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.inference.log_density import LogDensity
from gppi_cli.model.boundaries import Reflecting
from gppi_cli.model.controls import Control, Controls
from gppi_cli.model.domain import Array
from gppi_cli.model.family import Family, Start
from gppi_cli.model.formula import ZERO, Formula
from gppi_cli.model.problem import Problem
from gppi_cli.model.tabulated import Tabulated, nodes_of
from gppi_cli.solver import machine
from gppi_cli.solver.log_engine import fit_logs
from gppi_cli.spec.schema import Settings

# The start is uncertain in as many directions as hold this share of its variance, up to a number by dimension. The
# others are fine, and diffusion soon forgets them.
_HELD, _MOST_DIRECTIONS = 0.99, {1: 16, 2: 32, 3: 32}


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
        values = np.exp(moved.tables.on(moved.coefficients, nodes_of(problem.space)) + moved.mean_log)
        return Tabulated(problem.space, values).formula("that of the rows at t = 0")

    return Start(directions.shape[1], density)
