"""The paper's idea on the grid: Newton's method on z - L(z), where L takes a crowd z to the one that it brings about.

It is Jacobian-free Newton-Krylov (Knoll and Keyes, 2004): GMRES gets each product with 1 - L' from a difference.
"""

import math
from collections.abc import Callable

import numpy as np

from gppi_cli.grid.discretisation import BestResponses, Observe, Solved
from gppi_cli.grid.solution import CellSolution
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.anderson import Evaluation, anderson
from gppi_cli.numerics.iteration.krylov import minimal_residual
from gppi_cli.numerics.iteration.newton import NOT_FINITE, Damping, Direction, Trial, newton
from gppi_cli.numerics.rounding import TINY

# Products with the Jacobian are differences over this relative step. The sweeps are smooth only between kinks, and
# their rounding is far above the machine's, so that it is long.
_DIFFERENCE = 1e-6
# GMRES reduces the residual by this factor at most in one Newton step, which is about all that it can then use.
_FORCING = 0.02
# The fewest and the most products of GMRES. Games without noise need hundreds.
_PRODUCTS = (30, 600)
# It keeps a vector for each, and gets as many as this many values allow.
_KEPT_VALUES = 6e7
_DAMPING = Damping(halvings=5, sufficient=0.1, patience=6)


class _Crowd:
    """An iterate z, with `gap` = L(z) - z and its norm relative to `scale`, the `error`."""

    def __init__(self, responses: BestResponses, z: Array) -> None:
        image, self.solution = responses.mapping(z)
        self.z = z
        self.gap = image - z
        self.scale = float(max(np.linalg.norm(z), np.linalg.norm(image))) + TINY
        self.error = float(np.nan_to_num(np.linalg.norm(self.gap) / self.scale, nan=np.inf, posinf=np.inf))


def fixed_point(responses: BestResponses, tolerance: float, limit: int, observe: Observe) -> Solved:
    """The best response to the start is the first of `limit` iterations, and the only one where there is no crowd."""

    def direction(here: _Crowd) -> Direction[_Crowd]:
        def product(vector: Array) -> Array:
            shift = _DIFFERENCE * here.scale / (np.linalg.norm(vector) + TINY)
            change = responses.mapping(here.z + shift * vector)[0] - here.z - here.gap
            return vector - np.nan_to_num(change, posinf=0.0, neginf=0.0) / shift

        def trial(length: float) -> Trial[_Crowd]:
            there = _Crowd(responses, here.z + length * step)
            return Trial(there, there.error, there.error <= tolerance, there.error * there.scale / here.scale)

        forcing = max(_FORCING, tolerance / here.error / 2)
        step = minimal_residual(product, here.gap, forcing, int(np.clip(_KEPT_VALUES / len(here.z), *_PRODUCTS)))
        return Direction(trial, here.error)

    def report(crowd: _Crowd, error: float, length: float) -> None:
        observe(crowd.solution(), error, length)

    first = _Crowd(responses, responses.start)
    if math.isinf(first.error):
        return Solved(first.solution(), first.error, NOT_FINITE)
    report(first, first.error, 1.0)
    if first.error <= tolerance:
        return Solved(first.solution(), first.error, None)
    root = newton(direction, first, _DAMPING, limit - 1, report)
    return Solved(root.iterate.solution(), root.error, root.failure)


def mixed_fixed_point(responses: BestResponses, tolerance: float, limit: int, observe: Observe) -> Solved:
    """The same by Anderson's method, with the preconditioner, which is made for a start near the solution."""

    def mapping(z: Array) -> Evaluation[Callable[[], CellSolution]]:
        image, solution = responses.mapping(z)
        return Evaluation(z + responses.preconditioned(image - z), 1.0, solution)

    root = anderson(mapping, responses.start, tolerance, limit, lambda found, *rest: observe(found(), *rest))
    return Solved(root.iterate(), root.error, root.failure)
