"""How many functions and sites a sparse basis may have, and the memory that they take."""

from gppi_cli.model.problem import Problem
from gppi_cli.numerics import machine
from gppi_cli.spec.schema import Settings

# The error within which a result has converged, unless the spec says otherwise.
ACCURACY = 2e-2
# The same for the most functions, without time and with it.
_MAX_BASIS = {False: 4500, True: 2700}
# Sites for each function, without time and with it, where one factor serves all steps; and the fewest.
_SITES_PER_FUNCTION, _FEWEST_SITES = {False: 4, True: 10}, 2000
# A table of the functions at the sites may be held so many times at once. The rest takes the second figure, in bytes.
_COPIES, _OVERHEAD = 3, 3e8


def site_count(problem: Problem, size: int) -> int:
    return max(_SITES_PER_FUNCTION[problem.timed] * size, _FEWEST_SITES)


def memory_for(problem: Problem, size: int) -> float:
    """The bytes that a solve with so many functions takes."""
    return _OVERHEAD + 8.0 * size * (_COPIES * site_count(problem, size) + 2 * size)


def most_functions(problem: Problem, settings: Settings) -> tuple[int, str]:
    """How many the spec and the memory allow, and which of the two sets that limit."""
    size = wanted = settings.solver.max_basis or _MAX_BASIS[problem.timed]
    while size and memory_for(problem, size) > machine.memory():
        size = size * 9 // 10
    return size, "solver.max_basis" if size == wanted else f"the {machine.memory() / 1e9:.1f} GB of memory here"
