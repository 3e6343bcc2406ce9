"""Agents pass no wall and miss no pulse, and reach closed forms in a single row of the table."""

import numpy as np
import pytest
from builders import LINE, SQUARE

from gppi_cli.simulation.crowd import Crowd

STILL = {"kind": "stationary_hjb", "domain": LINE, "boundary": "reflecting", "viscosity": 0.1, "discount": 1}
GAME = {"kind": "time_dependent_mfg", "domain": {"x": [0, 10]}, "boundary": "reflecting", "viscosity": 0, "horizon": 1}
GAME |= {"initial_density": 0.1}
CUBE = SQUARE | {"z": [0, 1]}


def near_3(t, x):
    return 1.0 * (abs(x - 3) < 0.05)


def walk(solution, time, count=1000):
    return tuple(Crowd(solution, count, 0).snapshots(1, time))


def radius(points):
    return np.linalg.norm(points - 0.5, axis=1)


WALLS = {
    "on a line": ({"obstacle": "1e-3 - abs(x - 0.6025)"}, lambda p: p[:, 0] > 0.6025),
    "a circle": (
        {"domain": SQUARE, "obstacle": "(abs(norm(x - 0.5, y - 0.5) - 0.3) < 1e-4) + (x + y < 0.1)"},
        lambda p: radius(p) > 0.3,
    ),
    "a sphere": (
        {"domain": CUBE, "obstacle": "max(1e-4 - abs(norm(x - 0.5, y - 0.5, z - 0.5) - 0.4), 0.2 - x - y - z)"},
        lambda p: radius(p) > 0.4,
    ),
    "at a seam": ({"boundary": "periodic", "obstacle": "(x < 1e-4) + (abs(x - 0.5) < 0.01)"}, lambda p: p[:, 0] > 0.5),
}


@pytest.mark.parametrize("case", WALLS)
def test_no_agent_crosses_a_thin_wall(written, case):
    problem, side = WALLS[case]
    first, last = walk(written(STILL | problem, cells=16), 0.05, 600)
    assert (side(first.points) == side(last.points)).all() and np.abs(first.points - last.points).mean() > 0.04


def test_an_even_crowd_stays_even_beside_a_slanted_wall_with_uneven_noise(written):
    problem = STILL | {"domain": SQUARE, "viscosity": {"x": 0.1, "y": 0.01}, "obstacle": "x + y - 1"}
    first, last = walk(written(problem), 0.1, 2000)
    slide = (last.points - first.points) @ [1, -1]
    assert abs(slide.mean()) < 3 * slide.std() / 2000**0.5


def test_without_noise_an_agent_slides_along_an_obstacle(written):
    problem = STILL | {"domain": SQUARE, "viscosity": 0, "obstacle": "y - 0.5"}
    problem |= {"drift": {"x": "qx + 0.2", "y": "qy + 1"}}
    first, last = walk(written(problem), 1.0, 50)
    assert last.points[:, 0] == pytest.approx(np.minimum(first.points[:, 0] + 0.2, 1), abs=1e-3)
    assert last.points[:, 1] == pytest.approx(0.5, abs=2e-3)


def survivors(time, room):
    """The share of an even crowd between a wall and an exit `room` apart, while it has not felt the wall."""
    return 1 - np.sqrt(4 * 0.1 * time / np.pi) / room


def test_a_thin_stopping_region_takes_all_who_touch_it(written):
    solution = written(STILL | {"stopping_cost": 0}, cells=1001, stopped=lambda x: abs(x - 0.5) < 4e-4)
    first, last = walk(solution, 0.05, 8000)
    assert ((first.points[last.ids] > 0.5) == (last.points > 0.5)).all()
    assert len(last.ids) / 8000 == pytest.approx(survivors(0.05, 0.5), abs=0.012)


def test_an_exit_takes_those_who_touch_it_between_two_steps(written):
    _, last = walk(written(STILL | {"boundary": {"exit": 0}}), 0.01, 40_000)
    assert len(last.ids) / 40_000 == pytest.approx(survivors(0.01, 0.5), abs=0.004)


def test_a_narrow_door_lets_out_the_flux_of_its_closed_form(written):
    sides = {"x": ["reflecting", {"exit": 0, "where": "abs(y - 0.5) < 0.005"}], "y": "reflecting"}
    _, last = walk(written(STILL | {"domain": SQUARE, "boundary": sides}), 0.2, 4000)
    # Before the far wall is felt, the flux is that into a half-plane: 2 pi nu / (log(64 nu t / w^2) - gamma).
    times = np.linspace(0.001, 0.199, 100)
    expected = 0.2 * np.mean(2 * np.pi * 0.1 / (np.log(64 * 0.1 * times / 0.01**2) - np.euler_gamma))
    assert 1 - len(last.ids) / 4000 == pytest.approx(expected, abs=3 * (expected / 4000) ** 0.5)


@pytest.mark.parametrize(
    ("drift", "shift"),
    [
        ("6 * t^2", 2.0),
        ("1000 * (abs(t - 0.437) < 0.001)", 2.0),
        ("1000 * exp(-((t - 0.437) / 0.001)^2)", np.sqrt(np.pi)),
        ("50 * (mod(t + 0.02, 0.05) < 0.002)", 2.0),
        ("300 * (5 - x)", 2.0),
    ],
)
def test_one_row_follows_a_drift_that_changes(written, drift, shift):
    first, last = walk(written(GAME | {"drift": f"q + {drift}"}, m=near_3), 1.0, 20)
    assert np.mean(last.points - first.points) == pytest.approx(shift, abs=0.02 if "x" in drift[3:] else 2e-3)


def test_a_stiff_drift_holds_the_crowd_at_its_own_spread(written):
    _, last = walk(written(GAME | {"drift": "q + 200 * (3 - x)", "viscosity": 2}, m=near_3), 0.05, 4000)
    assert last.points.var() == pytest.approx(2 / 200, rel=0.07)


def test_a_pulse_of_noise_spreads_the_crowd(written):
    first, last = walk(written(GAME | {"viscosity": "100 * (abs(t - 0.437) < 0.001)"}, m=near_3), 1.0, 4000)
    assert np.var(last.points - first.points) == pytest.approx(2 * 100 * 0.002, rel=0.07)


def test_a_narrow_barrier_of_drift_is_felt(written):
    """Across it the density jumps by exp(-2). From an even start, agents move as a skew Brownian motion."""
    barrier = STILL | {"drift": "q - 0.2 * exp(-((x - 0.5) / 0.005)^2) / (0.005 * sqrt(pi))"}
    first, last = walk(written(barrier), 0.02, 4000)
    moved = np.mean(last.points < 0.5) - np.mean(first.points < 0.5)
    assert moved == pytest.approx(np.tanh(1) * np.sqrt(4 * 0.1 * 0.02 / np.pi), abs=0.011)


def test_a_narrow_wave_that_sweeps_past_is_felt(written):
    wave = GAME | {"domain": {"x": [0, 10], "y": [0, 1]}}
    wave |= {"drift": {"x": "qx", "y": "qy + 100 * exp(-((x - 10 * t) / 0.01)^2)"}}
    first, last = walk(written(wave, cells=20, m=lambda t, x, y: (abs(x - 3) < 1) * (y < 0.5)), 0.5, 20)
    assert (last.points - first.points)[:, 1] == pytest.approx(0.1 * np.sqrt(np.pi), rel=0.01)


def test_a_pulse_switches_its_share(written):
    populations = {"a": {"switch": {"b": "500 * (abs(t - 0.437) < 0.001)"}}, "b": {}}
    _, last = walk(written(GAME | {"populations": populations}, m_b=0), 1.0, 4000)
    assert np.mean(last.populations == 0) == pytest.approx(np.exp(-1), abs=0.023)


def test_a_pulse_of_inflow_arrives_when_it_is_due(written):
    problem = GAME | {"inflow": "500 * (abs(t - 0.437) < 0.001) * (x < 1)", "drift": "q + 5"}
    first, last = walk(written(problem, m=lambda t, x: 0.1), 1.0, 4000)
    new = last.points[len(first.ids) :]
    assert len(first.ids) == pytest.approx(2000, abs=2) and len(new) == pytest.approx(2000, abs=140)
    assert new.mean() == pytest.approx(0.5 + 5 * (1 - 0.437), abs=0.02)


def test_a_game_may_start_empty(written):
    first, last = walk(written(GAME | {"inflow": 1}, m=0), 1.0)
    assert not len(first.ids) and len(last.ids) == pytest.approx(1000, abs=100)
