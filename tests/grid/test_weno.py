"""The scheme of high order, on one grid at a time."""

from dataclasses import replace

import numpy as np
import pytest
from builders import distance, make_spec, standard

from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.methods import Method, method_of
from gppi_cli.grid.weno.solver import WenoGrid
from gppi_cli.grid.weno.structure import Form, parts_of
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.terms import Transition

BOX = {"x": [-1, 1], "y": [-1, 1]}
PLANE = {"kind": "hjb", "domain": BOX, "boundary": "open", "horizon": 0.4, "viscosity": 0, "control_cost": 0}
LEVERS = {"controls": {"a": [-1, 1], "b": [-1, 1]}, "drift": ["a", "b"]}
PURSUIT = {"controls": {"a": [-1, 1]}, "opponent": {"w": [-1, 1]}, "drift": ["a + w / 2", 0]}


def swept(problem, count):
    """u(0) on the cells, and their coordinates."""
    problem = make_spec(problem).problem
    assert method_of(problem) is Method.WENO
    grid = WenoGrid(make_cells(problem, [count] * len(problem.space), 1))
    solved = grid.solve(lambda *_: None, 1.0, 0.0, 1)
    assert not solved.failure
    return solved.solution.fields["u"][0], *np.moveaxis(grid.cells.points, -1, 0)


def test_the_structure_is_read_from_the_formulas():
    def parts(problem):
        return [(part.axes, part.controls, part.form) for part in parts_of(problem.populations[0])]

    assert parts(standard("car").problem) == [((0, 1), (), Form.CORNERS), ((2,), (0,), Form.CORNERS)]
    assert parts(standard("air3d").problem)[1:] == [((0, 1, 2), (0, 1), Form.CORNERS)]
    apart, joined = (make_spec(PLANE | LEVERS | {"control_cost": cost}) for cost in ("a^2 + b^4", "(a + b)^2"))
    assert parts(apart.problem)[1:] == [((0,), (0,), Form.LEVER), ((1,), (1,), Form.LEVER)]
    assert parts(joined.problem)[1:] == [((0, 1), (0, 1), Form.SEARCH)]


def test_a_smooth_value_converges_at_high_order_with_small_noise_and_a_discount():
    wave = PLANE | {"boundary": "periodic", "drift": [1, -0.5], "terminal_cost": "sin(pi*(x + y))"}
    errors = []
    for count in (24, 48):
        u, x, y = swept(wave | {"viscosity": 1e-4, "discount": 0.5, "cost": 1e6}, count)
        truth = np.exp(-0.4 * (0.5 + 2e-4 * np.pi**2)) * np.sin(np.pi * (x + y + 0.2)) - 2e6 * np.expm1(-0.2)
        errors.append(np.abs(u - truth).max())
    assert errors[1] < errors[0] / 10 and errors[1] < 2e-5


def _huber(x, time):
    """The least over y of |y| + (x - y)^2 / (2 time)."""
    return np.where(np.abs(x) < time, x**2 / (2 * time), np.abs(x) - time / 2)


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        (LEVERS | {"terminal_cost": "abs(x) - abs(y)"}, lambda x, y: np.maximum(abs(x) - 0.4, 0) - abs(y) - 0.4),
        ({"control_cost": None, "terminal_cost": "abs(x) - abs(y)"}, lambda x, y: _huber(x, 0.4) - abs(y) - 0.2),
        ({"control_bound": 1, "terminal_cost": "norm(x, y)"}, lambda x, y: np.maximum(np.hypot(x, y) - 0.4, 0)),
        (PURSUIT | {"terminal_cost": "abs(x)"}, lambda x, y: np.maximum(abs(x) - 0.2, 0)),
        (
            {"control_cost": None, "hamiltonian": "abs(px) - abs(py)", "terminal_cost": "abs(x) + abs(y)"},
            lambda x, y: np.maximum(abs(x) - 0.4, 0) + abs(y) + 0.4,
        ),
        (LEVERS | {"boundary": "reflecting", "terminal_cost": "x"}, lambda x, y: np.maximum(x - 0.4, -1)),
    ],
    ids=["corners", "lever", "ball", "opponent", "not convex", "wall"],
)
def test_each_form_keeps_the_viscosity_solution_at_kinks(keys, truth):
    u, x, y = swept({key: value for key, value in (PLANE | keys).items() if value is not None}, 64)
    assert np.abs(u - truth(x, y)).mean() < 6e-3


def test_the_opponent_stops_at_the_worst_moment_before_the_agent_can():
    """On the way to x < -0.5, which pays x + 0.5, the opponent can charge for the nearness of x = 0."""
    keys = {"drift": [-1, 0], "stopping_cost": "x + 0.5", "opponent_stopping_cost": "0.2 - 2*abs(x)", "horizon": 1}
    u, x, _ = swept(PLANE | keys | {"terminal_cost": "x + 0.5"}, 96)
    path = x[..., None] - np.linspace(0, 1, 2001)
    truth = np.maximum(path + 0.5, np.maximum.accumulate(0.2 - 2 * np.abs(path), axis=-1)).min(axis=-1)
    assert np.abs(u - truth).mean() < 1.5e-2


def test_single_precision_is_not_used_beside_a_large_constant():
    car = standard("car").document.data["problem"]
    plain, raised = (swept(car | {"terminal_cost": f"norm(x, y) + {constant}"}, 12)[0] for constant in (0, 1e6))
    assert (plain.dtype, raised.dtype) == (np.float32, np.float64) and distance(plain, raised - 1e6) < 1e-5


def test_four_axes_carry_a_linear_value_exactly():
    domain = BOX | {"z": [-1, 1], "s": [-1, 1]}
    keys = {"domain": domain, "controls": {"a": [-1, 1]}, "drift": ["y", 0, "s", "a"], "terminal_cost": "x + z + s"}
    u, x, y, z, s = swept(PLANE | keys, 8)
    assert np.abs(u - (x + 0.4 * y + z + 1.4 * s - 0.48)).max() < 1e-5


@pytest.mark.long
def test_a_game_whose_value_blows_up_fails_by_name():
    keys = {"controls": {"a": [-1, 1]}, "opponent": {"w": ["-inf", "inf"]}, "drift": ["w", "a"], "horizon": 2}
    problem = make_spec(PLANE | keys | {"control_cost": "-w^2", "terminal_cost": "1e4 * x^8"}).problem
    assert "no time step" in WenoGrid(make_cells(problem, [8, 8], 1)).solve(lambda *_: None, 1.0, 0.0, 1).failure


def test_a_term_that_it_does_not_know_is_left_to_the_chain():
    problem = make_spec(PLANE | LEVERS).problem
    (one,) = problem.populations
    dying = replace(one, terms=(*one.terms, Transition((Formula("1", 1.0),))))
    assert method_of(replace(problem, populations=(dying,))) is Method.CHAIN
