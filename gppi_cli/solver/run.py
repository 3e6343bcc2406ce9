"""One run: a spec and a strategy in, the bytes of a result file out."""

import json
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from gppi_cli import __version__
from gppi_cli.gp.cost_prior import is_gauged
from gppi_cli.inference import checks
from gppi_cli.reference.classic import is_classic
from gppi_cli.solver.answer import Answer, Job, Journal, Progress, Verdict
from gppi_cli.solver.bands import carried_on
from gppi_cli.solver.engines import GRID, leaves_choice
from gppi_cli.solver.equilibria import choose_equilibrium
from gppi_cli.solver.fingerprint import fingerprint
from gppi_cli.solver.foresight import Foresight, Hopeless, refuse_empty_regions
from gppi_cli.solver.gp_engine import solve_with_gp
from gppi_cli.solver.grid_engine import solve_with_grid
from gppi_cli.solver.grid_fit import fit_with_grid
from gppi_cli.solver.log_engine import can_fit_logs, solve_with_logs, wants_logs
from gppi_cli.solver.machine import threads_for
from gppi_cli.solver.margins import edge_warnings
from gppi_cli.solver.observing import gather
from gppi_cli.solver.record import Record
from gppi_cli.solver.spec import Spec
from gppi_cli.solver.summary import hyperparameters, json_safe, normalisation, of_agents
from gppi_cli.solver.truth import Truth, find_truth
from gppi_cli.spec.statement import problem_with
from gppi_cli.store.container import encode
from gppi_cli.store.files import write_whole
from gppi_cli.store.result import FORMAT_VERSION

# A reference that is less accurate than this limits the errors that a run reports.
_GOOD_REFERENCE = 1e-4


@dataclass(frozen=True)
class Outcome:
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

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


def run(spec: Spec, strategy: str, progress: Progress = lambda line: None) -> Outcome:
    """Solve with `strategy`. Where that is only the default and does not succeed, others get a turn.

    `joint` does for a game of the paper's kind: between wells that an all but empty region separates, the
    Fokker-Planck equation alone cannot say how the mass is shared, which every splitting asks of it. Then the grid
    engine does, and it takes over at once if the first levels show that no smooth basis will do.
    """
    problem, is_default = spec.problem, spec.settings.solver.strategy is None and strategy != GRID
    may_give_up = is_default and leaves_choice(spec)
    try:
        outcome = _run(spec, strategy, progress, may_give_up)
    except Hopeless as reason:
        return _run(replace(spec, grid_reason=str(reason)), GRID, progress)
    status = outcome.summary["status"]
    if status == "converged" or not is_default:
        return outcome
    is_papers = problem.game and is_classic(problem) and not problem.is_fitted
    if is_papers and (status == "not_converged" or not problem.timed):
        note = f"the default strategy {strategy} ended {status}, so joint was used"
        with suppress(Hopeless):
            second = _run(replace(spec, warnings=(*spec.warnings, note)), "joint", progress, may_give_up)
            if second.summary["status"] == "converged":
                return second
    if may_give_up:
        last = _run(replace(spec, grid_reason=f"{strategy} ended {status}"), GRID, progress)
        return last if last.summary["status"] == "converged" or not is_classic(problem) else outcome
    return outcome


def _run(spec: Spec, strategy: str, report: Progress, may_give_up: bool = False) -> Outcome:
    def progress(line: str) -> None:
        report(f"{strategy}, {line}")

    started = time.perf_counter()
    progress("reference and data")
    truth = find_truth(spec, strategy)
    gathered = gather(spec, truth)
    spec, family = replace(spec, warnings=(*spec.warnings, *gathered.warnings)), gathered.family
    reference_seconds = time.perf_counter() - started
    progress("first iteration")
    settings = spec.settings.model_copy(update={"reference": False})
    rebuild = partial(problem_with, spec.document)
    job = Job(family.centre, settings, strategy, gathered.data, spec.initial, Journal(progress), rebuild, family)
    try:
        answer = choose_equilibrium(job, partial(_solve, may_give_up=may_give_up))
    except KeyboardInterrupt:
        if not job.journal.latest:
            raise
        answer = Answer(job.journal.latest, Verdict("interrupted", "It was interrupted."))
        raise Interrupted(_outcome(spec, job, answer, truth, reference_seconds)) from None
    if spec.doubts and not spec.problem.is_fitted and answer.verdict.status == "converged":
        progress("carrying the uncertainty on")
        answer = replace(answer, uncertainty=carried_on(answer.solution, spec.document, spec.doubts.values()))
    progress("writing the result")
    return _outcome(spec, job, answer, truth, reference_seconds)


def _solve(job: Job, may_give_up: bool) -> Answer:
    """The GP engine is patient with the paper's problems and with fits, unless log m can be fitted."""
    problem = job.problem
    if job.strategy == GRID:
        return fit_with_grid(job) if problem.is_fitted else solve_with_grid(job)
    if not can_fit_logs(job):
        if may_give_up:
            refuse_empty_regions(problem, job.data)
        return solve_with_gp(job, Foresight(is_classic(problem) or problem.is_fitted) if may_give_up else None)
    if not wants_logs(job):
        with suppress(Hopeless):
            answer = solve_with_gp(job, Foresight(is_patient=False))
            if answer.verdict.status == "converged":
                return answer
        job.journal.history = []
    return solve_with_logs(job)


def _outcome(spec: Spec, job: Job, answer: Answer, truth: Truth | None, reference_seconds: float) -> Outcome:
    with threads_for(0), np.errstate(all="ignore"):
        gauged = spec.problem.inverse and is_gauged(spec.problem, job.data)
        record = Record(answer.solution, truth, gauged)
        record.add_history(job.journal.history)
        record.add_points(answer.collocation, job.data, answer.residuals)
        record.add_uncertainty(answer.uncertainty)
        record.add_tables(spec.document.tables)
        summary = _summary(spec, job, answer, record, truth)
    summary["normalisation"] = normalisation(spec.problem.cost_is_timed) if gauged else None
    summary["seconds"] = {
        "reference": reference_seconds,
        "compile": job.journal.compile_seconds,
        "solve": job.journal.seconds,
    }
    root, strategy = record.root, job.strategy
    attributes = {"format_version": FORMAT_VERSION, "spec": spec.resolved(strategy), "summary": json.dumps(summary)}
    attributes |= {name: v for name, v in summary.items() if isinstance(v, str | int | float) and name != "lambda_std"}
    attributes |= {"kind": spec.problem.kind, "fingerprint": fingerprint(spec, strategy), "gppi_version": __version__}
    attributes |= {f"{package}_version": version(package) for package in ("jax", "numpy", "scipy", "h5py")}
    root.attributes = {name: value for name, value in attributes.items() if name != "lambda"}
    if truth:
        root.group("reference").attributes |= {"accuracy": truth.accuracy, "solver": truth.solver or "none"}
    if summary["hyperparameters"]:
        root.group("model").attributes["hyperparameters"] = json.dumps(summary["hyperparameters"])
    return Outcome(summary, encode(root))


def _summary(spec: Spec, job: Job, answer: Answer, record: Record, truth: Truth | None) -> dict[str, Any]:
    solution, arrays = answer.solution, record.root.arrays
    warnings = [*spec.warnings, *checks.data_warnings(answer.residuals, job.strategy), *answer.warnings]
    warnings += answer.uncertainty.warnings
    if spec.problem.inverse and answer.residuals:
        watched = arrays["m" if spec.problem.game else "u"]
        warnings += checks.cost_warnings(solution.problem, job.data, arrays["V"], arrays.get("V_std"), watched)
    warnings += edge_warnings(solution) + _reference_warnings(truth)
    summary = {
        "name": spec.name,
        "strategy": job.strategy,
        "engine_choice": spec.grid_reason and f"the grid engine was chosen, because {spec.grid_reason}",
        "status": answer.verdict.status,
        "message": answer.verdict.message,
        "iterations": len(job.journal.history),
        **of_agents(solution),
        "parameters": {
            name: {"value": value, "std": answer.uncertainty.stds.get(name)} for name, value in solution.problem.tuned
        },
        "correlations": answer.uncertainty.correlations or None,
        "lambda_std": float(arrays["lambda_std"].flat[0]) if "lambda_std" in arrays else None,
        "errors": record.errors(),
        "reference_solver": truth.solver if truth else None,
        "residual": answer.residual,
        "error_estimate": answer.estimate,
        "mass": answer.mass,
        "mass_error": answer.mass_error,
        "mass_on_limits": answer.mass_on_limits,
        "min_m": answer.least_density,
        "basis_size": answer.size,
        "misfit": {name: one.misfit for name, one in answer.residuals.items() if one.misfit is not None},
        "outliers": {name: checks.outlying_rows(one) for name, one in answer.residuals.items() if one.left_out},
        "hyperparameters": hyperparameters(answer.tuning, job.data, spec.problem.inverse) if answer.tuning else None,
        "warnings": warnings,
    }
    return dict(json_safe(summary))


def _reference_warnings(truth: Truth | None) -> list[str]:
    if truth is None or truth.accuracy <= _GOOD_REFERENCE:
        return []
    if truth.solver is None:
        return ["no independent solver covers this problem, so that it has no reference; give closed forms, if any"]
    reached = "failed" if math.isinf(truth.accuracy) else f"is only good to about {truth.accuracy:.0e}"
    return [
        f"the reference solver ({truth.solver}) {reached} on this problem, which limits the errors and synthetic data"
    ]
