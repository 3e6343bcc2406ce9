"""Reads the functions that a spec takes from a table or from an earlier result."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gppi_cli.data.functions import tabulated
from gppi_cli.data.measured import measured_values, value_names, wanted_values
from gppi_cli.data.table import read_table
from gppi_cli.engine.interface import OVER_CROWD
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.tabulated import Tabulated
from gppi_cli.model.margins import open_sides
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.keys.functions import is_known_field
from gppi_cli.spec.keys.observations import check_matrix, read_scales
from gppi_cli.spec.keys.problem import read_problem
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import GivenSection, Section, Settings
from gppi_cli.spec.validation import validate

if TYPE_CHECKING:
    from gppi_cli.store.result import Stored

# The keys that may name a file, and the field that each stands for.
FIELDS = {"cost": "V", "initial_density": "m", "terminal_cost": "u", "terminal_density": "m"}
# The ends of two axes are the same within this share of their length.
_SAME_END = 1e-9


class _KnownFields(Section):
    parameters: dict[str, GivenSection]


@dataclass
class TabulatedInputs:
    """`changes` holds, for each fitted result, the joint changes (*nodes, directions) of the keys that it gives.

    `error` is the largest estimate among the results whose m or u is taken.
    """

    tables: dict[Key, Tabulated] = field(default_factory=dict)
    changes: dict[Path, dict[Key, Array]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: float = 0.0


def tabulated_sections(settings: Settings) -> Iterator[tuple[Key, GivenSection]]:
    agents: dict[Key, Section | None] = {("problem",): settings.problem}
    agents |= {("problem", "populations", name): own for name, own in (settings.problem.populations or {}).items()}
    for place, own in agents.items():
        for name in FIELDS:
            if isinstance(given := getattr(own, name, None), GivenSection):
                yield (*place, name), given
    for name, section in settings.parameters.items():
        if is_known_field(section):
            yield ("parameters", name), GivenSection.model_construct(**section)


def read_tabulated_inputs(
    document: Document, settings: Settings, folder: Path, cache: dict[Hashable, Any]
) -> TabulatedInputs:
    """`cache` keeps them for other specs with the same files and axes."""
    fields = {name: section for name, section in settings.parameters.items() if is_known_field(section)}
    validate(_KnownFields, replace(document, data={"parameters": fields}))
    inputs = TabulatedInputs()
    sections = dict(tabulated_sections(settings))
    if not sections:
        return inputs
    reader, problem = read_problem(replace(document, tables={}), settings)
    constants = [(name, reader.parser.constants) for name, section in sections.items() if section.scale]
    if (known := cache.setdefault((folder, problem.axes, repr(sections), repr(constants)), inputs)) is not inputs:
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


def _symbol(key: Key) -> str:
    """The field that a key stands for. A parameter is read as a cost is."""
    return "V" if key[0] == "parameters" else FIELDS[str(key[-1])]


def _from_table(
    reader: Reader, key: Key, section: GivenSection, problem: Problem, folder: Path, warnings: list[str]
) -> Tabulated:
    """A cost, or a parameter, depends on time if its table has a column t."""
    name = str(key[-1])
    space = problem.space
    may_move = _symbol(key) == "V" and problem.timed and not section.matrix
    values = value_names((name,) if key[0] == "parameters" else (FIELDS[name], name), space, section.columns)
    wanted = wanted_values(values, space, ["t"] if may_move else [], section.columns, section.matrix)
    check_matrix(reader.document, key, section.matrix, space)
    scales = read_scales(reader, key, section, wanted.names, space, values)
    try:
        table = read_table(folder / str(section.file), wanted, space)
        origin = min((table.columns[column].min() for column in table.dated), default=0.0)
        table = table.converted(origin, scales)
        axes = problem.axes if "t" in table.columns else space
        warnings += [f"{table.path}: {note}" for note in table.notes]
        return tabulated(table, measured_values(table, values, axes, warnings), axes)
    except InputError as error:
        raise reader.document.error((*key, "file"), str(error)) from None


def _from_result(key: Key, path: Path, problem: Problem, inputs: TabulatedInputs) -> None:
    """Its cost, its last density, or its first value."""
    from gppi_cli.gp.sparse.solution import SparseSolution
    from gppi_cli.solver import handed_on
    from gppi_cli.store.result import read

    stored, symbol = read(path), _symbol(key)
    earlier, space = stored.problem, problem.space
    moves = symbol == "V" and earlier.cost_is_timed
    theirs, ours = (stored.axes, problem.axes) if moves else (stored.axes[earlier.timed :], space)
    if not _is_same(theirs, ours):
        raise InputError(f"{path}: is on the domain {_listed(theirs)}, but this problem is on {_listed(ours)}")
    if isinstance(stored.solution, SparseSolution):
        raise InputError(f"{path}: a result in the sparse basis cannot be handed on; solve it with strategy: grid")
    if symbol == "m" and not earlier.game:
        raise InputError(f"{path}: its kind {earlier.kind} has no density")
    for place, members in _sources(key, problem, earlier).items():
        if len(members) > 1 and symbol != "m":
            raise InputError(f"{path}: has several populations; give this key in the population of the same name")
        if symbol == "m":
            inputs.tables[place] = handed_on.last_density(stored.solution, members, ours)
        else:
            take = handed_on.cost if symbol == "V" else handed_on.first_value
            inputs.tables[place] = take(stored.solution, members[0], ours)
    _inherit_errors(key, stored, inputs)


def _inherit_errors(key: Key, stored: "Stored", inputs: TabulatedInputs) -> None:
    """Its error and its uncertainty, and warnings on what it cannot hand on."""
    path, earlier = stored.path, stored.problem
    symbol = _symbol(key)
    if symbol != "V":
        inputs.error = max(inputs.error, stored.summary.get("error_estimate") or 0.0)
    if symbol != "V" and open_sides(earlier) and stored.lacks_margins:
        inputs.warnings.append(f"{path} holds nothing beyond its open sides; run its spec again to hand that on too")
    if symbol == "u" and any(OVER_CROWD in text for text in stored.summary["warnings"]):
        inputs.warnings.append(f"{path}: its u is known to be right only where its own crowd is")
    if stored.summary["status"] != "converged":
        inputs.warnings.append(f"{path} is marked {stored.summary['status']}, so its {symbol} cannot be trusted")
    if symbol in stored.changes and len(earlier.populations) == 1 and key[0] == "problem":
        inputs.changes.setdefault(path.resolve(), {})[key] = stored.changes[symbol]
    elif earlier.inverse or earlier.functions or (earlier.is_fitted and symbol != "V"):
        inputs.warnings.append(f"{path}: the uncertainty of its {symbol} is not stored, and so is not carried on")


def _sources(key: Key, problem: Problem, earlier: Problem) -> dict[Key, list[int]]:
    """For each table, the earlier populations that it sums: the one of the same name, or else all.

    A key that several populations share becomes a table for each, under its name, if all have a namesake.
    """
    numbers: dict[object, int] = {one.name: index for index, one in enumerate(earlier.populations)}
    is_shared = key[0] == "problem" and "populations" not in key[:2]
    names = [one.name for one in problem.populations]
    if is_shared and len(numbers) > 1 and numbers.keys() >= set(names):
        return {(*key, name): [numbers[name]] for name in names}
    return {key: [numbers[key[-2]]] if not is_shared and key[-2] in numbers else list(numbers.values())}


def _is_same(axes: Axes, others: Axes) -> bool:
    return len(axes) == len(others) and all(
        a.name == b.name and np.allclose([a.low, a.high], [b.low, b.high], rtol=0, atol=_SAME_END * a.length)
        for a, b in zip(axes, others, strict=True)
    )


def _listed(axes: Axes) -> str:
    return ", ".join(f"{axis.name} in [{axis.low:g}, {axis.high:g}]" for axis in axes)
