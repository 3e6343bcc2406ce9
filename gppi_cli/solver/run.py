"""One run: a spec and a strategy in, the bytes of a result file out."""

import json
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from gppi_cli import __version__
from gppi_cli.data.observed import Observed
from gppi_cli.gp.cost_prior import Tuning, is_gauged
from gppi_cli.inference import checks
from gppi_cli.solver import verdict
from gppi_cli.solver.fingerprint import fingerprint
from gppi_cli.solver.gp_engine import Progress, Solver
from gppi_cli.solver.machine import design_of, threads_for
from gppi_cli.solver.record import Record
from gppi_cli.solver.spec import Spec
from gppi_cli.solver.stage import Stage
from gppi_cli.solver.synthetic import gather
from gppi_cli.solver.truth import Truth, find_truth
from gppi_cli.store.container import encode
from gppi_cli.store.files import write_whole
from gppi_cli.store.result import FORMAT_VERSION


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
    """Solve with `strategy`. Where that was only the default for a game and fails, `joint` gets a turn.

    Between wells that an all but empty region separates, the Fokker-Planck equation alone cannot say how the
    mass is shared, which every splitting asks of it.
    """
    outcome = _run(spec, strategy, progress)
    problem, status = spec.problem, outcome.summary["status"]
    hopeful = status == "not_converged" or (status == "under_resolved" and not problem.timed)
    if hopeful and spec.settings.solver.strategy is None and strategy != "joint" and "m" in problem.fields:
        note = f"the default strategy {strategy} ended {status}, so joint was used"
        second = _run(replace(spec, warnings=(*spec.warnings, note)), "joint", progress)
        return second if second.summary["status"] == "converged" else outcome
    return outcome


def _run(spec: Spec, strategy: str, progress: Progress) -> Outcome:
    started = time.perf_counter()
    progress("reference and data")
    truth = find_truth(spec)
    data = gather(spec, truth)
    reference_seconds = time.perf_counter() - started
    progress("first iteration")
    solver = Solver(design_of(spec), data, strategy, spec.initial, progress)
    try:
        stage = solver.run()
    except KeyboardInterrupt:
        if not solver.history:
            raise
        raise Interrupted(_outcome(spec, solver, None, truth, reference_seconds)) from None
    progress("writing the result")
    with threads_for(0), np.errstate(all="ignore"):
        return _outcome(spec, solver, stage, truth, reference_seconds)


def _outcome(spec: Spec, solver: Solver, stage: Stage | None, truth: Truth | None, reference_seconds: float) -> Outcome:
    """`stage` is None for a solve that was interrupted."""
    problem, data, strategy = spec.problem, solver.data, solver.strategy
    fields = stage.fields if stage else solver.history[-1].fields
    gauged = problem.inverse and is_gauged(solver.design, data)
    record = Record(problem, fields, truth, gauged)
    record.add_history(solver.history)
    record.add_points(stage.collocation if stage else {}, data)
    if stage and stage.posterior:
        record.add_variances(stage.posterior.variances())
    ending = verdict.judge(stage, strategy) if stage else verdict.Verdict("interrupted", "It was interrupted.")
    misfits = checks.misfits(fields, data)
    warnings = [*spec.warnings, *checks.misfit_warnings(misfits, strategy)]
    if stage and problem.inverse and not stage.posterior:
        warnings += checks.splitting_warnings(stage.resolution, fields["V"], stage.tuning, data, strategy)
    if truth and truth.accuracy > 1e-4:
        reached = "failed" if math.isinf(truth.accuracy) else f"is only good to about {truth.accuracy:.0e}"
        warnings.append(f"the reference solver {reached} on this problem, which limits the errors and synthetic data")
    arrays, checked = record.root.arrays, stage.assessment if stage else None
    summary = _json_safe(
        {
            "name": spec.name,
            "strategy": strategy,
            "status": ending.status,
            "message": ending.message,
            "iterations": len(solver.history),
            "lambda": float(arrays["lambda"]) if "lambda" in arrays else None,
            "lambda_std": float(arrays["lambda_std"]) if "lambda_std" in arrays else None,
            "errors": record.errors(),
            "residual": checked and checked.residual,
            "error_estimate": stage and stage.estimate,
            "mass": checked and checked.mass,
            "mass_error": checked and checked.mass_drift,
            "min_m": checked and checked.least_density,
            "basis_size": stage and stage.resolution.size,
            "misfit": misfits,
            "hyperparameters": _hyperparameters(stage.tuning, data) if stage and problem.inverse else None,
            "normalisation": _normalisation(problem.cost_is_timed) if gauged else None,
            "warnings": warnings,
            "seconds": {"reference": reference_seconds, "compile": solver.compile_seconds, "solve": solver.seconds},
        }
    )
    attributes = {"format_version": FORMAT_VERSION, "spec": spec.resolved(strategy), "summary": json.dumps(summary)}
    attributes |= {name: value for name, value in summary.items() if isinstance(value, str | int | float)}
    attributes |= {"kind": problem.kind, "fingerprint": fingerprint(spec, strategy), "gppi_version": __version__}
    attributes |= {f"{package}_version": version(package) for package in ("jax", "numpy", "scipy", "h5py")}
    record.root.attributes = {name: value for name, value in attributes.items() if name not in arrays}
    if truth:
        record.root.group("reference").attributes["accuracy"] = truth.accuracy
    if summary["hyperparameters"]:
        record.root.group("model").attributes["hyperparameters"] = json.dumps(summary["hyperparameters"])
    return Outcome(summary, encode(record.root))


def _hyperparameters(tuning: Tuning, data: Mapping[str, Observed]) -> dict[str, Any]:
    noise = {
        name: tuning.noise.get(name, 1.0) * float(np.sqrt(np.mean(observed.std**2))) for name, observed in data.items()
    }
    lengths = {name: scale for name, scale in tuning.scales.items() if name != "t"}
    prior = {"length_scale": lengths, "time_scale": tuning.scales.get("t"), "amplitude": tuning.amplitude}
    return {"V": prior | {"weight": 0.5 / tuning.amplitude**2}, "noise": noise}


def _normalisation(timed: bool) -> str:
    if timed:
        return "these data fix V only up to a function of time; it is normalised to mean 0 over space at each time"
    return "these data fix V only up to a constant; it is normalised to mean 0"


def _json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value
