"""What the machine can give a run: memory and BLAS threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import psutil

from gppi_cli import limits
from gppi_cli.gp.resolution import Design, Resolution, first_level
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.solver.engines import GRID
from gppi_cli.solver.spec import Spec
from gppi_cli.spec.observations import sources
from gppi_cli.spec.schema import Settings

# The rest is left to the system, and to what the estimates miss.
_SHARE_OF_MEMORY = 0.8


def memory() -> float:
    """The bytes that a run may plan to use."""
    return _SHARE_OF_MEMORY * min(psutil.virtual_memory().total, limits.usable(limits.HEAVY))


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    # Freeing one large block makes glibc keep later ones, instead of faulting in each iteration's matrices anew.
    np.empty(30 * 2**20, dtype=np.uint8)
    return ThreadpoolController()


@contextmanager
def threads_for(entries: int) -> Iterator[None]:
    """One BLAS thread for small matrices, where the pools of numpy and scipy only spin against each other."""
    with _pools().limit(limits=1 if entries < 2_000_000 else None, user_api="blas"):
        yield


def design_of(problem: Problem, settings: Settings) -> Design:
    return Design(problem, settings.collocation, settings.priors, settings.solver, settings.seed)


def plan(spec: Spec) -> list[str]:
    """Lines on how a spec will be solved; raises InputError if the machine lacks the memory for it."""
    limits.require_room(limits.HEAVY)
    if spec.strategies == (GRID,):
        reason = f", because {spec.grid_reason}" if spec.grid_reason else ""
        return [f"strategy: {GRID}{reason}", "size and memory: grids are refined from a coarse one, as far as they fit"]
    design, joint, available = design_of(spec.problem, spec.settings), "joint" in spec.strategies, memory()
    counts = {name: source.count or 0 for name, source in sources(spec.settings).items()}
    if sum(counts.values()) * 400 > available:
        key = ("observations", max(counts, key=counts.__getitem__), "count")
        raise spec.document.error(key, f"too many for the {available / 1e9:.1f} GB of memory here; lower it")
    if Resolution(design, (1,) * len(spec.problem.axes)).most_products() > 10**7:
        message = "these scales need millions of functions and many thousand GB of memory; use longer ones, or none"
        raise spec.document.error(("priors",), message)
    resolution = Resolution(design, first_level(design, joint, available))
    needed = resolution.memory(joint)
    if needed > available:
        many_points = design.collocation.interior and resolution.points > resolution.size
        remedy = "use fewer points" if many_points else "use longer length scales, or leave them out"
        raise spec.document.error(
            ("collocation", "interior") if many_points else ("priors",),
            f"{resolution.points:,} points and {resolution.size:,} functions need about {needed / 1e9:,.1f} GB of "
            f"memory, but {available / 1e9:.1f} GB can be used here; {remedy}",
        )
    names = [*spec.problem.names(Role.DENSITY, Role.VALUE, Role.COST), *["q"] * spec.problem.game]
    sizes = ", ".join(f"{name} {resolution.bases[name].size:,}" for name in names)
    return [
        f"strategy: {', '.join(spec.strategies)}",
        f"size: {resolution.points:,} collocation points; basis functions: {sizes}",
        f"memory: about {needed / 1e9:.2f} GB{' at first; refinement may need more' * design.refinable}",
    ]
