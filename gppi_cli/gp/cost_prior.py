"""The prior of an unknown cost V, and the hyperparameters that the data choose."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp import functions
from gppi_cli.gp.basis import Basis
from gppi_cli.gp.kernels import CONSTANT, paper_kernel
from gppi_cli.gp.resolution import Design
from gppi_cli.model.domain import Array
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role


@dataclass(frozen=True)
class Tuning:
    """The kernel's scale by axis, its amplitude, and a factor on the assumed noise of each data set."""

    scales: Mapping[str, float] = field(default_factory=dict)
    amplitude: float = 1.0
    noise: Mapping[str, float] = field(default_factory=dict)


class CostPrior:
    """V = amplitude * S xi with xi standard normal, as weights of `basis`.

    The basis holds the axes' own functions, so only S changes with the scales.
    """

    def __init__(self, design: Design, basis: Basis, data: Mapping[str, Observed]) -> None:
        problem = design.problem
        self.basis = basis
        self.axes = [axis for axis in problem.axes if design.varies("V", axis)]
        self.given = {axis.name: scale for axis in self.axes if (scale := design.scale("V", axis))}
        self.amplitude = design.amplitude("V")
        self.gauged = is_gauged(problem, data)
        sizes = {"V": 1.0, "u": 1 / problem.axes[0].length}
        self.offset = 10 * max((sizes[name] * d.size for name, d in data.items() if name in sizes), default=0.0)

    def shape(self, scales: Mapping[str, float]) -> tuple[Array, float]:
        """S for amplitude 1, and the variance that it gives the slowest functions that are not constant."""
        root, order = np.ones((self.basis.size,) * 2), np.zeros(self.basis.size)
        for axis, count, index in zip(self.basis.axes, self.basis.shape, self.basis.index, strict=True):
            spectrum = paper_kernel(axis, scales[axis.name], 1e-24) if axis.name in scales else CONSTANT
            root *= spectrum.triangle(count).take(index, axis=0).take(index, axis=1)
            order += functions.orders(axis, count)[index]
        return root, float(np.sum(root[order == 1] ** 2))

    def root(self, unit: Array, amplitude: float) -> Array:
        """The factor of V's covariance, from that of `shape`."""
        root = amplitude * unit
        if self.gauged:
            spatial = [i for axis, i in zip(self.basis.axes, self.basis.index, strict=True) if axis.name != "t"]
            root[~np.any(spatial, axis=0)] = 0.0
        elif self.amplitude is None:
            # A wide prior on the mean, so that a large offset is not taken for a large amplitude.
            root = np.column_stack([root, self.offset * np.eye(len(root), 1)])
        return root

    def factor(self, tuning: Tuning) -> Array:
        return self.root(self.shape(tuning.scales)[0], tuning.amplitude)

    def omitted_variance(self, tuning: Tuning) -> float:
        """The prior variance of the functions that the basis leaves out."""
        return tuning.amplitude**2 * max(0.0, 1 - float(np.sum(self.shape(tuning.scales)[0] ** 2)) - 1e-14)


def is_gauged(problem: Problem, data: Mapping[str, Observed]) -> bool:
    """Whether the data fix V only up to a constant, or to a function of time. Its mean over space is then 0."""
    # Where agents can end the game, a constant cost hurries them, which their density shows.
    can_end = any(population.has_exit for population in problem.populations)
    return "V" not in data and not can_end and not ("u" in data and not problem.names(Role.LEVEL))
