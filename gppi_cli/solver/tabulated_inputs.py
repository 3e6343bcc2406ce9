"""Reads the functions that a spec takes from a table or from an earlier result."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gppi_cli.data.functions import tabulated
from gppi_cli.data.measured import measured_values, value_names, wanted_values
from gppi_cli.data.table import read_table
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, mesh
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.observations import check_matrix, read_scales
from gppi_cli.spec.problem import read_problem
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import GivenSection, Settings

# The keys that may name a file, and the field that each stands for.
FIELDS = {"cost": "V", "initial_density": "m", "terminal_cost": "u"}


@dataclass
class TabulatedInputs:
    """`doubts` holds, for each fitted result, the joint changes (*nodes, directions) of the keys that it gives."""

    tables: dict[Key, Tabulated] = field(default_factory=dict)
    doubts: dict[Path, dict[Key, Array]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def given_sections(settings: Settings) -> Iterator[tuple[Key, GivenSection]]:
    populations = (settings.problem.populations or {}).items()
    for place, section in [
        (("problem",), settings.problem),
        *((("problem", "populations", n), s) for n, s in populations),
    ]:
        for name in FIELDS:
            if isinstance(given := getattr(section, name, None), GivenSection):
                yield (*place, name), given


def read_tabulated_inputs(
    document: Document, settings: Settings, folder: Path, shelf: dict[Hashable, Any]
) -> TabulatedInputs:
    """`shelf` keeps them for other specs with the same files and axes."""
    inputs, sections = TabulatedInputs(), dict(given_sections(settings))
    if not sections:
        return inputs
    reader, problem = read_problem(replace(document, tables={}), settings)
    constants = [(name, reader.parser.constants) for name, section in sections.items() if section.scale]
    if (known := shelf.setdefault((folder, problem.axes, repr(sections), repr(constants)), inputs)) is not inputs:
        return known
    for key, section in sections.items():
        if (section.file is None) == (section.result is None):
            raise document.error(key, "needs either file or result")
        if section.result and (section.columns or section.scale or section.matrix):
            raise document.error(key, "columns, scale and matrix are only for a file; remove them")
        if section.file:
            inputs.tables[key] = _from_table(reader, key, section, problem, folder, inputs.warnings)
            continue
        try:
            _from_result(key, folder / str(section.result), problem, inputs)
        except InputError as error:
            raise document.error((*key, "result"), str(error)) from None
    return inputs


def _from_table(
    reader: Reader, key: Key, section: GivenSection, problem: Problem, folder: Path, warnings: list[str]
) -> Tabulated:
    """A cost depends on time if its table has a column t."""
    name, space = str(key[-1]), problem.space
    may_move = name == "cost" and problem.timed and not section.matrix
    values = value_names((FIELDS[name], name), space, section.columns)
    wanted = wanted_values(values, space, ["t"] * may_move, section.columns, section.matrix)
    check_matrix(reader.document, key, section.matrix, space)
    scales = read_scales(reader, key, section, wanted.names, space, values)
    try:
        table = read_table(folder / str(section.file), wanted, space)
        origin = min((table.columns[column].min() for column in table.dated), default=0.0)
        table, axes = table.converted(origin, scales), problem.axes if "t" in table.columns else space
        warnings += [f"{table.path}: {note}" for note in table.notes]
        return tabulated(table, measured_values(table, values, axes, warnings), axes)
    except InputError as error:
        raise reader.document.error((*key, "file"), str(error)) from None


def _from_result(key: Key, path: Path, problem: Problem, inputs: TabulatedInputs) -> None:
    """Its cost, its last density, or its first value."""
    from gppi_cli.store.result import read

    stored, symbol = read(path), FIELDS[str(key[-1])]
    earlier, space = stored.problem, problem.space
    moves = symbol == "V" and earlier.cost_is_timed
    theirs, ours = (stored.axes, problem.axes) if moves else (stored.axes[earlier.timed :], space)
    if not _is_same(theirs, ours):
        raise InputError(f"{path}: is on the domain {_listed(theirs)}, but this problem is on {_listed(ours)}")
    if symbol == "m" and not earlier.game:
        raise InputError(f"{path}: its kind {earlier.kind} has no density")
    named = [one for one in earlier.populations if one.name == key[-2]] or list(earlier.populations)
    if len(named) > 1 and symbol != "m":
        raise InputError(f"{path}: has several populations; give this key in the population of the same name")
    time = [np.array([earlier.axes[0].high * (symbol == "m")])] * (earlier.timed and not moves)
    nodes = time + nodes_of(ours)
    if symbol == "V" and named[0].cost:
        values = named[0].cost.at(earlier.axes, mesh(nodes))
    else:
        values = np.sum([stored.solution.on(one.field(symbol), nodes) for one in named], axis=0)
    values = values.reshape([len(part) for part in nodes[len(time) :]])
    inputs.tables[key] = Tabulated(ours, np.maximum(values, 0.0) if symbol == "m" else values)
    if stored.summary["status"] != "converged":
        inputs.warnings.append(f"{path} is marked {stored.summary['status']}, so its {symbol} cannot be trusted")
    if symbol in stored.changes and len(earlier.populations) == 1:
        inputs.doubts.setdefault(path.resolve(), {})[key] = stored.changes[symbol]
    elif earlier.inverse or (earlier.is_fitted and symbol != "V"):
        inputs.warnings.append(f"{path}: the uncertainty of its {symbol} is not stored, and so is not carried on")


def _is_same(axes: Axes, others: Axes) -> bool:
    return len(axes) == len(others) and all(
        a.name == b.name and np.allclose([a.low, a.high], [b.low, b.high], rtol=0, atol=1e-9 * a.length)
        for a, b in zip(axes, others, strict=True)
    )


def _listed(axes: Axes) -> str:
    return ", ".join(f"{axis.name} in [{axis.low:g}, {axis.high:g}]" for axis in axes)
