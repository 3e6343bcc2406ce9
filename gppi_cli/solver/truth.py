"""The reference of a spec, and synthetic data from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gppi_cli.engine.job import Job, Journal
from gppi_cli.errors import InputError
from gppi_cli.gp.engine import GpEngine
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.grid.engine import GRID
from gppi_cli.grid.fits.model import FieldRows
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.family import Family, Rebuild
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.games.classes import TENSOR_AXES, is_classic
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Guessed, Solution, SolvedField, fields_of
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, PerAxis, from_unit, wrapped
from gppi_cli.numerics.functions import gauss
from gppi_cli.numerics.machine import threads_for
from gppi_cli.numerics.points import box_rule
from gppi_cli.numerics.series import Grid, Series, expand
from gppi_cli.reference.nodal import Nodal
from gppi_cli.reference.spectral import solve_spectral
from gppi_cli.simulation.places import Boxes
from gppi_cli.solver.plan import engine_for
from gppi_cli.solver.spec import Spec
from gppi_cli.spec.schema import Settings
from gppi_cli.spec.statement import problem_with

# The mean of a true cost over space is held as a series with this many functions of time.
_TIME_FUNCTIONS = 40
# A closed form is held with so many functions along each axis, to find the policy that it implies.
_FORM_FUNCTIONS = PerAxis({1: 129, 2: 49, 3: 21})
# A box is averaged at this many nodes along each axis.
_BOX_NODES = 12
# Agents are drawn by rejection from this many proposals at a time, under this multiple of the highest of the first.
_PROPOSALS = 20_000
_HEADROOM = 1.2


@dataclass(frozen=True)
class Truth:
    """The true fields by name. `solver` names what found those that are no closed forms, and `accuracy` is its own."""

    problem: Problem
    fields: Mapping[str, Guessed | Nodal]
    solver: str | None = "closed forms"
    accuracy: float = 0.0
    #: The grid engine's solution, if that is where the fields come from.
    cells: CellSolution | None = None
    #: That of either engine, which also has a policy.
    solution: Solution | None = None
    #: The true problem, which the spectral solver has solved.
    solved: Problem | None = None

    def controls(self, points: Array) -> Array:
        """From an engine's solution, or else the best ones for the spectral solver's fields."""
        if self.solution:
            return self.solution.controls(0, points)
        assert self.solved
        axes = self.solved.axes
        series = {}
        for name, nodal in self.fields.items():
            if isinstance(nodal, Nodal):
                grid = Grid(axes, nodal.values.shape)
                series[name] = grid.fit(nodal.on(axes, grid.nodes))
            elif name in ("u", "m"):
                series[name] = expand(axes, nodal, [_FORM_FUNCTIONS[len(axes)]] * len(axes))
        return SeriesSolution(self.solved, series).controls(0, points)

    def box_means(self, name: str, centres: Array, widths: Array) -> Array:
        axes, solution = self.problem.axes, self.cells
        if solution and name == "m" and widths.any():  # quadrature would miss an atom
            return FieldRows(solution.cells, name, centres, np.tile(widths, (len(centres), 1))).predict(solution)
        points, weights = box_rule(axes, centres, widths, [_BOX_NODES if width else 1 for width in widths])
        parts = zip(weights, points.swapaxes(0, 1), strict=True)
        return np.sum([weight * self.fields[name].at(axes, wrapped(axes, nodes)) for weight, nodes in parts], axis=0)

    def sightings(self, time: float, count: int, seen: Formula | None, random: np.random.Generator) -> Array:
        """From the grid's cells, or else by rejection."""
        axes = self.problem.axes
        if self.cells:
            boxes = Boxes(self.cells)
            masses = boxes.masses(time) * (seen.at(axes, boxes.points(time, boxes.centres)) > 0 if seen else 1)
            if masses.any():
                return boxes.drawn(masses, count, time, random)[1]
        kept = np.zeros((0, len(axes)))
        ceiling = 0.0
        while len(kept) < count:
            points = from_unit(axes, random.random((_PROPOSALS, len(axes))))
            points[:, : self.problem.timed] = time
            heights = self.fields["m"].at(axes, points) * (seen.at(axes, points) > 0 if seen else 1)
            ceiling = ceiling or _HEADROOM * heights.max()
            if not ceiling > 0:
                raise InputError("reference.m: must be positive somewhere that is seen, for agents to be drawn")
            kept = np.concatenate([kept, points[random.random(len(points)) * ceiling < heights]])
        return kept[:count]

    def on(self, nodes: Sequence[Array], gauged: bool) -> dict[str, Array]:
        """Every field on a grid. If `gauged`, V loses its mean over space, and lambda or u follows."""
        values = {name: field.on(self.problem.axes, nodes) for name, field in self.fields.items()}
        cost = self.fields.get("V")
        axes = self.problem.axes
        if gauged and isinstance(cost, Formula):
            mean = expand(axes, cost, [_TIME_FUNCTIONS if axis.name == "t" else 1 for axis in axes])
            values["V"] = values["V"] - mean.on(nodes)
            if "lambda" in values:
                values["lambda"] = values["lambda"] - mean.on(nodes)
            elif "u" in values and "lambda" not in self.problem.unknowns:
                values["u"] = values["u"] - _still_to_pay(self.problem, mean, nodes)
        return values


def _still_to_pay(problem: Problem, rate: Series, nodes: Sequence[Array]) -> Array:
    """The discounted integral of a function of time from each time of a grid on, shaped for that grid."""
    discount = problem.populations[0].decay
    if not problem.timed:
        return rate.on(nodes) / discount
    unit, shares = gauss(2 * _TIME_FUNCTIONS)
    left = problem.axes[0].high - nodes[0]
    waits = np.outer(left, unit)
    anywhere = [part[:1] for part in nodes[1:]]
    rates = rate.on([(nodes[0][:, None] + waits).ravel(), *anywhere]).reshape(waits.shape)
    return (left * ((rates * np.exp(-discount * waits)) @ shares)).reshape(-1, *[1] * len(anywhere))


def find_truth(spec: Spec, strategy: str = "gppi-as") -> Truth | None:
    """The spec's closed forms; and if it gives none or its data need others, an independent solver's."""
    if spec.truth is None:
        return None
    values: dict[str, Any] = {
        one.name: float(spec.truth[one.name]({})) for one in spec.problem.estimated if one.name in spec.truth
    }
    values |= {one.name: spec.truth[one.name] for one in spec.problem.functions if one.name in spec.truth}
    forms = {name: formula for name, formula in spec.truth.items() if name not in values}
    needed = {entry.field for entry in spec.observations.values() if entry.source.count}
    if forms.keys() - {"V"} and needed <= forms.keys():
        return Truth(spec.problem, forms)

    def rebuild(prices: dict[str, float]) -> Problem:
        problem = problem_with(spec.document, values | prices) if values or prices else spec.problem
        return problem.with_cost((spec.truth or {}).get("V"))

    found = _solve_independently(rebuild, spec, strategy)
    if not found.fields and needed - forms.keys():
        raise spec.document.error(
            ("reference",), "no reference solver can solve this problem; give closed forms or files"
        )
    cells = None if "m" in forms else found.cells
    return replace(found, problem=spec.problem, fields={**found.fields, **forms}, cells=cells)


def _solve_independently(rebuild: Rebuild, spec: Spec, strategy: str) -> Truth:
    """By the spectral solver where it applies, and otherwise by the engine that `strategy` does not belong to.

    The data of a fit that only the grid can do, or only the sparse basis, come from that itself, at its full accuracy.
    """
    problem = rebuild({})
    if is_classic(problem) and not (problem.markets or problem.paths):  # the spectral solver clears no market
        with threads_for(0):
            solution = solve_spectral(problem)
        nodal, accuracy = (solution.fields, solution.accuracy) if solution else ({}, math.inf)
        return Truth(problem, nodal, "spectral", accuracy, solved=problem)
    is_rough = strategy == GRID and (spec.grid_reason or GpEngine("gppi-as").lacks(problem))
    is_sparse = strategy != GRID and len(problem.space) > TENSOR_AXES
    if (is_rough or is_sparse) and not spec.problem.is_fitted:
        return Truth(problem, {}, None, math.inf)
    other = "gppi-as" if is_sparse or (strategy == GRID and not is_rough) else GRID
    job = Job(problem, Settings(problem=spec.settings.problem), {}, spec.initial, Journal(), rebuild, Family(problem))
    answer = engine_for(other, problem).solve(job)
    if answer.verdict.status != "converged":
        return Truth(problem, {}, other, math.inf)
    fields = fields_of(answer.solution, problem.names(Role.DENSITY, Role.VALUE, Role.LEVEL))
    if problem.game:
        fields["m"] = SolvedField(answer.solution, tuple(problem.names(Role.DENSITY)))
    cells = answer.solution if isinstance(answer.solution, CellSolution) else None
    return Truth(problem, fields, other, answer.estimate or 0.0, cells, answer.solution)
