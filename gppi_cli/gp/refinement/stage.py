"""One solve of the GP engine, at one resolution and one viscosity, and whether it can be trusted."""

from dataclasses import dataclass

from gppi_cli.engine.diagnosis import crowd_advice
from gppi_cli.engine.job import CHECK_DATA, TRY_GRID, Verdict
from gppi_cli.gp.collocation.resolution import Resolution
from gppi_cli.gp.refinement.residual import Assessment
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.uncertainty import Posterior
from gppi_cli.model.features.search import described
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.series import Series
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import Design

# Estimated relative errors above which a result is marked. The forward one leaves a margin below 1%.
FORWARD_LIMIT = 3e-3
INVERSE_LIMIT = 1e-2
# The share of its peak by which a density may ripple below 0.
UNDERSHOOT_LIMIT = 1e-2


@dataclass(frozen=True)
class Stage:
    """`estimate` is its relative error as far as known; `lacked` is what ended refinement early.

    `problem` is the one that a fit's `parameters` stand for, if it has any. `joint` gives a fit its
    `conclusion` and its `posterior`.
    """

    resolution: Resolution
    viscosity_factor: float
    problem: Problem
    fields: dict[str, Series]
    parameters: Array | None
    tuning: Tuning
    failure: str | None
    assessment: Assessment
    estimate: float
    collocation: dict[str, Array]
    iterations: int
    conclusion: Conclusion | None = None
    posterior: Posterior | None = None
    lacked: str | None = None

    @property
    def size(self) -> int:
        return self.resolution.size

    @property
    def is_eased(self) -> bool:
        """Whether it is only a step of continuation, at a larger viscosity than the problem's."""
        return self.viscosity_factor > 1

    @property
    def solution(self) -> SeriesSolution:
        return SeriesSolution(self.problem, self.fields)


def judge(stage: Stage, strategy: str) -> Verdict:
    design, assessment = stage.resolution.design, stage.assessment
    remedies = [f"It lacked {stage.lacked}."] if stage.lacked else []
    if design.is_constrained:
        remedies.append("More collocation points, shorter scales in priors, or leaving both out, may help.")
    if stage.failure:
        if not stage.lacked:
            relaxation = design.solver.relaxation / 2
            remedies.insert(0, f"Try gppi-as, solver.relaxation: {relaxation:g}, or a larger solver.max_iterations.")
        elif "max_iterations" not in stage.lacked:
            remedies += _other_ways(design, strategy)
        return Verdict.failed(f"{strategy} did not converge: {stage.failure}.", *remedies)
    if assessment.missed:
        fault = f"{described(assessment.missed)} has a feature finer than the points of {stage.size:,} functions"
        return Verdict.unresolved(fault, TRY_GRID)
    if not stage.estimate <= (INVERSE_LIMIT if design.problem.is_fitted else FORWARD_LIMIT):
        size = f"{stage.estimate:.1e}" if stage.estimate < 1 else "above 100%"
        fault = f"the relative error may be {size} (residual at fresh points {assessment.residual:.1e})"
    elif assessment.undershoot > UNDERSHOOT_LIMIT:
        fault = f"the density falls to {assessment.least_density:.2g}"
    elif assessment.split:
        fault = "the density falls apart into crowds, and the gap is too empty to tell how they share the mass"
        remedies = ["Raise the viscosity or the coupling."]
    else:
        return Verdict("converged")
    remedies += _other_ways(design, None) if stage.lacked and not assessment.split else []
    remedies = remedies or ["Try a smaller solver.tolerance or solver.accuracy."]
    return Verdict.unresolved(fault, *remedies)


def _other_ways(design: Design, failed: str | None) -> list[str]:
    """What applies to this problem, once refinement has done what it can. `failed` is a strategy that diverged."""
    problem = design.problem
    advice = crowd_advice(problem) if failed else []
    if problem.is_fitted:
        return [*advice, CHECK_DATA]
    if failed not in (None, "joint") and problem.game and design.solver.strategy:
        advice.append("Strategy joint copes better with empty regions.")
    return [*advice, TRY_GRID]
