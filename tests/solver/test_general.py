"""The general model on the GP engine, against closed forms."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
from builders import HJB, STATIONARY, TIMED, error, gppi, make_spec, solve_spec, solved, standard
from manufactured import CASES

STRATEGIES = ["gppi", "gppi-as", "joint"]
RICCATI = (5**0.5 - 1) / 2


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("case", CASES)
def test_manufactured_cases_are_met_to_1e_5(case, strategy):
    problem, forms = CASES[case]
    stored = solved(problem, reference=forms, solver={"strategy": strategy, "relaxation": 0.4})
    assert max(error(stored, field) for field in forms) < 1e-5


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_discounted_regulator_is_exact_up_to_its_edges(strategy):
    arrays = solve_spec(standard("discounted_lq"), strategy).root.arrays
    x = arrays["x"]
    np.testing.assert_allclose([arrays["u"], arrays["q"]], [RICCATI * (x**2 + 1) / 2, -RICCATI * x], atol=1e-6)
    assert (x[0], x[-1]) == (-3, 3) and "lambda" not in arrays


def test_an_ergodic_regulator_has_its_lambda():
    stored = solve_spec(standard("discounted_lq", {"problem.discount": None}))
    assert stored.summary["lambda"] == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_mertons_portfolio(strategy):
    arrays = solve_spec(standard("merton"), strategy).root.arrays
    np.testing.assert_allclose(arrays["u"], np.exp(-arrays["x"] - 0.045625 * (1 - arrays["t"][:, None])), rtol=1e-4)
    np.testing.assert_allclose(arrays["share"], 0.625, atol=1e-3)


def test_a_linear_quadratic_game_has_its_mean_and_cost():
    stored = solve_spec(standard("lq_game"))
    x, m = stored.root.arrays["x"], stored.root.arrays["m"]
    assert np.trapezoid(x * m[-1], x) == pytest.approx(0.7176954, abs=1e-4)
    assert stored.summary["average_cost"] == pytest.approx(3.5146179, abs=1e-4) and not stored.summary["warnings"]


def test_an_open_box_shows_part_of_the_answer_on_the_whole_line():
    problem = {
        "kind": "stationary_hjb",
        "discount": 1,
        "viscosity": 0.5,
        "cost": "cos(2*x)",
        "domain": {"x": [0, "pi"]},
    }
    whole, part = solved(problem), solved(problem | {"domain": {"x": [0.3, 2]}, "boundary": "open"})
    expected = whole.evaluate(part.root.arrays["x"][:, None])["u"]
    np.testing.assert_allclose(part.root.arrays["u"], expected, atol=1e-5)


def test_mass_goes_on_beyond_an_open_side_and_the_run_says_so():
    problem = TIMED | {"domain": {"x": [-1.5, 1.5]}, "boundary": "open", "viscosity": 0.25, "coupling": 0, "cost": 0}
    problem |= {"initial_density": "exp(-x^2)", "normalize_density": True}
    stored = solved(problem, reference={"m": "exp(-x^2 / (1 + t)) / sqrt(pi * (1 + t))"})
    assert error(stored, "m") < 1e-4 and "much mass reaches the open end" in stored.summary["warnings"][0]


@pytest.mark.parametrize("sections", [{}, {"collocation": {"interior": 60}}], ids=["automatic", "chosen points"])
def test_the_mean_of_a_control_is_that_of_the_agents(sections):
    """Each pays (q - mean(q) / 2 - 1)^2 / 2, so that all run at q = 2."""
    stored = solved(STATIONARY | {"control_cost": "(q - mean(q)/2 - 1)^2 / 2", "cost": 0}, **sections)
    np.testing.assert_allclose(stored.root.arrays["q"], 2, atol=1e-6)


@pytest.mark.parametrize(
    ("case", "expected"),
    [("viscosity of x", 0.06), ("exits in time", 0.0), ("exit and inflow", None)],
)
def test_the_average_cost_is_over_the_agents_that_enter(case, expected):
    spec, x = make_spec(CASES[case][0]), (np.arange(4000) + 0.5) / 4000
    if expected is None:
        expected = np.average(x**2 / 2, weights=spec.problem.populations[0].inflow({"x": x}))
    assert solve_spec(spec).summary["average_cost"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("strategy", "observed"), [("joint", "m"), ("gppi-as", "mu"), ("gppi", "mu")])
def test_the_cost_of_a_discounted_game_is_recovered(strategy, observed):
    problem, forms = CASES["viscosity of x"]
    observations = {name: {"count": 200, "noise": 1e-5} for name in observed}
    stored = solved(
        problem | {"cost": "unknown"},
        reference=forms | {"cost": problem["cost"]},
        observations=observations,
        solver={"strategy": strategy, "relaxation": 0.7},
    )
    assert error(stored, "V") < 1e-2 and error(stored, "u") < 1e-2
    assert (stored.summary["normalisation"] is None) == ("u" in observed)


@pytest.mark.parametrize(
    ("case", "observed"),
    [("consumption", "u"), ("exit and inflow", "m"), pytest.param("exits in time", "u", marks=pytest.mark.long)],
)
def test_the_cost_is_recovered_with_its_level_where_agents_leave(case, observed):
    problem, forms = CASES[case]
    stored = solved(
        problem | {"cost": "unknown(x, t)" if "horizon" in problem else "unknown"},
        reference=forms | {"cost": problem["cost"]},
        observations={observed: {"count": 200, "noise": 1e-5}},
    )
    assert error(stored, "V") < 0.03 and stored.summary["normalisation"] is None


def test_results_go_by_the_users_names():
    problem = HJB | {"domain": {"wealth": [0, 1], "mood": [0, 2]}, "horizon": 0.1, "cost": "sin(2*pi*wealth) / 9"}
    stored = solved(problem | {"controls": {"effort": [-9, 9]}, "drift": {"mood": 0, "wealth": "effort"}})
    with xarray.open_dataset(stored.path) as data:
        assert data.effort.dims == data.u.dims == ("t", "wealth", "mood") and "q" not in data
    Path("points.csv").write_text("Mood,t,wealth\n1,0,0\n")
    (row,) = csv.DictReader(gppi("eval", stored.path, "--at", "points.csv").stdout.splitlines())
    assert list(row) == ["t", "wealth", "mood", "u", "V", "effort"]
    assert float(row["effort"]) == pytest.approx(stored.root.arrays["effort"][0, 0, 0]) and float(row["effort"]) < 0
