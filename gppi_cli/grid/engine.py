"""The grid engine, as a plan sees it. Nothing here loads JAX."""

from typing import TYPE_CHECKING

from gppi_cli.engine.interface import Engine, Request
from gppi_cli.model.terms import Drift, Inflow, Noise, Stopping, Transition

if TYPE_CHECKING:
    from gppi_cli.engine.job import Answer, Job

GRID = "grid"


class GridEngine(Engine):
    strategy, terms = GRID, (Drift, Noise, Transition, Stopping, Inflow)

    def refusal(self, request: Request) -> str | None:
        if request.problem.inverse and request.problem.cost_is_timed:
            return "recovers only a cost that does not change; write unknown"
        return super().refusal(request)

    def needs(self, request: Request) -> list[str]:
        return ["size and memory: grids are refined from a coarse one, as far as they fit"]

    def solve(self, job: "Job") -> "Answer":
        from gppi_cli.grid.solve import solve_on_grids

        return solve_on_grids(job)

    def fit(self, job: "Job") -> "Answer":
        from gppi_cli.grid.fits.fit import fit_on_grids

        return fit_on_grids(job)
