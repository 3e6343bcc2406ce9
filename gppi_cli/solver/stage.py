"""One solve of the GP engine, at one resolution and one viscosity."""

from dataclasses import dataclass

from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.residual import Assessment
from gppi_cli.gp.resolution import Resolution
from gppi_cli.gp.series import Series
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.inference.posterior import Posterior
from gppi_cli.model.domain import Array
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import distance
from gppi_cli.model.unknowns import Role

# A field below this share of all fields together is taken as zero, and has no relative error.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Stage:
    """`estimate` is its relative error as far as known; `lacked` is what ended refinement early.

    `problem` is the one that a fit's `parameters` stand for, if it has any.
    """

    resolution: Resolution
    stiffening: float
    problem: Problem
    fields: dict[str, Series]
    parameters: Array | None
    tuning: Tuning
    failure: str | None
    assessment: Assessment
    estimate: float
    posterior: Posterior | None
    collocation: dict[str, Array]
    iterations: int
    lacked: str | None = None

    @property
    def size(self) -> int:
        return self.resolution.size

    @property
    def is_eased(self) -> bool:
        """Whether it is only a step of continuation, at a larger viscosity than the problem's."""
        return self.stiffening > 1

    @property
    def solution(self) -> SeriesSolution:
        return SeriesSolution(self.problem, self.fields)

    def distance(self, other: "Stage") -> float:
        """The largest relative L2 distance of a u or an m from that of `other`, in the box shown."""
        problem = self.problem
        if problem.axes != problem.shown:
            return distance(self.solution, other.solution)
        floor = _NEGLIGIBLE * sum(series.norm() for series in other.fields.values()) + 1e-300
        names = problem.names(Role.VALUE, Role.DENSITY)
        return max(
            self.fields[name].distance(other.fields[name]) / (other.fields[name].norm() + floor) for name in names
        )
