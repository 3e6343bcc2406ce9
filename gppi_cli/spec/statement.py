"""All that the YAML of a spec says, checked and frozen. It needs no data file."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gppi_cli.errors import InputError, excerpt, suggest
from gppi_cli.model.controls.control import Controls
from gppi_cli.model.family import DIFFERENCE, Family
from gppi_cli.model.formulas.deviation import Deviation
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.parameters import Estimated
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.spec.checks.geometry import check_geometry
from gppi_cli.spec.checks.goal import check_goals
from gppi_cli.spec.checks.masses import weigh
from gppi_cli.spec.checks.planner import with_planner
from gppi_cli.spec.checks.players import studied
from gppi_cli.spec.checks.probing import Prober
from gppi_cli.spec.checks.structure import Structure
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.keys.functions import read_formula, with_plain_cost
from gppi_cli.spec.keys.problem import read_problem
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import Prior, ReferenceSection, Settings
from gppi_cli.spec.validation import validate

# The relative changes of a parameter that show whether anything depends on it. Under max(), a small one may not.
_NUDGES = (1e-6, -2.0, 100.0)
# File systems take 255 bytes in a name, and a sweep adds a strategy and a hash to it.
_LONGEST_NAME = 150
# The length scales and time scales that a prior may have, on an axis of length 1.
_LEAST_SCALE, _MOST_SCALE = 0.01, 100


@dataclass(frozen=True)
class Statement:
    """`truth` holds the reference's formulas by field or parameter, and is None without a reference.

    `formulas` are the names of the parameters that are formulas.
    """

    name: str
    settings: Settings
    problem: Problem
    truth: Mapping[str, Formula] | None
    initial: Mapping[str, Formula]
    warnings: tuple[str, ...]
    document: Document
    formulas: tuple[str, ...]


def read_settings(document: Document) -> tuple[Document, Settings]:
    optional = Settings.model_fields.keys() - {"problem"}
    data = {key: value for key, value in document.data.items() if value is not None or key not in optional}
    document = with_plain_cost(replace(document, data=data))
    return document, validate(Settings, document)


def read_statement(document: Document, settings: Settings, default_name: str) -> tuple[Reader, Statement]:
    """With the reader of any further formulas."""
    name = check_name(document, default_name if settings.name is None else settings.name)
    reader, problem, warnings = equations(document, settings)
    if problem.inverse and problem.populations[0].name:
        remedy = f"give it as a parameter, such as W: {{unknown: [{', '.join(reader.parser.space)}]}}"
        raise document.error(("problem", "cost"), f"cannot be unknown together with populations; {remedy}")
    if problem.paths and (problem.inverse or problem.functions):
        key = ("parameters", problem.functions[0].name) if problem.functions else ("problem", "cost")
        remedy = "write it as a formula with numbers to estimate, or give the price as a formula of t"
        raise document.error(key, f"cannot be unknown beside the path of {problem.paths[0].label}; {remedy}")
    _require_use(document, problem)
    _check_collocation(document, settings, problem)
    _check_priors(document, settings, problem)
    prober = Prober(problem, document)
    truth = _read_truth(reader, prober, settings)
    initial = _read_initial(reader, prober, settings)
    notes = (*document.warnings, *_left_empty(document), *warnings, *prober.warnings)
    return reader, Statement(name, settings, problem, truth, initial, notes, document, tuple(reader.parser.formulas))


def _left_empty(document: Document) -> Iterator[str]:
    """A key of the equations with nothing after it was meant to say something, and yet its default holds."""
    problem = document.data["problem"]
    sections: dict[tuple[str, ...], Any] = {("problem",): problem}
    sections |= {("problem", "populations", name): own for name, own in (problem.get("populations") or {}).items()}
    for place, section in sections.items():
        for name, value in (section or {}).items():
            key = (*place, name)
            if name == "boundary" and not value:
                is_shared = value is None and section is not problem and problem.get(name)
                taken = "that of problem holds" if is_shared else "every axis is periodic"
                yield f"{document.place(key)}: has no value, so {taken}; give one or remove the key"
            elif value is None and key in document.blanks:
                yield f"{document.place(key)}: has no value, and is ignored; give one or remove the key"


def equations(document: Document, settings: Settings) -> tuple[Reader, Problem, list[str]]:
    """The problem alone, with all that evaluating its formulas shows filled in, and its warnings."""
    reader, problem = read_problem(document, settings)
    problem = _with_controls(problem, lambda one: Structure(problem, one, document).at_rest())
    prober = Prober(problem, document)
    prober.check_crowd()
    for population in problem.populations:
        prober.check_population(population)
        check_geometry(population, prober)
    problem = weigh(problem, prober) if problem.game else problem
    if settings.problem.planner:
        problem = with_planner(problem, document)
    problem = _with_controls(problem, lambda one: studied(problem, one, prober))
    check_goals(problem, document)
    return reader, problem, list(dict.fromkeys(prober.warnings))


def problem_with(document: Document, values: Mapping[str, Any]) -> Problem:
    """The problem with the parameters that are solved for at these values; raises InputError if it is unsound there.

    That of an unknown function is its deviation from its guess, or a formula.
    """
    functions = {name: value for name, value in values.items() if isinstance(value, Deviation | Formula)}
    values = {name: value for name, value in values.items() if name not in functions}
    changes: list[tuple[str, Any]] = [(f"parameters.{name}.guess", float(value)) for name, value in values.items()]
    # A difference may reach just past the range of a parameter that is estimated.
    changes += [
        (f"parameters.{name}.range", None) for name in values if "clears" not in document.data["parameters"][name]
    ]
    document = replace(document.override(changes), functions=functions)
    return equations(document, validate(Settings, document))[1]


def _require_use(document: Document, problem: Problem) -> None:
    """A parameter that is solved for must change the equations, or at least its own condition."""

    def essence(one: Problem) -> object:
        return one.populations, one.crowd, one.axes, [(market.excess, market.means) for market in one.markets]

    def is_felt(name: str, value: float) -> bool:
        try:
            return essence(problem_with(document, {name: value})) != essence(problem)
        except InputError:
            return True

    prices = [Estimated(market.name, market.value, market.low, market.high) for market in problem.markets]
    for one in (*prices, *problem.estimated):
        values = (min(max(one.guess + k * (abs(one.guess) or 1.0), one.low), one.high) for k in _NUDGES)
        if not any(is_felt(one.name, value) for value in values):
            raise document.error(("parameters", one.name), "is used by no formula, so that nothing can fix it")
    for one in problem.estimated:
        with suppress(FloatingPointError):
            family = Family(replace(problem, estimated=(one,)), None, partial(problem_with, document))
            if family.at(np.array([DIFFERENCE])).axes != problem.axes:
                raise document.error(("parameters", one.name), "sets the domain or the horizon, which data cannot move")


def _with_controls(problem: Problem, study: Callable[[Population], Controls]) -> Problem:
    populations = [replace(one, controls=study(one)) for one in problem.populations]
    return replace(problem, populations=tuple(populations))


def check_name(document: Document, name: str, key: Key = ("name",)) -> str:
    """The name, if it is safe as the name of one folder."""
    if re.search("[\ud800-\udfff]", name):
        raise document.error(key, f"{excerpt(name)!r} is not valid UTF-8; rename the file, or give this key")
    if re.search(r"[/\\\x00-\x1f\x7f]|^[A-Za-z]:", name) or not name.strip(". ") or len(name.encode()) > _LONGEST_NAME:
        remedy = f"use up to {_LONGEST_NAME} characters and no slashes"
        raise document.error(key, f"{excerpt(name)!r} cannot name a folder; {remedy}")
    return name


def _check_collocation(document: Document, settings: Settings, problem: Problem) -> None:
    points, error = settings.collocation, document.error
    for name, value in points:
        if value is not None and points.interior is None:
            raise error(("collocation", name), "needs collocation.interior as well; add it, or remove both")
    if points.boundary and all(axis.periodic for axis in problem.axes):
        raise error(("collocation", "boundary"), "this problem has no time slices and no walls; remove it")
    if points.fokker_planck and not problem.game:
        raise error(("collocation", "fokker_planck"), f"kind {problem.kind} does not use it; remove it")


def _check_priors(document: Document, settings: Settings, problem: Problem) -> None:
    error = document.error
    for attribute, prior in settings.priors:
        name = attribute.rstrip("_")
        if prior is not None and name not in ("q", *(unknown.role.value for unknown in problem.unknowns.values())):
            raise error(("priors", name), f"{name} is not an unknown of this problem; remove it")
        if not isinstance(prior, Prior):
            continue
        if prior.time_scale != "auto" and not (problem.cost_is_timed if name == "V" else problem.timed):
            raise error(("priors", name, "time_scale"), f"{name} does not depend on time here; remove it")
        given = prior.length_scale
        scales = given if isinstance(given, dict) else {problem.space[0].name: given}
        if not scales.keys() <= {axis.name for axis in problem.space}:
            raise error(("priors", name, "length_scale"), "names an axis that the domain lacks; remove it")
        for key, values in (("length_scale", scales.values()), ("time_scale", [prior.time_scale])):
            if any(not _LEAST_SCALE <= value <= _MOST_SCALE for value in values if not isinstance(value, str)):
                fault = f"must lie between {_LEAST_SCALE} and {_MOST_SCALE}, on an axis rescaled to length 1"
                raise error(("priors", name, key), fault)


def _read_truth(reader: Reader, prober: Prober, settings: Settings) -> dict[str, Formula] | None:
    problem, error = prober.problem, reader.document.error
    section = settings.reference
    truth = {}
    estimated = [one.name for one in problem.estimated]
    for name, text in section.given.items() if isinstance(section, ReferenceSection) else ():
        field = "V" if name == "cost" else name
        if function := next((one for one in problem.functions if one.name == name), None):
            truth[name] = read_formula(reader, ("reference", name), text, function.arguments)
            continue
        if name in estimated:
            truth[name] = Formula(str(text), reader.number(("reference", name), text))
            continue
        _require_unknown(reader, ("reference", name), field, problem, [one.name for one in problem.functions])
        truth[field] = _read_field(reader, prober, ("reference", name), text, problem.unknowns[field].role)
    if "V" in truth and "t" in truth["V"].names and not problem.cost_is_timed:
        raise error(("reference", "cost"), "depends on t, but the unknown does not; set cost: unknown(x, t)")
    return truth if section else None


def check_truth(statement: Statement, synthetic: Mapping[str, str]) -> None:
    """Whether the reference suffices, also for the entries of `observations` that are drawn from these fields."""
    problem = statement.problem
    truth = statement.truth or {}
    error = statement.document.error
    estimated = [one.name for one in problem.estimated] + [one.name for one in problem.functions]
    lacking = [name for name in estimated if name not in truth]
    if problem.inverse and "V" not in truth:
        lacking.insert(0, "cost")
    for name, field in synthetic.items():
        if lacking and field not in truth:
            raise error(
                ("observations", name, "count"), f"synthetic data need reference.{lacking[0]}; add it, or give a file"
            )
    if statement.truth is not None and lacking and not truth.keys() - {"V", *estimated}:
        example = f"reference: {{{lacking[0]}: ...}}"
        raise error(("reference",), f"an inverse problem needs its true {lacking[0]} here, as in {example}")


def _read_initial(reader: Reader, prober: Prober, settings: Settings) -> dict[str, Formula]:
    """The guesses, by the name of an unknown or of one population's control."""
    problem = prober.problem
    initial: dict[str, Formula] = {}
    place = [axis.name for axis in problem.axes]
    controls = {one.field(name): one.controls.named for one in problem.populations for name in one.controls.names}
    for name, text in settings.solver.initial.given.items() if settings.solver.initial else ():
        key = ("solver", "initial", name)
        if name == "q" and not any(controls.values()):
            parts = reader.vector(key, [text] * len(problem.space) if isinstance(text, int | float) else text, place)
            for part in parts:
                prober.check(key, part)
            for population in problem.populations:
                initial |= dict(zip(map(population.field, population.controls.own.names), parts, strict=True))
            continue
        _require_unknown(reader, key, name, problem, list(controls))
        role = problem.unknowns[name].role if name in problem.unknowns else None
        initial[name] = _read_field(reader, prober, key, text, role)
        if role is Role.DENSITY and initial[name].at(problem.axes, prober.lattice).min() <= 0:
            raise reader.document.error(key, "must be positive")
    return initial


def _require_unknown(reader: Reader, key: Key, name: str, problem: Problem, others: list[str]) -> None:
    known = [*problem.names(Role.VALUE, Role.DENSITY, Role.LEVEL, Role.COST), *others]
    if name not in known:
        is_of_another_kind = name in ("u", "m", "q", "V", "lambda") and len(problem.populations) == 1
        remedy = "remove it" if is_of_another_kind else suggest(name, known)
        raise reader.document.error(key, f"{name} is not an unknown of this problem; {remedy}")


def _read_field(reader: Reader, prober: Prober, key: Key, text: Any, role: Role | None) -> Formula:
    formula = reader.scalar(key, text, [] if role is Role.LEVEL else [axis.name for axis in prober.problem.axes])
    prober.check(key, formula)
    return formula
