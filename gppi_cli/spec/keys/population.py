"""Reads the keys that describe one kind of agent: its own where it has them, and otherwise those of `problem`."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from gppi_cli.errors import InputError, suggest
from gppi_cli.model.controls.control import Control, Controls
from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import KINDS
from gppi_cli.model.terms import (
    Death,
    Discount,
    Drift,
    Inflow,
    OpponentStopping,
    Stopping,
    Switching,
    Target,
    Term,
    VaryingDiscount,
)
from gppi_cli.numerics.axes import Axes
from gppi_cli.spec.document import Document, Key, value_at
from gppi_cli.spec.formulas.parser import PATHS, Parser
from gppi_cli.spec.keys.boundaries import read_sides
from gppi_cli.spec.keys.jumps import read_jump
from gppi_cli.spec.keys.noise import noise_terms, read_loadings, read_viscosity
from gppi_cli.spec.keys.running import with_running_costs, with_usual_rates
from gppi_cli.spec.keys.vectors import declared_in
from gppi_cli.spec.reader import Reader, check_free_name
from gppi_cli.spec.schema import GivenSection, PopulationSection, Settings, TargetSection

# The keys that only some kinds read: whether the kind must be timed, and whether it must be a game.
_KINDS_OF_KEYS = {
    "terminal_cost": (True, None),
    "coupling": (None, True),
    "inflow": (None, True),
    "mass": (None, True),
    "initial_density": (True, True),
    "terminal_density": (True, True),
    "normalize_density": (True, True),
    "opponent": (None, False),
    "opponent_stopping_cost": (None, False),
}
# Keys that cannot stand together, and why.
_RIVALS = (
    ("control_cost", "hamiltonian", "which implies it; keep one"),
    ("drift", "hamiltonian", "which implies it; keep one"),
    ("controls", "hamiltonian", "whose control is q; give drift and control_cost in its place"),
    ("opponent", "hamiltonian", "which holds both players, and need not be convex; keep one"),
    ("terminal_cost", "terminal_density", "which decides it; keep one"),
    ("control_bound", "controls", "whose intervals bound them; remove it"),
)


def key_of(document: Document, population: str, name: str) -> Key:
    """Where a spec gives the key `name` to a population. One of its own that is null leaves that of `problem`."""
    own = (document.data["problem"].get("populations") or {}).get(population) or {}
    return ("problem", "populations", population, name) if own.get(name) is not None else ("problem", name)


def given(document: Document, population: str, name: str) -> Any:
    """The value of that key as it was written, or None."""
    return value_at(document.data, key_of(document, population, name)[:-1]).get(name)


class PopulationReader:
    """Reads one population, with a parser of its own for its controls and parameters."""

    def __init__(self, shared: Reader, settings: Settings, axes: Axes, name: str) -> None:
        self.document, self.settings, self.axes, self.name = shared.document, settings, axes, name
        self.kind = KINDS[settings.problem.kind]
        self.own = (settings.problem.populations or {}).get(name) or PopulationSection()
        self.parser = Parser(shared.parser.space, shared.parser.crowd)
        self.parser.learn_from(shared.parser)
        self.reader = Reader(self.document, self.parser, shared.controls)
        self.place = [axis.name for axis in axes]
        self._check_keys()
        self._read_parameters()
        self.controls = self._read_controls()

    def get(self, name: str) -> Any:
        own = getattr(self.own, name)
        return getattr(self.settings.problem, name, None) if own is None else own

    def key(self, name: str) -> Key:
        return key_of(self.document, self.name, name)

    def _error(self, name: str, message: str) -> InputError:
        return self.document.error(self.key(name), message)

    def _check_keys(self) -> None:
        for name, (timed, game) in _KINDS_OF_KEYS.items():
            is_read = timed in (None, self.kind.timed) and game in (None, self.kind.game)
            if self.get(name) is not None and not is_read:
                raise self._error(
                    name, f"kind {self.settings.problem.kind} does not use it; remove it or change the kind"
                )
        for name, rival, reason in _RIVALS:
            if self.get(name) is not None and self.get(rival) is not None:
                raise self._error(name, f"is not supported together with {rival}, {reason}")
        if self.get("viscosity") is None and self.get("noise") is None:
            raise self._error("viscosity", "is required; add it, as 0 if there is no noise")

    def _read_parameters(self) -> None:
        """Its own come first, and the spec's other parameters then follow them."""
        if self.own.parameters:
            self.reader.parameters(self.key("parameters"), self.own.parameters, self.place)
            following = {
                name: text for name, text in self.settings.parameters.items() if name not in self.own.parameters
            }
            self.reader.parameters(("parameters",), following, ())

    def _read_controls(self) -> Controls:
        taken = dict.fromkeys([*self.settings.parameters, *self.own.parameters], "a parameter")
        taken |= dict.fromkeys(self.place, "an axis") | dict.fromkeys(self.parser.crowd.densities, "a density")
        taken |= {name: "a vector of axes" for name in self.settings.problem.domain if name not in self.place}
        named = self._read_intervals("controls", taken)
        bound = self.get("control_bound")
        own = named or [Control(f"q{axis}") for axis in self.parser.space]
        taken |= {control.name: "a control" for control in own}
        if not named:
            taken["q"] = "a control"
        opposed = [replace(control, maximises=True) for control in self._read_intervals("opponent", taken)]
        self.parser.controls = tuple(control.name for control in named)
        self.parser.opponent = tuple(control.name for control in opposed)
        bound = None if bound is None else self.reader.positive(self.key("control_bound"), bound)
        return Controls((*own, *opposed), bool(named), bound)

    def _read_intervals(self, word: str, taken: Mapping[str, str]) -> list[Control]:
        intervals, key = self.get(word), self.key(word)
        if intervals == {}:
            raise self._error(word, "names no control; write {name: [low, high]}, or remove it")
        declared = declared_in(self.document, key, intervals)
        for name in (*declared.vectors, *declared.ends):
            check_free_name(self.document, (*key, name), taken, allowed=("q", "qx", "qy", "qz", "x", "y", "z"))
        self.parser.vectors |= declared.vectors
        return [Control(name, *self.reader.interval(*ends)) for name, ends in declared.ends.items()]

    def _formula(self, name: str, default: str | float, variables: Collection[str]) -> Formula:
        text = self.get(name)
        if isinstance(text, GivenSection):
            # Its file can be read only once the axes are known, for which 1 stands in.
            tables = self.document.tables
            key = self.key(name)
            label = f"that of {text.file or text.result}"
            table = tables.get((*key, self.name), tables.get(key))
            return table.formula(label) if table else Formula(label, 1.0)
        return self.reader.scalar(self.key(name), default if text is None else text, variables)

    def _optional(self, name: str, variables: Collection[str]) -> Formula | None:
        return None if self.get(name) is None else self._formula(name, 0, variables)

    def read(self) -> Population:
        """`spec.checks` will weigh the initial density, and study the controls."""
        place, space = self.place, self.parser.space
        state = [*place, "m"] if self.kind.game else place
        squares = " + ".join(f"{name}^2" for name in self.controls.own.names)
        chosen = [*state, "q"] if self.get("hamiltonian") is None else state
        sections = (self.get("jumps") or {}).items()
        jumps = [read_jump(self.reader, (*self.key("jumps"), name), section, chosen) for name, section in sections]
        population = Population(
            name=self.name,
            sides=read_sides(self.reader, self.key("boundary"), self.get("boundary") or "periodic", place),
            controls=self.controls,
            terms=(*self._read_terms(state, chosen), *(jump for jump, _ in jumps)),
            control_cost=self._formula(
                "control_cost", f"({squares}) / 2" if self.controls.named else "norm(q)^2 / 2", [*state, "q", "u"]
            ),
            hamiltonian=self._optional("hamiltonian", [*state, "p"]),
            coupling=self._formula("coupling", 0, [*state, "u"]),
            cost=self._read_cost(),
            terminal_cost=self._formula("terminal_cost", 0, state),
            obstacle=self._optional("obstacle", space),
            initial_density=self._formula("initial_density", 1, space),
            mass=self._read_mass(),
            terminal_density=self._optional("terminal_density", space),
        )
        population = with_running_costs(population, [cost for _, cost in jumps if cost is not ZERO], self.axes)
        self._require_use(population)
        return with_usual_rates(population, self.axes)

    def _read_terms(self, state: list[str], chosen: list[str]) -> Iterator[Term]:
        """`chosen` are the variables of what the controls may set besides the drift."""
        yield Drift(self._read_drift([*state, "q"]))
        viscosity = read_viscosity(self.reader, self.key("viscosity"), self.get("viscosity"), chosen)
        yield from noise_terms(viscosity, read_loadings(self.reader, self.key("noise"), self.get("noise"), chosen))
        discount = self._formula("discount", 0, self.place)
        death = self._formula("death", 0, chosen)
        if discount.names:
            yield VaryingDiscount((discount,))
        elif rate := self.reader.number(self.key("discount"), self.get("discount") or 0):
            if rate < 0:
                raise self._error("discount", f"is a rate, and must not be negative (found {rate:g})")
            yield Discount((Formula(f"{rate:g}", rate),))
        if death.tree != 0.0:
            yield Death((death,), is_live=not death.names <= set(self.place))
        for kind in (Stopping, OpponentStopping, Inflow):
            if formula := self._optional(kind.key, self.place):
                yield kind((formula,))
        if self.get("target") is not None:
            yield self._read_target()
        yield from self._read_switches(chosen)

    def _read_target(self) -> Target:
        given, key = self.get("target"), self.key("target")
        if not isinstance(given, TargetSection):
            return Target((self.reader.scalar(key, given, self.place), ZERO))
        return Target(tuple(self.reader.scalar((*key, word), text, self.place) for word, text in given))

    def _read_drift(self, variables: Collection[str]) -> tuple[Formula, ...]:
        text = self.get("drift")
        if text is None and self.controls.named and list(self.get("controls")) != ["q"]:
            raise self._error("drift", "is required with named controls; say how they move the agent")
        return tuple(self.reader.vector(self.key("drift"), "q" if text is None else text, variables))

    def _read_cost(self) -> Formula | None:
        unknown = re.fullmatch(r"unknown\s*(?:\((.*)\))?", str(self.get("cost")).strip(), re.IGNORECASE)
        if not unknown:
            return self._formula("cost", 0, [*self.place, "u", PATHS])
        arguments = {name.strip().casefold() for name in (unknown[1] or "x").split(",")}
        space = {name.casefold() for name in self.parser.space}
        if arguments - {"t"} not in ({"x"}, space) or ("t" in arguments and not self.kind.timed):
            listed = ", ".join(self.parser.space)
            raise self._error("cost", f"write unknown for V({listed}), or unknown({listed}, t) in a kind that has time")
        return None

    @property
    def cost_is_timed(self) -> bool:
        cost = self._read_cost()
        return "t" in (cost.names if cost else re.findall(r"\w+", self.get("cost").casefold()))

    def _read_mass(self) -> float:
        mass = self.get("mass")
        return 1 / len(self.parser.crowd.populations) if mass is None else self.reader.positive(self.key("mass"), mass)

    def _read_switches(self, variables: Collection[str]) -> Iterator[Switching]:
        names = self.parser.crowd.populations
        for target, text in self.own.switch.items():
            key = (*self.key("switch"), target)
            others = [name for name in names if name != self.name]
            if target not in others:
                remedy = suggest(target, others) if others else "add it to populations"
                raise self.document.error(key, f"is not another population; {remedy}")
            rate = self.reader.scalar(key, text, variables)
            yield Switching((rate,), names.index(target), is_live=not rate.names <= set(self.place))

    def _require_use(self, population: Population) -> None:
        used = frozenset().union(*(formula.names for formula in population.controlled))
        for control in self.controls.members:
            if (self.controls.named or control.maximises) and control.name not in used:
                key = (*self.key("opponent" if control.maximises else "controls"), control.name)
                raise self.document.error(
                    key, "is in none of drift, viscosity, control_cost and the rates; use it or remove it"
                )
