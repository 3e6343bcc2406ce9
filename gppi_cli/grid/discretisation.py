"""A problem on one grid: what every scheme offers, and what the two solvers of the Markov chain have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gppi_cli.grid.chain.kushner_dupuis import KushnerDupuis
from gppi_cli.grid.chain.lax_friedrichs import LaxFriedrichs
from gppi_cli.grid.chain.local import Local, scheme_of
from gppi_cli.grid.chain.moves import stopping_rate
from gppi_cli.grid.chain.scharfetter_gummel import ScharfetterGummel
from gppi_cli.grid.chain.scheme import Scheme
from gppi_cli.grid.crowd import CrowdOnCells
from gppi_cli.grid.mesh.cells import Cells, make_cells
from gppi_cli.grid.mesh.geometry import make_geometry
from gppi_cli.grid.mesh.layers import crowd_layers, layers_of
from gppi_cli.grid.refinement import rules
from gppi_cli.grid.refinement.comparison import sharpness
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.crowd import LEAST_DENSITY, Density, Weighted
from gppi_cli.model.distance import tails_set_value
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, PerAxis, at_times, lengths_of
from gppi_cli.numerics.iteration.newton import Observer, unobserved

# A field on a tensor grid of all the axes, by name; None if nothing is known of it.
Guess = Callable[[str, list[Array]], Array | None]
# The crowd that best responses bring about, as a vector, and a function that gives their whole solution.
Image = tuple[Array, Callable[[], CellSolution]]

Observe = Observer[CellSolution]

# Continuation adds multiples of the viscosity, or of this share of length^2 times the problem's rate if that is more.
_LEAST_VISCOSITY = 1e-3
# A tally is measured against at least this share of the shortest axis.
_LEAST_TALLY = 0.1
# An agent has stopped where u is within this relative distance of the cost of stopping.
_STOPPED = 1e-12
# In a game all are taken to stop where they do so at this share of the full rate. Slower, some go on.
_ALL_STOP = 0.05
# The chain's bytes for each value of a field. With time most are GMRES's, and without it the factors'.
_BYTES_WITH_TIME = 500
_BYTES_WITHOUT_TIME = 6000
# Without a crowd there is no Newton system, and it takes this many times less.
_LESS_WITHOUT_CROWD = 4
# The bytes for each place on which a jump lands from a cell, with room for twice as many on the next grid.
_PER_LANDING = 300


class Imbalance(NamedTuple):
    """The largest relative excess that the paths of prices leave, and a clause that tells of it."""

    share: float
    words: str


@dataclass(frozen=True)
class Solved:
    """`residual` is the relative error that the iteration left.

    `split` says that the crowd falls apart, and is None where only a coarser grid could tell.
    """

    solution: CellSolution
    residual: float
    failure: str | None
    split: bool | None = False
    imbalance: Imbalance | None = None


@dataclass(frozen=True)
class BestResponses:
    """`mapping` takes a crowd as a vector, such as `start`. `preconditioned` turns a gap into a step."""

    mapping: Callable[[Array], Image]
    start: Array
    preconditioned: Callable[[Array], Array] = lambda gap: gap


def has_stopped(population: Population, values: Mapping[str, Any], u: Array, rounding: float = 0.0) -> Array:
    """1 where u is a cost of stopping, the agent's or the opponent's, but for `rounding`; and 0 elsewhere."""
    costs = {1: population.stopping_cost, -1: population.opponent_stopping_cost}
    gains = [sign * (cost(values) - u) for sign, cost in costs.items() if cost]
    return np.asarray(np.any([gain <= _STOPPED * np.abs(u) + rounding for gain in gains], axis=0), dtype=float)


def _bytes_per_value(cells: Cells, landings: int) -> float:
    usual = _BYTES_WITH_TIME if cells.problem.timed else _BYTES_WITHOUT_TIME
    of_solve = usual if cells.problem.crowd else usual / _LESS_WITHOUT_CROWD
    return of_solve + _PER_LANDING * landings / (len(cells.times) or 1)


class Discretisation(ABC):
    """`work` counts what has been done on it, in seconds of a nominal machine, which unlike a clock is repeatable."""

    #: The work of any grid, however small.
    overhead = 0.0
    #: The memory that it needs for each value of a field, on the cells and the kept times.
    bytes_per_value: float
    #: Cells along each axis of the first grid, by dimension.
    first_cells: ClassVar[PerAxis] = PerAxis({1: 128, 2: 16, 3: 16})
    #: The factors on the cells along each axis that are tried for the next grid.
    ratios = (2.0, 1.5)
    #: The highest order of convergence that its grids are believed to show.
    order = 2.0
    #: The share of the usual work that is spent on going beyond the accuracy.
    optional_share = 1.0
    #: How often the first grid may be `rearranged`.
    rearrangements = 1
    #: A terminal density counts as 0 below this share of its highest value.
    empty_goal = 0.0

    @classmethod
    def first_counts(cls, problem: Problem) -> tuple[int, ...]:
        """The cells along each axis of the first grid."""
        return rules.first_cells(cls.first_cells[len(problem.space)], rules.orders(problem))

    @classmethod
    def on(cls, problem: Problem, counts: Sequence[int], coarser: Solved | None) -> Self:
        """On so many cells across the box shown, and with steps in time that suit them."""
        return cls(make_cells(problem, counts, rules.steps_for(counts)))

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.problem = cells.problem
        self.work = 0.0

    def learn_from(self, coarser: Self) -> None:  # noqa: B027
        """Take over what a grid that was solved before has found, besides its solution."""

    def rearranged(
        self, solution: CellSolution, counts: tuple[int, ...], before: CellSolution | None
    ) -> tuple[int, ...] | None:
        """The cells along each axis with which this first grid should be solved again, if it should.

        `before` is the solution of the arrangement before this one.
        """
        # Along an axis without noise, errors add up over the way, which the sharpness does not show.
        is_noisy = self.problem.is_noisy_along
        is_alike = len(set(rules.orders(self.problem))) == 1 and not (self.problem.game and len(set(is_noisy)) > 1)
        better = rules.balanced(counts, sharpness(solution)) if is_alike else counts
        return None if better == counts else better

    @abstractmethod
    def growth(self, ratio: float) -> float:
        """The factor on the work of a grid with `ratio` times the cells along each axis."""

    @abstractmethod
    def solve(self, guess: Guess, factor: float, tolerance: float, limit: int, observe: Observe = unobserved) -> Solved:
        """Iterate at most `limit` times, to the relative `tolerance`. A chain takes `factor` times the viscosity."""


class GridProblem(Discretisation):
    """The Markov chain on the cells. Two players have a scheme of their own, whichever `scheme` the others get."""

    #: Below 1 while the game is `weakened`.
    strength = 1.0

    def __init__(self, cells: Cells, scheme: type[Scheme] | None = None) -> None:
        super().__init__(cells)
        problem = self.problem
        usual_scheme = scheme or (ScharfetterGummel if tails_set_value(problem) else KushnerDupuis)
        self.geometries = [make_geometry(cells, index) for index in range(len(problem.populations))]
        self.schemes = [
            scheme_of(problem, index, LaxFriedrichs if one.controls.is_contested else usual_scheme)
            for index, one in enumerate(problem.populations)
        ]
        #: The places on which jumps land from a cell, in all.
        self.landings = sum(len(own.columns) for geometry in self.geometries for own in geometry.landings)
        #: Whether those grow in number with the cells.
        self.has_sizes = any(jump.size for one in problem.populations for jump in one.jumps)
        self.bytes_per_value = _bytes_per_value(cells, self.landings)
        #: The open volume (populations, *cells).
        self.volumes = np.stack([geometry.volume for geometry in self.geometries])
        self.crowd_from = CrowdOnCells(cells)
        halfway = np.full(cells.size, problem.axes[0].high / 2)
        points = at_times(problem.timed, halfway, cells.points.reshape(cells.size, -1))
        #: Typical values (populations, axes, cells).
        self.viscosity = np.nan_to_num(problem.typical_viscosity(points))
        self.lengths = lengths_of(problem.shown_space)
        usual = np.median(self.viscosity, axis=2)
        of_diffusion = float((usual / self.lengths**2).max())
        of_horizon = 1 / problem.axes[0].length if problem.timed else 0.0
        #: The slowest rate that matters.
        self.rate = max(of_diffusion, of_horizon, *(one.decay for one in problem.populations)) or 1.0
        self._units = np.maximum(np.median(usual, axis=0), _LEAST_VISCOSITY * self.rate * self.lengths**2)

    @classmethod
    def on(cls, problem: Problem, counts: Sequence[int], coarser: Solved | None) -> Self:
        if not coarser:
            return super().on(problem, counts, None)
        layers = coarser.solution.cells.layers
        if layers is None:
            layers = layers_of(coarser.solution)
        return cls(make_cells(problem, counts, rules.steps_for(counts), layers))

    def rearranged(
        self, solution: CellSolution, counts: tuple[int, ...], before: CellSolution | None
    ) -> tuple[int, ...] | None:
        if narrow := {layer.position for layer in crowd_layers(solution)}:
            return rules.moved_from(counts, narrow)
        return super().rearranged(solution, counts, before) or (counts if layers_of(solution) else None)

    def added(self, factor: float) -> list[Array]:
        """The viscosity along each axis that makes the problem's `factor` times as large."""
        return [np.array((factor - 1) * unit) for unit in self._units]

    def weakened(self, factor: float) -> Self:
        """The same with a crowd whose departure from a typical one is felt `factor` times less."""
        weaker = copy(self)
        weaker.strength = 1 / factor
        weaker.work = 0.0
        return weaker

    def readable(self, crowd: Mapping[str, Array]) -> dict[str, Array]:
        """The crowd as formulas read it: an iterate's density may dip below 0, and a true one underflow to it."""
        problem = self.problem
        read = dict(crowd)
        for variable in (variable for variable in problem.crowd if variable.name in crowd):
            name = variable.name
            typical = problem.typical_crowd[variable.name]
            if isinstance(variable, Density):
                read[name] = np.maximum(read[name], LEAST_DENSITY)
            if self.strength < 1 and name in problem.logged:
                read[name] = typical * (read[name] / typical) ** self.strength
            elif self.strength < 1:
                read[name] = typical + (read[name] - typical) * self.strength
        return read

    def densities(self, masses: Array) -> dict[str, Array]:
        """By name, from the masses (..., populations, *cells)."""
        parts = np.moveaxis(masses / self.volumes, -self.volumes.ndim, 0)
        return {one.m: part for one, part in zip(self.problem.populations, parts, strict=True) if self.problem.game}

    def guessed_tallies(self, guess: Guess, times: list[Array]) -> dict[str, Array]:
        """Each tally and each price from what is known of it, or else typical, at `times` if the problem has any."""
        tallies = {}
        for tally in (*self.problem.tallies, *self.problem.paths):
            is_field = isinstance(tally, Weighted)
            nodes = times + [part if is_field else part[:1] for part in self.cells.centres]
            shape = [len(part) for part in (nodes if is_field else times)]
            known = guess(tally.name, nodes)
            tallies[tally.name] = (
                np.full(shape, self.problem.typical_crowd[tally.name]) if known is None else known.reshape(shape)
            )
        return tallies

    def size_of(self, tally: Array) -> float:
        """The size against which changes of a tally are measured. A mean of the place may well be 0."""
        return float(np.sqrt(np.mean(tally**2)) + _LEAST_TALLY * self.lengths.min())

    def places(self, values: dict[str, Any]) -> list[Local]:
        return [Local(self.problem, index, self.geometries, values) for index in range(len(self.geometries))]

    def policy_fields(self, fields: Mapping[str, Array], time: Mapping[str, float]) -> dict[str, Array]:
        """The controls, and where agents have stopped, for the unknowns at one time."""
        problem = self.problem
        extras = {}
        values = {**time, **self.readable(self.crowd_from(fields))}
        controls = self.controls(values, np.stack([fields[one.u] for one in problem.populations]))
        for one, place, shown in zip(problem.populations, self.places(values), controls, strict=True):
            extras[one.field("controls")] = np.stack([place.masked(part) for part in shown], axis=-1)
            if one.may_stop and problem.game:
                rate = stopping_rate(place, fields[one.u])
                extras[one.field("stopping_rate")] = rate
                extras[one.field("stopped")] = np.where(rate > _ALL_STOP * place.geometry.full_rate, 1.0, 0.0)
            elif one.may_stop:
                extras[one.field("stopped")] = has_stopped(one, place.everything, fields[one.u])
        return extras

    @abstractmethod
    def controls(self, values: dict[str, Any], u: Array) -> list[list[Array]]:
        """Those to show for each population, given the time, the crowd and u (populations, *cells)."""

    @abstractmethod
    def best_responses(self, guess: Guess) -> BestResponses:
        """The map from a crowd to the one that the best response to it brings about, near `guess`."""
