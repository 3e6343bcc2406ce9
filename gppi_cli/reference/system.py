"""The equations collocated on a spectral grid, and Newton's method for them.

The unknown has the shape (fields, times, *space), with fields (u,) or (u, m) and one time if stationary.
There the mean of u stands for lambda, and the mass is added to the Fokker-Planck equation, whose
own mean is zero.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from gppi_cli.numerics.axes import Array, mesh
from gppi_cli.numerics.iteration.krylov import minimal_residual
from gppi_cli.numerics.iteration.newton import NOT_FINITE, Damping, Direction, Root, Trial, newton
from gppi_cli.numerics.rounding import TINY
from gppi_cli.reference.classic import Classic
from gppi_cli.reference.hamiltonian import Hamiltonian, convolution_matrices
from gppi_cli.reference.nodal import Line, along

Operator = Callable[[Array], Array]

_DAMPING = Damping(halvings=7, sufficient=0.1)
_MAX_STEPS = 30
# The relative step at which it ends, by whether the control has a closed form.
_SOLVED = {True: 1e-9, False: 1e-7}
# Below this step, a lack of progress shows the floor of rounding, or of the direct search.
_FLOOR = 1e-5
# The relative steps of central differences: by the crowd, with an offset for where that is 0; and by the slopes of u,
# by whether the control has a closed form, since a direct search leaves more noise.
_CROWD_STEP = 1e-5
_CROWD_OFFSET = 1e-12
_SLOPE_STEP = {True: 1e-6, False: 1e-4}
# GMRES reduces the residual by this factor.
_FORCING = 1e-5
# A system of at most this size can be solved directly, so that GMRES gets fewer products there.
_SMALL = 2200
_MAX_PRODUCTS_IF_SMALL = 60
_MAX_PRODUCTS = 300


class System:
    """On the nodes of `lines`, with the viscosity times a factor:

    -u_t - viscosity Lap u + H(grad u) = coupling + cost,    m_t - viscosity Lap m + div(m velocity) = 0.
    """

    def __init__(self, problem: Classic, lines: Sequence[Line], viscosity_factor: float) -> None:
        self.problem, self.lines = problem, lines
        self.space = lines[problem.timed :]
        self.grid = (lines[0].count if problem.timed else 1, *(line.count for line in self.space))
        self.game = problem.game
        self.fields = 2 if problem.game else 1
        points = mesh([line.nodes for line in lines])
        self.hamiltonian = Hamiltonian(problem, points)
        self.last = slice(len(points) - len(points) // self.grid[0], None)
        self.at_horizon = Hamiltonian(problem, points[self.last])
        self.cost, self.viscosity, initial = (
            formula.at(problem.axes, points).reshape(self.grid)
            for formula in (problem.cost, problem.viscosity, problem.initial_density)
        )
        self.viscosity *= viscosity_factor
        self.shares = reduce(np.multiply.outer, [line.weights for line in self.space]) / problem.volume
        self.initial = initial[0]
        self.kernels = convolution_matrices(problem, [s.nodes for s in self.space], [s.weights for s in self.space])

    def flat(self) -> Array:
        unknown = np.zeros((self.fields, *self.grid))
        unknown[1:] = self.problem.mass / self.problem.volume
        return unknown

    def _inputs(self, unknown: Array) -> Array:
        """[grad u, crowd] at every node, which is linear in the unknown."""
        parts = [along(line.derivative, unknown[0], i + 1) for i, line in enumerate(self.space)]
        if self.game:
            parts += [unknown[1], *(unknown[1].reshape(self.grid[0], -1) @ kernel.T for kernel in self.kernels)]
        return np.stack([part.ravel() for part in parts], axis=1)

    def _outputs(self, inputs: Array) -> Array:
        """[H - coupling, terminal cost, m * velocity] at every node, which is pointwise in the inputs."""
        p, crowd = np.hsplit(inputs, [len(self.space)])
        height, velocity = self.hamiltonian(p, crowd)
        terminal = np.zeros(len(p))
        terminal[self.last] = self.problem.terminal_cost(self.at_horizon.variables(crowd[self.last]))
        return np.column_stack([height, terminal, crowd[:, :1] * velocity] if self.game else [height, terminal])

    def _combine(self, unknown: Array, outputs: Array, known: float) -> Array:
        """The residual, which is linear in its arguments; `known` scales the given functions."""
        problem = self.problem
        height, terminal, *flux = outputs.T.reshape(-1, *self.grid)
        residual = np.zeros_like(unknown)
        residual[0] = height - known * self.cost
        for i, line in enumerate(self.space):
            flow = -self.viscosity * along(line.derivative, unknown, i + 2)
            if self.game:
                flow[1] += flux[i]
            residual += along(line.divergence, flow, i + 2)
        if not problem.timed:
            residual[0] += np.sum(self.shares * unknown[0])
            residual[1] += np.sum(self.shares * unknown[1]) - known / problem.volume
            return residual
        change = along(self.lines[0].derivative, unknown, 1)
        residual[0] -= change[0]
        residual[0, -1] = unknown[0, -1] - terminal[-1]
        if self.game:
            residual[1] += change[1]
            residual[1, 0] = unknown[1, 0] - known * self.initial
        return residual

    def residual(self, unknown: Array) -> Array:
        return self._combine(unknown, self._outputs(self._inputs(unknown)), 1.0)

    def _linearise(self, unknown: Array) -> tuple[Operator, Operator]:
        """The Jacobian, and the inverse of its version with constant coefficients."""
        inputs = self._inputs(unknown)
        dimension = len(self.space)
        steps = _CROWD_STEP * (np.abs(inputs) + _CROWD_OFFSET)
        steepest = np.abs(inputs[:, :dimension]).max()
        steps[:, :dimension] = _SLOPE_STEP[self.problem.closed_form] * (steepest or 1)
        shifts = [steps * unit for unit in np.eye(inputs.shape[1])]
        changes = [self._outputs(inputs + shift) - self._outputs(inputs - shift) for shift in shifts]
        slopes = np.stack(changes, axis=2) / (2 * steps[:, None])

        def jacobian(direction: Array) -> Array:
            return self._combine(direction, np.einsum("poi,pi->po", slopes, self._inputs(direction)), 0.0)

        if not self.game:
            return jacobian, self._preconditioner(0.0, 0.0)
        aversion = -np.median(slopes[:, 0, dimension])
        mobility = -np.median(slopes[:, 2, 0])
        return jacobian, self._preconditioner(max(aversion, 0.0), max(mobility, 0.0))

    def _preconditioner(self, aversion: float, mobility: float) -> Operator:
        """Diagonalise the Laplacian, and solve the coupled equations in time for each of its modes."""
        roots = [np.sqrt(line.weights) for line in self.space]
        pairs = [
            np.linalg.eigh(-r[:, None] * (s.divergence @ s.derivative) / r)
            for s, r in zip(self.space, roots, strict=True)
        ]
        decay = reduce(np.add.outer, [values for values, _ in pairs]).reshape(-1, 1, 1)
        times = self.grid[0]
        size = self.grid[0] * self.fields
        eye = np.eye(times)
        heat = decay * np.diag(self.viscosity.reshape(times, -1)[:, 0])
        clock = self.lines[0].derivative if self.problem.timed else 0.0
        if not self.problem.timed:
            heat[0] += 1
        blocks = np.block([[heat - clock, 0 * decay - aversion * eye], [mobility * decay * eye, heat + clock]])
        if self.problem.timed:
            blocks[:, [times - 1, times]] = np.eye(2 * times)[[times - 1, times]]
        inverses = np.linalg.inv(blocks[:, :size, :size])

        def apply(residual: Array) -> Array:
            for i, ((_, modes), root) in enumerate(zip(pairs, roots, strict=True)):
                residual = along(modes.T * root, residual, i + 2)
            solved = (inverses @ residual.reshape(size, -1).T[:, :, None])[:, :, 0].T.reshape(residual.shape)
            for i, ((_, modes), root) in enumerate(zip(pairs, roots, strict=True)):
                solved = along(modes / root[:, None], solved, i + 2)
            return solved

        return apply

    def solve(self, unknown: Array) -> Root[Array]:
        """Newton-Krylov from `unknown`, damped on the preconditioned residual."""
        with np.errstate(all="ignore"):
            return newton(self._direction, unknown, _DAMPING, _MAX_STEPS)

    def _direction(self, unknown: Array) -> Direction[Array]:
        if not np.isfinite(residual := self.residual(unknown)).all():
            raise FloatingPointError(NOT_FINITE)
        jacobian, precondition = self._linearise(unknown)
        step = _newton_step(jacobian, precondition, residual)
        size = float(np.abs(step).max() / (np.abs(unknown - step).max() + TINY))

        def trial(length: float) -> Trial[Array]:
            moved = unknown - length * step
            if size <= _SOLVED[self.problem.closed_form]:
                return Trial(moved, size, True)
            return Trial(moved, size, False, float(np.linalg.norm(precondition(self.residual(moved)))))

        at_floor = Direction(lambda _: Trial(unknown, size, True))
        merit = float(np.linalg.norm(precondition(residual)))
        return Direction(trial, merit, otherwise=(lambda: at_floor) if size < _FLOOR else None)


def _newton_step(jacobian: Operator, precondition: Operator, residual: Array) -> Array:
    """By GMRES; where that is slow, as at a small viscosity, a small system is solved directly."""
    shape, size = residual.shape, residual.size
    target = precondition(residual).ravel()

    def product(vector: Array) -> Array:
        return precondition(jacobian(vector.reshape(shape))).ravel()

    is_small = size <= _SMALL
    step = minimal_residual(product, target, _FORCING, _MAX_PRODUCTS_IF_SMALL if is_small else _MAX_PRODUCTS)
    if is_small and np.linalg.norm(product(step) - target) > _FORCING * np.linalg.norm(target):
        with suppress(np.linalg.LinAlgError):
            step = np.linalg.solve(np.array([product(column) for column in np.eye(size)]).T, target)
    return step.reshape(shape)
