"""Natural-parameter continuation (Allgower and Georg, 1990), for a problem that fails from its first guess.

The problem is one of a family P(f), which gets easier as the factor f grows from 1; a larger viscosity does that.
f is raised until a solve succeeds. It is then divided by a stride, with each solution starting the next, and a stride
that fails is replaced by its square root.
"""

import math
from collections.abc import Callable

from gppi_cli.numerics.iteration.refinement import Solved

# Each failure before the first success raises the factor by this much; a success lowers it by the stride.
_RAISE = 4.0
_FIRST_STRIDE = 3.0
# Shorter strides would need dozens of solves, and mostly mean that the path folds back.
_LEAST_STRIDE = 1.04
# At this factor diffusion outweighs all else, so that a failure has another cause.
_MAX_FACTOR = 2000.0
# The effort that failures may use up before the search is given up.
_PATIENCE = 2.5


def continuation(
    solve: Callable[[float, Solved | None], Solved], effort: Callable[[Solved], float]
) -> tuple[Solved, Solved]:
    """The first solve and the last, which is the solution at the factor 1 unless it has a failure.

    `solve` is given a factor and the solution to start from, if any. `effort` says what a failure has cost.
    """
    factor = 1.0
    stride = _FIRST_STRIDE
    wasted = 0.0
    start, started_at = None, 1.0
    first = last = solve(factor, None)
    while last.failure or factor > 1:
        if last.failure:
            wasted += effort(last)
            if start:
                stride = math.sqrt(started_at / factor)
                factor *= stride
            else:
                factor *= _RAISE
        else:
            start, started_at = last, factor
            factor = max(1.0, factor / stride)
        if wasted >= _PATIENCE or stride <= _LEAST_STRIDE or factor >= _MAX_FACTOR:
            break
        last = solve(factor, start)
    return first, last
