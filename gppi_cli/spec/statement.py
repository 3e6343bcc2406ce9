"""All that the YAML of a spec says, checked and frozen. It needs no data file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.spec.document import Document
from gppi_cli.spec.observations import check_observations, observed_field, sources
from gppi_cli.spec.probing import Prober, probe
from gppi_cli.spec.problem import Reader, read_problem
from gppi_cli.spec.schema import Prior, ReferenceSection, Settings, validate


@dataclass(frozen=True)
class Statement:
    """`truth` holds the reference's formulas by field, and is None without a reference."""

    name: str
    settings: Settings
    problem: Problem
    truth: Mapping[str, Formula] | None
    initial: Mapping[str, list[Formula]]
    warnings: tuple[str, ...]
    document: Document


def read_statement(document: Document, default_name: str) -> Statement:
    document = replace(document, data=_without_empty_sections(document.data))
    settings = validate(Settings, document)
    name = check_name(document, default_name if settings.name is None else settings.name)
    reader, problem, warnings = equations(document, settings)
    check_observations(document, settings, problem)
    _check_discretisation(document, settings, problem)
    prober = Prober(problem, document)
    truth = _read_truth(reader, prober, settings)
    initial = _read_initial(reader, prober, settings)
    notes = (*document.warnings, *warnings, *prober.warnings)
    return Statement(name, settings, problem, truth, initial, notes, document)


def equations(document: Document, settings: Settings) -> tuple[Reader, Problem, list[str]]:
    """The problem alone, which needs no data file, and its warnings."""
    reader = Reader(document, settings)
    return reader, *probe(read_problem(reader, settings), document, bool(settings.problem.normalize_density))


def check_name(document: Document, name: str, key: tuple[str | int, ...] = ("name",)) -> str:
    """The name, if it is safe as the name of one folder."""
    if re.search(r"[/\\\x00-\x1f\x7f]|^[A-Za-z]:", name) or not name.strip(". ") or len(name.encode()) > 150:
        raise document.error(key, f"{name[:60]!r} cannot name a folder; use up to 150 characters and no slashes")
    return name


def _without_empty_sections(data: dict[str, Any]) -> dict[str, Any]:
    optional = Settings.model_fields.keys() - {"problem"}
    return {key: value for key, value in data.items() if value is not None or key not in optional}


def _check_discretisation(document: Document, settings: Settings, problem: Problem) -> None:
    points, error = settings.collocation, document.error
    for name, value in points:
        if value is not None and points.interior is None:
            raise error(("collocation", name), "needs collocation.interior as well; add it, or remove both")
    if points.boundary and all(axis.periodic for axis in problem.axes):
        raise error(("collocation", "boundary"), "this problem has no time slices and no walls; remove it")
    if points.fokker_planck and "m" not in problem.fields:
        raise error(("collocation", "fokker_planck"), f"kind {problem.kind} does not use it; remove it")
    for attribute, prior in settings.priors:
        name = attribute.rstrip("_")
        if prior is not None and name not in (*problem.fields, "q"):
            raise error(("priors", name), f"{name} is not an unknown of this problem; remove it")
        if not isinstance(prior, Prior):
            continue
        if prior.time_scale != "auto" and not (problem.cost_is_timed if name == "V" else problem.timed):
            raise error(("priors", name, "time_scale"), f"{name} does not depend on time here; remove it")
        scales = prior.length_scale if isinstance(prior.length_scale, dict) else {"x": prior.length_scale}
        if not scales.keys() <= {axis.name for axis in problem.space}:
            raise error(("priors", name, "length_scale"), "names an axis that the domain lacks; remove it")
        for key, values in (("length_scale", scales.values()), ("time_scale", [prior.time_scale])):
            if any(not 0.01 <= value <= 100 for value in values if not isinstance(value, str)):
                raise error(("priors", name, key), "must lie between 0.01 and 100, on an axis rescaled to length 1")


def _read_truth(reader: Reader, prober: Prober, settings: Settings) -> dict[str, Formula] | None:
    problem, error = prober.problem, reader.document.error
    section = settings.reference
    truth = {}
    for attribute, text in section if isinstance(section, ReferenceSection) else ():
        key = ("reference", attribute.rstrip("_"))
        field = "V" if attribute == "cost" else key[1]
        if text is None:
            continue
        if field not in problem.fields:
            raise error(key, "is not an unknown of this problem; remove it")
        truth[field] = reader.scalar(key, text, [axis.name for axis in problem.axes if field != "lambda"])
        prober.check(key, truth[field])
    if "V" in truth and "t" in truth["V"].names and not problem.cost_is_timed:
        raise error(("reference", "cost"), "depends on t, but the unknown does not; set cost: unknown(x, t)")
    for name, source in sources(settings).items():
        if source.count and not {"V", observed_field(name)} & truth.keys():
            raise error(("observations", name, "count"), "synthetic data need reference.cost; add it, or give a file")
    if section and problem.inverse and not truth:
        raise error(("reference",), "an inverse problem needs its true cost here, as in reference: {cost: ...}")
    return truth if section else None


def _read_initial(reader: Reader, prober: Prober, settings: Settings) -> dict[str, list[Formula]]:
    problem = prober.problem
    place = [axis.name for axis in problem.axes]
    initial = {}
    for attribute, text in settings.solver.initial or ():
        name = attribute.rstrip("_")
        key = ("solver", "initial", name)
        if text is None:
            continue
        if name not in (*problem.fields, "q"):
            raise reader.document.error(key, f"{name} is not an unknown of this problem; remove it")
        if name == "q":
            initial[name] = reader.vector(key, [text] * len(problem.space) if isinstance(text, float) else text, place)
        else:
            initial[name] = [reader.scalar(key, text, [] if name == "lambda" else place)]
        if min(prober.check(key, formula).min() for formula in initial[name]) <= 0 and name == "m":
            raise reader.document.error(key, "must be positive")
    return initial
