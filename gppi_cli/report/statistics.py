"""The statistics of a sweep's table: medians and ranges over seeds, beside the published ones."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from gppi_cli.errors import InputError
from gppi_cli.store.manifest import METRICS, RUNS, Manifest, read_manifest, read_summary

_NORMS = {"l1": "L1", "l2": "L2", "linf": "L-infinity"}


@dataclass(frozen=True)
class Statistic:
    """One metric of one method at one varied value. `samples` holds a value for each run that converged."""

    method: str
    metric: str
    column: int
    samples: list[float]
    runs: int = 1
    failed: int = 0
    published: bool = False

    @property
    def median(self) -> float | None:
        return median(self.samples) if self.samples else None


@dataclass(frozen=True)
class Table:
    manifest: Manifest
    statistics: list[Statistic]
    failures: list[str]

    @property
    def caption(self) -> str:
        seeds = max(statistic.runs for statistic in self.statistics)
        noun = "seeds" if seeds > 1 else "seed"
        return f"{self.manifest.title}. Median [least, greatest] over {seeds} {noun}."

    def metric_name(self, metric: str) -> str:
        return f"relative {_NORMS[metric]} error of {self.manifest.field}" if metric in _NORMS else metric


def summarise(path: Path) -> Table:
    manifest = read_manifest(path)
    statistics = []
    failures = []
    for entry in manifest.entries:
        good = []
        causes = Counter[str]()
        for file in entry.runs:
            try:
                summary = read_summary(path.parent / RUNS / Path(file).name)
            except InputError as error:
                summary = {"status": str(error)}
            if summary["status"] == "converged":
                good.append(_metrics(summary, manifest))
            else:
                causes[summary["status"]] += 1
        where = f" at {manifest.values[entry.column]}" if manifest.label else ""
        for cause, count in causes.items():
            failures.append(f"{manifest.name}, {entry.method}{where}: {count} of {len(entry.runs)} failed: {cause}")
        for metric in dict.fromkeys([*METRICS, *manifest.shown]):
            samples = [run[metric] for run in good if run.get(metric) is not None]
            statistics.append(Statistic(entry.method, metric, entry.column, samples, len(entry.runs), causes.total()))
    statistics += [
        Statistic(f"{source} (published)", metric, column, [value], published=True)
        for source, metrics in manifest.published.items()
        for metric, values in metrics.items()
        for column, value in enumerate(values)
    ]
    return Table(manifest, statistics, failures)


def _metrics(summary: Mapping[str, Any], manifest: Manifest) -> dict[str, Any]:
    own = {"lambda": summary["lambda"], "iterations": summary["iterations"], "seconds": summary["seconds"]["solve"]}
    for label, path in manifest.shown.items():
        own[label] = _found(summary, path)
    return own | summary["errors"].get(manifest.field, {})


def _found(value: Any, path: list[str]) -> Any:
    for key in path:
        value = (value or {}).get(key)
    return value


def shown_metrics(table: Table) -> list[str]:
    """What the study asks for; else errors where something is varied, or what compares methods. And any published."""
    present = {statistic.metric for statistic in table.statistics if statistic.samples}
    wanted = ["iterations", "seconds", "lambda", "l2"]
    if table.manifest.label:
        wanted = list(_NORMS) if "l2" in present else ["lambda", "iterations"]
    wanted = list(table.manifest.shown) or wanted
    published = [statistic.metric for statistic in table.statistics if statistic.published]
    return [metric for metric in dict.fromkeys(wanted + published) if metric in present] or ["iterations"]
