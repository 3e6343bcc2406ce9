"""The grid engine, as a plan sees it. Nothing here loads JAX."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gppi_cli.engine.interface import Engine, Request
from gppi_cli.grid.methods import Method, method_of
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import (
    Correlation,
    Drift,
    Inflow,
    Noise,
    OpponentStopping,
    Recursion,
    Stopping,
    Target,
    Transition,
)

if TYPE_CHECKING:
    from gppi_cli.engine.job import Answer, Job

GRID = "grid"
# A fit solves for many directions at once, which more axes of space do not leave the memory for.
_MOST_FITTED_AXES = 3
# Selling's decomposition holds in two and three dimensions.
_MOST_CORRELATED_AXES = 3


@dataclass(frozen=True)
class GridEngine(Engine):
    method: Method = Method.CHAIN

    strategy = GRID
    terms = (Drift, Noise, Correlation, Recursion, Transition, Stopping, OpponentStopping, Target, Inflow)

    def lacks(self, problem: Problem) -> str | None:
        for one in problem.populations:
            if problem.is_fitted and (one.target or one.opponent_stopping_cost or one.controls.is_contested):
                return "data together with a target, an opponent or a hamiltonian that is not convex"
            if len({axis for pair in one.correlations for axis in pair}) > _MOST_CORRELATED_AXES:
                return f"noise that correlates more than {_MOST_CORRELATED_AXES} axes"
            if problem.timed and one.correlations and one.controls.singular:
                return "time, correlated noise and a singular control together; give that control a finite interval"
            is_held_in = any(side.boundary.confines for side in one.sides)
            if one.controls.is_contested and is_held_in and method_of(problem) is not Method.ARCS:
                return (
                    "a constrained end between two players, unless it is stationary, with no noise and bounded "
                    "controls; use reflecting"
                )
        if name := _averaged_singular(problem):
            return f"a mean or a total of the singular control {name}; give that control a finite interval"
        if problem.is_fitted and problem.has_terminal_density:
            return "data together with a terminal density"
        if problem.is_fitted and len(problem.space) > _MOST_FITTED_AXES:
            return f"data on more than {_MOST_FITTED_AXES} axes"
        return super().lacks(problem)

    def needs(self, request: Request) -> list[str]:
        scheme = f"scheme: {self.method.value}"
        return [scheme, "size and memory: grids are refined from a coarse one, as far as they fit"]

    def solve(self, job: "Job") -> "Answer":
        from gppi_cli.grid.solve import solve_on_grids

        return solve_on_grids(job, self.method)

    def fit(self, job: "Job") -> "Answer":
        from gppi_cli.grid.fits.fit import fit_on_grids

        return fit_on_grids(job)


def _averaged_singular(problem: Problem) -> str | None:
    """The name of such a control. It acts through the faces of cells, so that its value in a cell has no mean."""
    for mean in (*problem.tallies, *(mean for market in problem.markets for mean in market.means)):
        for index, formula in zip(mean.members, mean.formulas, strict=True):
            for control in problem.populations[index].controls.singular.values():
                if control.name in formula.names:
                    return control.name
    return None
