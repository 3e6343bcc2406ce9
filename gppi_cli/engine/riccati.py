"""The value of a stationary linear-quadratic problem, as the limit of ever longer horizons.

Its equation has several quadratic solutions, as the algebraic Riccati equation has. The value is the one that the
Riccati differential equation reaches (Kalman, 1960), and it is infinite if that grows without bound. For the drift
A x + B q and the cost x'Q x + q'R q, u is x'P x with

    P' = A'P + P A - P B R^-1 B'P + Q - discount P,  P(0) = 0,

which is integrated by backward differentiation formulas, through the agent's own functions.
"""

import itertools
from functools import lru_cache

import numpy as np

from gppi_cli.engine.job import INFINITE_VALUE
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.calculus import derivative, plus, times
from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.model.margins import is_linear_quadratic, open_names
from gppi_cli.model.pointwise import agent_functions
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, mesh

# The horizon doubles from the shortest up to the longest.
_SHORTEST = 1e-6
_LONGEST = 1e18
# It ends once each weight changes by less than this share of itself.
_SETTLED = 1e-3
# For that, a weight counts as at least this share of the largest.
_SMALL = 1e-6
# A u that has grown to this multiple of the costs' size is infinite.
_UNBOUNDED = 1e14
# The same against an opponent, where u blows up in finite time and the controls would first pass `line_search.FAR`.
_BLOWN_UP = 1e9
# The relative tolerance of the integration, whose result is only a start.
_TOLERANCE = 1e-3
_MAX_STEPS = 2000
# A rate below this share of its terms is rounding, which an unstable mode that costs nothing would amplify.
_ROUNDING = 1e-13
# The equation is matched at this many points along each axis.
_POINTS = 4


def quadratic_values(problem: Problem) -> dict[str, Formula]:
    """Each u up to a constant, where the state moves the agent of itself, or an opponent does, so that resting may
    not be stable.

    Raises InputError if the value is infinite.
    """
    names = open_names(problem)
    feeds_back = any(formula.names & names for one in problem.populations for formula in one.moving)
    feeds_back |= any(one.controls.is_contested for one in problem.populations)
    # A correlation that varies would add to P'.
    feeds_back &= not any(part.names for one in problem.populations for part in one.correlations.values())
    return _limit(problem) if feeds_back and not problem.timed and is_linear_quadratic(problem) else {}


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def _limit(problem: Problem) -> dict[str, Formula]:
    """Each u once doubling the horizon no longer changes P; nothing if the integration decides nothing."""
    from scipy.integrate import BDF  # slow to import

    equation = _Riccati(problem)
    weights = np.zeros(len(problem.populations) * len(equation.monomials))
    size = float(np.abs(equation.rate(0.0, weights)).max())
    if not 0 < size < np.inf:
        return {}

    path = BDF(
        equation.rate, 0.0, weights, np.inf, rtol=_TOLERANCE, atol=_TOLERANCE * size * _SHORTEST, first_step=_SHORTEST
    )
    checked = _SHORTEST
    is_contested = any(one.controls.is_contested for one in problem.populations)
    for _ in range(_MAX_STEPS):
        try:
            path.step()
        except ValueError:  # the rate is not finite, which proves nothing
            return {}
        if path.status == "failed" or not np.abs(path.y).max() < (_BLOWN_UP if is_contested else _UNBOUNDED) * size:
            break
        if path.t > 2 * checked:
            sizes = np.abs(path.y) + _SMALL * np.abs(path.y).max()
            if path.t > _LONGEST or np.all(np.abs(path.y - weights) <= _SETTLED * sizes):
                return equation.formulas(path.y)
            weights = path.y.copy()
            checked = path.t
    else:
        return {}
    if not all(side.boundary.is_artificial for side in problem.sides) or any(a.periodic for a in problem.space):
        return {}  # u is not quadratic along the other axes, so that this proves nothing
    if is_contested:
        raise InputError(
            "the game has no finite value: on the open axes the opponent can raise the cost without bound, whatever "
            "the control does. Charge it more in problem.control_cost, or bound it in problem.opponent"
        )
    raise InputError(INFINITE_VALUE)


class _Riccati:
    """du/dtau = min over controls of { generator u + costs }, for the weights of each u on `monomials`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, axes = problem, problem.shown
        names = open_names(problem)
        units: list[Node] = [
            ("/", ("-", axis.name, axis.low + axis.length / 2), axis.length) for axis in axes if axis.name in names
        ]
        self.monomials = units + [times(*pair) for pair in itertools.combinations_with_replacement(units, 2)]
        self.points = mesh([axis.centres(_POINTS) for axis in axes])
        slopes = [[derivative(tree, axis.name) for tree in self.monomials] for axis in axes]
        curvatures = [[derivative(tree, a.name) for tree in trees] for a, trees in zip(axes, slopes, strict=True)]
        self.values = self._table(self.monomials)
        #: (orders, axes, points, monomials)
        self.derivatives = np.array([[self._table(trees) for trees in order] for order in (slopes, curvatures)])
        self.projection = np.linalg.pinv(np.column_stack([self.values, np.ones(len(self.points))]))[:-1]
        self.crowd = np.tile([*problem.typical_crowd.values()], (len(self.points), 1))

    def _table(self, trees: list[Node]) -> Array:
        return np.column_stack([Formula("", tree).at(self.problem.shown, self.points) for tree in trees])

    def rate(self, time: float, flat: Array) -> Array:
        """P', as the weights (populations * monomials,) of the least-squares fit to du/dtau at `points`."""
        problem, points = self.problem, self.points
        rates = []
        weights = flat.reshape(len(problem.populations), -1)
        for one, agent, own in zip(problem.populations, agent_functions(problem), weights, strict=True):
            slopes, curvatures = derivatives = self.derivatives @ own
            best = agent.best_action(points, np.vstack(derivatives[: len(agent.orders)]).T, self.crowd)
            motion = agent.dynamics(points, best, self.crowd).values.T
            # A plain noise adds only a constant.
            total = motion[agent.running] + np.sum(motion[agent.drift] * slopes, axis=0)
            if agent.viscosity:
                total += np.sum(motion[agent.viscosity] * curvatures, axis=0)
            if one.cost:
                total += one.cost.at(problem.shown, points)
            for term in one.transitions:
                target = 0.0 if term.target is None else weights[term.target]
                total += term.rate.at(problem.shown, points) * (self.values @ (target - own))
            change = self.projection @ (total - total[0])
            rates.append(change * (np.abs(change) > _ROUNDING * np.abs([total, motion[agent.running]]).max()))
        return np.concatenate(rates)

    def formulas(self, flat: Array) -> dict[str, Formula]:
        populations = self.problem.populations
        return {
            one.u: Formula("", plus(*map(times, own.tolist(), self.monomials)))
            for one, own in zip(populations, flat.reshape(len(populations), -1), strict=True)
        }
