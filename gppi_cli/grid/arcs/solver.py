"""A stationary HJB equation without noise on one grid, by the semi-Lagrangian scheme (Falcone and Ferretti, 2014):

    u(node) = min over actions and lengths of max over replies of { what the arc costs + decay u(where it ends) }.

It is monotone, and of first order. Long arcs interpolate seldom, and so keep the cliffs of a least time sharp.

An agent may also give up, at a high price. That keeps every value finite while the iteration runs. In the end u is
infinite where the policy is likely to give up, and elsewhere it is the mean cost of the runs that do not.
"""

import math

import numpy as np

from gppi_cli.grid.arcs.actions import own_actions, replies
from gppi_cli.grid.arcs.iteration import LEAST_DAMPING, Iteration
from gppi_cli.grid.arcs.paths import Arcs, Paths
from gppi_cli.grid.discretisation import Discretisation, Guess, Observe, Solved, has_stopped
from gppi_cli.grid.solution import CellSolution
from gppi_cli.numerics.axes import Array, ByDimension, PerAxis
from gppi_cli.numerics.iteration.newton import unobserved

# A step at rest lasts as long as crossing this many cells usually does.
_IDLE_CELLS = 4.0
# Giving up costs this many times what crossing the box at the dearest rate does, beyond any cost of ending.
_PRICE = 8.0
# If a run that arrives costs half of that, the price is raised by the same factor, at most so often.
_MOST_RAISES = 4
UNBOUNDED = "u grows without bound toward the states that cannot arrive"
# Under a discount, giving up later than this many of its time scales does not count, or rounding would doom every run.
_TIME_SCALES = 20.0
# Interpolation acts as noise, on which short arcs can gamble from just beyond the frontier of those who arrive, while
# long ones are safe just within it. So an agent who has both counts as arriving only with this chance.
_SURE = 0.9
# An arc is sure to end among those who arrive if all others have less than this weight.
_NO_RISK = 1e-3
# A cliff sharpens in many rounds that each change little, so that they go on until the relative change is this small.
_SETTLED = 2e-4
# The share of its residual that a linear solve leaves if no round follows it.
_EXACTLY = 1e-9
# Twice the cells along three axes would mostly be more than can be afforded.
_RATIOS = ByDimension({1: (2.0, 1.5), 2: (2.0, 1.5), 3: (1.5, 1.25)})
# The bytes for a node besides its arcs, most of them in the linear solve.
_BYTES = 900
# The factor on those of its options that allows for its other arcs.
_WITH_OTHERS = 1.5
# The work grows with the cells along an axis to the power of the dimension, and this for the number of rounds.
_GROWTH_OF_ROUNDS = 0.1
# An opponent's replies go as the root of those cells, unless they are only the corners of a box.
_GROWTH_OF_REPLIES = 0.5


class ArcGrid(Discretisation):
    first_cells = PerAxis({1: 256, 2: 48, 3: 16, 4: 8})
    order = 1.0
    # Its grids are dear beside what they gain at first order.
    optional_share = 0.5

    def growth(self, ratio: float) -> float:
        """Rounds grow slowly in number, and so may the opponent's replies."""
        one = self.problem.populations[0]
        has_more_replies = len(replies(one, self.cells)) > 2 ** len(one.controls.opponent)
        power = len(self.cells.shape) + _GROWTH_OF_ROUNDS
        return ratio ** (power + _GROWTH_OF_REPLIES if has_more_replies else power)

    def solve(self, guess: Guess, factor: float, tolerance: float, limit: int, observe: Observe = unobserved) -> Solved:
        paths = Paths(self.cells)
        self.ratios = _RATIOS[len(self.cells.shape)]
        cost, may_idle = _survey(paths)
        known = guess(paths.population.u, self.cells.centres)
        iteration = Iteration(paths, None if known is None else known.ravel())
        self.bytes_per_value = _BYTES + _WITH_OTHERS * sum(a.nbytes for a in iteration.options.arcs) / self.cells.size
        # Where idling is free, any u that is too low solves the equation, so that it must be approached from above.
        u = np.full(self.cells.size, np.inf) if known is None or may_idle else known.ravel()
        lowest, base = _ending_costs(iteration)
        iteration.margin = cost + base - lowest or 1.0
        for raises in range(_MOST_RAISES + 1):
            iteration.margin *= _PRICE
            if raises < _MOST_RAISES and _highest(u, paths) > base + iteration.margin / 2:
                continue
            iteration.price = base + iteration.margin
            root = iteration.solve(u, min(tolerance, _SETTLED))
            u = _without_giving_up(iteration, root.iterate.u)
            is_high_enough = np.isfinite(u).all() or _dearest_arrival(iteration, u) <= base + iteration.margin / 2
            if root.failure or is_high_enough:
                break
        solution = _solution(iteration, u, root.iterate.u)
        self.work = self.work + iteration.work
        observe(solution, root.error, 1.0)
        if is_high_enough or root.failure:
            return Solved(solution, root.error, root.failure)
        return Solved(solution, math.inf, UNBOUNDED)


def _highest(u: Array, paths: Paths) -> float:
    """Of its finite values in the box shown."""
    return float(u[np.isfinite(u) & paths.is_shown].max(initial=-np.inf))


def _dearest_arrival(iteration: Iteration, u: Array) -> float:
    """The highest finite value in the box shown, also of those who give up within one sure arc of the others."""
    rows = np.flatnonzero((np.isposinf(u) & iteration.paths.is_shown)[iteration.starts])
    arcs = Arcs(*(part[rows] for part in iteration.options.arcs))
    is_sure = (arcs.weights * np.isposinf(u)[arcs.nodes]).sum(axis=-1) < _NO_RISK
    values = np.where(is_sure, arcs.values(np.where(np.isfinite(u), u, 0.0)), np.inf).max(axis=-1).min(axis=-1)
    return max(_highest(u, iteration.paths), float(values[np.isfinite(values)].max(initial=-np.inf)))


def _survey(paths: Paths) -> tuple[float, bool]:
    """Sets the pace at rest. Returns what a run may well cost, and whether an agent can idle for nothing."""
    one = paths.population
    # Under a discount a run may go on for ever, and as dearly as the margins allow, without any reason to give up.
    points = paths.points[:, paths.is_free & (paths.is_shown | bool(one.discount))]
    answers = replies(one, paths.cells)
    actions = [
        np.append(own, reply)[:, None]
        for own in own_actions(paths.cells.problem)
        for reply in answers[:: len(answers) - 1 or 1]
    ]
    speeds = np.fmax.reduce([np.abs(paths.drift(points, controls)) for controls in actions])
    rates = np.array([paths.running(points, controls) for controls in actions])
    pace = float(np.median((speeds / paths.widths(points)).max(axis=0)))
    rates = rates[np.isfinite(rates)]
    paths.idle_pace = max(pace / _IDLE_CELLS, one.discount) or 1.0
    duration = 1 / one.discount if one.discount else paths.cells.across / (pace or 1.0)
    return float(np.abs(rates).max(initial=0.0) * duration), not one.discount and not rates.min(initial=1.0) > 0


def _ending_costs(iteration: Iteration) -> tuple[float, float]:
    """The least and the most that the nodes shown and their arcs know of. A discount ends a run at the cost 0."""
    arcs = iteration.options.arcs
    is_open = ~iteration.paths.is_blocked & iteration.paths.is_shown
    ended = arcs.paid[~arcs.weights.any(axis=-1) & is_open[iteration.starts, None, None]]
    costs = np.concatenate([iteration.least[is_open], iteration.most[is_open], ended])
    costs = costs[np.isfinite(costs)]
    costs = np.append(costs, 0.0) if iteration.population.discount or not len(costs) else costs
    return float(costs.min()), float(costs.max())


def _without_giving_up(iteration: Iteration, u: Array) -> Array:
    """The mean cost of the runs that do not give up, by Doob's h-transform; infinite where too many do."""
    starts = iteration.starts
    arcs, _, goes_on = iteration.followed(u)
    gives_up = (u[starts] >= iteration.price) & (iteration.most[starts] > iteration.price)
    if not gives_up.any():
        return u
    goes_on &= ~gives_up
    factors = (1 - LEAST_DAMPING) * goes_on
    fails = iteration.evaluated(arcs, factors * arcs.decay ** (1 / _TIME_SCALES), gives_up.astype(float), u, _EXACTLY)[
        0
    ]
    chance = 1 - np.clip(fails, 0, 1)
    sure = _SURE if len(iteration.lengths) > 1 else 0.5
    paid = np.where(goes_on, arcs.paid, u[starts]) * chance[starts]
    total = iteration.evaluated(arcs, factors * arcs.decay, paid, u, _EXACTLY)[0]
    return np.where(iteration.paths.is_free, np.where(chance > sure, total / np.maximum(chance, sure), np.inf), u)


def _solution(iteration: Iteration, u: Array, iterate: Array) -> CellSolution:
    """All is NaN in an obstacle, and so are the controls wherever no agent goes on."""
    one, cells, paths = iteration.population, iteration.cells, iteration.paths
    controls = np.full((cells.size, len(one.controls)), np.nan)
    answers = iteration.followed(iterate)[1]
    controls[iteration.starts] = np.hstack([iteration.held.controls[:, 0], iteration.replies[answers]])
    controls[np.isinf(u)] = np.nan
    extras = {one.field("controls"): controls.reshape(*cells.shape, -1)}
    if one.may_stop:
        extras[one.field("stopped")] = has_stopped(one, paths.named(paths.points), iterate).reshape(cells.shape)
    return CellSolution(cells, {one.u: np.where(paths.is_blocked, np.nan, u).reshape(cells.shape)}, lambda _: extras)
