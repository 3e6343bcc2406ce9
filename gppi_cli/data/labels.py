"""Columns of text: the ids of agents, and the values by which `rows` picks."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal
from typing import Any

import numpy as np

from gppi_cli.data.cells import MISSING, NUMBER, Fault
from gppi_cli.data.columns import LABELS, Wanted, listed
from gppi_cli.errors import InputError
from gppi_cli.numerics.axes import Array

_DITTOS = ('"', "''", "〃", "”", "“", "„")
# Zeros after a point, and what separates two words; then a minus sign, a number without its leading zeros, or a word.
_IMMATERIAL = re.compile(r"\.0+$|[-_ .](?<=[^\W\d].)(?=[^\W\d])")
_PARTS = re.compile(r"^-(?=\d)|[1-9][0-9]*|0(?![0-9])|[^\W0-9_]+")


def _coded(column: Any) -> tuple[Array, list[str]]:
    """The position of each cell of a pandas series among its distinct texts, of which the last is the empty one."""
    codes, values = column.factorize()
    texts = [(value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip() for value in values]
    return codes, [*("" if text in MISSING else text for text in texts), ""]


def numbered(column: Any, known: dict[str, int], fault: Fault) -> Array:
    """The number of each id, which `known` keeps from one part of a column to the next."""
    codes, texts = _coded(column)
    for code, text in enumerate(texts):
        if text in _DITTOS:
            raise fault(LABELS, column.index[np.argmax(codes == code)], "holds a ditto mark; write the id in full")
    return np.array([known.setdefault(text, len(known)) if text else np.nan for text in texts])[codes]


def lookalikes(ids: Sequence[str]) -> list[str]:
    """A note on ids that differ only in case, punctuation, leading zeros or the width of their characters."""
    first: dict[tuple[str, ...], str] = {}
    pairs = [(other, text) for text in ids if (other := first.setdefault(_essence(text), text)) != text]
    if not pairs:
        return []
    one, other = pairs[0]
    return [
        f"{len(pairs):,} id(s) differ from another only in spelling, such as '{one}' and '{other}', and count as "
        "different agents; if they are one, spell them alike"
    ]


def _essence(text: str) -> tuple[str, ...]:
    """Its runs of letters, and its numbers."""
    if not text.isascii():
        text = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return tuple(_PARTS.findall(_IMMATERIAL.sub("", text.casefold()))) or (text,)


def picked(source: str, columns: Mapping[str, Any], wanted: Wanted, notes: list[str]) -> Array:
    """The mask of the rows that `wanted.rows` keeps. `columns` has a pandas series for each of its keys."""
    masks = []
    for name, column in columns.items():
        codes, texts = _coded(column)
        kept: set[str] = set()
        for value in wanted.rows[name]:
            if not (matches := _matching(value, texts)):
                among = listed([text for text in dict.fromkeys(texts) if text])
                notes.append(f"no row has '{value}' in the column '{name}', which holds {among}")
            kept |= matches
        if not kept:
            raise InputError(f"{source}: {notes[-1]}; correct rows")
        masks.append(np.array([text in kept for text in texts])[codes])
    is_kept = np.all(masks, axis=0)
    if not is_kept.any():
        raise InputError(f"{source}: no row has all the values that rows asks for; correct it")
    return is_kept


def _matching(value: str, texts: Sequence[str]) -> set[str]:
    """The value as it is written. Failing that it may be the same number, as 7 is 7.0; and true is also TRUE."""
    value = "" if value.strip() in MISSING else value.strip()
    if value.casefold() in ("true", "false"):
        return {text for text in texts if text.casefold() == value.casefold()}
    if value in texts or not NUMBER.fullmatch(value):
        return {value} & set(texts)
    return {text for text in texts if NUMBER.fullmatch(text) and _number(text) == _number(value)}


def _number(text: str) -> Decimal:
    """Exact, since ids may have more digits than a float."""
    return Decimal(text.replace(",", ".").replace("−", "-"), Context(traps=[]))
