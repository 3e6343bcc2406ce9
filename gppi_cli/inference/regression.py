"""Linear regression of the data on the unknowns z of a fit: the weights of V, and then any parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gppi_cli.gp.conditioning import Factor
from gppi_cli.gp.cost_prior import CostPrior, Tuning
from gppi_cli.model.domain import Array


@dataclass(frozen=True)
class Linear:
    """One data set as `target` = `matrix` z + noise, divided by the noise that it assumes."""

    matrix: Array
    target: Array

    @classmethod
    def of(cls, rows: Array) -> "Linear":
        return cls(rows[:, :-1], rows[:, -1])


class Regression:
    """The posterior of z = S xi. The parameters are their own part of xi."""

    def __init__(self, prior: CostPrior, linear: Mapping[str, Linear], tuning: Tuning) -> None:
        self.linear, self.tuning = linear, tuning
        self.noise = {name: tuning.noise.get(name, 1.0) for name in linear}
        self.matrix = np.concatenate([one.matrix / self.noise[name] for name, one in linear.items()])
        root = prior.factor(tuning)
        self.root = block_diag(root, np.eye(self.matrix.shape[1] - len(root)))
        self.factor = Factor(self.matrix @ self.root, np.ones(self.root.shape[1]))

    def stacked(self, targets: Mapping[str, Array] | None = None) -> Array:
        """All targets in units of their noise: its own, but for those that are given."""
        parts = [(targets or {}).get(name, one.target) / self.noise[name] for name, one in self.linear.items()]
        return np.concatenate(parts)

    def mean(self, targets: Mapping[str, Array] | None = None) -> Array:
        return self.root @ self.factor.mean(self.stacked(targets))

    def covariance_root(self) -> Array:
        return self.factor.whiten(self.root.T).T
