"""Populations, switching, prices, the planner and the choice among equilibria."""

import csv
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from builders import HJB, LINE, STATIONARY, TIMED, distance, error, gppi, make_spec, solve_spec, solved, standard
from problems import answers
from scipy.optimize import minimize

import gppi_cli
from gppi_cli.engine import prices
from gppi_cli.errors import InputError
from gppi_cli.model.games.monotonicity import is_monotone
from gppi_cli.spec.statement import problem_with

GRID = {"strategy": "grid", "accuracy": 1e-3}
ENGINES = pytest.mark.parametrize(("solver", "within"), [({}, 1e-6), (GRID, 1e-3)], ids=["gp", "grid"])
WALLED = STATIONARY | {"boundary": "reflecting", "coupling": "m"}
SWITCHING = {"a": {"switch": {"b": 1}}, "b": {"switch": {"a": 3}}}


@pytest.mark.parametrize("label", ["two_crowds", "kuramoto", "kuramoto without a discount", "lq_game with a planner"])
def test_standard_problems_meet_their_answers(label):
    name, overrides, check = answers.CASES[label]
    stored = solve_spec(standard(name, overrides))
    assert not stored.summary["warnings"]
    for what, miss, limit in check(gppi_cli.open_result(stored.path)):
        assert miss <= limit, what


@ENGINES
@pytest.mark.parametrize("problem", [STATIONARY, TIMED], ids=["stationary", "timed"])
def test_two_identical_populations_equal_one(problem, solver, within):
    one, two = (solved(problem | more, solver=solver).root.arrays for more in ({}, {"populations": {"a": {}, "b": {}}}))
    assert distance(two["m"].sum(axis=0), one["m"]) < 10 * within and distance(two["u"][1], one["u"]) < 10 * within


def pair():
    """Each density is exp(-u / nu), and each cost is what makes it so."""
    problem, forms = STATIONARY | {"populations": {}}, {}
    densities = {"a": "0.25 * (1 + 0.4*cos(2*pi*x))", "b": "0.75 * (1 + 0.3*sin(2*pi*x))"}
    slopes = {"a": "-0.2*pi*sin(2*pi*x)", "b": "0.45*pi*cos(2*pi*x)"}
    for name, other, mass in (("a", "b", 0.25), ("b", "a", 0.75)):
        m, slope = f"({densities[name]})", f"({slopes[name]})"
        cost = f"0.09 * (-4*pi^2 * ({m} - {mass}) / {m} - {slope}^2 / {m}^2 / 2) - {m} - 0.5 * {densities[other]}"
        problem["populations"][name] = {"mass": mass, "coupling": f"m_{name} + 0.5 * m_{other}", "cost": cost}
        forms[f"m_{name}"] = densities[name]
    return problem, forms


@pytest.mark.parametrize("strategy", ["gppi", "gppi-as", "joint"])
def test_a_manufactured_pair(strategy):
    problem, forms = pair()
    stored = solved(problem, reference=forms, solver={"strategy": strategy})
    assert max(error(stored, name) for name in forms) < 1e-6


@ENGINES
def test_switching_sets_the_masses_and_shares_lambda(solver, within):
    populations = {"a": SWITCHING["a"] | {"cost": 2}, "b": SWITCHING["b"] | {"cost": 6}}
    summary = solved(STATIONARY | {"coupling": 0, "populations": populations}, solver=solver).summary
    assert [summary["populations"][name]["mass"] for name in "ab"] == pytest.approx([0.75, 0.25], abs=within)
    assert summary["lambda"] == pytest.approx(3, abs=within) == summary["average_cost"]


@ENGINES
def test_regimes_of_an_hjb_equation(solver, within):
    populations = {"a": {"cost": 1, "switch": {"b": 2}}, "b": {"cost": 0}}
    forms = {"u_a": "(1 - exp(-2 * (1 - t))) / 2", "u_b": 0}
    assert error(solved(HJB | {"populations": populations}, reference=forms, solver=solver), "u_a") < 10 * within


def test_results_show_each_population():
    stored = solve_spec(standard("huggett", {"solver.accuracy": 3e-3}))
    assert stored.summary["parameters"] == {"r": {"value": pytest.approx(0.0361, abs=2e-4), "std": None}}
    with xarray.open_dataset(stored.path) as data:
        assert data.c.dims == ("population", "a") and data.r == stored.summary["parameters"]["r"]["value"]
        assert float(data.c.sel(population="poor")[0]) == pytest.approx(0.1 - 0.15 * float(data.r), rel=1e-4)
        assert float((data.a * data.m).integrate("a").sum()) == pytest.approx(0, abs=1e-4)
    Path("points.csv").write_text("a\n0.1\n")
    (row,) = csv.DictReader(gppi("eval", stored.path, "--at", "points.csv").stdout.splitlines())
    assert list(row) == ["a", "u_poor", "u_rich", "m_poor", "m_rich", "m", "V_poor", "V_rich", "c_poor", "c_rich"]
    assert float(row["m"]) == pytest.approx(float(row["m_poor"]) + float(row["m_rich"]))


@pytest.mark.long
@ENGINES
def test_several_markets_clear_and_other_parameters_follow(solver, within):
    parameters = {
        "a": {"guess": 0.1, "clears": "mean(x) - 0.4"},
        "b": {"guess": 1, "clears": "mean(x^2) - 0.23"},
        "c": "2*b",
    }
    stored = solved(WALLED | {"cost": "a*x + c*x^2"}, parameters=parameters, solver=solver)
    x, m, found = stored.root.arrays["x"], stored.root.arrays["m"], stored.summary["parameters"]
    assert [np.trapezoid(x**k * m, x) for k in (1, 2)] == pytest.approx([0.4, 0.23], abs=2e-5)
    assert found["c"]["value"] == 2 * found["b"]["value"]
    assert stored.evaluate(np.ones((1, 1)))["V"][0] == pytest.approx(found["a"]["value"] + found["c"]["value"])


@pytest.mark.parametrize("solver", [{"strategy": "gppi-as"}, GRID], ids=["gp", "grid"])
def test_a_market_that_does_not_clear_gives_the_range_and_the_excess(solver):
    parameters = {"a": {"guess": 1, "clears": "mean(x) + 1", "range": [0, 2]}}
    message = solved(WALLED | {"cost": "a*x"}, "not_converged", parameters=parameters, solver=solver).summary["message"]
    assert "a was tried from 0 to 2, where 'mean(x) + 1' is 1.5 and 1.4" in message


@pytest.mark.parametrize("factor", [1.0, 0.1, -1.0])
def test_a_known_slope_spares_solves_and_a_wrong_one_does_no_harm(factor, monkeypatch):
    spec = make_spec(WALLED | {"cost": "a * x"}, parameters={"a": {"guess": 1, "clears": "mean(x)"}})
    monkeypatch.setattr(prices, "excess", lambda root, market: np.exp(market.value) - np.exp(root))
    cleared, tried = prices.Clearing(partial(problem_with, spec.document)), []

    def solve(problem, root):
        tried.append(problem.markets[0].value)
        return SimpleNamespace(problem=problem, solution=root, failure=None)

    coarse, _ = cleared(spec.problem, partial(solve, root=1.3), 0.05, 1e-6)
    cleared.slope, tried[:] = factor * cleared.slope, []
    fine, fault = cleared(coarse.problem, partial(solve, root=1.3003), 2e-3, 1e-6)
    assert fault is None and fine.problem.markets[0].value == pytest.approx(1.3003, abs=2e-6)
    assert (len(tried) == 2) == (factor == 1)


def test_an_excess_that_jumps_across_zero_is_no_clearing():
    parameters = {"a": {"guess": 1, "clears": "mean(x) - 0.47"}}
    stored = solved(WALLED | {"cost": "3 * (a > 2) * x"}, "not_converged", parameters=parameters, solver=GRID)
    assert "does not clear" in stored.summary["message"]


def least_average_cost(running):
    """On the ring, directly: m and its flux j fix the drift (j + nu m') / m, so that any pair can be steered to."""
    x, waves = np.arange(64) / 64, 2 * np.pi * np.arange(1, 17)[:, None]
    modes, slopes = (
        np.vstack([np.cos(waves * x), np.sin(waves * x)]),
        np.vstack([-waves * np.sin(waves * x), waves * np.cos(waves * x)]),
    )

    def average(unknown):
        m = np.exp(unknown[1:] @ modes)
        m /= m.mean()
        return np.mean(m * running(x, m, unknown[0] / m + 0.3 * unknown[1:] @ slopes))

    return minimize(average, np.zeros(33), method="BFGS", options={"gtol": 1e-7}).fun


def convolved(x, m):
    return np.cos(2 * np.pi * (x[:, None] - x) + 1) @ m / len(x)


PLANNED = {
    "coupling": ({"coupling": "m^2"}, lambda x, m, b: b**2 / 2 + m**2),
    "congestion": ({"drift": "q + 1", "control_cost": "m^2 * q^2 / 4"}, lambda x, m, b: m**2 * (b - 1) ** 2 / 4),
    "drift of m": ({"drift": "q + m"}, lambda x, m, b: (b - m) ** 2 / 2),
    "convolve": ({"coupling": "exp(convolve(m, cos(2*pi*x + 1)))"}, lambda x, m, b: b**2 / 2 + np.exp(convolved(x, m))),
    "means": (
        {"coupling": "(mean(q) - 1)^2 + 3 * cos(2*pi*x) * mean(sin(2*pi*x))"},
        lambda x, m, b: (
            b**2 / 2 + (np.mean(m * b) - 1) ** 2 + 3 * np.cos(2 * np.pi * x) * np.mean(m * np.sin(2 * np.pi * x))
        ),
    ),
}


@ENGINES
@pytest.mark.parametrize("case", PLANNED)
def test_the_planner_reaches_the_least_average_cost(case, solver, within):
    change, running = PLANNED[case]
    least = least_average_cost(lambda x, m, b: running(x, m, b) + np.sin(2 * np.pi * x))
    problem = STATIONARY | {"coupling": 0} | change
    assert solved(problem | {"planner": True}, solver=solver).summary["average_cost"] == pytest.approx(
        least, abs=within
    )
    assert solved(problem).summary["average_cost"] > least + 1e-4


@ENGINES
def test_a_planner_of_two_like_populations_is_that_of_one(solver, within):
    problem = STATIONARY | {"planner": True, "drift": "q + 1", "control_cost": "(1 + m) * q^2"}
    one, two = (solved(problem | more, solver=solver) for more in ({}, {"populations": {"a": {}, "b": {}}}))
    assert two.summary["average_cost"] == pytest.approx(one.summary["average_cost"], abs=within)


@pytest.mark.parametrize("solver", [{}, GRID], ids=["gp", "grid"])
def test_an_unstable_equilibrium_is_told(solver):
    stored = solve_spec(standard("kuramoto", {"solver": solver}))
    assert np.ptp(stored.root.arrays["m"]) < 1e-6 and "unstable" in stored.summary["warnings"][0]


@pytest.mark.parametrize("guess", [{"m": "exp(2*cos(x)) / 14.3"}, {"u": "-cos(x)"}, {"q": "-sin(x)"}], ids=str)
@pytest.mark.parametrize("strategy", ["gppi", "gppi-as", "joint", "grid"])
def test_every_strategy_honours_every_guess(strategy, guess):
    stored = solve_spec(standard("kuramoto", {"solver": {"initial": guess, "strategy": strategy}}))
    order = 2 * np.pi * np.mean(np.exp(1j * stored.root.arrays["x"]) * stored.root.arrays["m"])
    assert order == pytest.approx(0.7291034, abs=1e-2) and abs(order) == pytest.approx(0.7291034, abs=1e-4)


@pytest.mark.parametrize("strategy", ["gppi-as", "joint", "grid"])
def test_a_gaussian_equilibrium_is_found_from_a_guess_near_it(strategy):
    problem = {"kind": "stationary_mfg", "domain": {"x": [-3, 3]}, "boundary": "reflecting", "viscosity": 0.5}
    initial = {"m": "exp(-1.9 * x^2) / sqrt(pi / 1.9)", "u": "0.95 * x^2"}
    stored = solved(problem | {"coupling": "-log(m)"}, solver={"initial": initial, "strategy": strategy})
    assert stored.summary["lambda"] == pytest.approx(1.2258, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "monotone"),
    [
        ({"coupling": "m^2 + log(m)"}, True),
        ({"coupling": "convolve(m, cos(2*pi*x))"}, True),
        ({"coupling": "sin(2*pi*x) * mean(sin(2*pi*x))"}, True),
        ({"control_cost": "(1 + m) * q^2"}, True),
        ({"coupling": "-m"}, False),
        ({"coupling": "-convolve(m, cos(2*pi*x))"}, False),
        ({"control_cost": "q^2 / (1 + m)"}, False),
        ({"coupling": "mean(q)"}, False),
        ({"populations": {"a": {"coupling": "m_a + 2*m_b"}, "b": {"coupling": "m_b + 2*m_a"}}}, False),
    ],
    ids=str,
)
def test_which_games_are_monotone(change, monotone):
    assert is_monotone(make_spec(STATIONARY | change).problem) == monotone


def test_a_monotone_game_pays_nothing_for_the_test_of_stability(monkeypatch):
    monkeypatch.delattr("gppi_cli.solver.equilibria._best_responses")
    assert not solved(STATIONARY, solver={"equilibrium": "stable"}).summary["warnings"]


PRICE = {"r": {"guess": 0.1, "clears": "mean(x) - r"}}


@pytest.mark.parametrize(
    ("problem", "parameters", "message"),
    [
        (WALLED | {"populations": {"a": {"switch": {"bb": 1}}, "b": {}}}, {}, "switch.bb: .*did you mean 'b'"),
        (WALLED | {"populations": {"a": {"switch": {"b": -1}}, "b": {}}}, {}, "a.switch: must not be negative"),
        (WALLED | {"populations": SWITCHING | {"a": SWITCHING["a"] | {"mass": 0.5}}}, {}, "mass: .*share of 0.75"),
        (WALLED | {"populations": {"a": {"switch": {"b": 1, "c": 1}}, "b": {}, "c": {}}}, {}, "link them both ways"),
        (WALLED | {"populations": {"a": {"boundary": "periodic"}, "b": {}}}, {}, "periodic for every population"),
        (WALLED | {"populations": {"a": {"horizon": 1}}}, {}, "a.horizon: unknown key"),
        (WALLED | {"coupling": "mean(x, nobody)"}, {}, "must name a population"),
        (HJB | {"populations": {"a": {"mass": 1}}}, {}, "does not use it"),
        (HJB | {"planner": True}, {}, "no crowd to plan for"),
        (WALLED | {"planner": True}, PRICE, "together with clears"),
        (WALLED, {"r": {"guess": 0.1}}, "nothing to fix it"),
        (WALLED, {"r": {"guess": 0.1, "clears": "mean(x)"}}, "used by no formula"),
        (WALLED, {"r": {"guess": 0.1, "clears": "m - r"}}, "a formula of mean"),
        (WALLED, {"r": PRICE["r"] | {"range": [1, 2]}}, "outside its range"),
        (WALLED, {"r": PRICE["r"] | {"claers": 1}}, "did you mean 'clears'"),
    ],
)
def test_bad_input_is_refused(problem, parameters, message):
    with pytest.raises(InputError, match=message):
        make_spec(problem | {"domain": LINE}, parameters=parameters)
