"""Fictitious play (Brown, 1951): a share of the crowd keeps taking up the best response, z <- z + share (L(z) - z).

In a potential game a small share lowers the potential, so that this converges from any start (Cardaliaguet and
Hadikhanloo, 2017). The share halves whenever the crowd swings, and slowly recovers while it does not.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gppi_cli.grid.discretisation import BestResponses
from gppi_cli.grid.solution import CellSolution
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import NOT_FINITE

# A crowd is at rest if it moves by less than this share of its size.
_AT_REST = 1e-3
# A share that has been halved down to this has closed in on a step of the best response.
_LEAST_SHARE = 1e-3


class _Rule(NamedTuple):
    """The crowd swings if the cosine between two gaps is below `swing`. Otherwise the share grows by `recovery`."""

    swing: float
    recovery: float
    most_responses: int


# A share that a swing has halved is back after 14 calm steps, so that a rough start does not slow all the rest.
_SETTLING = _Rule(swing=-0.5, recovery=1.05, most_responses=600)
# Any turn halves the share, and a calm step is too little to undo that.
_BISECTING = _Rule(swing=0.0, recovery=1.1, most_responses=200)


class _Round(NamedTuple):
    """`gap` is the distance from a crowd to the response to it, and `share` that with which the crowd was reached."""

    gap: float
    share: float
    solution: Callable[[], CellSolution]


def _rounds(responses: BestResponses, z: Array, greatest_share: float, rule: _Rule) -> Iterator[_Round]:
    """Each best response from the crowd z on. Raises FloatingPointError at one that is not finite."""
    share = greatest_share
    last = np.zeros(len(z))
    for _ in range(rule.most_responses):
        image, solution = responses.mapping(z)
        gap = image - z
        size = float(np.linalg.norm(gap))
        if not np.isfinite(size):
            raise FloatingPointError(NOT_FINITE)
        yield _Round(size, share, solution)
        is_swinging = gap @ last < rule.swing * size * np.linalg.norm(last)
        share = share / 2 if is_swinging else min(greatest_share, rule.recovery * share)
        z = z + share * gap
        last = gap


def fictitious_play(
    responses: BestResponses, z: Array, share: float = 0.5, is_spent: Callable[[], bool] = lambda: False
) -> CellSolution:
    """Where the crowd z comes to rest."""
    size = max(float(np.linalg.norm(responses.start)), 1.0)
    for latest in _rounds(responses, z, share, _SETTLING):
        if latest.gap < _AT_REST * size or is_spent():
            break
    return latest.solution()


def closing_in(responses: BestResponses, tolerance: float) -> Iterator[float]:
    """The gap after each response, for a stationary game whose best response moves in steps.

    A singular control acts in whole cells, so that its flow has no derivative for Newton's method. The edge of its
    region in equilibrium lies within a cell, where the agents of an exact solution would mix. The damping closes in on
    that step as bisection does, and what is left of the gap counts as an error, which shrinks with the cells.
    """
    for latest in _rounds(responses, responses.start, 1.0, _BISECTING):
        yield latest.gap
        if latest.gap <= tolerance or latest.share < _LEAST_SHARE:
            return
