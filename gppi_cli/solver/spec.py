"""A spec that is ready to run: its statement, its data and its strategies."""

import copy
import hashlib
import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from gppi_cli import __version__
from gppi_cli.data.measured import Measured
from gppi_cli.engine.interface import Request
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.reading import read_observations, read_tables
from gppi_cli.solver.plan import choose_strategies
from gppi_cli.solver.tabulated_inputs import read_tabulated_inputs, tabulated_sections
from gppi_cli.spec.document import UNWRAPPED, Document, Key, read_document, value_at
from gppi_cli.spec.statement import read_settings, read_statement


@dataclass(frozen=True)
class Spec(Request):
    """A validated spec. `grid_reason` says why it goes to the grid engine, if it does without asking to.

    `frames` are the observations that were given in memory. `input_changes` and `inherited_error` are the `changes`
    and the `error` of its `TabulatedInputs`.
    """

    strategies: tuple[str, ...]
    grid_reason: str | None
    measured: Mapping[str, Measured]
    folder: Path
    frames: Mapping[str, Any]
    input_changes: Mapping[Path, Mapping[Key, Array]]
    inherited_error: float

    def resolved(self, strategy: str) -> str:
        """YAML that reruns one strategy from any folder."""
        data: dict[str, Any] = {"name": self.name, "seed": self.settings.seed} | copy.deepcopy(self.document.data)
        data["name"] = self.name
        data.setdefault("solver", {})["strategy"] = strategy
        files: list[Key] = [("observations", name) for name in self.measured if name not in self.frames]
        for key in (*files, *dict(tabulated_sections(self.settings))):
            source = value_at(data, key)
            for word in ("file", "result"):
                if source.get(word):
                    source[word] = str((self.folder / source[word]).resolve())
        return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, width=UNWRAPPED)


def load(path: Path, overrides: Iterable[tuple[str, Any]] = ()) -> Spec:
    return build(read_document(path).override(overrides), path.parent, path.stem)


def build(
    document: Document,
    folder: Path,
    default_name: str,
    frames: Mapping[str, Any] | None = None,
    cache: dict[Hashable, Any] | None = None,
) -> Spec:
    """Check a document whose data files lie relative to `folder`. Specs that share a `cache` read each file once."""
    document, settings = read_settings(document)
    cache = {} if cache is None else cache
    inputs = read_tabulated_inputs(document, settings, folder, cache)
    reader, statement = read_statement(replace(document, tables=inputs.tables), settings, default_name)
    problem = statement.problem
    observations = read_observations(reader, statement)
    tables = [(name, entry.reading_key) for name, entry in observations.items() if entry.source.file]
    key = (folder, problem.axes, problem.cost_is_timed, problem.mass, *tables)
    if key not in cache:
        notes: list[str] = []
        cache[key] = read_tables(observations, folder, frames or {}, notes), notes
    measured, notes = cache[key]
    warnings = (*statement.warnings, *inputs.warnings, *notes)
    stated: dict[str, Any] = vars(statement) | {"warnings": warnings, "observations": observations}
    strategies, reason = choose_strategies(Request(**stated))
    stated |= {"measured": measured, "folder": folder, "frames": frames or {}, "input_changes": inputs.changes}
    return Spec(**stated, strategies=strategies, grid_reason=reason, inherited_error=inputs.error)


def fingerprint(spec: Spec, strategy: str) -> str:
    """Changes with the settings, the data and the version; not with comments, key order or file locations."""
    settings = spec.settings.model_dump(mode="json")
    settings["solver"]["strategy"] = strategy
    settings["order"] = [[axis.name for axis in spec.problem.axes], [one.name for one in spec.problem.populations]]
    digest = hashlib.sha256(__version__.encode())
    for name, data in sorted(spec.measured.items()):
        settings["observations"][name]["file"] = None
        for part in (data.points, data.widths, data.values, data.std, data.ids, data.times):
            digest.update(b"-" if part is None else np.ascontiguousarray(part).tobytes())
    for key, _ in tabulated_sections(spec.settings):
        value_at(settings, key).update(file=None, result=None)
    for table in spec.document.tables.values():
        for part in (table.values, *table.own_nodes):
            digest.update(np.ascontiguousarray(part).tobytes())
    digest.update(json.dumps(settings, sort_keys=True).encode())
    return digest.hexdigest()
