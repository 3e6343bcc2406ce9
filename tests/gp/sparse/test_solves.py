"""Whole runs in many axes, against Riccati's and Pontryagin's equations, and against sums of problems in one axis."""

from pathlib import Path

import numpy as np
import pytest
from builders import gppi, make_spec, solve_spec, solved, standard
from many_axes.study import run_seed
from problems import many
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal, solve_continuous_are

from gppi_cli import InputError, Result
from gppi_cli.gp.sparse.detours import better_detour
from gppi_cli.gp.sparse.estimate import estimate
from gppi_cli.gp.sparse.growth import first_basis
from gppi_cli.gp.sparse.start import Projected
from gppi_cli.gp.sparse.unseen import unseen_feature
from gppi_cli.report.folder import report_on
from gppi_cli.solver.plan import plan


def steady(count, width=1, **keys):
    problem = {"kind": "stationary_hjb", "domain": {"x": {"range": [-width, width], "count": count}}}
    return problem | {"boundary": "open", "viscosity": 0, "discount": 0.1, "cost": "sum(x^2) / 2"} | keys


def states(count, width=1):
    return np.random.default_rng(0).uniform(-width, width, (100, count))


@pytest.mark.parametrize("count", [5, pytest.param(20, marks=pytest.mark.long)])
@pytest.mark.parametrize("horizon", [None, 1])
def test_a_regulator_with_an_unstable_matrix_matches_riccati(count, horizon):
    a, x, eye = np.random.default_rng(1).normal(size=(count, count)) / count**0.5, states(count), np.eye(count)
    a += 0.5 * eye
    assert np.linalg.eigvals(a).real.max() > 0.5
    problem, drift = steady(count, drift="dot(A, x) + q"), a - 0.05 * eye
    stored = solved(problem | ({"kind": "hjb", "horizon": 1} if horizon else {}), parameters={"A": a.tolist()})
    p = solve_continuous_are(drift, eye, eye, eye)
    if horizon:

        def rate(_, flat):
            p = flat.reshape(count, count)
            return (drift.T @ p + p @ drift - p @ p + eye).ravel()

        p = solve_ivp(rate, (0, 0.9), 0 * eye.ravel(), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1].reshape(count, count)
    found = stored.evaluate(np.column_stack([np.full(100, 0.1)] * bool(horizon) + [x]))
    np.testing.assert_allclose(found["u"], np.sum(x @ p * x, axis=1) / 2, rtol=1e-8)
    np.testing.assert_allclose(found["q"], -x @ p, atol=1e-7)
    assert stored.summary["seconds"]["compile"] == 0 and stored.summary["audit"]["u"] < 3


def test_cart_pole_ends_in_the_sparse_basis_and_the_other_commands_read_its_result():
    spec = standard("cart_pole")
    assert plan(spec, spec.strategies)[0] == "strategy: gppi-as in a sparse basis"
    stored = solve_spec(spec)
    assert stored.path.name == "gppi-as.h5" and all(error < limit for _, error, limit in many.cart_pole(Result(stored)))
    slices, at_centre = stored.model.groups["slices"].arrays, dict.fromkeys(("place", "speed", "angle"), 0)
    along = Result(stored).evaluate(**at_centre, spin=slices["place"][3])
    np.testing.assert_allclose([slices["u"][3], slices["push"][3]], [along["u"], along["push"]], atol=1e-9)
    rows = np.loadtxt(gppi("simulate", stored.path, "--steps", 1, "--dt", 20).stdout.splitlines()[1:], delimiter=",")
    assert len(rows) == 200 and np.abs(rows[100:, 2:]).max() < 0.01 < np.abs(rows[:100, 2:]).mean()


@pytest.mark.long
def test_an_ergodic_problem_on_periodic_axes_has_the_ground_state_for_its_lambda():
    """By Hopf and Cole, each axis adds the least eigenvalue of -2 nu^2 d^2 + cos x."""
    problem = steady(5, np.pi, boundary="periodic", discount=0, viscosity=0.5, cost="sum(cos(x))")
    stored = solved(problem, solver={"accuracy": 1e-2})
    least = eigh_tridiagonal(np.arange(-20, 21) ** 2 / 2, np.full(40, 0.5), eigvals_only=True)[0]
    assert stored.summary["lambda"] == pytest.approx(5 * least, abs=1e-2)


@pytest.mark.long
def test_a_seeded_problem_with_bounded_controls_is_within_its_estimate_of_pontryagin():
    outcome = run_seed(11, states=4)
    assert "bounded" in outcome.label and outcome.status == "converged" and not outcome.is_wrong


@pytest.mark.long
def test_a_double_well_on_which_the_first_quadratic_runs_off_is_the_sum_of_its_axes():
    keys, x = {"viscosity": 0.5, "discount": 0.5, "cost": "sum((x^2 - 1)^2 + x/4)"}, states(5, 1.5)
    stored, one = solved(steady(5, 1.5, **keys), solver={"accuracy": 2e-2}), solved(steady(1, 1.5, **keys))
    truth = sum(one.evaluate(column[:, None])["u"] for column in x.T)
    assert np.abs(stored.evaluate(x)["u"] - truth).max() < 3 * stored.summary["error_estimate"] * np.ptp(truth)


@pytest.mark.long
def test_a_kink_ends_under_resolved_with_the_reason():
    problem = steady(5, np.pi, kind="hjb", horizon=1, boundary="periodic", cost=0, terminal_cost="2 * sum(cos(x))")
    assert "kink" in solved(problem, "under_resolved", solver={"max_basis": 400}).summary["message"]


@pytest.mark.long
def test_a_control_that_jumps_without_noise_gives_up_on_a_small_basis():
    problem = steady(5, controls={"a": {"range": [-1, 1], "count": 5}}, drift="a", control_cost=0)
    summary = solved(problem, "under_resolved").summary
    assert summary["basis_size"] <= 400 and "so rough a problem" in summary["message"]


def test_a_reward_beyond_the_box_is_not_passed_over():
    stored = solved(steady(5, cost="sum(x^2)/2 - 50*exp(-4*(x1 - 5)^2)"), "under_resolved", solver={"accuracy": 0.02})
    assert stored.summary["error_estimate"] < 0.02 and "beyond the box" in stored.summary["message"]


TWO_WELLS = "sum(x^2 * (x - 2)^2 / 4 - 0.1*x)"
FAR_PLACES = {
    "a well of the cost": {"cost": TWO_WELLS, "viscosity": 0.005},
    "a basin of the drift": {"cost": "-0.15 * sum(x)", "drift": "q - x * (x - 1.5) * (x - 3) / 3"},
    "in the long run": {"cost": TWO_WELLS, "discount": 0, "viscosity": 0.005},
}


@pytest.mark.long
@pytest.mark.parametrize("case", FAR_PLACES)
def test_a_better_place_beyond_a_ridge_is_not_passed_over(case):
    problem = steady(5, 0.5, discount=0.05) | FAR_PLACES[case]
    assert "who head for" in solved(problem, "under_resolved", solver={"accuracy": 0.02}).summary["message"]


@pytest.mark.parametrize(("depth", "is_better"), [(12, True), (0.1, False)])
@pytest.mark.parametrize("key", ["cost", "terminal_cost"])
def test_a_well_that_lies_off_the_axes_counts_if_it_repays_the_way(key, depth, is_better):
    """Near the box the formula is a regulator's, whose exact u knows nothing of the well."""
    problem = steady(5, 0.5, cost=0) | ({"kind": "hjb", "horizon": 4} if key == "terminal_cost" else {})
    problem[key], random = f"min(sum(x^2), sum((x - w)^2) - {depth})", np.random.default_rng(0)
    problem = make_spec(problem, parameters={"w": [3, -3, 2, -2, 3]}).problem
    projected = Projected(problem, first_basis(problem), states(5, 0.5))
    solution = (projected.marched(False) if problem.timed else projected.limit())[0]
    fault = better_detour(solution, estimate(solution, random).walk, 0.02, random)
    assert "x1 = 3, x2 = -3" in fault if is_better else fault is None


@pytest.mark.long
def test_countries_that_may_consume_without_bound_follow_the_closed_form_of_ramsey():
    """Where the aversion to risk is the share of capital, c = (discount + wear (1 - share)) k / share."""
    problem = steady(5, discount=0.05, cost=0, drift="k^0.3 - 0.05*k - c", control_cost="-sum(c^0.7) / 0.7")
    problem |= {"domain": {"k": {"range": [2, 6], "count": 5}}, "controls": {"c": {"range": [0, "inf"], "count": 5}}}
    k = 4 + states(5, 2)
    np.testing.assert_allclose(solved(problem).evaluate(k)["c3"], 0.085 / 0.3 * k[:, 2], rtol=2e-2)


def test_an_unstable_axis_that_no_control_reaches_has_an_infinite_value():
    with pytest.raises(InputError, match="the value is infinite"):
        solved(steady(5, drift={"x": "x + qx", "x5": "x5"}))


def test_memory_is_checked_before_it_is_taken(monkeypatch):
    spec = make_spec(steady(20))
    monkeypatch.setattr("gppi_cli.numerics.machine.memory", lambda: 1e9)
    assert "up to 0.9" in plan(spec, spec.strategies)[2]
    monkeypatch.setattr("gppi_cli.numerics.machine.memory", lambda: 3.05e8)
    with pytest.raises(InputError, match="231 functions and needs about .* GB of memory here"):
        plan(spec, spec.strategies)


def test_four_plain_axes_stay_on_the_grid_unless_u_is_likely_smooth_on_an_open_box():
    problem = steady(4) | {"domain": dict.fromkeys("abcd", [-1, 1]), "cost": "a^2"}
    changes = {}, {"control_bound": 1}, {"cost": "abs(a)"}, {"boundary": "periodic"}, {"boundary": "reflecting"}
    assert [make_spec(problem | keys).strategies[0] for keys in changes] == ["gppi-as", *["grid"] * 4]
    assert make_spec(steady(4, control_bound=1)).strategies == ("gppi-as",)


GUESSED = {"parameters": {"g": {"guess": 2, "range": [0, "inf"]}}}
WEIGHED = steady(5, discount=1, cost="g * sum(x^2)")


@pytest.mark.parametrize(
    ("problem", "sections", "words"),
    [
        (steady(5), {"solver": {"strategy": "grid"}}, "grid cannot solve a problem with more than 4 axes"),
        (steady(5), {"collocation": {"interior": 99}}, "has no use for collocation"),
        (WEIGHED, {"observations": {"u": {"count": 9, "box": {"x1": 0.1}}}}, "takes u or the policy at points"),
        (WEIGHED, {"observations": {"q": {"count": 9, "box": {"x1": 0.1}}}}, "is not for values of the policy"),
        (WEIGHED, {"observations": {"q": {"count": 9}, "qx2": {"count": 9}}}, "holds qx2"),
        (WEIGHED, {"observations": {"qx6": {"count": 9}}}, "qx6: unknown key"),
        (WEIGHED, {"observations": {"u": {"count": 9}}, "solver": {"strategy": "gppi"}}, "cannot estimate parameters"),
    ],
)
def test_what_it_cannot_use_is_refused_by_name(problem, sections, words):
    with pytest.raises(InputError, match=words):
        make_spec(problem, **sections, **(GUESSED | {"reference": {"g": 1}} if "observations" in sections else {}))


@pytest.mark.parametrize("entry", ["u", "q"])
def test_a_parameter_and_its_error_bar_come_from_a_table_of_u_or_of_the_policy(entry):
    """At g = 1, u = |x|^2 / 2 and q = -x. Both are in proportion to a gain whose slope in g is 2/3 of itself."""
    x = states(5)
    exact, names = (np.sum(x**2, axis=1, keepdims=True) / 2, ["u"]) if entry == "u" else (-x[:, :2], ["qx1", "qx2"])
    rows = np.column_stack([x, exact + np.random.default_rng(3).normal(0, 0.05, exact.shape)])
    np.savetxt("seen.csv", rows, delimiter=",", header=",".join([f"x{k}" for k in range(1, 6)] + names), comments="")
    stored = solved(WEIGHED, **GUESSED, observations={entry: {"file": "seen.csv", "noise": 0.05}})
    found = stored.summary["parameters"]["g"]
    assert found["std"] == pytest.approx(0.05 / np.linalg.norm(2 / 3 * exact), rel=0.15)
    assert abs(found["value"] - 1) < 3 * found["std"] and list(stored.observations) == names
    assert any("no column for qx3" in text for text in stored.summary["warnings"]) == (entry == "q")


@pytest.mark.long
def test_two_parameters_of_a_nonlinear_problem_come_from_drawn_values_of_its_controls():
    problem = steady(5, controls={"a": {"range": [-3, 3], "count": 5}}, drift="x - g*x^3 + a", cost="c * sum(x^2) / 2")
    sections = {"parameters": {"g": {"guess": 0.5}, "c": {"guess": 2}}, "reference": {"g": 1, "c": 1}}
    stored = solved(problem, **sections, observations={"a": {"count": 50, "noise": 0.02}})
    assert all(abs(one["value"] - 1) < 3 * one["std"] < 0.15 for one in stored.summary["parameters"].values())
    assert "joint_fit.png" in [path.name for path in report_on(stored.path, Path("figures"), "png", print)]


def test_a_well_under_a_minimum_that_no_site_meets_is_found():
    centre, x = [0.7, -0.6, 0.5, 0.7, -0.4, -0.7, 0.6, 0.3], states(8)
    spec = make_spec(steady(8, cost="min(sum(x^2), 200 * sum((x - c)^2) - 5)"), parameters={"c": centre})
    assert "too narrow for so many axes" in unseen_feature(spec.problem, x)
    assert unseen_feature(make_spec(steady(8, cost="min(sum(x^2), 50)")).problem, x) is None


def test_a_formula_that_ends_just_beyond_an_open_side_is_no_obstacle():
    domain = {"x": {"range": [0.05, 2], "count": 5}}
    problem = steady(5, domain=domain, drift="q + 0.3 * (sqrt(x) - 1)", cost="sum((x - 1)^2)")
    stored = solved(problem, solver={"accuracy": 2e-2})
    assert abs(stored.evaluate(np.ones((1, 5)))["u"][0]) < 0.1, "it may rest there for nothing"
