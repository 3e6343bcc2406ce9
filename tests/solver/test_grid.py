"""Whole runs of the grid engine, and the choice between the engines."""

from pathlib import Path

import numpy as np
import pytest
from builders import HJB, LINE, SQUARE, STATIONARY, TIMED, config, error, make_spec, solve_spec, solved, standard
from manufactured import CASES
from problems import answers
from trust import cases, manufactured, measures, solving, study, units

import gppi_cli
from gppi_cli.errors import InputError
from gppi_cli.grid.refinement import rules

GRID = {"strategy": "grid", "accuracy": 1e-3}
STEADY = {"kind": "stationary_hjb", "domain": LINE, "discount": 1, "viscosity": 0}


@pytest.mark.parametrize("case", CASES)
def test_manufactured_cases_are_met_within_the_estimate(case):
    problem, forms = CASES[case]
    stored = solved(problem, reference=forms, solver=GRID)
    assert max(error(stored, field) for field in forms) < 3 * stored.summary["error_estimate"] < 3e-3


@pytest.mark.parametrize("name", ["exit_time", "growth", "default", "shock"])
def test_standard_problems_meet_their_answers_on_the_grid(name):
    stored = solve_spec(standard(name))
    assert stored.path.name == "grid.h5" and "because it has" in stored.summary["engine_choice"]
    for what, miss, limit in answers.CASES[name][2](gppi_cli.open_result(stored.path)):
        assert miss <= limit, what


@pytest.mark.parametrize("seed", [1, 2, 7, 17, 23])
def test_the_estimate_is_honest_on_random_problems(seed, tmp_path):
    random = cases.Random(seed)
    case = manufactured.FAMILIES[seed % len(manufactured.FAMILIES)](random)
    answer = solving.Solver(seed, tmp_path)("random", case.problem, units.Units.plain(case.problem), "grid").answer
    found = measures.errors(case, answer, case.truth, random)
    assert max(found["u"], found.get("m", 0)) <= study.SLACK * answer.estimate


@pytest.mark.parametrize(("name", "accuracy"), [("mfg1d_forward", 1e-4), ("flocking", 1e-2), ("hjb_forward", 1e-3)])
def test_the_engines_agree_within_their_estimates(name, accuracy):
    smooth, grid = solve_spec(config(name), "gppi-as"), solve_spec(config(name, {"solver.accuracy": accuracy}), "grid")
    points = np.array([axis.low for axis in grid.axes]) + np.random.default_rng(0).random((999, len(grid.axes)))
    allowed = smooth.summary["error_estimate"] + 1.5 * grid.summary["error_estimate"]
    ours, theirs = grid.evaluate(points)["u"], smooth.evaluate(points)["u"]
    assert np.linalg.norm(ours - theirs) < allowed * np.linalg.norm(theirs)


def test_each_engine_is_the_others_reference_where_the_spectral_solver_is_none():
    problem = STATIONARY | {"discount": 1}
    smooth, grid = solved(problem, reference=True), solved(problem, reference=True, solver=GRID)
    assert [run.summary["reference_solver"] for run in (smooth, grid)] == ["grid", "gppi-as"]
    assert error(smooth, "m") < 1e-5 and error(grid, "m") < 1e-3
    assert solved(STATIONARY, reference=True).summary["reference_solver"] == "spectral"
    assert "no independent solver" in solved(STEADY | {"cost": "sin(2*pi*x)"}, reference=True).summary["warnings"][0]


def test_synthetic_data_of_a_discounted_game_come_from_the_grid():
    sections = {"reference": {"cost": "sin(2*pi*x)"}, "observations": {"m": {"count": 100, "noise": 1e-3}}}
    assert error(solved(STATIONARY | {"discount": 1, "cost": "unknown"}, **sections), "V") < 0.03


def test_obstacles_are_blank_and_the_outflow_matches_the_inflow():
    problem = STATIONARY | {"domain": SQUARE, "cost": 1, "coupling": 0, "inflow": "2 * (x < 0.25)", "viscosity": 0.2}
    problem |= {"boundary": {"x": ["reflecting", {"exit": 0, "where": "y < 0.5"}], "y": "reflecting"}}
    stored = solved(problem | {"obstacle": "0.15 - norm(x - 0.6, y - 0.5)"}, solver={"accuracy": 1e-2})
    arrays, (inside, outside) = stored.root.arrays, stored.evaluate(np.array([[0.6, 0.5], [0.6, 0.66]]))["m"]
    blocked = np.hypot(arrays["x"][:, None] - 0.6, arrays["y"] - 0.5) < 0.15
    assert (
        all(np.array_equal(np.isnan(arrays[name]), blocked) for name in "umV") and np.isnan(arrays["q"][blocked]).all()
    )
    assert np.isnan(inside) and outside > 0 and arrays["outflow"] == pytest.approx(0.5, rel=1e-3)


def test_mass_gathers_on_a_constraint_and_the_output_keeps_it():
    problem = {"kind": "time_dependent_mfg", "domain": LINE, "boundary": "constrained", "horizon": 0.4, "viscosity": 0}
    stored = solved(
        problem | {"controls": {"a": [-1, 1]}, "drift": "a", "control_cost": 0, "cost": "x"}, solver={"accuracy": 1e-2}
    )
    assert stored.summary["mass_on_limits"]["x"]["low"] == pytest.approx(0.4, abs=5e-3)
    np.testing.assert_allclose(np.trapezoid(stored.root.arrays["m"], stored.root.arrays["x"]), 1, atol=1e-9)


def test_several_controls_keep_to_a_constraint_at_the_least_cost():
    """At the limit the agent consumes what it earns, and 1/c + work^2/2 is least at c = work = 1."""
    problem = STEADY | {"boundary": "constrained", "controls": {"c": [0, "inf"], "work": [0, 5]}}
    stored = solved(problem | {"drift": "work - c", "control_cost": "1/c + work^2/2"}, solver={"accuracy": 1e-3})
    assert [stored.root.arrays[name][0] for name in ("u", "c", "work")] == pytest.approx([1.5, 1, 1], abs=5e-3)


def test_a_feature_finer_than_any_affordable_grid_is_reported(monkeypatch):
    monkeypatch.setattr(rules, "_NEEDED_WORK", 0.3)
    ring = "-exp(-(norm(x - 0.313, y - 0.571) - 0.2)^2 / 1e-7)"
    stored = solved(STEADY | {"domain": SQUARE, "cost": ring}, "under_resolved")
    assert "problem.cost near x = " in stored.summary["message"]


def test_an_accuracy_that_is_out_of_reach_is_marked(monkeypatch):
    monkeypatch.setattr(rules, "_REQUESTED_WORK", 0.01)
    stored = solved(STEADY | {"cost": "abs(x - 0.5)"}, "under_resolved", solver={"accuracy": 1e-9})
    assert "above 1e-09" in stored.summary["message"]


def test_wells_that_exchange_no_agents_are_marked():
    problem = STATIONARY | {"viscosity": 0, "coupling": 0, "cost": "cos(4*pi*x)", "discount": 1}
    assert "exchange no agents" in solved(problem, "under_resolved").summary["message"]


def test_a_failed_solve_names_the_formula_at_fault():
    problem = STATIONARY | {"coupling": "sqrt(1.1 - m)", "cost": "9*sin(2*pi*x)", "viscosity": 0.05}
    message = solved(problem, "not_converged", solver={"strategy": "grid"}).summary["message"]
    assert "problem.coupling 'sqrt(1.1 - m)' is not finite at m = 2" in message and "viscosity" not in message


@pytest.mark.parametrize(
    "change",
    [
        {"viscosity": 0},
        {"viscosity": "sin(pi*x)^2"},
        {"boundary": "constrained"},
        {"obstacle": "0.1 - abs(x - 0.5)"},
        {"stopping_cost": 1},
        {"boundary": {"exit": 0, "where": "x > 0.5"}},
    ],
    ids=str,
)
def test_a_named_strategy_is_never_swapped(change):
    assert make_spec(HJB | change).strategies == ("grid",)
    with pytest.raises(InputError, match="joint cannot solve a problem with .*use strategy: grid"):
        make_spec(HJB | change, solver={"strategy": "joint"})


def test_the_grid_takes_over_once_the_first_levels_show_that_the_gp_will_fail(monkeypatch):
    monkeypatch.setattr(rules, "_OPTIONAL_WORK", ((1e-2, 0.0),))
    stored = solve_spec(standard("congestion_step"))
    assert stored.path.name == "grid.h5" and "ripples" in stored.summary["engine_choice"]
    assert [path.name for path in Path("results/congestion_step").iterdir()] == ["grid.h5"]


def test_the_grid_takes_over_when_the_gp_has_failed(monkeypatch):
    monkeypatch.setattr("gppi_cli.gp.refinement.stage.FORWARD_LIMIT", 0.0)
    assert "ended under_resolved" in solved(TIMED, solver={"accuracy": 1e-2}).summary["engine_choice"]
    assert solved(TIMED, "under_resolved", solver={"max_basis": 900}).path.name == "gppi-as.h5"


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_the_estimate_follows_the_order_that_three_grids_show(order):
    scales = np.array([1, 2, 3])
    errors = 0.1 * scales ** -float(order)
    assert rules.estimate(scales, list(-np.diff(errors))) == pytest.approx(1.25 * errors[-1], rel=1e-6)


def test_two_grids_that_agree_by_luck_are_not_believed():
    assert rules.estimate([1, 2, 4], [1e-1, 1e-9]) > 5e-3


INVESTOR = {"kind": "stationary_hjb", "domain": {"w": [0.5, 2]}, "boundary": "open", "discount": 0.05}
INVESTOR |= {"controls": {"c": [0, "inf"], "share": [0, 2]}, "viscosity": "(0.2*share*w)^2 / 2"}
INVESTOR |= {"drift": "(0.03 + 0.05*share)*w - c", "control_cost": "-log(c)"}


@pytest.mark.long
def test_an_open_end_gives_a_saver_no_free_lunch():
    stored = solved(INVESTOR, reference={"u": "-20*log(0.05*w) - 4.5"}, solver={"strategy": "grid"})
    assert error(stored, "u") < 3 * stored.summary["error_estimate"]
    np.testing.assert_allclose(stored.root.arrays["share"], 1.25, atol=0.03)


def test_a_wall_that_gives_one_is_pointed_out():
    message = solved(INVESTOR | {"boundary": "reflecting"}, "not_converged", solver=GRID).summary["message"]
    assert "control c has no finite optimum" in message and "boundary: constrained" in message


def test_a_game_whose_control_jumps():
    """Agents run toward the middle at full speed, so that m falls by exp(-1 / nu) with the distance."""
    problem = STATIONARY | {"boundary": "reflecting", "controls": {"a": [-1, 1]}, "drift": "a", "control_cost": 0}
    problem |= {"coupling": "m / 10", "cost": "5 * abs(x - 0.5)"}
    stored = solved(problem, reference={"m": "exp(-abs(x - 0.5) / 0.3) / (0.6 * (1 - exp(-5/3)))"}, solver=GRID)
    assert error(stored, "m") < 3e-3
