"""A YAML file as plain data that remembers the line of every key."""

import copy
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from gppi_cli.errors import InputError
from gppi_cli.model.formulas.deviation import Deviation
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.formulas.tabulated import Tabulated
from gppi_cli.spec.text import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_VALUES = 20_000
# A width at which YAML that is written folds no formula.
UNWRAPPED = 10**6

NO_VALUE = "has no value; give one or remove the key"

Key = tuple[str | int, ...]

_FAST_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# A value has a key, and may open and close.
_EVENTS_PER_VALUE = 3
# Advice is sought in this much of a faulty line.
_LONGEST_LINE = 2000
_INTEGER = re.compile(r"[-+]?\d{1,18}")
_REAL = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_PLAIN_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map")}
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TEXT_KEYS = {"name", "file", "result", "config", "title", "label"}
# Setting one of these replaces the other, as a spec may hold only one.
_RIVALS = {"relative_noise": "noise", "noise": "relative_noise", "file": "count", "count": "file"}


@dataclass(frozen=True)
class Document:
    """`data` as read from `source`. `lines` holds 0 for a key that an override set, and is None without a file.

    `tables` holds the functions that keys take from files, once those are read. `blanks` are the keys that
    were typed with nothing after them.
    """

    source: str
    data: dict[str, Any]
    lines: Mapping[Key, int] | None
    warnings: tuple[str, ...] = ()
    tables: Mapping[Key, Tabulated] = field(default_factory=dict)
    blanks: tuple[Key, ...] = ()
    #: For an unknown function, its deviation from its guess, or the formula that takes its place.
    functions: Mapping[str, Deviation | Formula] = field(default_factory=dict)

    def place(self, key: Key) -> str:
        """`file:line: dotted.key`, using the nearest enclosing key that the file has."""
        where = self.source
        if self.lines is not None:
            line = next((self.lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.lines), 1)
            where += f":{line}" if line else " (overridden)"
        return f"{where}: {'.'.join(map(str, key))}" if key else where

    def error(self, key: Key, message: str) -> InputError:
        return InputError(f"{self.place(key)}: {message}")

    def override(self, changes: Iterable[tuple[str, Any]]) -> "Document":
        """A copy with each dotted key set to its value; None removes the key."""
        data = copy.deepcopy(self.data)
        lines = dict(self.lines or {})
        for dotted, value in changes:
            key = tuple(dotted.split("."))
            parent = data
            for depth, part in enumerate(key[:-1], start=1):
                child = parent.get(part)
                if not isinstance(child, dict):
                    if child is not None and not isinstance(child, bool):
                        raise self.error(key, f"cannot be set, because '{part}' holds a value and no keys")
                    child = {}
                    if value is not None:
                        parent[part] = child
                        lines[key[:depth]] = 0
                parent = child
            if value is None:
                parent.pop(key[-1], None)
                continue
            rival = _RIVALS.get(key[-1])
            if rival and key[0] == "observations" and "auto" not in (value, parent.get(rival)):
                parent.pop(rival, None)
            parent[key[-1]] = copy.deepcopy(value)
            lines = {old: line for old, line in lines.items() if old[: len(key)] != key} | {key: 0}
        return replace(self, data=data, lines=None if self.lines is None else lines)


def value_at(data: Any, key: Key) -> Any:
    for part in key:
        data = data[part]
    return data


def read_document(path: Path) -> Document:
    text, guessed = read_text(path, MAX_BYTES)
    document = parse_document(text, str(path))
    if guessed and not repr(document.data).isascii():
        warning = f"{path}: is not UTF-8, so some of its accented text was read as Windows-1252; save it as UTF-8"
        return replace(document, warnings=(warning,))
    return document


def parse_document(text: str, source: str) -> Document:
    builder = _Builder(source)
    data = builder.parse(text, ())
    if not isinstance(data, dict):
        raise InputError(f"{source}:1: expected YAML keys such as 'problem:'; `gppi init` lists examples")
    return Document(source, data, builder.lines, blanks=tuple(builder.blanks))


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split the `a.b=value` of `--set`; the value is YAML."""
    dotted, equals, text = assignment.partition("=")
    key = tuple(dotted.strip().split("."))
    if not equals or not all(key) or not text.strip():
        raise InputError(f"--set {assignment}: write it as key.path=value, such as problem.viscosity=0.2")
    return dotted.strip(), _Builder(f"--set {assignment}").parse(text, key)


class _Builder:
    """Builds data from YAML nodes, as PyYAML would misread `1e-3` and `no` and let a repeated key win."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: dict[Key, int] = {}
        self.blanks: list[Key] = []
        self.count = 0

    def parse(self, text: str, key: Key) -> Any:
        try:
            node = self.compose(text)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            faulty = "".join(text.split("\n")[line - 1 : line])[:_LONGEST_LINE]
            raise InputError(f"{self.source}:{line}: not valid YAML ({error.problem}); {_remedy(faulty)}") from None
        return None if node is None else self.build(node, key)

    def compose(self, text: str) -> yaml.Node | None:
        """libyaml is twenty times as fast, but recurses without a limit, so the stream is measured first.

        It also refuses the escapes that stand for bytes of a file's name, and a few ways to type a formula in brackets.
        Python's reader has the last word on those.
        """
        if control := yaml.reader.Reader.NON_PRINTABLE.search(text):
            line = text.count("\n", 0, control.start()) + 1
            raise InputError(f"{self.source}:{line}: holds a control character; remove it")
        with suppress(yaml.YAMLError):
            return self.measured(text, _FAST_LOADER)
        return self.measured(text, yaml.BaseLoader)

    def measured(self, text: str, loader: Any) -> yaml.Node | None:
        depth = 0
        for count, event in enumerate(yaml.parse(text, Loader=loader)):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > MAX_DEPTH + 1:
                raise self.fail(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
            if count > _EVENTS_PER_VALUE * MAX_VALUES:
                raise self.fail(event, f"more than the limit of {MAX_VALUES} values")
        return yaml.compose(text, Loader=loader)

    def fail(self, node: Any, message: str) -> InputError:
        return InputError(f"{self.source}:{node.start_mark.line + 1}: {message}")

    def build(self, node: yaml.Node, key: Key) -> Any:
        self.count += 1
        if len(key) > MAX_DEPTH:
            raise self.fail(node, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self.count > MAX_VALUES:
            raise self.fail(node, f"more than the limit of {MAX_VALUES} values, once aliases are expanded")
        if node.tag not in _PLAIN_TAGS:
            raise self.fail(node, f"YAML tags such as {node.tag} are not read; remove it")
        if getattr(node, "flow_style", False):
            node.value = _rejoined(node.value)
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, key)
        if isinstance(node, yaml.SequenceNode):
            self.lines.update({(*key, i): item.start_mark.line + 1 for i, item in enumerate(node.value)})
            return [self.build(item, (*key, i)) for i, item in enumerate(node.value)]
        text = node.value
        if getattr(node, "style", None) or (_holds_text(key) and text not in ("", "null")):
            return text
        if not text:
            self.blanks.append(key)
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        if _REAL.fullmatch(text):
            return int(text) if _INTEGER.fullmatch(text) else float(text)
        return text

    def mapping(self, node: yaml.MappingNode, key: Key) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name_node, value in node.value:
            name = name_node.value
            if not isinstance(name, str):
                raise self.fail(name_node, "a key must be a plain word")
            if name == "<<" and isinstance(value, yaml.MappingNode):
                merged = self.build(value, (*key, name))
                continue
            if name in own:
                dotted = ".".join(map(str, (*key, name)))
                first = self.lines[(*key, name)]
                raise self.fail(name_node, f"{dotted}: repeated key, first given on line {first}; keep one")
            self.lines[(*key, name)] = name_node.start_mark.line + 1
            own[name] = self.build(value, (*key, name))
        return merged | own


def _remedy(line: str) -> str:
    """For a line that is not valid YAML."""
    if line.startswith("```"):
        return "remove the lines of ``` around it"
    if pasted := re.search(r"[:,]\s+([|*`][^\s#]*[\w|])", line):
        return f"put quotes around a formula that starts with {pasted[1][0]}, or write |q|^2 as norm(q)^2"
    return "indent with spaces, not tabs" if re.match(r" *\t", line) else "check indents and brackets"


def _holds_text(key: Key) -> bool:
    """The values of `rows` are compared with cells, in which 007 is not 7."""
    is_in_rows = key[:1] == ("observations",) and key[2:3] == ("rows",)
    return is_in_rows or (bool(key) and key[-1] in _TEXT_KEYS)


def _rejoined(items: list[Any]) -> list[Any]:
    """The items of [...] or the pairs of {...}, with any formula that YAML cut at a comma put together again."""
    joined: list[Any] = []
    unclosed = 0
    for item in items:
        # In {...} the rest of a formula comes as a key that has no value.
        is_pair = isinstance(item, tuple)
        rest = item[0] if is_pair else item
        if unclosed > 0 and _is_plain(rest) and (not is_pair or item[1].value == ""):
            last = joined[-1][1] if is_pair else joined[-1]
            last.value += f", {rest.value}"
            unclosed += _unclosed(rest)
        else:
            joined.append(item)
            unclosed = _unclosed(item[1] if is_pair else item)
    return joined


def _unclosed(node: Any) -> int:
    return int(node.value.count("(") - node.value.count(")")) if _is_plain(node) else 0


def _is_plain(node: Any) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style
