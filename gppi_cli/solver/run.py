"""One run: a spec and a strategy in, the bytes of a result file out."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gppi_cli.engine.interface import Engine
from gppi_cli.engine.job import TRY_GRID, Answer, Fallback, Job, Journal, Progress, Verdict
from gppi_cli.grid.engine import GRID
from gppi_cli.model.family import Family
from gppi_cli.model.margins import open_sides
from gppi_cli.numerics.iteration.refinement import refine
from gppi_cli.numerics.machine import threads_for
from gppi_cli.simulation.audits.audit import Audit, audit
from gppi_cli.solver.bands import carried_on
from gppi_cli.solver.ended import Ended, Prepared
from gppi_cli.solver.equilibria import choose_equilibrium
from gppi_cli.solver.held_out import trial_fit
from gppi_cli.solver.observing import gather, job_for, rows_of
from gppi_cli.solver.plan import GAVE_WAY, Attempt, attempts
from gppi_cli.solver.spec import Spec
from gppi_cli.solver.truth import find_truth
from gppi_cli.store.files import write_whole

_AFTER_AUDIT = "Look there for a narrow feature of a formula, and widen it. A smaller solver.accuracy may resolve it."
_WITH_OPEN_SIDES = "Check that agents can keep their cost finite beyond the open sides."


@dataclass(frozen=True)
class Encoded:
    summary: dict[str, Any]
    content: bytes

    def save(self, out: Path) -> dict[str, Any]:
        """Write the result under `out`, and return the summary with its path."""
        suffix = ".interrupted.h5" if self.summary["status"] == "interrupted" else ".h5"
        path = out / self.summary["name"] / (self.summary["strategy"] + suffix)
        write_whole(path, self.content)
        return self.summary | {"path": str(path)}


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the iterates so far."""

    def __init__(self, outcome: Encoded) -> None:
        self.outcome = outcome


def run(spec: Spec, strategy: str, progress: Progress = lambda line: None) -> Encoded:
    """Make the attempts of the plan in turn, until one has converged."""
    kept: Ended | None = None
    ending = reason = ""
    prepared: dict[str, Prepared] = {}
    for attempt in attempts(spec, strategy):
        if ending and ending not in attempt.after:
            continue
        try:
            explained = _explained(spec, strategy, attempt.engine, reason)
            if (own := attempt.engine.strategy) not in prepared:
                prepared[own] = _reused(spec, own, prepared.values()) or _prepared(spec, progress, own)
            ended = _attempt(explained, attempt.engine, prepared[own], progress)
        except Fallback as fallback:
            ending = GAVE_WAY
            reason = reason or str(fallback)
            continue
        ending = ended.answer.verdict.status
        reason = f"{strategy} ended {ended.answer.verdict.status}"
        kept = ended if kept is None else _reported(kept, ended, attempt)
        if ending == "converged":
            break
    assert kept
    progress("writing the result")
    return Encoded(*kept.encoded())


def _reported(kept: Ended, ended: Ended, attempt: Attempt) -> Ended:
    """Of two attempts in turn. The earlier one does not advise the grid once that has been tried."""
    before, after = kept.answer.verdict, ended.answer.verdict
    is_better = after.status == "under_resolved" and before.status == "not_converged" and kept.strategy == GRID
    if after.status == "converged" or attempt.has_last_word or is_better:
        return ended
    if ended.strategy != GRID or TRY_GRID not in (before.message or ""):
        return kept
    message = f"{(before.message or '').replace(TRY_GRID, '')}The grid was tried too. {after.message}"
    return replace(kept, answer=replace(kept.answer, verdict=replace(before, message=message)))


def _explained(spec: Spec, strategy: str, engine: Engine, reason: str) -> Spec:
    """With the reason why another strategy than the first is used."""
    if engine.strategy == strategy:
        return spec
    if engine.strategy == GRID:
        return replace(spec, grid_reason=reason)
    return replace(spec, warnings=(*spec.warnings, f"the default strategy {reason}, so {engine.strategy} was used"))


def _reused(spec: Spec, strategy: str, earlier: Iterable[Prepared]) -> Prepared | None:
    """One whose trial fit has already given way to the grid. Synthetic data would need the other engine."""
    found = next((one for one in earlier if one.gathered.origin and strategy == GRID), None)
    is_measured = spec.observations.keys() <= spec.measured.keys()
    return replace(found, truth=find_truth(spec, strategy)) if found and is_measured else None


def _prepared(spec: Spec, report: Progress, strategy: str) -> Prepared:
    def progress(line: str) -> None:
        report(f"{strategy}, {line}")

    started = time.perf_counter()
    warnings: list[str] = []
    progress("reference and data")
    truth = find_truth(spec, strategy)
    tables = rows_of(spec, truth, warnings)
    trial = trial_fit(spec, strategy, tables, progress)
    gathered = replace(gather(spec, tables, trial.pilot), origin=trial.origin)
    gathered.findings.warnings[:0] = [*warnings, *trial.warnings]
    return Prepared(truth, gathered, trial.scores, time.perf_counter() - started)


def _attempt(spec: Spec, engine: Engine, prepared: Prepared, report: Progress) -> Ended:
    def progress(line: str) -> None:
        report(f"{engine.strategy}, {line}")

    job = job_for(spec, prepared.gathered, Journal(progress))
    ended = partial(Ended, spec, engine.strategy, job, prepared)
    progress("first iteration")
    try:
        answer = _fitted(engine, job) if job.problem.is_fitted else choose_equilibrium(job, engine.solve)
        if answer.estimate is not None:
            answer = replace(answer, estimate=answer.estimate + spec.inherited_error)
        answer, audited = _audited(answer, job)
    except KeyboardInterrupt:
        if not job.journal.latest:
            raise
        answer = Answer(job.journal.latest, Verdict("interrupted", "It was interrupted."))
        raise Interrupted(Encoded(*ended(answer).encoded())) from None
    if spec.input_changes and not spec.problem.is_fitted and answer.verdict.status == "converged":
        progress("carrying the uncertainty on")
        answer = replace(answer, uncertainty=carried_on(answer.solution, spec.document, spec.input_changes.values()))
    return ended(answer, audited)


def _fitted(engine: Engine, job: Job) -> Answer:
    """Again with larger bases of the unknown functions, for as long as the fit asks for them."""

    def solve(family: Family, _: Answer) -> Answer:
        return engine.fit(replace(job, problem=family.centre, family=family))

    answer, lacked = refine(engine.fit(job), lambda last: (None if last.failure else last.finer, None), solve)
    warning = f"the basis of an unknown function may be too small for the data, as it lacked {lacked}"
    return answer.with_warning(warning) if lacked else answer


def _audited(answer: Answer, job: Job) -> tuple[Answer, Audit]:
    """An answer that is not trusted anyway needs no audit."""
    if answer.verdict.status != "converged":
        return answer, Audit()
    job.journal.progress("auditing the result by simulated agents")
    with threads_for(0):
        found = audit(answer.solution, answer.estimate or 0.0, job.settings.seed)
    if fault := found.fault:
        remedies = [_AFTER_AUDIT, _WITH_OPEN_SIDES] if open_sides(job.problem) else [_AFTER_AUDIT]
        answer = replace(answer, verdict=Verdict.unresolved(f"it fails its audit: {fault}", *remedies))
    return answer, found
