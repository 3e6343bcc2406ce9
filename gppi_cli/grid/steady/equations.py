"""The stationary equations on one grid, 0 = min over actions of { A u + cost } - lambda and 0 = A^T m + inflow.

Each is solved alone here: the first by Howard's policy iteration (1960), and the second by inverse iteration.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.grid.chain.chunked import chunked
from gppi_cli.grid.chain.generator import Generator, Numbering, factorised, mass_generator, stacked, value_generator
from gppi_cli.grid.chain.local import Local, Rates, tallied
from gppi_cli.grid.chain.moves import correlated, rates_under
from gppi_cli.grid.chain.scheme import Flow, Policy, Scheme, Stencil
from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import (
    NO_PROGRESS,
    NOT_FINITE,
    RAN_OUT,
    STALLED,
    Damping,
    Direction,
    Trial,
    newton,
)
from gppi_cli.numerics.rounding import TINY

# Nominal seconds for the scheme at one cell.
_SCHEME = 6e-7
# It takes this many times as long where controls share a budget on a constraint.
_SEARCHING = 4
# Each linear system is shifted by this share of its diagonal and of the problem's rate, so that it is regular even
# where agents are stuck. The iteration corrects for the shift.
_OF_DIAGONAL = 1e-13
_OF_RATE = 1e-9
# An ergodic system is singular by nature, and needs more.
_ERGODIC_SHIFT = 100
# Policy iteration ends at this relative change of u.
_SETTLED = 1e-10
# Where the best of the scheme's actions keeps changing in a few cells, it ends once it has stopped gaining.
_RESTLESS = Damping(patience=5, stalls_below=1e-4)
_MAX_POLICIES = 200
# A step that takes u to where a cost which reads it has no value is halved, at most so often.
_RECURSIVE_HALVINGS = 20
# A grid with more cells than this along an axis starts from a coarser one, and so near its solution.
_MOST_CELLS = 2000
# The shift is so small that inverse iteration needs only a few steps.
_INVERSE_ITERATIONS = 4
# A u that is flat is measured against this share of its size, or of what lambda adds up to in the problem's own
# time. More would let a constant in the cost hide its changes.
_OF_SIZE = 1e-6


@dataclass(frozen=True)
class State:
    """`u` and `masses` are (populations, *cells). `levels` holds lambda for each population, 0 if it has none.

    Any `slope_corrections` are added to the slopes behind and ahead, by population and axis.
    """

    u: Array
    levels: Array
    masses: Array
    tallies: Mapping[str, Any]
    slope_corrections: Sequence[Sequence[tuple[Array, Array]]] = ()


class Choices:
    """The Markov chain that the scheme chooses at a state, and all that follows from it. Lists go by population.

    The `policies` and their `rates` are for the HJB equation, and the `flows` and `flow_rates` for the masses.
    """

    def __init__(self, equations: "Steady", state: State, added: list[Array]) -> None:
        self.equations, self.state, self.added = equations, state, added
        self.crowd = equations.crowd(state)
        self.places = equations.places(equations.readable(self.crowd))
        self.stencils = [place.stencil(state.u, added) for place in self.places]
        for k, corrections in enumerate(state.slope_corrections):
            pairs = zip(self.stencils[k].slopes, corrections, strict=True)
            self.stencils[k] = self.stencils[k]._replace(slopes=[(a + c, b + d) for (a, b), (c, d) in pairs])

    @cached_property
    def _answers(self) -> list[tuple[Policy, Flow]]:
        return list(map(self.equations.ask, self.places, self.stencils))

    @property
    def policies(self) -> list[Policy]:
        return [policy for policy, _ in self._answers]

    @property
    def flows(self) -> list[Flow]:
        return [flow for _, flow in self._answers]

    @cached_property
    def integrands(self) -> list[list[Array]]:
        return [list(map(place.masked, flow.integrands)) for place, flow in zip(self.places, self.flows, strict=True)]

    @cached_property
    def flow_rates(self) -> list[Rates]:
        return list(map(rates_under, self.places, self.flows, self.stencils))

    @cached_property
    def generator(self) -> Generator:
        """That of the policy."""
        return value_generator(self.places, self.rates)

    @cached_property
    def rates(self) -> list[Rates]:
        return list(map(rates_under, self.places, self.policies, self.stencils))

    @cached_property
    def mass_matrix(self) -> Any:
        """It takes the masses to what each cell loses, net, per unit of time."""
        return -mass_generator(self.places, self.flow_rates).matrix(self.equations.numbering)

    @cached_property
    def mass_factors(self) -> tuple[Any, Array]:
        """Those of that matrix, and the shift that makes it regular."""
        shift = _OF_DIAGONAL * (self.mass_matrix.diagonal() + self.equations.rate)
        return self.equations.factorised(self.mass_matrix + sparse.diags_array(shift)), shift

    def tallied_by(self, index: int) -> list[str]:
        """The tallies that a population's `integrands` are for."""
        return [tally.name for tally in self.equations.problem.tallies if index in tally.members]

    def tallies(self, masses: Array) -> dict[str, Any]:
        return tallied(self.equations.problem, self.integrands, masses, self.equations.volumes)

    def value_residual(self) -> Array:
        """The right side of the HJB equation less its left."""
        residuals = self.generator.exchanged(self.state.u)
        for k, place in enumerate(self.places):
            of_links = self.rates[k].nonlocal_terms._replace(exchange={}).of(self.state.u, k)
            total = residuals[k] + of_links + hamiltonian(self.policies[k], self.stencils[k]) - self.state.levels[k]
            residuals[k] = place.masked(total) + place.cost
        return np.asarray(residuals)


def hamiltonian(policy: Policy, stencil: Stencil) -> Array:
    """The running cost + the sum over axes of (ahead u'+ - behind u'-), at each cell."""
    pairs = zip(policy.weights, stencil.slopes, strict=True)
    return np.asarray(
        policy.running + sum(weights[1] * slopes[1] - weights[0] * slopes[0] for weights, slopes in pairs)
    )


class Steady(GridProblem):
    """`free` and `inflow` are (populations, *cells). `ergodic` lists the members of each group that has a lambda."""

    def __init__(self, cells: Cells, scheme: type[Scheme] | None = None) -> None:
        super().__init__(cells, scheme)
        self.numbering = Numbering(cells.shape, len(self.geometries))
        self.free = np.stack([geometry.free for geometry in self.geometries])
        self.inflow = np.stack([place.arrivals for place in self.places({})])
        self.ergodic = [list(group.members) for group in self.problem.groups if group.level]

    def crowd(self, state: State) -> dict[str, Array]:
        return self.crowd_from(self.densities(state.masses) | dict(state.tallies))

    def ask(self, place: Local, stencil: Stencil) -> tuple[Policy, Flow]:
        """What the scheme chooses at each cell."""
        self.work += _SCHEME * self.cells.size * (_SEARCHING if self.schemes[place.index].searches_at_limits else 1)
        policy, flow = chunked(self.schemes[place.index])(place.everything, stencil)
        return correlated(place, policy, stencil), correlated(place, flow, stencil)

    def controls(self, values: dict[str, Any], u: Array) -> list[list[Any]]:
        return [self.ask(place, place.stencil(u, self.added(1.0)))[1].shown for place in self.places(values)]

    def factorised(self, matrix: Any) -> Any:
        factors, seconds = factorised(matrix)
        self.work += seconds
        return factors

    def spread(self, u: Array) -> float:
        """The size against which changes of u are measured."""
        return float(np.std(u) + _OF_SIZE * np.abs(u).mean()) + TINY

    def mean_over(self, members: list[int], values: Array) -> float:
        return float(np.average(values[members], weights=(self.free * self.volumes)[members]))

    def evaluated(self, state: State, matrix: Any, residual: Array) -> State:
        """The state after the linear step that takes this residual of the HJB equation to 0."""
        diagonal = matrix.diagonal().reshape(state.u.shape)
        shift = _OF_DIAGONAL * diagonal + _OF_RATE * self.rate
        for members in self.ergodic:
            shift[members] = _ERGODIC_SHIFT * np.median(shift[members])
        factors = self.factorised(matrix + sparse.diags_array(shift.ravel()))
        change = factors.solve(residual.ravel()).reshape(state.u.shape)
        levels = state.levels.copy()
        for members in self.ergodic:  # the shift turns a change of lambda into a large constant
            constant = self.mean_over(members, change)
            levels[members] += shift[members].flat[0] * constant
            change[members] -= constant + self.mean_over(members, state.u)
        return replace(state, u=self.free * (state.u + change), levels=levels)

    def with_stopping(self, choices: Choices) -> tuple[Any, Array]:
        """The matrix and the residual, with the rows of the cells where a run ends replaced.

        That is the semismooth Newton method for the obstacle problem, least <= u <= most.
        """
        matrix = -choices.generator.matrix(self.numbering)
        residual = choices.value_residual()
        u = choices.state.u
        if self.problem.game or not any(one.may_stop or one.target for one in self.problem.populations):
            return matrix, residual
        diagonal = matrix.diagonal().reshape(u.shape) + self.rate
        limits = zip(*(place.limits for place in choices.places), strict=True)
        least, most = (diagonal * (stacked(choices.places, parts) - u) for parts in limits)
        stops = ((most <= residual) | (least >= residual)) & (self.free > 0)
        going_on = sparse.diags_array(np.where(stops, 0.0, 1.0).ravel())
        matrix = going_on @ matrix + sparse.diags_array((stops * diagonal).ravel())
        return matrix, np.where(stops, np.clip(residual, least, most), residual)

    def best_response(self, state: State, added: list[Array], tolerance: float = 0.0) -> tuple[State, float]:
        """Policy iteration with the crowd held: the state, and the last relative change of u."""

        def direction(before: Choices) -> Direction[Choices]:
            def trial(whole: State, length: float) -> Trial[Choices]:
                if not np.isfinite(whole.u).all():
                    raise FloatingPointError(NOT_FINITE)
                size = self.spread(whole.u) + _OF_SIZE * float(np.abs(whole.levels).max()) / self.rate
                change = float(np.abs(whole.u - before.state.u).max()) / size
                after = Choices(self, replace(whole, u=whole.u - (1 - length) * (whole.u - before.state.u)), added)
                if is_recursive and not np.isfinite(after.value_residual()).all():
                    raise FloatingPointError(NOT_FINITE)
                return Trial(after, change, change < max(tolerance, _SETTLED))

            return Direction(partial(trial, self.evaluated(before.state, *self.with_stopping(before))))

        is_recursive = any(one.usual_value for one in self.problem.populations)
        limit = _MAX_POLICIES
        # The edge of a region in which agents stop, or act at once, may move by only one cell with each policy.
        if self.problem.has_singular_control or any(one.may_stop for one in self.problem.populations):
            limit += min(max(self.cells.shape), _MOST_CELLS)
        damping = replace(_RESTLESS, halvings=_RECURSIVE_HALVINGS if is_recursive else 0)
        root = newton(direction, Choices(self, state, added), damping, limit)
        if root.failure not in (None, STALLED):
            restless = f"policy iteration still changed u by {root.error:.1e} of its range"
            raise FloatingPointError({RAN_OUT: restless, NO_PROGRESS: NOT_FINITE}.get(root.failure, root.failure))
        return root.iterate.state, root.error

    def settled_masses(self, choices: Choices, *starts: Array) -> list[Array]:
        """The stationary masses under the policy, by inverse iteration from each start. They are never negative."""
        factors, shift = choices.mass_factors
        settled = []
        for masses in starts:
            for _ in range(_INVERSE_ITERATIONS):
                masses = self.weighed(factors.solve(shift * masses.ravel() + self.inflow.ravel()).reshape(masses.shape))
            settled.append(masses)
        return settled

    def weighed(self, masses: Array) -> Array:
        """Scaled to the mass of each group that keeps its mass."""
        masses = self.free * np.maximum(masses, 0.0)
        for group in self.problem.groups:
            if group.mass is not None:
                masses[list(group.members)] *= group.mass / masses[list(group.members)].sum()
        return masses
