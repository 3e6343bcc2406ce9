"""Anderson's acceleration (1965) of the iteration z <- L(z), as Walker and Ni (2011) state it:

    z <- L(z) - sum_j c_j (L(z_j+1) - L(z_j)),  with the c_j that make the same mixture of the gaps L(z) - z least.

On a linear problem it is GMRES, but every product also moves the iterate. After a step that makes the gap much larger,
it starts afresh with a plain step from the best iterate. A plain iteration that converges from anywhere still does.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import NOT_FINITE, STALLED, Damping, Direction, Observer, Root, Trial, X, newton
from gppi_cli.numerics.rounding import TINY

# The least and the most earlier steps that are mixed. Between those, as many as have _KEPT_VALUES values in all.
_DEPTHS = (8, 40)
_KEPT_VALUES = 3e7
# A mixed step may leave a gap that is this many times the least since the last fresh start.
_MOST_GROWTH = 3.0
# The ridge on the least squares, relative to each step's own size. Single precision holds the steps to its root.
_RIDGE = 1e-11
# So many steps count as one iteration, as that many products would go into one of Newton's method.
_STEPS_PER_ITERATION = 10
# The iteration has stalled if its error has not halved in so many steps.
_DAMPING = Damping(sufficient=0.0, patience=50)
# One step says little of a slow iteration, unless it leaves a gap this small.
_ROUNDING = 1e-14
_STALLED = "the iteration stalled"


@dataclass(frozen=True)
class Evaluation(Generic[X]):
    """`image` is L(z). The Euclidean norm of `weights` times a change of z is its relative size."""

    image: Array
    weights: Array | float
    found: X


class _History:
    """The last changes of the gap and of the image, in turn."""

    def __init__(self, size: int) -> None:
        depth = int(np.clip(_KEPT_VALUES / size, *_DEPTHS))
        self.gaps, self.images = np.empty((2, depth, size), np.float32)
        self.count = 0

    def add(self, gap: Array, image: Array) -> None:
        row = self.count % len(self.gaps)
        self.count = self.count + 1
        self.gaps[row], self.images[row] = gap, image

    def correction(self, gap: Array, weights: Array | float) -> Array | float:
        """What the mixture takes off the plain step."""
        if not (count := min(self.count, len(self.gaps))):
            return 0.0
        changes = self.gaps[:count] * np.asarray(weights, float)
        gram = changes @ changes.T
        sizes = np.sqrt(np.diag(gram)) + TINY
        scaled = gram / sizes / sizes[:, None] + _RIDGE * np.eye(count)
        shares = np.linalg.solve(scaled, changes @ (weights * gap) / sizes) / sizes
        return np.asarray(shares.astype(np.float32) @ self.images[:count])


class _Iterate(Generic[X]):
    """A point z, its gap L(z) - z, and the mixed step from it."""

    def __init__(self, mapping: Callable[[Array], Evaluation[X]], z: Array, history: _History) -> None:
        self.z = z
        self.evaluation = mapping(z)
        self.history = history
        self.gap = self.evaluation.image - z
        self.merit = self.norm(self.gap)

    def norm(self, change: Array) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.evaluation.weights * change), nan=np.inf, posinf=np.inf))

    @cached_property
    def step(self) -> Array:
        return self.gap - self.history.correction(self.gap, self.evaluation.weights)

    @property
    def error(self) -> float:
        """Where the plain iteration is slow, a small gap says little, and the next step is the better measure."""
        return max(self.merit, self.norm(self.step))


def anderson(
    mapping: Callable[[Array], Evaluation[X]], start: Array, tolerance: float, limit: int, observe: Observer[X]
) -> Root[X]:
    """At most `limit` iterations of several steps. `mapping` raises FloatingPointError where it has no value."""
    history = _History(max(len(start), 1))
    steps = itertools.count(1)
    first = best = _Iterate(mapping, start, history)

    def direction(here: _Iterate[X]) -> Direction[_Iterate[X]]:
        def trial(origin: _Iterate[X], step: Array, most: float) -> Trial[_Iterate[X]]:
            nonlocal best
            there = _Iterate(mapping, origin.z + step, history)
            if (merit := origin.norm(there.gap)) >= most:
                return Trial(there, merit, False, merit)
            if there.merit < best.merit or not history.count:
                best = there
            history.add(there.gap - origin.gap, there.evaluation.image - origin.evaluation.image)
            is_solved = there.error <= tolerance and (history.count > 1 or there.merit <= _ROUNDING)
            return Trial(there, there.error, is_solved, merit)

        def afresh() -> Direction[_Iterate[X]]:
            history.count = 0
            origin = best
            return Direction(lambda _: trial(origin, origin.gap, math.inf))

        most = _MOST_GROWTH * best.merit
        return Direction(lambda _: trial(here, here.step, most), most, otherwise=afresh) if history.count else afresh()

    def report(iterate: _Iterate[X], error: float, length: float) -> None:
        if next(steps) % _STEPS_PER_ITERATION == 0:
            observe(iterate.evaluation.found, error, length)

    root = Root(first, first.merit, NOT_FINITE if math.isinf(first.merit) else None)
    if first.merit > 0 and not root.failure:
        root = newton(direction, first, _DAMPING, limit * _STEPS_PER_ITERATION, report)
    if math.isfinite(root.error):
        observe(root.iterate.evaluation.found, root.error, 1.0)
    return Root(root.iterate.evaluation.found, root.error, _STALLED if root.failure == STALLED else root.failure)
