"""Movement that the model cannot have, whatever its cost. Each check returns the fault as a clause, or None."""

import itertools

import numpy as np
import scipy  # its subpackages load on first use

from gppi_cli.data.measured import Measured
from gppi_cli.model.games.classes import inertia_of
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.steps import Steps, group_means, is_closed, scatter

# A fault is reported from this many standard errors, a flow only among this many agents, and any other among this
# many steps.
_SIGNIFICANT, _ENOUGH_AGENTS, _ENOUGH_STEPS = 5.0, 8, 30
# Agents persist if a step has these correlations with the next or the one after. Blur alone gives up to 1/4, and 0.
_PERSISTENT = {1: 0.3, 2: 0.08}
# Mobilities are mixed from this correlation of the squares of steps that are two apart, as two viscosities in the ratio
# 2 give it; or from this kurtosis, where a normal step has 3.
_MIXED, _HEAVY_TAILS = 0.04, 4.0
# Those squares are taken over their mean in boxes of this many steps, so that a viscosity may vary in space, and are
# cut off at the second figure, so that a few cannot decide.
_STEPS_PER_BOX, _LARGEST_SQUARE = 300, 25.0
# Whatever errors are stated, this share of a step's variance is left to diffusion.
_LEAST_DIFFUSED = 1e-3
# Circulation is looked for in up to this many eddies along each axis, and is reported by chance this often.
_EDDIES, _FALSE_ALARM = 3, 0.002
# Its noise is taken from sums over this many steps, in which most of what does not circulate has cancelled.
_STEPS_PER_SUM = 40
# It takes this many such sums. The eddies fill the box that holds all steps but this share at each end.
_ENOUGH_SUMS, _STRAYS = 8, 0.001


def net_flow(problem: Problem, steps: Steps) -> str | None:
    """In a steady crowd that nobody enters or leaves, as many go one way as the other, unless a current circles.

    It must last through the later half of the tracks, since agents that were released somewhere flow at first.
    """
    _, firsts, agents, lengths = np.unique(steps.agents, return_index=True, return_inverse=True, return_counts=True)
    if not (problem.game and is_closed(problem)) or len(firsts) < _ENOUGH_AGENTS:
        return None
    is_late = np.arange(len(steps)) >= (firsts + lengths // 2)[agents]
    for axis, moves in zip(problem.space, steps.moves.T, strict=True):
        totals = np.array([np.bincount(agents, moves), np.bincount(agents, is_late * moves)])
        limits = _SIGNIFICANT * totals.std(axis=1, ddof=1) / np.sqrt([len(firsts), 2 * len(firsts)])
        is_significant = (np.abs(totals.mean(axis=1)) > limits).all()
        if is_significant and (not axis.periodic or _is_gradient(problem)):
            return (
                f"the agents walk through, by {totals[0].mean():+.3g} along {axis.name} on average. Unless they were "
                "released and have yet to settle, a closed stationary game cannot describe such a net flow, and V only "
                "mimics where they spend their time; use exits and inflow, or a kind with time"
            )
    return None


def _is_gradient(problem: Problem) -> bool:
    """Whether the drift is a multiple of the slope of u, and stays so whatever the fit finds."""
    one = problem.populations[0]
    is_open = any(function.is_in((one.drift, one.hamiltonian, one.control_cost)) for function in problem.functions)
    return bool(inertia_of(one, problem)) and not is_open


def unlike_diffusion(problem: Problem, rows: Measured, steps: Steps) -> str | None:
    """Why the steps are not those of one diffusion: the agents persist, or differ in their mobility, or both."""
    if len(steps) < _ENOUGH_STEPS:
        return None
    raw, residuals = (_standardised(problem, rows, steps, moves) for moves in (steps.moves, scatter(problem, steps)))
    # A drift makes the steps themselves go together, and errors of position can make their residuals do so.
    persistence = _persistence(steps, raw) and _persistence(steps, residuals)
    return ", and ".join(filter(None, [persistence, _mixed_mobilities(problem, steps, residuals)])) or None


def _standardised(problem: Problem, rows: Measured, steps: Steps, moves: Array) -> Array:
    """`moves` in units of those that are like them in duration and in their stated errors."""
    kinds = steps.kinds
    errors, spans = steps.error_variances(rows), Pilot(problem).viscosity(steps.starts) * steps.durations[:, None]
    squares = group_means(kinds, moves**2)
    diffused = np.maximum(squares - group_means(kinds, errors), _LEAST_DIFFUSED * squares) / group_means(kinds, spans)
    return np.asarray(moves / np.sqrt(diffused[kinds] * spans + errors + np.finfo(float).tiny))


def _correlation(steps: Steps, values: Array, lag: int) -> tuple[float, float]:
    """That of `values` (steps, any) along a track, and what it must exceed to be no chance."""
    firsts, power = steps.in_a_row(lag), np.mean(values**2)
    if not (len(firsts) and power):
        return 0.0, np.inf
    products = np.mean(values[firsts] * values[firsts + lag], axis=1) / power
    return float(products.mean()), _SIGNIFICANT * max(float(products.std()), 1.0) / np.sqrt(len(firsts))


def _persistence(steps: Steps, residuals: Array) -> str | None:
    found = {lag: _correlation(steps, residuals, lag) for lag in _PERSISTENT}
    if not any(correlation > max(_PERSISTENT[lag], chance) for lag, (correlation, chance) in found.items()):
        return None
    return f"the agents keep their direction (successive steps have the correlation {found[1][0]:.2f})"


def _mixed_mobilities(problem: Problem, steps: Steps, residuals: Array) -> str | None:
    boxes = steps.boxes(problem, len(steps) / _STEPS_PER_BOX)
    squares = np.minimum(
        residuals**2 / (group_means(boxes, residuals**2)[boxes] + np.finfo(float).tiny), _LARGEST_SQUARE
    )
    correlation, chance = _correlation(steps, squares - squares.mean(axis=0), 2)
    # Normal steps that persist have squares that go together too, by the square of their own correlation.
    correlation -= _correlation(steps, residuals, 2)[0] ** 2
    kurtosis = np.mean(squares**2) / max(np.mean(squares) ** 2, np.finfo(float).tiny)
    is_heavy = kurtosis > max(_HEAVY_TAILS, 3 + _SIGNIFICANT * np.sqrt(24 / squares.size))
    if not (correlation > max(_MIXED, chance) or is_heavy):
        return None
    return (
        "the steps are not those of one viscosity, but mix mobilities, as when some agents are slow, or rest at times"
    )


def circulation(problem: Problem, steps: Steps) -> str | None:
    """In a crowd at rest whose drift is a gradient, every path is as likely as its reverse, so no eddy is followed."""
    (one,), middles = problem.populations, steps.along(0.5)
    is_plain = len({part.tree for part in one.viscosity}) == 1 and not one.viscosity[0].names
    if len(steps) < _ENOUGH_SUMS * _STEPS_PER_SUM or not (is_plain and _is_gradient(problem)):
        return None
    low, high = np.quantile(middles, [_STRAYS, 1 - _STRAYS], axis=0)
    angles, moves = np.pi * np.clip((middles - low) / (high - low), 0, 1), steps.moves / (high - low)
    sums, scores = np.arange(len(steps)) // _STEPS_PER_SUM, dict[tuple[int, int, int], float]()
    for a, b in itertools.combinations(range(len(problem.space)), 2):
        for j, k in itertools.product(range(1, _EDDIES + 1), repeat=2):
            # The flow whose stream function is sin(j x_a) sin(k x_b).
            along = k * np.sin(j * angles[:, a]) * np.cos(k * angles[:, b]) * moves[:, a]
            across = j * np.cos(j * angles[:, a]) * np.sin(k * angles[:, b]) * moves[:, b]
            turns = np.bincount(sums, along - across)
            scores[a, b, j * k] = max(scores.get((a, b, j * k), 0.0), turns.sum() / np.linalg.norm(turns), key=abs)
    if not scores:
        return None
    (a, b, eddies), score = max(scores.items(), key=lambda item: abs(item[1]))
    if abs(score) < -scipy.special.ndtri(_FALSE_ALARM / 2 / (_EDDIES**2 * len(problem.space))):
        return None
    way = "in several eddies" if eddies > 1 else "anticlockwise" if score > 0 else "clockwise"
    return (
        f"the agents circulate {way} in the plane of {problem.space[a].name} and {problem.space[b].name}, at "
        f"{abs(score):.1f} standard errors, and no cost can make a rotation, so V only mimics where they spend their "
        "time; add the rotation to problem.drift, with a parameter for its rate, or as unknown functions"
    )
