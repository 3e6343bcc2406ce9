"""A spec that is ready to run: its statement, its data and its strategies."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from gppi_cli.data.measured import Measured
from gppi_cli.data.sources import read_sources
from gppi_cli.solver.engines import choose_strategies
from gppi_cli.spec.document import Document, read_document
from gppi_cli.spec.statement import Statement, read_statement


@dataclass(frozen=True)
class Spec(Statement):
    """A validated spec. `grid_reason` says why it goes to the grid engine, if it does without asking to."""

    strategies: tuple[str, ...]
    grid_reason: str | None
    measured: Mapping[str, Measured]
    folder: Path

    def resolved(self, strategy: str) -> str:
        """YAML that reruns one strategy from any folder."""
        data: dict[str, Any] = (
            {"name": self.name, "seed": self.settings.seed} | copy.deepcopy(self.document.data) | {"name": self.name}
        )
        data.setdefault("solver", {})["strategy"] = strategy
        for name in self.measured:
            source = data["observations"][name]
            source["file"] = str((self.folder / source["file"]).resolve())
        return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, width=10**6)


def load(path: Path, overrides: Iterable[tuple[str, Any]] = ()) -> Spec:
    return build(read_document(path).override(overrides), path.parent, path.stem)


def build(document: Document, folder: Path, default_name: str) -> Spec:
    """Check a document whose data files lie relative to `folder`."""
    statement = read_statement(document, default_name)
    warnings = list(statement.warnings)
    measured = read_sources(statement, folder, warnings)
    strategies, reason = choose_strategies(statement)
    stated: dict[str, Any] = vars(statement) | {"warnings": tuple(warnings)}
    return Spec(**stated, strategies=strategies, grid_reason=reason, measured=measured, folder=folder)
