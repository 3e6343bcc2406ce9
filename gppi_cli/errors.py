"""The one exception that users meet, and its kinds."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy; the command exits 2."""


class RowError(InputError):
    """A fault in a row of a table that has the right columns."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A remedy for an unknown word: the nearest choice, or else all of them."""
    by_case = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.lower(), by_case, n=1, cutoff=0.6)
    return f"did you mean '{by_case[near[0]]}'?" if near else f"use one of: {', '.join(by_case.values())}"
