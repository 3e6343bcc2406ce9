"""Parses the values of a document, and puts the file and line on any fault."""

import keyword
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from gppi_cli.errors import suggest
from gppi_cli.model.formulas.formula import Formula, Tunable
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.parser import FUNCTIONS, VARIABLES, FormulaError, Parser
from gppi_cli.spec.spelling import as_parsed

_INFINITE = re.compile(r"([-+−]?)\s*(\.?inf|infinity|∞|np\.inf|math\.inf)", re.IGNORECASE)
_IN_FORMULAS = {*VARIABLES, *FUNCTIONS, "pi", "lambda", "unknown"}
# Axes and controls are also datasets of a result, columns of tables and keys of `boundary`.
_IN_RESULTS = {"u", "V", "u_std", "m_std", "V_std", "lambda_std", "stopped", "outflow"}
_IN_RESULTS |= {"history", "reference", "observations", "collocation", "model"}
_IN_RESULTS |= {"iteration", "component", "population", "row", "coordinate", "value", "std", "id", "exit", "where"}


def is_infinite(text: Any) -> bool:
    return bool(_INFINITE.fullmatch(str(text).strip()))


class Reader:
    """`controls` are the names of all that the spec declares, which a named formula may use."""

    def __init__(self, document: Document, parser: Parser, controls: Collection[str] = ()) -> None:
        self.document, self.parser, self.controls = document, parser, controls

    @contextmanager
    def _at(self, key: Key) -> Iterator[None]:
        try:
            yield
        except FormulaError as error:
            raise self.document.error(key, str(error)) from None

    def number(self, key: Key, text: Any) -> float:
        with self._at(key):
            return self.parser.number(text)

    def positive(self, key: Key, text: Any) -> float:
        value = self.number(key, text)
        if value <= 0:
            raise self.document.error(key, f"must be positive (found {value:g})")
        return value

    def interval(self, key: Key, ends: Any) -> tuple[float, float]:
        """Its ends may be infinite."""
        if not isinstance(ends, list) or len(ends) != 2:
            raise self.document.error(key, "write it as [low, high] with low < high")
        low, high = (self._end(key, end) for end in ends)
        if not low < high:
            raise self.document.error(key, f"[{low:g}, {high:g}] is empty; write it as [low, high] with low < high")
        return low, high

    def _end(self, key: Key, text: Any) -> float:
        match = _INFINITE.fullmatch(str(text).strip())
        if not match or match[2] in self.parser.constants:
            return self.number(key, text)
        return math.inf if match[1] in ("", "+") else -math.inf

    def scalar(self, key: Key, text: Any, variables: Collection[str]) -> Formula:
        with self._at(key):
            return self.parser.scalar(text, variables)

    def vector(self, key: Key, text: Any, variables: Collection[str]) -> list[Formula]:
        """One formula for each space axis: from a vector formula, a list, or a mapping by axis."""
        space = self.parser.space
        if isinstance(text, dict):
            return [self.scalar((*key, axis), part, variables) for axis, part in self.by_axis(key, text).items()]
        if isinstance(text, list):
            parts = [self.scalar(key, part, variables) for part in text]
        else:
            with self._at(key):
                parts = self.parser.vector(text, variables)
            parts *= len(space) if [part.tree for part in parts] == [0.0] else 1
        if len(parts) != len(space):
            example = ", ".join(f"{axis}: ..." for axis in space)
            raise self.document.error(
                key, f"needs a list of {len(space)} formula(s), or one for each axis: {{{example}}}"
            )
        return parts

    def by_axis(self, key: Key, given: Mapping[str, Any], default: Any = None) -> dict[str, Any]:
        """The mapping's values in the order of the axes. Without a default it must have them all."""
        space = self.parser.space
        for name in given:
            if name not in space:
                raise self.document.error((*key, name), f"is not an axis of the domain; {suggest(name, space)}")
        for name in space:
            if name not in given and default is None:
                raise self.document.error(key, f"lacks the axis '{name}'; add it, with 0 if it has none")
        return {name: given.get(name, default) for name in space}

    def parameters(self, key: Key, given: Mapping[str, Any], taken: Collection[str]) -> None:
        """Make each a constant, or a named formula, for those that follow. One that is solved for is its guess."""
        for name, text in given.items():
            if name in _IN_FORMULAS - {"mean"} or not name.isidentifier():
                raise self.document.error((*key, name), "this name is reserved or is not a plain word; choose another")
            if name in taken:
                raise self.document.error((*key, name), "this name is taken by an axis or a control; choose another")
            if isinstance(text, dict):
                self.parser.constants[name] = Tunable(self.number((*key, name, "guess"), text["guess"]))
                continue
            with self._at((*key, name)):
                self.parser.define(name, text, self.controls)


def check_distinct(document: Document, keys: Iterable[Key]) -> None:
    """Each key ends in a name. No two spellings may be the same to a formula."""
    spellings = {name: name for name in _IN_FORMULAS}
    for key in keys:
        name = str(key[-1])
        if (other := spellings.setdefault(as_parsed(name), name)) != name:
            both = f"'{name}' ({ascii(name)[1:-1]}) from '{other}' ({ascii(other)[1:-1]})"
            raise document.error(key, f"a formula cannot tell {both}; rename one, or spell both alike")


def check_free_name(document: Document, key: Key, taken: Mapping[str, str], allowed: Collection[str] = ()) -> None:
    """The last part of `key` names an axis, a control or a population. `taken` says what else has each name."""
    name = str(key[-1])
    if not name.isidentifier() or name.startswith("_"):
        raise document.error(key, "a name must be a plain word of letters, digits and _, which starts with a letter")
    if name not in allowed and (name in _IN_FORMULAS | _IN_RESULTS or keyword.iskeyword(name)):
        raise document.error(key, f"the name '{name}' is taken, as it has a meaning of its own here; choose another")
    if name in taken:
        raise document.error(key, f"the name '{name}' is taken by {taken[name]}; choose another")
