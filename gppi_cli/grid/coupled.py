"""Newton's method on the value and the density of a stationary game together.

At a small viscosity the density is the exponential of a large multiple of u, so that Newton's method on the crowd
alone, as used with time, converges only from very near. The coupled equations are far less curved.

The Jacobian's sparse part is factorised. It preconditions GMRES, which adds the dense parts: convolutions, means,
lambda and the mass.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.grid.local import averages
from gppi_cli.grid.newton import minimal_residual
from gppi_cli.grid.steady import Choices, State, Steady, hamiltonian
from gppi_cli.grid.terrain import DIRECTIONS
from gppi_cli.model.crowd import Density, Mean
from gppi_cli.model.domain import Array

# The relative step of the differences that give the scheme's derivatives at each cell.
_DIFFERENCE = 1e-7
_FORCING, _MAX_PRODUCTS = 1e-4, 60
# The sparse part is shifted by this share of its diagonal and the problem's rate, in case agents are stuck.
_SHIFT = 1e-10
_HALVINGS = 6
# It has stalled if the step has not halved in this many iterations.
_PATIENCE = 8


class Layout:
    """The unknowns, and alike the equations, as one vector: u, the masses, lambda by ergodic group, and the means."""

    def __init__(self, steady: Steady) -> None:
        self.steady, self.means = steady, [mean.name for mean in steady.problem.means]
        self.ends = np.cumsum([steady.free.size, steady.free.size, len(steady.ergodic)])

    def split(self, vector: Array) -> State:
        u, masses, levels, means = np.split(vector, self.ends)
        shape, spread = self.steady.free.shape, np.zeros(len(self.steady.free))
        for members, level in zip(self.steady.ergodic, levels, strict=True):
            spread[members] = level
        return State(u.reshape(shape), spread, masses.reshape(shape), dict(zip(self.means, means, strict=True)))


class Linearisation:
    def __init__(self, choices: Choices) -> None:
        self.choices, self.state, self.steady = choices, choices.state, choices.equations
        steady, self.layout = self.steady, Layout(choices.equations)
        self.problem, rows = steady.problem, steady.numbering.rows
        # The conserved groups, each with its fullest cell, whose equation also carries that of the mass.
        self.conserved = [(list(g.members), g.mass) for g in self.problem.groups if g.mass is not None]
        self.pins = [self._fullest(members) for members, _ in self.conserved]
        self.anchors = [self._fullest(members) for members in steady.ergodic]
        self.scale = choices.mass_matrix.diagonal() + steady.rate
        by_slope = [
            self._by_slope(k, axis, i) for k in range(len(rows)) for axis in range(rows.ndim - 1) for i in (0, 1)
        ]
        self.by_u = [sum(parts) for parts in zip(*by_slope, strict=True)]
        self.by_crowd = {variable.name: self._by_crowd(variable.name) for variable in self.problem.crowd}
        self.factors = steady.factorised(self._sparse_part())

    def _fullest(self, members: list[int]) -> int:
        densities = (self.state.masses / self.steady.volumes)[members]
        return int(self.steady.numbering.rows[members].ravel()[np.argmax(densities)])

    def _derivatives(self, index: int, place: Any, stencil: Any, step: Array) -> list[Any]:
        """Matrices from the change of one input at each cell of a population to those of the two residuals, and of
        the sums that make the means."""
        choices, steady, numbering = self.choices, self.steady, self.steady.numbering
        policy, flow, integrands = steady.ask(place, stencil)
        rows, masses = numbering.rows[index], self.state.masses[index]
        gain = hamiltonian(policy, stencil) - hamiltonian(choices.policies[index], choices.stencils[index])
        changes = [
            [(new - old) * masses / step for new, old in zip(*pairs, strict=True)]
            for pairs in zip(flow.weights, choices.flows[index].weights, strict=True)
        ]
        rates = place.rates(changes)
        moved = [(rows, rows, -sum(rates.exits) - sum(map(sum, rates.moves)))]
        for axis, pair in enumerate(rates.moves):
            moved += [
                (numbering.neighbours(index, axis, way), rows, rate) for way, rate in zip(DIRECTIONS, pair, strict=True)
            ]
        sums = np.zeros((len(self.layout.means), *numbering.rows.shape))
        for (name, _), new, old in zip(
            steady.schemes[index].scheme.agent.averaged, integrands, choices.integrands[index], strict=True
        ):
            sums[self.layout.means.index(name), index] = place.masked((new - old) * masses / step)
        value = numbering.matrix([(rows, rows, place.masked(gain / step))])
        return [value, numbering.matrix(moved), sparse.csr_array(sums.reshape(len(sums), numbering.size))]

    def _by_slope(self, index: int, axis: int, i: int) -> list[Any]:
        """The part of the derivatives by u that goes through one slope."""
        stencil, terrain, numbering = self.choices.stencils[index], self.steady.terrains[index], self.steady.numbering
        pair, way, rows = list(stencil.slopes[axis]), DIRECTIONS[i], numbering.rows[index]
        step = _DIFFERENCE * (np.abs(pair[i]) + (np.abs(pair[i]).mean() or 1.0) / 100)
        pair[i] = pair[i] + step
        moved = stencil._replace(slopes=[*stencil.slopes[:axis], (pair[0], pair[1]), *stencil.slopes[axis + 1 :]])
        reach, leave = terrain.reach[axis][i], terrain.leave[axis][i]
        slope = numbering.matrix(
            [(rows, numbering.neighbours(index, axis, way), way * reach), (rows, rows, -way * (reach + leave))]
        )
        return [matrix @ slope for matrix in self._derivatives(index, self.choices.places[index], moved, step)]

    def _by_crowd(self, name: str) -> list[Any]:
        """The derivatives by a variable of the crowd, as matrices on its change at each cell."""
        parts = []
        for index, place in enumerate(self.choices.places):
            value = place.values[name]
            step = _DIFFERENCE * (np.abs(value) + (np.abs(value).mean() or 1.0) / 1e4)
            moved = replace(place, values=place.values | {name: value + step})
            parts.append(self._derivatives(index, moved, self.choices.stencils[index], step))
        repeat = sparse.vstack([sparse.eye_array(self.steady.cells.size)] * len(parts))
        return [sum(matrices) @ repeat for matrices in zip(*parts, strict=True)]

    def _sparse_part(self) -> Any:
        """Of the Jacobian by u and the masses, with the sign that makes its diagonal positive."""
        steady, choices, size = self.steady, self.choices, self.steady.numbering.size
        self.value_by_u = self.by_u[0] - _without_motion(choices)
        by_masses = [sparse.csr_array((size, size)), -choices.mass_matrix]
        for variable in self.problem.crowd:
            if isinstance(variable, Density):
                parts = [
                    sparse.diags_array((k in variable.members) / own.ravel()) for k, own in enumerate(steady.volumes)
                ]
                total = sparse.hstack(parts)
                by_masses = [
                    known + part @ total for known, part in zip(by_masses, self.by_crowd[variable.name], strict=False)
                ]
        matrix = -sparse.block_array([[self.value_by_u, by_masses[0]], [self.by_u[1], by_masses[1]]])
        shift = _SHIFT * (np.abs(matrix.diagonal()) + steady.rate)
        for row in (*self.anchors, *(size + pin for pin in self.pins)):
            shift[row] = abs(matrix.diagonal()[row]) + steady.rate
        self.shift = shift
        return matrix + sparse.diags_array(shift)

    def residual(self, choices: Choices) -> Array:
        steady, state = self.steady, choices.state
        moved = steady.inflow.ravel() - choices.mass_matrix @ state.masses.ravel()
        for (members, mass), pin in zip(self.conserved, self.pins, strict=True):
            moved[pin] += steady.rate * (mass - state.masses[members].sum())
        means = averages(self.problem, choices.integrands, state.masses)
        anchored = np.zeros(len(self.anchors))
        return np.concatenate(
            [choices.value_residual().ravel(), moved, anchored, [means[n] - state.means[n] for n in means]]
        )

    def product(self, vector: Array) -> Array:
        """Minus the Jacobian of the residual, times a change."""
        steady, choices, change = self.steady, self.choices, self.layout.split(vector)
        crowd = steady.census(list(change.masses / steady.volumes))
        crowd |= {name: np.full(steady.cells.shape, value) for name, value in change.means.items()}
        value, moved, sums = (matrix @ change.u.ravel() for matrix in (self.value_by_u, *self.by_u[1:]))
        for name, matrices in self.by_crowd.items():
            value, moved, sums = (
                known + matrix @ crowd[name].ravel()
                for known, matrix in zip((value, moved, sums), matrices, strict=True)
            )
        value -= (steady.free.T * change.levels).T.ravel()
        moved -= choices.mass_matrix @ change.masses.ravel()
        for (members, _), pin in zip(self.conserved, self.pins, strict=True):
            moved[pin] -= steady.rate * change.masses[members].sum()
        means = [self._mean_change(mean, total, change) for mean, total in zip(self.problem.means, sums, strict=True)]
        return -np.concatenate([value, moved, -change.u.ravel()[self.anchors], means])

    def _mean_change(self, mean: Mean, total: float, change: State) -> float:
        for k in mean.members:
            names = [name for name, _ in self.steady.schemes[k].scheme.agent.averaged]
            total += np.sum(
                (self.choices.integrands[k][names.index(mean.name)] - self.state.means[mean.name]) * change.masses[k]
            )
        return float(total / self.state.masses[list(mean.members)].sum() - change.means[mean.name])

    def solve(self, residual: Array) -> Array:
        """The Newton step for a residual."""
        end, units = self.layout.ends[1], self.units

        def preconditioned(vector: Array) -> Array:
            return np.concatenate([self.factors.solve(vector[:end]), vector[end:]]) / units

        return units * minimal_residual(
            lambda scaled: preconditioned(self.product(units * scaled)),
            preconditioned(residual),
            _FORCING,
            _MAX_PRODUCTS,
        )

    @property
    def units(self) -> Array:
        """For each unknown, the change that counts as 1 in a Euclidean norm: about a relative L2 change of 1."""
        steady, state = self.steady, self.state
        volumes, spread = steady.volumes, steady.spread(state.u)
        spread += float(np.median(steady.viscosity))
        of_masses = np.sqrt(volumes * np.sum(state.masses**2 / volumes))
        of_means = [abs(value) + steady.lengths.min() / 10 for value in state.means.values()]
        of_u = np.full(state.u.size, spread * state.u.size**0.5)
        return np.concatenate([of_u, of_masses.ravel(), np.full(len(self.anchors), spread), of_means])


def _without_motion(choices: Choices) -> Any:
    """The part of the HJB equation's matrix that the scheme does not give: the discount and the switching."""
    numbering, populations = choices.equations.numbering, choices.equations.problem.populations
    entries = [(rows, rows, one.discount) for rows, one in zip(numbering.rows, populations, strict=True)]
    for rows, switches in zip(numbering.rows, choices.switches, strict=True):
        for target, rate in switches.items():
            entries += [(rows, rows, rate), (rows, numbering.rows[target], -rate)]
    return numbering.matrix(entries)


def _moved(steady: Steady, state: State, change: State, length: float) -> State:
    """A mass that falls does so exponentially, and so stays positive."""
    step = length * change.masses
    falling = state.masses * np.exp(np.minimum(step, 0.0) / np.maximum(state.masses, 1e-300))
    means = {name: value + length * change.means[name] for name, value in state.means.items()}
    masses = steady.weighed(np.where(step > 0, state.masses + step, falling))
    return State(steady.free * (state.u + length * change.u), state.levels + length * change.levels, masses, means)


def coupled_newton(
    steady: Steady,
    state: State,
    added: list[Array],
    tolerance: float,
    limit: int,
    observe: Callable[[State, float, float], None],
) -> tuple[State, float, str | None]:
    """The last state, its relative error as the last step shows it, and why it is no solution if it is none.

    A step is halved until the next, from the same factors, is shorter (Deuflhard's test).
    """
    choices, sizes = Choices(steady, state, added), [np.inf]
    while len(sizes) <= limit:
        here = Linearisation(choices)
        step = here.solve(here.residual(choices))
        sizes.append(float(np.linalg.norm(step / here.units)))
        for length in 0.5 ** np.arange(_HALVINGS + 1):
            choices = Choices(steady, _moved(steady, state, here.layout.split(step), length), added)
            residual = here.residual(choices)
            left = np.linalg.norm(here.solve(residual) / here.units) if np.isfinite(residual).all() else np.inf
            if left < max((1 - length / 4) * sizes[-1], tolerance):
                break
        else:
            return state, sizes[-1], "no step along the Newton direction made progress"
        state = choices.state
        observe(state, float(left), float(length))
        if left < tolerance:
            return state, float(left), None
        if len(sizes) > _PATIENCE and min(sizes) > min(sizes[:-_PATIENCE]) / 2:
            return state, float(left), "Newton's method stalled"
    return state, sizes[-1], "the iterations ran out"
