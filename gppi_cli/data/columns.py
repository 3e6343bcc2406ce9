"""Which column of a table is what."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array

# A unit after a name, as in `x (km)`, `x [km]`, `x/km` and `x in km`.
_UNIT = re.compile(r"\s*([(\[].*[)\]]|/.*|\sin\s.*)$")
# The other names that published tables give to these columns.
_ALIASES = {
    "t": re.compile(r"time|timestamp|date_?time|date"),
    "id": re.compile(r"(pers|person|ped|agent|animal|individual|object|particle|tag|track|trajectory)([-_. ]?id)?"),
    "count": re.compile(r"counts"),
}
# The only columns that may hold dates, and the only one that may hold labels.
TIMES, LABELS = ("t", "t_min", "t_max"), "id"
# A message lists at most this many of a table's columns.
_LISTED = 30


def plain(name: str) -> str:
    """Without its unit, case and quotation marks."""
    return _UNIT.sub("", bare(name)).strip()


def bare(name: str) -> str:
    return name.lstrip("#%").strip(" '\"").casefold()


@dataclass(frozen=True)
class Wanted:
    """The columns to read: each of `required` under any of its names, and those of `optional` that are there.

    `renamed` is the spec's `columns`: for a name, what the file calls that column, or its number from 1. It is None
    where no spec could give it. `matrix` names the axis along each dimension of a grid of values.
    """

    required: Sequence[Sequence[str]]
    optional: Collection[str] = ()
    renamed: Mapping[str, str | int] | None = None
    matrix: Sequence[str] | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*(name for names in self.required for name in names), *self.optional]))

    @property
    def is_numbered(self) -> bool:
        """Whether the table needs no header."""
        renamed = self.renamed or {}
        return all(any(isinstance(renamed.get(name), int) for name in names) for names in self.required)

    def candidates(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The positions that each name could stand for. A column goes to the name that has the best claim on it."""
        found: dict[str, list[int]] = {}
        for name, given in (self.renamed or {}).items():
            if isinstance(given, int):
                found[name] = [given - 1] if given <= len(header) else []
            else:
                found[name] = [i for i, cell in enumerate(header) if bare(cell) == bare(given)]
                found[name] = found[name] or [i for i, cell in enumerate(header) if plain(cell) == bare(given)]
        for matches in (_is_named, _has_unit, _is_alias):
            taken = {i for positions in found.values() for i in positions}
            for name in self.names:
                positions = [i for i, cell in enumerate(header) if i not in taken and matches(cell, name)]
                if positions and name not in found and (len(positions) == 1 or matches is not _is_alias):
                    found[name] = positions
        return {name: positions for name, positions in found.items() if positions}

    def missing(self, header: Sequence[str]) -> list[Sequence[str]]:
        found, renamed = self.candidates(header), self.renamed or {}
        lost = [(name,) for name in renamed if name not in found]
        return lost + [names for names in self.required if not any(name in found or name in renamed for name in names)]

    def locate(self, header: Sequence[str], place: str) -> dict[str, int]:
        """The position of each column. `place` starts any message."""
        listed = ", ".join(cell[:40] for cell in header[:_LISTED]) + ", ..." * (len(header) > _LISTED)
        for names in self.missing(header):
            if self.renamed and names[0] in self.renamed:
                raise InputError(f"{place}: no column '{self.renamed[names[0]]}' among {listed}; correct columns")
            absent = " or ".join(f"'{name}'" for name in names)
            raise InputError(f"{place}: no column {absent} among {listed}; {self._remedy(header)}")
        found, owners = self.candidates(header), dict[int, str]()
        for name, (position, *others) in found.items():
            if others:
                raise InputError(f"{place}: column '{name}' appears twice; keep one")
            if owners.setdefault(position, name) != name:
                raise InputError(f"{place}: '{header[position]}' cannot be both {owners[position]} and {name}")
        return {name: positions[0] for name, positions in found.items()}

    def _remedy(self, header: Sequence[str]) -> str:
        if self.renamed is None:
            return "add or rename it"
        example = ", ".join(f"{names[0]}: NAME" for names in self.missing(header))
        return f"say which is which, as in columns: {{{example}}}"


def _is_named(cell: str, name: str) -> bool:
    return bare(cell) == name.casefold()


def _has_unit(cell: str, name: str) -> bool:
    return plain(cell) == name.casefold()


def _is_alias(cell: str, name: str) -> bool:
    return name in _ALIASES and bool(_ALIASES[name].fullmatch(plain(cell)))


@dataclass
class Columns:
    """What a reader of one format finds. A missing value is NaN, and labels are numbered.

    `rows` holds each record's line in the file. Those in `dated` are seconds since 1970. `unused` are the file's own
    names for its other columns, and `notes` tell of anything that was passed over.
    """

    values: dict[str, Array]
    rows: Array
    unused: list[str]
    dated: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
