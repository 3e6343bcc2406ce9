"""Checks the `observations` of a spec against its problem."""

import itertools
from dataclasses import dataclass

import numpy as np

from gppi_cli.errors import suggest
from gppi_cli.model.domain import Axes
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import AgentsSection, GivenSection, Settings, Source, TracksSection, ValuesSection


@dataclass(frozen=True)
class Recipe:
    """The formulas of one entry, read: the factor on each column that has one, and the part that was watched."""

    scales: dict[str, float]
    seen: Formula | None


def sources(settings: Settings) -> dict[str, Source]:
    """The observations that the spec holds, by name."""
    return {name: source for name, source in settings.observations if source is not None}


def observed_field(name: str) -> str:
    return {"agents": "m", "tracks": "u"}.get(name, name)


def observed_axes(problem: Problem, name: str) -> Axes:
    """The coordinates of an observation: those of the problem, less time for a V that does not depend on it."""
    return problem.space if name == "V" and not problem.cost_is_timed else problem.axes


def value_names(name: str, source: ValuesSection, axes: Axes) -> tuple[str, ...]:
    """Those under which a table may hold a field. An axis v would be mistaken for V, as tables ignore case."""
    own = [name, *{"counts": ["count"], "shares": ["share"]}.get(source.values or "", [])]
    names = (*(word for word in own if word.lower() not in (axis.name.lower() for axis in axes)), "value")
    return tuple(word for word in names if word in source.columns) or names


def columns_of(name: str, source: Source, axes: Axes) -> tuple[list[tuple[str, ...]], list[str]]:
    """The columns that a table needs, each by the names that it may have, and those that it may have besides."""
    coordinates: list[tuple[str, ...]] = [(axis.name,) for axis in axes]
    if isinstance(source, ValuesSection):
        required = [(axis.name, f"{axis.name}_min") for axis in axes] + [value_names(name, source, axes)]
        return required, ["std", *(f"{axis.name}_max" for axis in axes)]
    time = [] if axes[0].name == "t" else ["t"]
    if isinstance(source, AgentsSection):
        return coordinates, [word for word in ("id", "count", *time) if (word,) not in coordinates]
    return [("id",), *((word,) for word in time), *coordinates], []


def check_observations(document: Document, settings: Settings, problem: Problem) -> None:
    given = sources(settings)
    if problem.inverse and not given:
        raise document.error(("problem", "cost"), "is unknown, but there are no data; add observations")
    if given and not problem.is_fitted:
        remedy = "set cost: unknown, give a parameter as {guess: ...}, or remove them"
        raise document.error(("observations",), f"are used only to recover a cost or a parameter; {remedy}")
    if problem.inverse and problem.populations[0].name:
        raise document.error(("problem", "cost"), "cannot be unknown together with populations, though parameters can")
    for name, source in given.items():
        key, axes = ("observations", name), observed_axes(problem, name)
        if observed_field(name) == "m" and not problem.game:
            raise document.error(key, f"kind {problem.kind} has no density; remove it or change the kind")
        if observed_field(name) != "m" and problem.populations[0].name:
            raise document.error(key, "cannot be used together with populations; observe their total m, or agents")
        if name == "V" and not problem.inverse:
            raise document.error(key, "needs cost: unknown; set that, or remove it")
        if name == "tracks" and (source.file is None or source.count):
            raise document.error(key, "needs a file, and takes no count")
        if (source.count is None) == (source.file is None):
            raise document.error(key, "needs either count (synthetic data) or file (measured data)")
        for word in ("columns", "scale", "values", "matrix"):
            if getattr(source, word, None) and source.file is None:
                raise document.error((*key, word), "is only for a file; remove it")
        if isinstance(source, ValuesSection):
            _check_values(document, name, source, axes, settings.collocation.interior)
        elif isinstance(source, AgentsSection) and source.times is not None:
            if source.file or not problem.timed:
                raise document.error((*key, "times"), "is only for synthetic agents in a kind with time; remove it")
            if axes[0].outside(np.array(source.times)).any():
                raise document.error((*key, "times"), f"must lie in the time interval [0, {axes[0].high:g}]")


def _check_values(document: Document, name: str, source: ValuesSection, axes: Axes, interior: int | None) -> None:
    key = ("observations", name)
    if source.relative_noise is not None and source.noise not in (None, "auto"):
        raise document.error((*key, "relative_noise"), "cannot be given together with noise; keep one")
    if source.weight is not None and source.noise == "auto":
        raise document.error((*key, "weight"), "fixes the noise that noise: auto would choose; keep one")
    if source.at is not None and source.file is not None:
        raise document.error((*key, "at"), "is only for synthetic data, as a file has its own points; remove it")
    if source.at == "collocation" and (source.count or 0) > (interior or np.inf):
        raise document.error((*key, "count"), f"exceeds the {interior} collocation points; lower it or remove 'at'")
    if source.values and name != "m":
        raise document.error((*key, "values"), "is only for m; remove it")
    for word in ("noise", "relative_noise", "weight"):
        if source.values == "counts" and getattr(source, word) not in (None, "auto"):
            raise document.error((*key, word), "is not for counts, which have Poisson errors; remove it")
    lengths = {axis.name: axis.length for axis in axes}
    for axis_name, width in (source.box or {}).items():
        if width > lengths.get(axis_name, 0):
            raise document.error((*key, "box", axis_name), f"must be an axis of {name}, and no wider than that axis")
    check_matrix(document, key, source.matrix, axes)


def read_recipes(reader: Reader, settings: Settings, problem: Problem) -> dict[str, Recipe]:
    recipes = {}
    for name, source in sources(settings).items():
        key, axes = ("observations", name), observed_axes(problem, name)
        required, optional = columns_of(name, source, axes)
        values = (*required[-1], name) if isinstance(source, ValuesSection) else ()
        scales = read_scales(reader, key, source, [*itertools.chain(*required), *optional], axes, values)
        seen = source.seen if isinstance(source, TracksSection) else None
        place = [axis.name for axis in axes]
        recipes[name] = Recipe(scales, None if seen is None else reader.scalar((*key, "seen"), seen, place))
    return recipes


def read_scales(
    reader: Reader, key: Key, source: Source | GivenSection, names: list[str], axes: Axes, values: tuple[str, ...]
) -> dict[str, float]:
    """The factor on each column that has one. A table may have the columns `names`, of which `values` hold values."""
    for word in source.columns.keys() - set(names):
        raise reader.document.error((*key, "columns", word), f"is no column of {key[-1]}; {suggest(word, names)}")
    converted = {word: [*values, "value", "std"] for word in (*values, "value") if values}
    converted |= {word: [word, f"{word}_min", f"{word}_max"] for word in (*(axis.name for axis in axes), "t")}
    scales: dict[str, float] = {}
    for word, text in source.scale.items():
        if word not in converted:
            raise reader.document.error((*key, "scale", word), f"is nothing to convert; {suggest(word, converted)}")
        scales |= dict.fromkeys(converted[word], float(reader.positive((*key, "scale", word), text)))
    return scales


def check_matrix(document: Document, key: Key, matrix: list[str] | None, axes: Axes) -> None:
    names = [axis.name for axis in axes]
    if matrix is not None and sorted(word.removeprefix("-") for word in matrix) != sorted(names):
        raise document.error((*key, "matrix"), f"must name each axis once, as in [{', '.join(names)}]")


def box_widths(source: ValuesSection, axes: Axes) -> list[float]:
    widths = {str(name): width for name, width in (source.box or {}).items()}
    return [widths.get(axis.name, 0.0) for axis in axes]
