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
_DEGREES = (re.compile(r"(location[-_. ])?(lon|long|lng|longitude)"), re.compile(r"(location[-_. ])?(lat|latitude)"))
# What TrackMate calls them. Its column ID numbers the spots, and not the tracks.
_TRACKMATE = {"id": "track_id", "t": "position_t", "x": "position_x", "y": "position_y", "z": "position_z"}
_MOVEBANK_ID = re.compile(r"individual[-_. ]local[-_. ]identifier")
# The only columns that may hold dates.
TIMES = ("t", "t_min", "t_max")
# The only one that may hold labels.
LABELS = "id"
# A message lists at most this many of a table's columns.
_LISTED = 30


def plain(name: str) -> str:
    """Without its unit, case and quotation marks."""
    return _UNIT.sub("", bare(name)).strip()


def bare(name: str) -> str:
    return name.lstrip("#%").strip(" '\"").casefold()


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(name[:40] for name in names[:_LISTED])
    return f"{shown}, ..." if len(names) > _LISTED else shown


@dataclass(frozen=True)
class Wanted:
    """The columns to read: each of `required` under any of its names, and those of `optional` that are there.

    `renamed` is the spec's `columns`: for a name, what the file calls that column, or its number from 1. It is None
    where no spec could give it. `matrix` names the axis along each dimension of a grid of values. `rows` has the
    values to keep, by the file's name for their column. `degrees` are the names that stand for a longitude and a
    latitude. `tracked` says that the rows follow agents.
    """

    required: Sequence[Sequence[str]]
    optional: Collection[str] = ()
    renamed: Mapping[str, str | int] | None = None
    matrix: Sequence[str] | None = None
    rows: Mapping[str, Sequence[str]] = field(default_factory=dict)
    timezone: str | None = None
    degrees: Sequence[str] = ()
    tracked: bool = False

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
        found = {name: _called(given, header) for name, given in (self.renamed or {}).items()}
        required = [name for names in self.required for name in names]
        claims = [self._is_degrees, _is_named, _has_unit, self._is_animal, is_alias]
        if {_TRACKMATE["id"], _TRACKMATE["x"]} <= set(map(bare, header)):
            claims.insert(0, _is_trackmate)
        for matches in claims:
            for group in (required, self.optional):
                taken = {i for positions in found.values() for i in positions}
                for name in group:
                    positions = [i for i, cell in enumerate(header) if i not in taken and matches(cell, name)]
                    if positions and name not in found and (len(positions) == 1 or matches is not is_alias):
                        found[name] = positions
        return {name: positions for name, positions in found.items() if positions}

    def missing(self, header: Sequence[str]) -> list[Sequence[str]]:
        found = self.candidates(header)
        renamed = self.renamed or {}
        lost = [(name,) for name in renamed if name not in found]
        return lost + [names for names in self.required if not any(name in found or name in renamed for name in names)]

    def locate(self, header: Sequence[str], place: str) -> dict[str, int]:
        """The position of each column. `place` starts any message."""
        among = listed(header)
        if missing := self.missing(header):
            names = missing[0]
            if self.renamed and names[0] in self.renamed:
                raise InputError(f"{place}: no column '{self.renamed[names[0]]}' among {among}; correct columns")
            absent = " or ".join(f"'{name}'" for name in names)
            raise InputError(f"{place}: no column {absent} among {among}; {self._remedy(header)}")
        found = self.candidates(header)
        owners: dict[int, str] = {}
        for name, (position, *others) in found.items():
            if others:
                raise InputError(f"{place}: column '{name}' appears twice; keep one")
            if owners.setdefault(position, name) != name:
                raise InputError(f"{place}: '{header[position]}' cannot be both {owners[position]} and {name}")
        return {name: positions[0] for name, positions in found.items()}

    def pick_candidates(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The positions that each key of `rows` could stand for: by the file's name, by the spec's, or by number."""
        found = self.candidates(header) if self.rows else {}
        return {
            key: _called(key, header) or found.get(key) or (_called(int(key), header) if key.isdecimal() else [])
            for key in self.rows
        }

    def locate_picks(self, header: Sequence[str], place: str) -> dict[str, int]:
        found = self.pick_candidates(header)
        for key, positions in found.items():
            if len(positions) != 1:
                fault = "several columns" if positions else "no column"
                raise InputError(f"{place}: {fault} '{key}' among {listed(header)}; correct rows")
        return {key: positions[0] for key, positions in found.items()}

    def _remedy(self, header: Sequence[str]) -> str:
        if self.renamed is None:
            return "add or rename it"
        example = ", ".join(f"{names[0]}: NAME" for names in self.missing(header))
        has_degrees = all(any(pattern.fullmatch(plain(cell)) for cell in header) for pattern in _DEGREES)
        remedy = f"say which is which, as in columns: {{{example}}}"
        if has_degrees and not self.degrees:
            remedy += ", or project its degrees to km with lonlat: [LON, LAT]"
        return remedy

    def _is_degrees(self, cell: str, name: str) -> bool:
        return name in self.degrees and bool(_DEGREES[self.degrees.index(name)].fullmatch(plain(cell)))

    def _is_animal(self, cell: str, name: str) -> bool:
        return self.tracked and name == LABELS and bool(_MOVEBANK_ID.fullmatch(bare(cell)))


def _called(given: str | int, header: Sequence[str]) -> list[int]:
    """The positions of the column that a spec names, or numbers from 1."""
    if isinstance(given, int):
        return [given - 1] if 0 < given <= len(header) else []
    positions = [i for i, cell in enumerate(header) if bare(cell) == bare(given)]
    return positions or [i for i, cell in enumerate(header) if plain(cell) == bare(given)]


def _is_trackmate(cell: str, name: str) -> bool:
    return bare(cell) == _TRACKMATE.get(name)


def _is_named(cell: str, name: str) -> bool:
    return bare(cell) == name.casefold()


def _has_unit(cell: str, name: str) -> bool:
    return plain(cell) == name.casefold()


def are_degrees(east: str, north: str) -> bool:
    """Whether these are the names of a longitude and a latitude."""
    return all(pattern.fullmatch(plain(name)) for pattern, name in zip(_DEGREES, (east, north), strict=True))


def is_alias(cell: str, name: str) -> bool:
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
