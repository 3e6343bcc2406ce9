"""A stationary solution of the upwind chain, raised to the second order by defect correction (Stetter, 1978).

The antidiffusion of one iterate is held while the next is found, so that only the monotone chain is ever factorised.
"""

from dataclasses import replace

import numpy as np

from gppi_cli.grid.chain.antidiffusion import antidiffused_weights
from gppi_cli.grid.chain.generator import mass_generator
from gppi_cli.grid.chain.kushner_dupuis import van_albada
from gppi_cli.grid.chain.moves import rates_under
from gppi_cli.grid.mesh.geometry import DIRECTIONS
from gppi_cli.grid.methods import antidiffused_axes
from gppi_cli.grid.steady.equations import Choices, State, Steady
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.anderson import Evaluation, anderson
from gppi_cli.numerics.iteration.newton import unobserved

# The most iterations of Anderson's method for the masses, of several steps each.
_MAX_ITERATIONS = 8
# Nominal seconds for one correction of one cell.
_CORRECTION = 8e-7


def with_slope_corrections(steady: Steady, state: State, added: list[Array]) -> State:
    """The state with what takes its one-sided slopes from the faces to the centres, along each axis without noise.

    That is half a cell times van Albada's mean of the curvatures on that side. Held, it leaves the chain monotone.
    """
    corrections = []
    for place, noise in zip(steady.places({}), steady.viscosity, strict=True):
        stencil = place.stencil(state.u, added)
        own = []
        for axis, (behind, ahead) in enumerate(stencil.slopes):
            is_quiet = not noise[axis].any()
            inverse_width = stencil.inverse_width[axis]
            here = is_quiet * stencil.inner[axis] * (ahead - behind) * inverse_width
            low, high = (van_albada(here, np.roll(here, -way, axis), np) / inverse_width / 2 for way in DIRECTIONS)
            own.append((low, -high))
        corrections.append(own)
    return replace(state, slope_corrections=corrections)


def corrected_masses(choices: Choices, masses: Array, tolerance: float) -> tuple[Array, float]:
    """From those of the upwind chain, and the relative error in L1 that the iteration leaves."""
    steady = choices.equations
    axes = antidiffused_axes(choices.equations.problem)
    factors = choices.mass_factors[0]
    # In this norm a change of each mass in proportion counts as it does in L1.
    weights = 1 / np.sqrt((masses + masses.mean()) * masses.sum()).ravel()

    def mapping(z: Array) -> Evaluation[Array]:
        own = steady.weighed(z.reshape(masses.shape))
        rates = []
        for place, flow, stencil, part in zip(choices.places, choices.flows, choices.stencils, own, strict=True):
            sharp = flow._replace(weights=antidiffused_weights(place.geometry, flow, part, axes, np))
            rates.append(rates_under(place, sharp, stencil))
        arrivals = mass_generator(choices.places, rates).times(own) + steady.inflow
        image = steady.weighed(own + factors.solve(arrivals.ravel()).reshape(own.shape))
        steady.work += _CORRECTION * own.size
        return Evaluation(image.ravel(), weights, image)

    root = anderson(mapping, masses.ravel(), tolerance, _MAX_ITERATIONS, unobserved)
    return root.iterate, root.error
