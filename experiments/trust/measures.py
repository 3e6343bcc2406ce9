"""The relative distance between two answers, field by field, in the units of their case."""

import numpy as np
from scipy.stats import qmc

from trust.cases import Answer, Case, Problem, Random
from trust.formulas import Array, Points, evaluate

# Scrambled Sobol points, 2^12 of them: one in every strip of a 4,096th of any axis.
_POINTS_LOG2 = 12
# Where a field is unbounded, as the policy at an exit just before the horizon, one of those can outweigh all others.
# On this many, that point counts a quarter as much.
CLOSER_LOG2 = 16
# Fields are of order 1. One below this size, such as a policy at rest, is measured against this.
_SMALLEST = 1e-3
# Few points fall between two places of a jump, so a mean is lowered by this many of its standard errors.
_STANDARD_ERRORS = 3.0
# A density with atoms is integrated on this many intervals, at this many times, against this many cosines.
_INTERVALS, _TIMES, _COSINES = 2**14, 3, 4


def sample(problem: Problem, random: Random, log2: int = _POINTS_LOG2) -> Points:
    """Random points of the box and the horizon, which fall between the nodes and the stored times."""
    ranges = problem["domain"] | ({"t": [0, problem["horizon"]]} if "horizon" in problem else {})
    shares = qmc.Sobol(len(ranges), seed=random.generator).random_base2(log2).T
    return {axis: low + (high - low) * share for (axis, (low, high)), share in zip(ranges.items(), shares, strict=True)}


def size(values: Array) -> float:
    """The root mean square outside obstacles."""
    return max(float(np.sqrt(np.nanmean(values**2))), _SMALLEST)


def _cost_spread(case: Case, points: Points) -> float:
    """The mean deviation of the running cost. Lambda is an average of that cost, and has its unit, which u has not."""
    costs = evaluate(case.problem.get("cost", "0"), points)
    return max(float(np.abs(costs - costs.mean()).mean()), _SMALLEST)


def _in_l1(ours: Array, theirs: Array) -> float:
    gaps = np.abs(ours - theirs).sum(axis=1)
    least = gaps.mean() - _STANDARD_ERRORS * gaps.std() / np.sqrt(len(gaps))
    return float(max(least, 0.0) / max(np.abs(theirs).sum(axis=1).mean(), _SMALLEST))


def _weak_errors(case: Case, ours: Answer, theirs: Answer, random: Random) -> dict[str, float]:
    """The integrals of each density against cosines, as a share of the mass, on a line.

    Chebyshev's nodes gather at the ends, where atoms do. What every other node would change is the error of the
    quadrature, and is not held against the result.
    """
    low, high = case.problem["domain"]["x"]
    shares = (1 - np.cos(np.linspace(0, np.pi, _INTERVALS + 1))) / 2
    times = case.problem["horizon"] * (np.arange(_TIMES) + random.generator.random(_TIMES)) / _TIMES
    points = {"x": np.tile(low + (high - low) * shares, _TIMES), "t": np.repeat(times, len(shares))}
    cosines = np.cos(np.pi * np.arange(_COSINES)[:, None, None] * shares)

    def moments(density: Array, stride: int = 1) -> Array:
        products = cosines * np.nan_to_num(density).reshape(_TIMES, -1)
        return np.trapezoid(products[..., ::stride], shares[::stride])

    first, second, errors = ours.at(points), theirs.at(points), {}
    for name in (name for name in second if name.partition("_")[0] == "m"):
        gap = first[name] - second[name]
        certain = np.maximum(np.abs(moments(gap)) - np.abs(moments(gap) - moments(gap, 2)), 0)
        errors[name] = float(certain.mean(axis=1).max() / max(moments(second[name])[0].mean(), _SMALLEST))
    return errors


def errors(case: Case, ours: Answer, theirs: Answer, random: Random, log2: int = _POINTS_LOG2) -> dict[str, float]:
    """For each field of `theirs`: in L2, but in L1 for a policy that jumps, and weakly for a density with atoms.

    An ergodic u is defined up to a constant, which is removed. Its lambda may be 0, and is then measured against
    how the cost varies. Answers that disagree on where they are finite are infinitely far apart.
    """
    points = sample(case.problem, random, log2)
    first, second, found = ours.at(points), theirs.at(points), {}
    for name in second:
        symbol, is_free = name.partition("_")[0], np.isfinite(second[name]).reshape(len(points["x"]), -1).all(axis=1)
        left, right = first[name][is_free], second[name][is_free]
        if not is_free.any() or (np.isfinite(first[name]) != np.isfinite(second[name])).any():
            found[name] = np.inf
        elif symbol == "policy" and (case.has_cliffs or "target" in case.problem):
            continue  # in a target there is none
        elif symbol == "u" and case.has_cliffs:
            found[name] = _in_l1(left[:, None], right[:, None])
        elif symbol == "policy" and case.has_jumps:
            found[name] = _in_l1(left, right)
        elif symbol == "lambda":
            found[name] = abs(left[0] - right[0]) / max(abs(right[0]), _cost_spread(case, points))
        elif symbol != "m" or not case.has_atoms:
            if symbol == "u" and case.is_ergodic:
                left, right = left - left.mean(), right - right.mean()
            found[name] = float(np.sqrt(np.mean((left - right) ** 2))) / size(right)
    return (_weak_errors(case, ours, theirs, random) if case.has_atoms else {}) | found
