"""All that the agents of a game with time take as given, as the one vector whose fixed point is sought."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gppi_cli.grid.discretisation import GridProblem, Guess
from gppi_cli.grid.log_coordinates import LogCoordinates, log_weights
from gppi_cli.grid.timed.horizon import Horizon
from gppi_cli.grid.timed.markets import Markets
from gppi_cli.grid.timed.preconditioner import SoundWaves, sound_waves
from gppi_cli.grid.timed.sweeps import Crowd, Setting
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.packing import Packing


class Expectations:
    """The crowd, with log m in place of m where formulas read that, and the price of each terminal density.

    `first` is the crowd of the `start`, and `weights` those of its variables.
    """

    def __init__(
        self,
        grid: GridProblem,
        first: Crowd,
        weights: Mapping[str, Any],
        guess: Guess,
        factor: float,
        markets: Markets | None = None,
    ) -> None:
        self.grid = grid
        self.problem = grid.problem
        weights = dict(weights)
        self.horizon = horizon = Horizon(grid, factor)
        self.price_names = {k: f"price*{k}" for k in horizon.goals}
        self.logs = {name: LogCoordinates(first[name]) for name in self.problem.logged}
        durations = np.append(np.diff(grid.cells.times), grid.cells.times[-1] / self.problem.output_times)
        for name in self.logs:
            masses = np.multiply.outer(durations, grid.cells.volumes) * np.maximum(first[name], 0)
            weights[name] = log_weights(masses)
        parts = self._parts(first)
        for k, name in self.price_names.items():
            u = guess(self.problem.populations[k].u, [grid.cells.times[-1:], *grid.cells.centres])
            price = np.zeros(grid.cells.shape) if u is None else u[0] / horizon.temperatures[k]
            parts[name] = horizon.centred(k, price)
            weights[name] = log_weights(horizon.goals[k])
        self.first, self.factor, self.markets = first, factor, markets
        self.packing = Packing(parts, weights)
        self.start = self.packing.packed(parts)

    def _parts(self, crowd: Crowd) -> Crowd:
        return crowd | {name: logs.of(crowd[name]) for name, logs in self.logs.items()}

    def _crowd(self, parts: Crowd) -> Crowd:
        crowd = {variable.name: parts[variable.name] for variable in self.problem.crowd}
        return crowd | {name: logs.density(crowd[name]) for name, logs in self.logs.items()}

    def unpacked(self, z: Array, setting: Setting) -> tuple[Crowd, Setting]:
        """The crowd as formulas read it, and the setting with the prices for its terminal costs."""
        parts = self.packing.unpacked(z)
        geometries = list(setting.geometries)
        for k, name in self.price_names.items():
            geometries[k] = geometries[k]._replace(terminal=self.horizon.temperatures[k] * parts[name])
        return self.grid.readable(self._crowd(parts)), setting._replace(geometries=geometries)

    def after(self, z: Array, crowd: Crowd, masses: Array) -> Array:
        """What they expect next, when z has led to this crowd, and to these masses at the horizon."""
        before = self.packing.unpacked(z)
        parts = self._parts(crowd)
        if self.markets:
            parts |= self.markets.next_prices(crowd)
        last = {name: values[-1] for name, values in self._crowd(before).items()}
        for name, overshoot in self.horizon.overshoots(last).items():
            parts[name][-1] = before[name][-1] + (parts[name][-1] - before[name][-1]) / (1 + overshoot)
        parts |= {name: self.horizon.priced(k, before[name], masses[k]) for k, name in self.price_names.items()}
        return self.packing.packed(parts)

    @cached_property
    def _waves(self) -> dict[str, SoundWaves]:
        return sound_waves(self.grid, self.first, self.factor)

    def preconditioned(self, gap: Array) -> Array:
        """About the step that closes a gap between what is expected and what that brings about."""
        if not self._waves:
            return gap
        parts = self.packing.unpacked(gap)
        return self.packing.packed(parts | {name: waves(parts[name]) for name, waves in self._waves.items()})
