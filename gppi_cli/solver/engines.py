"""Which engine can solve which problem. Nothing here loads JAX."""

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
    """Data that say nothing of a field's own values, which are all that a splitting can be conditioned on."""
    for name, source in sources(statement.settings).items():
        if name == "tracks" or statement.recipes[name].seen or getattr(source, "values", None) == "counts":
            return name if name == "tracks" else "seen" if statement.recipes[name].seen else "values: counts"
        if name == "agents" and statement.problem.groups[0].mass is None:
            return "agents where exits or inflow change the mass"
    return None


def leaves_choice(statement: Statement) -> bool:
    """Whether the grid engine may take over: a forward spec that names no strategy and tunes nothing of the GP's."""
    settings = statement.settings
    tuned = settings.solver.model_dump(exclude_defaults=True).keys() - {"accuracy", "initial", "equilibrium"}
    return not (
        statement.problem.inverse
        or tuned
        or settings.collocation.interior
        or any(prior for _, prior in settings.priors)
    )


def choose_strategies(statement: Statement) -> tuple[tuple[str, ...], str | None]:
    """The strategies to run, and why the grid is among them if the spec did not ask for it."""
    problem, named, error = statement.problem, statement.settings.solver.strategy, statement.document.error
    key, rough = ("solver", "strategy"), beyond_gp(problem)
    if problem.inverse and rough:
        raise error(
            ("problem", "cost"), f"cannot be recovered in a problem with {rough}, as only strategy grid solves those"
        )
    if named is None:
        rough = rough or (_jumping_control(problem) if leaves_choice(statement) else None)
        reason = f"it has {rough}, which a smooth basis cannot hold" if rough else None
        return (GRID if rough else "joint" if problem.inverse else "gppi-as",), reason
    names = tuple(dict.fromkeys([named] if isinstance(named, str) else named))
    for name in names:
        if rough and name != GRID:
            raise error(key, f"{name} cannot solve a problem with {rough}; use strategy: {GRID}, or name none")
        if problem.inverse and name == GRID:
            raise error(key, f"{GRID} cannot recover an unknown cost; use strategy: joint")
        if name != "joint" and (word := _only_for_joint(statement)):
            raise error(key, f"{name} cannot use {word}; use strategy: joint")
        if problem.inverse and name != "joint" and not {"u", "V"} & sources(statement.settings).keys():
            raise error(
                key,
                f"{name} cannot identify V from the density alone, because its splitting never lets the "
                "density data correct V; use strategy: joint, or add observations of V",
            )
    return names, None
