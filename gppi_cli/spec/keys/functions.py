"""Reads the parameters that are functions: {unknown: [...]}, which data fix, and {file: ...}, which are known."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gppi_cli.errors import suggest
from gppi_cli.model.crowd import Convolved
from gppi_cli.model.formulas.deviation import Deviation, adjustables_in, no_deviation
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.parameters import KERNEL, UnknownFunction
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, mesh
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.formulas.parser import Function

if TYPE_CHECKING:
    from gppi_cli.spec.reader import Reader

# A basis of more arguments would be too large to fit.
_MOST_ARGUMENTS = 3
# A guess is looked at on so many nodes along each argument, up to this multiple of the even density. It may touch an
# end of its range at this share of them, as m does at 0.
_NODES, _DENSEST, _TOUCHING = 33, 4.0, 0.05
# It must keep to its range up to this multiple, which a tight crowd may reach.
_PACKED = 100.0
# A result names its datasets of a function by these endings, and by its arguments.
_DATASETS = "std", "shape_std", "covered"


def is_unknown(section: Any) -> bool:
    return isinstance(section, dict) and "unknown" in section


def is_known_field(section: Any) -> bool:
    return isinstance(section, dict) and bool(section.keys() & {"file", "result"})


def is_number(section: Any) -> bool:
    """Whether it is a number, or a price, that is solved for."""
    return isinstance(section, dict) and not (is_unknown(section) or is_known_field(section))


def define_known(reader: "Reader", name: str) -> None:
    """Its file can be read only once the axes are known. Until then it is 0."""
    table = reader.document.tables.get(("parameters", name))
    arguments = tuple(axis.name for axis in table.axes) if table else reader.parser.space
    tree = (table or no_deviation("", arguments), *arguments)
    reader.parser.define_function(name, Function(tree, arguments))


def define_unknown(reader: "Reader", name: str, section: Mapping[str, Any]) -> UnknownFunction:
    """It is its guess, unless the document has a deviation from that, or a formula in its place."""
    key, error = ("parameters", name), reader.document.error
    arguments = _arguments(reader, (*key, "unknown"), section["unknown"])
    low, high = reader.interval((*key, "range"), section["range"]) if "range" in section else (-math.inf, math.inf)
    guess = read_formula(reader, (*key, "guess"), section.get("guess", _inside(low, high)), arguments)
    if any(isinstance(one, Deviation) and one.name for one in adjustables_in(guess)):
        raise error((*key, "guess"), "holds another unknown function; write their sum or product where they are used")
    given = reader.document.functions.get(name)
    deviation = given if isinstance(given, Deviation) else no_deviation(name, arguments)
    function = UnknownFunction(name, arguments, guess, low, high, deviation)
    tree = given.tree if isinstance(given, Formula) else function.formula.tree
    reader.parser.define_function(name, Function(tree, arguments))
    return function


def read_formula(reader: "Reader", key: Key, text: Any, arguments: tuple[str, ...]) -> Formula:
    """The guess or the truth of a function, which may read only its arguments."""
    densities = reader.parser.crowd.densities
    formula = reader.scalar(key, text, ["m" if name in densities else name for name in arguments])
    if not formula.names <= set(arguments):
        raise reader.document.error(key, f"may use only the function's own arguments: {', '.join(arguments)}")
    return formula


def _inside(low: float, high: float) -> float:
    """A plain guess in a range."""
    if low < 0 < high:
        return 0.0
    return (low + high) / 2 if math.isfinite(high - low) else low + 1 if math.isfinite(low) else high - 1


def _arguments(reader: "Reader", key: Key, given: Any) -> tuple[str, ...]:
    """In the order of the problem's axes, and then the densities."""
    parser, error, known = reader.parser, reader.document.error, reader.arguments
    if not (isinstance(given, list) and given and all(isinstance(name, str) for name in given)):
        raise error(key, f"must list its arguments, as in [{parser.space[0]}]; a number needs only a guess")
    names = [element for name in given for element in parser.vectors.get(name, (name,))]
    for name in names:
        if name in ("t", "m") and name not in known:
            raise error(
                key, f"{key[1]} cannot depend on {name}, as this kind has no {'time' if name == 't' else 'crowd'}"
            )
        if name not in known:
            raise error(key, f"{key[1]} cannot depend on '{name[:60]}'; {suggest(name, known)}")
    if len(set(names)) < len(names):
        raise error(key, "names an argument twice; keep one")
    if len(names) > _MOST_ARGUMENTS:
        raise error(key, f"has {len(names)} arguments, and at most {_MOST_ARGUMENTS} can be fitted; use fewer")
    return tuple(name for name in known if name in names)


def placed(document: Document, problem: Problem, function: UnknownFunction) -> UnknownFunction:
    """With the keys in which it stands; raises InputError if data can say nothing of it there."""
    key, formulas = ("parameters", function.name), [pair for one in problem.populations for pair in one.formulas]
    formulas += [(KERNEL, one.kernel) for one in problem.crowd if isinstance(one, Convolved)]
    formulas += [("mean", formula) for mean in problem.means for formula in mean.formulas]
    formulas += [("clears", formula) for one in problem.markets for mean in one.means for formula in mean.formulas]
    function = replace(function, keys=tuple(dict.fromkeys(word for word, one in formulas if function.is_in(one))))
    if not function.keys:
        raise document.error(key, "is used by no formula, so that nothing can fix it")
    for one in problem.populations:
        regions = one.obstacle, one.target and one.target.where, *(side.boundary.where for side in one.sides)
        if any(function.is_in(region) for region in regions):
            raise document.error(key, "sets the edge of an obstacle, a target or a door, which a fit cannot move")
    taken = {
        name for one in problem.populations for control in one.controls.names for name in (control, one.field(control))
    }
    taken |= {*document.data["parameters"], *(axis.name for axis in problem.axes), *problem.unknowns}
    for name in sorted(taken & {f"{function.name}_{word}" for word in (*_DATASETS, *function.arguments)}):
        if name not in document.data["parameters"] or isinstance(document.data["parameters"][name], dict):
            raise document.error(key, f"a result would hold a part of it as {name}, which is taken; rename one")
    _check_guess(document, problem, function)
    return function


def _check_guess(document: Document, problem: Problem, function: UnknownFunction) -> None:
    """A range makes the deviation a factor on the distance from its end, so the guess must not lie on that."""

    def guesses(densest: float) -> Array:
        axes = function.axes_in(problem, densest / problem.volume)
        points = mesh([axis.centres(_NODES) for axis in axes])
        return function.guess(function.coordinates(axes, list(points.T))) + np.zeros(len(points))

    key, ends = ("parameters", function.name, "guess"), f"[{function.low:g}, {function.high:g}]"
    usual = guesses(_DENSEST)
    values = np.concatenate([usual, guesses(_PACKED)])
    if (is_outside := (values < function.low) | (values > function.high)).any():
        raise document.error(key, f"reaches {values[is_outside][0]:g}, which is outside its range {ends}")
    if np.mean((usual == function.low) | (usual == function.high)) > _TOUCHING:
        raise document.error(key, f"lies on an end of its range {ends}, which a fit cannot leave; give one inside")


def with_plain_cost(document: Document) -> Document:
    """`V: {unknown: [...]}` with `cost: V` is `cost: unknown`. Any other function of that name is refused."""
    parameters, problem = document.data.get("parameters"), document.data.get("problem")
    if not (isinstance(parameters, dict) and isinstance(problem, dict) and is_unknown(section := parameters.get("V"))):
        return document
    others = {name: given for name, given in parameters.items() if name != "V"}
    if fault := _unlike_plain_cost(section, problem, others):
        message = f"V is the name of the plain unknown cost, which {fault}; give this function another name, such as W"
        raise document.error(("parameters", "V"), message)
    cost = f"unknown({', '.join(parameters['V']['unknown'])})"
    return replace(document, data=document.data | {"parameters": others, "problem": problem | {"cost": cost}})


def _unlike_plain_cost(section: Any, problem: Mapping[str, Any], others: Mapping[str, Any]) -> str | None:
    arguments, domain = section["unknown"], problem.get("domain")
    if problem.get("populations"):
        return "cannot be used with populations"
    if problem.get("cost") != "V" or re.search(r"\bV\b", str([{**problem, "cost": ""}, others])):
        return "stands only as `cost: V`"
    if section.keys() - {"unknown", "guess"} or section.get("guess", 0) != 0:
        return "takes no guess or range"
    listed = set(map(str, arguments)) - {"t"} if isinstance(arguments, list) else None
    if not (isinstance(domain, dict) and listed == set(domain)):
        return "depends on a list of all the axes, and perhaps t"
    return None
