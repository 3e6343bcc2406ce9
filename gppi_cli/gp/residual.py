"""How well solved fields satisfy the nonlinear equations, on a finer grid than they were fitted on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from gppi_cli.gp import functions
from gppi_cli.gp.series import Grid, Series, expand, transform
from gppi_cli.gp.solution import columns, crowd_series
from gppi_cli.gp.wells import ROUNDING, is_split
from gppi_cli.model.agent import control_for
from gppi_cli.model.domain import Array, mesh
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem


@dataclass(frozen=True)
class Assessment:
    """`residual`: the largest RMS residual of an equation, relative to its terms.

    `error`: the relative error that the residuals imply. Each is tested against the grid's functions,
    together with the mismatches on the faces, and divided by the rate at which the heat operator damps that
    function. Unlike the residual it stays small near a kink that does no harm. `by_axis` splits it by the
    direction that lacks resolution. For `split`, see `problems.wells`.
    """

    residual: float
    error: float
    by_axis: Array
    mass: float | None
    mass_drift: float | None
    least_density: float | None
    undershoot: float
    split: bool = False


def assess(problem: Problem, fields: Mapping[str, Series], stiffening: float = 1.0) -> Assessment:
    check = _Check(problem, fields, stiffening)
    with np.errstate(all="ignore"):
        results = [check.bellman()] + ([check.fokker_planck()] if "m" in fields else [])
        residual = max(np.nan_to_num(strong, nan=np.inf, posinf=np.inf) for strong, _ in results)
        by_axis = np.nan_to_num(
            check.by_axis(np.sum([errors**2 for _, errors in results], axis=0)), nan=1e150, posinf=1e150
        )
    error = float(np.linalg.norm(by_axis))
    if "m" not in fields:
        return Assessment(float(residual), error, by_axis, None, None, None, 0.0)
    m = fields["m"].on([np.union1d(n, a.uniform(2)) for a, n in zip(problem.axes, check.grid.nodes, strict=True)])
    means = Series(
        problem.axes, fields["m"].coefficients[(slice(None),) * problem.timed + (slice(1),) * len(problem.space)]
    )
    masses = problem.volume * means.on(check.grid.nodes)
    drift = float(np.abs(masses - problem.mass).max())
    mass = problem.volume * float(means.coefficients.flat[0])
    undershoot = float(-m.min() / np.abs(m).max())
    # A dip below zero shows the size of the ripples, under which a gap cannot be told from an empty one.
    split = not problem.timed and is_split(problem.axes, m, max(ROUNDING, 3 * undershoot))
    return Assessment(float(residual), error, by_axis, mass, drift, float(m.min()), undershoot, split)


class _Check:
    def __init__(self, problem: Problem, fields: Mapping[str, Series], stiffening: float) -> None:
        self.problem, self.fields, self.stiffening = problem, fields, stiffening
        self.axes, self.control = problem.axes, control_for(problem)
        self.space = range(problem.timed, len(self.axes))
        self.fitted = np.max([series.coefficients.shape for series in fields.values()], axis=0)
        factor = {1: 3.0, 2: 1.7}.get(len(self.axes), 1.4)
        self.grid = Grid(self.axes, [int(factor * count + 4) | 1 for count in self.fitted], shift=0.381966)
        self.crowd = crowd_series(problem, fields)
        self.motion = self._motion(self.grid.nodes)
        self.viscosity = self._viscosity(self.grid.nodes)

    def _viscosity(self, nodes: list[Array]) -> Array:
        return self.stiffening * self.problem.viscosity.at(self.axes, mesh(nodes))

    def _on(self, name: str, nodes: list[Array], along: int = 0, order: int = 0) -> Array:
        return self.fields[name].on(nodes, {along: order}).ravel()

    def _known(self, formula: Formula, nodes: list[Array]) -> Array:
        """A given function, projected so that a jump in it does not alias onto the grid's smooth functions."""
        return expand(self.axes, partial(formula.at, self.axes), self.grid.shape, formula.names).on(nodes).ravel()

    def _crowd(self, nodes: list[Array]) -> Array:
        return columns([series.on(nodes) for series in self.crowd], math.prod(map(len, nodes)))

    def _motion(self, nodes: list[Array]) -> Array:
        """[drift, running cost] under the best action."""
        points, crowd = mesh(nodes), self._crowd(nodes)
        gradient = columns([self._on("u", nodes, along, 1) for along in self.space], len(points))
        return self.control.dynamics(points, self.control.best_action(points, gradient, crowd), crowd)[0]

    def _face(self, position: int, value: float) -> list[Array]:
        return [np.array([value]) if i == position else nodes for i, nodes in enumerate(self.grid.nodes)]

    def _source(self, position: int, value: float, mismatch: Array) -> Array:
        """The coefficients of `mismatch` times a Dirac delta on a face."""
        axis, shape = self.axes[position], self.grid.shape
        matrices = [self.grid.analysis(i, count) for i, count in enumerate(shape)]
        matrices[position] = functions.evaluate(axis, shape[position], np.array([value])).T / axis.length
        return transform(mismatch.reshape([matrix.shape[1] for matrix in matrices]), matrices)

    def _walls(self) -> list[tuple[int, float, int]]:
        """The position of the axis, its value on the wall, and the sign of the outward normal."""
        return [(i, *end) for i, a in enumerate(self.axes) if a.is_wall for end in ((a.low, -1), (a.high, 1))]

    def _heat(self, name: str, direction: int) -> list[Array]:
        nodes = self.grid.nodes
        diffusion = -self.viscosity * sum(self._on(name, nodes, along, 2) for along in self.space)
        return [diffusion] + [direction * self._on(name, nodes, 0, 1)] * self.problem.timed

    def _rms(self, values: Array) -> float:
        return math.sqrt(self.grid.shares @ values**2)

    def _damping(self) -> Array:
        """About |d/dt - nu Laplacian| on each function of the grid, and no less than its slowest rate."""
        viscosity = self.viscosity.mean()
        rates = [functions.frequencies(axis, count) for axis, count in zip(self.axes, self.grid.shape, strict=True)]
        rates = [
            rate + 1 / a.length if a.name == "t" else viscosity * rate**2
            for a, rate in zip(self.axes, rates, strict=True)
        ]
        total = reduce(np.add.outer, rates)
        return np.maximum(total, total[total > 0].min())

    def _judge(self, terms: list[Array], sources: list[Array], size: float) -> tuple[float, Array]:
        """The relative residual, and the relative error by coefficient, for a field of the given size."""
        total, damping = np.sum(terms, axis=0), self._damping()
        scale = max(*map(self._rms, terms), size * damping.min())
        return self._rms(total) / scale, (self.grid.fit(total).coefficients + sum(sources)) / damping / size

    def bellman(self) -> tuple[float, Array]:
        problem, nodes, u = self.problem, self.grid.nodes, self.fields["u"]
        transport = sum(self.motion[:, i] * self._on("u", nodes, along, 1) for i, along in enumerate(self.space))
        cost = self._known(problem.cost, nodes) if problem.cost else self._on("V", nodes)
        running = self.motion[:, -1] + cost
        level = self._on("lambda", nodes) if "lambda" in self.fields else 0.0
        sources = []
        for i, value, sign in self._walls():
            face = self._face(i, value)
            sources.append(self._source(i, value, sign * self._viscosity(face) * self._on("u", face, i, 1)))
        if problem.timed:
            face = self._face(0, self.axes[0].high)
            wanted = self.control.terminal_cost(mesh(face), self._crowd(face))[0]
            sources.append(self._source(0, self.axes[0].high, self._on("u", face) - wanted))
        # The policy depends on how u varies in space, so errors are measured against that variation.
        mean = np.linalg.norm(u.coefficients[(slice(None),) * problem.timed + (0,) * len(self.space)])
        variation = math.sqrt(max(u.norm() ** 2 - mean**2, 0.0))
        size = (
            variation
            + 1e-3 * u.norm()
            + 1e-6 * self._rms(running) / self._damping().min()
            + 1e-12 * self.viscosity.mean()
        )
        return self._judge([*self._heat("u", -1), -transport - running + level], sources, size)

    def fokker_planck(self) -> tuple[float, Array]:
        problem, nodes = self.problem, self.grid.nodes
        m = self._on("m", nodes)
        fluxes = {along: self.grid.fit(m * self.motion[:, i]) for i, along in enumerate(self.space)}
        divergence = np.sum([flux.on(nodes, {along: 1}).ravel() for along, flux in fluxes.items()], axis=0)
        sources = []
        for i, value, sign in self._walls():
            face = self._face(i, value)
            outflow = fluxes[i].on(face).ravel() - self._viscosity(face) * self._on("m", face, i, 1)
            sources.append(self._source(i, value, -sign * outflow))
        if problem.timed:
            face = self._face(0, 0.0)
            sources.append(self._source(0, 0.0, self._on("m", face) - self._known(problem.initial_density, face)))
        residual, errors = self._judge([*self._heat("m", 1), divergence], sources, self.fields["m"].norm())
        errors.flat[0] += self.fields["m"].coefficients.flat[0] * problem.volume / problem.mass - 1
        return residual, errors

    def by_axis(self, energy: Array) -> Array:
        """The root of the energy, shared among the axes by how far out along each its functions lie.

        Functions well inside the basis get no say: their error is caused by what is missing further out.
        """
        reach = [(np.arange(count) / fitted) ** 2 for count, fitted in zip(self.grid.shape, self.fitted, strict=True)]
        parts = np.meshgrid(*reach, indexing="ij", sparse=True)
        outer = np.where(sum(parts) > 0.6, energy + 1e-300, 0.0) / (sum(part**2 for part in parts) + 1e-9)
        shares = np.array([np.sum(outer * part**2) for part in parts])
        return np.sqrt(shares / shares.sum() * energy.sum())
