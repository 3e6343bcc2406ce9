"""The known answers of the standard problems in many axes."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from gppi_cli import Result
from problems.control import Errors


def _u(result: Result, states: np.ndarray, **time: float) -> np.ndarray:
    return result.evaluate(**{f"x{k + 1}": column for k, column in enumerate(states.T)}, **time)["u"]


def ring(result: Result, count: int = 12, limit: float = 1e-2) -> Errors:
    """From Pontryagin's equations on 12 cells. A pattern that repeats costs the same for each cell on any ring."""
    known = [([0.5], 3.17768), ([0.8, -0.4, 0], 1.81346)]
    states, values = zip(*((np.resize(x, count), u * count / 12) for x, u in known if not count % len(x)), strict=True)
    yield "u", float(np.abs(_u(result, np.array(states)) - values).max()), limit


def cart_pole(result: Result) -> Errors:
    u = result.evaluate(place=[0.5, 0], speed=[0, 0.3], angle=[0.2, -0.25], spin=[0, -0.3])["u"]
    yield "u", float(np.abs(u - [2.46260, 3.84880]).max()), 1e-2


def noisy_target(result: Result) -> Errors:
    """By Hopf and Cole, u(0, x) = -log E exp(-terminal_cost(x + Z / sqrt(2)))."""
    states, noise = np.random.default_rng(0).uniform(-1, 1, (20, 10)), ndtri(qmc.Sobol(10, seed=0).random_base2(16))
    ends = (x + noise / 2**0.5 for x in states)
    truth = [-np.log(np.mean(np.exp(-np.sum(y**2 + np.cos(y - np.roll(y, 1, 1)), axis=1) / 4))) for y in ends]
    yield "u at 20 random states", float(np.abs(_u(result, states, t=0) - truth).max()), 2e-2


CHECKS = ring, cart_pole, noisy_target
