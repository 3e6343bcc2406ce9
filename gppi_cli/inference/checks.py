"""Whether a fit explains its data, and whether the data pin the cost down."""

from collections.abc import Mapping

import numpy as np

from gppi_cli.data.observed import Observed, counting_noise
from gppi_cli.gp.basis import Basis
from gppi_cli.gp.cost_prior import CostPrior, Tuning
from gppi_cli.gp.data_rows import DataRows
from gppi_cli.gp.kernels import Spectrum
from gppi_cli.gp.resolution import Resolution
from gppi_cli.gp.series import Series
from gppi_cli.inference.regression import Regression
from gppi_cli.model.domain import Array

# A misfit of this many stated standard deviations is no chance, even among a handful of rows.
_MISFIT_LIMIT = 3.0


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


def splitting_warnings(
    resolution: Resolution, cost: Series, tuning: Tuning, data: Mapping[str, Observed], strategy: str
) -> list[str]:
    """A splitting learns V from its own observations alone, unless u is observed. Do they pin it down?"""
    if "V" not in data or "u" in data:
        return []
    basis = resolution.bases["V"]
    rows = DataRows(data["V"], basis).rows
    regression = Regression(CostPrior(resolution.design, basis, data), {"V": (rows[:, :-1], rows[:, -1])}, tuning)
    if np.linalg.norm(regression.covariance_root()) < 0.5 * np.linalg.norm(
        cost.coefficients.ravel()[1:]
    ) + 3 * np.median(data["V"].std):
        return []
    return [
        f"{strategy} cannot identify V from these {len(data['V'].values)} observations of it, and its splitting "
        "does not let the density data help; use strategy: joint, or observe V at more points"
    ]
