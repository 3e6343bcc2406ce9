"""The true crowd of a stationary game on the unit box with the coupling m, found with none of gppi's numerics.

With m = phi^2 the game is the ground state of -2 nu^2 Lap phi + (V + phi^2) phi = lambda phi.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

# A cost takes points (..., dimension).
Cost = Callable[[np.ndarray], np.ndarray]
_CELLS = {1: 4096, 2: 160}


@dataclass(frozen=True)
class World:
    cost: Cost
    dimension: int = 1
    periodic: bool = True
    viscosity: float = 0.1

    @property
    def cells(self) -> int:
        return _CELLS[self.dimension]

    @cached_property
    def centres(self) -> np.ndarray:
        line = (np.arange(self.cells) + 0.5) / self.cells
        return np.stack(np.meshgrid(*[line] * self.dimension, indexing="ij"), axis=-1)

    @cached_property
    def density(self) -> np.ndarray:
        """A few steps of the gradient flow bring phi near, and Newton's method on phi and lambda finishes."""
        ahead = sparse.eye(self.cells, k=1) + self.periodic * sparse.eye(self.cells, k=1 - self.cells)
        line = (sparse.diags(np.ravel((ahead + ahead.T).sum(axis=1))) - ahead - ahead.T) * self.cells**2
        cost = self.cost(self.centres).ravel()
        linear = 2 * self.viscosity**2 * reduce(sparse.kronsum, [line] * self.dimension) + sparse.diags(
            cost - cost.min()
        )
        phi = np.ones(len(cost))
        for _ in range(6):
            phi = splu(sparse.csc_matrix(linear + sparse.diags(3 * phi**2))).solve(
                phi * (2 * phi**2 + phi @ linear @ phi / len(phi) + np.mean(phi**4))
            )
            phi /= np.sqrt(np.mean(phi**2))
        level = phi @ linear @ phi / len(phi) + np.mean(phi**4)
        for _ in range(30):
            factors = splu(sparse.csc_matrix(linear + sparse.diags(3 * phi**2 - level)))
            step, by_level = factors.solve(level * phi - linear @ phi - phi**3), factors.solve(phi)
            rise = ((1 - np.mean(phi**2)) / 2 - np.mean(phi * step)) / np.mean(phi * by_level)
            phi, level = np.abs(phi + step + rise * by_level), level + rise
            if np.abs(step + rise * by_level).max() < 1e-8:
                return (phi**2).reshape(self.centres.shape[:-1])
        raise RuntimeError("the ground state was not found")

    def _between(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        mode = "grid-wrap" if self.periodic else "reflect"
        return ndimage.map_coordinates(values, points.T * self.cells - 0.5, order=1, mode=mode)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self._between(self.density, points)

    def agents(self, random: np.random.Generator, count: int) -> np.ndarray:
        cells = random.choice(self.density.size, count, p=self.density.ravel() / self.density.sum())
        jitter = (random.random((count, self.dimension)) - 0.5) / self.cells
        return self.centres.reshape(-1, self.dimension)[cells] + jitter

    def tracks(self, random: np.random.Generator, agents: int, steps: int, duration: float) -> np.ndarray:
        """(steps, agents, dimension): they drift by nu grad log m, in steps of at most 1e-3."""
        logs = np.pad(np.log(self.density), 1, "wrap" if self.periodic else "edge")
        inner, substeps = (slice(1, -1),) * self.dimension, round(np.ceil(duration / 1e-3))
        drift = [self.viscosity * self.cells * np.gradient(logs, axis=i)[inner] for i in range(self.dimension)]
        place, path, step = self.agents(random, agents), [], duration / substeps
        for _ in range(steps):
            path.append(place)
            for _ in range(substeps):
                place = place + step * np.column_stack([self._between(part, place) for part in drift])
                place += random.normal(0, np.sqrt(2 * self.viscosity * step), place.shape)
                place = place % 1 if self.periodic else 1 - np.abs(1 - np.abs(place))
        return np.array(path)
