"""A problem with time on one grid: u is swept backward under a crowd z, and the masses forward under that u.

The two sweeps are the map L whose fixed point `grid.timed.fixed_point` finds. They are compiled on first use.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gppi_cli.grid.chain.chunked import chunked_controls
from gppi_cli.grid.chain.local import inputs_of
from gppi_cli.grid.chain.scheme import Scheme
from gppi_cli.grid.discretisation import BestResponses, GridProblem, Guess, Image, Observe, Solved
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.geometry import given_masses
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.timed import compiling, work
from gppi_cli.grid.timed.expectations import Expectations
from gppi_cli.grid.timed.fixed_point import fixed_point, mixed_fixed_point
from gppi_cli.grid.timed.horizon import EMPTY
from gppi_cli.grid.timed.markets import Markets, unit_of
from gppi_cli.grid.timed.propagation import most_stages, needs_monotone_stages
from gppi_cli.grid.timed.runge_kutta import stages_without_drift
from gppi_cli.grid.timed.sweeps import Crowd, Effort, Setting, Sweeps
from gppi_cli.model.distance import tails_set_value
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.interpolation import interpolation
from gppi_cli.numerics.iteration.newton import NOT_FINITE, RAN_OUT, unobserved
from gppi_cli.numerics.iteration.packing import Packing
from gppi_cli.numerics.splines import Splines

# The most work for one Jacobian of the prices.
_MOST_MEASURING = 4.0


class _Swept(NamedTuple):
    """What the sweeps give. u and the masses are (times, populations, *cells), and the outflows (steps, populations).

    The `tallies` are at the slots, and include the prices that were expected. Without a crowd to move there is only u.
    """

    u: Array
    masses: Any = None
    tallies: Crowd = {}
    outflows: Any = None


class TimedGrid(GridProblem):
    """`stages` is the mean of explicit steps: as foreseen at first, and then as the last sweep found it."""

    empty_goal = EMPTY

    def __init__(self, cells: Cells, scheme: type[Scheme] | None = None) -> None:
        super().__init__(cells, scheme)
        self.stages = 0.0
        self._sweep_work = 0.0
        self.foresee(self._stages_for_diffusion())
        self.overhead = work.COMPILING * (2 if self.problem.game else 1)
        self._sweeps = {implicit: Sweeps(self.problem, self.schemes, implicit) for implicit in (False, True)}
        self.initial: Array | None = None
        self.markets: Markets | None = None
        if self.problem.game:
            self.initial = np.stack([given_masses(cells, one.initial_density, one) for one in self.problem.populations])
            self.markets = Markets(self, self.initial) if self.problem.paths else None

    def _stages_for_diffusion(self) -> float:
        """Those of a mean step under the noise alone, whose stiffness is step * sum of 2 viscosity / width^2."""
        cells = self.cells
        inverse = np.stack([np.broadcast_to(part, cells.shape).ravel() for part in self.geometries[0].inverse_width])
        stiffness = float((2 * self.viscosity * inverse**2).sum(axis=1).max()) * np.diff(cells.times).mean()
        return stiffness if needs_monotone_stages(self.problem) else stages_without_drift(stiffness)

    def learn_from(self, coarser: "TimedGrid") -> None:
        self.foresee(coarser.stages)
        if self.markets and coarser.markets and coarser.markets.response:
            self.markets.inherit(coarser.markets.response)

    def foresee(self, stages: float) -> None:
        """Choose the kind of step, where an explicit one takes at least so many stages."""
        self.stages = max(self.stages, stages)
        self.implicit = work.suits_implicit_steps(self, self.stages)

    def call(self, name: str, *arguments: Any) -> Any:
        """One of the functions of `Sweeps`, which is compiled on first use."""
        return compiling.call(self._sweeps[self.implicit], name, *arguments)

    def setting(self, factor: float) -> Setting:
        inputs = [jax.tree.map(np.float64, inputs_of(self.problem, index)) for index in range(len(self.schemes))]
        steps = np.int32(len(self.cells.times) - 1)
        return Setting(self.geometries, self.cells.times, steps, self.added(factor), inputs)

    def controls(self, values: dict[str, Any], u: Array) -> list[list[Array]]:
        pairs = zip(self.schemes, self.places(values), strict=True)
        return [chunked_controls(scheme)(one.everything, one.stencil(u, self.added(1.0))) for scheme, one in pairs]

    def _sweep(self, direction: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The results of `compiling.backward` or `forward`. If it runs out of stages, it is done again implicitly."""
        *results, effort = direction(self._sweeps[self.implicit], *arguments)
        self._count(effort)
        if not self.implicit and effort.most_stages > most_stages(self.problem):
            self.implicit = True
            return self._sweep(direction, *arguments)
        return results

    def _count(self, effort: Effort) -> None:
        self.stages = float(np.nan_to_num(effort.stages / effort.steps))
        self._sweep_work = work.sweep_seconds(self, float(effort.steps), self.stages, self.implicit)
        self.work += self._sweep_work

    def growth(self, ratio: float) -> float:
        """Explicit stages grow in number too, with the viscosity's share of them."""
        share = 0.0 if self.implicit else work.share_of_stages(self.stages)
        power = len(self.problem.axes) + (1 if self.has_sizes else 0)
        return ratio**power * (1 + share * (ratio - 1))

    def best_responses(self, guess: Guess, factor: float = 1.0) -> BestResponses:
        setting = self.setting(factor)
        first = self.first_crowd(self._completed(guess, setting))
        expected = Expectations(self, first, self.packing(first).weights, guess, factor, self.markets)
        if self.markets and not self.markets.response:
            self._measure(self.markets.first_splines(), guess, factor)

        def mapping(z: Array) -> Image:
            crowd, priced = expected.unpacked(z, setting)
            swept = self._swept(priced, crowd)
            image = expected.after(z, self.crowd_of(swept.masses, swept.tallies), swept.masses[-1]) if len(z) else z
            return image, partial(self._solution, swept)

        return BestResponses(mapping, expected.start, expected.preconditioned)

    def _swept(self, setting: Setting, crowd: Crowd) -> _Swept:
        """The best response to a crowd, and in a game what that brings about."""
        (u,) = self._sweep(compiling.backward, setting, crowd)
        return self._forward(setting, crowd, u) if self.problem.game else _Swept(u)

    def _forward(self, setting: Setting, crowd: Crowd, u: Array) -> _Swept:
        masses, tallies, outflows = self._sweep(compiling.forward, setting, crowd, u, self.initial)
        prices = {price.name: crowd[price.name] for price in self.problem.paths}
        return _Swept(u, masses, tallies | prices, outflows)

    def _measure(self, splines: Splines, guess: Guess, factor: float) -> None:
        assert self.markets
        setting = self.setting(factor)
        crowd = self.first_crowd(guess)
        self.markets.measure(splines, crowd, lambda moved: self._swept(setting, self.readable(moved)).tallies)

    def solve(self, guess: Guess, factor: float, tolerance: float, limit: int, observe: Observe = unobserved) -> Solved:
        """Where prices leave an excess, it is solved again with finer splines, as long as their Jacobian is cheap."""
        solved = self._equilibrium(guess, factor, tolerance, limit, observe)
        if not self.markets:
            return solved
        once = self.work
        while not solved.failure and (splines := self.markets.finer_splines(self._tallies_of(solved))):
            if len(splines.breaks) * len(self.problem.paths) * 2 * self._sweep_work > _MOST_MEASURING:
                break
            self._measure(splines, solved.solution.on, factor)
            solved = self._equilibrium(solved.solution.on, factor, tolerance, limit, observe)
        self.work = once  # a finer grid inherits the splines, and so will not cost this much more
        return replace(solved, imbalance=self.markets.imbalance(self._tallies_of(solved)))

    def _tallies_of(self, solved: Solved) -> Crowd:
        return self.guessed_tallies(solved.solution.on, [self.cells.slots])

    def _equilibrium(self, guess: Guess, factor: float, tolerance: float, limit: int, observe: Observe) -> Solved:
        """Near a solution Anderson's method needs fewer sweeps. From afar Newton's is safer, but for logarithms."""
        responses = self.best_responses(guess, factor)
        is_near = self.markets or (self.problem.crowd and self._is_known(guess, self.problem.populations[0].m))
        iterations = [mixed_fixed_point, fixed_point] if is_near or tails_set_value(self.problem) else [fixed_point]
        for iteration in iterations:
            solved = iteration(responses, tolerance, limit, observe)
            if solved.failure in (None, RAN_OUT):
                break
        is_finite = all(np.isfinite(values).all() for values in solved.solution.fields.values())
        return solved if is_finite else Solved(solved.solution, np.inf, NOT_FINITE)

    def _is_known(self, guess: Guess, name: str) -> bool:
        one_point = [part[:1] for part in (self.cells.times, *self.cells.centres)]
        return guess(name, one_point) is not None

    def packing(self, crowd: Crowd) -> Packing:
        """The vector's norm is the root mean square over space and time, with each variable on its own scale."""
        weights = {name: self._weights(values) for name, values in crowd.items()}
        for price in self.problem.paths:  # a price has no unit in common with the axes
            weights[price.name] *= self.size_of(crowd[price.name]) / unit_of(price, crowd)
        return Packing(crowd, weights)

    def _weights(self, values: Array) -> Array:
        steps = np.diff(self.cells.times)
        in_time = np.append(steps, steps.mean()) / steps.sum()
        if values.ndim == 1:
            return np.sqrt(in_time) / self.size_of(values)
        size = np.sqrt(np.mean(values**2)) or 1.0
        return np.sqrt(np.multiply.outer(in_time, self.cells.volumes / self.problem.volume)) / size

    def _completed(self, guess: Guess, setting: Setting) -> Guess:
        """A guess of u alone is turned into the crowd that it steers."""
        problem = self.problem
        nodes = [self.cells.times, *self.cells.centres]
        if not problem.crowd or any(self._is_known(guess, one.m) for one in problem.populations):
            return guess
        values = [guess(one.u, nodes) for one in problem.populations]
        if any(part is None for part in values):
            return guess
        u = np.stack([part for part in values if part is not None], axis=1)
        return self._solution(self._forward(setting, self.first_crowd(guess), u)).on

    def first_crowd(self, guess: Guess) -> Crowd:
        """From what is known, and otherwise from agents that are spread evenly."""
        problem = self.problem
        nodes = [self.cells.slots, *self.cells.centres]
        fields = self.guessed_tallies(guess, nodes[:1])
        for population, geometry in zip(problem.populations, self.geometries, strict=True):
            known = guess(population.m, nodes) if problem.game else None
            even = np.full([len(part) for part in nodes], population.mass / problem.volume) if problem.crowd else 0.0
            fields[population.m] = geometry.free * (even if known is None else known)
        return self.crowd_from(fields)

    def crowd_of(self, masses: Array, tallies: Crowd) -> Crowd:
        """At the slots. It is linear in both."""
        if len(self.problem.tallies) + len(self.problem.paths) == len(self.problem.crowd):
            return tallies
        at_slots = np.concatenate([(masses[1:] + masses[:-1]) / 2, masses[-1:]])
        return self.crowd_from(self.densities(at_slots) | tallies)

    def fields_of(self, u: Array, masses: Array | None, tallies: Crowd) -> dict[str, Array]:
        """At the kept times, by name, from what the sweeps give. It is linear in all three."""
        problem = self.problem
        cells = self.cells
        fields = {}
        for index, population in enumerate(problem.populations):
            fields[population.u] = u[:, index]
            if problem.game and masses is not None:
                fields[population.m] = masses[:, index] / self.volumes[index]
        to_times = interpolation(cells.slots, problem.axes[0], cells.times)
        for name, values in tallies.items():
            fields[name] = (to_times @ values.reshape(len(values), -1)).reshape(values.shape)
        return fields

    def _solution(self, swept: _Swept) -> CellSolution:
        cells = self.cells
        fields = self.fields_of(swept.u, swept.masses, swept.tallies)
        outflows = {}
        for index, one in enumerate(self.problem.populations):
            if self.problem.game and (one.has_exit or one.ends_within):
                outflows[one.field("outflow")] = np.interp(cells.times, cells.slots[:-1], swept.outflows[:, index])
        return CellSolution(cells, fields, partial(self._extras, outflows))

    def _extras(self, outflows: Mapping[str, Array], solution: CellSolution) -> dict[str, Array]:
        times = solution.cells.times
        steps = [
            self.policy_fields({name: values[k] for name, values in solution.fields.items()}, {"t": time})
            for k, time in enumerate(times)
        ]
        extras = {name: np.stack([step[name] for step in steps]) for name in steps[0]}
        return extras | {name: np.interp(times, self.cells.times, values) for name, values in outflows.items()}
