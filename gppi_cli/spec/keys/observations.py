"""What the entries that name a table have in common: the factors on its columns, and the axes of a bare matrix."""

import difflib
import zoneinfo

from gppi_cli.errors import excerpt, suggest
from gppi_cli.numerics.axes import Axes
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import GivenSection, Settings, Source


def sources(settings: Settings) -> dict[str, Source]:
    """The observations that the spec holds, by name."""
    return {name: source for name, source in settings.observations if source is not None}


def read_scales(
    reader: Reader, key: Key, source: Source | GivenSection, names: list[str], axes: Axes, values: tuple[str, ...]
) -> dict[str, float]:
    """The factor on each column that has one. A table may have the columns `names`, of which `values` hold values."""
    for word in source.columns:
        if word not in names:
            raise reader.document.error((*key, "columns", word), f"is no column of {key[-1]}; {suggest(word, names)}")
    converted = {word: [*values, "value", "std"] for word in (*values, "value") if values}
    converted |= {word: [word, f"{word}_min", f"{word}_max"] for word in (*(axis.name for axis in axes), "t")}
    scales: dict[str, float] = {}
    for word, text in source.scale.items():
        if word not in converted:
            raise reader.document.error((*key, "scale", word), f"is nothing to convert; {suggest(word, converted)}")
        scales |= dict.fromkeys(converted[word], float(reader.positive((*key, "scale", word), text)))
    return scales


def picked_values(source: Source) -> dict[str, list[str]]:
    """Its `rows`, as text."""
    return {name: list(map(str, given if isinstance(given, list) else [given])) for name, given in source.rows.items()}


def check_timezone(document: Document, key: Key, name: str | None) -> None:
    if name is not None and name not in (zones := zoneinfo.available_timezones()):
        close = difflib.get_close_matches(name, zones, 1) or ["Europe/Berlin"]
        raise document.error((*key, "timezone"), f"'{excerpt(name)}' is no time zone; write one such as {close[0]}")


def degree_axes(document: Document, key: Key, lonlat: list[float] | None, space: Axes) -> tuple[str, ...]:
    """Those that `lonlat` takes for the longitude and the latitude: x and y, or else the first two."""
    if lonlat is None:
        return ()
    names = tuple(axis.name for axis in space)
    if len(names) < 2:
        raise document.error((*key, "lonlat"), "needs a domain with two axes, x and y; add one, or remove it")
    if abs(lonlat[0]) > 360 or abs(lonlat[1]) > 90:
        raise document.error((*key, "lonlat"), "is no place on Earth; write [longitude, latitude] in degrees")
    return ("x", "y") if {"x", "y"} <= set(names) else names[:2]


def check_matrix(document: Document, key: Key, matrix: list[str] | None, axes: Axes) -> None:
    names = [axis.name for axis in axes]
    if matrix is not None and sorted(word.removeprefix("-") for word in matrix) != sorted(names):
        raise document.error((*key, "matrix"), f"must name each axis once, as in [{', '.join(names)}]")
