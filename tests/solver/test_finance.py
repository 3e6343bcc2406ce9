"""Correlated noise, jumps, chosen rates, recursive costs and singular controls, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from builders import HJB, SQUARE, distance, make_spec, solve_spec, solved, standard
from problems import answers
from scipy.optimize import brentq

import gppi_cli
from gppi_cli.grid.chain.selling import decomposed
from gppi_cli.simulation.audits.audit import audit
from gppi_cli.simulation.crowd import Crowd

pytestmark = pytest.mark.long

ROUGH = {"accuracy": 1e-2}
WAVE = HJB | {"domain": SQUARE, "horizon": 0.2, "viscosity": None, "drift": 0, "terminal_cost": "cos(2*pi*(x + y))"}
RUIN = {"kind": "stationary_hjb", "domain": {"x": [0, 4]}, "boundary": {"x": [{"exit": 1}, "open"]}, "viscosity": 0}
RUIN |= {
    "discount": 0.1,
    "drift": 2,
    "jumps": {"claim": {"rate": 1, "size": {"exponential": 1}, "to": {"x": "x - size"}}},
}


def values(stored, name="u", **place):
    return gppi_cli.open_result(stored.path).evaluate(**place)[name]


def with_problem(solution, problem):
    """The same fields, claimed for another problem."""
    problem = replace(problem, axes=solution.problem.axes)
    return type(solution)(replace(solution.cells, problem=problem), solution.fields, lambda _: solution.extras)


@pytest.mark.parametrize("label", ["dividends", "crashes", "market_maker"])
def test_standard_problems_meet_their_answers(label):
    stored = solve_spec(standard(label, {} if label == "dividends" else {"solver.accuracy": 1e-3}))
    for what, miss, limit in answers.CASES[label][2](gppi_cli.open_result(stored.path)):
        assert miss <= limit, what


@pytest.mark.parametrize("size", [2, 3])
def test_sellings_steps_have_no_negative_rate_and_add_up_to_the_matrix(size):
    random = np.random.default_rng(size)
    roots = random.normal(size=(200, size, size)) * np.exp(random.uniform(-1, 1, (200, size, 1)))
    matrices = roots @ roots.transpose(0, 2, 1) + 0.01 * np.eye(size)
    steps = decomposed([[matrices[:, i, j] for j in range(size)] for i in range(size)], np)
    assert all((rho >= 0).all() and (np.round(e) == e).all() for rho, e in steps)
    total = sum(rho[:, None, None] * np.einsum("in,jn->nij", e, e) for rho, e in steps)
    np.testing.assert_allclose(total, matrices, atol=1e-8)


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_one_brownian_motion_damps_a_wave_by_the_sum_of_its_loadings(strategy, loading=-0.2):
    """The correlation is -1."""
    stored = solved(WAVE | {"noise": {"w": {"x": 0.5, "y": loading}}}, solver=ROUGH | {"strategy": strategy})
    x = np.linspace(0, 1, 11)
    truth = np.cos(2 * np.pi * (x + 0.3)) * np.exp(-0.2 * (2 * np.pi * (0.5 + loading)) ** 2 / 2)
    assert distance(values(stored, t=0, x=x, y=0.3), truth) < 3 * stored.summary["error_estimate"] + 1e-6
    if strategy == "grid":  # the audit sees a wrong loading
        other = make_spec(WAVE | {"noise": {"w": {"x": 0.5, "y": 0.5}}}).problem
        assert audit(with_problem(stored.solution, other), stored.summary["error_estimate"], 0).fault


def test_both_engines_agree_on_a_crowd_under_a_correlation_that_varies():
    game = {"kind": "stationary_mfg", "domain": SQUARE, "viscosity": 0.1, "coupling": "0.3 * m"}
    game |= {"noise": {"w": {"x": "0.4 + 0.1 * sin(2*pi*y)", "y": "0.3 + 0.1 * cos(2*pi*x)"}}}
    game |= {"cost": "sin(2*pi*x) * cos(2*pi*y)"}
    smooth, grid = (solved(game, solver={"strategy": one, "accuracy": 1e-3}) for one in ("gppi-as", "grid"))
    x, y = np.random.default_rng(0).random((2, 200))
    for name in "um":
        assert distance(values(grid, name, x=x, y=y), values(smooth, name, x=x, y=y)) < 2e-3


def test_an_agent_who_sets_a_loading_uses_the_mixed_derivative():
    """u = x y - (1 - t) / 2, since the loading a earns a u_xy and costs a^2 / 2."""
    hedge = HJB | {"domain": {"x": [-1, 1], "y": [-1, 1]}, "boundary": "open", "controls": {"a": [-2, 2]}, "drift": 0}
    hedge |= {"viscosity": 0.1, "noise": {"w": {"x": "a", "y": 1}}, "terminal_cost": "x * y", "horizon": 0.1}
    stored = solved(hedge, solver=ROUGH)
    assert values(stored, t=0, x=0.5, y=0.4) == pytest.approx(0.2 - 0.05, abs=2e-3)
    assert values(stored, "a", t=0, x=0.5, y=0.4) == pytest.approx(-1, abs=2e-2)


def test_a_jump_through_an_exit_is_ruin():
    """Gerber and Shiu's transform is (1 - r) exp(-r x), where r solves Lundberg's equation."""
    stored, x = solved(RUIN, solver=ROUGH), np.array([0.2, 1, 3])
    r = np.roots([2, -0.9, -0.1]).max()
    assert distance(values(stored, x=x), (1 - r) * np.exp(-r * x)) < 3 * stored.summary["error_estimate"]
    other = make_spec(RUIN | {"jumps": {"claim": RUIN["jumps"]["claim"] | {"rate": 1.5}}}).problem
    assert audit(with_problem(stored.solution, other), stored.summary["error_estimate"], 0).fault


def test_a_crowd_that_is_reset_has_two_exponential_tails_and_its_agents_follow():
    """After Evans and Majumdar (2011)."""
    game = {"kind": "stationary_mfg", "domain": {"x": [-4, 4]}, "boundary": "reflecting", "viscosity": 0.25, "drift": 0}
    stored = solved(game | {"jumps": {"reset": {"rate": 1, "to": {"x": 0}, "cost": "x^2"}}}, solver={"accuracy": 2e-3})
    x = np.linspace(0.1, 2, 9)
    assert distance(values(stored, "m", x=x), np.cosh(2 * (4 - x)) / np.sinh(8)) < 2e-3
    assert stored.summary["lambda"] == pytest.approx(0.5 - 8 / np.sinh(8) / 2, rel=2e-3)
    *_, last = Crowd(stored.solution, 4000, 0).snapshots(1, 1.0)
    assert last.points.var() == pytest.approx(0.5, abs=0.06)


def test_a_cost_of_a_jump_is_averaged_over_its_size():
    jump = {"rate": 2, "size": {"uniform": [0, 1]}, "to": {"x": "x"}, "cost": "max(size - 0.5, 0) + min(size, x)"}
    (one,) = make_spec(HJB | {"boundary": "reflecting", "jumps": {"loss": jump}}).problem.populations
    assert one.coupling({"x": np.float64(0.3)}) == pytest.approx(2 * (0.125 + 0.3 - 0.045), rel=2e-4)


def test_a_rate_of_switching_can_be_chosen():
    """A searcher pays e^2 / 2 + 1 until it finds work for good: u = e = sqrt(3) - 1."""
    search = {"kind": "stationary_hjb", "domain": {"x": [0, 1]}, "viscosity": 0.1, "discount": 1, "drift": 0}
    search["populations"] = {"out": {"controls": {"e": [0, 5]}, "cost": 1, "switch": {"work": "e"}}, "work": {}}
    stored = solved(search, solver=ROUGH)
    np.testing.assert_allclose([values(stored, name, x=0.5) for name in ("u_out", "e_out")], 3**0.5 - 1, rtol=1e-6)


def test_a_stationary_cost_may_read_u():
    """u = 2 sqrt(u) + 3, and nothing is ergodic about it."""
    recursive = {"kind": "stationary_hjb", "domain": {"x": [0, 1]}, "viscosity": 0.1, "cost": "2*sqrt(u) + 3 - u"}
    stored = solved(recursive, solver=ROUGH)
    assert values(stored, x=0.3) == pytest.approx(9) and stored.summary["lambda"] is None


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_a_discount_may_vary(strategy):
    stored = solved(HJB | {"discount": "1 + 2*t", "terminal_cost": 1}, solver={"strategy": strategy, "accuracy": 1e-3})
    assert values(stored, t=0, x=0.5) == pytest.approx(np.exp(-2), rel=3e-3)


def test_a_singular_control_with_a_kink_keeps_the_agent_in_a_band():
    """The monotone follower of Benes, Shepp and Witsenhausen (1980), in which u' = 1/2 and u'' = 0 at the edge."""
    follower = {"kind": "stationary_hjb", "domain": {"x": [-2, 2]}, "boundary": "open", "discount": 1, "cost": "x^2"}
    follower |= {"viscosity": 0.25, "controls": {"a": ["-inf", "inf"]}, "drift": "a", "control_cost": "abs(a) / 2"}
    stored = solved(follower, solver={"accuracy": 1e-3})
    edge = brentq(lambda b: 2 * b - np.tanh(2 * b) - 0.5, 0.1, 2)
    assert values(stored, x=0) == pytest.approx(0.5 - 0.5 / np.cosh(2 * edge), rel=2e-3)
    assert values(stored, "a", x=[-edge - 0.02, 0, edge - 0.02, edge + 0.02]).tolist() == [np.inf, 0, 0, -np.inf]
    *_, last = Crowd(stored.solution, 500, 0).snapshots(1, 0.5)
    assert 0.9 * edge < np.abs(last.points).max() < 1.02 * edge


def test_a_singular_control_that_earns_without_end_is_no_solution():
    pump = {"kind": "stationary_hjb", "domain": {"x": [0, 1]}, "viscosity": 0.1, "discount": 1, "cost": "sin(2*pi*x)"}
    stored = solved(pump | {"controls": {"a": [0, "inf"]}, "drift": "a", "control_cost": "-a"}, status="not_converged")
    assert "without end" in stored.summary["message"]


BAND = {"kind": "stationary_mfg", "domain": {"x": [-1.5, 1.5]}, "boundary": "reflecting", "viscosity": 0.2}
BAND |= {"controls": {"trade": ["-inf", "inf"]}, "drift": "trade", "control_cost": "0.5 * abs(trade)"}


def test_a_stationary_game_with_a_singular_control_finds_its_band():
    summary = solved(BAND | {"coupling": "(1 + 3 * mean(x^2)) * x^2"}).summary
    edge = brentq(lambda b: 2 * b**3 * (1 + b**2) - 0.3, 0, 1)  # the crowd is even on [-b, b]
    assert summary["status"] == "converged"
    assert summary["lambda"] == pytest.approx((1 + edge**2) * edge**2, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "parameters"),
    [
        ({"coupling": "mean(abs(trade))"}, {}),
        ({"cost": "k * x^2"}, {"k": {"guess": 1, "clears": "total(abs(trade)) - 1"}}),
    ],
)
def test_no_mean_may_hold_a_singular_control(keys, parameters):
    with pytest.raises(gppi_cli.InputError, match="mean or a total of the singular control trade"):
        solve_spec(make_spec(BAND | keys, parameters=parameters))


def test_a_market_whose_excess_jumps_is_told_so():
    parameters = {"k": {"guess": 1, "range": [0.5, 2], "clears": "mean(x^2) - 0.0871"}}
    summary = solve_spec(make_spec(BAND | {"cost": "k * x^2"}, parameters=parameters), status="not_converged").summary
    assert "jumps across 0 near" in summary["message"]


def test_sellings_steps_take_a_noise_that_is_the_same_in_every_cell():
    problem = {"kind": "stationary_hjb", "domain": SQUARE, "discount": 1, "drift": 0, "cost": "cos(2*pi*(x + y))"}
    problem |= {"boundary": {"x": "periodic", "y": "periodic"}, "noise": {"w": {"x": 0.2, "y": 0.1}, "v": {"y": 0.2}}}
    stored = solved(problem, solver=ROUGH | {"strategy": "grid"})
    decay = 1 + (2 * np.pi) ** 2 * (0.3**2 + 0.2**2) / 2
    assert values(stored, x=0.0, y=0.0) == pytest.approx(1 / decay, rel=1e-2)


def test_the_audit_accepts_values_that_differ_only_between_populations():
    kinds = {"U": {"cost": -0.4, "switch": {"E": "s * (1 - m_U)"}}, "E": {"cost": -1, "switch": {"U": 0.1}}}
    problem = {"kind": "stationary_mfg", "domain": {"x": [0, 1]}, "discount": 0.05, "viscosity": 0.1, "drift": 0}
    stored = solved(problem | {"controls": {"s": [0, "inf"]}, "control_cost": "s^2 / 2", "populations": kinds})
    assert stored.summary["status"] == "converged"
    assert values(stored, "m_U", x=0.5) == pytest.approx(0.1063399, rel=1e-4)  # from the balance of flows


@pytest.mark.slow
def test_an_exchange_option_has_margrabes_price():
    problem = {"kind": "hjb", "domain": {"x": [-0.5, 0.5], "y": [-0.5, 0.5]}, "boundary": "open", "horizon": 1}
    problem |= {"discount": 0.05, "drift": {"x": 0.005, "y": 0.03}, "terminal_cost": "-max(exp(x) - exp(y), 0)"}
    stored = solved(problem | {"noise": {"a": {"x": 0.3, "y": 0.12}, "b": {"y": 0.16}}})
    assert stored.summary["status"] == "converged"
    assert -values(stored, t=0, x=np.array([-0.2, 0, 0.3]), y=0) == pytest.approx([0.02471, 0.09585, 0.36407], rel=3e-3)
