"""Reads the files that a spec's `observations` name."""

from dataclasses import replace
from pathlib import Path

from gppi_cli.data.measured import Measured, read_measured
from gppi_cli.errors import InputError
from gppi_cli.model.domain import Axes
from gppi_cli.spec.document import Document
from gppi_cli.spec.observations import box_widths, observed_axes, sources
from gppi_cli.spec.schema import ValuesSection
from gppi_cli.spec.statement import Statement


def read_sources(statement: Statement, folder: Path, warnings: list[str]) -> dict[str, Measured]:
    """The measured observations by name. Their files lie relative to `folder`."""
    document, measured = statement.document, {}
    for name, source in sources(statement.settings).items():
        if source.file is None:
            continue
        axes = observed_axes(statement.problem, name)
        try:
            measured[name] = read_measured(folder / source.file, name, axes, warnings)
        except InputError as error:
            raise document.error(("observations", name, "file"), str(error)) from None
        if isinstance(source, ValuesSection):
            measured[name] = _complete(document, name, source, axes, measured[name], warnings)
    return measured


def _complete(
    document: Document, name: str, source: ValuesSection, axes: Axes, data: Measured, warnings: list[str]
) -> Measured:
    """The table with the widths that the spec adds to it."""
    key = ("observations", name)
    if data.std is not None and (source.noise not in (None, "auto") or source.relative_noise is not None):
        warnings.append(f"{document.place(key)}: the table's std column is used in place of the stated noise")
    if not source.box:
        return data
    if data.widths.any():
        raise document.error((*key, "box"), "the table already gives the ends of its boxes; remove it")
    return replace(data, widths=data.widths + box_widths(source, axes))
