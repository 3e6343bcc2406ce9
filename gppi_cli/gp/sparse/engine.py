"""The GP engine in its sparse basis, as a plan sees it. Nothing here loads JAX."""

import math
from typing import TYPE_CHECKING

from gppi_cli.engine.interface import Engine, Request
from gppi_cli.gp.engine import GpEngine
from gppi_cli.gp.sparse import sizes
from gppi_cli.model.formulas.algebra import is_smooth
from gppi_cli.model.formulas.tabulated import tables_read
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import MOST_AXES
from gppi_cli.observations.observation import POLICY
from gppi_cli.spec.checks.many_axes import beyond_control
from gppi_cli.spec.schema import Settings

if TYPE_CHECKING:
    from gppi_cli.engine.job import Answer, Job


class SparseEngine(GpEngine):
    most_axes = MOST_AXES

    def __str__(self) -> str:
        return f"{self.strategy} in a sparse basis"

    def lacks(self, problem: Problem) -> str | None:
        one = problem.populations[0]
        where = f"on {len(problem.space)} axes"
        if fault := beyond_control(problem):
            return f"{fault[1]} {where}"
        if problem.functions:
            return f"an unknown function {where}"
        if not one.controls.is_convex:
            return f"a hamiltonian that is not convex {where}"
        return f"a function from a file {where}" if any(tables_read(f.tree) for _, f in one.formulas) else None

    def refusal(self, request: Request) -> str | None:
        if fault := Engine.refusal(self, request):
            return fault
        if key := _tuning_key(request.settings):
            return f"has no use for {key} in its sparse basis, which chooses its own points and start; remove it"
        for name, entry in request.observations.items():
            if entry.field not in ("u", POLICY) or getattr(entry.source, "box", None):
                return f"cannot use observations.{name} in its sparse basis, which takes u or the policy at points"
        return "cannot estimate parameters" if request.problem.estimated and self.strategy != "joint" else None

    def needs(self, request: Request) -> list[str]:
        from gppi_cli.gp.sparse.growth import first_basis, links

        problem = request.problem
        size = first_basis(request.problem).size
        most, limited_by = sizes.most_functions(request.settings)
        count = len(problem.space)
        first, last = (sizes.memory_for(functions) / 1e9 for functions in (size, most))
        if size > most:
            raise request.document.error(
                ("solver", "max_basis") if limited_by == "solver.max_basis" else ("problem", "domain"),
                f"the first basis has {size:,} functions and needs about {first:.1f} GB of memory, which passes the "
                f"limit set by {limited_by}; raise that, or use fewer axes",
            )
        counted = "functions of space" if problem.timed else "functions"
        return [
            f"size: {size:,} {counted} at first, and up to {most:,}; the formulas link "
            f"{(links(problem).sum() - count) // 2} of the {math.comb(count, 2)} pairs of axes",
            f"memory: about {first:.2f} GB at first, and up to {last:.2f} GB",
            f"accuracy: {request.settings.solver.accuracy or sizes.ACCURACY:g}, by the realised cost of the policy",
        ]

    def solve(self, job: "Job") -> "Answer":
        from gppi_cli.gp.sparse.solve import solve_sparsely

        return solve_sparsely(job, self.strategy)

    def fit(self, job: "Job") -> "Answer":
        from gppi_cli.gp.sparse.fit import fit_sparsely

        return fit_sparsely(job)


def _tuning_key(settings: Settings) -> str | None:
    """One that is for a tensor basis."""
    keys = {"collocation": settings.collocation.interior, "priors": any(prior for _, prior in settings.priors)}
    others = {"solver.nugget": settings.solver.nugget, "solver.initial": settings.solver.initial}
    return next((key for key, value in (*keys.items(), *others.items()) if value), None)


def suits_better_than_grid(problem: Problem, settings: Settings) -> bool:
    """On four axes, which both take: if they are written as a vector, or u is likely to be smooth on an open box."""
    one = problem.populations[0]
    is_free = not one.controls.bound and all(map(math.isinf, one.controls.limits.flat))
    is_plain = all(is_smooth(formula.tree, formula.names) for _, formula in one.formulas)
    has_vector = any(isinstance(given, dict) for given in settings.problem.domain.values())
    return has_vector or (is_free and is_plain and bool(one.sides))
