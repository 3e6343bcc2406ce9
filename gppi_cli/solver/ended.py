"""An attempt that has ended, as the summary and the bytes of a result file."""

import json
import math
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from gppi_cli import __version__
from gppi_cli.engine.edges import edge_warnings
from gppi_cli.engine.job import Answer, Job
from gppi_cli.inference.diagnostics import checks
from gppi_cli.inference.diagnostics.scores import Scores
from gppi_cli.numerics.machine import threads_for
from gppi_cli.priors.cost import is_gauged
from gppi_cli.simulation.audits.audit import Audit
from gppi_cli.solver.observing import Gathered
from gppi_cli.solver.spec import Spec, fingerprint
from gppi_cli.solver.truth import Truth
from gppi_cli.store.container import encode
from gppi_cli.store.fields import parameters_of
from gppi_cli.store.record import Record
from gppi_cli.store.result import FORMAT_VERSION
from gppi_cli.store.summary import hyperparameters, json_safe, normalisation, of_agents

# A reference that is less accurate than this limits the errors that a run reports.
_GOOD_REFERENCE = 1e-4


@dataclass(frozen=True)
class Prepared:
    """What is found before an attempt begins, and the `seconds` that it took."""

    truth: Truth | None
    gathered: Gathered
    held_out: Scores | None
    seconds: float


@dataclass(frozen=True)
class Ended:
    """An attempt with all that went into it, of which a result is made."""

    spec: Spec
    strategy: str
    job: Job
    prepared: Prepared
    answer: Answer
    audit: Audit = field(default_factory=Audit)

    def encoded(self) -> tuple[dict[str, Any], bytes]:
        """The summary, and the content of the result file."""
        spec, job, truth, answer = self.spec, self.job, self.prepared.truth, self.answer
        with threads_for(0), np.errstate(all="ignore"):
            gauged = spec.problem.inverse and is_gauged(spec.problem, job.data)
            record = Record(answer.solution, partial(truth.on, gauged=gauged) if truth else None)
            record.add_history(job.journal.history)
            record.add_points(answer.collocation, job.data, answer.residuals)
            record.add_uncertainty(answer.uncertainty)
            record.add_functions(answer.uncertainty, spec.truth or {})
            record.add_paths(self.prepared.gathered.findings.paths)
            record.add_tables(spec.document.tables)
            summary = self._summary(record)
        summary["normalisation"] = normalisation(spec.problem.cost_is_timed) if gauged else None
        summary["seconds"] = {
            "reference": self.prepared.seconds,
            "compile": job.journal.compile_seconds,
            "solve": job.journal.seconds,
        }
        root = record.root
        root.attributes = self._attributes(summary)
        if truth:
            root.group("reference").attributes |= {"accuracy": truth.accuracy, "solver": truth.solver or "none"}
        projected = [name for one in spec.observations.values() for name in one.degrees if name not in one.scales]
        if units := dict.fromkeys(projected, "km"):
            root.group("model").attributes["units"] = json.dumps(units)
        if summary["hyperparameters"]:
            root.group("model").attributes["hyperparameters"] = json.dumps(summary["hyperparameters"])
        return summary, encode(root)

    def _attributes(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Those of the file's root. They repeat the summary's scalars, but for those that are datasets there."""
        scalars = {name: value for name, value in summary.items() if isinstance(value, str | int | float)}
        return {
            "format_version": FORMAT_VERSION,
            "spec": self.spec.resolved(self.strategy),
            "summary": json.dumps(summary),
            **{name: value for name, value in scalars.items() if name not in ("lambda", "lambda_std")},
            "kind": self.spec.problem.kind,
            "fingerprint": fingerprint(self.spec, self.strategy),
            "gppi_version": __version__,
            **{f"{package}_version": version(package) for package in ("jax", "numpy", "scipy", "h5py")},
        }

    def _summary(self, record: Record) -> dict[str, Any]:
        spec, job, truth, answer = self.spec, self.job, self.prepared.truth, self.answer
        solution, arrays = answer.solution, record.root.arrays
        findings, held_out = self.prepared.gathered.findings, self.prepared.held_out
        warnings = [*spec.warnings, *findings.warnings, *checks.data_warnings(answer.residuals, self.strategy)]
        warnings += [*answer.warnings, *answer.uncertainty.warnings, *(held_out.warnings if held_out else ())]
        outliers = {name: checks.outlying_rows(one) for name, one in answer.residuals.items() if one.left_out}
        chosen = None
        if answer.tuning:
            chosen = hyperparameters(answer.tuning, job.data, spec.problem.inverse, findings.position_error)
        if spec.problem.inverse and answer.residuals:
            watched = arrays["m" if spec.problem.game else "u"]
            warnings += checks.cost_warnings(solution.problem, job.data, arrays["V"], arrays.get("V_std"), watched)
        warnings += edge_warnings(solution) + _reference_warnings(truth)
        summary = {
            "name": spec.name,
            "strategy": self.strategy,
            "engine_choice": spec.grid_reason and f"the grid engine was chosen, because {spec.grid_reason}",
            "status": answer.verdict.status,
            "message": answer.verdict.message,
            "iterations": len(job.journal.history),
            **of_agents(solution),
            "parameters": {
                name: {"value": value, "std": answer.uncertainty.stds.get(name)}
                for name, value in parameters_of(solution).items()
            },
            "functions": {name: one.summary for name, one in answer.uncertainty.functions.items()},
            "correlations": answer.uncertainty.correlations or None,
            "lambda_std": float(arrays["lambda_std"].flat[0]) if "lambda_std" in arrays else None,
            "errors": record.errors(),
            "reference_solver": truth.solver if truth else None,
            "residual": answer.residual,
            "error_estimate": answer.estimate,
            "audit": self.audit.scores,
            "min_m": answer.least_density,
            "basis_size": answer.size,
            "misfit": {name: one.misfit for name, one in answer.residuals.items() if one.misfit is not None},
            "outliers": outliers | findings.outliers,
            "held_out": held_out and held_out.means,
            "hyperparameters": chosen,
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
