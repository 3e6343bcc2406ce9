"""A strategy gives the Newton loop its direction at an iterate. All end on a small increment of the policy, |dQ|."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import State, Weights
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.iteration.newton import Damping, Direction, Observer, Root, newton

# A Newton iteration that has not halved its increment in this many steps is better served by continuation.
PATIENCE = 9
# A field that changes log m by less than this is as good as zero, and so is a policy below this share of the speed
# of diffusion.
_FLAT = 1e-6
_STILL = 1e-9
# An iterate has settled only if no field moves by more than this share.
_SETTLED = 0.02


@dataclass(frozen=True)
class Tolerance:
    """Stop on a policy increment below `absolute` if it is given, and else below `relative` times the policy."""

    absolute: float | None
    relative: float

    def met(self, d: Discretisation, old: State, new: State) -> bool:
        increment = d.policy_norm(new.policy - old.policy)
        speed = d.rate * min(axis.length for axis in d.problem.space)
        floor = _STILL * d.policy_norm(np.full_like(new.policy, speed))
        # The policy can stand still while the fields are yet to follow, as in a first step from a flat start.
        settled = relative_change(d, old, new) < max(_SETTLED, self.absolute or 0.0)
        return settled and increment < (self.absolute or self.relative * d.policy_norm(new.policy) + floor)


class Strategy(ABC):
    damping: ClassVar[Damping]
    #: Whether it converges fast enough from nearby to drive refinement and continuation.
    is_newton = True
    #: Whether it factorises all equations together, which takes more memory for the same basis.
    is_coupled = False
    #: Whether it chooses the prior of V and the noise as it goes.
    tunes = False

    def __init__(self, discretisation: Discretisation, tolerance: Tolerance) -> None:
        self.d, self.tolerance = discretisation, tolerance

    @abstractmethod
    def direction(self, state: State) -> Direction[State]: ...

    def iterate(self, state: State, limit: int, observe: Observer[State]) -> Root[State]:
        """The error of an iterate is the L2 norm of the policy's full increment."""
        return newton(self.direction, state, self.damping, limit, observe)


def state_scales(d: Discretisation) -> dict[str, float]:
    """For each u and m, the factor that turns a change of it into the change of log m that it causes."""
    scales = dict.fromkeys(d.problem.names(Role.DENSITY), d.problem.volume)
    return scales | dict.fromkeys(d.problem.names(Role.VALUE), 1 / d.viscosity)


def relative_change(d: Discretisation, old: State, new: State) -> float:
    """The largest relative change of a u or an m."""
    changes = []
    for name, scale in state_scales(d).items():
        a, b = old.weights[name], new.weights[name]
        changes.append(float(np.linalg.norm(b - a) / (max(np.linalg.norm(a), np.linalg.norm(b)) + _FLAT / scale)))
    return max(changes)


def blend(start: State, end: State, share: float) -> State:
    """The state at `share` of the way from `start` to `end`."""
    weights = {name: w + share * (end.weights[name] - w) for name, w in start.weights.items()}
    return State(weights, start.policy + share * (end.policy - start.policy), end.tuning)


def change_size(d: Discretisation, change: Weights) -> float:
    """The size of a change of u and m, as that of the change of log m which it causes."""
    return math.hypot(*(scale * np.linalg.norm(change[name]) for name, scale in state_scales(d).items()))
