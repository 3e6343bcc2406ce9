"""The one Newton loop: x <- x + s d(x), with the length s halved until a merit falls enough.

A step of length s is taken if merit(x + s d) < (1 - sufficient s) merit(x), which is Armijo's rule (1966). Where the
merit is the length of the next correction, found with the same Jacobian, it is Deuflhard's natural monotonicity test
(Newton Methods for Nonlinear Problems, 2004). A method gives only its `Direction` at an iterate, and its `Damping`.
Policy iteration is Newton's method on the Bellman equation, and Gauss-Newton and the chord method fit as well.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

X = TypeVar("X")

NO_PROGRESS = "no step along the Newton direction made progress"
STALLED = "Newton's method stalled"
RAN_OUT = "the iterations ran out"
NOT_FINITE = "a formula is not finite at the iterate"


@dataclass(frozen=True)
class Trial(Generic[X]):
    """Where a step ends. `error` is how far that is from a solution, in the method's own measure."""

    iterate: X
    error: float
    is_solved: bool
    merit: float = 0.0


@dataclass(frozen=True)
class Direction(Generic[X]):
    """`trial` takes a step of any length up to `longest`, and raises FloatingPointError if that is not possible.

    `merit` is that of the iterate; without one, any step is taken. `otherwise` is tried if no step makes progress.
    """

    trial: Callable[[float], Trial[X]]
    merit: float = math.inf
    longest: float = 1.0
    otherwise: "Callable[[], Direction[X]] | None" = None


@dataclass(frozen=True)
class Damping:
    """A step is halved at most `halvings` times, and must gain the share `sufficient` of what it promises.

    The iteration has stalled if its error has not halved in `patience` steps, and lies below `stalls_below`.
    """

    halvings: int = 0
    sufficient: float = 0.25
    patience: int | None = None
    stalls_below: float = math.inf

    def has_stalled(self, errors: Sequence[float]) -> bool:
        if self.patience is None or len(errors) <= self.patience:
            return False
        return min(errors) > min(errors[: -self.patience]) / 2 and errors[-1] < self.stalls_below


@dataclass(frozen=True)
class Root(Generic[X]):
    """The last iterate, its error, and why it is no solution if it is none."""

    iterate: X
    error: float
    failure: str | None


# Told each iterate, its error, and the length of the step that led to it.
Observer = Callable[[X, float, float], None]


def unobserved(iterate: object, error: float, length: float) -> None:
    pass


def newton(
    direction_at: Callable[[X], Direction[X]], x: X, damping: Damping, limit: int, observe: Observer[X] = unobserved
) -> Root[X]:
    """At most `limit` steps from x. `direction_at` raises FloatingPointError where there is no direction."""
    errors: list[float] = []
    for _ in range(limit):
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                trial, length = _damped(direction_at(x), damping)
        except _NoProgress as stop:
            return Root(x, stop.args[0], NO_PROGRESS)
        except FloatingPointError as error:
            return Root(x, math.inf, str(error))
        x = trial.iterate
        errors.append(trial.error)
        observe(x, trial.error, length)
        if trial.is_solved or damping.has_stalled(errors):
            return Root(x, trial.error, None if trial.is_solved else STALLED)
    return Root(x, errors[-1] if errors else math.inf, RAN_OUT)


class _NoProgress(Exception):
    """It holds the merit that no step has lowered."""


def _damped(direction: Direction[X], damping: Damping) -> tuple[Trial[X], float]:
    for length in (direction.longest * 0.5 ** np.arange(damping.halvings + 1)).tolist():
        with suppress(FloatingPointError):
            trial = direction.trial(length)
            if trial.is_solved or trial.merit < (1 - damping.sufficient * length) * direction.merit:
                return trial, length
    if direction.otherwise:
        return _damped(direction.otherwise(), damping)
    raise _NoProgress(direction.merit)
