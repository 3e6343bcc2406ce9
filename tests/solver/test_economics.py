"""Deaths, exits by choice, totals and the paths of prices, against closed forms."""

import re
from pathlib import Path

import numpy as np
import pytest
from builders import LINE, TIMED, make_spec, solve_spec, solved, standard
from problems import answers

import gppi_cli
from gppi_cli.report.figures.responses import responses_figure
from gppi_cli.solver.spec import load

pytestmark = pytest.mark.long

ROUGH = {"accuracy": 1e-2}
TRADE = TIMED | {"coupling": 0, "cost": 0, "control_cost": "q^2 / 2 + price * q"}


def meets_its_answer(label, spec):
    for what, miss, limit in answers.CASES[label][2](gppi_cli.open_result(solve_spec(spec).path)):
        assert miss <= limit, what


@pytest.mark.parametrize("name", ["entry_exit", "perpetual_youth"])
def test_standard_problems_meet_their_answers(name):
    meets_its_answer(name, standard(name))


@pytest.mark.slow
def test_an_economy_in_its_steady_state_stays_there():
    meets_its_answer(
        "huggett_shock with no shock", load(answers.with_needs("huggett_shock", Path()), [("parameters.shock", 0)])
    )


@pytest.mark.slow
def test_two_assets_share_a_budget():
    """The mean of the illiquid one tends to 20.1 on fine grids, where upwinding alone gives 17 on as many cells."""
    stored = solve_spec(standard("two_assets", {"problem.kind": "stationary_mfg"}))
    fields = gppi_cli.open_result(stored.path).fields
    along_a = np.trapezoid(fields["m"].sum(axis=0), fields["b"], axis=0)
    assert np.trapezoid(along_a * fields["a"], fields["a"]) == pytest.approx(20.1, abs=0.2)


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_death_takes_from_the_total_and_not_from_the_mean(strategy):
    """The cost is the mass exp(-t), plus 1; death discounts it at the same rate."""
    game = TIMED | {"cost": 0, "death": 1, "coupling": "total(1) + mean(1)"}
    result = gppi_cli.open_result(solved(game, solver={"strategy": strategy, "accuracy": 1e-3}).path)
    assert result.evaluate(t=1, x=0.5)["m"] == pytest.approx(np.exp(-1), rel=2e-3)
    assert result.evaluate(t=0, x=0.5)["u"] == pytest.approx((1 - np.exp(-2)) / 2 + 1 - np.exp(-1), rel=2e-3)


def test_a_rate_of_switching_may_read_the_crowd():
    """An epidemic whose steady share of the ill is 1 - 1/3."""
    game = {"kind": "stationary_mfg", "domain": LINE, "viscosity": 0.1}
    game["populations"] = {"well": {"switch": {"ill": "3 * m_ill"}}, "ill": {"cost": 1, "switch": {"well": 1}}}
    assert solved(game, solver=ROUGH).summary["populations"]["ill"]["mass"] == pytest.approx(2 / 3, rel=1e-4)


def test_where_the_crowd_deters_some_stop_and_others_go_on():
    """Entry goes on until the running cost m - 1 is 0, so that the rest of the inflow leaves."""
    game = {"kind": "stationary_mfg", "domain": LINE, "viscosity": 0.1, "discount": 1, "coupling": "m - 1"}
    stored = solved(game | {"inflow": 3, "stopping_cost": 0}, solver=ROUGH)
    fields = gppi_cli.open_result(stored.path).fields
    assert stored.summary["mass"] == pytest.approx(1, rel=1e-2) and fields["outflow"] == pytest.approx(3, rel=1e-4)
    assert not fields["stopped"].any()


def test_a_target_absorbs_a_crowd():
    """Agents arrive evenly, and the mass is the inflow times the mean time to the target, x (0.8 - x) / 2 nu."""
    game = {"kind": "stationary_mfg", "domain": LINE, "viscosity": 0.5, "drift": 0, "target": "x > 0.8"}
    assert solved(game | {"inflow": "x < 0.8"}, solver={"accuracy": 1e-3}).summary["mass"] == pytest.approx(
        0.8**3 / 6, rel=3e-3
    )


@pytest.mark.slow
def test_two_prices_clear_two_markets_at_every_time_and_one_jumps_with_its_supply():
    prices = {
        "r": {"guess": 0, "clears": "mean(q, one) - sin(3*t)"},
        "s": {"guess": 0, "clears": "mean(q, two) - (t > 0.4)"},
    }
    groups = {"one": {"control_cost": "q^2 / 2 + r*q"}, "two": {"control_cost": "q^2 / 2 + (r + s) * q"}}
    stored = solved(
        TIMED | {"coupling": 0, "cost": 0, "populations": groups}, parameters=prices, solver={"accuracy": 2e-3}
    )
    result, t = gppi_cli.open_result(stored.path), np.array([0, 0.1, 0.37, 0.43, 1])
    found = result.evaluate(t=t, x=0.5)
    np.testing.assert_allclose([found["r"], found["s"]], [-np.sin(3 * t), np.sin(3 * t) - (t > 0.4)], atol=5e-3)
    assert result.fields["r"].shape == result.fields["t"].shape
    assert stored.summary["parameters"]["r"]["value"] == pytest.approx((np.cos(3) - 1) / 3, abs=2e-3)
    assert [panel.get_title() for panel in responses_figure(stored).axes][:3] == ["r", "s", "mean(q, one)"]


@pytest.mark.parametrize(
    ("market", "words"),
    [
        ({"clears": "mean(q) - 2*t", "range": [-1, 1]}, "at t = 0.9.*at the end of its range"),
        ({"clears": "mean(cos(2*pi*x)) - 0.5"}, "at t = 0, .*initial_density sets"),
    ],
)
def test_a_market_that_no_price_clears_is_named_with_the_time(market, words):
    stored = solved(TRADE, status="not_converged", parameters={"price": {"guess": 0} | market})
    assert re.search(f"market of price does not clear: {words}", stored.summary["message"])


def test_a_path_goes_to_the_grid_and_may_stand_in_the_cost():
    spec = make_spec(TIMED | {"cost": "price * sin(2*pi*x)"}, parameters={"price": {"guess": 1, "clears": "mean(q)"}})
    assert spec.strategies == ("grid",) and "price" in spec.problem.populations[0].coupling.text
