"""Reads the parameters that are solved for: {guess: ..., range: [low, high]}, fixed by `clears` or by data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from gppi_cli.errors import suggest
from gppi_cli.model.crowd import Mean
from gppi_cli.model.formulas.formula import Tunable
from gppi_cli.model.parameters import Estimated, Market
from gppi_cli.spec.crowd import CrowdVariables
from gppi_cli.spec.document import Document
from gppi_cli.spec.observations import sources
from gppi_cli.spec.parser import Parser
from gppi_cli.spec.reader import Reader, check_free_name
from gppi_cli.spec.schema import Settings

_KEYS = ("guess", "clears", "range")


def solved_for(document: Document, settings: Settings) -> dict[str, dict[str, Any]]:
    """The sections of those parameters, by name."""
    sections = {name: given for name, given in settings.parameters.items() if isinstance(given, dict)}
    for name, section in sections.items():
        key = ("parameters", name)
        check_free_name(document, key, {})
        for unknown in sorted(section.keys() - set(_KEYS)):
            raise document.error((*key, unknown), f"unknown key; {suggest(unknown, _KEYS)}")
        if "guess" not in section:
            raise document.error(key, "needs a value to start from; add guess")
        if "clears" not in section:
            if not sources(settings):
                remedy = "add observations to estimate it from, or clears, a formula that it makes 0; or give a number"
                raise document.error(key, f"has nothing to fix it; {remedy}")
            continue
        if settings.problem.kind != "stationary_mfg":
            raise document.error(
                (*key, "clears"), f"kind {settings.problem.kind} cannot have it; use kind: stationary_mfg"
            )
        if str(settings.problem.cost).lower().startswith("unknown"):
            raise document.error((*key, "clears"), "cannot be used together with an unknown cost; give its value")
    return sections


def read_markets(
    reader: Reader, sections: Mapping[str, Mapping[str, Any]], peers: Sequence[Parser]
) -> tuple[Market, ...]:
    """`peers` are the populations' parsers. These means are no part of the crowd that the agents respond to."""
    markets = []
    for name, section in sections.items():
        if "clears" not in section:
            continue
        key = ("parameters", name)
        parser = Parser(reader.parser.space, CrowdVariables(reader.parser.crowd.populations))
        parser.learn_from(reader.parser)
        parser.peers = list(peers)
        excess = Reader(reader.document, parser).scalar((*key, "clears"), section["clears"], ["m"])
        means = tuple(variable for variable in parser.crowd.variables if isinstance(variable, Mean))
        if len(means) < len(parser.crowd.variables) or not means:
            raise reader.document.error(
                (*key, "clears"), "must be one number for the whole crowd: a formula of mean(...)"
            )
        markets.append(Market(name, *_guess_and_range(reader, name, section), excess, means))
    return tuple(markets)


def read_estimated(reader: Reader, sections: Mapping[str, Mapping[str, Any]]) -> tuple[Estimated, ...]:
    free = {name: section for name, section in sections.items() if "clears" not in section}
    return tuple(Estimated(name, *_guess_and_range(reader, name, section)) for name, section in free.items())


def _guess_and_range(reader: Reader, name: str, section: Mapping[str, Any]) -> tuple[float, float, float]:
    key, value = ("parameters", name), float(reader.parser.constants[name])
    low, high = reader.interval((*key, "range"), section["range"]) if "range" in section else (-math.inf, math.inf)
    if not low <= value <= high:
        raise reader.document.error((*key, "guess"), f"{value:g} is outside its range [{low:g}, {high:g}]")
    return value, low, high


def tuned(parser: Parser) -> tuple[tuple[str, float], ...]:
    return tuple((name, float(value)) for name, value in parser.constants.items() if isinstance(value, Tunable))
