"""Whether successive steps bear out what a spec says of how the positions were measured."""

import numpy as np

from gppi_cli.observations.steps import Steps
from gppi_cli.observations.tracks.viscosity import Camera, Diffusion

# They do not from this many standard errors, and this share of a step's variance.
_SIGNIFICANT, _NOTICEABLE = 4.0, 0.03


def camera_fault(steps: Steps, camera: Camera, diffusion: Diffusion) -> str | None:
    if camera.errors is not None:
        return _other_errors(steps, diffusion)
    if not diffusion.error_stds.all():
        return (
            "too few steps follow each other to tell an error of position from the viscosity, so it is taken as 0; "
            "if there is one, give position_error"
        )
    limits = np.maximum(_SIGNIFICANT * diffusion.error_stds, _NOTICEABLE * np.mean(steps.moves**2, axis=0))
    if (diffusion.errors < -limits).any():
        return (
            "successive steps go together, as when each position is a mean over its frame. The viscosity allows for "
            "that; give exposure, the share of a frame that is averaged, to have position_error right too"
        )
    return None


def _other_errors(steps: Steps, diffusion: Diffusion) -> str | None:
    """With the right errors, successive innovations are independent."""
    firsts = steps.in_a_row(1)
    products = diffusion.innovations[firsts] * diffusion.innovations[firsts + 1]
    counts = np.isfinite(products).sum(axis=0)
    correlations = np.nansum(products, axis=0) / np.maximum(counts, 1)
    is_off = np.abs(correlations) > np.maximum(_SIGNIFICANT / np.sqrt(counts + 1), _NOTICEABLE)
    if not is_off.any():
        return None
    return (
        f"successive steps show a {'larger' if correlations[is_off][0] < 0 else 'smaller'} error of position than the "
        f"stated {np.sqrt(diffusion.errors.mean()):.3g}, so the viscosity is biased; check the units of "
        "position_error, and the exposure, or write position_error: auto"
    )
