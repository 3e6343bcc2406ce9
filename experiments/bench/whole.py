"""Whole commands on the field's problems, beside the import that each of them begins with."""

import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from problems.answers import CASES, with_needs

from bench.measure import GPPI, Finished, Row, as_long, command, config, importing, side_by_side


def _runs(name: str, rounds: int) -> tuple[Finished, Finished, float]:
    """A run with an empty cache, the median one of those after it, and the median import between those."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as folder:
        words = [*GPPI, "run", with_needs(name, Path(folder)) if name in CASES else config(name), "--json"]
        first = command(words, cache)
        imports, later = zip(*((importing(), command(words, cache)) for _ in range(rounds)), strict=True)
    return first, sorted(later, key=lambda finished: finished.seconds)[rounds // 2], statistics.median(imports)


def ordinary(peer: Path) -> Iterator[Row]:
    for name in ("narrow_crowd", "lq_game", "crowd_room", "huggett", "car"):
        first, ours, base = _runs(name, 3)
        measured = f"{as_long(ours.seconds, base)}, {ours.gigabytes:.2f} GB; {first.seconds / base:.1f} with no cache"
        yield f"`gppi run` of {name}, by `{ours.summary['strategy']}`", "the import", measured


def first_runs(peer: Path) -> Iterator[Row]:
    """`make problems` has the same ratio for all the standard problems, from single runs."""
    names = "congested_plane", "turnpike", "small_viscosity", "evacuation"
    runs = [partial(_cold_seconds, name) for name in names]
    base, *ours = side_by_side([importing, *runs], rounds=3, warms_up=False)
    for name, seconds in zip(names, ours, strict=True):
        yield f"`gppi run` of {name}, with no cache", "the import", as_long(seconds, base)


def _cold_seconds(name: str) -> float:
    return command([*GPPI, "run", config(name)], "off").seconds
