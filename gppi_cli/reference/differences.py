"""The classical baseline: policy iteration on upwind finite differences, first order in space and time.

The scheme is that of Cacace, Camilli and Goffi (2021), with which the paper compares: the
Fokker-Planck operator is the transpose of the HJB one, and time steps are implicit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, Axis, mesh
from gppi_cli.numerics.rounding import TINY
from gppi_cli.reference.classic import Classic
from gppi_cli.reference.hamiltonian import Hamiltonian, convolution_matrices


@dataclass(frozen=True)
class DifferenceSolution:
    """`fields` on the tensor grid `nodes`; lambda is a scalar."""

    nodes: list[Array]
    fields: dict[str, Array]
    iterations: int
    converged: bool


def solve_differences(
    given: Problem, cells: Sequence[int], relaxation: float = 0.5, tolerance: float = 1e-7, limit: int = 500
) -> DifferenceSolution:
    """Solve a forward problem with `cells` cells along each axis."""
    problem = Classic(given)
    scheme = _Scheme(problem, cells)
    m = np.full(scheme.cost.shape, problem.mass / problem.volume)
    u = chosen_for = np.zeros_like(m)
    level, converged, iteration = 0.0, False, 0
    while iteration < limit and not converged:
        iteration += 1
        generators, running = scheme.policy(chosen_for, m)
        previous = m
        if problem.game:
            m = scheme.density(generators)
        u, level = scheme.value(generators, running(m) + scheme.cost, m)
        converged = max(np.abs(u - chosen_for).max(), np.abs(m - previous).max()) < tolerance
        chosen_for = chosen_for + relaxation * (u - chosen_for)
    fields = {"u": u, "m": m} if problem.game else {"u": u}
    fields = {name: values.reshape([len(nodes) for nodes in scheme.nodes]) for name, values in fields.items()}
    if not problem.timed:
        fields["lambda"] = np.array(level)
    return DifferenceSolution(scheme.nodes, fields, iteration, bool(converged))


class _Scheme:
    """Fields have the shape (times, cells in space)."""

    def __init__(self, problem: Classic, cells: Sequence[int]) -> None:
        self.problem = problem
        self.nodes = [_nodes(axis, count) for axis, count in zip(problem.axes, cells, strict=True)]
        self.points = mesh(self.nodes)
        counts = cells[problem.timed :]
        self.times = len(self.nodes[0]) if problem.timed else 1
        self.step = problem.axes[0].length / cells[0]
        self.cost = problem.cost.at(problem.axes, self.points).reshape(self.times, -1)
        self.viscosity = problem.viscosity.at(problem.axes, self.points).reshape(self.times, -1)[:, 0]
        self.backward, self.forward = (_differences(problem.space, counts, side) for side in (-1, 1))
        self.laplacian = sum(-matrix.T @ matrix for matrix in self.forward)
        self.eye = sparse.eye(self.cost.shape[1], format="csr")
        self.hamiltonian = Hamiltonian(problem, self.points)
        widths = [np.full(n, axis.length / n) for axis, n in zip(problem.space, counts, strict=True)]
        self.kernels = convolution_matrices(problem, self.nodes[problem.timed :], widths)

    def crowd(self, m: Array) -> Array:
        return np.stack([part.ravel() for part in (m, *(m @ kernel.T for kernel in self.kernels))], axis=1)

    def policy(self, u: Array, m: Array) -> tuple[list[sparse.csr_matrix], "_Running"]:
        """The generator of the best policy at each time, and its running cost."""
        behind, ahead = (np.stack([(u @ d.T).ravel() for d in side], axis=1) for side in (self.backward, self.forward))
        from_behind, from_ahead = (self.hamiltonian(p, self.crowd(m))[1] for p in (behind, ahead))
        left, right = np.minimum(from_behind, 0), np.maximum(from_ahead, 0)
        # The gradient that prices the move: the upwind one, or in a valley the one at which agents stand still.
        valley = left == right
        on_ahead = np.where(valley, from_behind, right) + TINY
        on_behind = TINY - np.where(valley, from_ahead, left)
        upwind = (on_ahead * ahead + on_behind * behind) / (on_ahead + on_behind)
        generators = []
        for viscosity, lefts, rights in zip(
            self.viscosity, np.split(left, self.times), np.split(right, self.times), strict=True
        ):
            generator = viscosity * self.laplacian
            for i, (backward, forward) in enumerate(zip(self.backward, self.forward, strict=True)):
                generator = generator + sparse.diags(lefts[:, i]) @ backward + sparse.diags(rights[:, i]) @ forward
            generators.append(generator)
        return generators, _Running(self, upwind)

    def density(self, generators: list[sparse.csr_matrix]) -> Array:
        """(I - dt A_n') m_(n+1) = m_n forward from the start; without time, A' m = 0 with the mass 1."""
        problem = self.problem
        size = self.cost.shape[1]
        if not problem.timed:
            return _bordered(-generators[0].T, np.zeros(size), 1 / problem.volume)[0][None]
        m = [problem.initial_density.at(problem.axes, self.points[:size])]
        for generator in generators[:-1]:
            m.append(spsolve((self.eye - self.step * generator.T).tocsc(), m[-1]))
        return np.array(m)

    def value(self, generators: list[sparse.csr_matrix], running: Array, m: Array) -> tuple[Array, float]:
        """(I - dt A_n) u_n = u_(n+1) + dt running_n back from the horizon; without time, lambda - A u = running."""
        if not self.problem.timed:
            stationary, level = _bordered(-generators[0], running[0], 0.0)
            return stationary[None], level
        terminal = self.problem.terminal_cost(self.hamiltonian.variables(self.crowd(m))) + np.zeros(m.size)
        u = [terminal.reshape(m.shape)[-1]]
        for generator, cost in zip(generators[-2::-1], running[-2::-1], strict=True):
            u.append(spsolve((self.eye - self.step * generator).tocsc(), u[-1] + self.step * cost))
        return np.array(u[::-1]), 0.0


@dataclass(frozen=True)
class _Running:
    """control_cost + coupling = -H - p.velocity, for the control that is best at the gradient p."""

    scheme: _Scheme
    p: Array

    def __call__(self, m: Array) -> Array:
        height, velocity = self.scheme.hamiltonian(self.p, self.scheme.crowd(m))
        return (-height - np.sum(self.p * velocity, axis=1)).reshape(m.shape)


def _nodes(axis: Axis, cells: int) -> Array:
    return axis.centres(cells) if axis.is_wall else axis.cut(cells)


def _differences(space: Axes, counts: Sequence[int], side: int) -> list[sparse.csr_matrix]:
    """The one-sided difference along each axis; a wall mirrors the cell next to it."""
    numbers = np.arange(math.prod(counts)).reshape(counts)
    matrices = []
    eye = sparse.eye(numbers.size, format="csr")
    for i, (axis, count) in enumerate(zip(space, counts, strict=True)):
        neighbours = numbers.take(np.arange(count) + side, i, mode="wrap" if axis.periodic else "clip")
        matrices.append(side * (eye[neighbours.ravel()] - eye) * count / axis.length)
    return matrices


def _bordered(matrix: sparse.csr_matrix, target: Array, mean: float) -> tuple[Array, float]:
    """x and c with matrix x + c = target and the given mean of x."""
    ones = np.ones((len(target), 1))
    system = sparse.bmat([[matrix, ones], [ones.T / len(target), None]], format="csc")
    solution = spsolve(system, np.append(target, mean))
    return solution[:-1], float(solution[-1])
