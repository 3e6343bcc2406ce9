"""A spec that is ready to run: its statement, its data and its strategies."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from gppi_cli.data.measured import Measured
from gppi_cli.data.sources import read_sources, reading_key
from gppi_cli.model.domain import Array
from gppi_cli.solver.engines import choose_strategies
from gppi_cli.solver.given import read_givens
from gppi_cli.spec.document import Document, Key, read_document, value_at
from gppi_cli.spec.statement import Statement, read_settings, read_statement


@dataclass(frozen=True)
class Spec(Statement):
    """A validated spec. `grid_reason` says why it goes to the grid engine, if it does without asking to.

    `frames` are the observations that were given in memory. For `doubts`, see `solver.given`.
    """

    strategies: tuple[str, ...]
    grid_reason: str | None
    measured: Mapping[str, Measured]
    folder: Path
    frames: Mapping[str, Any]
    doubts: Mapping[Path, Mapping[Key, Array]]

    def resolved(self, strategy: str) -> str:
        """YAML that reruns one strategy from any folder."""
        data: dict[str, Any] = (
            {"name": self.name, "seed": self.settings.seed} | copy.deepcopy(self.document.data) | {"name": self.name}
        )
        data.setdefault("solver", {})["strategy"] = strategy
        files: list[Key] = [("observations", name) for name in self.measured if name not in self.frames]
        for key in (*files, *self.document.tables):
            source = value_at(data, key)
            for word in source.keys() & {"file", "result"}:
                source[word] = str((self.folder / source[word]).resolve())
        return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, width=10**6)


def load(path: Path, overrides: Iterable[tuple[str, Any]] = ()) -> Spec:
    return build(read_document(path).override(overrides), path.parent, path.stem)


def build(
    document: Document,
    folder: Path,
    default_name: str,
    frames: Mapping[str, Any] | None = None,
    shelf: dict[Hashable, Any] | None = None,
) -> Spec:
    """Check a document whose data files lie relative to `folder`. Specs that share a `shelf` read each file once."""
    (document, settings), shelf = read_settings(document), {} if shelf is None else shelf
    givens = read_givens(document, settings, folder, shelf)
    statement = read_statement(replace(document, tables=givens.tables), settings, default_name)
    if (key := reading_key(statement, folder)) not in shelf:
        notes: list[str] = []
        shelf[key] = read_sources(statement, folder, frames or {}, notes), notes
    measured, warnings = shelf[key][0], [*statement.warnings, *givens.warnings, *shelf[key][1]]
    strategies, reason = choose_strategies(statement)
    stated: dict[str, Any] = vars(statement) | {"warnings": tuple(warnings)}
    stated |= {"measured": measured, "folder": folder, "frames": frames or {}, "doubts": givens.doubts}
    return Spec(**stated, strategies=strategies, grid_reason=reason)
