"""Linear regression of the data on V, with the prior and the noise chosen by marginal likelihood."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.conditioning import Factor, surprise
from gppi_cli.gp.cost_prior import CostPrior, Tuning
from gppi_cli.model.domain import Array

# For each data set, (B, y) with y = B v + noise for the weights v of V, divided by the assumed noise.
Linear = Mapping[str, tuple[Array, Array]]

# A stated noise is widened only for a gain of this many nats for each factor of e.
_RELUCTANCE = 3.0
# New hyperparameters must gain this many nats, so that they settle and the iteration can converge.
_WORTH_A_CHANGE = 0.05


class Regression:
    """The posterior of v = S xi."""

    def __init__(self, prior: CostPrior, linear: Linear, tuning: Tuning) -> None:
        self.root = prior.factor(tuning)
        self.noise = {name: tuning.noise.get(name, 1.0) for name in linear}
        matrix = np.concatenate([matrix / self.noise[name] for name, (matrix, _) in linear.items()]) @ self.root
        self.factor = Factor(matrix, np.ones(matrix.shape[1]))

    def mean(self, targets: Mapping[str, Array]) -> Array:
        return self.root @ self.factor.mean(np.concatenate([targets[name] / s for name, s in self.noise.items()]))

    def covariance_root(self) -> Array:
        return self.factor.whiten(self.root.T).T


class Evidence:
    """-log p(data | hyperparameters), plus weak priors that matter only where the data say little.

    The parameters are the logarithms of: each open scale; the spread of V's slowest variation, which the data
    see best, unless its amplitude is given; and the factor on the noise of each data set that has no `weight`.
    """

    def __init__(self, prior: CostPrior, linear: Linear, data: Mapping[str, Observed], typical: float) -> None:
        self.prior, self.linear, self.data, self.typical = prior, linear, data, typical
        self.axes = [axis for axis in prior.axes if axis.name not in prior.given]
        self.noises = [name for name in linear if data[name].trust != "fixed"]
        counts = dict(zip(prior.basis.axes, prior.basis.shape, strict=True))
        # Below these scales most of the prior would lie beyond the basis.
        self.bounds = [(math.log(max(0.02, (1 if a.name == "t" else 3) / counts[a])), math.log(30)) for a in self.axes]
        self.bounds += [(math.log(typical) - 14, math.log(typical) + 10)] * (prior.amplitude is None)
        self.bounds += [(-12.0, 6.0) if data[name].trust == "auto" else (0.0, 20.0) for name in self.noises]
        self._shape = lru_cache(maxsize=2 * len(self.axes) + 2)(self._shape_for)

    def _shape_for(self, scales: tuple[float, ...]) -> tuple[Array, float]:
        return self.prior.shape(self._scales(scales))

    def _scales(self, logs: tuple[float, ...]) -> dict[str, float]:
        return self.prior.given | {axis.name: math.exp(log) for axis, log in zip(self.axes, logs, strict=True)}

    def tuning(self, parameters: Array) -> Tuning:
        logs, rest = tuple(parameters[: len(self.axes)]), list(np.exp(parameters[len(self.axes) :]))
        amplitude = self.prior.amplitude or rest.pop(0) / math.sqrt(self._shape(logs)[1])
        return Tuning(self._scales(logs), float(amplitude), dict(zip(self.noises, map(float, rest), strict=True)))

    def parameters(self, tuning: Tuning) -> Array:
        logs = [math.log(tuning.scales[axis.name]) for axis in self.axes]
        if self.prior.amplitude is None:
            logs.append(math.log(tuning.amplitude * math.sqrt(self._shape(tuple(logs))[1])))
        return self._clip(logs + [math.log(tuning.noise.get(name, 1.0)) for name in self.noises])

    def _clip(self, parameters: list[float]) -> Array:
        return np.clip(parameters, *np.transpose(self.bounds))

    def __call__(self, parameters: Array) -> float:
        tuning = self.tuning(parameters)
        logs = parameters[: len(self.axes)]
        root = self.prior.root(self._shape(tuple(logs))[0], tuning.amplitude)
        noise = {name: tuning.noise.get(name, 1.0) for name in self.linear}
        matrix = np.concatenate([matrix / noise[name] for name, (matrix, _) in self.linear.items()])
        value = surprise(matrix @ root, np.concatenate([y / noise[name] for name, (_, y) in self.linear.items()]))
        for name in self.noises:
            observed = self.data[name]
            value += (len(observed.values) + _RELUCTANCE * (observed.trust != "auto")) * math.log(noise[name])
            value += (observed.trust == "auto") * (math.log(noise[name]) / 3) ** 2 / 2
        # The usual inverse-gamma prior: data that are blind to fine detail cannot rule out a short scale.
        for axis, log in zip(self.axes, logs, strict=True):
            value += log + (0.3 if axis.name == "t" else 1.0) * math.exp(-log)
        if self.prior.amplitude is None:
            # The slope keeps the spread off 0, where flat data would give a band of no width.
            spread = parameters[len(self.axes)] - math.log(self.typical)
            value += (spread / 4) ** 2 / 2 - 0.5 * spread
        return value

    def _starts(self) -> list[Array]:
        scales = [math.log(scale) for scale in (0.15, 0.4, 1.0, 2.5)] if self.axes else [0.0]
        spreads = [[math.log(self.typical * f)] for f in (0.1, 1.0)] if self.prior.amplitude is None else [[]]
        noises = [[0.0] * len(self.noises), [3.0] * len(self.noises)] if self.noises else [[]]
        return [self._clip([s] * len(self.axes) + a + n) for s in scales for a in spreads for n in noises]

    def best(self, current: Tuning | None, survey: bool) -> Tuning:
        """The most probable hyperparameters, from near `current` and, with `survey`, from a coarse lattice."""
        if not self.bounds:
            return self.tuning(np.zeros(0))
        starts = [self.parameters(current)] if current else []
        before = self(starts[0]) if current else math.inf
        if survey or not current:
            starts = [min(starts + self._starts(), key=self)]
        from scipy.optimize import minimize  # slow to import, and a run with given priors never needs it

        options = {"eps": 1e-4, "ftol": 1e-7, "gtol": 0.05, "maxiter": 40, "maxls": 8}
        found = minimize(self, starts[0], method="L-BFGS-B", bounds=self.bounds, options=options)
        return current if current and found.fun > before - _WORTH_A_CHANGE else self.tuning(found.x)
