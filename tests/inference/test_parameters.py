"""Parameters that data fix: their values and error bars, on both engines, and what the data cannot tell."""

import numpy as np
import pytest
import recovery
from builders import LINE, STATIONARY, TIMED, error, make_spec, solve_spec, solved, standard

from gppi_cli.errors import InputError
from gppi_cli.grid.fits.sensitivity import sensitivities
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.mesh.sampling import sampling
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.numerics.axes import mesh

DENSITIES = {"m": {"count": 200, "noise": 1e-3}}
GRID = {"strategy": "grid"}


def estimated(problem, guesses, truth, observations=DENSITIES, **sections):
    parameters = {name: guess if isinstance(guess, dict | str) else {"guess": guess} for name, guess in guesses.items()}
    return solved(problem, parameters=parameters, reference=truth, observations=observations, **sections)


def assert_found(stored, truth, within):
    for name, value in truth.items():
        found = stored.summary["parameters"][name]
        assert abs(found["value"] - value) < 3.5 * found["std"] < 3.5 * within * abs(value), (name, found)


def test_a_viscosity_a_coupling_and_the_cost_are_recovered_together():
    for miss, std in recovery.joint_estimate(0):
        assert abs(miss) < 3 * std < 0.03


@pytest.mark.parametrize(
    ("change", "truth"),
    [
        ({"control_cost": "a * q^2"}, 0.7),
        ({"coupling": "3 * convolve(m, exp(-sin(pi*x)^2 / a^2))"}, 0.2),
        ({"discount": "a"}, 4.0),
        ({"cost": "a * sin(2*pi*x)"}, -0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("solver", [{}, GRID], ids=["gp", "grid"])
def test_a_parameter_is_estimated_wherever_a_formula_uses_it(change, truth, solver):
    stored = estimated(STATIONARY | change, {"a": 2 * abs(truth), "b": "2 * a"}, {"a": truth}, solver=solver)
    assert_found(stored, {"a": truth, "b": 2 * truth}, 0.05)
    assert not stored.summary["warnings"] and stored.root.arrays["m_std"].max() < 1e-3


def test_parameters_that_act_alike_are_correlated():
    problem = STATIONARY | {"cost": "a * sin(2*pi*x) + b * (sin(2*pi*x) + cos(2*pi*x) / 3)"}
    correlations = estimated(problem, {"a": 1, "b": 1}, {"a": 0.5, "b": 2}).summary["correlations"]
    assert correlations["a"]["b"] == pytest.approx(-(0.9**0.5), abs=0.02)


def test_a_stationary_density_cannot_tell_the_viscosity_from_the_cost():
    problem, truth = STATIONARY | {"viscosity": "nu", "cost": "unknown"}, {"nu": 0.3, "cost": STATIONARY["cost"]}
    stored = estimated(problem, {"nu": 0.15}, truth)
    assert "nu cannot be told from V" in stored.summary["warnings"][0] and "tracks" in stored.summary["warnings"][0]
    assert stored.summary["parameters"]["nu"]["value"] == 0.15 < stored.summary["parameters"]["nu"]["std"]
    misses = np.abs(stored.root.arrays["V"] - stored.reference["V"])
    assert np.mean(misses < 1.96 * stored.root.arrays["V_std"]) > 0.88
    with_costs = estimated(problem, {"nu": 0.15}, truth, DENSITIES | {"V": {"count": 10, "noise": 1e-3}})
    assert_found(with_costs, {"nu": 0.3}, 0.02)


def test_parameters_of_which_only_a_product_shows_are_named():
    stored = estimated(STATIONARY | {"cost": "a * b * sin(2*pi*x)"}, {"a": 1, "b": 1}, {"a": 1, "b": 2})
    found = stored.summary["parameters"]
    assert "a and b cannot be told from each other" in stored.summary["warnings"][0]
    assert found["a"]["value"] * found["b"]["value"] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("solver", [{}, GRID], ids=["gp", "grid"])
def test_an_estimate_that_ends_on_its_bound_says_so(solver):
    guesses = {"nu": {"guess": 0.5, "range": [0.4, 1]}}
    stored = estimated(STATIONARY | {"viscosity": "nu"}, guesses, {"nu": 0.3}, solver=solver)
    assert stored.summary["parameters"]["nu"]["value"] == 0.4
    assert "nu ends on the low end of its range, 0.4" in " ".join(stored.summary["warnings"])


DOOR = STATIONARY | {"boundary": {"x": ["reflecting", {"exit": 0}]}, "inflow": 1, "obstacle": "0.1 - x"}
STOPPING = {"kind": "stationary_hjb", "domain": LINE, "discount": 1, "viscosity": 0.1, "stopping_cost": 0.2}


@pytest.mark.parametrize(
    ("problem", "field", "solver"),
    [
        (DOOR, "m", {}),
        (STOPPING | {"boundary": "constrained", "viscosity": "x * (1 - x) / 2", "stopping_cost": None}, "u", {}),
        pytest.param(TIMED | {"horizon": 0.3}, "m", GRID, marks=pytest.mark.long),
    ],
    ids=["an exit and an obstacle", "a limit", "in time"],
)
def test_the_grid_recovers_a_cost(problem, field, solver):
    sections = {"reference": {"cost": "sin(2*pi*x)"}, "observations": {field: {"count": 200, "noise": 1e-3}}}
    stored = solved(problem | {"cost": "unknown"}, solver=solver, **sections)
    misses, std = np.abs(stored.root.arrays["V"] - stored.reference["V"]), stored.root.arrays["V_std"]
    assert stored.path.name == "grid.h5" and error(stored, "V") < 0.2 and np.mean(misses > 1.96 * std) < 0.12
    at = stored.evaluate(np.array([[0.3, 0.5][-len(stored.axes) :]]))
    assert abs(at["V"]) < 3 * at["V_std"] and 0 < at[f"{field}_std"] < 1e-3


@pytest.mark.parametrize(
    "problem",
    [
        STATIONARY | {"coupling": "m + mean(sin(2*pi*x)) * cos(2*pi*x)"},
        STOPPING,
        TIMED | {"coupling": "convolve(m, cos(2*pi*x)) + mean(q)"},
        TIMED | {"controls": {"a": [-9, 9]}, "drift": "a", "control_cost": "a^2 + a^4"},
    ],
    ids=["stationary", "stopping", "in time", "by differences"],
)
def test_the_response_on_a_grid_is_the_derivative_of_its_solution(problem):
    def on_cells(shift):
        cells = make_cells(make_spec(problem | {"cost": f"sin(2*pi*x) + {shift} * cos(4*pi*x)"}).problem, [64], 1)
        level = TimedGrid(cells) if cells.problem.timed else StationaryGrid(cells)
        return level, level.solve(lambda *_: None, 1.0, 1e-9, 50, lambda *_: None).solution

    (level, here), (moved, there) = on_cells(0), on_cells(1e-4)
    change = (moved.geometries[0].cost - level.geometries[0].cost) / 1e-4
    for name, found in sensitivities(level, here, {"cost": change[None, None]}).items():
        expected = (there.fields[name] - here.fields[name]) / 1e-4
        np.testing.assert_allclose(found[0], expected, atol=1e-2 * np.abs(expected).max() + 1e-5, err_msg=name)


def test_boxes_and_points_are_sampled_from_cells():
    problem = make_spec(TIMED | {"domain": {"x": [0, 1], "y": [0, 2]}, "boundary": {"y": "reflecting"}}).problem
    cells = make_cells(problem, [200, 100], 1)
    t, x, y = mesh([cells.times, *cells.centres]).T
    points, widths = np.array([[0.5, 0.0, 1.0], [0.3, 0.25, 0.4]]), np.array([[0, 0.5, 1], [0, 0, 0]])
    found = sampling(cells, points, widths, np.ones(1), True) @ (t + np.cos(2 * np.pi * x) + y**2)
    np.testing.assert_allclose(found, [0.5 + 2 / np.pi + 13 / 12, 0.3 + 0.16], atol=2e-4)


@pytest.mark.parametrize(
    ("problem", "parameters", "sections", "message"),
    [
        ({"viscosity": "nu"}, {"nu": {"guess": 2, "range": [0, 1]}}, {}, "nu.guess: 2 is outside its range"),
        ({}, {"nu": {"guess": 2}}, {}, "nu: is used by no formula"),
        ({"viscosity": "nu"}, {"nu": {"guess": 2}}, {"observations": None}, "nu: has nothing to fix it"),
        ({"domain": {"x": [0, "nu"]}}, {"nu": {"guess": 1}}, {}, "nu: sets the domain"),
        ({"viscosity": "nu"}, {"nu": {"guess": 2}}, {"reference": None}, "synthetic data need reference.nu"),
        (
            {"viscosity": "nu"},
            {"nu": {"guess": 2}},
            {"solver": {"strategy": "gppi"}},
            "gppi cannot estimate parameters",
        ),
        ({"viscosity": "nu"}, {"nu": {"guess": 2}}, {"observations": {"V": {"count": 1}}}, "V: needs cost: unknown"),
        ({"cost": "unknown", "populations": {"a": {}, "b": {}}}, {}, {}, "cannot be unknown together with populations"),
    ],
)
def test_bad_input_is_refused(problem, parameters, sections, message):
    with pytest.raises(InputError, match=message):
        sections = {"observations": DENSITIES, "reference": {"nu": 1}} | sections
        make_spec(STATIONARY | problem, parameters=parameters, **sections)


@pytest.mark.long
def test_a_discount_is_found_from_wealth_though_its_guess_drives_all_savers_to_their_limit():
    changes = {
        "parameters.r": 0.036,
        "parameters.rho": {"guess": 0.15},
        "problem.discount": "rho",
        "reference.rho": 0.05,
    }
    stored = solve_spec(
        standard("huggett", changes | {"observations.agents.count": 100_000, "problem.domain.a": [-0.15, 1]})
    )
    assert_found(stored, {"rho": 0.05}, 0.02)


def test_the_band_of_a_fit_on_the_grid_holds_the_grids_own_error(monkeypatch):
    """The data are all but exact, and the grids so coarse that their error outweighs the noise."""
    monkeypatch.setattr("gppi_cli.grid.discretisation.Discretisation.first_cells", {1: 8})
    monkeypatch.setattr("gppi_cli.grid.refinement.rules._OPTIONAL_WORK", ((1e-2, 0.0),))
    monkeypatch.setattr("gppi_cli.grid.fits.fit._SCALES", {1: (2.0, 2.0)})
    data, problem = {"m": {"count": 400, "noise": 1e-4}}, STATIONARY | {"cost": "a * sin(2*pi*x)"}
    assert_found(estimated(problem, {"a": 1.5}, {"a": 1.0}, data, solver=GRID), {"a": 1.0}, 0.05)
