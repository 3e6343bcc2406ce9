"""The Hamiltonian and the optimal velocity, by differences and direct search on the formulas."""

import itertools
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from gppi_cli.numerics.axes import Array, coordinates, mesh
from gppi_cli.reference.classic import Classic

Objective = Callable[[Array], Array]  # (..., points, dimension) -> (..., points)

# The relative step of the differences of fourth order that give H_p.
_DIFFERENCE = 1e-4
# The direct search starts within this radius, and takes so many steps at most.
_FIRST_RADIUS = 2.0
_MAX_STEPS = 90
# A step that goes _AT_EDGE of the radius widens that by _WIDENING. Any other narrows it to _NARROWING / side, which
# reaches about half a spacing of the lattice either way.
_AT_EDGE = 0.99
_WIDENING = 1.6
_NARROWING = 2.2
# Values place a minimum only to the root of their rounding. That is relative to a control of at least _LEAST_SIZE.
_PRECISION = 1e-8
_LEAST_SIZE = 1e-2


class Hamiltonian:
    """At fixed `points` (count, axes)."""

    def __init__(self, problem: Classic, points: Array) -> None:
        self.problem = problem
        self.place = coordinates(problem.axes, points)

    def __call__(self, p: Array, crowd: Array) -> tuple[Array, Array]:
        """H - coupling (count,) and the velocity (count, dimension), for gradients p and the crowd."""
        problem = self.problem
        values = self.variables(crowd)
        with np.errstate(all="ignore"):
            height, velocity = self._given(values, p) if problem.hamiltonian else self._from_control(values, p)
        return height - problem.coupling(values), velocity

    def variables(self, crowd: Array) -> dict[str, Any]:
        values = self.place | {name: crowd[:, i] for i, name in enumerate(self.problem.crowd)}
        if "m" in values:
            values["m"] = np.abs(values["m"])  # an interpolant may dip just below 0 where the density vanishes
        return values

    def _from_control(self, values: Mapping[str, Any], p: Array) -> tuple[Array, Array]:
        """H(p) = -min over q of (p.drift + control_cost), and the drift at that q."""
        problem, bound = self.problem, self.problem.control_bound

        def drift(q: Array) -> Array:
            known = {**values, **problem.vector("q", q)}
            return np.stack([part(known) + 0 * q[..., 0] for part in problem.drift], axis=-1)

        def objective(q: Array) -> Array:
            return np.sum(p * drift(q), axis=-1) + problem.control_cost({**values, **problem.vector("q", q)})

        zero = np.zeros_like(p)
        rest = zero + problem.rest
        q = _clip(_vertex(objective, zero), bound) if problem.closed_form else _search(objective, rest, bound)
        return -objective(q), drift(q)

    def _given(self, values: Mapping[str, Any], p: Array) -> tuple[Array, Array]:
        """H(p) and the velocity -H_p. A bound on |q| makes H the infimal convolution min_r H(r) + bound |p - r|."""
        problem, bound = self.problem, self.problem.control_bound

        def height(r: Array) -> Array:
            assert problem.hamiltonian
            return problem.hamiltonian({**values, **problem.vector("p", r)}) + 0 * r[..., 0]

        def velocity(r: Array) -> Array:
            h = _DIFFERENCE * (np.abs(r).max() or 1.0)
            steps = h * np.eye(r.shape[1])
            near, far = (np.stack([height(r + k * e) - height(r - k * e) for e in steps], axis=1) for k in (1, 2))
            return (far - 8 * near) / (12 * h)

        if bound is None:
            return height(p), velocity(p)

        def envelope(r: Array) -> Array:
            return height(r) + bound * np.linalg.norm(p - r, axis=-1)

        r = _search(envelope, p, None)
        return envelope(r), _clip(velocity(r), bound)


def convolution_matrices(problem: Classic, nodes: list[Array], weights: list[Array]) -> list[Array]:
    """For each kernel, the quadrature of its convolution on a spatial grid, as a dense matrix."""
    if not problem.kernels:
        return []
    points = mesh(nodes)
    offsets = {axis.name: axis.shortest(x[:, None] - x) for axis, x in zip(problem.space, points.T, strict=True)}
    return [(kernel(offsets) + np.zeros((len(points),) * 2)) * reduce(np.kron, weights) for kernel in problem.kernels]


def _clip(q: Array, bound: float | None) -> Array:
    return q if bound is None else q * bound / np.maximum(np.linalg.norm(q, axis=-1, keepdims=True), bound)


def _vertex(objective: Objective, zero: Array) -> Array:
    """The minimiser of a quadratic, whose differences are exact."""
    steps = np.eye(zero.shape[1])
    centre = objective(zero)
    ahead = [objective(zero + e) for e in steps]
    slope = np.stack([(up - objective(zero - e)) / 2 for up, e in zip(ahead, steps, strict=True)], axis=1)
    hessian = np.empty((*zero.shape, len(steps)))
    for i, j in itertools.combinations_with_replacement(range(len(steps)), 2):
        hessian[:, i, j] = hessian[:, j, i] = objective(zero + steps[i] + steps[j]) - ahead[i] - ahead[j] + centre
    return -np.linalg.solve(hessian, slope[:, :, None])[:, :, 0]


def _search(objective: Objective, start: Array, bound: float | None) -> Array:
    """Pattern search: move to the best point of a small lattice; widen it if that is on its edge, else narrow it."""
    side = 9 if start.shape[1] == 1 else 5
    lattice = np.array(sorted(itertools.product(np.linspace(-1, 1, side), repeat=start.shape[1]), key=np.linalg.norm))
    centre = start
    radius = np.full(len(start), min(bound or _FIRST_RADIUS, _FIRST_RADIUS))
    every = np.arange(len(start))
    for _ in range(_MAX_STEPS):
        trials = _clip(centre + radius[:, None] * lattice[:, None, :], bound)
        best = np.argmin(np.nan_to_num(objective(trials), nan=np.inf), axis=0)
        moved = np.abs(trials[best, every] - centre).max(axis=1)
        centre = trials[best, every]
        radius = radius * np.where(moved > _AT_EDGE * radius, _WIDENING, _NARROWING / side)
        if (radius < _PRECISION * (_LEAST_SIZE + np.abs(centre).max())).all():
            break
    return centre
