"""The public Python API."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gppi_cli.errors import InputError
from gppi_cli.solver.from_dict import SOURCE, document_of, plain, still_used, without_tables
from gppi_cli.solver.spec import Spec, build
from gppi_cli.spec.document import read_document
from gppi_cli.store.files import check_writable
from gppi_cli.store.result import Result, open_result

__all__ = ["InputError", "Result", "Spec", "load_spec", "open_result", "solve"]


def load_spec(path: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Spec:
    """Read and check a spec: a file, or a mapping with the same keys. `overrides` sets dotted keys, as `--set` does.

    In a mapping or an override, an entry of `observations` may hold `data`, a data frame or arrays by name.
    """
    frames: dict[str, Any] = {}
    if isinstance(path, Mapping):
        document, folder, name = document_of(without_tables("", path, frames)[1]), Path(), SOURCE
    else:
        document, folder, name = read_document(Path(path)), Path(path).parent, Path(path).stem
    changes = [without_tables(*change, frames) for change in (overrides or {}).items()]
    document = document.override((key, plain(value)) for key, value in changes)
    return build(document, folder, name, still_used(document, frames))


def solve(spec: Spec, strategy: str | None = None, out: str | os.PathLike[str] = "results") -> Result:
    """Solve with one strategy (the spec's first, by default) and write `out/<name>/<strategy>.h5`.

    A result that cannot be trusted is returned with its `status` set, and with a RuntimeWarning.
    """
    from gppi_cli.solver.plan import plan
    from gppi_cli.solver.run import run

    if strategy is not None:
        spec = build(spec.document.override([("solver.strategy", strategy)]), spec.folder, spec.name, spec.frames)
    plan(spec, spec.strategies)
    check_writable(Path(out) / spec.name)
    summary = run(spec, spec.strategies[0]).save(Path(out))
    for text in filter(None, [*summary["warnings"], summary["message"]]):
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return open_result(summary["path"])
