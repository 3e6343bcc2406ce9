"""Reads the axes or the controls of a section, where {range: [low, high], count: n} stands for n of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gppi_cli.errors import suggest
from gppi_cli.numerics.axes import MOST_AXES
from gppi_cli.spec.document import Document, Key

_KEYS = ("range", "count")


@dataclass(frozen=True)
class Declared:
    """`ends` has each single axis or control, with its key and its interval as written. `vectors` name their parts."""

    ends: dict[str, tuple[Key, Any]]
    vectors: dict[str, tuple[str, ...]]


def declared_in(document: Document, key: Key, section: Mapping[str, Any] | None) -> Declared:
    found = Declared({}, {})
    for name, given in (section or {}).items():
        if not isinstance(given, dict):
            found.ends[name] = (*key, name), given
            continue
        found.vectors[name] = tuple(f"{name}{k + 1}" for k in range(_count(document, (*key, name), given)))
        for part in found.vectors[name]:
            if part in (section or {}) or part in found.ends:
                raise document.error((*key, name), f"its element {part} has the name of another; rename one")
            found.ends[part] = (*key, name, "range"), given["range"]
    return found


def _count(document: Document, key: Key, given: Mapping[str, Any]) -> int:
    """It is a whole number, or the name of a parameter that is one."""
    for unknown in sorted(given.keys() - set(_KEYS)):
        raise document.error((*key, unknown), f"unknown key; {suggest(unknown, _KEYS)}")
    if given.keys() != set(_KEYS):
        raise document.error(key, "write it as [low, high], or for a vector as {range: [low, high], count: 12}")
    count = given["count"]
    if isinstance(count, str):
        count = (document.data.get("parameters") or {}).get(count, count)
    if type(count) is not int or not 1 <= count <= MOST_AXES:
        raise document.error((*key, "count"), f"must be a whole number from 1 to {MOST_AXES} (found {str(count)[:60]})")
    return count
