"""A problem on one grid: what the stationary solver and the one with time have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.grid.cells import Cells
from gppi_cli.grid.crowd import Census
from gppi_cli.grid.local import Local
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.terrain import make_terrain
from gppi_cli.model.crowd import Density, Mean
from gppi_cli.model.domain import Array

# A field on a tensor grid of all the axes, by name; None if nothing is known of it.
Guess = Callable[[str, list[Array]], Array | None]
# Told a solution, its relative residual and the length of the step that led to it.
Observer = Callable[[CellSolution, float, float], None]

# Continuation adds multiples of the viscosity, or of this share of length^2 times the problem's rate if that is more.
_LEAST_VISCOSITY = 1e-3
# Formulas read a density as at least this share of its typical size, so that log(m) is finite in empty cells.
_EMPTY = 1e-100
# A tally is measured against at least this share of the shortest axis.
_LEAST_TALLY = 0.1
# An agent has stopped where u is within this relative distance of the cost of stopping.
_STOPPED = 1e-12


@dataclass(frozen=True)
class Outcome:
    """`residual` is the relative error that the iteration left. `split` is as in `gp.wells`."""

    solution: CellSolution
    residual: float
    failure: str | None
    split: bool = False


@dataclass(frozen=True)
class BestResponses:
    """`mapping` takes and gives a crowd as a vector, such as `start`. `latest` is the solution of its last call."""

    mapping: Callable[[Array], Array]
    start: Array
    latest: Callable[[], CellSolution]


class Level(ABC):
    """`work` counts what has been done on it, in seconds of a nominal machine, which unlike a clock is repeatable."""

    #: The work of any grid, however small.
    overhead = 0.0

    def __init__(self, cells: Cells) -> None:
        self.cells, self.problem, self.work = cells, cells.problem, 0.0
        indices = range(len(self.problem.populations))
        self.terrains = [make_terrain(cells, index) for index in indices]
        #: The open volume (populations, *cells).
        self.volumes = np.stack([terrain.volume for terrain in self.terrains])
        self.census = Census(cells)
        problem = self.problem
        points = cells.points.reshape(-1, len(cells.shape))
        points = np.column_stack([np.full(len(points), problem.axes[0].high / 2)] * problem.timed + [points])
        #: Typical values (populations, axes, cells).
        self.viscosity = np.nan_to_num(problem.typical_viscosity(points))
        self.lengths = np.array([axis.length for axis in problem.shown[problem.timed :]])
        usual = np.median(self.viscosity, axis=2)
        diffusive = float((usual / self.lengths**2).max())
        rates = diffusive, problem.timed / problem.axes[0].length, *(one.discount for one in problem.populations)
        #: The slowest rate that matters.
        self.rate = max(rates) or 1.0
        self._units = np.maximum(np.median(usual, axis=0), _LEAST_VISCOSITY * self.rate * self.lengths**2)

    def added(self, stiffening: float) -> list[Array]:
        """The viscosity along each axis that makes the problem's `stiffening` times as large."""
        return [np.array((stiffening - 1) * unit) for unit in self._units]

    def readable(self, crowd: Mapping[str, Array]) -> dict[str, Array]:
        """The crowd as formulas read it: an iterate's density may dip below 0, and a true one underflow to it."""
        densities = {variable.name for variable in self.problem.crowd if isinstance(variable, Density)}
        least = _EMPTY / self.problem.volume
        return {name: np.maximum(values, least) if name in densities else values for name, values in crowd.items()}

    def densities(self, masses: Array) -> dict[str, Array]:
        """By name, from the masses (..., populations, *cells)."""
        parts = np.moveaxis(masses / self.volumes, -self.volumes.ndim, 0)
        return {one.m: part for one, part in zip(self.problem.populations, parts, strict=True) if self.problem.game}

    def guessed_tallies(self, guess: Guess, times: list[Array]) -> dict[str, Array]:
        """Each tally from what is known of it, or else typical, at `times` if the problem has any."""
        tallies = {}
        for tally in self.problem.tallies:
            is_field = not isinstance(tally, Mean)
            nodes = times + [part if is_field else part[:1] for part in self.cells.centres]
            shape, known = [len(part) for part in (nodes if is_field else times)], guess(tally.name, nodes)
            tallies[tally.name] = (
                np.full(shape, self.problem.typical_crowd[tally.name]) if known is None else known.reshape(shape)
            )
        return tallies

    def size_of(self, tally: Array) -> float:
        """The size against which changes of a tally are measured. A mean of the place may well be 0."""
        return float(np.sqrt(np.mean(tally**2)) + _LEAST_TALLY * self.lengths.min())

    def places(self, values: dict[str, Any]) -> list[Local]:
        return [Local(self.problem, index, terrain, values) for index, terrain in enumerate(self.terrains)]

    def policy_fields(self, fields: Mapping[str, Array], time: Mapping[str, float]) -> dict[str, Array]:
        """The controls, and where agents have stopped, for the unknowns at one time."""
        problem, extras = self.problem, {}
        values = {**time, **self.readable(self.census(fields))}
        controls = self.controls(values, np.stack([fields[one.u] for one in problem.populations]))
        for one, place, shown in zip(problem.populations, self.places(values), controls, strict=True):
            extras[one.field("controls")] = np.stack([place.masked(part) for part in shown], axis=-1)
            if one.stopping_cost:
                gain = one.stopping_cost(place.everything) - fields[one.u]
                extras[one.field("stopped")] = 1.0 * (gain <= _STOPPED * np.abs(fields[one.u]))
        return extras

    @abstractmethod
    def controls(self, values: dict[str, Any], u: Array) -> list[list[Array]]:
        """Those to show for each population, given the time, the crowd and u (populations, *cells)."""

    @abstractmethod
    def best_responses(self, guess: Guess) -> BestResponses:
        """The map from a crowd to the one that the best response to it brings about, near `guess`."""

    @abstractmethod
    def growth(self, ratio: float) -> float:
        """The factor on the work of a grid with `ratio` times the cells along each axis."""

    @abstractmethod
    def solve(self, guess: Guess, stiffening: float, tolerance: float, limit: int, observe: Observer) -> Outcome:
        """Iterate at most `limit` times, to the relative `tolerance`, at `stiffening` times the viscosity."""
