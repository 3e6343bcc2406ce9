"""Problems on which a solver can agree with itself and be wrong. Each truth is a closed form or a quadrature."""

from pathlib import Path

import numpy as np
import pytest
from builders import HJB, LINE, distance, error, make_spec, solve_spec, solved
from scipy.integrate import solve_bvp
from scipy.special import logsumexp

from gppi_cli.errors import InputError

QUICK = {"accuracy": 3e-3}
OPEN = {"kind": "stationary_hjb", "domain": {"x": [-1, 1]}, "boundary": "open", "viscosity": 0.1}
SAVERS = {"kind": "stationary_mfg", "domain": {"a": [-0.15, 5]}, "boundary": "constrained", "discount": 0.05}
SAVERS |= {"viscosity": 0, "controls": {"c": [0, "inf"]}, "drift": "income + r * a - c", "control_cost": "1 / c"}
SAVERS["populations"] = {
    "poor": {"parameters": {"income": 0.1}, "switch": {"rich": 1.2}},
    "rich": {"parameters": {"income": 0.2}, "switch": {"poor": 0.6}},
}
X = np.linspace(0.003, 0.997, 60)


def within_estimate(stored, values, truth):
    return distance(values, truth) <= 3 * stored.summary["error_estimate"] + 1e-6


def hopf_cole(x, final, nu=0.1, nodes=None):
    """u at the start, with a horizon of 1, on the whole line."""
    y = np.linspace(-8, 8, 40001) if nodes is None else nodes
    weights = np.log(np.gradient(y) / np.sqrt(4 * np.pi * nu))
    return -2 * nu * logsumexp(weights - (x[:, None] - y) ** 2 / (4 * nu) - final(y) / (2 * nu), axis=1)


def at_start(stored, x, field="u"):
    return stored.evaluate(np.column_stack([0 * x, x]))[field]


@pytest.mark.parametrize("growth", [0.2, 2.0])
@pytest.mark.parametrize("sections", [{}, {"solver": {"initial": {"u": "-x^2"}}}], ids=["", "from a bad guess"])
def test_a_regulator_takes_the_stabilising_root(growth, sections):
    stored = solved(OPEN | {"discount": 0.1, "drift": f"{growth} * x + q", "cost": "x^2 / 2"}, **sections)
    gain = (2 * growth - 0.1 + np.sqrt((2 * growth - 0.1) ** 2 + 4)) / 2
    assert stored.summary["strategy"] == "gppi-as"
    np.testing.assert_allclose(stored.evaluate(X[:, None])["u"], gain * X**2 / 2 + gain, rtol=1e-8)


def test_an_instability_that_costs_nothing_is_left_alone():
    problem = OPEN | {"domain": {"x": [-1, 1], "y": [-1, 1]}, "discount": 0.1, "drift": ["x + qx", "qy"], "cost": "y^2"}
    assert np.abs(solved(problem).root.arrays["q"][..., 0]).max() < 1e-8


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_an_infinite_value_is_named(strategy):
    with pytest.raises(InputError, match="the value is infinite"):
        solve_spec(make_spec(OPEN | {"discount": 0.5, "drift": "x + 0 * q", "cost": "x^2"}), strategy)


def test_a_small_cost_that_grows_is_infinite_beside_a_large_one_that_settles():
    problem = OPEN | {"domain": {"x": [-1, 1], "y": [-1, 1]}, "discount": 0.1, "cost": "x^2 + 1e-5 * y^2"}
    with pytest.raises(InputError, match="the value is infinite"):
        solved(problem | {"drift": ["qx - 10 * x", "0.1 * y"]})


def test_the_last_mass_of_a_series_is_handed_on():
    problem = HJB | {"kind": "time_dependent_mfg", "cost": "cos(2*pi*x)"}
    Path(solved(problem | {"inflow": 1}, solver=QUICK).path).rename("early.h5")
    assert make_spec(problem | {"initial_density": {"result": "early.h5"}}).problem.mass == pytest.approx(2, rel=1e-5)


@pytest.mark.long
def test_a_reward_far_beyond_an_open_side_is_found():
    problem = OPEN | {"kind": "hjb", "horizon": 1, "terminal_cost": "x^2 / 2 - 10 * exp(-(x - 3)^2 / 0.1)"}
    stored = solved(problem, solver=QUICK | {"strategy": "grid"})
    truth = hopf_cole(2 * X - 1, lambda y: y**2 / 2 - 10 * np.exp(-((y - 3) ** 2) / 0.1))
    assert within_estimate(stored, at_start(stored, 2 * X - 1), truth)


def test_an_option_far_out_of_the_money_has_its_value():
    problem = OPEN | {"domain": {"x": [-1, 0]}, "discount": 0.05, "controls": {"a": [0, 1]}, "drift": "0 * a"}
    stored, k = solved(problem | {"control_cost": "a^2", "stopping_cost": "-max(x - 0.5, 0)"}), np.sqrt(0.5)
    assert within_estimate(stored, stored.evaluate(-X[:, None])["u"], -np.exp(k * (-X - 0.5) - 1) / k)


@pytest.mark.long
@pytest.mark.parametrize("strategy", [None, "grid"])
def test_a_fit_looks_beyond_its_first_margin(strategy):
    def slopes(x, y):
        return np.vstack([y[1], (y[0] + y[1] ** 2 / 2 - y[1] - np.cos(x / 2)) / 0.3])

    nodes = np.linspace(-2 * np.pi, 2 * np.pi, 200)
    truth = solve_bvp(slopes, lambda a, b: a - b, nodes, np.zeros((2, 200)), tol=1e-8, max_nodes=10**5).sol
    np.savetxt("u.csv", np.column_stack([X, truth(X)[0]]), delimiter=",", header="x,u", comments="")
    problem = OPEN | {"discount": 1, "viscosity": 0.3, "drift": "q + b", "cost": "cos(x / 2)"}
    sections = {"parameters": {"b": {"guess": 0.8}}, "observations": {"u": {"file": "u.csv", "noise": 1e-3}}}
    stored = solved(problem, solver=QUICK | {"strategy": strategy}, **sections)
    assert stored.summary["parameters"]["b"]["value"] == pytest.approx(1, abs=1e-2)


NARROW_DRIFT = {"kind": "stationary_mfg", "domain": LINE, "boundary": "reflecting", "viscosity": 0.1}
NARROW_DRIFT["drift"] = "q - 0.2 * exp(-((x - 0.4137) / 0.0005)^2) / (0.0005 * sqrt(pi))"


def test_a_narrow_drift_parts_the_crowd():
    stored, x = solved(NARROW_DRIFT), X[np.abs(X - 0.4137) > 0.005]
    truth = np.where(x < 0.4137, 1, np.exp(-2)) / (0.4137 + 0.5863 * np.exp(-2))
    assert "problem.drift near x = 0.413" in stored.summary["engine_choice"]
    assert distance(stored.evaluate(x[:, None])["m"], truth) < 1e-3


def test_a_named_gp_strategy_reports_what_it_cannot_see():
    stored = solved(NARROW_DRIFT, "under_resolved", solver={"strategy": "joint"})
    assert "problem.drift near x = 0.413" in stored.summary["message"]


@pytest.mark.parametrize(("height", "half", "value"), [(100, 5e-4, 0.4495), (10, 5e-3, 0.450238)])
def test_a_strip_in_the_control_cost_is_paid_for(height, half, value):
    """By Hopf-Cole, w = exp(-u / 0.2) has w'' = 50 V w, which a matrix carries over each piece."""
    problem = {"kind": "stationary_hjb", "domain": LINE, "boundary": {"x": [{"exit": 0}, "reflecting"]}}
    problem |= {"viscosity": 0.1, "cost": 0.1, "control_cost": f"q^2 / 2 + {height} * (abs(x - 0.4137) < {half})"}
    w = np.array([1.0, 0.0])
    for length, cost in ((0.5863 - half, 0.1), (2 * half, height + 0.1), (0.4137 - half, 0.1)):
        k = np.sqrt(50 * cost)
        w = w * np.cosh(k * length) + np.array([w[1] / k, w[0] * k]) * np.sinh(k * length)
    stored, truth = solved(problem), 0.2 * np.log(w[0])
    assert truth == pytest.approx(value, abs=5e-5)
    assert within_estimate(stored, stored.evaluate(np.ones((1, 1)))["u"], np.array([truth]))


def test_a_pulse_in_time_is_paid_for():
    stored = solved(HJB | {"terminal_cost": "0.1 * cos(2*pi*x)", "cost": "500 * (abs(t - 0.43) < 0.001)"}, solver=QUICK)
    assert within_estimate(stored, at_start(stored, X), 1 + hopf_cole(X, lambda y: 0.1 * np.cos(2 * np.pi * y)))


@pytest.mark.long
def test_a_pulse_of_inflow_brings_its_mass():
    problem = HJB | {"kind": "time_dependent_mfg", "coupling": "m", "inflow": "100 * (t > 0.421) * (t < 0.431)"}
    assert solved(problem, solver=QUICK).root.arrays["m"][-1].mean() == pytest.approx(2, rel=1e-6)


@pytest.mark.long
def test_a_spike_in_the_terminal_cost_gets_its_layer_in_time():
    stored = solved(HJB | {"terminal_cost": "-2 * exp(-((x - 0.4137) / 0.001)^2)"}, solver=QUICK)
    truth = hopf_cole(X, lambda y: -2 * np.exp(-(((y % 1 - 0.4137) / 0.001) ** 2)), nodes=np.linspace(-3, 4, 140001))
    assert within_estimate(stored, at_start(stored, X), truth)


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "key"),
    [
        (OPEN | {"discount": 0.5, "viscosity": 0.3, "drift": "q + 1", "cost": "sin(x)"}, "cost"),
        (HJB | {"viscosity": 0, "horizon": 0.3, "terminal_cost": "0.1 * cos(6*pi*x)"}, "terminal_cost"),
        (HJB | {"discount": 2, "cost": "cos(2*pi*x)"}, "cost"),
        (HJB | {"kind": "stationary_mfg", "horizon": None, "coupling": "m", "cost": "cos(2*pi*x)"}, "cost"),
    ],
    ids=["open", "no noise", "discount", "ergodic"],
)
def test_a_constant_in_a_cost_changes_neither_the_policy_nor_the_estimate(problem, key):
    solver = QUICK | {"strategy": "grid"}
    plain, raised = (solved(problem | {key: f"{problem[key]} + {offset}"}, solver=solver) for offset in (0, 1e6))
    # On a shock either of two controls is best.
    assert np.quantile(np.abs(raised.root.arrays["q"] - plain.root.arrays["q"]), 0.95) < 1e-4
    assert raised.summary["error_estimate"] == pytest.approx(plain.summary["error_estimate"], rel=0.1)


@pytest.mark.parametrize("kept", [2_000_000, 100_000], ids=["all times", "fewer"])
def test_the_estimate_holds_between_the_stored_times(kept, monkeypatch):
    monkeypatch.setattr("gppi_cli.grid.refinement.thinning._KEPT", kept)
    problem = HJB | {"discount": 50, "controls": {"a": [-1, 1]}, "drift": "0 * a"}
    problem["cost"] = "cos(2*pi*x) * (1 + cos(40*pi*t))"
    stored = solve_spec(make_spec(problem, solver=QUICK), "grid", None)
    (t, x), rate = np.random.default_rng(0).random((2, 500)), 50 + 0.4 * np.pi**2
    rates = rate - np.array([[0], [40j * np.pi]])
    truth = np.cos(2 * np.pi * x) * np.sum(np.exp((rate - rates) * t) * -np.expm1(-rates * (1 - t)) / rates, 0).real
    assert within_estimate(stored, stored.evaluate(np.column_stack([t, x]))["u"], truth)


def test_the_estimate_covers_the_policy():
    stored = solved(HJB | {"viscosity": 0.01, "terminal_cost": "cos(2*pi*x)"}, solver=QUICK | {"strategy": "grid"})
    ahead, behind = (
        hopf_cole(np.linspace(0, 1, 300) + h, lambda y: np.cos(2 * np.pi * y), 0.01) for h in (1e-5, -1e-5)
    )
    assert within_estimate(stored, at_start(stored, np.linspace(0, 1, 300), "q").ravel(), (behind - ahead) / 2e-5)


@pytest.mark.parametrize(("rate", "warns"), [(0.06, True), (0.0, False)])
def test_a_limit_that_holds_savers_back_is_named(rate, warns):
    warnings = solved(SAVERS, parameters={"r": rate}, solver=QUICK).summary["warnings"]
    assert any("sit on the limit a = 5" in warning for warning in warnings) == warns


@pytest.mark.long
def test_a_steady_state_handed_on_stays_where_it_is():
    steady = solved(SAVERS, parameters={"r": 0.0}, solver=QUICK)
    given = {"result": str(Path(steady.path).rename("steady.h5"))}
    later = SAVERS | {"kind": "time_dependent_mfg", "horizon": 0.2, "initial_density": given, "terminal_cost": given}
    before, after = steady.summary, solved(later, parameters={"r": 0.0}, solver={"accuracy": 1e-2}).summary
    assert not after["warnings"] and after["error_estimate"] > before["error_estimate"]
    assert after["mass_on_limits"]["a"]["low"] == pytest.approx(before["mass_on_limits"]["a"]["low"], rel=0.1)
    for name, mass in (("poor", 1 / 3), ("rich", 2 / 3)):
        assert after["populations"][name]["mass"] == pytest.approx(mass, rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("final", ["x^2 + x", "sin(2 * x)"])
def test_a_value_is_handed_on_with_what_lies_beyond_the_box(final):
    half = OPEN | {"kind": "hjb", "horizon": 0.5}
    Path(solved(half | {"terminal_cost": final}, solver=QUICK).path).rename("late.h5")
    stored = solved(half | {"terminal_cost": {"result": "late.h5"}}, solver=QUICK)
    truth = hopf_cole(2 * X - 1, lambda y: y**2 + y if "^" in final else np.sin(2 * y))
    assert within_estimate(stored, at_start(stored, 2 * X - 1), truth)


@pytest.mark.long
def test_a_result_that_ends_too_soon_is_reported():
    problem = OPEN | {"kind": "hjb", "drift": "q + 3"}
    Path(solved(problem | {"horizon": 1e-3, "terminal_cost": "sin(x)"}, solver=QUICK).path).rename("late.h5")
    spec = make_spec(problem | {"horizon": 1, "terminal_cost": {"result": "late.h5"}}, solver=QUICK)
    stored = solve_spec(spec, "grid", "under_resolved")
    assert "ends too soon" in stored.summary["message"]


@pytest.mark.long
def test_a_fit_can_move_a_jump():
    problem = {"kind": "stationary_mfg", "domain": LINE, "boundary": "reflecting", "viscosity": 0.2, "cost": "x > a"}
    truth = solved(problem, parameters={"a": 0.6}, solver={"strategy": "grid"}).evaluate(X[:, None])["m"]
    np.savetxt("m.csv", np.column_stack([X, truth]), delimiter=",", header="x,m", comments="")
    sections = {"observations": {"m": {"file": "m.csv", "noise": 1e-3}}}
    stored = solved(problem, parameters={"a": {"guess": 0.45}}, solver=QUICK | {"strategy": "grid"}, **sections)
    found = stored.summary["parameters"]["a"]
    assert abs(found["value"] - 0.6) < 3 * found["std"] < 3e-3


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_a_jump_of_the_cost_between_walls_is_integrated_exactly(strategy):
    u = "max(x - 0.38428, 0)^2"
    problem = {"kind": "stationary_hjb", "domain": LINE, "boundary": {"x": ["reflecting", {"exit": u}]}, "discount": 1}
    problem |= {"viscosity": 0.7, "cost": f"3 * {u} - 1.4 * (x > 0.38428)"}
    stored = solved(problem, solver={"strategy": strategy}, reference={"u": u})
    assert error(stored, "u") < min(3 * stored.summary["error_estimate"], 1e-4)


def test_a_stationary_game_on_the_grid_is_the_same_in_any_units():
    def in_units(cost):
        problem = {"kind": "stationary_mfg", "domain": LINE, "boundary": "reflecting", "coupling": f"{cost} * m"}
        problem |= {"viscosity": "0.4 + 5 * exp(-((x - 0.7) / 0.007)^2)", "cost": f"{cost} * cos(3 * x)"}
        stored = solved(problem | {"control_cost": f"{cost} * q^2"}, solver={"strategy": "grid"})
        return stored, stored.evaluate(X[:, None])["u"] / cost

    (_, truth), (stored, values) = in_units(1), in_units(1e-6)
    assert within_estimate(stored, values, truth)


def test_a_policy_that_jumps_with_its_cost_is_not_smeared():
    problem = {"kind": "stationary_hjb", "domain": LINE, "boundary": {"x": [{"exit": 0}, "reflecting"]}, "cost": 0.1}
    stored = solved(problem | {"viscosity": 0.1, "control_cost": "q^2 * (1 + 3 * (x > 0.4137))"}, solver=QUICK)
    before, after = stored.evaluate(0.4137 + np.array([[-1e-9], [1e-9]]))["q"].ravel()
    assert before / after == pytest.approx(4, rel=1e-2)


@pytest.mark.long
def test_a_large_cost_of_time_alone_hides_no_error_of_the_policy():
    stored = solved(HJB | {"cost": "1e8 * (1 + t)", "terminal_cost": "1e9 + 0.1 * cos(2*pi*x)"}, solver=QUICK)
    ahead, behind = (hopf_cole(X + h, lambda y: 0.1 * np.cos(2 * np.pi * y)) for h in (1e-5, -1e-5))
    assert within_estimate(stored, at_start(stored, X, "q").ravel(), (behind - ahead) / 2e-5)


def test_a_deeper_well_far_out_sets_lambda():
    stored = solved(OPEN | {"viscosity": 0.5, "cost": "x^2 * (1 - x / 100)^2 / 2 - x / 100"}, solver=QUICK)
    assert stored.summary["lambda"] == pytest.approx(-0.5, abs=1e-2)


@pytest.mark.long
def test_a_cost_that_turns_down_far_out_has_no_value():
    problem = OPEN | {"kind": "hjb", "horizon": 1, "terminal_cost": "x^2 - 1e-4 * x^4"}
    assert "may be infinite" in solved(problem, "under_resolved", solver=QUICK).summary["message"]


@pytest.mark.long
def test_an_inflow_that_is_narrow_in_space_and_time_passes_its_audit():
    inflow = "0.2 * exp(-((x - 0.71) / 0.001)^2 - ((t - 0.33) / 0.001)^2) / (pi * 1e-6)"
    stored = solved(HJB | {"kind": "time_dependent_mfg", "inflow": inflow}, solver={"accuracy": 1e-2})
    assert stored.root.arrays["m"][-1].mean() == pytest.approx(1.2, rel=1e-3)


@pytest.mark.long
def test_a_steady_crowd_is_not_left_in_the_shallower_basin_of_its_drift():
    problem = OPEN | {"kind": "stationary_mfg", "viscosity": 0.1, "drift": "-x * (1 - x / 3) * (1 - x / 8)"}
    summary = solved(problem | {"cost": "x^2"}, None, solver=QUICK | {"strategy": "grid"}).summary
    assert summary["status"] != "converged" or summary["lambda"] == pytest.approx(64, rel=1e-2)


@pytest.mark.long
def test_an_agent_stops_just_before_an_exit_that_costs_more():
    problem = HJB | {"horizon": 0.2, "cost": "0.1 + x", "stopping_cost": "0.1 + x / 10"}
    dear, fair = (solved(problem | {"boundary": {"exit": cost}}, solver=QUICK) for cost in (5, "0.1 + x / 10"))
    assert within_estimate(dear, at_start(dear, X), at_start(fair, X))


def test_a_constant_in_the_cost_of_an_exit_does_not_lower_the_estimate():
    problem = {"kind": "stationary_hjb", "domain": LINE, "viscosity": 0.1, "cost": "1 + abs(x - 0.4)"}
    solver = {"strategy": "grid", "accuracy": 1e-3}
    plain, raised = (solved(problem | {"boundary": {"exit": cost}}, solver=solver).summary for cost in (0, 1e6))
    assert raised["error_estimate"] == pytest.approx(plain["error_estimate"], rel=0.1)
