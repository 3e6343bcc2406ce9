"""The paths of the prices that clear markets at every time, by Newton's method in the space of sequences.

The Jacobian of the excesses by the paths is taken from the sweeps, on a coarse grid, and serves the finer ones too
(Auclert, Bardoczy, Rognlie and Straub, 2021).

A stock, such as the mean of wealth, answers a price only after two integrations. Clearing it at each step would turn
the errors of the grid into spikes. So each path is a spline that makes the excess least in the mean square, and its
pieces are halved only where an excess remains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gppi_cli.grid.discretisation import GridProblem, Imbalance
from gppi_cli.grid.timed.sweeps import Crowd
from gppi_cli.model.crowd import Price
from gppi_cli.model.features.search import features_of
from gppi_cli.model.formulas.calculus import derivative
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics.axes import Array, Axis
from gppi_cli.numerics.interpolation import interpolation
from gppi_cli.numerics.rounding import TINY
from gppi_cli.numerics.splines import Splines

# The first splines have so many even pieces.
_PIECES = 4
# A piece is halved only if it holds at least so many steps.
_FEWEST_STEPS = 4
# An excess spreads from where the path is too stiff. Only pieces within this factor of the worst are halved at once.
_OF_WORST = 4.0
# The relative excess that may remain, times the number of steps.
_REMAINING = 1e-3
# A price is level over a piece if it changes by less than this share of its size.
_LEVEL = 0.01
# More may remain there, as there is little to gain but the errors of the grid.
_REMAINING_IF_LEVEL = 1e-2
# A rise of the path by its own size counts as this share of what may remain. It settles what no excess does.
_SMOOTHING = 0.03
# No stock has time to answer the prices in this last share of the horizon, which would follow the errors of the grid.
_LAST_SHARE = 0.05
# So there a rise of the path by its own size counts as this relative excess.
_LATE_SMOOTHING = 2e-3
# A message quotes so many characters of an excess's formula.
_QUOTED = 60
# The relative step of a difference. The sweeps are smooth only between kinks.
_DIFFERENCE = 1e-5


def unit_of(price: Price, crowd: Crowd) -> float:
    """Its usual size."""
    return max(float(np.abs(crowd[price.name]).mean()), abs(price.guess)) or 1.0


class SequenceJacobian(NamedTuple):
    """`jacobian` is (markets, slots, markets, functions), at these `slots`. `units` are those of each price."""

    splines: Splines
    slots: Array
    jacobian: Array
    units: Array


class Markets:
    """Those of one grid. Arrays are (markets, slots), without the slot at the horizon, where nobody trades."""

    def __init__(self, grid: GridProblem, initial: Array) -> None:
        self.grid = grid
        self.prices = grid.problem.paths
        self.slots = grid.cells.slots[:-1]
        self.steps = np.diff(grid.cells.times)
        #: The excesses that the initial density fixes, which no price can move.
        self.fixed = np.array([self._at_start(price, initial) for price in self.prices])
        self.response: SequenceJacobian | None = None

    def _at_start(self, price: Price, masses: Array) -> float:
        """The excess at t = 0 if the initial masses alone set it, and otherwise 0."""
        problem = self.grid.problem
        values = {"t": np.float64(0.0)}
        place = {axis.name for axis in problem.axes}
        points = self.grid.cells.points_at_start
        for mean in (mean for mean in problem.means if all(f.names <= place for f in mean.formulas)):
            own = masses[list(mean.members)]
            total = np.sum(np.nan_to_num([f.at(problem.axes, points) for f in mean.formulas]) * own)
            values[mean.name] = total / (1.0 if mean.is_total else own.sum() + TINY)
        return float(price.excess(values)) if price.excess.names <= values.keys() else 0.0

    def _values(self, crowd: Crowd) -> dict[str, Array]:
        return {name: values[:-1] for name, values in crowd.items()} | {"t": self.slots}

    def excesses(self, crowd: Crowd) -> Array:
        """Less what is fixed. `crowd` has the prices, and the means that they have brought about."""
        return np.array([price.excess(self._values(crowd)) for price in self.prices]) - self.fixed[:, None]

    @property
    def _jumps(self) -> list[float]:
        time = self.grid.problem.axes[0]
        return [jump for jump in features_of(self.grid.problem).along("t").jumps if time.low < jump < time.high]

    def first_splines(self) -> Splines:
        time = self.grid.problem.axes[0]
        jumps = self._jumps
        even = [t for t in time.uniform(_PIECES + 1) if all(abs(t - jump) > 2 * self.steps.max() for jump in jumps)]
        return Splines(np.union1d([time.low, time.high, *even], jumps), jumps)

    def measure(self, splines: Splines, crowd: Crowd, brought_about: Callable[[Crowd], Crowd]) -> None:
        """The response near an expected crowd, with a pair of sweeps for each function."""
        functions = splines.at(self.grid.cells.slots).T
        before = self.excesses(brought_about(crowd))
        units = np.array([unit_of(price, crowd) for price in self.prices])
        columns = [
            (self.excesses(brought_about(crowd | {price.name: crowd[price.name] + step * function})) - before) / step
            for price, step in zip(self.prices, _DIFFERENCE * units, strict=True)
            for function in functions
        ]
        jacobian = np.moveaxis(np.nan_to_num(columns), 0, -1).reshape(*before.shape, len(units), -1)
        self.response = SequenceJacobian(splines, self.slots, jacobian, units)

    def inherit(self, response: SequenceJacobian) -> None:
        """That of another grid."""
        matrix = interpolation(response.slots, Axis("t", 0.0, np.inf, False), self.slots).toarray()
        self.response = response._replace(
            slots=self.slots, jacobian=np.einsum("ts,msnf->mtnf", matrix, response.jacobian)
        )

    def _scales(self, crowd: Crowd) -> Array:
        """What each excess is measured against: its means, or the effect of doubling the prices if that is less."""
        assert self.response
        values = self._values(crowd)
        sizes = []
        for price in self.prices:
            means = (mean.name for mean in self.grid.problem.means if mean.name in price.excess.names)
            slopes = {name: Formula("", derivative(price.excess.tree, name))(values) for name in means}
            sizes.append(sum(np.abs(slope).mean() * self.grid.size_of(values[name]) for name, slope in slopes.items()))
        effects = (np.abs(self.response.jacobian.sum(axis=-1)) @ self.response.units).max(axis=1)
        return np.asarray(np.where(effects > 0, np.minimum(sizes, effects), sizes) + TINY)

    def _shares(self, excesses: Array, crowd: Crowd) -> Array:
        """Their relative sizes, but 0 in the step on either side of a jump, over which a kept path spreads it."""
        is_beside = (np.abs(np.subtract.outer(self._jumps, self.slots)) < self.steps).any(axis=0)
        return np.where(is_beside, 0.0, np.abs(excesses) / self._scales(crowd)[:, None])

    def next_prices(self, crowd: Crowd) -> Crowd:
        """A step of Gauss and Newton's method, from prices that have brought about these means."""
        assert self.response
        splines, _, jacobian, units = self.response
        functions = splines.at(self.grid.cells.slots)
        count = jacobian.shape[-1]
        weights = np.linalg.lstsq(functions, np.transpose([crowd[price.name] for price in self.prices]))[0].T.ravel()
        rows = np.outer(1 / self._scales(crowd), np.sqrt(self.steps / self.steps.sum())).ravel()
        is_late = functions[self.grid.cells.slots > (1 - _LAST_SHARE) * self.steps.sum()].any(axis=0)
        usual = _SMOOTHING * _REMAINING / len(self.steps)
        penalties = np.where(splines.rises[:, is_late].any(axis=1), _LATE_SMOOTHING, usual)
        smoothing = np.kron(np.diag(1 / units), penalties[:, None] * splines.rises)
        matrix = np.vstack([rows[:, None] * jacobian.reshape(len(rows), -1), smoothing])
        residual = np.concatenate([rows * self.excesses(crowd).ravel(), smoothing @ weights])
        if not np.isfinite(residual).all():
            return {price.name: np.nan * crowd[price.name] for price in self.prices}
        weights = (weights - np.linalg.lstsq(matrix, residual)[0]).reshape(-1, count)
        pairs = zip(self.prices, weights, strict=True)
        return {price.name: np.clip(functions @ own, price.low, price.high) for price, own in pairs}

    def finer_splines(self, crowd: Crowd) -> Splines | None:
        """With the pieces halved in which most excess remains; None if there are none to halve."""
        assert self.response
        splines = self.response.splines
        shares = self._shares(self.excesses(crowd), crowd).max(axis=0)
        pieces = splines.piece_of(self.slots)
        is_long = np.bincount(pieces, minlength=len(splines.breaks) - 1)[pieces] >= _FEWEST_STEPS
        paths = np.array([crowd[price.name][:-1] / unit_of(price, crowd) for price in self.prices])
        is_level = np.array([np.ptp(paths[:, pieces == piece], axis=1).max() < _LEVEL for piece in pieces])
        shares = is_long * shares * len(self.steps) / np.where(is_level, _REMAINING_IF_LEVEL, _REMAINING)
        wanted = np.unique(pieces[shares > max(1.0, shares.max() / _OF_WORST)])
        return splines.halved(wanted) if len(wanted) else None

    def imbalance(self, crowd: Crowd) -> Imbalance:
        """The largest relative excess of any market at any time, with what is fixed."""
        excesses = self.excesses(crowd) + self.fixed[:, None]
        shares = np.nan_to_num(self._shares(excesses, crowd), nan=np.inf)
        market, slot = np.unravel_index(np.argmax(shares), shares.shape)
        price, fixed = self.prices[market], self.fixed[market]
        formula = price.excess.text[:_QUOTED]
        found = f"the market of {price.label} does not clear: at t = "
        if abs(fixed) > abs(excesses[market, slot]) / 2:
            found += f"0, '{formula}' is {fixed:.3g}, which initial_density sets and no price can change"
        else:
            value = crowd[price.name][slot]
            found += f"{self.slots[slot]:.3g}, '{formula}' is {excesses[market, slot]:.3g}"
            found += f", with {price.label} = {value:.3g}"
            if value in (price.low, price.high):
                found += " at the end of its range"
        return Imbalance(float(shares[market, slot]), found)
