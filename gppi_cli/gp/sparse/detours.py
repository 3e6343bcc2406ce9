"""Whether agents would gain by leaving for a cheaper place beyond an open side, of which the basis knows nothing.

A u that holds them in the nearest well solves the equation wherever they go, so no residual shows that a farther well
is better. But the cost of any policy is an upper bound on the true value. So agents are steered to places that are
cheaper than all they have seen, by the linear feedback of the slopes

    p = grad u(home) + gain H (x - goal),

where home is where they usually are, and H is the curvature of u there, made positive.
If that costs clearly less than u, u is wrong.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize

from gppi_cli.gp.sparse.agent import Motion
from gppi_cli.gp.sparse.basis import Jet
from gppi_cli.gp.sparse.paths import Walk, Walkers, is_noisy, is_quadratic
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.numerics.axes import Array, at_times, corners, place_of

# Goals lie this many lengths of an axis from home, and close enough together for one to fall in any but a narrow well.
_DISTANCES = np.geomspace(0.6, 20.0, 20)
# Wells that lie on none of those rays are sought by descent from so many random directions.
_DESCENTS = 8
# A descent only has to find a goal, and so ends after so many steps.
_DESCENT_STEPS = 30
# At most so many goals are tried.
_MOST_GOALS = 100
# Each is tried with these gains. A weak one saves effort, and a strong one crosses a ridge.
_GAINS = (0.1, 0.3, 1.0, 3.0, 10.0)
# Without a horizon a detour is walked in so many parts. The last two tell what it goes on to cost.
_PARTS = 3
_STEPS_IN_PART = 40
# With noise, the best detour is walked again by so many agents.
_REPEATS = 32
# Its saving then counts less so many standard errors.
_STANDARD_ERRORS = 3.0
# It must gain this many times the accuracy, as u may be off by that much at the edge of the box.
_CLEARLY = 3.0
# Differences are taken over this share of an axis.
_DIFFERENCE = 1e-4


@np.errstate(all="ignore")
def better_detour(solution: SparseSolution, walked: Walk, accuracy: float, random: Generator) -> str | None:
    """As a clause. `walked` is by agents who follow the solution."""
    problem = solution.problem
    if is_quadratic(problem) or all(axis.periodic for axis in problem.space):
        return None
    detours = _Detours(solution, walked)
    places = detours.goals(random)
    if not len(places):
        return None
    goals = places.repeat(len(_GAINS), axis=0)
    gains = np.tile(_GAINS, len(places))
    savings = detours.savings(goals, gains, np.zeros(len(goals), int), random)
    best = int(np.argmax(savings))
    saving = savings[best]
    unit = np.std(walked.costs) if "lambda" in problem.unknowns else np.ptp(walked.values)
    if saving > 0 and is_noisy(problem):
        again = np.full(_REPEATS, best)
        savings = detours.savings(goals[again], gains[again], np.arange(_REPEATS), random)
        saving = savings.mean() - _STANDARD_ERRORS * savings.std() / _REPEATS**0.5
    if not saving > _CLEARLY * accuracy * unit:
        return None
    place = place_of(problem.space, goals[best])
    return f"agents who head for {place}, beyond the box, pay {saving:.3g} less than it says"


class _Detours:
    """Places are (count, space axes), and are taken at t = 0."""

    def __init__(self, solution: SparseSolution, walked: Walk) -> None:
        self.solution, self.problem, space = solution, solution.problem, solution.problem.space
        self.lows, self.highs = corners(space)
        self.lengths = self.highs - self.lows
        self.is_open = np.array([not axis.periodic for axis in space])
        stayed = ~walked.has_run_off[walked.visits.agents]
        self.seen = walked.visits.points[stayed, self.problem.timed :]
        durations = walked.visits.durations[stayed]
        self.home = durations @ self.seen / durations.sum()
        around = self.home + np.vstack([0 * self.home, np.diag(_DIFFERENCE * self.lengths)])
        jet = solution.jet(self._points(around))
        slopes = jet.slopes[self.problem.timed :]
        self.slope = slopes[:, :1]
        self.curvatures = jet.curvatures[:, :1]
        self.hessian = self._positive_hessian(slopes[:, 1:] - self.slope)

    def _positive_hessian(self, changes: Array) -> Array:
        """H with the signs of its eigenvalues dropped, from the change of grad u over a difference along each axis."""
        values, vectors = np.linalg.eigh(changes / _DIFFERENCE * self.lengths[:, None])
        hessian = (vectors * np.abs(values)) @ vectors.T / np.outer(self.lengths, self.lengths)
        # Where u is linear it has no curvature to steer by, and its slope over the box stands in for one.
        return np.asarray(hessian + np.diag(np.abs(self.slope[:, 0]) / self.lengths * self.is_open))

    def _points(self, places: Array) -> Array:
        return at_times(self.problem.timed, np.zeros(len(places)), places)

    def _motion(self, points: Array, slopes: Array) -> Motion:
        slopes = np.pad(np.broadcast_to(slopes, (len(slopes), len(points))), [(int(self.problem.timed), 0), (0, 0)])
        return self.solution.agent.best(points.T, Jet(np.zeros(len(points)), slopes, self.curvatures + 0 * slopes))

    def _running_cost(self, places: Array) -> Array:
        return self._motion(self._points(places), self.slope).cost

    def _terminal_cost(self, places: Array) -> Array:
        axes = self.problem.axes
        points = np.column_stack([np.full(len(places), axes[0].high), places])
        return self.problem.populations[0].terminal_cost.at(axes, points)

    def goals(self, random: Generator) -> Array:
        """Places beyond the box at which a cost is lower than wherever agents went."""
        directions = np.vstack([np.eye(len(self.home))[self.is_open], self.is_open]) * self.lengths
        reaches = np.concatenate([_DISTANCES, -_DISTANCES])
        along_rays = self.home + np.multiply.outer(reaches, directions).reshape(-1, len(self.home))
        found = []
        for cost in (self._running_cost, self._terminal_cost) if self.problem.timed else (self._running_cost,):
            places = np.vstack([along_rays, *(self._well(cost, random) for _ in range(_DESCENTS))])
            is_beyond = (((places < self.lows) | (places > self.highs)) & self.is_open).any(axis=1)
            found.append(places[is_beyond & (cost(places) < np.nanmin(cost(self.seen)))])
        goals = np.vstack(found)
        return goals[np.sort(random.permutation(len(goals))[:_MOST_GOALS])]

    def _well(self, cost: Callable[[Array], Array], random: Generator) -> Array:
        """The end of a descent from far out, by L-BFGS."""
        nudges = _DIFFERENCE * np.vstack([0 * self.home, np.eye(len(self.home))])

        def with_slope(offset: Array) -> tuple[float, Array]:
            values = cost(self.home + (offset + nudges) * self.lengths)
            if not np.isfinite(values).all():
                raise FloatingPointError
            return values[0], (values[1:] - values[0]) / _DIFFERENCE

        offset = random.uniform(-1, 1, len(self.home)) * _DISTANCES[-1] / 4
        bounds = [-_DISTANCES[-1], _DISTANCES[-1]]
        with suppress(FloatingPointError):  # the model ends there
            limit = {"maxfun": _DESCENT_STEPS}
            offset = minimize(with_slope, offset, jac=True, bounds=[bounds] * len(offset), options=limit).x
        return np.asarray(self.home + offset * self.lengths)

    def savings(self, goals: Array, gains: Array, streams: Array, random: Generator) -> Array:
        """u less the cost of each detour, from the point of the box nearest its goal; or lambda less its rate."""
        problem = self.problem

        def guide(points: Array, agents: Array) -> tuple[Array, Motion, Array]:
            offsets = points[:, problem.timed :] - goals[agents]
            motion = self._motion(points, self.slope + gains[agents] * (self.hessian @ offsets.T))
            return np.zeros(len(points)), motion, motion.cost

        starts = self._points(np.clip(goals, self.lows, self.highs))
        walkers = Walkers(problem, guide, starts, streams, random)
        if problem.timed:
            walkers.walk_until(horizon := problem.axes[0].high)
            paid = walkers.gaps + walkers.weights * self._terminal_cost(walkers.places.T)
            savings = np.where(walkers.clocks < horizon, np.nan, self.solution.at("u", starts) - paid)
        elif "lambda" in problem.unknowns:
            savings = self.solution.level - _lasting_rate(walkers)
        else:
            rate = _lasting_rate(walkers)
            savings = self.solution.at("u", starts) - walkers.gaps - walkers.weights * rate / walkers.discount
        return np.where(walkers.has_run_off | np.isnan(savings), -np.inf, savings)


def _lasting_rate(walkers: Walkers) -> Array:
    """Walks on, and gives the cost per unit of time from then on. Whatever it still changes by is added."""
    rates = []
    for _ in range(_PARTS):
        paid = walkers.gaps.copy()
        walkers.steps_left = _STEPS_IN_PART
        begun = len(walkers.visits)
        walkers.walk_until(np.inf)
        spans = np.zeros(len(paid))
        for visits in walkers.visits[begun:]:
            spans[visits.agents] += visits.durations
        rates.append(np.where(spans > 0, (walkers.gaps - paid) / spans, walkers.residuals))
    return np.asarray(rates[-1] + np.abs(rates[-1] - rates[-2]))
