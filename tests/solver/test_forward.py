"""Specs that hold only `problem`, against closed forms and the grid solver."""

import numpy as np
import pytest
from builders import HJB, SQUARE, STATIONARY, TIMED, config, distance, error, solve_spec, solved

# With m = 1 + a cos(k x) and u = -nu log m the flux vanishes, and -nu u'' + u'^2 / 2 is DIFFUSION below.
M = "(1 + 0.4*cos(2*pi*x))"
SLOPE = f"(0.3 * 0.8*pi*sin(2*pi*x) / {M})"
CURVATURE = f"(0.3 * 1.6*pi^2*cos(2*pi*x) / {M} + {SLOPE}^2 / 0.3)"
DIFFUSION = f"(-0.3*{CURVATURE} + {SLOPE}^2 / 2)"


def test_lambda_of_the_papers_forward_game_is_the_true_one():
    assert solve_spec(config("mfg1d_forward"), "gppi-as").summary["lambda"] == pytest.approx(1.9938296673, abs=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"viscosity": 0.5, "coupling": "m^4", "cost": "2 * (sin(pi*x)^2 + cos(6*pi*x))"},
        {"domain": {"x": [-2, 5]}, "coupling": "log(m)", "cost": "2*sin(2*pi*x/7)"},
        {"domain": {"x": [0, 1000]}, "viscosity": 300, "coupling": "1000*m", "cost": "sin(2*pi*x/1000)"},
        {"domain": {"x": [0, 2], "y": [0, 1]}, "coupling": "log(m)", "cost": "exp(sin(pi*x)) * cos(2*pi*y)"},
        {"viscosity": 0.05, "coupling": "m", "cost": "sin(2*pi*x) + cos(60*pi*x)"},
        {"viscosity": 0.02, "coupling": "0.1 * m^1.5", "cost": "2 * (sin(2*pi*x) + cos(4*pi*x))"},
        {"hamiltonian": "sqrt(1 + p^2) + 0.3*p*sin(2*pi*x)"},
        {"domain": SQUARE, "hamiltonian": "norm(p)^2 / (2 * m^0.5)", "cost": "sin(2*pi*x) * cos(2*pi*y)"},
        {"boundary": "reflecting", "drift": "q / (1 + m) + 0.2", "cost": "2*x"},
    ],
    ids=str,
)
def test_smooth_stationary_games_are_solved_to_1e_6(change):
    stored = solved(STATIONARY | change, reference=True)
    assert max(error(stored, field) for field in ("m", "u", "lambda")) < 1e-6
    assert stored.summary["mass"] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "true", "within"),
    [
        ({"boundary": "reflecting", "viscosity": 0.2, "cost": "2*x"}, 2.0434212, 1e-7),
        ({"viscosity": 0.01, "cost": "(sin(2*pi*x) + cos(4*pi*x)) / 2"}, 1.05421836, 1e-8),
    ],
    ids=["walls", "viscosity 0.01"],
)
@pytest.mark.parametrize("strategy", ["gppi-as", "joint"])
def test_known_values_of_lambda(change, true, within, strategy):
    assert solved(STATIONARY | change, solver={"strategy": strategy}).summary["lambda"] == pytest.approx(
        true, abs=within
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "change",
    [
        # Under the cost m q^2 / 2 the flux is -u' - nu m', so u = -nu (m - 1).
        {
            "control_cost": "m * q^2 / 2",
            "coupling": "m",
            "cost": f"-0.09*1.6*pi^2*cos(2*pi*x) + (0.24*pi*sin(2*pi*x))^2 / (2*{M}) - {M}",
        },
        {"coupling": "convolve(m, sin(2*pi*x) + 2)", "cost": f"{DIFFUSION} - 0.2*sin(2*pi*x)"},
        {"boundary": "reflecting", "coupling": "convolve(m, x^2)", "cost": f"{DIFFUSION} - x^2 + x"},
    ],
    ids=["congestion", "non-local", "non-local between walls"],
)
@pytest.mark.parametrize("strategy", ["gppi", "gppi-as", "joint"])
def test_manufactured_stationary_games(change, strategy):
    solver = {"strategy": strategy, "relaxation": 0.5}
    assert error(solved(STATIONARY | change, reference={"m": M}, solver=solver), "m") < 1e-5


@pytest.mark.parametrize("strategy", ["gppi", "gppi-as", "joint"])
def test_hopf_cole(strategy):
    exact = "-0.2 * log(1 + 0.8*cos(2*pi*x) * exp(-0.4*pi^2*(1 - t)))"
    problem = HJB | {"terminal_cost": "-0.2 * log(1 + 0.8*cos(2*pi*x))"}
    assert error(solved(problem, reference={"u": exact}, solver={"strategy": strategy}), "u") < 1e-4


def test_hopf_cole_in_two_dimensions_with_a_viscosity_that_grows():
    shape = "-0.2 * log(1 + 0.4*cos(2*pi*x)*cos(pi*y) * {})"
    problem = HJB | {"domain": SQUARE, "boundary": {"y": "reflecting"}, "horizon": 0.5, "viscosity": "0.1 * (1 + t)"}
    problem |= {"control_cost": "norm(q)^2 / (2 + 2*t)", "terminal_cost": shape.format(1)}
    assert error(solved(problem, reference={"u": shape.format("exp(-0.5*pi^2*(0.625 - t - t^2/2))")}), "u") < 1e-4


def test_a_manufactured_game_with_a_cost_that_moves():
    """m is M shifted by t, carried by the drift q + 1 with u = -nu log m."""

    def moving(formula):
        return formula.replace("*x)", "*(x - t))")

    problem = TIMED | {"horizon": 0.7, "drift": "q + 1", "coupling": "(1 + t) * m", "initial_density": M}
    problem |= {"cost": moving(f"{DIFFUSION} - (1 + t) * {M}"), "terminal_cost": "-0.3 * log(m)"}
    stored = solved(problem, reference={"m": moving(M), "u": moving(f"-0.3 * log({M})")})
    assert error(stored, "m") < 1e-4 and error(stored, "u") < 1e-4


def test_the_papers_time_dependent_game_keeps_its_mass():
    stored = solve_spec(config("mfg_time_forward"), "gppi-as")
    assert error(stored, "m") < 1e-4
    np.testing.assert_allclose(stored.root.arrays["m"].mean(axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("problem", [HJB | {"cost": "sin(2*pi*x)"}, STATIONARY, TIMED], ids=lambda p: p["kind"])
def test_an_active_bound_is_respected_and_agrees_with_the_grid_solver(problem):
    stored = solved(problem | {"control_bound": 0.15}, reference=True)
    assert max(error(stored, field) for field in stored.summary["errors"]) < 1e-3
    assert 0.1499 < np.abs(stored.root.arrays["q"]).max() <= 0.15


def test_a_game_in_two_dimensions_with_time():
    problem = TIMED | {"domain": SQUARE, "initial_density": "1 + 0.3*cos(2*pi*x)*sin(2*pi*y)", "viscosity": 0.2}
    assert error(solved(problem, reference=True), "m") < 1e-3


def test_a_stationary_game_in_three_dimensions():
    assert error(solve_spec(config("mfg3d_forward")), "m") < 1e-3


@pytest.mark.parametrize("layout", ["random", "sobol", "grid"])
def test_chosen_points_and_first_guesses_lead_to_the_same_solution(layout):
    collocation = {"interior": 900, "fokker_planck": 1000, "boundary": 40, "layout": layout}
    solver = {"initial": {"m": M, "u": "x*(1 - x)", "q": 0.5}}
    stored = solved(TIMED, reference=True, collocation=collocation, solver=solver)
    assert error(stored, "m") < 1e-3
    assert len(stored.collocation["fokker_planck"]) >= 1000


def test_a_mass_other_than_one_is_kept():
    stored = solved(TIMED | {"initial_density": 2}, reference=True)
    assert stored.summary["mass"] == pytest.approx(2) and error(stored, "m") < 1e-4


def test_a_cost_with_a_jump_gives_the_density_that_its_policy_implies():
    arrays = solved(STATIONARY | {"cost": "2 * (0.3 < x < 0.6)"}).root.arrays
    gibbs = np.exp(-arrays["u"] / 0.3)
    assert distance(arrays["m"], gibbs / gibbs.mean()) < 1e-5 and arrays["m"].min() < 0.9
