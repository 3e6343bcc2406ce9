"""Reads the section `problem`: the kind, the axes, and each population."""

import math
from collections.abc import Iterable
from dataclasses import replace

from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import KINDS, Problem
from gppi_cli.numerics.axes import MESH_AXES, MOST_AXES, Axes, Axis
from gppi_cli.spec.checks.many_axes import check_many_axes
from gppi_cli.spec.document import Document, Key, value_at
from gppi_cli.spec.formulas.crowd import CrowdVariables
from gppi_cli.spec.formulas.parser import Parser
from gppi_cli.spec.keys.functions import placed
from gppi_cli.spec.keys.markets import declare_markets, read_markets
from gppi_cli.spec.keys.parameters import read_estimated, solved_for, tuned
from gppi_cli.spec.keys.population import PopulationReader
from gppi_cli.spec.keys.vectors import Declared, declared_in
from gppi_cli.spec.reader import Reader, check_distinct, check_free_name, is_infinite
from gppi_cli.spec.schema import Settings

# The work of a solve grows with the square or the cube of their number.
_MAX_POPULATIONS = 64
_CARTESIAN = ("x", "y", "z")


def read_problem(document: Document, settings: Settings) -> tuple[Reader, Problem]:
    """The problem as written, and the reader of any further formulas. `spec.checks.probing` completes the problem."""
    section = settings.problem
    declared = _declared(settings)
    check_distinct(document, declared)
    places = dict.fromkeys(key[:-1] for key in declared if key[-2] in ("controls", "opponent"))
    chosen = [declared_in(document, key, value_at(document.data, key)) for key in places]
    controls = [name for one in chosen for name in one.ends]
    domain = declared_in(document, ("problem", "domain"), section.domain)
    space = _axis_names(document, settings, domain)
    crowd = CrowdVariables(_population_names(document, settings))
    kind = KINDS[section.kind]
    place = ("t", *space) if kind.timed else tuple(space)
    arguments = (*place, *crowd.densities) if kind.game else place
    reader = Reader(document, Parser(space, crowd), controls, arguments)
    sections = solved_for(document, settings)
    for one in (domain, *chosen):
        reader.parser.vectors |= one.vectors
    has_arrays = any(isinstance(given, list) for given in settings.parameters.values())
    reader.parser.is_elementwise = bool(reader.parser.vectors) or has_arrays or len(space) > MESH_AXES
    taken = [prefix + axis for prefix in "qp" for axis in (*space, *domain.vectors)]
    declare_markets(reader, settings, sections)
    reader.parameters(("parameters",), settings.parameters, [*taken, *reader.parser.vectors])
    axes = _read_axes(reader, settings, domain)
    members = [PopulationReader(reader, settings, axes, name) for name in crowd.populations]
    for member in members:
        member.parser.peers = [other.parser for other in members]
    populations = tuple(member.read() for member in members)
    axes = _with_periods(document, axes, populations)
    timed_cost = any(member.cost_is_timed for member in members)
    markets = read_markets(reader, sections, [member.parser for member in members])
    problem = Problem(section.kind, axes, axes, populations, crowd.variables, timed_cost, markets)
    check_many_axes(document, problem)
    unknown = [one for one in reader.functions if not isinstance(document.functions.get(one.name), Formula)]
    problem = replace(problem, functions=tuple(placed(document, problem, one) for one in unknown))
    return reader, replace(problem, tuned=tuned(reader.parser), estimated=read_estimated(reader, sections))


def _declared(settings: Settings) -> list[Key]:
    """The key of every name that formulas may use."""
    section = settings.problem
    named: dict[Key, Iterable[str] | None] = {("parameters",): settings.parameters}
    named |= {("problem", word): getattr(section, word) for word in ("domain", "controls", "opponent", "populations")}
    for name, own in (section.populations or {}).items():
        for word in ("parameters", "controls", "opponent"):
            named["problem", "populations", name, word] = getattr(own, word, None)
    return [(*key, name) for key, names in named.items() for name in names or ()]


def _axis_names(document: Document, settings: Settings, domain: Declared) -> list[str]:
    """In the order written, but that x, y and z keep theirs."""
    names = list(domain.ends)
    key = ("problem", "domain")
    if not 1 <= len(names) <= MOST_AXES:
        raise document.error(key, f"needs 1 to {MOST_AXES} axes, as in {{x: [0, 1]}}")
    taken = dict.fromkeys(settings.parameters.keys() - set(_CARTESIAN), "a parameter")
    taken |= {prefix + name: f"a component of {prefix}" for prefix in "qp" for name in (*names, *domain.vectors)}
    for name in domain.vectors:
        check_free_name(document, (*key, name), taken, allowed=_CARTESIAN)
    for name in names:
        if name == "t":
            raise document.error((*key, name), "the name 't' is taken by time, whose end is the key horizon")
        check_free_name(document, (*key, name), taken, allowed=_CARTESIAN)
        for other in ["t", *names[: names.index(name)]]:
            if other.casefold() == name.casefold():
                raise document.error((*key, name), f"this name is taken by '{other}', as tables ignore case; rename it")
    ordered = iter(sorted(name for name in names if name in _CARTESIAN))
    return [next(ordered) if name in _CARTESIAN else name for name in names]


def _population_names(document: Document, settings: Settings) -> list[str]:
    names = list(settings.problem.populations or {})
    if len(names) > _MAX_POPULATIONS:
        raise document.error(("problem", "populations"), f"has more than the limit of {_MAX_POPULATIONS}; use fewer")
    for name in names:
        key = ("problem", "populations", name)
        if not name.isidentifier() or name == "std":
            raise document.error(key, "a population's name must be a plain word, other than std")
        for field in (f"m_{name}", f"u_{name}"):
            if field in settings.parameters or field in settings.problem.domain:
                raise document.error(key, f"its field {field} has the name of a parameter or an axis; rename one")
    return names or [""]


def _read_axes(reader: Reader, settings: Settings, domain: Declared) -> Axes:
    section, error = settings.problem, reader.document.error
    axes = []
    key = ("problem", "horizon")
    stationary = "stationary_mfg" if KINDS[section.kind].game else "stationary_hjb"
    if is_infinite(section.horizon) and section.horizon not in reader.parser.constants:
        raise error(key, f"cannot be infinite; remove it, and use kind: {stationary}, with a discount if there is one")
    if KINDS[section.kind].timed:
        if section.horizon is None:
            raise error(key, f"is required for kind {section.kind}; add it, or use kind: {stationary}")
        axes.append(Axis("t", 0.0, reader.positive(key, section.horizon), False))
    elif section.horizon is not None:
        raise error(key, f"kind {section.kind} does not use it; remove it or change the kind")
    for name in reader.parser.space:
        low, high = reader.interval(*domain.ends[name])
        if math.isinf(high - low):
            remedy = "give the part to show, and set boundary: open"
            raise error(domain.ends[name][0], f"cannot be infinite; {remedy}")
        axes.append(Axis(name, low, high, False))
    return tuple(axes)


def _with_periods(document: Document, axes: Axes, populations: tuple[Population, ...]) -> Axes:
    """An axis is periodic if it has no sides."""
    space = [axis.name for axis in axes if axis.name != "t"]
    first, *others = ({space[side.axis] for side in population.sides} for population in populations)
    for population, ended in zip(populations[1:], others, strict=True):
        if differing := sorted(first ^ ended):
            key = ("problem", "populations", population.name, "boundary")
            raise document.error(key, f"the axis {differing[0]} must be periodic for every population, or for none")
    return tuple(replace(axis, periodic=axis.name in space and axis.name not in first) for axis in axes)
