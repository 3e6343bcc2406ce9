"""Whether a solve can be trusted, and what to tell the user about it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gppi_cli.gp.basis import Basis
from gppi_cli.gp.kernels import Spectrum
from gppi_cli.gp.series import Series
from gppi_cli.problems.cost import CostPrior
from gppi_cli.problems.observed import DataRows, Observed, counting_noise
from gppi_cli.spec.domain import Array
from gppi_cli.strategies.regression import Regression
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
    remedies = [f"It lacked {stage.lacked}."] if stage.lacked else []
    if design.is_constrained:
        remedies.append("More collocation points, shorter scales in priors, or leaving both out, may help.")
    if stage.failure:
        if not stage.lacked:
            relaxation = design.solver.relaxation / 2
            remedies.insert(0, f"Try gppi-as, solver.relaxation: {relaxation:g}, or a larger solver.max_iterations.")
        elif "max_iterations" not in stage.lacked:
            remedies.append("A larger viscosity or a coupling that rises with m is easier to solve.")
            remedies += ["Strategy joint copes better with empty regions."] * (
                design.solver.strategy not in (None, "joint")
            )
        return Verdict("not_converged", " ".join([f"{strategy} did not converge: {stage.failure}.", *remedies]))
    if not stage.estimate <= (INVERSE_LIMIT if design.problem.inverse else FORWARD_LIMIT):
        size = f"{stage.estimate:.1e}" if stage.estimate < 1 else "above 100%"
        fault = f"the relative error may be {size} (residual at fresh points {assessment.residual:.1e})"
    elif assessment.undershoot > 1e-2:
        fault = f"the density falls to {assessment.least_density:.2g}"
    elif assessment.split:
        fault = "the density falls apart into crowds, and the gap is too empty to tell how they share the mass"
        remedies = ["Raise the viscosity or the coupling."]
    else:
        return Verdict("converged")
    remedies = remedies or ["Try a smaller solver.tolerance or solver.accuracy."]
    return Verdict("under_resolved", " ".join([f"The solution is not resolved: {fault}.", *remedies]))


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


def splitting_warnings(stage: Stage, data: Mapping[str, Observed], strategy: str) -> list[str]:
    """A splitting learns V from its own observations alone, unless u is observed. Do they pin it down?"""
    if stage.posterior or "V" not in data or "u" in data:
        return []
    basis, cost = stage.resolution.bases["V"], stage.fields["V"]
    rows = DataRows(data["V"], basis).rows
    regression = Regression(
        CostPrior(stage.resolution.design, basis, data), {"V": (rows[:, :-1], rows[:, -1])}, stage.tuning
    )
    if np.linalg.norm(regression.covariance_root()) < 0.5 * np.linalg.norm(
        cost.coefficients.ravel()[1:]
    ) + 3 * np.median(data["V"].std):
        return []
    return [
        f"{strategy} cannot identify V from these {len(data['V'].values)} observations of it, and its splitting "
        "does not let the density data help; use strategy: joint, or observe V at more points"
    ]
