"""Reads the files that a spec's `observations` name."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gppi_cli.data.columns import TIMES, Wanted, plain
from gppi_cli.data.densities import as_density
from gppi_cli.data.frames import from_frame
from gppi_cli.data.measured import Measured, measured_sightings, measured_values
from gppi_cli.data.table import Table, complete, read_table
from gppi_cli.data.tracks import check_tracks
from gppi_cli.errors import InputError
from gppi_cli.model.domain import Axes
from gppi_cli.spec.document import Document
from gppi_cli.spec.observations import box_widths, columns_of, observed_axes, sources, value_names
from gppi_cli.spec.schema import Source, ValuesSection
from gppi_cli.spec.statement import Statement

# Columns that would change the answer if they mean what they seem to, and what to say of each.
_MEANINGFUL = {
    r"t|time|timestamp|date_?time|date|frame": "the rows of all times are pooled, as this field has no time",
    r"[xyz]": "the domain has no such axis, so rows that differ in it are pooled",
    r"counts?|n|weights?|freq(uency)?": "if it says how many agents a row holds, name it in columns",
    r"sd|se|sigma|stdev|std_?err|err(or)?|uncertainty": "if it is the noise of each row, add columns: {std: NAME}",
}


def reading_key(statement: Statement, folder: Path) -> Hashable:
    """All that `read_sources` reads of a spec. A noise matters only in whether it is stated."""
    problem, entries = statement.problem, []
    for name, source in sources(statement.settings).items():
        keys = source.model_dump(exclude={"noise", "relative_noise", "weight", "seen"})
        is_stated = isinstance(source, ValuesSection) and (
            source.noise not in (None, "auto"),
            source.relative_noise is None,
        )
        entries.append((name, repr(keys), is_stated, *statement.recipes[name].scales.items()) if source.file else ())
    return folder, problem.axes, problem.cost_is_timed, problem.mass, *entries


def read_sources(
    statement: Statement, folder: Path, frames: Mapping[str, Any], warnings: list[str]
) -> dict[str, Measured]:
    """The measured observations by name. Their files lie relative to `folder`, but for those in `frames`."""
    document, tables, measured = statement.document, {}, {}
    given = {name: source for name, source in sources(statement.settings).items() if source.file is not None}
    for name, source in given.items():
        axes = observed_axes(statement.problem, name)
        wanted = Wanted(*columns_of(name, source, axes), source.columns, getattr(source, "matrix", None))
        with _about(document, name):
            if name in frames:
                tables[name] = complete(
                    Path(str(source.file)), from_frame(str(source.file), frames[name], wanted), wanted
                )
            else:
                tables[name] = read_table(folder / str(source.file), wanted, axes)
    origin = min((table.columns[name].min() for table in tables.values() for name in table.dated), default=0.0)
    for name, source in given.items():
        table = tables.pop(name).converted(origin, statement.recipes[name].scales)
        warnings += [f"{table.path}: {note}" for note in (*table.notes, *_unused(table))]
        with _about(document, name):
            measured[name] = _interpreted(statement, name, source, table, warnings)
    return measured


@contextmanager
def _about(document: Document, name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise document.error(("observations", name, "file"), str(error)) from None


def _unused(table: Table) -> Iterator[str]:
    """Where agents have ids, the order of the rows serves for their times; and a time that is read needs no other."""
    for name in table.unused:
        for pattern, consequence in _MEANINGFUL.items():
            is_redundant = re.fullmatch(pattern, "t") and table.columns.keys() & {"id", *TIMES}
            if re.fullmatch(pattern, plain(name)) and not is_redundant:
                yield f"the column '{name}' is not used; {consequence}"


def _interpreted(statement: Statement, name: str, source: Source, table: Table, warnings: list[str]) -> Measured:
    problem, axes = statement.problem, observed_axes(statement.problem, name)
    if not isinstance(source, ValuesSection):
        if "t" in table.columns and "id" not in table.columns and not problem.timed:
            warnings.append(f"{table.path}: its column of times is not used; the sightings of all times are pooled")
        sightings = measured_sightings(table, axes, warnings)
        if name == "tracks":
            check_tracks(str(table.path), sightings)
        return sightings
    data = _with_boxes(table, source, axes, measured_values(table, value_names(name, source, axes), axes, warnings))
    if data.std is not None and (source.noise not in (None, "auto") or source.relative_noise is not None):
        warnings.append(f"{table.path}: the table's std column is used in place of the stated noise")
    return as_density(problem, table, data, source.values or "density", warnings) if name == "m" else data


def _with_boxes(table: Table, source: ValuesSection, axes: Axes, data: Measured) -> Measured:
    if not source.box:
        return data
    if data.widths.any():
        raise InputError(f"{table.path}: already gives the ends of its boxes; remove box")
    return replace(data, widths=data.widths + box_widths(source, axes))
