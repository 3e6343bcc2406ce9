"""A preconditioner for the fixed point of a game whose crowd deters strongly, beside its noise and over its horizon.

Near a crowd at rest, a change z of the expected density brings about the change -(D + nu^2 Lap^2)^-1 C z. Here D is
-d^2/dt^2, and C is -div(c^2 grad), where c^2 = mobility m coupling'(m) is the square of the crowd's speed of sound. So

    (1 - L')^-1 = 1 - (D + nu^2 Lap^2 + C)^-1 C.

With c averaged over time, that is solved on coarse cells by the eigenvectors in time and those in space, which is the
fast diagonalisation of Lynch, Rice and Thomas (1964). Finer waves than those need no help.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.timed.sweeps import Crowd
from gppi_cli.model.crowd import Density
from gppi_cli.model.formulas.calculus import derivative
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.games.classes import mobility_of
from gppi_cli.numerics.axes import Array, Axis, PerAxis, midpoints, product_weights
from gppi_cli.numerics.interpolation import averaging, interpolation, transformed

# The most coarse cells along each axis, by dimension, at which the eigenvectors take a fraction of a second.
_CELLS = PerAxis({1: 256, 2: 24, 3: 8})
# It is used where a best response overshoots the longest wave by this factor.
_STIFF = 4.0


class SoundWaves:
    """For one density among the crowd's variables. `sound` is c^2 on the cells, and `noise` nu along each axis."""

    def __init__(self, grid: GridProblem, sound: Array, noise: Array) -> None:
        cells, space = grid.cells, grid.problem.space
        coarse = [_thinned(edges, _CELLS[len(space)]) for edges in cells.edges]
        self.gather = [averaging(*pair) for pair in zip(cells.edges, coarse, strict=True)]
        parts = zip(coarse, space, cells.centres, strict=True)
        self.spread = [interpolation(midpoints(edges), axis, centres, (True, True)) for edges, axis, centres in parts]
        volumes = product_weights([np.diff(edges) for edges in coarse])
        sound = transformed(sound, self.gather)
        self.pressure = _stiffness(space, coarse, [sound] * len(space))
        diffusion = _stiffness(space, coarse, [np.full(sound.shape, nu) for nu in noise])
        self.in_space = linalg.eigh(diffusion @ (diffusion / volumes[:, None]) + self.pressure, np.diag(volumes))
        # The density is given at the start, and nothing steers it at the horizon.
        self.steps = np.diff(cells.times)
        conductances = 1 / np.diff(cells.slots[:-1], prepend=0.0)
        own = (conductances + np.append(conductances[1:], 0.0)) / self.steps
        squares, modes = linalg.eigh_tridiagonal(own, -conductances[1:] / np.sqrt(self.steps[1:] * self.steps[:-1]))
        self.in_time = squares, modes / np.sqrt(self.steps)[:, None]

    def __call__(self, gap: Array) -> Array:
        """From the gap at the slots to the step. The horizon's follows that of the last step."""
        in_time, moments = self.in_time
        in_space, shapes = self.in_space
        coarse = transformed(gap[:-1], self.gather)
        weights = (moments.T * self.steps) @ coarse.reshape(len(coarse), -1) @ self.pressure @ shapes
        change = (moments @ (weights / (in_time[:, None] + in_space)) @ shapes.T).reshape(coarse.shape)
        return gap - transformed(np.concatenate([change, change[-1:]]), self.spread)


def sound_waves(grid: GridProblem, crowd: Crowd, factor: float) -> dict[str, SoundWaves]:
    """By name, for each density that is stiff near this crowd, with `factor` times the viscosity."""
    problem = grid.problem
    steps = np.diff(grid.cells.times)
    found = {}
    mean = {name: np.average(values[:-1], axis=0, weights=steps) for name, values in grid.readable(crowd).items()}
    places = grid.places(mean | {"t": np.float64(steps.sum() / 2)})
    horizon = steps.sum()
    for variable in (variable for variable in problem.crowd if isinstance(variable, Density)):
        sounds = []
        name = variable.name
        for place in (places[k] for k in variable.members):
            slope = Formula("", derivative(place.population.coupling.tree, name))
            sound = mean[name] * slope(place.everything | problem.typical(place.population) | mean)
            mobility = mobility_of(place.population, problem).mean()
            sounds.append(mobility * place.masked(np.nan_to_num(sound, posinf=0.0)))
        sound = grid.strength * np.maximum(np.mean(sounds, axis=0), 0.0)
        noise = np.median(grid.viscosity[list(variable.members)], axis=(0, 2)) + grid.added(factor)
        waves = (np.pi / grid.lengths) ** 2
        overshoot = np.max(sound.mean() * waves / (horizon**-2 + (noise * waves) ** 2))
        if name not in problem.logged and overshoot > _STIFF:
            found[name] = SoundWaves(grid, sound, noise)
    return found


def _thinned(edges: Array, most: int) -> Array:
    return edges[np.linspace(0, len(edges) - 1, min(len(edges), most + 1)).round().astype(int)]


def _stiffness(space: Sequence[Axis], edges: Sequence[Array], factors: Sequence[Array]) -> Array:
    """The matrix of -div(factor grad), times the volumes, with a factor on the cells for each axis."""
    widths = [np.diff(part) for part in edges]
    total = np.zeros((factors[0].size,) * 2)
    for i, (axis, factor) in enumerate(zip(space, factors, strict=True)):
        ahead = np.roll(np.eye(len(widths[i])), 1, axis=1) - np.eye(len(widths[i]))
        reach = 2 / (widths[i] + np.roll(widths[i], -1))
        if not axis.periodic:
            reach[-1] = 0.0
        parts: list[Array] = [ahead if j == i else np.eye(len(own)) for j, own in enumerate(widths)]
        differences = reduce(lambda left, right: np.kron(left, right), parts)
        faces = product_weights([reach if j == i else own for j, own in enumerate(widths)])
        total += differences.T * (faces * (factor + np.roll(factor, -1, i)).ravel() / 2) @ differences
    return total
