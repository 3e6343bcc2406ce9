"""Reads the key `boundary`."""

from collections.abc import Sequence
from typing import Any

from gppi_cli.errors import excerpt, suggest
from gppi_cli.model.boundaries import BOUNDARIES, PERIODIC, Boundary, Side
from gppi_cli.spec.document import NO_VALUE, Key
from gppi_cli.spec.reader import Reader

# The boundaries that are written as {word: cost}, and those that are a bare word.
_VALUED = [word for word, kind in BOUNDARIES.items() if kind.takes_value]
_WORDS = [PERIODIC, *(word for word in BOUNDARIES if word not in _VALUED)]
# What other texts call them.
_SYNONYMS = dict.fromkeys(("absorbing", "dirichlet"), "{exit: 0}") | dict.fromkeys(("neumann", "wall"), "reflecting")


def read_sides(reader: Reader, key: Key, given: Any, place: Sequence[str]) -> tuple[Side, ...]:
    """Both sides of every axis that is not periodic. An exit's cost may use the variables `place`."""
    space = reader.parser.space
    by_axis = isinstance(given, dict) and not given.keys() & {*_VALUED, "where"}
    if isinstance(given, list) and len(space) > 1:
        raise reader.document.error(key, f"a pair is for the ends of one axis; write it as {{{space[0]}: [low, high]}}")
    sides = []
    for axis, name in enumerate(reader.entries(key, given if by_axis else {}).values()):
        own, value = ((*key, name), given.get(name, PERIODIC)) if by_axis else (key, given)
        ends = value if isinstance(value, list) else [value, value]
        if len(ends) != 2:
            raise reader.document.error(own, "write one boundary, or a pair [low end, high end]")
        if ends.count(PERIODIC) == 1:
            raise reader.document.error(own, "periodic joins both ends, so that it cannot stand for one of them")
        if PERIODIC not in ends:
            sides += [
                Side(axis, outward, _read(reader, own, end, place)) for outward, end in zip((-1, 1), ends, strict=True)
            ]
    return tuple(sides)


def _read(reader: Reader, key: Key, given: Any, place: Sequence[str]) -> Boundary:
    error = reader.document.error
    if given is None:
        raise error(key, NO_VALUE)
    if not isinstance(given, dict):
        if given in _VALUED:
            raise error(key, f"needs the cost of leaving; write {{{given}: 0}}")
        if given not in _WORDS:
            choices = [*_WORDS, *(f"{{{word}: COST}}" for word in _VALUED)]
            synonym = _SYNONYMS.get(str(given).lower())
            remedy = f"write {synonym}" if synonym else suggest(str(given), choices)
            raise error(key, f"'{excerpt(given)}' is not supported; {remedy}")
        return BOUNDARIES[given]()
    if unknown := sorted(given.keys() - {*_VALUED, "where"}):
        raise error((*key, unknown[0]), f"unknown key; {suggest(unknown[0], [*_VALUED, 'where'])}")
    words = [word for word in _VALUED if word in given]
    if len(words) != 1:
        raise error(key, f"needs the cost of leaving; write {{{_VALUED[0]}: 0, where: ...}}")
    where = reader.scalar((*key, "where"), given["where"], reader.parser.space) if "where" in given else None
    return BOUNDARIES[words[0]](reader.scalar((*key, words[0]), given[words[0]], place), where)


def boundary_schema() -> dict[str, Any]:
    """The JSON Schema of the key."""
    formula = {"type": ["number", "string"]}
    valued = [
        {
            "type": "object",
            "properties": {word: formula, "where": formula},
            "required": [word],
            "additionalProperties": False,
        }
        for word in _VALUED
    ]
    end = {"anyOf": [{"enum": _WORDS}, *valued]}
    axis = {"anyOf": [end, {"type": "array", "items": end, "minItems": 2, "maxItems": 2}]}
    return {"anyOf": [axis, {"type": "object", "additionalProperties": axis}]}
