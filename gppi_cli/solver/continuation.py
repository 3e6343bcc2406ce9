"""The path of viscosities along which a problem is reached when Newton's method fails from the first guess."""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar

# A first failure raises the viscosity by this factor; a success lowers it by the stride.
_RAISE = 4.0
_FIRST_STRIDE = 3.0
# Shorter strides would need dozens of solves, and mostly mean that the path folds back.
_LEAST_STRIDE = 1.04
# At this factor diffusion outweighs all else, so that a failure has another cause.
_MAX_STIFFENING = 2000.0
# The effort, in the units of `retreat`, that failures may use up before the search is given up.
_PATIENCE = 2.5

Solved = TypeVar("Solved")


@dataclass
class Continuation(Generic[Solved]):
    """`stiffening` is the factor on the viscosity to try next; `anchor` is the last solution worth starting from."""

    stiffening: float = 1.0
    stride: float = _FIRST_STRIDE
    anchor: Solved | None = None
    anchored_at: float = 1.0
    wasted: float = 0.0

    def hold(self, solution: Solved) -> None:
        """Keep a solution at the present viscosity, to fall back on."""
        self.anchor, self.anchored_at = solution, self.stiffening

    def advance(self) -> None:
        self.stiffening = max(1.0, self.stiffening / self.stride)

    def retreat(self, effort: float) -> bool:
        """After a failure: take a shorter stride, or start again at a larger viscosity. False to give up."""
        self.wasted += effort
        if self.anchor is not None and self.anchored_at > self.stiffening:
            self.stride = math.sqrt(self.anchored_at / self.stiffening)
            self.stiffening *= self.stride
        else:
            self.anchor, self.stiffening = None, _RAISE * self.stiffening
        return self.wasted < _PATIENCE and self.stride > _LEAST_STRIDE and self.stiffening < _MAX_STIFFENING
