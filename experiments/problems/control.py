"""The known answers of the problems of optimal control. Each check yields (what is compared, its error, the limit)."""

from collections.abc import Iterator

import numpy as np

from gppi_cli import Result

Errors = Iterator[tuple[str, float, float]]
ZERMELO_BY_A_BALL = {"problem.controls": "null", "problem.control_bound": 1, "problem.drift": "[0.5 + qx, qy]"}


def _anywhere(result: Result, *axes: str) -> dict[str, np.ndarray]:
    """Random places of the box, which fall between the nodes."""
    random = np.random.default_rng(0)
    return {axis: random.uniform(*result.fields[axis][[0, -1]], 100_000) for axis in axes}


def _against_values(u: np.ndarray, values: list[float]) -> Errors:
    yield (
        "u, as a share of 2% or 3e-3",
        float(np.max(np.abs(u - values) / np.maximum(0.02 * np.array(values), 3e-3))),
        1,
    )


def air3d(result: Result) -> Errors:
    u = result.evaluate(t=0, x=[12, 10, 6], y=[2, 5, -4], heading=[np.pi, 4, 2])["u"]
    yield "u at three places", float(np.abs(u - [-2.476, -1.726, -3.769]).max()), 0.03
    places = _anywhere(result, "x", "y")
    u = result.evaluate(t=0, heading=np.linspace(0, 2 * np.pi, len(places["x"])), **places)["u"]
    yield "share of the box with u <= 0", abs(float(np.mean(u <= 0)) - 0.27), 3e-3


def car_with_speed(result: Result) -> Errors:
    angle, distance, speed = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(2, 3, 5), [0.5, 1, 1.5])
    places = {"x": distance * np.cos(angle), "y": distance * np.sin(angle), "heading": angle + np.pi, "speed": speed}
    yield (
        "u, facing the origin",
        float(np.abs(result.evaluate(t=0, **places)["u"] - distance + speed + 0.25).max()),
        5e-2,
    )


def double_integrator(result: Result) -> Errors:
    x, v = (places := _anywhere(result, "x", "v")).values()
    side = np.where(x > -v * np.abs(v) / 2, 1, -1)
    truth = side * v + 2 * np.sqrt(side * x + v**2 / 2)
    yield "u, relative L2", float(np.linalg.norm(result.evaluate(**places)["u"] - truth) / np.linalg.norm(truth)), 1e-2


def lockdown(result: Result) -> Errors:
    yield from _against_values(result.evaluate(S=[0.97, 0.7, 0.4], I=[0.01, 0.2, 0.05])["u"], [0.2990, 0.2965, 0.0736])


def pendulum(result: Result) -> Errors:
    yield from _against_values(
        result.evaluate(angle=[np.pi, 1.5, 0.5, 0.3], spin=0)["u"], [1.706, 0.910, 0.210, 0.0607]
    )


def robust(result: Result) -> Errors:
    truth = np.roots([0.75, -1.9, -1]).max() * (result.fields["x"] ** 2 + 1)
    yield "u", float(np.abs(result.fields["u"] - truth).max()), 1e-4


def zermelo(result: Result) -> Errors:
    x, y = (places := _anywhere(result, "x", "y")).values()
    half = 0.1 - x / 2
    truth = np.maximum(np.sqrt(half**2 + 0.75 * (x**2 + y**2 - 0.01)) - half, 0) / 0.75
    yield "u", float(np.abs(result.evaluate(**places)["u"] - truth).max()), 5e-3


CHECKS = (air3d, car_with_speed, double_integrator, lockdown, pendulum, robust, zermelo)
