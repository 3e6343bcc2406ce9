"""A trial fit to half of the agents or tracks. The other half scores its map, and its motion pilots the run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.engine.job import Answer, Fallback, Journal, Origin, Progress
from gppi_cli.errors import InputError
from gppi_cli.inference.diagnostics.scores import Scores, scores
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.agents import Positions
from gppi_cli.observations.motion import Motion
from gppi_cli.observations.pilot import Pilot
from gppi_cli.simulation.motion import motion_at
from gppi_cli.solver.observing import Gathered, gather, job_for
from gppi_cli.solver.plan import attempts
from gppi_cli.solver.spec import Spec

# Each half needs this many rows.
_ENOUGH_ROWS = 10
# The trial is fitted again with its own motion as the pilot, so often at most, while that moves the viscosity that
# the steps show by more than this share.
_REFITS = 3
_UNMOVED = 0.15


@dataclass(frozen=True)
class HeldOut:
    """Either is None where there is nothing to hold out, or no fit to the rest, which the `warnings` then say."""

    pilot: Pilot | None = None
    scores: Scores | None = None
    warnings: tuple[str, ...] = ()
    origin: Origin | None = None


def trial_fit(spec: Spec, strategy: str, tables: Mapping[str, Measured], progress: Progress) -> HeldOut:
    """It raises no fault of the data, since the run itself will name that."""
    entries = {name: entry for name, entry in spec.observations.items() if isinstance(entry, Positions)}
    halves = {name: entry.halves(tables[name]) for name, entry in entries.items()}
    if not halves or min(len(half) for pair in halves.values() for half in pair) < _ENOUGH_ROWS:
        return HeldOut()
    kept = {**tables, **{name: first for name, (first, _) in halves.items()}}
    try:
        answer = _with_pilot(partial(gather, spec, kept), partial(_solved, spec, strategy, progress))
    except InputError:
        answer = None
    if answer is None:
        warning = "a trial fit to half of the rows failed, so there is no held-out score"
        if "tracks" in entries:
            warning += ", and long steps are not corrected for the drift"
        return HeldOut(warnings=(warning,))
    found = HeldOut(_pilot_of(answer.solution), origin=answer.origin)
    if not spec.problem.game:
        return found
    name = max(halves, key=lambda name: len(tables[name]))
    return replace(found, scores=scores(answer.solution, *halves[name], entries[name].seen))


def _with_pilot(
    gathered_with: Callable[[Pilot | None], Gathered], solved: Callable[[Gathered], Answer | None]
) -> Answer | None:
    """A fixed-point iteration: the drift of each fit corrects the long steps of the tracks for the next."""
    gathered = gathered_with(None)
    answer = solved(gathered)
    if answer is None:
        return None
    # A drift that is relative to the viscosity, as in a crowd at rest, has its shape right whatever that came out as.
    drift = gathered.data.get("tracks")
    if not isinstance(drift, Motion) or drift.relative_to is not None:
        return answer
    for _ in range(_REFITS):
        if answer.origin and answer.origin.has_stalled:  # the pilot is not what keeps it from the data
            break
        before = gathered.findings.viscosity
        gathered = gathered_with(_pilot_of(answer.solution))
        after = gathered.findings.viscosity
        if before is None or after is None or np.abs(np.log(after / before)).max() < _UNMOVED:
            break
        answer = solved(replace(gathered, origin=answer.origin)) or answer
    return answer


def _solved(spec: Spec, strategy: str, progress: Progress, gathered: Gathered) -> Answer | None:
    """By the first attempt of the plan whose iteration ends. A score needs no more accuracy than that."""
    journal = partial(Journal, lambda line: progress(f"fit to half of the rows, {line}"))
    for attempt in attempts(spec, strategy):
        try:
            answer = attempt.engine.fit(replace(job_for(spec, gathered, journal()), is_trial=True))
        except Fallback:
            continue
        if answer.verdict.status != "not_converged":
            return answer
    return None


def _pilot_of(solution: Solution) -> Pilot:
    def motion(points: Array) -> tuple[Array, Array]:
        found = motion_at(solution, np.zeros(len(points), dtype=int), points)
        return found.drift, found.viscosity

    return Pilot(solution.problem, motion)
