"""Finds the hyperparameters that the evidence favours (empirical Bayes), by L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995).

The evidence has several optima, so the search starts from many places.
"""

import itertools
import math
import operator
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gppi_cli.inference.evidence import Evidence, Weighed
from gppi_cli.numerics.axes import Array, mesh
from gppi_cli.priors import waves
from gppi_cli.priors.function import FunctionPrior, Ripple, Tuning

# New hyperparameters must gain this many nats, so that they settle and the iteration can converge.
_WORTH_A_CHANGE = 0.05
# The lattice of starts: scales, shares of a telling size, and factors on the assumed noise (clipped to their limits).
_START_SCALES, _START_SPREADS, _START_NOISES = (0.15, 0.4, 1.0, 2.5), (0.1, 1.0, 10.0, 100.0), (0.01, 0.1, 1.0, 20.0)
# The rough part starts at these shares of the smooth one.
_START_ROUGH = (0.01, 1.0)
# A smooth part with a scale below this may be standing in for the rough one, which is then tried at this index.
_SMOOTH_ENOUGH, _REVIVED_SMOOTHNESS = 0.8, 1.0
# With up to this many entries in a regression, the whole lattice is tried, and the best few starts are followed.
_CHEAP_ENTRIES, _FOLLOWED = 10_000, 3
# A ripple has at least this many cycles, as slower waves are the smooth part's business, and there are few at most.
_LEAST_CYCLES, _MOST_RIPPLES = 3.0, 4
# It must gain this many nats beyond what the luckiest of all candidates would; and is tried if it promises as much.
_RIPPLE_MARGIN = 5.0
_OPTIONS = {"ftol": 1e-7, "gtol": 0.05, "maxiter": 40, "maxls": 8}
# A descent ends once this many evaluations in a row have gained less than _WORTH_A_CHANGE in all.
_PATIENCE = 4
_BY_EVIDENCE = operator.attrgetter("negative_log_evidence")


def best_tuning(evidence: Evidence, current: Tuning, survey: bool) -> Tuning:
    """From near `current` and, with `survey` or if that is still empty, from a coarse lattice too."""
    if not evidence.hyperparameters:
        return evidence.tuning(np.zeros(0))
    before = evidence.at(evidence.values(current)) if current.scales or current.noise or current.others else None
    starts = [before] if before else []
    if survey or not before:
        starts = _surveyed(evidence, starts)
    best = min(map(_descended, starts), key=_BY_EVIDENCE)
    for prior in evidence.prior.automatic if survey else ():
        best = _with_rough_part(best, prior.name)
        best = _with_ripples(best, prior) if prior.may_ripple else best
    names = evidence.prior.spans
    is_kept = before and all(best.tuning.of(n).ripples.keys() == current.of(n).ripples.keys() for n in names)
    gain = before.negative_log_evidence - best.negative_log_evidence if before else math.inf
    return before.tuning if before and is_kept and gain < _WORTH_A_CHANGE else best.tuning


def _surveyed(evidence: Evidence, known: list[Weighed]) -> list[Weighed]:
    """The starts that are worth following. Where an evaluation is dear, only one or two are varied at a time."""

    def start(scale: float, spread: float, rough: float, noise: float) -> tuple[float, ...]:
        tuning = replace(evidence.like, noise=dict.fromkeys(evidence.data, noise))
        for prior in evidence.prior.members:
            scales, size = {axis.name: prior.given.get(axis.name, scale) for axis in prior.axes}, spread * prior.typical
            amplitude, smoothness = size / (prior.slow_share(scales) or 1.0), Tuning().smoothness
            tuning = tuning.changed(
                prior.name, scales=scales, amplitude=amplitude, rough=rough * size, smoothness=smoothness, trend=size
            )
        return tuple(evidence.values(tuning))

    scores: dict[tuple[float, ...], float] = {}

    def score(choice: tuple[float, ...]) -> float:
        if (values := start(*choice)) not in scores:
            scores[values] = evidence.at(np.array(values)).negative_log_evidence
        return scores[values]

    lattice = _START_SCALES, _START_SPREADS, _START_ROUGH, _START_NOISES
    if evidence.matrix.size <= _CHEAP_ENTRIES:
        by_scale = [min(itertools.product([scale], *lattice[1:]), key=score) for scale in _START_SCALES]
        chosen = dict.fromkeys(start(*choice) for choice in sorted(by_scale, key=score)[:_FOLLOWED])
        return known + [evidence.at(np.array(values)) for values in chosen]
    choice: tuple[float, ...] = 1.0, 1.0, _START_ROUGH[0], 1.0
    for varied in ((3,), (0, 1), (2,)):
        options = [lattice[i] if i in varied else [value] for i, value in enumerate(choice)]
        choice = min(itertools.product(*options), key=score)
    return [min([*known, evidence.at(np.array(start(*choice)))], key=_BY_EVIDENCE)]


class _Settled(Exception):
    pass


def _descended(start: Weighed) -> Weighed:
    from scipy.optimize import minimize  # slow to import, and a run with given priors never needs it

    evidence, best, bests = start.evidence, start, list[float]()
    # Many rows make the evidence far steeper in a noise than in anything else.
    units = np.array(
        [len(evidence.data[str(k.key)]) ** -0.5 * 3 if k.kind == "noise" else 1.0 for k in evidence.hyperparameters]
    )

    def objective(scaled: Array) -> tuple[float, Array]:
        nonlocal best
        here = evidence.at(scaled * units) if bests else start
        best = here if here.negative_log_evidence < best.negative_log_evidence else best
        bests.append(best.negative_log_evidence)
        if len(bests) > 2 * _PATIENCE and bests[-_PATIENCE - 1] - bests[-1] < _WORTH_A_CHANGE:
            raise _Settled
        return here.negative_log_evidence, here.gradient * units

    bounds = np.array([one.limits for one in evidence.hyperparameters]) / units[:, None]
    try:
        minimize(objective, start.values / units, jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS)
    except _Settled:
        return best
    return best


def _with_rough_part(best: Weighed, name: str) -> Weighed:
    """A part that has died out has no gradient to bring it back, so the rough one is tried again at full size."""
    evidence, tuning = best.evidence, best.tuning.of(name)
    if tuning.rough > _START_ROUGH[0] ** 0.5 * tuning.amplitude or min(tuning.scales.values()) > _SMOOTH_ENOUGH:
        return best
    revived = best.tuning.changed(name, rough=tuning.amplitude, smoothness=_REVIVED_SMOOTHNESS)
    return min(best, _descended(evidence.at(evidence.values(revived))), key=_BY_EVIDENCE)


def _with_ripples(best: Weighed, prior: FunctionPrior) -> Weighed:
    """Drop each ripple that no longer earns its place, and add the most promising while that does."""

    def present() -> Mapping[Ripple, float]:
        return best.tuning.of(prior.name).ripples

    def retuned(ripples: dict[Ripple, float]) -> Weighed:
        evidence = best.evidence.with_ripples(prior.name, ripples)
        return _descended(evidence.at(evidence.values(best.tuning.changed(prior.name, ripples=ripples))))

    candidate, amplitude, promise, price = _next_ripple(best, prior)
    for ripple in list(present()):
        without = retuned({other: size for other, size in present().items() if other != ripple})
        best = without if without.negative_log_evidence < best.negative_log_evidence + price else best
    while promise > _RIPPLE_MARGIN and len(present()) < _MOST_RIPPLES and candidate not in present():
        trial = retuned({**present(), candidate: amplitude})
        if trial.negative_log_evidence > best.negative_log_evidence - price:
            break
        best = trial
        candidate, amplitude, promise, price = _next_ripple(best, prior)
    return best


def _next_ripple(here: Weighed, prior: FunctionPrior) -> tuple[Ripple, float, float, float]:
    """The wave that would gain most with all else held, its amplitude, that gain, and what a ripple must gain."""
    basis = prior.basis
    cycles, weights = zip(*map(waves.ripples, basis.axes, basis.shape), strict=True)
    numbers = mesh([np.arange(len(part)) for part in cycles])
    candidates = mesh(cycles)
    is_fast = np.linalg.norm(candidates, axis=1) >= _LEAST_CYCLES
    if not is_fast.any():
        return (), 0.0, 0.0, 0.0
    numbers, candidates = numbers[is_fast], candidates[is_fast]
    phases = mesh([np.arange(1 if axis.name == "t" else 2) for axis in basis.axes])
    index = (2 * numbers[:, None] + phases).reshape(-1, len(basis.axes)).T
    columns = waves.products(basis, [part.reshape(len(part), -1) for part in weights], index)
    seen, pulls = (part.reshape(len(candidates), -1) for part in here.leverage(prior.name, columns))
    # With one variance for a wave's k columns, and r their mean squared z-score, the gain is k (r - 1 - log r) / 2.
    counts = np.maximum(np.sum(seen > 1e-9 * seen.max(axis=1, keepdims=True), axis=1), 1)
    ratios = np.maximum(np.sum(pulls**2, axis=1) / (seen.sum(axis=1) + 1e-300), 1.0)
    gains = counts * (ratios - 1 - np.log(ratios)) / 2
    k = int(np.argmax(gains))
    amplitude = math.sqrt((ratios[k] - 1) * counts[k] / (seen[k].sum() + 1e-300))
    return tuple(candidates[k].tolist()), amplitude, float(gains[k]), math.log(len(candidates)) + _RIPPLE_MARGIN
