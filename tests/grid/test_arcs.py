"""The semi-Lagrangian scheme, on one grid at a time."""

import numpy as np
import pytest
from builders import make_spec

from gppi_cli.grid.arcs.solver import ArcGrid
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.methods import Method, method_of

BOX = {"x": [-1, 1], "y": [-1, 1]}
TIME = {"kind": "stationary_hjb", "domain": BOX, "boundary": "reflecting", "viscosity": 0, "control_cost": 0, "cost": 1}
LINE = TIME | {"domain": {"x": [-2, 2]}, "controls": {"a": [-1, 1]}, "drift": "a", "target": "abs(x) < 0.1"}
WALK = TIME | {"control_bound": 1, "target": "norm(x, y) < 0.3"}
POINTS = np.random.default_rng(0).uniform(-1, 1, (4000, 2))


def on_grid(problem, count):
    problem = make_spec(problem).problem
    assert method_of(problem) is Method.ARCS
    return ArcGrid(make_cells(problem, [count] * len(problem.space), 1)).solve(lambda *_: None, 1.0, 1e-5, 1)


def value(problem, count, points):
    solved = on_grid(problem, count)
    assert not solved.failure
    return solved.solution.at("u", np.reshape(points, (len(points), -1)))


def test_the_states_that_cannot_arrive_are_infinite_and_spoil_no_others():
    """Against x' = x + a, the way back from |x| < 1 takes log(0.9 / (1 - |x|))."""
    x = np.array([-1.5, -1.03, -0.9, 0.05, 0.5, 0.9, 1.03])
    u, truth = value(LINE | {"drift": "x + a"}, 512, x), np.log(0.9 / (1 - np.clip(np.abs(x), 0.1, 0.99)))
    assert np.array_equal(np.isposinf(u), np.abs(x) > 1) and np.allclose(u[2:6], truth[2:6], atol=1e-2)


def test_a_slow_stretch_is_not_taken_for_one_that_cannot_be_crossed():
    u = value(LINE | {"drift": "a * where(x > 1.5, 1e-3, 1)"}, 256, [1.0, 1.9])
    assert np.allclose(u, [0.9, 401.4], rtol=2e-2)


def test_where_idling_is_free_the_agent_must_still_arrive():
    assert np.allclose(value(LINE | {"cost": 0, "target": {"where": "x > 1", "cost": 3}}, 64, [-1.0, 0.5]), 3)


def test_gains_without_end_are_no_value():
    assert "no finite value" in on_grid(LINE | {"cost": "x"}, 64).failure


def test_a_heading_is_interpolated_across_its_seam():
    boat = TIME | {"controls": {"h": ["-pi", "pi"]}, "drift": ["cos(h)", "sin(h)"], "target": WALK["target"]}
    heading = on_grid(boat, 32).solution.controls(0, np.array([[0.8, 0.0], [0.6, 0.005]]))
    assert np.all(np.cos(heading) < -0.99)


def test_a_path_goes_round_a_thin_wall():
    wall = {"obstacle": "min(0.004 - abs(x - 0.5), 0.6 - abs(y))"}
    (u,) = value(WALK | wall, 64, [[0.8, 0.0]])
    assert u == pytest.approx(np.hypot(0.3, 0.6) + np.hypot(0.5, 0.6) - 0.3, abs=3e-2)


def test_a_constraint_is_not_a_wall_to_slide_along():
    """Going right costs height. A reflecting floor gives it for free; on a constrained one the agent must go slower."""
    keys = {"controls": {"a": [0, 1]}, "drift": ["1 + a", "1 - 2*a"], "target": "x > 0.5 or y > 0.5"}
    free, held = (
        value(TIME | keys | {"boundary": {"x": "reflecting", "y": [side, "reflecting"]}}, 48, [[-1, -0.999]])[0]
        for side in ("reflecting", "constrained")
    )
    assert free == pytest.approx(0.75, abs=3e-2) and held == pytest.approx(1.0, abs=3e-2)


def test_an_exit_competes_with_the_target_under_a_discount():
    x = np.array([0.5, 1.9])
    u = value(LINE | {"boundary": {"exit": 0.5}, "discount": 1}, 128, x)
    assert np.allclose(u, [1 - np.exp(-0.4), 1 - 0.5 * np.exp(-0.1)], atol=1e-3)


def test_an_opponent_at_half_the_speed_doubles_the_time():
    keys = {"opponent": {"h": ["-pi", "pi"]}, "drift": ["qx + cos(h) / 2", "qy + sin(h) / 2"]}
    assert np.abs(value(WALK | keys, 32, POINTS) - 2 * np.maximum(np.hypot(*POINTS.T) - 0.3, 0)).mean() < 2e-2


def test_an_opponent_who_may_stop_charges_the_worst_on_the_way():
    keys = {"cost": 0, "opponent_stopping_cost": "1 - 4*(x - 1)^2"}
    assert np.allclose(value(LINE | keys, 256, [-1.0, 0.75, 1.8]), [0, 0.75, 1], atol=2e-3)


@pytest.mark.parametrize("speed", [1e-5, 1e4])
def test_an_unbounded_control_needs_no_particular_unit(speed):
    """At the cost 1 + (a / speed)^2 it is best to go at that speed, for 2 / speed a unit of length."""
    keys = {"controls": {"a": ["-inf", "inf"]}, "control_cost": f"(a / {speed})^2"}
    assert value(LINE | keys, 128, [1.1]) * speed == pytest.approx(2, rel=1e-3)


ONE_WAY = LINE | {"domain": {"x": [0, 1]}, "target": "x < 0.1"}


@pytest.mark.parametrize(
    ("changes", "speed"),
    [
        ({"opponent": {"w": [-0.98, 0.98]}, "drift": "a + w"}, 0.02),
        ({"drift": "a + 0.9999"}, 1e-4),
        ({"controls": {"a": [-1000, 1]}, "drift": "-a"}, 1.0),
    ],
)
def test_an_agent_arrives_however_slow_its_way_is_beside_its_other_moves(changes, speed):
    assert np.allclose(value(ONE_WAY | changes, 256, [0.3, 0.9]), np.array([0.2, 0.8]) / speed, rtol=1e-3)


def test_a_strip_that_costs_more_than_giving_up_is_still_crossed():
    u = value(ONE_WAY | {"drift": "a * where(abs(x - 0.5) < 0.01, 1e-4, 1)"}, 1024, [0.3, 0.6])
    assert np.allclose(u, [0.2, 200.5], rtol=0.1)
