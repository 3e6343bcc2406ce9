"""The equations of a spec, with every formula parsed."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from gppi_cli.model.domain import Axes, Axis
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import KINDS, Problem
from gppi_cli.spec.document import Document, Key
from gppi_cli.spec.parser import FUNCTIONS, VARIABLES, FormulaError, Parser
from gppi_cli.spec.schema import Settings


class Reader:
    """Parses values of a document, and puts the file and line on any fault."""

    def __init__(self, document: Document, settings: Settings) -> None:
        self.document = document
        self.space = tuple(name for name in "xyz" if name in settings.problem.domain)
        self.parser = Parser(self.space)
        for name, text in settings.parameters.items():
            key = ("parameters", name)
            if name in (*VARIABLES, *FUNCTIONS, "pi", "lambda", "unknown") or not name.isidentifier():
                raise document.error(key, "this name is reserved or is not a plain word; choose another")
            self.parser.constants[name] = self.number(key, text)

    @contextmanager
    def _at(self, key: Key) -> Iterator[None]:
        try:
            yield
        except FormulaError as error:
            raise self.document.error(key, str(error)) from None

    def number(self, key: Key, text: str | float) -> float:
        with self._at(key):
            return self.parser.number(text)

    def positive(self, key: Key, text: str | float) -> float:
        value = self.number(key, text)
        if value <= 0:
            raise self.document.error(key, f"must be positive (found {value:g})")
        return value

    def scalar(self, key: Key, text: str | float, variables: Collection[str]) -> Formula:
        with self._at(key):
            return self.parser.scalar(text, variables)

    def vector(self, key: Key, text: str | float | list[str | float], variables: Collection[str]) -> list[Formula]:
        with self._at(key):
            if isinstance(text, list):
                parts = [self.parser.scalar(part, variables) for part in text]
            else:
                parts = self.parser.vector(text, variables)
        if len(parts) != len(self.space):
            raise self.document.error(key, f"needs a list of {len(self.space)} formula(s), one for each axis")
        return parts


def read_problem(reader: Reader, settings: Settings) -> Problem:
    section, error = settings.problem, reader.document.error
    kind = KINDS[section.kind]
    for key in sorted({key for other in KINDS.values() for key in other.keys} - set(kind.keys)):
        if getattr(section, key) is not None:
            raise error(("problem", key), f"kind {section.kind} does not use it; remove it or change the kind")
    for key in ("control_cost", "drift"):
        if section.hamiltonian is not None and getattr(section, key) is not None:
            raise error(("problem", key), "is not supported together with hamiltonian, which implies it; keep one")

    axes = _read_axes(reader, settings)
    place = [axis.name for axis in axes]
    state = place + ["m"] * ("m" in kind.fields)

    def formula(key: str, default: str | float, variables: Collection[str]) -> Formula:
        text = getattr(section, key)
        return reader.scalar(("problem", key), default if text is None else text, variables)

    unknown = re.fullmatch(r"unknown\s*(?:\((.*)\))?", str(section.cost).strip().lower())
    cost = None if unknown else formula("cost", 0, place)
    arguments = {name.strip() for name in (unknown[1] or "x").split(",")} if unknown else set()
    if unknown and arguments - {"t"} not in ({"x"}, set(reader.space)) or not arguments <= set(place):
        raise error(("problem", "cost"), "write unknown for V(x), or unknown(x, t) in a kind that has time")
    bound = section.control_bound
    drift = "q" if section.drift is None else section.drift
    volume = math.prod(axis.length for axis in axes if axis.name != "t")
    return Problem(
        kind=section.kind,
        axes=axes,
        viscosity=formula("viscosity", 0, set(place) & {"t"}),
        drift=tuple(reader.vector(("problem", "drift"), drift, [*state, "q"])),
        control_cost=formula("control_cost", "norm(q)^2 / 2", [*state, "q"]),
        hamiltonian=None if section.hamiltonian is None else formula("hamiltonian", 0, [*state, "p"]),
        control_bound=None if bound is None else reader.positive(("problem", "control_bound"), bound),
        coupling=formula("coupling", 0, state),
        cost=cost,
        cost_is_timed="t" in (cost.names if cost else arguments),
        terminal_cost=formula("terminal_cost", 0, state),
        initial_density=formula("initial_density", 1 / volume, reader.space),
        kernels=tuple(reader.parser.kernels),
    )


def _read_axes(reader: Reader, settings: Settings) -> Axes:
    section, error = settings.problem, reader.document.error
    if not reader.space or "".join(reader.space) != "xyz"[: len(reader.space)]:
        raise error(("problem", "domain"), "needs the axes x; x and y; or x, y and z, as in {x: [0, 1]}")
    walls: dict[Any, str] = dict.fromkeys(reader.space, section.boundary if isinstance(section.boundary, str) else "")
    if isinstance(section.boundary, dict):
        for name in section.boundary.keys() - walls.keys():
            raise error(("problem", "boundary", name), "is not an axis of the domain; remove it")
        walls |= section.boundary
    axes = []
    if "horizon" in KINDS[section.kind].keys:
        if section.horizon is None:
            raise error(("problem", "horizon"), f"is required for kind {section.kind}; add it")
        axes.append(Axis("t", 0.0, reader.positive(("problem", "horizon"), section.horizon), False))
    for name, ends in sorted(section.domain.items()):
        low, high = (reader.number(("problem", "domain", name), end) for end in ends)
        if not low < high:
            raise error(("problem", "domain", name), "write it as [low, high] with low < high")
        axes.append(Axis(name, low, high, walls[name] != "reflecting"))
    return tuple(axes)
