"""The one exception that users meet, and its kinds."""

from collections.abc import Iterable
from difflib import SequenceMatcher, get_close_matches

# The share of their letters that two words have in common if one holds the other, and if it is a misspelling.
_RELATED = 0.6
_MISSPELT = 0.75
# A message quotes at most this many characters of the user's text, so that its remedy stays in sight.
_LONGEST_QUOTE = 60


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy; the command exits 2."""


class RowError(InputError):
    """A fault in a row of a table that has the right columns."""


def excerpt(text: object) -> str:
    """As much of the user's text as a message quotes."""
    return str(text)[:_LONGEST_QUOTE]


def suggest(word: str, choices: Iterable[str]) -> str:
    """A remedy for an unknown word: a choice that it may be a misspelling or a part of, or else all of them."""
    by_case, word = {choice.lower(): choice for choice in choices}, word.lower()
    near = get_close_matches(word, by_case, n=max(len(by_case), 1), cutoff=_RELATED)
    near = [one for one in near if word in one or one in word or SequenceMatcher(None, word, one).ratio() >= _MISSPELT]
    return f"did you mean '{by_case[near[0]]}'?" if near else f"use one of: {', '.join(by_case.values())}"
