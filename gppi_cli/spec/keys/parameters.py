"""Reads the parameters that are solved for: {guess: ..., range: [low, high]}, fixed by `clears` or by data."""

from collections.abc import Mapping
from typing import Any

from gppi_cli.errors import suggest
from gppi_cli.model.formulas.formula import Tunable
from gppi_cli.model.parameters import Estimated
from gppi_cli.spec.document import Document
from gppi_cli.spec.formulas.parser import Parser
from gppi_cli.spec.keys.functions import is_known_field, is_number, is_unknown
from gppi_cli.spec.keys.observations import sources
from gppi_cli.spec.reader import Reader, check_free_name
from gppi_cli.spec.schema import GivenSection, Settings

_OF_NUMBER, _OF_UNKNOWN, _OF_FIELD = (
    ("guess", "clears", "range"),
    ("unknown", "guess", "range"),
    GivenSection.model_fields,
)


def solved_for(document: Document, settings: Settings) -> dict[str, dict[str, Any]]:
    """The sections of the numbers and prices that are solved for, by name. Those of functions are checked too."""
    sections = {name: given for name, given in settings.parameters.items() if isinstance(given, dict)}
    for name, section in sections.items():
        key = ("parameters", name)
        check_free_name(document, key, {}, allowed=("x", "y", "z"))
        keys = _OF_UNKNOWN if is_unknown(section) else tuple(_OF_FIELD) if is_known_field(section) else _OF_NUMBER
        for other in sorted(section.keys() - set(keys)):
            choices = (*keys, "unknown", "file") if keys is _OF_NUMBER else keys
            raise document.error((*key, other), f"unknown key; {suggest(other, choices)}")
        if keys is _OF_NUMBER and "guess" not in section:
            raise document.error(key, "needs a value to start from; add guess")
        if not (is_known_field(section) or "clears" in section or sources(settings)):
            others = (
                "; or give a formula"
                if is_unknown(section)
                else ", or clears, a formula that it makes 0; or give a number"
            )
            raise document.error(key, f"has nothing to fix it; add observations to estimate it from{others}")
    return {name: section for name, section in sections.items() if is_number(section)}


def read_estimated(reader: Reader, sections: Mapping[str, Mapping[str, Any]]) -> tuple[Estimated, ...]:
    free = {name: section for name, section in sections.items() if "clears" not in section}
    return tuple(Estimated(name, *reader.guess_and_range(name, section)) for name, section in free.items())


def tuned(parser: Parser) -> tuple[tuple[str, float], ...]:
    return tuple((name, float(value)) for name, value in parser.constants.items() if isinstance(value, Tunable))
