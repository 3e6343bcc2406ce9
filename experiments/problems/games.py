"""The known answers of the field's hard games."""

import numpy as np

from gppi_cli import Result
from problems.control import Errors


def _moments(result: Result, **time: float) -> tuple[float, float]:
    """The mean and the variance of m on a line."""
    x = np.linspace(*result.fields["x"][[0, -1]], 4001)
    m = result.evaluate(x=x, **time)["m"]
    mean = np.average(x, weights=m)
    return float(mean), float(np.average((x - mean) ** 2, weights=m))


def converges(result: Result) -> Errors:
    yield "its own estimate", result.summary["error_estimate"], 1e-2


def attraction(result: Result, levels: tuple[float, ...] = (-3.24038, -2.65678)) -> Errors:
    yield "lambda", min(abs(result.summary["lambda"] - level) for level in levels), 1e-3


def bridge(result: Result, variance: float = 0.190139, limit: float = 5e-3) -> Errors:
    mean, found = _moments(result, t=0.5)
    yield "mean at t = 0.5", abs(mean), limit
    yield "its variance, relative", abs(found / variance - 1), limit


def flock(result: Result) -> Errors:
    t, v = np.linspace(0, 0.9, 10)[:, None], np.linspace(-0.7, 1.3, 21)
    left = np.sqrt(2) * (1 - t)
    truth = np.tanh(left) * (v - 0.3) ** 2 / np.sqrt(2) + 0.1 * np.log(np.cosh(left))
    yield "u", float(np.abs(result.evaluate(t=t, x=0.2, v=v)["u"] - truth).max()), 5e-3


def hill(result: Result) -> Errors:
    x = np.linspace(-5, 5, 401)
    middle, last = result.evaluate(t=np.array([0.5, 1])[:, None, None], x=x[:, None], y=x)["m"]
    yield "average cost", abs(result.summary["average_cost"] - 24.72), 5e-3
    yield "mean of y at the end", abs(np.average(x, weights=last.sum(axis=0)) + 2.684), 5e-3
    yield "mean of abs(x) at t = 0.5", abs(np.average(np.abs(x), weights=middle.sum(axis=1)) - 0.710), 5e-3


def town(result: Result) -> Errors:
    (centre, variance), x = _moments(result), np.linspace(-1.5, 1.5, 31)
    yield "variance, relative", abs(variance / 0.121905 - 1), 5e-3
    yield "u", float(np.abs(result.evaluate(x=x)["u"] - 1.3125 * (x - centre) ** 2 - 1.41337).max()), 5e-3


CHECKS = attraction, bridge, flock, hill, town
# By label: the problem, the keys that it sets, and the check.
VARIED = {
    "attraction at a stable equilibrium": (
        "attraction",
        {"solver.equilibrium": "stable"},
        lambda r: attraction(r, (-3.24038,)),
    ),
    "bridge at viscosity 0": ("bridge", {"problem.viscosity": 0}, lambda r: bridge(r, 0.186603, 1e-2)),
    "flock with beta = 0.5": ("flock", {"parameters.beta": 0.5}, converges),
    "hill at viscosity 0": ("hill", {"problem.viscosity": 0}, converges),
    "return_home": ("return_home", {}, converges),
}
