"""The kinds of observation by their keys in a spec, and the reading of the files that they name."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gppi_cli.data.columns import TIMES, plain
from gppi_cli.data.frames import from_frame
from gppi_cli.data.measured import Measured
from gppi_cli.data.table import Table, complete, read_table
from gppi_cli.errors import InputError, suggest
from gppi_cli.observations.agents import Agents
from gppi_cli.observations.observation import Observation
from gppi_cli.observations.policy import PolicyValues, policy_entries
from gppi_cli.observations.tracks.entry import Tracks
from gppi_cli.observations.values import FieldValues
from gppi_cli.spec.keys.observations import sources
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.statement import Statement, check_truth

# Columns that would change the answer if they mean what they seem to, and what to say of each.
_MEANINGFUL = {
    r"t|time|timestamp|date_?time|date|frame": "the rows of all times are pooled, as this field has no time",
    r"[xyz]": "the domain has no such axis, so rows that differ in it are pooled",
    r"counts?|n|weights?|freq(uency)?": "if it says how many agents a row holds, name it in columns",
    r"sd|se|sigma|stdev|std_?err|err(or)?|uncertainty": "if it is the noise of each row, add columns: {std: NAME}",
}
KINDS: dict[str, type[Observation[Any]]] = {
    "u": FieldValues,
    "m": FieldValues,
    "V": FieldValues,
    "agents": Agents,
    "tracks": Tracks,
}


def read_observations(reader: Reader, statement: Statement) -> dict[str, Observation[Any]]:
    """The entries of a spec, checked against its problem and its reference."""
    problem, given, error = statement.problem, sources(statement.settings), statement.document.error
    kinds = {name: KINDS.get(name, PolicyValues) for name in (*KINDS, *policy_entries(reader, problem))}
    for name in sorted(given.keys() - kinds.keys()):
        raise error(("observations", name), f"unknown key; {suggest(name, kinds)}")
    if problem.inverse and not given:
        raise error(("problem", "cost"), "is unknown, but there are no data; add observations")
    if given and not problem.is_fitted:
        remedy = "set cost: unknown, give a parameter as {guess: ...} or {unknown: [...]}, or remove them"
        raise error(("observations",), f"are used only to recover a cost or a parameter; {remedy}")
    entries = {name: kinds[name](name, source, reader, statement.settings, problem) for name, source in given.items()}
    check_truth(statement, {name: entry.field for name, entry in entries.items() if entry.source.count})
    return entries


def read_tables(
    entries: Mapping[str, Observation[Any]], folder: Path, frames: Mapping[str, Any], warnings: list[str]
) -> dict[str, Measured]:
    """The rows of those that are measured. Their files lie relative to `folder`, but for those in `frames`."""
    given, tables, measured = {name: one for name, one in entries.items() if one.source.file is not None}, {}, {}
    for name, entry in given.items():
        file = str(entry.source.file)
        with _about(entry):
            if name in frames:
                tables[name] = complete(Path(file), from_frame(file, frames[name], entry.wanted), entry.wanted)
            else:
                tables[name] = read_table(folder / file, entry.wanted, entry.axes)
    origin = min((table.columns[name].min() for table in tables.values() for name in table.dated), default=0.0)
    for name, entry in given.items():
        with _about(entry):
            table = entry.placed(tables.pop(name), origin)
            warnings += [f"{table.path}: {note}" for note in (*table.notes, *_unused(table))]
            measured[name] = entry.read(table, warnings)
    return measured


@contextmanager
def _about(entry: Observation[Any]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise entry.error(str(error), "file") from None


def _unused(table: Table) -> Iterator[str]:
    """Where agents have ids, the order of the rows serves for their times; and a time that is read needs no other."""
    for name in table.unused:
        for pattern, consequence in _MEANINGFUL.items():
            is_redundant = re.fullmatch(pattern, "t") and table.columns.keys() & {"id", *TIMES}
            if re.fullmatch(pattern, plain(name)) and not is_redundant:
                yield f"the column '{name}' is not used; {consequence}"
