"""The GP engine, as a plan sees it. Nothing here loads JAX."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from gppi_cli.engine.interface import Engine, Request
from gppi_cli.gp.collocation.resolution import Resolution, first_orders
from gppi_cli.model.games.classes import TENSOR_AXES, is_gibbs
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Correlation, Drift, Inflow, Noise, Transition
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import mesh
from gppi_cli.priors.design import design_of

if TYPE_CHECKING:
    from gppi_cli.engine.job import Answer, Job

# The viscosity is looked at on a lattice of about this many points.
_POINTS = 70_000
# It has vanished below this share of its peak.
_VANISHED = 1e-12
# A basis is refused unbuilt if it may have more functions than this.
_MOST_PRODUCTS = 10**7


@dataclass(frozen=True)
class GpEngine(Engine):
    """`gives_way_to` names the rule in `gp.refinement.fallback` by which it ends early, if there is another attempt."""

    strategy: str
    gives_way_to: Literal["grid", "log density"] | None = None

    terms = Drift, Noise, Correlation, Transition, Inflow

    def lacks(self, problem: Problem) -> str | None:
        """No smooth basis can hold these."""
        if any(one.obstacle for one in problem.populations):
            return "an obstacle"
        if problem.has_terminal_density:
            return "a terminal density"
        if any(side.boundary.where for side in problem.sides):
            return "a door"
        if any(side.boundary.confines for side in problem.sides):
            return "a constrained end"
        if len(problem.space) > TENSOR_AXES:
            return f"more than {TENSOR_AXES} axes"
        if any(not one.controls.is_convex for one in problem.populations):
            return "a hamiltonian that is not convex"
        if lacked := next(filter(None, (_of_agent(one, problem) for one in problem.populations)), None):
            return lacked
        if problem.paths:
            return "a price that changes in time"
        if problem.is_fitted and any(one.controls.is_contested for one in problem.populations):
            return "data together with an opponent"
        if problem.is_fitted and (problem.markets or problem.populations[0].name):
            return f"data together with {'clears' if problem.markets else 'populations'}"
        return super().lacks(problem) or ("a viscosity that is 0" if _loses_noise(problem) else None)

    def refusal(self, request: Request) -> str | None:
        """All that a splitting can be conditioned on are a field's own values."""
        if (fault := super().refusal(request)) or self.strategy == "joint":
            return fault
        if request.problem.estimated or request.problem.functions:
            return "cannot estimate parameters"
        for observation in request.observations.values():
            if observation.beyond_values:
                return f"cannot use {observation.beyond_values}"
        if request.problem.inverse and not {"u", "V"} & request.observations.keys():
            return (
                "cannot identify V from the density alone, because its splitting never lets the density data correct V"
            )
        return None

    def needs(self, request: Request) -> list[str]:
        design = design_of(request.problem, request.settings)
        joint = self.strategy == "joint"
        available = machine.memory()
        if Resolution(design, (1,) * len(request.problem.axes)).most_products() > _MOST_PRODUCTS:
            message = "these scales need millions of functions and many thousand GB of memory; use longer ones, or none"
            raise request.document.error(("priors",), message)
        resolution = Resolution(design, first_orders(design, joint, available))
        needed = resolution.memory(joint)
        if needed > available:
            many_points = design.collocation.interior and resolution.points > resolution.size
            remedy = "use fewer points" if many_points else "use longer length scales, or leave them out"
            raise request.document.error(
                ("collocation", "interior") if many_points else ("priors",),
                f"{resolution.points:,} points and {resolution.size:,} functions need about {needed / 1e9:,.1f} GB of "
                f"memory, but {available / 1e9:.1f} GB can be used here; {remedy}",
            )
        names = request.problem.names(Role.DENSITY, Role.VALUE, Role.COST)
        if request.problem.game:
            names.append("q")
        later = " at first; refinement may need more" if design.refinable else ""
        sizes = ", ".join(f"{name} {resolution.bases[name].size:,}" for name in names)
        return [
            f"size: {resolution.points:,} collocation points; basis functions: {sizes}",
            f"memory: about {needed / 1e9:.2f} GB{later}",
        ]

    def solve(self, job: "Job") -> "Answer":
        from gppi_cli.gp.solve import solve_with_series

        return solve_with_series(job, self.strategy, self.gives_way_to)

    def fit(self, job: "Job") -> "Answer":
        """The paper's method conditions on data as it does on the equations, so that a fit is a solve."""
        return self.solve(job)


class LogDensityEngine(GpEngine):
    """`joint` in terms of log m, for crowds that leave much of the domain empty."""

    def __str__(self) -> str:
        return f"{self.strategy} in terms of log m"

    def refusal(self, request: Request) -> str | None:
        problem = request.problem
        is_open = not design_of(problem, request.settings).is_constrained and not request.initial
        shows_crowd = all(one.shows_crowd for one in request.observations.values())
        is_able = self.strategy == "joint" and problem.inverse and is_open and shows_crowd and is_gibbs(problem)
        is_able = is_able and not problem.functions
        return None if is_able else "recovers only the cost of a plain stationary game, from its crowd"

    def fit(self, job: "Job") -> "Answer":
        from gppi_cli.gp.fits.log_fit import fit_log_density

        return fit_log_density(job)


def _of_agent(one: Population, problem: Problem) -> str | None:
    if one.jumps:
        return "jumps"
    if one.live:
        return "a rate that depends on the controls or the crowd"
    if any(not part.names <= {axis.name for axis in problem.axes} for part in one.correlations.values()):
        return "a correlation that depends on the controls or the crowd"
    if one.usual_value:
        return "u in a formula"
    if one.controls.singular:
        return "a singular control"
    return None


def _loses_noise(problem: Problem) -> bool:
    count = 2 * round(_POINTS ** (1 / len(problem.axes)) / 2) + 1
    viscosity = problem.typical_viscosity(mesh([np.linspace(axis.low, axis.high, count) for axis in problem.axes]))
    # A viscosity of time alone may come as near 0 as it likes.
    pairs = zip(problem.populations, viscosity, strict=True)
    return any(own.min() <= (0.0 if one.has_plain_noise else _VANISHED * own.max()) for one, own in pairs)
