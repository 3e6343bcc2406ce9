"""The audit passes closed forms, refuses what is wrong and says where, and sends a run on to its next attempt."""

from dataclasses import replace

import numpy as np
import pytest
from builders import HJB, LINE, STATIONARY, make_spec, solved
from scipy.special import erf

from gppi_cli.gp.engine import GpEngine
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.simulation.audits.audit import audit
from gppi_cli.simulation.audits.gaps import Gap, confirmed
from gppi_cli.simulation.crowd import Crowd

OPEN = {"kind": "stationary_hjb", "domain": {"x": [-1, 1]}, "boundary": "open", "viscosity": 0.1}
LEAVING = {"kind": "stationary_hjb", "domain": LINE, "boundary": {"exit": 0}, "viscosity": 0.1, "cost": 1}
LEAVING |= {"drift": "0 * q"}
RING = {"kind": "stationary_mfg", "domain": LINE, "viscosity": 0.1}


def leaving(x):
    return 5 * x * (1 - x)


def regulator(written, root, discount=0.1, constant=0.0):
    """u = P x^2 / 2 + const, where P^2 + (discount - 0.4) P = 1. `root` is 1 for the P that stabilises."""
    p = (0.4 - discount + root * np.sqrt((0.4 - discount) ** 2 + 4)) / 2
    problem = (
        OPEN | {"drift": "0.2 * x + q", "cost": f"x^2 / 2 + {constant}"} | ({"discount": discount} if discount else {})
    )
    rate = 0.1 * p + constant
    return written(
        problem, 2000, u=lambda x: p * x**2 / 2 + (discount and rate / discount), qx=lambda x: -p * x, level=rate
    )


@pytest.mark.parametrize("discount", [0.1, 0])
def test_only_the_stabilising_root_passes(written, discount):
    right, wrong = (audit(regulator(written, root, discount), 1e-9, 0) for root in (1, -1))
    assert right.scores["u"] < 3 and right.scores["m"] is None and not right.fault
    assert "the least that any agent can pay" in wrong.fault


def test_a_finite_u_is_refused_where_the_cost_is_infinite(written):
    problem = OPEN | {"discount": 0.5, "drift": "x + 0 * q", "cost": "x^2 + 100"}
    assert audit(written(problem, u=lambda x: 200 - (x**2 + 0.4) / 1.5), 1e-9, 0).fault


def test_the_figure_is_seeded_and_blind_to_a_constant_in_the_cost(written):
    plain, again, shifted, other = (
        audit(regulator(written, 1, constant=constant), 1e-4, seed).u.score
        for constant, seed in ((0, 0), (0, 0), (1e5, 0), (0, 1))
    )
    assert plain == again != other and shifted == pytest.approx(plain, rel=0.02)


WRONG = {
    "errors that cancel": ({"cost": "1 + 0.3 * sin(2*pi*x)"}, "agents who start at x in"),
    "a strip": ({"cost": "1 + 100 * (abs(x - 0.4137) < 0.0005)"}, "x in [0.41"),
    "the cost of an exit": ({"boundary": {"exit": "0.1 * x"}}, "x in [0.875, 1] pay 0.0"),
    "the noise": ({"viscosity": 0.12}, "less than u says"),
}


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_u_is_refused_with_its_place(written, case):
    change, words = WRONG[case]
    assert words in audit(written(LEAVING | change, 2000, u=leaving), 1e-6, 0).fault


def test_an_error_within_the_estimate_passes(written):
    solution = written(LEAVING, u=lambda x: 1.1 * leaving(x))
    assert audit(solution, 1e-6, 0).fault and not audit(solution, 0.1, 0).fault
    assert audit(written(LEAVING, u=leaving), 0.0, 0).scores["u"] < 3


@pytest.mark.parametrize("change", [{"cost": "500 * (abs(t - 0.437) < 1e-4)"}, {"terminal_cost": 0.1}])
def test_a_missed_pulse_or_terminal_cost_is_refused(written, change):
    assert not audit(written(HJB), 1e-6, 0).fault
    assert "more than u says" in audit(written(HJB | change), 1e-6, 0).fault


def test_a_wrong_lambda_is_refused_and_a_u_of_rounding_is_not(written):
    assert "lambda" in audit(written(RING | {"cost": 1}, level=1.01), 1e-6, 0).fault
    assert not audit(written(RING, u=lambda x: 1e-50 * np.sin(2 * np.pi * x)), 1e-12, 0).fault


def test_a_wrong_density_is_refused_with_its_place(written):
    problem = RING | {"drift": "q + 0.2 * pi * cos(2*pi*x)"}
    right = audit(written(problem, m=lambda x: np.exp(np.sin(2 * np.pi * x)) / np.i0(1)), 1e-6, 0)
    wrong = audit(written(problem, m=lambda x: 1 - 0.5 * np.sin(2 * np.pi * x)), 1e-6, 0)
    assert right.scores["m"] < 3 and "near x = 0." in wrong.fault and "than m says" in wrong.fault


def test_a_density_that_ignores_a_narrow_barrier_is_refused(written):
    problem = RING | {"boundary": "reflecting", "drift": "q - 0.2 * exp(-((x - 0.4) / 0.001)^2) / (0.001 * sqrt(pi))"}
    assert not audit(written(problem, 20_000, m=lambda x: np.exp(-erf((x - 0.4) / 0.001))), 1e-6, 0).fault
    assert "near x = 0." in audit(written(problem, 20_000), 1e-6, 0).fault


def test_a_missed_pulse_of_inflow_is_refused(written):
    problem = RING | {"kind": "time_dependent_mfg", "horizon": 1, "inflow": "200 * (abs(t - 0.437) < 0.001)"}
    assert "from t = 0.4" in audit(written(problem), 1e-6, 0).fault
    assert not audit(written(problem, m=lambda t, x: 1 + 0.4 * (t > 0.437)), 1e-6, 0).fault


def test_agents_turn_back_in_a_thin_layer_at_a_dear_exit(written):
    """By Hopf-Cole, exp(-u / (2 nu)) is linear."""
    problem = LEAVING | {"drift": "q", "cost": 0, "viscosity": 0.1, "boundary": {"exit": "-0.2 * log(x + 1e-4)"}}
    solution = written(problem, 100_000, u=lambda x: -0.2 * np.log(x + 1e-4), qx=lambda x: 0.2 / (x + 1e-4))
    first, last = Crowd(solution, 2000, 0).snapshots(1, 0.02)
    assert np.isin(first.ids[first.points[:, 0] < 0.1], last.ids).mean() > 0.97 and not audit(solution, 1e-6, 0).fault


def test_an_atom_may_lie_anywhere_in_its_cell(written):
    problem = RING | {"boundary": "reflecting", "viscosity": 0, "drift": "q - 1"}
    assert audit(written(problem, m=lambda x: 200 * (x < 0.005)), 1e-6, 0).scores["m"] < 3


RIGHT = {
    "a dear exit without noise": LEAVING
    | {"drift": "q", "viscosity": 0, "discount": 1, "cost": "x", "boundary": {"exit": 2}},
    "noise at a constraint": RING | {"boundary": "constrained", "cost": "3 * x", "discount": 1},
    "a bound on a hamiltonian": {"kind": "stationary_hjb", "domain": LINE, "viscosity": 0.1, "discount": 1}
    | {"hamiltonian": "p^2 / 2 + p", "control_bound": 0.5, "cost": "0.1 * sin(2*pi*x)"},
}


@pytest.mark.parametrize("case", RIGHT)
def test_a_right_result_passes_where_a_plain_walk_would_not(case):
    assert solved(RIGHT[case], solver={"strategy": "grid"}).summary["audit"]["u"] < 3


def test_a_gap_that_chance_or_the_steps_made_does_not_last():
    def lasting(*sizes):
        found = iter(sizes)
        return confirmed([0], lambda trials, fineness: [[Gap(next(found), 1.0, 0.0, "")]]).score

    assert lasting(2) == 2 and lasting(9, 1, 1) == 1 and lasting(40, 40, 20) < 1 and lasting(9, 9, 9) == 9


@pytest.fixture
def gp_solves_another_problem(monkeypatch):
    solve = GpEngine.solve

    def careless(self, job):
        answer = solve(self, replace(job, problem=make_spec(STATIONARY | {"cost": "cos(2*pi*x)"}).problem))
        return replace(answer, solution=SeriesSolution(job.problem, answer.solution.fields))

    monkeypatch.setattr(GpEngine, "solve", careless)


def test_a_refused_result_is_marked(gp_solves_another_problem):
    summary = solved(STATIONARY, "under_resolved", solver={"strategy": "gppi-as"}).summary
    assert summary["audit"]["u"] > 5 and "it fails its audit: agents who start at x in" in summary["message"]


def test_a_refused_result_gives_way_to_the_next_attempt(gp_solves_another_problem):
    summary = solved(STATIONARY, solver={"accuracy": 1e-2}).summary
    assert summary["strategy"] == "grid" and max(summary["audit"].values()) < 3
