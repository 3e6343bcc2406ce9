"""Whether a fit explains its data, and whether the data pin the cost down. Each check gives at most one warning."""

import math
from collections.abc import Mapping

import numpy as np

from gppi_cli.inference.data_rows import DataRows
from gppi_cli.inference.diagnostics.coverage import LARGE_GAP, watched_times
from gppi_cli.inference.diagnostics.periodic_jumps import axes_with_jump
from gppi_cli.inference.diagnostics.residuals import Residuals
from gppi_cli.inference.estimate import BAND
from gppi_cli.inference.regression import Linear, Regression
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, place_of
from gppi_cli.numerics.series import Series
from gppi_cli.observations.findings import some_of
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.cost import CostPrior, Tuning, gaps_of, has_free_value, is_gauged
from gppi_cli.priors.design import Design

# A misfit of this many stated standard deviations is no chance, even among a handful of rows.
_MISFIT_LIMIT = 3.0
# The viscosity that steps show may be off by this share, for their finite length, and by this many standard errors.
_VISCOSITY_SLACK, _STANDARD_ERRORS = 0.1, 4.0
# It varies in space if the boxes differ by this share of it beyond their noise, which chance gives this seldom.
_VARYING, _FALSE_ALARM = 0.1, 1e-3
# An inferred noise is doubted from this multiple of what neighbours show, if Fisher's z of their correlation is this
# high, among at least this many rows. About this share of the rows make pairs of their own.
_TOO_NOISY, _FISHER_Z, _ENOUGH_ROWS, _PAIRS = 1.5, 3.3, 6, 0.7
# The share of the horizon that was watched is counted at so many times.
_TIMES = 200
_SUSPECTS = "check the viscosity, the coupling, the boundary and the units"


def outlying_rows(residuals: Residuals) -> list[int]:
    """Their lines in the file, or else their numbers from 1."""
    rows, left_out = residuals.observed.rows, list(residuals.left_out)
    return [row + 1 for row in left_out] if rows is None else rows[left_out].tolist()


def data_warnings(residuals: Mapping[str, Residuals], strategy: str) -> list[str]:
    warnings = []
    for name, one in residuals.items():
        if rows := outlying_rows(one):
            warnings.append(f"{name}: {len(rows)} outlier(s) are left out of the fit, on the row(s) {some_of(rows)}")
        if one.observed.field == "viscosity":
            faults = [_varying_viscosity(one), _other_viscosity(one), _misfit(name, one, strategy)]
        else:
            faults = [_misfit(name, one, strategy), _inflated_noise(name, one), _structure(name, one)]
        warnings += [fault for fault in faults if fault][:1]
    return warnings


def _misfit(name: str, residuals: Residuals, strategy: str) -> str | None:
    if residuals.misfit is None or not residuals.misfit > _MISFIT_LIMIT:
        return None
    advice = "" if strategy == "joint" else ", or use strategy: joint, which lets all the data correct V"
    return (
        f"the model and the data disagree: the misfit of {name} is {residuals.misfit:,.1f} times its stated noise; "
        f"check the model, the units and the noise{advice}"
    )


def _inflated_noise(name: str, residuals: Residuals) -> str | None:
    if residuals.observed.trust != "auto" or len(residuals.kept) < _ENOUGH_ROWS or residuals.is_negligible:
        return None
    ratio, unit = residuals.spread / residuals.local_spread(), float(np.median(residuals.observed.std))
    if ratio < _TOO_NOISY or math.atanh(1 - ratio**-2 - 1e-15) * math.sqrt(_PAIRS * len(residuals.kept)) < _FISHER_Z:
        return None
    return (
        f"the model and the data disagree: the fit needs a noise of {unit * residuals.spread:.2g} on {name}, where "
        f"neighbouring rows show only {unit * residuals.spread / ratio:.2g}, so V and its band may be wrong; "
        f"{_SUSPECTS}"
    )


def _structure(name: str, residuals: Residuals) -> str | None:
    if not residuals.structure:
        return None
    return (
        f"the residuals of {name} have structure (neighbours have the correlation "
        f"{residuals.structure.correlation:.2f}), so V and its band may be wrong; {_SUSPECTS}, and whether the errors "
        "of the rows are independent"
    )


def _varying_viscosity(residuals: Residuals) -> str | None:
    """Whether the steps differ from the model by more than one factor along each axis."""
    from scipy.special import chdtri

    observed, components = residuals.observed, np.asarray(residuals.observed.components)
    if not residuals.predicted.all():
        return None
    ratios, stds = observed.values / residuals.predicted, observed.std / residuals.predicted
    levels = (np.bincount(components, ratios / stds**2) / np.bincount(components, stds**-2.0))[components]
    freedom, squares = len(ratios) - components.max() - 1, np.sum(((ratios - levels) / stds) ** 2)
    if not freedom or squares < max(chdtri(freedom, _FALSE_ALARM), freedom + np.sum((_VARYING * levels / stds) ** 2)):
        return None
    low, high = (
        f"{observed.values[row]:.2g} near {place_of(residuals.axes, observed.points[row])}"
        for row in (np.argmin((ratios - levels) / stds), np.argmax((ratios - levels) / stds))
    )
    return (
        f"the model and the data disagree: the steps show a viscosity that varies in space, from {low} to {high}, "
        "where the model's does not vary so, and V takes the blame; give problem.viscosity as an unknown function, or "
        "as a formula with parameters to estimate"
    )


def _other_viscosity(residuals: Residuals) -> str | None:
    """Along the axis where the steps differ most from the model."""
    observed, faults = residuals.observed, []
    for component in np.unique(np.asarray(observed.components)):
        weights = (observed.components == component) / observed.std**2
        shown, assumed = (float(np.average(part, weights=weights)) for part in (observed.values, residuals.predicted))
        if abs(shown - assumed) > _VISCOSITY_SLACK * assumed + _STANDARD_ERRORS * weights.sum() ** -0.5:
            faults.append(
                f"the model and the data disagree: the steps of the tracks show a viscosity of {shown:.3g}, and the "
                f"model has {assumed:.3g}; correct problem.viscosity, or the units of the table"
            )
    return faults[0] if faults else None


def cost_warnings(
    problem: Problem, data: Mapping[str, Observed], cost: Array, std: Array | None, watched: Array
) -> list[str]:
    """`cost`, its `std`, and the field that was `watched`, are on a uniform grid."""
    warnings = [
        f"the data jump between the two ends of {axis.name}, which the spec joins as periodic, so V has a false spike "
        "there; if those ends are walls, set boundary: reflecting"
        for axis in axes_with_jump(problem.axes, watched)
    ]
    if has_free_value(problem, data) and not is_gauged(problem, data):
        warnings.append(
            "these data may not fix a constant added to u, and the shape of V changes with that, as the discount or "
            "the death rate varies or a cost reads u; V and its band then rest on the prior, so add a value of u or V"
        )
    if std is None:
        return warnings
    width, size = 2 * BAND * float(np.nanmedian(std)), float(np.nanmax(cost) - np.nanmin(cost))
    if width > size:
        warnings.append(
            f"the data do not determine V: its 95% band is {width:.2g} wide, and V itself varies by only {size:.2g}, "
            "so a flat V fits about as well; more or better data would narrow it"
        )
    elif (share := gaps_of(problem, tuple(data.values())).share) > LARGE_GAP:
        warnings.append(
            f"the data leave {share:.0%} of the domain unwatched; V there, and so its mean, is a guess, and a feature "
            "higher than the band would go unnoticed"
        )
    elif problem.cost_is_timed:
        times = problem.axes[0].centres(_TIMES)
        if (share := 1 - watched_times(problem, data, times, varies=True).mean()) > LARGE_GAP:
            warnings.append(f"the data leave {share:.0%} of the time unwatched; V then is a guess")
    return warnings


def splitting_warnings(
    design: Design, basis: Basis, cost: Series, tuning: Tuning, data: Mapping[str, Observed], strategy: str
) -> list[str]:
    """A splitting learns V from its own observations alone, unless u is observed. Do they pin it down?"""
    if "V" not in data or "u" in data:
        return []
    linear = {"V": Linear.of(DataRows(data["V"], basis).at(None))}
    doubt = np.linalg.norm(Regression(CostPrior(design, basis, data), linear, tuning).covariance_root())
    if doubt < 0.5 * np.linalg.norm(cost.coefficients.ravel()[1:]) + 3 * np.median(data["V"].std):
        return []
    return [
        f"{strategy} cannot identify V from these {len(data['V'].values)} observations of it, and its splitting "
        "does not let the density data help; use strategy: joint, or observe V at more points"
    ]
