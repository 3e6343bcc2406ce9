"""A game whose agents pay inertia |q|^2 / 2 for the velocity q, on one grid of even cells.

With u = -temperature log(phi) and m = phi psi, phi solves a heat equation backward and psi one forward (Hopf, 1950;
Cole, 1951). Only their logarithms are carried. Sinkhorn's iteration (1967) updates the charges of one time after
another, forward and then backward, as in Gueant (2012) and Benamou, Carlier, Di Marino and Nenna (2019). Where crowds
deter, that is ascent on a concave dual, and converges from any start. Anderson's method speeds it up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from typing import Self

import numpy as np

from gppi_cli.grid.discretisation import Discretisation, Guess, Observe, Solved
from gppi_cli.grid.hopf_cole.cells import even_cells, isotropic_counts, least_spread
from gppi_cli.grid.hopf_cole.charges import Charges
from gppi_cli.grid.hopf_cole.kernel import REACH, HeatKernel
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.steps import error_in_space
from gppi_cli.grid.refinement.comparison import difference
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.crowd import log_density
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, PerAxis
from gppi_cli.numerics.iteration.anderson import Evaluation, anderson
from gppi_cli.numerics.iteration.newton import NOT_FINITE, unobserved

# The first grid is solved again with more steps until that changes it by less than its cells err, or by less than this.
_ENOUGH = 2e-3
# The widths of two kernels are the same if they agree to so many digits.
_DIGITS = 10
# Where the running costs deter crowds by more than this many temperatures in all, a round also updates backward.
_STIFF = 20.0
# Nominal seconds for a cell: of a pass of the kernel, and of an update of its charge.
_PER_PASS = 1.5e-8
_PER_UPDATE = 6e-8
# Those of a pass on however few cells.
_PER_CALL = 6e-5
# An update on few cells takes as long as so many passes.
_CALLS_IN_UPDATE = 4
# A solve is given up after this much work.
_MOST_WORK = 150.0
# Agents are held back who move this share of the kernel's reach.
_OF_REACH = 0.8
# A log m this far below its highest gives no weight, and is cut off before it underflows, which is slow.
_NEGLIGIBLE = 40.0


@dataclass(frozen=True)
class _Sweep:
    """The `charges` and the logarithms of the densities, each (times, populations, *cells)."""

    grid: "HopfColeGrid"
    charges: Array
    logs: Array

    @cached_property
    def solution(self) -> CellSolution:
        return self.grid.solution_of(self)


class HopfColeGrid(Discretisation):
    bytes_per_value = 250.0
    first_cells = PerAxis({1: 64, 2: 24, 3: 16})
    rearrangements = 9
    optional_share = 0.3

    @classmethod
    def first_counts(cls, problem: Problem) -> tuple[int, ...]:
        return isotropic_counts(problem, cls.first_cells[len(problem.space)])

    @classmethod
    def on(cls, problem: Problem, counts: Sequence[int], coarser: Solved | None) -> Self:
        return cls(even_cells(problem, counts, coarser.solution if coarser else None))

    def rearranged(
        self, solution: CellSolution, counts: tuple[int, ...], before: CellSolution | None
    ) -> tuple[int, ...] | None:
        """Its cells stay, and its steps grow in number until they err less than those."""
        if self.charges.osmotic.any():
            return None
        is_settled = before and max(difference(before, solution)) < max(error_in_space(solution), _ENOUGH)
        return None if is_settled else counts

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        steps = np.diff(cells.times)
        periodic = [axis.periodic for axis in self.problem.space]
        own = np.array([one.viscosity[0]({}) for one in self.problem.populations])
        self.viscosity = np.maximum(own, least_spread(cells) / steps.max())
        self.widths = [w[0] for w in cells.widths]
        self.charges = Charges(cells, self.viscosity - own)
        # Even steps differ by rounding, and share a kernel.
        kernel = cache(partial(HeatKernel, cells.shape, periodic))
        self.kernels = [[kernel(tuple(own)) for own in step] for step in self.charges.deviations.round(_DIGITS)]

    def growth(self, ratio: float) -> float:
        return ratio ** len(self.problem.axes)

    def _diffused(self, k: int, logs: Array) -> Array:
        """Over the step numbered k, either way."""
        kernels = self.kernels[k]
        before = sum(kernel.passes for kernel in kernels)
        logs = np.stack([kernel(own) for kernel, own in zip(kernels, logs, strict=True)])
        self.work += (_PER_CALL + _PER_PASS * self.cells.size) * (sum(kernel.passes for kernel in kernels) - before)
        return logs

    def _updated(self, k: int, free: Array, charge: Array) -> Array:
        if k < self.charges.first_varying:
            return charge
        self.work += _CALLS_IN_UPDATE * _PER_CALL + _PER_UPDATE * charge.size
        return self.charges.updated(k, free, charge)

    def _backward(self, charges: Array) -> Array:
        """log(phi) at each time, from the charges of all later ones."""
        ahead = np.zeros(charges.shape)
        for k in reversed(range(len(charges) - 1)):
            ahead[k] = self._diffused(k, ahead[k + 1] - charges[k + 1])
        return ahead

    def _swept(self, charges: Array) -> _Sweep:
        """One round of Sinkhorn's updates, which changes `charges`. That of the start only sets the density there."""
        ahead = self._backward(charges)
        behind = np.zeros(charges.shape)
        last = len(charges) - 1
        behind[0] = self.charges.start - ahead[0] + charges[0]
        for k in range(1, last + 1):
            behind[k] = self._diffused(k - 1, behind[k - 1] - charges[k - 1])
            charges[k] = self._updated(k, ahead[k] + behind[k], charges[k])
        if self.charges.stiffness.sum() > _STIFF:
            for k in reversed(range(self.charges.first_varying, last)):
                ahead[k] = self._diffused(k, ahead[k + 1] - charges[k + 1])
                charges[k] = self._updated(k, ahead[k] + behind[k], charges[k])
        return _Sweep(self, charges, ahead + behind - charges)

    def _first_charges(self, guess: Guess) -> Array:
        """From what is known, and otherwise from agents that are spread evenly."""
        problem = self.problem
        charges = self.charges
        nodes = [self.cells.times, *self.cells.centres]
        shape = tuple(map(len, nodes))
        known = [guess(one.m, nodes) for one in problem.populations]
        m = np.stack([np.ones(shape) if part is None else part for part in known], axis=1)
        logs, m = map(np.stack, zip(*(charges.normalised(log_density(own)) for own in m), strict=True))
        costs = np.stack([sum(charges.costs.paid(k, own)) for k, own in enumerate(m)])
        values = [guess(one.u, [nodes[0][-1:], *nodes[1:]]) for one in problem.populations]
        first = np.asarray(costs / charges.temperature)
        if any(u is None for u in values):  # a stiff penalty on an even crowd would be far too steep
            first[-1] = charges.updated(charges.last, np.zeros(first[-1].shape), first[-1])
        else:
            final = np.concatenate([u for u in values if u is not None])
            first[-1] += (final - charges.osmotic * logs[-1]) / charges.temperature
        return first

    def solve(self, guess: Guess, factor: float, tolerance: float, limit: int, observe: Observe = unobserved) -> Solved:
        first = self._first_charges(guess)
        varying = slice(self.charges.first_varying, None)

        def mapping(z: Array) -> Evaluation[_Sweep]:
            if self.work > _MOST_WORK:
                raise FloatingPointError("Sinkhorn's iteration is too slow")
            charges = first.copy()
            charges[varying] = z.reshape(charges[varying].shape)
            sweep = self._swept(charges)
            return Evaluation(sweep.charges[varying].ravel(), self._weights(sweep, varying).ravel(), sweep)

        def report(sweep: _Sweep, error: float, length: float) -> None:
            observe(sweep.solution, error, length)

        try:
            root = anderson(mapping, first[varying].ravel(), tolerance, limit, report)
            solution = root.iterate.solution
        except FloatingPointError as error:
            return Solved(self._nothing(), math.inf, str(error))
        if not all(np.isfinite(values).all() for values in solution.fields.values()):
            return Solved(solution, math.inf, NOT_FINITE)
        return Solved(solution, root.error + self._outrunning(solution), root.failure)

    def _weights(self, sweep: _Sweep, varying: slice) -> Array:
        """An error of the charges, summed over time, is the relative error of m, and that of u in temperatures."""
        charges = self.charges
        logs = sweep.logs[varying]
        space = tuple(range(2, logs.ndim))
        m = np.exp(np.maximum(logs - logs.max(axis=space, keepdims=True), -_NEGLIGIBLE))
        spread = 1 + sweep.charges.sum(axis=0).std(axis=charges.space, keepdims=True)
        shares = np.append(charges.durations[:-1] / charges.durations.sum(), 1.0)[varying]
        squares = m / m.sum(axis=space, keepdims=True) + 1 / (spread**2 * self.cells.size)
        return np.asarray(np.sqrt(squares.T / shares).T)

    def solution_of(self, sweep: _Sweep) -> CellSolution:
        """u is the best response to m, so that it also holds where no agent goes."""
        problem, charges = self.problem, self.charges
        m = np.stack([np.exp(charges.start), *(charges.normalised(logs)[1] for logs in sweep.logs[1:])])
        before, after = map(np.stack, zip(*(charges.costs.paid(k, own) for k, own in enumerate(m)), strict=True))
        final = charges.costs.final(m[-1])
        for index, goal in charges.goals.items():
            price = charges.temperature[index] * sweep.charges[-1, index] - before[-1, index]
            price += charges.osmotic[index] * goal
            final[index] = price - np.average(price, weights=np.exp(goal))

        def value(final: Array) -> Array:
            after[-1] = final
            return np.asarray(after - charges.temperature * self._backward((before + after) / charges.temperature))

        u = value(final)
        if charges.osmotic.any():
            # Where the crowd is, the iteration's own u is of second order, and so sets the level at each time.
            osmotic = charges.osmotic * log_density(m)
            gaps = value(final - osmotic[-1]) + osmotic - u
            u += np.stack([charges.mean(gap, own) for gap, own in zip(gaps, m, strict=True)])
        for index, goal in charges.goals.items():  # a cut-off price would leak into the last step by interpolation
            u[-1, index] = np.where(goal > log_density(0.0), u[-1, index], u[-2, index])
        means = [charges.costs.means(k, own) for k, own in enumerate(m)]
        fields = {mean.name: np.array([values[mean.name] for values in means]) for mean in problem.means}
        for index, one in enumerate(problem.populations):
            fields |= {one.u: u[:, index], one.m: m[:, index]}
        return CellSolution(self.cells, fields, self._extras)

    def _nothing(self) -> CellSolution:
        shape = (len(self.cells.times), *self.cells.shape)
        times = self.cells.times
        fields = {mean.name: np.full(len(times), np.nan) for mean in self.problem.means}
        fields |= {name: np.full(shape, np.nan) for one in self.problem.populations for name in (one.u, one.m)}
        return CellSolution(self.cells, fields, self._extras)

    def _velocities(self, index: int, u: Array) -> list[Array]:
        """Along each axis, from central differences. u is mirrored at a wall."""
        velocities = []
        for i, (axis, width) in enumerate(zip(self.problem.space, self.widths, strict=True), start=1):
            ahead, behind = (
                u.take(np.arange(u.shape[i]) + way, i, mode="wrap" if axis.periodic else "clip") for way in (1, -1)
            )
            velocities.append((behind - ahead) / (2 * width * self.charges.inertia[index].item()))
        return velocities

    def _extras(self, solution: CellSolution) -> dict[str, Array]:
        """A price that is cut off has a cliff at the edge of its goal, which is no slope that agents follow."""
        extras = {}
        for index, one in enumerate(self.problem.populations):
            extras[one.field("controls")] = q = np.stack(self._velocities(index, solution.fields[one.u]), axis=-1)
            if index in self.charges.goals and self.charges.goals[index].min() <= log_density(0.0):
                q[-1] = q[-2]
        return extras

    def _outrunning(self, solution: CellSolution) -> float:
        """The share of all places and times at which agents would go farther in a step than its kernel reaches.

        u is wrong there, and a finer grid, with the same limit on the speed, would agree with it.
        """
        shares = []
        steps = np.diff(self.cells.times)
        for index, one in enumerate(self.problem.populations):
            fastest = _OF_REACH * REACH * np.sqrt(2 * self.viscosity[index] / steps)
            speeds = reduce(np.maximum, map(np.abs, self._velocities(index, solution.fields[one.u][:-1])))
            is_over = (fastest < speeds.T).reshape(-1, len(steps))
            shares.append(np.average(is_over.mean(axis=0), weights=steps))
        return float(max(shares))
