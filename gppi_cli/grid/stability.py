"""Whether best responses lead away from an equilibrium, and where to.

Agents who keep moving part of the way to their best response follow z' = L(z) - z. An equilibrium is unstable under
that, however small the part, if the derivative of L has an eigenvalue whose real part exceeds 1.
"""

from dataclasses import dataclass

import numpy as np

from gppi_cli.grid.discretisation import BestResponses
from gppi_cli.grid.fictitious_play import fictitious_play
from gppi_cli.grid.solution import CellSolution
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.krylov import leading_eigenpair

# The relative step of a difference. Best responses are smooth only between kinks.
_DIFFERENCE = 1e-5
# The derivative smooths, so that its few large eigenvalues show after this many steps of Arnoldi's method.
_ARNOLDI_STEPS = 20
# A shift of a crowd on a ring has the eigenvalue 1 and harms nobody, so that it takes this to be unstable.
UNSTABLE = 1.01
# The crowd is pushed by this share of its size.
_PUSH = 0.1


@dataclass(frozen=True)
class Mode:
    """The eigenvalue with the greatest real part, `growth`; its `direction`; and the largest size of any."""

    growth: float
    direction: Array
    radius: float


def leading_mode(responses: BestResponses) -> Mode:
    start = responses.start
    image = responses.mapping(responses.start)[0]
    shift = _DIFFERENCE * (np.linalg.norm(start) + _PUSH)

    def product(vector: Array) -> Array:
        return (responses.mapping(start + shift * vector)[0] - image) / shift

    # Noise, where the crowd is, and then smoothed once.
    noise = np.random.default_rng(0).normal(size=len(start)) * (np.abs(start) + _PUSH * (np.abs(start).mean() or 1.0))
    first = product(noise / np.linalg.norm(noise))
    return Mode(*leading_eigenpair(product, first, _ARNOLDI_STEPS, _DIFFERENCE**0.5))


def followed(responses: BestResponses, mode: Mode) -> CellSolution:
    """Where best responses come to rest after a push along the mode."""
    push = _PUSH * max(float(np.linalg.norm(responses.start)), 1.0) * mode.direction
    return fictitious_play(responses, responses.start + push, min(0.5, 2 / (1 + mode.radius)))
