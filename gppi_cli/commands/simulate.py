"""`gppi simulate`."""

import csv
import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from gppi_cli.commands.terminal import say
from gppi_cli.errors import InputError
from gppi_cli.limits import HEAVY, require_room

# The most agents, which bounds the memory.
_MAX_AGENTS = 10**7
# The digits of a coordinate in the table.
_DIGITS = 9
# The steps may pass the horizon by this share of it, which is the rounding of their sum.
_ROUNDING = 1e-9


def simulate(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    agents: Annotated[int, typer.Option(min=1, max=_MAX_AGENTS, help="How many agents.")] = 100,
    steps: Annotated[int, typer.Option(min=0, help="Steps of each track; 0 gives only the start.")] = 100,
    dt: Annotated[float | None, typer.Option(help="The time between rows; by default the horizon / steps.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the start and the noise.")] = 0,
) -> None:
    """Print CSV: the tracks of agents who follow the stored policy."""
    from gppi_cli.simulation.crowd import Crowd
    from gppi_cli.store.result import read

    require_room(HEAVY)
    stored = read(result)
    problem = stored.problem
    horizon = stored.axes[0].high if stored.problem.timed else math.inf
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"--dt {dt}: must be a positive time")
    if dt and steps * dt > horizon * (1 + _ROUNDING):
        raise InputError(
            f"--steps {steps} of --dt {dt:g} run past the horizon {horizon:g}; lower one, or leave --dt out"
        )
    if stored.summary["status"] != "converged":
        say(f"warning: {result} is marked {stored.summary['status']}")
    crowd = Crowd(stored.solution, agents, seed)
    interval = dt or (horizon / max(steps, 1) if problem.timed else crowd.natural_interval())
    names = [population.name for population in problem.populations]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    header = ["id", "t", *(axis.name for axis in problem.space)]
    writer.writerow([*header, "population"] if names[0] else header)
    for shot in crowd.snapshots(steps, interval):
        columns = [shot.ids.tolist(), [f"{shot.time:.12g}"] * len(shot.ids)]
        columns += [[f"{value:.{_DIGITS}g}" for value in part] for part in shot.points.T.tolist()]
        if names[0]:
            columns.append([names[index] for index in shot.populations])
        writer.writerows(zip(*columns, strict=True))
