"""Parses the values of a document, and puts the file and line on any fault."""

import keyword
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from gppi_cli.errors import suggest
from gppi_cli.model.formulas.formula import Formula, Tunable
from gppi_cli.model.parameters import UnknownFunction
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.formulas.parser import FUNCTIONS, VARIABLES, Parser
from gppi_cli.spec.formulas.spelling import as_parsed
from gppi_cli.spec.formulas.trees import FormulaError
from gppi_cli.spec.keys.functions import define_known, define_unknown, is_known_field, is_unknown

_INFINITE = re.compile(r"([-+−]?)\s*(\.?inf|infinity|∞|np\.inf|math\.inf)", re.IGNORECASE)
_IN_FORMULAS = {*VARIABLES, *FUNCTIONS, "pi", "lambda", "unknown"}
# A parameter may have these names, unless an axis has.
_FREE = {"mean", "x", "y", "z"}
# Axes and controls are also datasets of a result, columns of tables and keys of `boundary`.
_IN_RESULTS = {"u", "V", "u_std", "m_std", "V_std", "lambda_std", "stopped", "outflow"}
_IN_RESULTS |= {"history", "reference", "observations", "collocation", "model"}
_IN_RESULTS |= {"iteration", "component", "population", "row", "coordinate", "value", "std", "id", "exit", "where"}


def is_infinite(text: Any) -> bool:
    return bool(_INFINITE.fullmatch(str(text).strip()))


class Reader:
    """`controls` are the names of all that the spec declares, which a named formula may use.

    `arguments` are all that an unknown function may have, and `functions` those that have been read.
    """

    def __init__(
        self, document: Document, parser: Parser, controls: Collection[str] = (), arguments: tuple[str, ...] = ()
    ) -> None:
        self.document, self.parser, self.controls, self.arguments = document, parser, controls, arguments
        self.functions: list[UnknownFunction] = []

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

    def guess_and_range(self, name: str, section: Mapping[str, Any]) -> tuple[float, float, float]:
        """Those of a parameter that is solved for."""
        key = ("parameters", name)
        value = float(self.number((*key, "guess"), section["guess"]))
        low, high = self.interval((*key, "range"), section["range"]) if "range" in section else (-math.inf, math.inf)
        if not low <= value <= high:
            raise self.document.error((*key, "guess"), f"{value:g} is outside its range [{low:g}, {high:g}]")
        return value, low, high

    def _end(self, key: Key, text: Any) -> float:
        match = _INFINITE.fullmatch(str(text).strip())
        if not match or match[2] in self.parser.constants:
            return self.number(key, text)
        return math.inf if match[1] in ("", "+") else -math.inf

    def scalar(self, key: Key, text: Any, variables: Collection[str]) -> Formula:
        with self._at(key):
            return self.parser.scalar(text, variables)

    def spread(self, key: Key, text: Any, variables: Collection[str], count: int) -> list[Formula]:
        """So many formulas, from one for all or, where vectors act element by element, from a vector."""
        if not self.parser.is_elementwise:
            return [self.scalar(key, text, variables)] * count
        with self._at(key):
            parts = self.parser.vector(text, variables)
        if len(parts) not in (1, count):
            raise self.document.error(key, f"has {len(parts)} elements, but is for {count} axis(es)")
        return parts * (count // len(parts))

    def vector(self, key: Key, text: Any, variables: Collection[str]) -> list[Formula]:
        """One formula for each space axis: from a vector formula, a list, or a mapping by axis."""
        space = self.parser.space
        if isinstance(text, dict):
            return self._from_mapping(key, text, variables)
        if isinstance(text, list):
            parts = [self.scalar(key, part, variables) for part in text]
        else:
            with self._at(key):
                parts = self.parser.vector(text, variables)
            if [part.tree for part in parts] == [0.0]:  # a lone 0 stands for every axis
                parts *= len(space)
        if len(parts) != len(space) and self.parser.is_elementwise:
            raise self.document.error(key, f"has {len(parts)} element(s), but the domain has {len(space)} axes")
        if len(parts) != len(space):
            example = ", ".join(f"{axis}: ..." for axis in space)
            raise self.document.error(
                key, f"needs a list of {len(space)} formula(s), or one for each axis: {{{example}}}"
            )
        return parts

    def _from_mapping(self, key: Key, given: Mapping[str, Any], variables: Collection[str]) -> list[Formula]:
        entries = self.entries(key, given)
        parts: dict[str, Formula] = {}
        for axis, name in entries.items():
            if name not in given:
                raise self.document.error(key, f"lacks the axis '{axis}'; add it, with 0 if it has none")
        for name in dict.fromkeys(entries.values()):
            axes = self.parser.vectors.get(name, (name,))
            formulas = self.spread((*key, name), given[name], variables, len(axes))
            parts |= {axis: part for axis, part in zip(axes, formulas, strict=True) if entries[axis] == name}
        return [parts[axis] for axis in entries]

    def entries(self, key: Key, given: Mapping[str, Any]) -> dict[str, str]:
        """For each axis in order, its entry in a mapping by axis: that of its vector, unless it has its own."""
        space = self.parser.space
        vectors = {name: axes for name, axes in self.parser.vectors.items() if axes[0] in space}
        for name in given:
            if name not in (*space, *vectors):
                remedy = suggest(name, [*vectors, *space])
                raise self.document.error((*key, name), f"is not an axis of the domain; {remedy}")
        wholes = {axis: name for name, axes in vectors.items() for axis in axes if name in given and axis not in given}
        return {axis: wholes.get(axis, axis) for axis in space}

    def parameters(self, key: Key, given: Mapping[str, Any], taken: Collection[str]) -> None:
        """Make each a constant, or a named formula, for those that follow. One that is solved for is its guess."""
        for name, text in given.items():
            if name in _IN_FORMULAS - _FREE or not name.isidentifier():
                raise self.document.error((*key, name), "this name is reserved or is not a plain word; choose another")
            if name in (*taken, *self.parser.space):
                raise self.document.error((*key, name), "this name is taken by an axis or a control; choose another")
            if isinstance(text, dict) and name in self.parser.functions:
                continue
            with self._at((*key, name)):
                if is_unknown(text):
                    self.functions.append(define_unknown(self, name, text))
                elif is_known_field(text):
                    define_known(self, name)
                elif isinstance(text, dict):
                    self.parser.constants[name] = Tunable(self.number((*key, name, "guess"), text["guess"]))
                elif isinstance(text, list):
                    self.parser.define_array(name, text)
                else:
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
