"""Whether a solve can be trusted, and what to tell the user about it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.gp.basis import Basis
from gppi_cli.gp.kernels import Spectrum
from gppi_cli.gp.series import Series
from gppi_cli.problems.observed import Observed, counting_noise
from gppi_cli.spec.domain import Array
from gppi_cli.study.ladder import Stage

# Estimated relative errors above which a result is marked. The forward one leaves a margin below 1%.
FORWARD_LIMIT = 3e-3
INVERSE_LIMIT = 1e-2
_MISFIT_LIMIT = 3.0


@dataclass(frozen=True)
class Verdict:
    status: str
    message: str | None = None


def judge(stage: Stage, strategy: str) -> Verdict:
    design, assessment = stage.resolution.design, stage.assessment
    if stage.failure:
        if stage.lacked:
            remedy = f"It lacked {stage.lacked}. A larger viscosity or a monotone coupling is easier to solve"
            if strategy != "joint" and design.solver.strategy:
                remedy += ", and strategy joint copes better with empty regions"
        else:
            relaxation = design.solver.relaxation / 2
            remedy = f"Try strategy gppi-as, solver.relaxation: {relaxation:g}, or a larger solver.max_iterations"
        if design.is_constrained:
            remedy += ". Leaving out collocation, priors and solver.nugget may also help"
        return Verdict("not_converged", f"{strategy} did not converge: {stage.failure}. {remedy}.")
    if not stage.estimate <= (INVERSE_LIMIT if design.problem.inverse else FORWARD_LIMIT):
        fault = f"the relative error may be {stage.estimate:.1e} (residual at fresh points {assessment.residual:.1e})"
    elif assessment.undershoot > 1e-2:
        fault = f"the density falls to {assessment.least_density:.2g}"
    else:
        return Verdict("converged")
    remedy = (
        f"It lacked {stage.lacked}"
        if stage.lacked
        else "Use more collocation points, shorter scales in priors or a smaller solver.tolerance, or leave them out"
    )
    return Verdict("under_resolved", f"The solution is not resolved: {fault}. {remedy}.")


def predict(series: Series, observed: Observed) -> Array:
    """What the field gives for each observation."""
    if not observed.widths.any():
        return series.at(observed.points)
    basis = Basis(series.axes, [Spectrum(np.ones(count)) for count in series.coefficients.shape], 1.0)
    blocks = np.array_split(np.arange(len(observed.values)), 1 + len(observed.values) // 1024)
    return np.concatenate(
        [basis.averages(observed.points[b], observed.widths[b]) @ basis.project(series) for b in blocks]
    )


def misfits(fields: Mapping[str, Series], data: Mapping[str, Observed]) -> dict[str, float]:
    """The RMS misfit of each data set whose noise is stated, in units of that noise."""
    ratios = {}
    for name, observed in data.items():
        if observed.stated is not None:
            predicted = predict(fields[observed.field], observed)
            noise = observed.stated if observed.exposure is None else counting_noise(observed, predicted)
            ratios[name] = float(np.sqrt(np.mean(((predicted - observed.values) / noise) ** 2)))
    return ratios


def misfit_warnings(ratios: Mapping[str, float], strategy: str) -> list[str]:
    advice = "" if strategy == "joint" else ", or use strategy: joint, which lets all the data correct V"
    return [
        f"the model and the data disagree: the misfit of {name} is {ratio:,.1f} times its stated noise; "
        f"check the model, the units and the noise{advice}"
        for name, ratio in ratios.items()
        if ratio > _MISFIT_LIMIT
    ]
