"""Reads the parameters that clear a market: a number in a stationary game, and a path in one with time."""

from collections.abc import Mapping, Sequence
from typing import Any

from gppi_cli.model.crowd import Mean, Price
from gppi_cli.model.markets import Market
from gppi_cli.model.problem import KINDS
from gppi_cli.spec.formulas.crowd import CrowdVariables
from gppi_cli.spec.formulas.parser import PATHS, Function, Parser
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import Settings


def _path_name(name: str) -> str:
    return f"path*{name}"


def declare_markets(reader: Reader, settings: Settings, sections: Mapping[str, Mapping[str, Any]]) -> None:
    """Before any parameter is read, since a path is a variable and no number."""
    kind = KINDS[settings.problem.kind]
    for name in (name for name, section in sections.items() if "clears" in section):
        if not kind.game:
            game = "time_dependent_mfg" if kind.timed else "stationary_mfg"
            raise reader.document.error(
                ("parameters", name, "clears"), f"kind {settings.problem.kind} cannot have it; use kind: {game}"
            )
        if kind.timed:
            reader.parser.define_function(name, Function(_path_name(name), (PATHS,)))


def read_markets(
    reader: Reader, sections: Mapping[str, Mapping[str, Any]], peers: Sequence[Parser]
) -> tuple[Market, ...]:
    """Those of a stationary game, whose means are no part of the crowd that the agents respond to.

    With time there are none, and the paths and their means join the crowd. `peers` are the populations' parsers.
    """
    markets = []
    crowd = reader.parser.crowd
    clearing = {name: section for name, section in sections.items() if "clears" in section}
    for name, section in clearing.items():
        key = ("parameters", name, "clears")
        is_path = name in reader.parser.functions
        parser = Parser(reader.parser.space, crowd if is_path else CrowdVariables(crowd.populations))
        parser.learn_from(reader.parser)
        parser.peers = list(peers)
        excess = Reader(reader.document, parser).scalar(key, section["clears"], ["m", "t"] if is_path else ["m"])
        means = tuple(one for one in parser.crowd.variables if isinstance(one, Mean) and one.name in excess.names)
        if not means or excess.names - {"t", *map(_path_name, clearing), *(mean.name for mean in means)}:
            raise reader.document.error(key, "must be one number for the whole crowd: a formula of mean(...)")
        if is_path:
            crowd.add(Price(_path_name(name), name, *reader.guess_and_range(name, section), excess))
        else:
            markets.append(Market(name, *reader.guess_and_range(name, section), excess, means))
    return tuple(markets)
