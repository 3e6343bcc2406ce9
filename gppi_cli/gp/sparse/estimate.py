"""The error of u, from the realised cost J of its policy.

u - u* = (u - J) + (J - u*). Paths measure the first. The second is what the policy loses, which is of second order in
the error of the slopes of u, since the best control is a minimum. Pairs of paths from nearby starts measure that.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from gppi_cli.gp.sparse.paths import Walk, is_noisy, walk
from gppi_cli.gp.sparse.sites import in_box
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.numerics.axes import Array, at_times
from gppi_cli.numerics.rounding import TINY

# The starts of an estimate, without noise and with it.
_STARTS = {False: 384, True: 96}
# The fewest and the most paths from each, with noise.
_REPEATS = (4, 32)
# One start in so many has a partner.
_PAIRED = 3
# That lies this share of the way toward another start.
_APART = 0.15
# The shares of the horizon at which agents start, in turn.
_TIMES = (0.0, 0.5, 0.0, 0.8, 0.0, 0.25, 0.0, 1.0)
# The share of the paths that counts as most.
_MOST_PATHS = 0.9
# A u that varies by less than this share of its size is level but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Estimate:
    """`error` is relative. `residual` is the root mean square at the starts, over the spread of the costs there."""

    error: float
    #: The gap that most paths stay below. A few that stray do not change it, so it shows whether a stage has gained.
    typical: float
    residual: float
    walk: Walk


@np.errstate(all="ignore")
def estimate(solution: SparseSolution, random: Generator, affordable: int = 0) -> Estimate:
    """With noise, it follows up to so many paths as are `affordable`."""
    problem = solution.problem
    count = _STARTS[is_noisy(problem)]
    pairs = count // _PAIRED
    repeats = int(np.clip(affordable // (count + pairs), *_REPEATS)) if is_noisy(problem) else 1
    places = in_box(problem.space, count, random)
    times = np.resize(_TIMES, count) if problem.timed else np.zeros(count)
    places = np.concatenate([places, places[:pairs] + _APART * (places[-pairs:] - places[:pairs])])
    starts = at_times(problem.timed, np.append(times, times[:pairs]) * problem.axes[0].high, places)
    # A partner's paths draw the same noise as those of its start.
    streams = np.arange(len(starts) * repeats) % (count * repeats)
    found = walk(solution, starts.repeat(repeats, axis=0), streams, random)
    u = found.values[::repeats]
    gaps = found.gaps.reshape(-1, repeats)
    floor = _ROUNDING * _size(u) + TINY
    if is_ergodic := "lambda" in problem.unknowns:
        gaps = gaps - gaps.mean()
    of_slopes = _signal(gaps[count:] - gaps[:pairs]) / (_size(u[count:] - u[:pairs]) + floor)
    error = _of_values(u[:count], gaps[:count], found.doubts, times, floor) + of_slopes**2
    rate_spread = np.std(found.costs) + _ROUNDING * _size(found.costs) + TINY
    error = np.maximum(error, _size(found.level) / rate_spread)
    offset = np.median(found.gaps) if is_ergodic else 0.0
    typical = np.quantile(np.abs(found.gaps - offset) + found.doubts, _MOST_PATHS)
    error, typical = np.nan_to_num([error, typical], nan=np.inf, posinf=np.inf).tolist()
    return Estimate(error, typical, _size(solution.assessed(starts)[2]) / rate_spread, found)


def _of_values(u: Array, gaps: Array, doubts: Array, times: Array, floor: float) -> float:
    """Against u less its least value at that time: in the mean square, or at the worst start if that is larger."""
    heights = u - np.where(times[:, None] == times, u, np.inf).min(axis=1)
    typical = _signal(gaps)
    means = gaps.mean(axis=1)
    # Noise in the paths widens the gaps, by a factor that their scatter shows.
    worst = np.abs(means).max() * typical / (_size(means) + TINY)
    return float(np.maximum((typical + _size(doubts)) / (_size(heights) + floor), worst / (heights.max() + floor)))


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _signal(draws: Array) -> float:
    """The root mean square of the rows' expectations, from draws (rows, repeats); no less than chance could hide."""
    square = np.mean(draws.mean(axis=1) ** 2)
    noise = np.mean(draws.var(axis=1, ddof=1)) / draws.shape[1] if draws.shape[1] > 1 else 0.0
    return float(np.sqrt(np.maximum(square - noise, 0) + 2 * noise * np.sqrt(2 / len(draws))))
