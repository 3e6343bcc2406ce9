"""A study file: tables of runs over configs, varied keys, methods and seeds."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from gppi_cli.errors import InputError, suggest
from gppi_cli.model.games.classes import is_classic
from gppi_cli.solver.spec import Spec, build
from gppi_cli.spec.document import Document, Key, read_document
from gppi_cli.spec.keys.observations import sources
from gppi_cli.spec.schema import Count, Section
from gppi_cli.spec.shipped import shipped
from gppi_cli.spec.statement import check_name
from gppi_cli.spec.validation import validate
from gppi_cli.store.manifest import METRICS

_SCALARS = (
    "lambda",
    "lambda_std",
    "average_cost",
    "mass",
    "mass_error",
    "min_m",
    "residual",
    "error_estimate",
    "iterations",
    "basis_size",
)


class Vary(Section):
    keys: str | Annotated[list[str], Field(min_length=1)] = Field(description="Spec keys that all take each value.")
    values: Annotated[list[Any], Field(min_length=1)]
    label: str | None = None

    @property
    def all_keys(self) -> list[str]:
        return [self.keys] if isinstance(self.keys, str) else self.keys


class TableSection(Section):
    config: str = Field(description="A spec's path, relative to the study, or the name of a shipped example.")
    name: str | None = None
    title: str | None = None
    field: str | None = Field(default=None, description="The unknown whose errors are shown.")
    show: str | Annotated[list[str], Field(min_length=1)] | None = Field(
        default=None, description="Scalars of the summary to show, such as average_cost or a parameter's name."
    )
    set: dict[str, Any] = {}
    vary: Vary | None = None
    differences: list[Annotated[int, Field(ge=3, le=5000)]] | None = Field(default=None, description="Cells per axis.")
    published: dict[str, dict[str, float | list[float]]] = {}


class StudySettings(Section):
    name: str | None = None
    seeds: Count | Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1)] = 5
    methods: dict[str, dict[str, Any]] = {}
    tables: Annotated[list[TableSection], Field(min_length=1)]


@dataclass(frozen=True)
class Cell:
    """The runs, one for each seed, of one method at one of the varied values."""

    method: str
    column: int
    specs: list[Spec]


@dataclass(frozen=True)
class StudyTable:
    name: str
    section: TableSection
    base: Spec
    cells: list[Cell]
    #: From the label of each scalar that `show` names to its keys in a summary.
    shown: dict[str, list[str]]


@dataclass(frozen=True)
class Study:
    name: str
    tables: list[StudyTable]
    warnings: list[str]


def load_study(name_or_file: str, only: list[str], seeds: int | None) -> Study:
    """Read a study and build the spec of every run, so that any fault shows before anything runs."""
    path = Path(name_or_file)
    studies = shipped("experiments")
    if not path.is_file():
        if name_or_file not in studies:
            raise InputError(f"no study or file '{name_or_file}'; {suggest(path.stem, studies)}")
        path = studies[name_or_file]
    document = read_document(path)
    settings = validate(StudySettings, document)
    chosen = seeds or settings.seeds
    chosen = list(range(chosen)) if isinstance(chosen, int) else list(dict.fromkeys(chosen))
    names = [section.name or Path(section.config).stem for section in settings.tables]
    aliases = [{name, Path(section.config).stem} for name, section in zip(names, settings.tables, strict=True)]
    wanted = {Path(word).name.removesuffix(".yaml") for word in only}
    if absent := sorted(wanted.difference(*aliases)):
        raise InputError(f"--only {absent[0]}: not in {path}; {suggest(absent[0], sorted(set().union(*aliases)))}")
    tables = []
    cache: dict[Hashable, Any] = {}
    for i, name in enumerate(names):
        if check_name(document, name, ("tables", i, "name")).casefold() in map(str.casefold, names[:i]):
            raise document.error(("tables", i), f"a second table is called '{name}'; give it a name of its own")
        if not only or wanted & aliases[i]:
            tables.append(_read_table(document, settings, i, name, chosen, cache))
    warnings = dict.fromkeys([*document.warnings, *(text for table in tables for text in table.base.warnings)])
    return Study(check_name(document, settings.name or path.stem), tables, list(warnings))


def _read_table(
    document: Document, settings: StudySettings, index: int, name: str, seeds: list[int], cache: dict[Hashable, Any]
) -> StudyTable:
    section = settings.tables[index]
    key = ("tables", index)
    examples = shipped("configs")
    path = Path(document.source).parent / section.config
    if not path.is_file():
        if section.config not in examples:
            raise document.error((*key, "config"), f"no such file or example; {suggest(path.stem, examples)}")
        path = examples[section.config]
    config = read_document(path).override(section.set.items())

    def spec_with(place: Key, *changes: tuple[str, Any]) -> Spec:
        try:
            return build(config.override(changes), path.parent, path.stem, cache=cache)
        except InputError as error:
            raise document.error(place, str(error)) from None

    vary = section.vary
    base = spec_with(key)
    keys = vary.all_keys if vary else []
    values = vary.values if vary else [None]
    cells = []
    for column, value in enumerate(values):
        varied = [(dotted, value) for dotted in keys]
        own = spec_with((*key, "vary"), *varied).strategies
        for method, changes in (settings.methods or {s: {"solver.strategy": s} for s in own}).items():
            specs = [spec_with((*key, "vary"), ("seed", seed), *changes.items(), *varied) for seed in seeds]
            if len(specs[0].strategies) > 1:
                raise document.error(("methods", method), "must set solver.strategy to one strategy")
            cells.append(Cell(method, column, specs))
    if section.field and section.field not in base.problem.unknowns:
        raise document.error(
            (*key, "field"), f"is not an unknown of {section.config}; use {', '.join(base.problem.unknowns)}"
        )
    shown = _shown(document, key, section, base)
    _check_published(document, (*key, "published"), section, [*METRICS, *shown], len(values))
    if section.differences:
        _check_baseline(document, (*key, "differences"), section.differences, bool(vary), base)
    return StudyTable(name, section, base, cells, shown)


def _check_published(document: Document, key: Key, section: TableSection, shown: list[str], columns: int) -> None:
    for source, metrics in section.published.items():
        for metric, figures in metrics.items():
            if metric not in shown:
                raise document.error((*key, source, metric), f"is not shown; {suggest(metric, shown)}")
            if len(figures if isinstance(figures, list) else [figures]) != columns:
                raise document.error((*key, source, metric), f"needs {columns} figure(s), one per value")


def _check_baseline(document: Document, key: Key, counts: list[int], is_varied: bool, base: Spec) -> None:
    knows_cost = not base.problem.inverse or "V" in (base.truth or {})
    if is_varied or not knows_cost or len(counts) != len(base.problem.axes):
        raise document.error(key, "needs a count for each axis, a known or reference cost, and no vary")
    if not is_classic(base.problem):
        raise document.error(key, "this baseline lacks what the problem uses; compare with grid instead")


def _shown(document: Document, key: Key, section: TableSection, base: Spec) -> dict[str, list[str]]:
    known = _scalars(base)
    names = [section.show] if isinstance(section.show, str) else section.show or []
    for name in names:
        if name not in known:
            fault = f"'{name}' is no scalar of this spec's summary; {suggest(name, known)}"
            raise document.error((*key, "show"), fault)
    return {name: known[name] for name in names}


def _scalars(spec: Spec) -> dict[str, list[str]]:
    """From each name that `show` may give to the keys of that scalar in the spec's summary."""
    problem = spec.problem
    observed = sources(spec.settings)
    named = [one.name for one in problem.populations if one.name]
    values = {name: ["parameters", name, "value"] for name, _ in problem.tuned}
    short = {name: [name] for name in _SCALARS} | values
    paths = [
        *(["seconds", part] for part in ("reference", "compile", "solve")),
        *short.values(),
        *(["errors", name, norm] for name in problem.unknowns for norm in ("l1", "l2", "linf")),
        *(["populations", name, part] for name in named for part in ("lambda", "average_cost", "mass")),
        *(["parameters", name, "std"] for name in values),
        *(["misfit", name] for name in observed),
        ["hyperparameters", "V", "amplitude"],
        *(["held_out", name] for name in ("fit", "kernel_estimate", "flat")),
        ["audit", "u"],
        ["audit", "m"],
        ["hyperparameters", "position_error"],
        *(["hyperparameters", "noise", name] for name in observed),
        *(["hyperparameters", "V", "length_scale", axis.name] for axis in problem.space),
        ["hyperparameters", "V", "time_scale"],
        *(["mass_on_limits", problem.space[s.axis].name, s.which] for s in problem.sides if s.boundary.confines),
    ]
    dotted = {".".join(path): path for path in paths}
    return short | dotted | {f"parameters.{name}": path for name, path in values.items()}
