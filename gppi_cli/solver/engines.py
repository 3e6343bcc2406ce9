"""Which engine can solve which problem. Nothing here loads JAX."""

from collections.abc import Sequence

import numpy as np

from gppi_cli.model.domain import mesh
from gppi_cli.model.problem import Problem
from gppi_cli.spec.observations import sources
from gppi_cli.spec.statement import Statement

GRID = "grid"
# The viscosity is looked at on a lattice of about this many points, and has vanished below this share of its peak.
_POINTS = 70_000
_VANISHED = 1e-12


def beyond_gp(problem: Problem) -> str | None:
    """What the problem has that no smooth basis can hold, if anything."""
    for population in problem.populations:
        if population.obstacle:
            return "an obstacle"
        if population.stopping_cost:
            return "a stopping cost"
    if any(side.boundary.where for side in problem.sides):
        return "a door"
    if any(side.boundary.confines for side in problem.sides):
        return "a constrained end"
    count = 2 * round(_POINTS ** (1 / len(problem.axes)) / 2) + 1
    viscosity = problem.typical_viscosity(mesh([np.linspace(axis.low, axis.high, count) for axis in problem.axes]))
    # A viscosity of time alone has been allowed to come as near 0 as it likes.
    floors = [
        0.0 if one.has_plain_noise else _VANISHED * own.max()
        for one, own in zip(problem.populations, viscosity, strict=True)
    ]
    return "a viscosity that is 0" if (viscosity.min(axis=(1, 2)) <= floors).any() else None


def _jumping_control(problem: Problem) -> str | None:
    names = [one.controls.names[i] for one in problem.populations if one.controls.named for i in one.jumping]
    return f"a control, {names[0]}, that jumps between the ends of its interval" if names else None


def _only_for_joint(statement: Statement) -> str | None:
    """What a splitting cannot do: all that it can be conditioned on are a field's own values."""
    if statement.problem.estimated:
        return "estimate parameters"
    for name, source in sources(statement.settings).items():
        if name == "tracks" or statement.recipes[name].seen or getattr(source, "values", None) == "counts":
            return "use " + (name if name == "tracks" else "seen" if statement.recipes[name].seen else "values: counts")
        if name == "agents" and statement.problem.mass is None:
            return "use agents where exits or inflow change the mass"
    return None


def _only_for_grid(problem: Problem) -> str | None:
    """What no strategy of the GP engine can solve or fit."""
    if problem.is_fitted and (problem.markets or problem.populations[0].name):
        return beyond_gp(problem) or f"data together with {'clears' if problem.markets else 'populations'}"
    return beyond_gp(problem)


def leaves_choice(statement: Statement) -> bool:
    """Whether the grid engine may take over: the spec names no strategy, and tunes nothing of the GP's."""
    settings, problem = statement.settings, statement.problem
    tuned = settings.solver.model_dump(exclude_defaults=True).keys() - {"accuracy", "initial", "equilibrium"}
    has_priors = any(prior for name, prior in settings.priors if name != "V")
    return not (tuned or has_priors or settings.collocation.interior or (problem.inverse and problem.cost_is_timed))


def choose_strategies(statement: Statement) -> tuple[tuple[str, ...], str | None]:
    """The strategies to run, and why the grid is among them if the spec did not ask for it."""
    problem, named, error = statement.problem, statement.settings.solver.strategy, statement.document.error
    key, rough = ("solver", "strategy"), _only_for_grid(problem)
    if named is None:
        rough = rough or (_jumping_control(problem) if leaves_choice(statement) and not problem.is_fitted else None)
    wanted: str | Sequence[str] = named or _default(problem, rough)
    names = tuple(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    for name in names:
        if rough and name != GRID:
            raise error(key, f"{name} cannot solve a problem with {rough}; use strategy: {GRID}, or name none")
        if name == GRID and problem.inverse and problem.cost_is_timed:
            raise error(
                ("problem", "cost"), f"strategy {GRID} recovers only a cost that does not change; write unknown"
            )
        if name in ("joint", GRID):
            continue
        if fault := _only_for_joint(statement):
            raise error(key, f"{name} cannot {fault}; use strategy: joint")
        if problem.inverse and not {"u", "V"} & sources(statement.settings).keys():
            raise error(
                key,
                f"{name} cannot identify V from the density alone, because its splitting never lets the "
                "density data correct V; use strategy: joint, or add observations of V",
            )
    return names, f"it has {rough}, which the GP engine cannot hold" if rough and named is None else None


def _default(problem: Problem, rough: str | None) -> str:
    return GRID if rough else "joint" if problem.is_fitted else "gppi-as"
