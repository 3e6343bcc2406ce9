"""Unknown functions: what is recovered on each engine, and what the run says that the data cannot fix."""

from pathlib import Path

import numpy as np
import pytest
from builders import HJB, STATIONARY, TIMED, config, error, make_spec, solve_spec, solved
from calibration.trial import trial

import gppi_cli
from gppi_cli.commands.evaluate import evaluate
from gppi_cli.inference.descent import Descent
from gppi_cli.report.folder import report_on

pytestmark = pytest.mark.long

DENSITIES = {"m": {"count": 100, "noise": 2e-3}}
COUPLED = STATIONARY | {"viscosity": 0.1, "coupling": "F"}
OF_M = {"F": {"unknown": ["m"], "guess": "m"}}
PRICED = COUPLED | {"cost": "r * cos(2*pi*x) + 0.5 * sin(4*pi*x + 1)"}
PRICE = {"r": {"guess": 0.5, "clears": "mean(cos(2*pi*x)) + 0.15"}}


def says(stored, words):
    return any(words in warning for warning in stored.summary["warnings"])


def test_a_coupling_is_recovered_where_its_densities_occur_and_up_to_a_constant(capsys):
    stored = solved(COUPLED, parameters=OF_M, reference={"F": "m^2"}, observations=DENSITIES)
    arrays, found = stored.root.arrays, stored.summary["functions"]["F"]
    assert error(stored, "F") < 0.02 and found["free_constant"]
    assert found["covered"]["m"] == pytest.approx([arrays["m"].min(), arrays["m"].max()], abs=0.05)
    assert says(stored, "cannot fix a constant added to F") and says(stored, "other values never occur")
    shape, is_covered = arrays["F_shape_std"], arrays["F_covered"] > 0
    assert shape[is_covered].max() < 0.1 * min(shape[-1], arrays["F_std"].min())
    values = gppi_cli.open_result(stored.path).evaluate(x=np.array([0.2, 0.7]))
    assert values["F"] == pytest.approx(np.interp(values["m"], arrays["F_m"], arrays["F"]), abs=1e-3)
    Path("points.csv").write_text("x,m\n0.2,0.9\n0.2,1.1\n")
    evaluate(stored.path, Path("points.csv"))
    table = np.genfromtxt(capsys.readouterr().out.splitlines(), delimiter=",", names=True)
    assert table["F_m"].tolist() == [0.9, 1.1] and table["m"] == pytest.approx(values["m"][0])
    assert np.diff(table["F"]) == pytest.approx(1.1**2 - 0.9**2, rel=0.05)


def test_a_coupling_and_a_cost_that_one_density_cannot_tell_apart_are_named():
    truth = {"F": "m^2", "cost": STATIONARY["cost"]}
    stored = solved(COUPLED | {"cost": "unknown"}, parameters=OF_M, reference=truth, observations=DENSITIES)
    arrays = stored.root.arrays
    assert says(stored, "F cannot be told from V")
    assert np.mean(np.abs(arrays["V"] - stored.reference["V"]) < 2 * arrays["V_std"]) > 0.9


@pytest.mark.slow
def test_the_cost_of_moving_is_recovered_from_densities_and_the_policy():
    stored = solve_spec(config("terrain"))
    assert error(stored, "effort") < 0.05 and stored.summary["misfit"]["qx"] == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_the_first_modes_of_a_kernel_are_recovered_and_the_unseen_ones_named():
    stored = solve_spec(config("kernel"))
    found, truth = (np.fft.rfft(values)[1:3] for values in (stored.root.arrays["K"], stored.reference["K"]))
    assert np.all(np.abs(found - truth) < 0.05 * np.abs(truth))
    assert says(stored, "does not excite the modes of K")
    assert "joint_function_K.svg" in [path.name for path in report_on(stored.path, Path("figures"), "svg", print)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "label",
    [
        "a viscosity nu(x), from 100 tracks of 300 steps",
        "two coefficients of known fields, from 5,000 agents",
        "the cost of one of two populations",
        "a coupling beside a price that clears",
    ],
)
def test_the_truth_of_another_solver_lies_in_the_band(label):
    found = trial(label, 0)
    assert found.summary["status"] == "converged" and found.coverage >= 0.9 and found.error < 0.3
    assert max(map(abs, found.parameter_misses), default=0) < 3


def test_a_function_of_time_is_recovered_from_the_policy_of_one_agent():
    problem = HJB | {"cost": "w * sin(2*pi*x)"}
    parameters, observations = {"w": {"unknown": ["t"], "guess": 0.5}}, {"q": {"count": 150, "noise": 2e-3}}
    stored = solved(problem, parameters=parameters, reference={"w": "0.3 + 0.4 * t^2"}, observations=observations)
    assert error(stored, "w") < 0.05


class _Started(Exception):
    pass


@pytest.mark.parametrize(
    ("problem", "parameters"),
    [
        pytest.param(PRICED, OF_M | PRICE, id="price"),
        pytest.param(TIMED | {"horizon": 0.3, "coupling": "F"}, OF_M, id="time"),
    ],
)
def test_the_grids_derivatives_by_a_function_are_those_of_whole_solves(problem, parameters, monkeypatch):
    def stop(descent, start, *rest):
        raise _Started(start)

    monkeypatch.setattr(Descent, "fit", stop)
    Path("m.csv").write_text("t,x,m\n" + "".join(f"0.25,{x},1\n" for x in np.linspace(0.05, 0.95, 12)))
    rows = {"file": "m.csv", "noise": 0.01}
    with pytest.raises(_Started) as caught:
        solve_spec(make_spec(problem, parameters=parameters, observations={"m": rows}), "grid")
    model = caught.value.args[0]
    direction = np.zeros(len(model.unknowns))
    direction[model.basis.size :][:4] = [1.0, 1.0, -0.5, 0.5]
    ahead, behind = (model.moved(model.unknowns + step * direction).predicted("m") for step in (5e-3, -5e-3))
    expected = (ahead - behind) / 1e-2
    assert np.linalg.norm(model.tangent("m", slice(None)) @ direction - expected) < 0.01 * np.linalg.norm(expected)


def test_a_drift_from_densities_alone_is_said_to_have_other_optima():
    problem = STATIONARY | {"viscosity": 0.3, "drift": "q + b"}
    parameters, truth = {"b": {"unknown": ["x"], "guess": 0.3}}, {"b": "0.4 + 0.3 * sin(2*pi*x)"}
    stored = solved(problem, parameters=parameters, reference=truth, observations=DENSITIES)
    assert says(stored, "densities alone may fit quite another b")
