"""How many functions and sites a sparse basis may have, and the memory that they take."""

from gppi_cli.numerics import machine
from gppi_cli.spec.schema import Settings

# The error within which a result has converged, unless the spec says otherwise.
ACCURACY = 2e-2
# The same for the most functions.
_MAX_BASIS = 4500
# Sites for each function, and the fewest in all.
_SITES_PER_FUNCTION = 5
_FEWEST_SITES = 3000
# A table of the functions at the sites may be held so many times at once.
_COPIES = 3
# The bytes that all the rest takes.
_OVERHEAD = 3e8


def site_count(size: int) -> int:
    return max(_SITES_PER_FUNCTION * size, _FEWEST_SITES)


def memory_for(size: int) -> float:
    """The bytes that a solve with so many functions takes."""
    return _OVERHEAD + 8.0 * size * (_COPIES * site_count(size) + 2 * size)


def most_functions(settings: Settings) -> tuple[int, str]:
    """How many the spec and the memory allow, and which of the two sets that limit."""
    size = wanted = settings.solver.max_basis or _MAX_BASIS
    while size and memory_for(size) > machine.memory():
        size = size * 9 // 10
    return size, "solver.max_basis" if size == wanted else f"the {machine.memory() / 1e9:.1f} GB of memory here"
