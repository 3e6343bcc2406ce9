"""Games with entropy, attraction, thin layers or a given final density, as whole runs."""

from dataclasses import replace

import numpy as np
import pytest
from builders import STATIONARY, TIMED, distance, make_spec, solve_spec, solved, standard
from problems import answers

import gppi_cli
from gppi_cli.engine.job import TRY_GRID, Journal
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.refinement.approaches import Approaches
from gppi_cli.grid.steady import two_grid
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.solver.observing import gather, job_for

ROUGHLY = {"strategy": "grid", "accuracy": 1e-2}
CUBE = {"x": [0, 1], "y": [0, 1], "z": [0, 1]}


def nothing(name, nodes):
    return None


@pytest.mark.parametrize(
    "label",
    ["bridge", "bridge at viscosity 0", "town", pytest.param("hill", marks=pytest.mark.long)],
)
def test_standard_games_meet_their_answers(label):
    name, overrides, check = answers.CASES[label]
    stored = solve_spec(standard(name, overrides | {"solver.accuracy": 1e-2}))
    assert stored.path.name == "grid.h5" and not any("unstable" in text for text in stored.summary["warnings"])
    for what, miss, limit in check(gppi_cli.open_result(stored.path)):
        assert miss <= limit, what


def test_a_bridge_costs_what_moving_does_and_ends_at_its_goal():
    """Without noise that is half the squared Wasserstein distance."""
    stored = solve_spec(standard("bridge", {"problem.viscosity": 0, "solver.accuracy": 1e-2}))
    x, result = np.linspace(-1, 3, 41), gppi_cli.open_result(stored.path)
    assert stored.summary["average_cost"] == pytest.approx(
        (4 + (0.3**0.5 - 0.1**0.5) ** 2) / 2, rel=3 * stored.summary["error_estimate"]
    )
    assert distance(result.evaluate(t=1, x=x)["m"], np.exp(-((x - 1) ** 2) / 0.6) / np.sqrt(0.6 * np.pi)) < 1e-3


@pytest.mark.long
def test_an_estimate_that_holds_only_where_the_crowd_is_says_so():
    steep = {"problem.viscosity": 0.01, "problem.coupling": "0.1 * log(m)", "solver.accuracy": 1e-2}
    far = standard("bridge", steep | {"problem.domain": {"x": [-14, 14]}})
    assert any("where the crowd is" in text for text in solve_spec(far).summary["warnings"])


@pytest.mark.long
def test_a_stiff_entropy_at_the_horizon_is_solved_on_the_chain():
    """With the drift q + 1 on a ring, it is the game without that drift, seen from a moving frame."""
    game = TIMED | {"viscosity": 0.05, "cost": 0, "coupling": 0, "initial_density": "exp(2 * cos(2*pi*x))"}
    game |= {"normalize_density": True, "terminal_cost": "5 * (log(m) - 3 * sin(2*pi*x))"}
    at_rest, moving = (solved(game | {"drift": drift}, solver=ROUGHLY).solution for drift in ("q", "q + 1"))
    x = np.linspace(0, 1, 50, endpoint=False)
    assert distance(moving.on("m", [np.array([0.3]), x + 0.3]), at_rest.on("m", [np.array([0.3]), x])) < 1e-2


def approaches(problem, count):
    spec = make_spec(problem)
    grid = StationaryGrid(make_cells(spec.problem, [count] * len(spec.problem.space), 1))
    return Approaches(job_for(spec, gather(spec, {}), Journal()), grid, nothing, 1e-8), grid


def test_under_log_m_the_tails_are_right_where_upwinding_would_empty_them():
    """The density of a game with the default cost of moving is exp(-u / viscosity)."""
    way, grid = approaches(STATIONARY | {"viscosity": 0.005, "coupling": "0.01 * log(m)"}, 64)
    fields = way.solved().solution.fields
    assert fields["m"].min() < 1e-25 and np.ptp(np.log(fields["m"]) + fields["u"] / 0.005) < 1e-3


@pytest.mark.parametrize("approach", ["_by_viscosity", "_by_coupling", "_by_play"])
def test_each_approach_finds_the_one_equilibrium_without_help_from_the_start(approach):
    way, grid = approaches(STATIONARY | {"viscosity": 0.1}, 64)
    direct = way.solved()
    found = getattr(way, approach)(grid, replace(direct, residual=np.inf, failure="it failed"))
    assert not found.failure and distance(found.solution.fields["m"], direct.solution.fields["m"]) < 1e-6


def test_a_weakened_game_is_that_with_the_coupling_divided():
    def density(strength, factor):
        grid = approaches(STATIONARY | {"coupling": f"{strength} * log(m)"}, 32)[1]
        return grid.weakened(factor).solve(nothing, 1.0, 1e-9, 20).solution.fields["m"]

    assert np.allclose(density(6, 3.0), density(2, 1.0)) and not np.allclose(
        density(6, 1.0), density(2, 1.0), rtol=1e-3
    )


def test_two_grid_cycles_find_what_factorising_does_in_a_count_that_stays_level(monkeypatch):
    problem, counts = STATIONARY | {"domain": CUBE, "cost": "sin(2*pi*x) * cos(2*pi*z) + sin(2*pi*y)"}, []
    cycle = two_grid.TwoGrid.solve
    monkeypatch.setattr(two_grid.TwoGrid, "solve", lambda *given: counts.append(1) or cycle(*given))
    coarse, cycles = approaches(problem, 8)[0].solved().solution, []
    for count in (28, 14):
        counts.clear()
        grid = approaches(problem, count)[1]
        found = grid.solve(coarse.guess, 1.0, 1e-6, 10)
        cycles.append(len(counts))
    monkeypatch.setitem(two_grid._DIRECT, 3, np.inf)
    direct = grid.solve(coarse.guess, 1.0, 1e-6, 10)
    assert len(counts) == cycles[1] > 0 and cycles[0] < 2 * cycles[1]
    assert not found.failure and distance(found.solution.fields["m"], direct.solution.fields["m"]) < 1e-5


@pytest.mark.long
def test_a_failure_does_not_advise_the_grid_once_that_has_failed():
    message = solved(
        STATIONARY | {"coupling": "sqrt(1.001 - m)", "cost": "9 * sin(2*pi*x)"}, status="not_converged"
    ).summary["message"]
    assert TRY_GRID not in message and "The grid was tried too" in message


def test_a_price_that_is_cut_off_is_told_of_also_to_a_run_that_takes_it_on():
    bridge = TIMED | {"coupling": 0, "cost": 0, "terminal_density": "max(cos(2*pi*x), 0)^2", "normalize_density": True}
    stored = solved(bridge, solver=ROUGHLY)
    assert "terminal_density is all but 0 is cut off" in "".join(stored.summary["warnings"])
    assert "only where its own crowd is" in "".join(
        make_spec(TIMED | {"terminal_cost": {"result": str(stored.path)}}).warnings
    )


def test_a_logarithm_counts_though_it_holds_in_only_a_part_of_the_box():
    assert make_spec(TIMED | {"coupling": "where(x > 0.5, log(m), 0)"}).problem.reads_log_density
    assert not make_spec(TIMED | {"coupling": "log(m + 1e-6)"}).problem.reads_log_density


def test_a_penalty_that_is_thousands_of_temperatures_steep_needs_no_good_start():
    """It is all but the bridge to the Gaussian of the variance 0.1."""
    stiff = {"problem.terminal_density": None, "problem.terminal_cost": "1000 * log(m) + 5000 * (x - 1)^2"}
    result = gppi_cli.open_result(solve_spec(standard("bridge", stiff | {"solver.accuracy": 1e-2})).path)
    x = np.linspace(0, 2, 41)
    assert distance(result.evaluate(t=1, x=x)["m"], np.exp(-5 * (x - 1) ** 2) / np.sqrt(0.2 * np.pi)) < 1e-2


def test_transport_between_compact_densities_has_the_right_cost_and_policy():
    """Barenblatt's profiles under the coupling m, for which q = 2 x / (3 (t + 0.2))."""
    profile = "max(0.3 / {0}^(2/3) - x^2 / (9 * {0}^2), 0)"
    game = TIMED | {"domain": {"x": [-3, 3]}, "boundary": "reflecting", "viscosity": 0, "coupling": "m", "cost": 0}
    game |= {"initial_density": profile.format(0.2), "terminal_density": profile.format(1.2)}
    result = gppi_cli.open_result(solved(game, solver=ROUGHLY).path)
    x = np.append(np.linspace(-1.7, 1.7, 35), 1.85)
    q = result.evaluate(t=1, x=x)["q"]
    assert distance(q[:-1], 2 * x[:-1] / 3.6) < 0.03 and abs(q[-1]) < 2, "the cliff at the very edge is no slope"
    # The kinetic cost is twice the mean of x^2 / (9 s^2), and the crowding the mean of m: together 0.36 / s^(2/3).
    assert result.summary["average_cost"] == pytest.approx(0.36 * 3 * (1.2 ** (1 / 3) - 0.2 ** (1 / 3)), rel=1e-2)


@pytest.mark.long
def test_a_bridge_against_a_spring_converges_on_the_chain():
    """Between Gaussians under a linear drift, the cost has a closed form."""
    ends = {"problem.initial_density": "exp(-(x + 1)^2 / 0.4)", "problem.terminal_density": "exp(-(x - 1.5)^2 / 0.2)"}
    spec = standard("bridge", ends | {"problem.viscosity": 0.2, "problem.drift": "q - x", "solver.accuracy": 1e-2})
    assert solve_spec(spec).summary["average_cost"] == pytest.approx(4.07419, rel=5e-3)


def test_a_grid_that_takes_no_step_from_its_start_has_not_solved(monkeypatch):
    way, grid = approaches(STATIONARY, 16)
    stuck = replace(way.solved(), residual=2e-3, failure="no step made progress")
    monkeypatch.setattr(grid, "solve", lambda *_: stuck)
    assert way._solve(grid, nothing).failure


def test_a_finer_grid_that_stalls_does_not_spoil_a_game_that_was_solved():
    """Its control jumps, so that fine grids have no exact solution."""
    game = STATIONARY | {"viscosity": 0.274, "cost": "0.798 * cos(2*pi*(x - 0.755))^2", "coupling": "0.466 * m"}
    game |= {"controls": {"c": [-0.755, 0.732]}, "drift": "1.8 * c", "control_cost": "0.0341 * (1 + c)"}
    assert solved(game).summary["error_estimate"] < 5e-3
