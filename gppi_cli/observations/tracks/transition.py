"""The mean and the variance of a step of any length, from Kolmogorov's backward equation on a lattice.

With the generator L = drift . grad + viscosity Laplace, those of the step along the axis a grow with its duration by

    mean' = drift_a + L mean,   variance' = L variance + 2 sum_c viscosity_c (d(x_a + mean) / dx_c)^2.

Euler's `drift dt` and `2 viscosity dt` are their first terms. With time, both are taken at a step's middle.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from gppi_cli.numerics.axes import Array, Axis, ByDimension, PerAxis, mesh
from gppi_cli.numerics.interpolation import hats
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.steps import Steps
from gppi_cli.observations.tracks.region import REACH, Region

# The most and the fewest cells along a space axis, and those in time.
_MOST_CELLS, _FEWEST_CELLS, _TIMES = PerAxis({1: 256, 2: 48, 3: 14}), 8, 12
# No cell is finer than this share of the longest step, since the work grows with the square of that ratio.
_FINEST = ByDimension({1: 1 / 14, 2: 1 / 6})
# The layer in which a wall turns steps back is resolved if they span this many cells.
_RESOLVED = 1.5
# The moments are tabulated at this many durations, evenly spaced in their root.
_DURATIONS = 9
# They are solved for to this share of the briefest step, which is far below what any data can show.
_TOLERANCE = 1e-4
# A fitted drift can be wild where nobody went. It is cut off at this many times the speed of the largest step.
_WILDEST = 2.0


@dataclass(frozen=True)
class Moments:
    """Each is (steps, space axes). `gains` are the derivatives of the expected end by the start."""

    means: Array
    variances: Array
    gains: Array


class Transitions:
    """Those of some `steps`, whose standard deviations are about `spreads`, if agents move as the `pilot` says."""

    def __init__(self, region: Region, steps: Steps, spreads: Array, pilot: Pilot) -> None:
        problem, longest = region.problem, spreads.max(axis=0)
        self.steps, self.timed = steps, int(problem.timed)
        self.box = region.around(steps.starts, REACH * longest)
        counts = [
            axis.length / (_FINEST[len(longest)] * own)
            for axis, own in zip(self.box[self.timed :], longest, strict=True)
        ]
        counts = [_TIMES] * self.timed + np.clip(counts, _FEWEST_CELLS, _MOST_CELLS[len(longest)]).astype(int).tolist()
        nodes = [axis.centres(count) for axis, count in zip(self.box, counts, strict=True)]
        self.widths = np.array([own[1] - own[0] for own in nodes[self.timed :]])
        #: Whether the lattice ends on a wall, for the low and the high end of each space axis.
        self.walls = [
            (own.low == axis.low and region.reflects(i, -1), own.high == axis.high and region.reflects(i, 1))
            for i, (own, axis) in enumerate(zip(self.box[self.timed :], problem.space, strict=True))
        ]
        roots = np.sqrt(steps.durations)
        ladder = Axis("root", roots.min(), max(roots.max(), (1 + _TOLERANCE**2) * roots.min()), False)
        rungs = ladder.uniform(_DURATIONS if np.ptp(roots) > _TOLERANCE * ladder.high else 2)
        self.durations = rungs**2
        self.sampling = hats((ladder, *self.box), [rungs, *nodes], np.column_stack([roots, steps.starts]))
        self.drift, self.viscosity = (of(mesh(nodes)).T.reshape(-1, *counts) for of in (pilot.drift, pilot.viscosity))
        self.fastest = _WILDEST * np.abs(steps.moves).max(axis=0) / self.durations[-1]

    def of_walls(self, spreads: Array) -> Array:
        """How far from a wall each step must start for its moments to be right."""
        return np.where(spreads > _RESOLVED * self.widths, 0.0, REACH * spreads + _RESOLVED * self.widths)

    def moments(self, on_viscosity: Array, on_drift: Array) -> Moments:
        """With these factors, one for each space axis, on the pilot's."""
        drift = np.clip(self.drift.T * on_drift, -self.fastest, self.fastest).T
        viscosity, shape = (self.viscosity.T * on_viscosity).T, (2, *self.drift.shape)

        def growth(_: float, flat: Array) -> Array:
            state = flat.reshape(shape)
            rates = np.stack([drift, np.zeros_like(drift)])
            for c, width in enumerate(self.widths):
                behind, ahead = self._slopes(state, c)
                rates += drift[c] * (ahead + behind) / 2 + viscosity[c] * (ahead - behind) / width
                behind[0, c], ahead[0, c] = behind[0, c] + 1, ahead[0, c] + 1
                rates[1] += viscosity[c] * (behind[0] ** 2 + ahead[0] ** 2)
            return rates.ravel()

        first = np.sqrt(2 * viscosity.reshape(len(drift), -1).mean(axis=1) * self.durations[0])
        sizes = np.repeat([*first, *first**2], drift[0].size)
        span = 0, self.durations[-1]
        solved = scipy.integrate.solve_ivp(
            growth, span, 0 * sizes, "RK23", self.durations, rtol=_TOLERANCE, atol=_TOLERANCE * sizes
        )
        if not solved.success:
            raise FloatingPointError(solved.message)
        tables = []
        for duration, flat in zip(self.durations, solved.y.T, strict=True):
            state = flat.reshape(shape)
            slopes = [sum(self._slopes(state, c))[0, c] / 2 for c in range(len(drift))]  # type: ignore[index]
            tables.append(np.concatenate([*state, slopes]).reshape(3 * len(drift), -1).T / duration)
        means, variances, slopes_at = np.hsplit(self.steps.durations[:, None] * (self.sampling @ np.vstack(tables)), 3)
        return Moments(means, np.maximum(variances, (_TOLERANCE * first) ** 2), 1 + slopes_at)

    def _slopes(self, state: Array, c: int) -> tuple[Array, Array]:
        """The differences behind and ahead of each cell along the space axis c. At a wall, x_c + mean is level."""
        position = 2 + self.timed + c
        ahead = (np.roll(state, -1, position) - state) / self.widths[c]
        behind = np.roll(ahead, 1, position)
        if not self.box[self.timed + c].periodic:
            for slopes, end, is_wall in zip((behind, ahead), (0, -1), self.walls[c], strict=True):
                outermost = np.moveaxis(slopes, position, -1)[..., end]
                outermost[...] = 0.0
                outermost[0, c] = -1.0 * is_wall
        return behind, ahead
