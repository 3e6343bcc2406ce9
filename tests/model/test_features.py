import numpy as np
import pytest
from builders import HJB, SQUARE, STATIONARY, TIMED, make_spec

from gppi_cli.engine.margins import needed_share
from gppi_cli.grid.crowd import Convolution
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.model.features.search import features_of
from gppi_cli.model.margins import widened_space

SPIKE = "exp(-((x - 0.4137) / 1e-4)^2)"
WIDTH = 2e-4 * np.sqrt(np.log(2))
OPEN = {"kind": "stationary_hjb", "domain": {"x": [-1, 1]}, "boundary": "open", "discount": 1, "viscosity": 0.1}


def features(problem):
    return features_of(make_spec(problem).problem)


@pytest.mark.parametrize(
    "change",
    [
        {"cost": f"1e6 * x + 1e3 * sin(9*x) + {SPIKE}"},
        {"cost": f"(1 + x^2) * (1000 - {SPIKE})"},
        {"drift": f"q * (1 + {SPIKE})"},
        {"viscosity": f"0.1 - 0.09 * {SPIKE}"},
        {"control_cost": f"q^2 * (1 + {SPIKE})"},
        {"coupling": f"exp(m * {SPIKE})"},
        {"coupling": f"mean({SPIKE})"},
        {"terminal_cost": f"-{SPIKE}"},
        {"initial_density": f"1 + {SPIKE}", "normalize_density": True},
        {"inflow": SPIKE},
    ],
    ids=lambda change: "{}: {}".format(*next(iter(change.items()))).replace(SPIKE, "spike"),
)
def test_a_spike_is_found_in_any_key_and_beside_any_term(change):
    ((place, width),) = features(TIMED | change).along("x").peaks
    assert place == pytest.approx(0.4137, abs=WIDTH) and 0.3 < width / WIDTH < 2


def test_the_ends_of_a_strip_and_of_a_pulse_are_exact():
    found = features(HJB | {"cost": "(abs(t - 0.43) < 1e-7) + (x > 0.3) - (x > 0.300001)"})
    np.testing.assert_allclose(found.along("t").jumps, [0.43 - 1e-7, 0.43 + 1e-7], atol=1e-13)
    np.testing.assert_allclose(found.along("x").jumps, [0.3, 0.300001], atol=1e-13)


def test_two_strips_of_one_term_that_are_close_are_both_found():
    jumps = features(HJB | {"cost": "abs(abs(x - 0.305) - 0.003) < 1e-5"}).along("x").jumps
    np.testing.assert_allclose(jumps, [0.30199, 0.30201, 0.30799, 0.30801], atol=1e-12)


def test_a_steep_front_is_as_wide_as_its_rise():
    ((place, width),) = features(HJB | {"cost": "1 / (1 + exp(-(x - 0.5) / 1e-5))"}).along("x").peaks
    assert place == pytest.approx(0.5, abs=1e-4) and 1e-5 < width < 2e-4


@pytest.mark.parametrize(
    "cost",
    [
        "sin(6*pi*x) + exp(20*x)",
        "abs(x - 0.41) + sqrt(abs(x - 0.7))",
        "x * log(x + 1e-300) * (x > 2)",
        f"where(x > 0.6, {SPIKE}, 0)",
        "where(x > 0.3, x - 0.3, 0)",
    ],
)
def test_smooth_kinked_and_masked_formulas_have_no_feature(cost):
    assert not features(HJB | {"cost": cost}).found


@pytest.mark.parametrize(
    ("change", "is_missed"),
    [
        ({"cost": "exp(-norm(x - 0.31, y - 0.57)^2 / 1e-8)"}, False),
        ({"obstacle": "1e-4 - abs(x - 0.31)"}, False),
        ({"obstacle": "(abs(x - 0.5) < 0.2) * (abs(y - 0.31) > 0.002)"}, False),
        ({"cost": "abs(norm(x - 0.5, y - 0.5) - 0.3) < 1e-4"}, True),
        ({"cost": "abs(x - 0.2 - t / 2) < 1e-4"}, True),
        ({"cost": "(x + y > 0.7) - (x + y > 0.7002)"}, True),
        ({"cost": "abs(x - 0.31) < 1e-4", "control_cost": "qx^2 + qy^2 + (qx - qy) * (abs(y - 0.5) < 1e-4)"}, False),
    ],
    ids=["spike", "thin wall", "narrow gap", "ring", "moving strip", "two fronts", "strips"],
)
def test_cells_gather_at_a_feature_or_else_it_is_known_to_be_missed(change, is_missed):
    problem = make_spec(HJB | {"domain": SQUARE} | change).problem
    cells, found = make_cells(problem, [64, 64], 3), features_of(problem)
    assert found.missed([np.linspace(0, 1, 65)] * 3)
    assert bool(found.missed([cells.times, *cells.edges])) == is_missed


def test_a_feature_that_follows_the_crowd_needs_fine_cells_everywhere():
    found = features(STATIONARY | {"boundary": "reflecting", "coupling": "exp(-((x - mean(x)) / 1e-3)^2)"})
    assert not found.along("x").peaks
    assert found.missed([np.linspace(0, 1, 200)]) and not found.missed([np.linspace(0, 1, 2000)])


def test_a_narrow_start_and_a_narrow_kernel_are_weighed_exactly():
    bump = "exp(-norm(x - {}, y - {})^2 / 1e-8) / (1e-8 * pi)"
    change = {"initial_density": bump.format(0.31, 0.57), "coupling": f"convolve(m, {bump.format(0, 0)})"}
    problem = make_spec(TIMED | {"domain": SQUARE} | change).problem
    assert problem.mass == pytest.approx(1, rel=1e-6)
    cells = make_cells(make_spec(TIMED | {"domain": SQUARE}).problem, [32, 32], 1)
    np.testing.assert_allclose(Convolution(cells, problem.crowd[0].kernel)(np.ones((32, 32))), 1, rtol=1e-2)


@pytest.mark.parametrize(
    ("cost", "place"),
    [
        ("x^2 - 100 * exp(-(x - 7)^2 / 1e-4)", 7),
        ("-max(x - 20, 0)", 20),
        ("-log(1 + exp(5 * (-9 - x)))", -9),
        ("x^2 - 1e-4 * x^4", 100),
        ("-(x > 200)", 200),
        ("x^2 * (1 - x / 100)^2 / 2 - x / 100", 100),
        ("x^2 + tanh(x - 12)", 12),
        ("x^2 * (x - 9)^2 - x", 9),
        ("x^4 + abs(x) + cosh(x) + exp(-9 * x^2)", None),
    ],
)
def test_the_margin_must_hold_what_lies_far_beyond_it(cost, place):
    problem = make_spec(OPEN | {"cost": cost}).problem
    (axis,) = widened_space(problem, needed_share(problem))
    assert abs(place) < axis.high < 8 * abs(place) if place else axis.high < 1.5


def test_the_natural_end_of_an_axis_is_no_far_feature():
    problem = OPEN | {"domain": {"x": [50, 150]}, "viscosity": "0.02 * x^2", "drift": "q + x / 20", "cost": "log(x)"}
    assert needed_share(make_spec(problem).problem) < 1
