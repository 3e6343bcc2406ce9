"""Newton's method on the value and the density of a stationary game together.

At a small viscosity the density is the exponential of a large multiple of u, so that Newton's method on the crowd
alone, as used with time, converges only from very near. The coupled equations are far less curved.

The Jacobian's sparse part is factorised, or on many cells given a two-grid cycle. It preconditions GMRES, which adds
the dense parts: convolutions, means, lambda and the mass.

Where formulas read log(m), that is the unknown, and each cell's balance is divided by its mass.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.grid.steady.derivatives import by_crowd, by_u
from gppi_cli.grid.steady.equations import Choices, State, Steady
from gppi_cli.grid.steady.two_grid import TwoGrid, suits_two_grid
from gppi_cli.model.crowd import LEAST_DENSITY, Density, Mean, Tally
from gppi_cli.model.games.monotonicity import is_monotone
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.krylov import minimal_residual
from gppi_cli.numerics.iteration.newton import NOT_FINITE, Damping, Direction, Observer, Root, Trial, newton

# With exact factors, GMRES reduces the residual by this factor. With two-grid cycles it may go on to its square.
_FORCING = 1e-4
# It keeps a vector for each product, and so takes at most so many: with exact factors, and with cycles.
_MAX_PRODUCTS = 60
_MAX_CYCLES = 100
# Cycles leave a residual of at most this share of the tolerance.
_OF_TOLERANCE = 3e-3
# And of at most this share of the first residual.
_ROUGHLY = 1e-2
# Where they leave this share, the length of the step says nothing of the error.
_UNSOLVED = 0.1
# The sparse part is shifted by this share of its diagonal and the problem's rate, in case agents are stuck.
_SHIFT = 1e-10
_DAMPING = Damping(halvings=6, patience=8)
# In a game that is not monotone, a crowd may be free to sit anywhere, and rounding alone would send it far. The
# Jacobian then resists any change at this share of the problem's rate, a tenth of that at which diffusion evens
# things out. The solution stays the same.
_DRAG = 0.5
# A change of log m by this much, all over the tails, counts as 1.
_OF_LOG = 30.0
# No step gives one cell more than this many times the mass of all.
_MOST_GROWTH = 1e6


class Linearisation:
    """The unknowns, and alike the equations, are one vector: u, the masses, lambda by ergodic group, the tallies.

    An `exact` one has no drag.
    """

    def __init__(self, choices: Choices, exact: bool = False) -> None:
        self.choices, self.state, self.steady = choices, choices.state, choices.equations
        steady, self.problem = self.steady, choices.equations.problem
        #: Where each part of the vector ends.
        self.ends = np.cumsum(
            [steady.free.size, steady.free.size, len(steady.ergodic), *map(np.size, self.state.tallies.values())]
        )
        # The groups that keep their mass, each with its fullest cell, whose equation also carries that of the mass.
        groups = [(list(group.members), group.mass) for group in self.problem.groups if group.mass is not None]
        self.conserved = [(members, mass, self._fullest(members)) for members, mass in groups]
        # An ergodic u is held at its group's fullest cell.
        self.anchors = [self._fullest(members) for members in steady.ergodic]
        resistance = 0.0 if exact or is_monotone(self.problem) else _DRAG * steady.rate
        drag = resistance * sparse.eye_array(steady.numbering.size)
        self.losses = choices.mass_matrix + drag
        self.is_logged = self.problem.reads_log_density and not exact
        if self.is_logged:
            self.losses += sparse.diags_array(self._arrivals(choices) / self._held(choices))
        by_slopes = by_u(choices)
        transitions = choices.generator._replace(behind=[], ahead=[], loss=[]).matrix(steady.numbering)
        self.by_u = replace(by_slopes, value=by_slopes.value + transitions - drag)
        self.by_crowd = {variable.name: by_crowd(choices, variable.name) for variable in self.problem.crowd}
        matrix = self._sparse_part()
        self.is_direct = exact or not suits_two_grid(steady.cells, matrix.shape[0])
        self.factors = steady.factorised(matrix) if self.is_direct else TwoGrid(matrix, steady.cells)

    def split(self, vector: Array) -> State:
        """A vector of the unknowns, or of their changes, as a state."""
        u, masses, levels, *parts = np.split(vector, self.ends[:-1])
        shape = self.state.u.shape
        by_population = np.zeros(len(self.state.u))
        for members, level in zip(self.steady.ergodic, levels, strict=True):
            by_population[members] = level
        tallies = {
            name: part.reshape(np.shape(like))
            for (name, like), part in zip(self.state.tallies.items(), parts, strict=True)
        }
        return State(u.reshape(shape), by_population, masses.reshape(shape), tallies)

    def _fullest(self, members: list[int]) -> int:
        """The row of the cell in which these populations are densest."""
        densities = (self.state.masses / self.steady.volumes)[members]
        return int(self.steady.numbering.rows[members].ravel()[np.argmax(densities)])

    def _sparse_part(self) -> Any:
        """Of the Jacobian by u and the masses, with the sign that makes its diagonal positive, and made regular."""
        steady, size = self.steady, self.steady.numbering.size
        value = sparse.csr_array((size, size))
        arrivals = -self.losses
        for variable in self.problem.crowd:
            if isinstance(variable, Density):
                parts = [
                    sparse.diags_array((k in variable.members) / own.ravel()) for k, own in enumerate(steady.volumes)
                ]
                local = self.by_crowd[variable.name] @ sparse.hstack(parts)
                value, arrivals = value + local.value, arrivals + local.arrivals
        matrix = -sparse.block_array([[self.by_u.value, value], [self.by_u.arrivals, arrivals]])
        shares = np.full(2 * size, _SHIFT)
        shares[[*self.anchors, *(size + pin for _, _, pin in self.conserved)]] = 1.0
        return matrix + sparse.diags_array(shares * (np.abs(matrix.diagonal()) + steady.rate))

    def _arrivals(self, choices: Choices) -> Array:
        """A^T m + inflow: the mass that each cell gains, net, per unit of time."""
        return np.asarray(self.steady.inflow.ravel() - choices.mass_matrix @ choices.state.masses.ravel())

    def _held(self, choices: Choices) -> Array:
        """The masses, kept above 0 so as to divide by them."""
        return np.maximum(choices.state.masses, LEAST_DENSITY * self.steady.volumes).ravel()

    def residual(self, choices: Choices) -> Array:
        """That of any state, with its rows scaled and pinned as they are here."""
        steady, state = self.steady, choices.state
        arrivals = self._arrivals(choices) * (self._held(self.choices) / self._held(choices) if self.is_logged else 1.0)
        for members, mass, pin in self.conserved:
            arrivals[pin] += steady.rate * (mass - state.masses[members].sum())
        gaps = [np.ravel(values - state.tallies[name]) for name, values in choices.tallies(state.masses).items()]
        return np.concatenate([choices.value_residual().ravel(), arrivals, np.zeros(len(self.anchors)), *gaps])

    def product(self, vector: Array) -> Array:
        """Minus the Jacobian of the residual, times a change."""
        steady = self.steady
        change = self.split(vector)
        moved = self.by_u @ change.u.ravel()
        for name, values in steady.crowd(change).items():
            moved += self.by_crowd[name] @ np.broadcast_to(values, steady.cells.shape).ravel()
        value = moved.value - (steady.free.T * change.levels).T.ravel()
        arrivals = moved.arrivals - self.losses @ change.masses.ravel()
        for members, _, pin in self.conserved:
            arrivals[pin] -= steady.rate * change.masses[members].sum()
        gaps = [self._tally_change(tally, moved.products[tally.name], change) for tally in self.problem.tallies]
        return -np.concatenate([value, arrivals, -change.u.ravel()[self.anchors], *gaps])

    def _tally_change(self, tally: Tally, products: Array, change: State) -> Array:
        """That of its equation, given that of mass times formula with the masses held."""
        choices = self.choices
        members = list(tally.members)
        name = tally.name
        products = products.reshape(change.masses.shape).copy()
        for k in members:
            products[k] += choices.integrands[k][choices.tallied_by(k).index(name)] * change.masses[k]
        if not isinstance(tally, Mean):
            return np.ravel((products / self.steady.volumes).sum(axis=0) - change.tallies[name])
        if tally.is_total:
            return np.ravel(products.sum() - change.tallies[name])
        total = products.sum() - self.state.tallies[name] * change.masses[members].sum()
        return np.ravel(total / self.state.masses[members].sum() - change.tallies[name])

    def solve(self, residual: Array, enough: float = 0.0) -> Array:
        """The Newton step for a residual. An error of the relative size `enough` does no harm."""
        end = self.ends[1]
        units = self.units

        def preconditioned(vector: Array) -> Array:
            return np.concatenate([self.factors.solve(vector[:end]), vector[end:]]) / units

        def scaled_product(scaled: Array) -> Array:
            return preconditioned(self.product(units * scaled))

        target = preconditioned(residual)
        if not np.isfinite(np.linalg.norm(target)):  # GMRES would answer 0, as for a solution
            raise FloatingPointError(NOT_FINITE)
        if self.is_direct:
            return units * minimal_residual(scaled_product, target, _FORCING, _MAX_PRODUCTS)
        # The modes that the sparse part lacks may outweigh the step, so that a relative test alone would end too soon.
        enough = min(enough, _ROUGHLY * float(np.linalg.norm(target)))
        step = minimal_residual(scaled_product, target, _FORCING**2, _MAX_CYCLES, enough)
        if np.linalg.norm(scaled_product(step) - target) > _UNSOLVED * np.linalg.norm(target):
            raise FloatingPointError("the two-grid cycles did not converge")
        self.steady.work += self.factors.seconds
        self.factors.seconds = 0.0
        return units * step

    def _felt_change(self) -> float:
        """The change of u at a cell that moves its mass by about all of itself, so that a flat u has a unit too.

        With the control cost q^2 / 2 that is the viscosity. It is at most the size of u, or of what lambda adds up to.
        """
        state = self.state
        response = np.abs(self.by_u.arrivals.diagonal()).sum()
        felt = self.losses.diagonal() @ state.masses.ravel() / response if response else np.inf
        size = np.abs(state.u).mean() + np.abs(state.levels).max() / self.steady.rate
        return float(np.nan_to_num(min(felt, size or np.inf), posinf=1.0))

    @cached_property
    def units(self) -> Array:
        """For each unknown, the change that counts as 1 in a Euclidean norm: about a relative L2 change of 1."""
        steady, state = self.steady, self.state
        spread = steady.spread(state.u) + self._felt_change()
        of_u = np.full(state.u.size, spread * state.u.size**0.5)
        of_masses = np.sqrt(steady.volumes * np.sum(state.masses**2 / steady.volumes)).ravel()
        if self.is_logged:
            of_masses = np.minimum(of_masses, _OF_LOG * self._held(self.choices) * state.u.size**0.5)
        of_tallies = [np.full(np.size(v), steady.size_of(v) * np.size(v) ** 0.5) for v in state.tallies.values()]
        return np.concatenate([of_u, of_masses, np.full(len(self.anchors), spread), *of_tallies])


def _moved(steady: Steady, state: State, change: State, length: float) -> State:
    """A mass that falls does so exponentially, and so stays positive. Where log m is the unknown, all masses do."""
    step = length * change.masses
    held = np.maximum(state.masses, LEAST_DENSITY * steady.volumes)
    if steady.problem.reads_log_density:
        logs = np.log(held) + step / held
        masses = np.exp(np.minimum(logs, np.log(_MOST_GROWTH * held.sum())))
    else:
        masses = np.where(step > 0, state.masses + step, state.masses * np.exp(np.minimum(step, 0.0) / held))
    tallies = {name: value + length * change.tallies[name] for name, value in state.tallies.items()}
    masses = steady.weighed(masses)
    return State(steady.free * (state.u + length * change.u), state.levels + length * change.levels, masses, tallies)


def coupled_newton(start: Choices, tolerance: float, limit: int, observe: Observer[Choices]) -> Root[Choices]:
    """The error is the length of the next step, from the same factors, which must be shorter (Deuflhard's test)."""
    steady = start.equations
    enough = _OF_TOLERANCE * tolerance

    def direction(choices: Choices) -> Direction[Choices]:
        here = Linearisation(choices)
        step = here.solve(here.residual(choices), enough)

        def trial(length: float) -> Trial[Choices]:
            there = Choices(steady, _moved(steady, choices.state, here.split(step), length), start.added)
            residual = here.residual(there)
            left = np.inf
            if np.isfinite(residual).all():
                left = float(np.linalg.norm(here.solve(residual, enough) / here.units))
            return Trial(there, left, left < tolerance, left)

        return Direction(trial, float(np.linalg.norm(step / here.units)))

    return newton(direction, start, _DAMPING, limit, observe)
