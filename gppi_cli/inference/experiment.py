"""Where to measure next: a greedy A-optimal design (Chaloner and Verdinelli, 1995), on the linearised posterior.

The unknowns are off by R xi, with xi ~ N(0, C) and C = 1 at first. A measurement h'xi of unit noise takes C to
C - C h h' C / (1 + h' C h), whatever its value. The next is the one that most lowers the sum of `shares` * diag(C).
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gppi_cli.numerics.axes import Array

# So many directions of the uncertainty are kept at most, and none with less than this share of it.
_MOST_DIRECTIONS, _NEGLIGIBLE = 128, 1e-9
# A field that was not observed is taken to be measured to this share of its size: the mean of m, or the spread of u.
ASSUMED_NOISE = 0.1


@dataclass(frozen=True)
class Suggestion:
    """After it, the standard deviation of the unknowns is the share `remaining` of what it is now."""

    point: Array
    field: str
    remaining: float


@dataclass(frozen=True)
class Candidates:
    """`changes` (points, directions) are those of each field that could be measured, in units of its noise.

    `shares` are those of the variance of the unknowns that each direction holds. The noise of the fields that are
    `unobserved` is only assumed, and they are suggested only on request.
    """

    points: Array
    changes: Mapping[str, Array]
    shares: Array
    unobserved: tuple[str, ...] = ()

    def suggestions(self, fields: Collection[str]) -> Iterator[Suggestion]:
        """The best first, with no field twice at one point."""
        names = list(fields)
        rows = np.concatenate([self.changes[name] for name in names]).astype(float)
        pulls, is_left, variance = rows.copy(), np.ones(len(rows), dtype=bool), 1.0
        while is_left.any():
            spreads = 1 + np.maximum(np.einsum("rd,rd->r", pulls, rows), 0.0)
            gains = pulls**2 @ self.shares / spreads
            best = int(np.argmax(np.where(is_left, gains, -1.0)))
            pulls -= np.outer(rows @ pulls[best], pulls[best] / spreads[best])
            is_left[best], variance = False, max(variance - gains[best], 0.0)
            field, point = divmod(best, len(self.points))
            yield Suggestion(self.points[point], names[field], float(np.sqrt(variance)))


def leading_directions(root: Array, errors: Sequence[Array]) -> tuple[Array, Array]:
    """Columns of changes of the unknowns, and their shares. Each of `errors` is one unknown's part of the `root`.

    They all count alike, as they have different units.
    """
    stacked = np.vstack([part / (np.linalg.norm(part) + 1e-300) for part in errors]) / np.sqrt(len(errors))
    squares, turns = np.linalg.eigh(stacked.T @ stacked)
    kept = np.flatnonzero(squares > _NEGLIGIBLE)[::-1][:_MOST_DIRECTIONS]
    return root @ turns[:, kept], squares[kept]
