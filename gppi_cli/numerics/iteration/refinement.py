"""The one refinement loop, which is nested iteration: solve, estimate, refine, with each solution starting the next.

What a resolution is, and when it is fine enough, is the caller's rule: it may be the degrees of a basis, the cells of
a grid, or the width of a margin.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar


class MayFail(Protocol):
    @property
    def failure(self) -> str | None: ...


Solved = TypeVar("Solved", bound=MayFail)
Resolution = TypeVar("Resolution")


def refine(
    solved: Solved,
    finer: Callable[[Solved], tuple[Resolution | None, str | None]],
    solve: Callable[[Resolution, Solved], Solved],
    is_usable: Callable[[Solved], bool] = lambda solved: True,
) -> tuple[Solved, str | None]:
    """The finest solution that is worth having, and what ended refinement early, if anything did.

    `finer` gives the next resolution; or else None, with what that one would need. If a solve fails after one that
    `is_usable`, that one is the answer. Otherwise `finer` is shown the failure, and may go on.
    """
    while True:
        resolution, lacked = finer(solved)
        if resolution is None:
            return solved, lacked
        coarser = solved
        solved = solve(resolution, solved)
        if solved.failure and not coarser.failure and is_usable(coarser):
            return coarser, f"convergence at a finer resolution, where {solved.failure}"
