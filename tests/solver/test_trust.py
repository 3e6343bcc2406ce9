"""A wrong answer is never marked converged."""

import numpy as np
import pytest
from builders import STATIONARY, TIMED, error, solved

SHARP = STATIONARY | {"viscosity": 0.05, "cost": "2*sin(2*pi*x) + 3*cos(14*pi*x)"}


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "sections"),
    [
        (SHARP, {"collocation": {"interior": 12, "layout": "grid"}}),
        (SHARP, {"priors": {name: {"length_scale": 3} for name in "mu"}}),
        (SHARP, {"solver": {"nugget": 1}, "priors": {"u": {"length_scale": 0.3, "weight": 1e4}}}),
        (SHARP, {"solver": {"max_basis": 20}}),
        (SHARP, {"solver": {"max_iterations": 1}}),
        (STATIONARY, {"solver": {"strategy": "gppi", "tolerance": 10}}),
        (
            STATIONARY | {"cost": "300 * exp(-((x - 0.51) / 0.002)^2)"},
            {"collocation": {"interior": 40, "layout": "grid"}},
        ),
        (TIMED | {"cost": "4*sin(2*pi*x)"}, {"priors": {name: {"length_scale": 1, "time_scale": 9} for name in "mu"}}),
    ],
    ids=["points", "priors", "nugget", "basis", "iterations", "tolerance", "spike", "layers"],
)
def test_a_result_that_is_one_percent_off_is_marked(problem, sections):
    stored = solved(problem, None, reference=True, **sections)
    assert max(error(stored, "m"), error(stored, "u")) > 1e-2
    assert stored.summary["status"] in ("under_resolved", "not_converged")
    assert any(remedy in stored.summary["message"] for remedy in ("solver.", "collocation", "priors"))


def test_plain_iteration_that_oscillates_points_to_relaxation():
    problem, solver = TIMED | {"coupling": "3 * m^4"}, {"strategy": "gppi", "max_iterations": 60}
    assert "solver.relaxation" in solved(problem, "not_converged", solver=solver).summary["message"]
    assert error(solved(problem, reference=True, solver=solver | {"relaxation": 0.4}), "m") < 1e-4


def test_continuation_reaches_what_the_flat_start_cannot():
    problem = STATIONARY | {"viscosity": 0.02, "coupling": "m", "cost": "3*sin(2*pi*x)"}
    stored = solved(problem, reference=True, solver={"strategy": "gppi-as"})
    factors = stored.history.arrays["viscosity_factor"]
    assert factors.max() > 1 == factors[-1] and error(stored, "m") < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("viscosity", [0.03, 0.015])
def test_deep_wells_share_the_mass_rightly_or_are_marked(viscosity):
    problem = STATIONARY | {"viscosity": viscosity, "coupling": "0.01*m", "cost": "cos(4*pi*x) + 0.03*sin(2*pi*x)"}
    stored = solved(problem, None if viscosity < 0.03 else "converged")
    m, u = stored.root.arrays["m"], stored.root.arrays["u"]
    mismatch = np.ptp((u + viscosity * np.log(np.abs(m)))[m > 0.1])  # with no flux, m is exp(-u / nu) in both wells
    assert mismatch < 3e-3 * np.ptp(u) or stored.summary["status"] != "converged"


def test_joint_takes_over_when_the_default_strategy_fails(monkeypatch):
    def stall(self, state):
        raise FloatingPointError("it stalled")

    monkeypatch.setattr("gppi_cli.gp.strategies.schwarz.SchwarzNewton.direction", stall)
    stored = solved(STATIONARY, reference=True)
    assert stored.path.name == "joint.h5" and "joint was used" in stored.summary["warnings"][0]
    assert error(stored, "m") < 1e-6
    solved(STATIONARY, "not_converged", solver={"strategy": "gppi-as"})
