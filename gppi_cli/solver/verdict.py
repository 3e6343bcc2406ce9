"""Whether a solve can be trusted, and what to tell the user about it."""

from gppi_cli.gp.resolution import Design
from gppi_cli.solver.answer import Verdict
from gppi_cli.solver.diagnosis import crowd_advice
from gppi_cli.solver.stage import Stage

# Estimated relative errors above which a result is marked. The forward one leaves a margin below 1%.
FORWARD_LIMIT = 3e-3
INVERSE_LIMIT = 1e-2
# The share of its peak by which a density may ripple below 0.
UNDERSHOOT_LIMIT = 1e-2
CHECK_DATA = "Check the observations against the model: their units, the domain and its boundary."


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
        return Verdict("not_converged", " ".join([f"{strategy} did not converge: {stage.failure}.", *remedies]))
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
    return Verdict("under_resolved", " ".join([f"The solution is not resolved: {fault}.", *remedies]))


def _other_ways(design: Design, failed: str | None) -> list[str]:
    """What applies to this problem, once refinement has done what it can. `failed` is a strategy that diverged."""
    problem = design.problem
    advice = crowd_advice(problem) if failed else []
    if problem.is_fitted:
        return [*advice, CHECK_DATA]
    if failed not in (None, "joint") and problem.game and design.solver.strategy:
        advice.append("Strategy joint copes better with empty regions.")
    return [*advice, "Strategy grid copes with jumps, kinks and a small viscosity."]


def uncleared_verdict(fault: str) -> Verdict:
    return Verdict(
        "not_converged", f"{fault[0].upper()}{fault[1:]}. Check the formula of clears, or give another guess."
    )
