"""The narrow features and the jumps of all the formulas of a problem, and which of them a set of nodes can miss."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gppi_cli.model.features.measure import Profile, profiles_of
from gppi_cli.model.features.placed import PlacedFormula, placed_formulas
from gppi_cli.model.features.survey import ROUNDING, Survey, nonlinear_parts
from gppi_cli.model.formulas.algebra import degree
from gppi_cli.model.formulas.formula import Formula, Node, names_in
from gppi_cli.model.formulas.tabulated import tables_read
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, Axis
from gppi_cli.numerics.grading import Landmarks, local_length

# A polynomial up to this degree has nothing narrow in the box shown.
_PLAIN_DEGREE = 8
# A feature that changes its formula by less than this share of its range is hidden by the rest of it.
_HIDDEN = 1e-7
# Nodes gather at a feature that is narrower than this share of its axis. Plain refinement resolves the others.
_GATHERED = 1 / 64
# Nodes that gather at one feature serve another within this many of that one's widths.
_SERVES = 2.0
# Nodes gather at this many places for one part of a formula: more make a ridge or a wave, which needs fine nodes all
# along it.
_MOST_OF_A_PART = 8
# The most peaks of all formulas together, and the most jumps.
_MOST_PEAKS = 32
_MOST_JUMPS = 64
# A feature lies on a constraint within this share of its axis.
_ON_CONSTRAINT = 2e-3


@dataclass(frozen=True)
class Feature:
    """`widths` are those along the axes where it is narrow, 0 for a jump; `height` is what it changes its formula by.

    `part` is the subtree that has it, in a formula of `formula_axes`. It `moves` if its place depends on the crowd or
    on a control.
    """

    key: str
    place: Mapping[str, float]
    widths: Mapping[str, float]
    height: float
    part: Node
    formula_axes: Axes
    moves: bool

    @property
    def is_jump(self) -> bool:
        return not any(self.widths.values())

    def __str__(self) -> str:
        return f"problem.{self.key} near " + ", ".join(f"{name} = {self.place[name]:.4g}" for name in self.widths)


@dataclass(frozen=True)
class Features:
    problem: Problem
    found: tuple[Feature, ...]

    def along(self, name: str) -> Landmarks:
        """Where nodes should gather, and where they should fall, along one axis."""
        axis = next(axis for axis in self.problem.shown if axis.name == name)
        return landmarks(self.found, axis, self._layers() if name == "t" else [])

    def _layers(self) -> list[tuple[float, float]]:
        """In time. Noise smooths a feature of the start or of the end in width^2 / viscosity, and control a feature of
        the terminal cost in about width^2 / height."""
        problem = self.problem
        layers = []
        for one in self.found:
            if one.key in ("initial_density", "terminal_cost", "terminal_density") and not one.is_jump:
                point = [one.place.get(axis.name, axis.low + axis.length / 2) for axis in problem.shown]
                rate = float(np.nan_to_num(problem.typical_viscosity(np.array([point]))).max())
                if one.key == "terminal_cost":
                    rate += one.height
                if rate > 0:
                    time = 0.0 if one.key == "initial_density" else problem.axes[0].high
                    layers.append((time, min(one.widths.values()) ** 2 / rate))
        return layers

    def missed(self, edges: Sequence[Array]) -> list[Feature]:
        """Those that are narrower than the gap around them between `edges`, which are given for each axis."""
        named = {axis.name: (axis, part) for axis, part in zip(self.problem.shown, edges, strict=True)}

        def gap(one: Feature, name: str) -> float:
            axis, part = named[name]
            if one.moves:
                return float(np.diff(part[~axis.outside(part)]).max())
            return float(np.diff(part)[np.clip(np.searchsorted(part, one.place[name]) - 1, 0, len(part) - 2)])

        return [one for one in self.found if any(0 < width < gap(one, name) for name, width in one.widths.items())]


def landmarks(features: Sequence[Feature], axis: Axis, layers: Sequence[tuple[float, float]] = ()) -> Landmarks:
    name = axis.name
    peaks = list(layers)
    own = [one for one in features if name in one.widths and not one.moves]
    for part in dict.fromkeys(one.part for one in own):
        marks = _merged([(one.place[name], one.widths[name]) for one in own if one.part == part and not one.is_jump])
        if len(marks) <= _MOST_OF_A_PART:
            peaks += marks
    peaks = _merged([(place, width) for place, width in peaks if width < _GATHERED * local_length(axis, place)])
    # Cut cells follow an obstacle's surface as it is.
    jumps = sorted({one.place[name] for one in own if one.is_jump and one.key != "obstacle"})
    return Landmarks(tuple(peaks[:_MOST_PEAKS]), tuple(jumps) if len(jumps) <= _MOST_JUMPS else ())


def described(features: Sequence[Feature]) -> str:
    """One for each key."""
    return " and ".join(map(str, {one.key: one for one in reversed(features)}.values()))


def _merged(marks: list[tuple[float, float]]) -> list[tuple[float, float]]:
    kept: list[tuple[float, float]] = []
    for place, width in sorted(marks, key=lambda mark: mark[1]):
        if not any(math.hypot(place - other, its_width) <= _SERVES * width for other, its_width in kept):
            kept.append((place, width))
    return kept


@lru_cache(maxsize=32)
def features_of(problem: Problem) -> Features:
    found = [features_in(formula, problem.shown, problem.axes) for formula in placed_formulas(problem)]
    return Features(problem, tuple(one for part in found for one in part if not _is_at_constraint(one, problem)))


def _is_at_constraint(feature: Feature, problem: Problem) -> bool:
    """Whether it lies on one, and needs no cells of its own.

    The last cell holds the atom of an earlier result, however wide it is. And all cells see the flank of a pole that
    is only cut off, as in control^2 / max(x, 1e-5).
    """
    part = feature.part
    is_atom = feature.key == "initial_density" and any(table.is_stepwise for table in tables_read(part))
    is_pole = feature.moves and isinstance(part, tuple) and part[0] == "/" and _grows_linearly(part[2])
    if not (is_atom or is_pole):
        return False
    ends = [(problem.space[side.axis], side.end(problem.space)) for side in problem.sides if side.boundary.confines]
    return any(abs(feature.place.get(axis.name, np.inf) - end) < _ON_CONSTRAINT * axis.length for axis, end in ends)


def _grows_linearly(node: Node) -> bool:
    if isinstance(node, tuple) and node[0] == "maximum":
        return all(map(_grows_linearly, node[1:]))
    return degree(node, names_in(node)) <= 1


def features_in(formula: PlacedFormula, shown: Axes, axes: Axes) -> list[Feature]:
    """Those of one formula in the box `axes`."""
    names = {axis.name for axis in axes}
    found: list[Feature] = []
    whole = Survey.of(formula.placed(formula.tree), shown, axes)
    # On a margin the terms of a sum, or of a polynomial, may cancel into a narrow well.
    has_margin = whole.whole != whole.shown
    parts = list(nonlinear_parts(formula.tree))
    if has_margin:
        parts.append(formula.tree)
    for part in dict.fromkeys(parts):
        tree = formula.placed(part)
        moves = bool(names_in(part) - names)
        if degree(tree, names) <= (2 if has_margin else _PLAIN_DEGREE):
            continue
        # A control times a spike has the spike's feature, which does not move.
        if moves and {one.part for one in found} & {*nonlinear_parts(part)}:
            continue
        survey = Survey.of(tree, shown, axes)
        if not survey.has_lattice:
            continue
        for profile in profiles_of(survey):
            place = {axis.name: float(x) for axis, x in zip(survey.whole, profile.point, strict=True)}
            widths = {name: float(width) for name, width in zip(place, profile.widths, strict=True) if width < np.inf}
            if height := _height(whole, formula, part, place, profile):
                found.append(Feature(formula.key, place, widths, height, part, whole.whole, moves))
    return found


@np.errstate(all="ignore")
def _height(whole: Survey, formula: PlacedFormula, part: Node, place: Mapping[str, float], profile: Profile) -> float:
    """The most that the whole formula changes by as its part goes over a profile, or 0 if the rest of it hides that."""
    values: dict[str, Any] = {axis.name: whole.centres[:, i] for i, axis in enumerate(whole.whole)}
    values |= {name: np.float64(x) for name, x in place.items()}
    one, other = (
        Formula("", formula.placed(replaced(formula.tree, part, float(end))))(values) for end in profile.values
    )
    height, size = np.nan_to_num([np.fmax.reduce(np.abs(x), axis=None) for x in (one - other, one)])
    return float(height) if height > _HIDDEN * whole.shown_range + ROUNDING * size else 0.0


def replaced(node: Node, part: Node, value: float) -> Node:
    if node == part:
        return value
    return (node[0], *(replaced(operand, part, value) for operand in node[1:])) if isinstance(node, tuple) else node
