"""How probable a regression's data are under each prior and each noise: the marginal likelihood (MacKay, 1992),

-log p(y) = (y' C^-1 y + log det C) / 2,  with C = 1 + A A' for data y of unit noise and a prior of unit variance.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gppi_cli.inference.regression import Linear
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.least_squares import Factor
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.function import COST, FunctionPrior, Part, Ripple, Tuning
from gppi_cli.priors.joint import JointPrior

# A stated noise is widened only for a gain of this many nats for each factor of e.
_RELUCTANCE = 3.0
# The logarithms of amplitudes and of an unstated noise have normal priors this wide.
_AMPLITUDE_WIDTH, _NOISE_WIDTH = 4.0, 3.0
# Nats for each factor of e that keep the spread of a function off 0, where flat data would give a band of no width.
_SLOPE = 0.15
# The same keeps the rough part as large as the data allow, up to this share of the spread. Beyond that share the data
# must ask for it, by this many nats for each factor of e.
_LIKELY_ROUGH, _ROUGH_COST = 0.2, 1.0
# The Matern index of the rough part lies in this range, and each unit of it costs this many nats: a step is at the
# low end, and a band that allows for one loses little if there is none.
_SMOOTHNESS, _SMOOTHNESS_COST = (0.5, 3.0), 1.0
# The mode of the inverse-gamma prior on a scale, in space and in time. Data that are blind to fine detail could not
# otherwise rule out a short one.
_LIKELY_SCALE = {False: 1.0, True: 0.3}
# A scale lies in this range, and its kernel needs at least this many functions per unit of 1 / scale.
_SCALES, _FUNCTIONS_PER_SCALE = (0.02, 30.0), {False: 3, True: 1}
# The ranges of the logarithms: of an amplitude over the typical one, and of the factor on an unstated or stated noise.
_AMPLITUDES, _UNSTATED, _STATED = (-14.0, 10.0), (-12.0, 6.0), (0.0, 20.0)
_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Hyperparameter:
    """One hyperparameter, as a number within `limits`, and -log of its prior."""

    kind: str
    key: object
    limits: tuple[float, float]
    penalty: Callable[[float], float]
    function: str = COST


class Evidence:
    """-log p(data | hyperparameters), plus weak priors that matter only where the data say little.

    `like` says which ripples there are, and which rows are left out. A function's smooth part is set by the spread of
    its slowest variation, which the data see best, and the rough part by its share of that.
    """

    def __init__(
        self, prior: JointPrior, linear: Mapping[str, Linear], data: Mapping[str, Observed], like: Tuning
    ) -> None:
        self.prior, self.linear, self.data, self.like = prior, linear, data, like
        self.matrix = np.concatenate([one.matrix for one in linear.values()])
        self.target = np.concatenate([one.target for one in linear.values()])
        self.hyperparameters = [replace(k, function=one.name) for one in prior.members for k in self._of_prior(one)]
        self.hyperparameters += self._of_noise()
        self._products: dict[int, tuple[Array, Array]] = {}

    def _of_prior(self, prior: FunctionPrior) -> Iterator[Hyperparameter]:
        middle = math.log(prior.typical)
        for axis, count in zip(prior.basis.axes, prior.basis.shape, strict=True):
            if axis in prior.axes and axis.name not in prior.given:
                least = max(_SCALES[0], _FUNCTIONS_PER_SCALE[axis.name == "t"] / count)
                limits = math.log(least), math.log(_SCALES[1])
                yield Hyperparameter("scale", axis.name, limits, _inverse_gamma(_LIKELY_SCALE[axis.name == "t"]))
        limits = middle + _AMPLITUDES[0], middle + _AMPLITUDES[1]
        if prior.amplitude is None:
            yield Hyperparameter("spread", None, limits, _tilted_normal(middle, _AMPLITUDE_WIDTH, _SLOPE))
        if prior.has_trend:
            yield Hyperparameter("trend", None, limits, _tilted_normal(middle, _AMPLITUDE_WIDTH, _SLOPE))
        if prior.is_automatic:
            yield Hyperparameter("rough", None, _AMPLITUDES, _rough_share)
            yield Hyperparameter("smoothness", None, _SMOOTHNESS, lambda index: _SMOOTHNESS_COST * index)
        for ripple in self.like.of(prior.name).ripples:
            yield Hyperparameter("ripple", ripple, limits, lambda _: 0.0)

    def _of_noise(self) -> list[Hyperparameter]:
        """Each row's share of the likelihood's normalisation is counted here."""
        hyperparameters = []
        for name, observed in self.data.items():
            count = len(observed) - len(self.like.outliers.get(name, ()))
            if observed.trust == "auto":
                hyperparameters.append(
                    Hyperparameter("noise", name, _UNSTATED, _tilted_normal(0.0, _NOISE_WIDTH, -count))
                )
            elif observed.trust != "fixed":
                hyperparameters.append(
                    Hyperparameter("noise", name, _STATED, _tilted_normal(0.0, math.inf, -count - _RELUCTANCE))
                )
        return hyperparameters

    def tuning(self, values: Array) -> Tuning:
        found: dict[tuple[str, str], dict] = defaultdict(dict)
        for one, value in zip(self.hyperparameters, values.tolist(), strict=True):
            found[one.function, one.kind][one.key] = value if one.kind == "smoothness" else math.exp(value)
        tuning = Tuning(noise=found[COST, "noise"], outliers=self.like.outliers)
        for prior in self.prior.members:
            name, spread = prior.name, found[prior.name, "spread"].get(None, 0.0)
            scales = {**prior.given, **found[name, "scale"]}
            tuning = tuning.changed(
                name,
                scales=scales,
                amplitude=prior.amplitude or spread / prior.slow_share(scales),
                rough=found[name, "rough"].get(None, 0.0) * spread,
                smoothness=found[name, "smoothness"].get(None, _SMOOTHNESS[0]),
                ripples=found[name, "ripple"],
                trend=found[name, "trend"].get(None, 0.0),
            )
        return tuning

    def values(self, tuning: Tuning) -> Array:
        """Those of the hyperparameters that are nearest to a tuning."""
        logged: dict[tuple[str, str], Mapping] = {(COST, "noise"): tuning.noise}
        for prior in self.prior.members:
            own = tuning.of(prior.name)
            spread = own.amplitude * prior.slow_share(own.scales)
            rough = own.rough / spread if own.rough and spread else _LIKELY_ROUGH
            kinds: dict[str, Mapping] = {"scale": own.scales, "ripple": own.ripples}
            kinds |= {"spread": {None: spread}, "rough": {None: rough}, "trend": {None: own.trend or spread}}
            logged |= {(prior.name, kind): part for kind, part in kinds.items()}
        values = [
            tuning.of(one.function).smoothness
            if one.kind == "smoothness"
            else math.log(logged[one.function, one.kind].get(one.key, 1.0))
            for one in self.hyperparameters
        ]
        return np.clip(values, *np.transpose([one.limits for one in self.hyperparameters]))

    def with_ripples(self, name: str, ripples: Mapping[Ripple, float]) -> "Evidence":
        return Evidence(self.prior, self.linear, self.data, self.like.changed(name, ripples=ripples))

    def product(self, part: Part) -> Array:
        """What the data make of a part's columns. Those of the latest few are kept."""
        columns, kept = part.columns, len(self.hyperparameters) + len(self.prior.members)
        known = self._products.pop(id(columns), None) or (columns, self.matrix[:, part.span] @ columns)
        self._products = dict([*self._products.items()][-kept:]) | {id(columns): known}
        return known[1]

    def at(self, values: Array) -> "Weighed":
        return Weighed(self, values)


class Weighed:
    """The evidence at one setting of the hyperparameters, where the data have the covariance C = 1 + A A'."""

    def __init__(self, evidence: Evidence, values: Array) -> None:
        self.evidence, self.values, self.tuning = evidence, values, evidence.tuning(values)
        self.parts = list(evidence.prior.parts(self.tuning))
        sizes = [len(one.target) for one in evidence.linear.values()]
        self.owners = np.repeat(list(evidence.linear), sizes)
        self.weights = 1 / np.repeat([self.tuning.noise.get(name, 1.0) for name in evidence.linear], sizes)
        blocks = [evidence.product(part) * part.weights for part in self.parts]
        self.scaled = self.weights[:, None] * np.column_stack([*blocks, evidence.matrix[:, evidence.prior.size :]])
        self.factor = Factor(self.scaled.T, np.ones(len(self.weights)))
        self.whitened = self.factor.whiten(self.weights * evidence.target)
        penalties = sum(one.penalty(value) for one, value in zip(evidence.hyperparameters, values, strict=True))
        self.negative_log_evidence = (
            float(self.whitened @ self.whitened + self.factor.log_determinant()) / 2 + penalties
        )

    @cached_property
    def gradient(self) -> Array:
        """Exact through the factorisation, and by differences through the prior's columns, which are cheap."""
        evidence, factor = self.evidence, self.factor
        pull, whitened = factor.unwhiten(self.whitened), factor.whiten(self.scaled)
        by_entry = factor.unwhiten(whitened - np.outer(self.whitened, self.whitened @ whitened))
        by_row = np.einsum("rc,rc->r", by_entry, self.scaled) + pull * self.weights * evidence.target
        by_entry *= self.weights[:, None]
        blocks = np.hsplit(by_entry, np.cumsum([part.columns.shape[1] for part in self.parts]))
        pairs = list(zip(self.parts, blocks, strict=False))
        by_weight = [np.einsum("rc,rc->c", block, evidence.product(part)) for part, block in pairs]
        by_column: dict[int, Array] = {}
        gradient = []
        for one, value, step in zip(
            evidence.hyperparameters, self.values, _DIFFERENCE * np.eye(len(self.values)), strict=True
        ):
            change = one.penalty(value + _DIFFERENCE) - one.penalty(value)
            if one.kind == "noise":
                gradient.append(change / _DIFFERENCE - by_row[self.owners == one.key].sum())
                continue
            for k, moved in enumerate(evidence.prior.parts(evidence.tuning(self.values + step))):
                part = self.parts[k]
                change += np.sum(by_weight[k] * (moved.weights - part.weights))
                if one.kind == "scale" and moved.columns is not part.columns:
                    if k not in by_column:
                        by_column[k] = evidence.matrix[:, part.span].T @ blocks[k] * part.weights
                    change += np.vdot(by_column[k], moved.columns - part.columns)
            gradient.append(change / _DIFFERENCE)
        return np.array(gradient)

    def leverage(self, name: str, columns: Array) -> tuple[Array, Array]:
        """For further columns c of a function's prior: c' C^-1 c, and c' C^-1 target."""
        own = self.evidence.matrix[:, self.evidence.prior.spans[name]]
        seen = self.factor.whiten(self.weights[:, None] * (own @ columns))
        return np.einsum("rc,rc->c", seen, seen), self.whitened @ seen


def _rough_share(log: float) -> float:
    return float((_SLOPE + _ROUGH_COST) * np.logaddexp(0, log - math.log(_LIKELY_ROUGH)) - _SLOPE * log)


def _inverse_gamma(mode: float) -> Callable[[float], float]:
    return lambda log: log + mode * math.exp(-log)


def _tilted_normal(middle: float, width: float, slope: float) -> Callable[[float], float]:
    return lambda log: ((log - middle) / width) ** 2 / 2 - slope * (log - middle)
