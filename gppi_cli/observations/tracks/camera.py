"""Whether successive steps bear out what a spec says of how the positions were measured."""

import numpy as np

from gppi_cli.observations.steps import Steps
from gppi_cli.observations.tracks.viscosity import Camera, Diffusion

# They do not from this many standard errors, and this share of a step's variance.
_SIGNIFICANT, _NOTICEABLE = 3.5, 0.03
# Independent errors tie a step only to the next. Lasting ones show at these lags.
_LATER_LAGS = range(2, 5)


def camera_fault(steps: Steps, camera: Camera, diffusion: Diffusion) -> str | None:
    """Under the right errors and exposure, the innovations are independent."""
    if camera.errors is None and not diffusion.error_stds.all():
        return (
            "too few steps follow each other to tell an error of position from the viscosity, so it is taken as 0; "
            "if there is one, give position_error"
        )
    if camera.errors is not None and (correlation := _correlation(steps, diffusion, range(1, 2))):
        return (
            f"successive steps show a {'larger' if correlation < 0 else 'smaller'} error of position than the stated "
            f"{np.sqrt(diffusion.errors.mean()):.3g}, so the viscosity is biased; check the units of position_error, "
            "and the exposure, or write position_error: auto"
        )
    if _correlation(steps, diffusion, _LATER_LAGS) < 0:
        return (
            "steps are undone over the next few rows, as when errors of position last for a while, or the agents are "
            "held in wells that the model lacks. The viscosity is then too high; keep only rows that are further apart"
        )
    limits = np.maximum(_SIGNIFICANT * diffusion.error_stds, _NOTICEABLE * np.mean(steps.moves**2, axis=0))
    if (diffusion.errors < -limits).any():
        return (
            "successive steps go together, which is taken for the blur of a mean over each frame; if it is, give "
            "exposure, the share of a frame that is averaged. If the tracks were smoothed or filled in, the viscosity "
            "may be too low; give the fixes as they were measured"
        )
    return None


def _correlation(steps: Steps, diffusion: Diffusion, lags: range) -> float:
    """The sum of those of the innovations at these lags, along the first axis where it matters; or else 0."""
    sums, counts = np.zeros((2, steps.moves.shape[1]))
    for lag in lags:
        firsts = steps.in_a_row(lag)
        products = diffusion.innovations[firsts] * diffusion.innovations[firsts + lag]
        sums, counts = sums + np.nansum(products, axis=0), counts + np.isfinite(products).sum(axis=0)
    totals = len(lags) * sums / np.maximum(counts, 1)
    matters = np.abs(totals) > np.maximum(len(lags) * _SIGNIFICANT / np.sqrt(counts + 1), _NOTICEABLE)
    return float(totals[matters][0]) if matters.any() else 0.0
