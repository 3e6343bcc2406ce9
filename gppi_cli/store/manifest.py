"""The record of one table of a sweep: which stored runs fill which cell."""

import dataclasses
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gppi_cli.errors import InputError
from gppi_cli.store.files import write_whole
from gppi_cli.store.result import summary_of

SUFFIX = ".sweep.json"
RUNS = "runs"
_VERSION = 2
# What a table can show of any run.
METRICS = ("l1", "l2", "linf", "lambda", "iterations", "seconds")


@dataclass(frozen=True)
class Entry:
    """`runs` are file names in the folder `runs` beside the manifest."""

    method: str
    column: int
    runs: list[str]


@dataclass(frozen=True)
class Manifest:
    """`label` and `values` describe what was varied; `published[source][metric]` has a figure for each value."""

    name: str
    title: str
    field: str
    label: str | None
    values: list[Any]
    entries: list[Entry]
    published: dict[str, dict[str, list[float]]]
    #: From the label of each further scalar to show to its keys in a summary. Version 1 has none.
    shown: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    def save(self, folder: Path) -> Path:
        path = folder / (self.name + SUFFIX)
        write_whole(path, json.dumps({"format_version": _VERSION, **asdict(self)}, indent=1).encode())
        return path


def read_manifest(path: Path) -> Manifest:
    try:
        data = json.loads(path.read_bytes())
        version = data.pop("format_version")
        if version <= _VERSION:
            name = path.name.removesuffix(SUFFIX)
            return Manifest(**data | {"name": name, "entries": [Entry(**entry) for entry in data["entries"]]})
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: damaged, or not the record of a sweep; run the sweep again") from None
    raise InputError(f"{path}: has the newer format version {version}; upgrade gppi to read it")


def failure_path(run: Path) -> Path:
    """Where the cause is kept when a run ends without a result."""
    return run.with_suffix(".failed.txt")


def read_summary(run: Path) -> dict[str, Any]:
    """The summary of a run; raises InputError, with the cause, if it left none."""
    if not run.is_file():
        cause = failure_path(run)
        raise InputError(cause.read_text(encoding="utf-8") if cause.is_file() else "not run yet")
    if run.suffix == ".h5":
        return summary_of(run)
    try:
        return dict(json.loads(run.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{run}: damaged") from None
