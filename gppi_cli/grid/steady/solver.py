"""A stationary problem on one grid: a first policy, its best response and its masses, and then Newton's method."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gppi_cli.grid.discretisation import BestResponses, Guess, Image, Observe, Solved
from gppi_cli.grid.fictitious_play import closing_in
from gppi_cli.grid.log_coordinates import LogCoordinates, log_weights
from gppi_cli.grid.methods import antidiffused_axes
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.steady.coupled import coupled_newton
from gppi_cli.grid.steady.defect_correction import corrected_masses, with_slope_corrections
from gppi_cli.grid.steady.equations import Choices, State, Steady
from gppi_cli.grid.steady.start import first_value
from gppi_cli.grid.steady.two_grid import suits_two_grid
from gppi_cli.model.crowd import density_names
from gppi_cli.model.margins import first_spread
from gppi_cli.numerics.axes import Array, ByDimension
from gppi_cli.numerics.iteration.newton import unobserved
from gppi_cli.numerics.iteration.packing import Packing

# Two starts whose masses end further apart than this show a disconnected support.
_SPLIT = 1e-3
# Policy iteration ends at this share of the tolerance, since a density magnifies the error of u.
_OF_TOLERANCE = 1e-2
# u is corrected toward the second order so often.
_CORRECTIONS = 3
# Before each of those, policy iteration ends at this relative change.
_BEFORE_CORRECTING = 3e-3
# The logarithm of the uneven start is a random walk, cut off at this size so that no place is empty to rounding.
_MOST_LOPSIDED = 9
# Where agents leave, those who do must match the inflow to this share.
_BALANCE = 1e-3
# The power of the cells along an axis that a sparse factorisation grows with, by dimension.
_GROWTH = ByDimension({1: 1.0, 2: 2.7, 3: 5.0})
# The same for two-grid cycles.
_GROWTH_IN_CYCLES = 3.6
# Jumps of a random size fill the matrix, and add this to either power.
_GROWTH_WITH_SIZES = 1.7


class StationaryGrid(Steady):
    """Policy iteration alone where no formula reads the crowd, and otherwise Newton's method on u and m together."""

    def growth(self, ratio: float) -> float:
        power = _GROWTH_IN_CYCLES if self._is_large else _GROWTH[len(self.cells.shape)]
        return ratio ** (power + _GROWTH_WITH_SIZES if self.has_sizes else power)

    @property
    def _is_large(self) -> bool:
        """Whether it is a game that is solved without factorising, once a coarser grid has been."""
        is_able = self.problem.game and not antidiffused_axes(self.problem) and not self.problem.has_singular_control
        return is_able and suits_two_grid(self.cells, 2 * self.numbering.size)

    def solve(self, guess: Guess, factor: float, tolerance: float, limit: int, observe: Observe = unobserved) -> Solved:
        def report(choices: Choices, residual: float, length: float) -> None:
            observe(self.solution_of(choices.state), residual, length)

        added = self.added(factor)
        state, knows_u, knows_m = self.guessed(guess)
        residual = 0.0
        failure = None
        split = False
        is_refined = knows_u and knows_m and self._is_large
        try:
            if not knows_u:
                state = first_value(self, state)
            if self.problem.crowd and self.problem.has_singular_control:
                state, residual = self._by_best_responses(state, added, tolerance)
                observe(self.solution_of(state), residual, 1.0)
            elif self.problem.crowd or is_refined:
                state = state if is_refined else self._start_of_game(state, added, knows_u, knows_m)
                root = coupled_newton(Choices(self, state, added), tolerance, limit, report)
                state, residual, failure = root.iterate.state, root.error, root.failure
            else:
                state, residual, split = self._without_crowd(state, added, tolerance)
                observe(self.solution_of(state), residual, 1.0)
            if not failure:
                self._check_balance(state, added)
        except FloatingPointError as error:
            residual = np.inf
            failure = str(error)
        return Solved(self.solution_of(state), residual, failure, None if is_refined else split)

    def _start_of_game(self, state: State, added: list[Array], knows_u: bool, knows_m: bool) -> State:
        """The state with whichever of u and m was not known made to agree with the other."""
        feels_density = bool(density_names(self.problem.crowd))
        # A best response to an interpolated density would amplify its error, and undo a good start.
        if not (knows_u and (feels_density or not knows_m)):
            state = self.best_response(state, added)[0]
        return state if knows_m or (feels_density and not knows_u) else self.with_masses(state, added)

    def _without_crowd(self, state: State, added: list[Array], tolerance: float) -> tuple[State, float, bool]:
        """Where no formula reads the crowd: the state, its relative error, and whether the crowd falls apart."""
        settled = _OF_TOLERANCE * tolerance
        is_corrected = bool(antidiffused_axes(self.problem))
        for _ in range(_CORRECTIONS if is_corrected else 0):
            state = with_slope_corrections(self, self.best_response(state, added, _BEFORE_CORRECTING)[0], added)
        state, residual = self.best_response(state, added, settled)
        if not self.problem.game:
            return state, residual, False
        choices = Choices(self, state, added)
        masses, is_split = self._masses_under(choices)
        masses, left = corrected_masses(choices, masses, settled) if is_corrected else (masses, 0.0)
        return replace(state, masses=masses), residual + left, is_split

    def _by_best_responses(self, state: State, added: list[Array], tolerance: float) -> tuple[State, float]:
        """The state, and its relative error."""
        answer = _Answers(self, self.with_masses(self.best_response(state, added)[0], added), added)
        gaps = closing_in(BestResponses(answer, answer.start), tolerance)
        return min(((answer.latest, gap) for gap in gaps), key=lambda found: found[1])

    def best_responses(self, guess: Guess) -> BestResponses:
        answer = _Answers(self, self.guessed(guess)[0], self.added(1.0))
        return BestResponses(answer, answer.start)

    def guessed(self, guess: Guess) -> tuple[State, bool, bool]:
        """The state from what is known, and otherwise flat; and whether u and m were known."""
        problem, nodes = self.problem, self.cells.centres
        anywhere = [part[:1] for part in nodes]

        def scalar(name: str | None, default: float) -> float:
            known = guess(name, anywhere) if name else None
            return default if known is None else float(known.item())

        values = [guess(one.u, nodes) for one in problem.populations]
        densities = [guess(one.m, nodes) if problem.game else None for one in problem.populations]
        u = self.free * np.stack([np.zeros(self.cells.shape) if part is None else part for part in values])
        spread = [one.mass / problem.volume * first_spread(problem, self.cells.points) for one in problem.populations]
        masses = np.stack([first if part is None else part for part, first in zip(densities, spread, strict=True)])
        levels = np.array([scalar(problem.group_of(k).level, 0.0) for k in range(len(u))])
        state = State(u, levels, self.weighed(masses * self.volumes), self.guessed_tallies(guess, []))
        return state, all(part is not None for part in values), any(part is not None for part in densities)

    def with_masses(self, state: State, added: list[Array]) -> State:
        """The state with the crowd that its policy leads to."""
        choices = Choices(self, state, added)
        masses, _ = self._masses_under(choices)
        return replace(state, masses=masses, tallies=choices.tallies(masses))

    def _masses_under(self, choices: Choices) -> tuple[Array, bool]:
        """The stationary masses, and whether they depend on where the agents start."""
        even = self.free * self.volumes
        walk = np.random.default_rng(0).normal(size=even.shape).cumsum(axis=1)
        lopsided = even * np.exp(walk.clip(-_MOST_LOPSIDED, _MOST_LOPSIDED))
        masses, other = self.settled_masses(choices, even, lopsided)
        return masses, bool(np.abs(masses - other).sum() > _SPLIT * masses.sum())

    def _check_balance(self, state: State, added: list[Array]) -> None:
        """Raises FloatingPointError unless as much mass leaves, by any way, as an inflow brings."""
        inflow = self.inflow.sum()
        if not inflow:
            return
        outflow = np.sum(Choices(self, state, added).mass_matrix @ state.masses.ravel())
        if abs(outflow / inflow - 1) > _BALANCE:
            raise FloatingPointError(
                "some agents never leave or reach an exit, so that the inflow makes their mass grow without end"
            )

    def solution_of(self, state: State) -> CellSolution:
        problem = self.problem
        u = state.u.copy()
        for members in self.ergodic:
            u[members] -= self.mean_over(members, u)
        fields = {one.u: own for one, own in zip(problem.populations, u, strict=True)}
        fields |= self.densities(state.masses)
        fields |= {group.level: state.levels[group.members[0]] for group in problem.groups if group.level}
        fields |= {name: np.asarray(value) for name, value in state.tallies.items()}
        return CellSolution(self.cells, fields, partial(self._extras, state))

    def _extras(self, state: State, solution: CellSolution) -> dict[str, Array]:
        extras = self.policy_fields(solution.fields, {})
        populations = self.problem.populations
        if self.inflow.any():
            rates = Choices(self, state, self.added(1.0)).flow_rates
            for one, own, masses in zip(populations, rates, state.masses, strict=True):
                if one.has_exit or one.ends_within:
                    extras[one.field("outflow")] = own.outflow(masses)
        return extras


class _Answers:
    """The map from a crowd, as a vector, to the one that the best response to it brings about.

    Each response starts from the `latest`, which at first is the state of the vector `start`.
    """

    def __init__(self, grid: StationaryGrid, state: State, added: list[Array]) -> None:
        self.grid, self.latest, self.added = grid, state, added
        weights: dict[str, Any] = {
            name: 1 / (grid.size_of(values) * np.size(values) ** 0.5) for name, values in state.tallies.items()
        }
        self.logs = LogCoordinates(state.masses) if grid.problem.reads_log_density else None
        if self.logs:
            weights["masses"] = log_weights(state.masses)
        else:
            weights["masses"] = 1 / np.sqrt(grid.volumes * np.sum(state.masses**2 / grid.volumes))
        self.packing = Packing({"masses": state.masses, **state.tallies}, weights)
        self.start = self._packed(state)

    def _packed(self, state: State) -> Array:
        masses = self.logs.of(state.masses) if self.logs else state.masses
        return self.packing.packed({"masses": masses, **state.tallies})

    def __call__(self, z: Array) -> Image:
        grid = self.grid
        tallies = self.packing.unpacked(z)
        masses = tallies.pop("masses")
        if self.logs:
            masses = grid.weighed(self.logs.density(masses))
        faced = replace(self.latest, masses=masses, tallies=tallies)
        self.latest = grid.with_masses(grid.best_response(faced, self.added)[0], self.added)
        return self._packed(self.latest), partial(grid.solution_of, self.latest)
