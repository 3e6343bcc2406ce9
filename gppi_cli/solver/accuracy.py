"""How accurate the GP engine tries to be, and how far each solve iterates for it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.resolution import Design
from gppi_cli.gp.strategies.loop import Tolerance
from gppi_cli.solver.stage import Stage

# The aim eases where each further digit costs much: (functions from which it holds, estimated error).
_STATIONARY = ((0, 3e-8), (1500, 3e-7), (2500, 1e-4), (3200, 2e-4))
_IN_TIME = ((0, 1e-5), (2500, 1e-4), (3200, 2e-4))
_MANY_AXES = ((0, 1e-4), (1500, 3e-4), (2500, 5e-4))
# A fit needs no more than this share of its data's standard error, within these limits.
_SHARE_OF_NOISE = 0.1
_FIT_LIMITS = (1e-6, 1e-4)

# Newton's last step leaves far less than its increment, so it may stop at a multiple of the aim, within limits.
_NEWTON_SLACK = 30
_NEWTON_LIMITS = (1e-6, 1e-3)
# Plain iteration converges linearly and must go below the aim, down to what rounding allows.
_PLAIN_MARGIN = 3
_PLAIN_LEAST = 1e-7
# A step of continuation only has to start the next.
_EASED_TOLERANCE = 1e-2
# A residual this large, at a solution, marks a kink. Digits beyond its error then mean nothing.
_KINKED_RESIDUAL = 0.1


@dataclass(frozen=True)
class Aim:
    design: Design
    data: Mapping[str, Observed]

    def accuracy(self, size: int) -> float:
        """The estimated error at which to stop refining, with `size` functions."""
        problem = self.design.problem
        if self.design.solver.accuracy:
            return self.design.solver.accuracy
        many_axes = len(problem.axes) > 2
        steps = _MANY_AXES if many_axes else _IN_TIME if problem.timed else _STATIONARY
        accuracy = max(error for start, error in steps if size >= start)
        if problem.is_fitted and not many_axes:
            noise = min(float(np.median(d.std)) / d.size / math.sqrt(len(d.values)) for d in self.data.values())
            accuracy = max(accuracy, float(np.clip(_SHARE_OF_NOISE * noise, *_FIT_LIMITS)))
        return accuracy

    def tolerance(self, size: int, is_newton: bool, stiffening: float, start: Stage | None) -> Tolerance:
        if stiffening > 1:
            return Tolerance(None, _EASED_TOLERANCE)
        accuracy = self.accuracy(size)
        if is_newton:
            relative = float(np.clip(_NEWTON_SLACK * accuracy, *_NEWTON_LIMITS))
        else:
            relative = max(accuracy / _PLAIN_MARGIN, _PLAIN_LEAST)
        if start and start.assessment.residual > _KINKED_RESIDUAL:
            relative = max(relative, min(start.assessment.error, _NEWTON_LIMITS[1]))
        return Tolerance(self.design.solver.tolerance, relative)
